"""The one-kernel solver of small networks, and `solve_many`, against the general solver."""

import signal

import numpy as np
import pytest

from support import awkward_network
from tdma_baselines import solve, solve_many
from tdma_baselines.frames.bounds.column_generation import all_columns, block_width
from tdma_baselines.frames.bounds.simplex import reduced_in_blocks
from tdma_baselines.frames.solvers import small
from tdma_baselines.frames.solvers import solve as batch
from tdma_baselines.search.problem import count_columns, problem_of
from tdma_gym import InputError, get_scenario

PAPER = [get_scenario("paper").sample(seed) for seed in range(150)]
MIXED = [*PAPER, *map(awkward_network, range(150))]


def facts(solution):
    """Return all of a solution that must not depend on how it was run, as plain values."""
    prices, schedule = solution.relaxation.prices.tolist(), solution.schedule.tolist()
    return schedule, solution.utility, solution.bound, solution.bound_kind, prices, solution.stopped


def test_pricing_in_blocks_is_pricing_each_column():
    rng = np.random.default_rng(0)
    for problem in map(problem_of, MIXED[140:]):
        columns = all_columns(problem.items, problem.fixed, count_columns(problem))
        values, prices = rng.random(len(columns)), rng.random(problem.items.size)
        for width in (block_width(problem), len(columns)):
            reduced = reduced_in_blocks(columns, values, prices, width)
            np.testing.assert_allclose(reduced, values - prices[columns].sum(axis=1), atol=1e-14)


def test_the_kernel_agrees_with_the_general_solver(monkeypatch):
    proved = [small.solve_small(net) for net in MIXED]
    assert all(proved[: len(PAPER)])
    monkeypatch.setattr(small, "_MAX_COLUMNS", 0)
    for net, ours in zip(MIXED, proved, strict=True):
        if ours:
            theirs = solve(net)
            assert ours.utility == net.utility(ours.schedule) == pytest.approx(theirs.utility)
            assert ours.dual == pytest.approx(theirs.relaxation.value, rel=1e-10)


def test_a_batch_gives_the_results_of_solve(monkeypatch):
    nets = [*MIXED, get_scenario("medium").sample(0)]
    expected = [facts(solve(net)) for net in nets]
    assert list(map(facts, solve_many(MIXED))) == expected[:-1]
    assert list(map(facts, solve_many(nets, jobs=1))) == expected
    monkeypatch.setattr(batch, "_COLUMNS_NOT_WORTH_SHARING", 0)
    assert list(map(facts, solve_many(MIXED, jobs=2))) == expected[:-1]


def test_a_batch_keeps_its_time_limit_and_checks_its_arguments():
    assert {solution.stopped for solution in solve_many(PAPER, time_limit=0)} == {"time limit"}
    assert solve_many([]) == []
    with pytest.raises(InputError, match=r"^time_limit"):
        solve_many(PAPER, time_limit=-1)
    with pytest.raises(InputError, match=r"^jobs"):
        solve_many(PAPER, jobs=0)


@pytest.mark.usefixtures("no_collections")
def test_ctrl_c_stops_a_batch_wherever_it_lands():
    solve_many(PAPER)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for delay in np.linspace(0.01, 0.03, 20):
            signal.setitimer(signal.ITIMER_VIRTUAL, delay)
            with pytest.raises(KeyboardInterrupt):
                solve_many(PAPER * 40, jobs=1)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
