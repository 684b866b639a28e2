"""No bound may fall below the optimum. Every rule that prunes or relaxes meets brute force here."""

import functools
import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linear_sum_assignment, milp

from support import awkward_network, brute_force, padded_clusters, reference_networks, slot_value
from tdma_baselines import dual_function, solve, upper_bound
from tdma_baselines.frames.bounds import blocks
from tdma_baselines.frames.bounds import column_generation as columns
from tdma_baselines.frames.solvers import small
from tdma_baselines.frames.solvers.solve import METHODS
from tdma_baselines.search import deadline
from tdma_baselines.search.problem import problem_of
from tdma_baselines.search.slot_search import SlotSearch
from tdma_gym import InputError, get_scenario


@functools.cache
def case(seed):
    """Return an awkward small network, and its optimum by brute force."""
    net = awkward_network(seed)
    return net, brute_force(net)


@pytest.fixture(params=["small", "listed", "search"])
def either_path(request, monkeypatch):
    """Run a test three ways: by the small solver, with listed columns, and with searched ones."""
    if request.param == "listed":
        monkeypatch.setattr(small, "_MAX_COLUMNS", 0)
    if request.param == "search":
        monkeypatch.setattr(columns, "MAX_LISTED_COLUMNS", 0)


def assert_sandwich(utility, optimum, bound):
    """Assert that utility ≤ optimum ≤ bound, but for rounding."""
    assert utility <= optimum * (1 + 1e-12) + 1e-290
    assert optimum <= bound + 1e-290


@pytest.mark.usefixtures("either_path")
def test_optimal_reaches_and_proves_the_optimum():
    for net, optimum in map(case, range(240)):
        solution = solve(net)
        assert_sandwich(solution.utility, optimum, solution.bound)
        assert solution.utility == pytest.approx(optimum, rel=1e-9, abs=1e-11)
        assert solution.optimal or optimum < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_feasible_and_bounded(method):
    for net, optimum in map(case, range(120)):
        for limit in (None, 0):
            solution = solve(net, method, limit)
            assert solution.utility == net.utility(solution.schedule)
            assert_sandwich(solution.utility, optimum, solution.bound)


@pytest.mark.parametrize("rule", ["polyak", "paper"])
def test_every_iteration_of_the_lagrangian_is_bounded(rule):
    for net, optimum in map(case, range(120)):
        for bound, utility in solve(net, "lagrangian", max_iterations=20, price_rule=rule).history:
            assert_sandwich(utility, optimum, bound)


@pytest.mark.parametrize("scale", [0, 0.1, 10, 1e9])
def test_any_prices_and_any_blocks_give_a_bound(scale):
    rng = np.random.default_rng(0)
    for net, optimum in map(case, range(160)):
        prices = scale * rng.normal(size=net.nodes)
        label = rng.integers(3, size=net.clusters)
        parts = [rng.permutation(np.flatnonzero(label == block)) for block in set(label)]
        assert dual_function(net, prices) >= optimum
        assert dual_function(net, prices, parts) >= optimum


