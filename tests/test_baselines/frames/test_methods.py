"""What each method of `solve` promises, and how it meets time limits, Ctrl-C and workers."""

import itertools
import multiprocessing
import signal

import numpy as np
import pytest

from support import awkward_network, padded_clusters, slot_value
from tdma_baselines import solve, solve_many, upper_bound
from tdma_baselines.frames.solvers import solve as methods
from tdma_baselines.search import deadline
from tdma_gym import InputError, get_scenario

PAPER = [get_scenario("paper").sample(seed) for seed in range(30)]


def test_greedy_takes_the_best_remaining_slot():
    for net in PAPER[:4]:
        left, total = padded_clusters(net), 0
        for _ in range(net.slots):
            slot = max(itertools.product(*left), key=lambda slot, net=net: slot_value(net, slot))
            total += slot_value(net, slot)
            for nodes, node in zip(left, slot, strict=True):
                nodes.remove(node)
        assert solve(net, "greedy").utility == pytest.approx(total)


def test_local_search_leaves_no_cluster_a_better_order():
    for net in map(awkward_network, range(40)):
        solution = solve(net, "local-search")
        for cluster in set(range(net.clusters)) - set(net.fixed):
            for order in itertools.permutations(solution.schedule[:, cluster]):
                other = solution.schedule.copy()
                other[:, cluster] = order
                assert net.utility(other) <= solution.utility * (1 + 1e-9) + 1e-290


def test_the_heuristics_rank_as_expected():
    order = ["random", "greedy", "local-search", "anneal"]
    totals = [sum(solve(net, method).utility for net in PAPER) for method in order]
    assert totals == sorted(totals)
    assert totals[-1] > 0.999 * sum(solve(net).utility for net in PAPER)


def test_seeds_repeat():
    first, again, other = (solve(PAPER[0], "random", seed=s).schedule.tolist() for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("rule", ["polyak", "paper"])
def test_the_lagrangian_converges_and_stops_on_its_gap(rule):
    runs = [solve(net, "lagrangian", price_rule=rule) for net in PAPER[:10]]
    for run in runs:
        bounds, utilities = np.array(run.history).T
        assert (np.diff(bounds) <= 0).all()
        assert (np.diff(utilities) >= 0).all()
        assert (bounds[:-1] / utilities[:-1] > 1.001).all()
        assert bounds[-1] / utilities[-1] <= 1.001 or len(bounds) == 300
    assert np.mean([run.gap for run in runs]) < 0.003
    assert len(solve(PAPER[0], "lagrangian", max_iterations=1).history) == 1


def test_beyond_exact_reach():
    net = get_scenario("large").sample(0)
    quick, solution = solve(net, "local-search"), solve(net, time_limit=4)
    assert (solution.relaxation.kind, solution.optimal) == ("blocks", False)
    assert quick.utility < solution.utility < solution.bound < 0.9 * quick.bound
    for method in ("lagrangian", "greedy"):
        cut = solve(net, method, time_limit=0.2)
        assert cut.utility == net.utility(cut.schedule) < solution.utility < cut.bound


@pytest.fixture
def ctrl_c(monkeypatch):
    """Give a large network, and send a real SIGINT the 500th time that a solver reads the clock."""
    reads, clock = itertools.count(), deadline.clock

    def interrupting():
        if next(reads) == 500:
            signal.raise_signal(signal.SIGINT)
        return clock()

    monkeypatch.setattr(deadline, "clock", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield get_scenario("large").sample(0)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_returns_the_best_so_far(ctrl_c):
    solution = solve(ctrl_c, time_limit=np.inf)
    assert (solution.stopped, solution.optimal) == ("interrupt", False)
    assert ctrl_c.utility(solution.schedule) == solution.utility < solution.bound


@pytest.mark.parametrize("call", [upper_bound, lambda net: solve_many([net] * 3, jobs=1)])
def test_ctrl_c_stops_other_callers(ctrl_c, call):
    with pytest.raises(KeyboardInterrupt):
        call(ctrl_c)


def test_ctrl_c_that_cuts_nothing_short_is_passed_on(ctrl_c, monkeypatch):
    problem_of = methods.problem_of
    monkeypatch.setattr(
        methods, "problem_of", lambda net: signal.raise_signal(signal.SIGINT) or problem_of(net)
    )
    with pytest.raises(KeyboardInterrupt):
        solve(PAPER[0], "random")


def test_solving_again_after_a_fork():
    net = get_scenario(clusters=7).sample(0)
    utility, context = solve(net).utility, multiprocessing.get_context("fork")
    with context.Pool(1) as pool:
        assert pool.apply_async(solve, [net]).get(timeout=120).utility == utility


@pytest.mark.parametrize("method", ["optimal", "anneal", "random"])
def test_results_do_not_depend_on_the_workers(method):
    one, two = ([s.schedule.tolist() for s in solve_many(PAPER, method, jobs=j)] for j in (1, 2))
    assert one == two
    assert one[7] == solve(PAPER[7], method, seed=7).schedule.tolist()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "best"}, "choose from optimal"),
        ({"time_limit": -1}, "time_limit"),
        ({"time_limit": np.nan}, "time_limit"),
        ({"max_iterations": 3}, "optimal has no option max_iterations"),
        ({"method": "lagrangian", "max_iterations": 0}, "at least 1"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        solve(PAPER[0], **arguments)
