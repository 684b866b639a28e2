"""Slices of work change no result, and let time limits and signals reach the kernels."""

import signal

import numpy as np
import pytest

from tdma_baselines import assign, solve, upper_bound
from tdma_baselines.search import auction, deadline
from tdma_gym import get_scenario


@pytest.mark.parametrize("method", ["optimal", "lagrangian", "local-search", "greedy"])
def test_results_do_not_depend_on_where_slices_end(method, monkeypatch):
    nets = [get_scenario(clusters=3, nodes=[16, 17, 15], slots=17).sample(s) for s in range(4)]
    nets += [get_scenario(clusters=7, nodes=5, slots=5).sample(s) for s in range(3)]
    options = {"max_iterations": 2} if method == "lagrangian" else {}

    def results():
        solutions = [solve(net, method, **options) for net in nets]
        return [(s.schedule.tolist(), s.bound, s.stopped) for s in solutions]

    whole = results()
    monkeypatch.setattr(deadline, "SLICE_WORK", 50)
    monkeypatch.setattr(auction, "SLICE_WORK", 50)
    assert results() == whole


LONG_CALLS = {
    "solve": lambda net: solve(net, time_limit=20),
    "greedy": lambda net: solve(net, "greedy", time_limit=20),
    "lagrangian": lambda net: solve(net, "lagrangian", time_limit=20),
    "upper_bound": lambda net: upper_bound(net, time_limit=20),
    "assign": lambda net: assign(np.random.default_rng(0).random((40, 40, 40)), time_limit=20),
}


@pytest.mark.parametrize("name", LONG_CALLS)
@pytest.mark.usefixtures("no_collections")
def test_an_exception_from_a_signal_handler_ends_the_work_and_propagates(name):
    """The timer counts processor time, so its signal mostly arrives inside a kernel."""

    def terminate(number, frame):
        raise SystemExit("terminated")

    # Exceptions are not safe inside Numba's compiler, so it must have finished.
    for method in ("optimal", "greedy", "lagrangian"):
        solve(get_scenario(clusters=7, nodes=5, slots=5).sample(0), method, time_limit=0.1)
    assign(np.random.default_rng(0).random((9, 9, 9)))
    net, ctrl_c = get_scenario("large").sample(0), signal.getsignal(signal.SIGINT)
    before = signal.signal(signal.SIGVTALRM, terminate)
    try:
        for delay in (0.005, 0.02, 0.05, 0.11):
            signal.setitimer(signal.ITIMER_VIRTUAL, delay)
            with pytest.raises(SystemExit, match="terminated"):
                LONG_CALLS[name](net)
            assert signal.getsignal(signal.SIGINT) is ctrl_c
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def test_a_part_ends_first_and_shares_its_cause(monkeypatch):
    monkeypatch.setattr(deadline, "clock", lambda: 0)
    whole = deadline.Deadline(10)
    part = whole.part(0.3)
    monkeypatch.setattr(deadline, "clock", lambda: 4)
    assert (whole.expired(), whole.cause, whole.remaining()) == (False, None, 6)
    assert len(list(part.slices())) == 1
    assert whole.cause == "time limit"