def test_the_dual_function_is_equation_11():
    rng = np.random.default_rng(0)
    for net, _ in map(case, range(100)):
        if net.fixed or net.clusters < 2:
            continue
        prices = np.append(rng.normal(size=net.nodes), 0)
        first, second, *rest = padded_clusters(net)

        def best(a, b, net=net, rest=rest, prices=prices):
            tails = itertools.product(*rest)
            return max(slot_value(net, (a, b, *tail)) - prices[list(tail)].sum() for tail in tails)

        values = np.array([[best(a, b) for b in second] for a in first])
        expected = (
            values[linear_sum_assignment(values, True)].sum() + prices[:-1][net.cluster > 1].sum()
        )
        assert dual_function(net, prices[:-1]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.usefixtures("either_path")
def test_a_bound_can_be_rechecked_from_its_prices():
    for net, optimum in map(case, range(160)):
        bound = upper_bound(net)
        assert optimum <= bound.value + 1e-290
        assert dual_function(net, bound.prices) == pytest.approx(bound.value, rel=1e-9, abs=1e-9)


def test_the_pruned_search_misses_no_column():
    rng, never = np.random.default_rng(0), deadline.Deadline()
    for seed in range(60):
        net = awkward_network(seed, sizes=[(3, 5), (5, 4), (6, 3), (9, 2)]).replace(fixed=None)
        problem, nodes = problem_of(net), net.candidates.ravel()
        prices = rng.choice([0, 0.05, 1]) * rng.normal(size=len(nodes))
        every = itertools.product(*map(np.unique, problem.items))
        value = {c: slot_value(net, nodes[list(c)]) - prices[list(c)].sum() for c in every}
        search, anywhere = SlotSearch(problem, []), np.empty((1, 0), int)
        assert search.best(prices, anywhere, never)[1][0] == pytest.approx(max(value.values()))
        for room in (2000, 8):
            asked = np.quantile(list(value.values()), 0.8)
            found, cutoff = search.above(prices, anywhere, asked, room, 1e-12, never)
            assert cutoff == asked or room == 8
            assert {c for c, v in value.items() if v > cutoff + 1e-9} <= set(map(tuple, found))


def full_program(net, integral):
    """Return the optimum by HiGHS over all possible slots: exact if `integral`, or else relaxed."""
    slots = list(itertools.product(*map(set, padded_clusters(net))))
    uses = np.array(
        [[node in slot for slot in slots] for node in range(net.nodes)] + [[1] * len(slots)]
    )
    needed = [1] * net.nodes + [net.slots]
    cost = [-slot_value(net, slot) for slot in slots]
    exact = {"mip_rel_gap": 0}
    rows = LinearConstraint(uses, needed, needed)
    return -milp(cost, constraints=rows, integrality=integral, options=exact).fun


@pytest.mark.usefixtures("either_path")
def test_search_closes_duality_gaps_as_highs_does():
    nets = [get_scenario(clusters=5, nodes=[4, 4, 2, 3, 4], slots=4).sample(s) for s in range(150)]
    nets += [get_scenario(clusters=3, nodes=[9, 7, 8], slots=10).sample(s) for s in range(150)]
    gapped = [(net, s) for net in nets if (s := solve(net)).bound_kind == "search"]
    assert len(gapped) >= 10
    for net, solution in gapped:
        assert solution.optimal
        assert solution.utility == pytest.approx(full_program(net, 1), abs=2e-6)
        assert solution.relaxation.value == pytest.approx(full_program(net, 0), abs=2e-6)


def test_a_search_stopped_at_any_moment_keeps_a_valid_bound(monkeypatch):
    """The clock ticks once each time it is read, so the limits fall at every stage in turn."""
    drawn = map(get_scenario(clusters=8, nodes=6, slots=6).sample, range(100))
    nets = list(itertools.islice((net for net in drawn if solve(net).bound_kind == "search"), 3))
    optima = [solve(net).utility for net in nets]
    ticks, kinds = itertools.count(), set()
    monkeypatch.setattr(deadline, "clock", lambda: next(ticks))
    for net, optimum in zip(nets, optima, strict=True):
        for limit in [*range(0, 240, 8), 10**6]:
            solution = solve(net, time_limit=limit)
            assert_sandwich(solution.utility, optimum, solution.bound)
            assert solution.optimal or solution.stopped == "time limit"
            kinds.add(solution.bound_kind)
    assert kinds >= {"interference-free", "blocks", "search"}


def test_a_list_that_overflows_is_no_proof(monkeypatch):
    nets = [get_scenario(clusters=7, nodes=6, slots=6).sample(seed) for seed in range(12)]
    optima = [solve(net).utility for net in nets]
    monkeypatch.setattr(columns, "_MAX_LISTED_ITEMS", 7 * 30)
    solutions = [solve(net) for net in nets]
    assert not all(solution.optimal for solution in solutions)
    for solution, optimum in zip(solutions, optima, strict=True):
        assert_sandwich(solution.utility, optimum, solution.bound)


def test_block_bounds_forced_onto_small_networks(monkeypatch):
    for name, value in {"QUICK": 1.1, "EASY": 0, "REACH": 300}.items():
        monkeypatch.setattr(blocks, name, value)
    monkeypatch.setattr(small, "_MAX_COLUMNS", 0)
    kinds = []
    for seed in range(60):
        net = awkward_network(seed, sizes=[(6, 3), (11, 2), (12, 2)])
        bound = upper_bound(net)
        assert brute_force(net) <= bound.value + 1e-290
        assert dual_function(net, bound.prices, bound.blocks) == pytest.approx(
            bound.value, abs=1e-8
        )
        kinds.append(bound.kind)
    assert kinds.count("blocks") >= 10


def test_the_reference_networks():
    shortfalls = []
    for net, record in reference_networks("optimum"):
        optimum = record["optimum"]  # rounded to nine decimals
        assert solve(net).utility == pytest.approx(optimum, abs=1e-9)
        runs = [solve(net, method) for method in METHODS]
        runs.append(solve(net, "lagrangian", max_iterations=1))
        assert min(run.bound for run in runs) >= optimum - 1e-9
        shortfalls.append(1 - solve(net, "lagrangian").utility / optimum)
    assert np.mean(shortfalls) < 5e-4
    for net, record in reference_networks("lp_bound"):
        assert upper_bound(net).value == pytest.approx(record["lp_bound"], abs=2e-6)
    for net, record in reference_networks("best_known"):
        solution = solve(net)
        assert solution.optimal
        assert record["best_known"] - 1e-9 <= solution.utility <= record["lp_bound"]


def test_bad_arguments_are_named():
    net, large = get_scenario("small").sample(0), get_scenario("large").sample(0)
    with pytest.raises(InputError, match="each of 9 nodes"):
        dual_function(net, np.zeros(4))
    with pytest.raises(InputError, match="3 clusters once"):
        dual_function(net, np.zeros(9), [[0, 1]])
    with pytest.raises(InputError, match="beyond exact search"):
        dual_function(large, np.zeros(225))
    with pytest.raises(TimeoutError):
        dual_function(large, np.zeros(225), time_limit=0.05)
