"""What each method of `solve` does with its time.

The greedy baseline: the best slot that the unsent candidates allow, again and again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds import column_generation as columns
from tdma_baselines.frames.bounds.blocks import (
    EASY,
    REACH,
    Relaxed,
    bound_kind,
    one_by_one,
    tightest_bound,
)
from tdma_baselines.frames.bounds.pairs.descent import SWEEPS, least_seconds
from tdma_baselines.frames.pair_bound import PairBound, search_pairs
from tdma_baselines.frames.solvers.anneal import anneal
from tdma_baselines.frames.solvers.exact import close_gap
from tdma_baselines.frames.solvers.lagrangian import PRICE_RULES, lagrangian
from tdma_baselines.search.climbing import climb_columns, local_optimum, local_search, shuffled
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import (
    ITEM,
    AssignmentProblem,
    capacity_of,
    column_values,
    count_columns,
    first_assignment,
)
from tdma_baselines.search.slot_search import SlotSearch
from tdma_gym.errors import one_of, real_number, whole_number
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Ints

# About a second a slot. Past it, the best slot found so far is taken, after a climb.
_MAX_WORK = 10**9


def greedy(problem: AssignmentProblem, deadline: Deadline) -> Ints:
    fixed = np.flatnonzero(problem.fixed).tolist()
    search, left = SlotSearch(problem, fixed), capacity_of(problem)
    # Its rows from `slot` on always hold what is still unsent.
    assignment = first_assignment(problem)
    for slot in range(len(assignment) - 1):
        if deadline.expired():
            break
        prices = np.where(left > 0, 0.0, np.inf)
        starts = assignment[slot:, fixed] if fixed else np.empty((1, 0), ITEM)
        columns, values, finished = search.best(prices, starts, deadline, _MAX_WORK // len(starts))
        if not finished:
            tried = np.vstack([columns[np.isfinite(values)], assignment[slot:]])
            columns = climb_columns(problem, prices, tried, deadline)
            values = column_values(problem, columns)
        for cluster, item in enumerate(columns[values.argmax()]):
            holder = slot + int((assignment[slot:, cluster] == item).argmax())
            assignment[holder, cluster], assignment[slot, cluster] = assignment[slot, cluster], item
            left[item] -= 1
    return assignment


_TRIAL_SWEEPS = 100


class Request(NamedTuple):
    net: Network
    problem: AssignmentProblem
    seed: int


class Found(NamedTuple):
    assignment: Ints
    relaxed: Relaxed
    tightened: float = np.inf
    history: tuple[tuple[float, float], ...] = ()
    pairs: PairBound | None = None

    def tightest(self) -> tuple[float, str, PairBound | None]:
        """The lowest of the bounds, its kind, and its pair prices if it has any."""
        if self.pairs and self.pairs.value < min(self.tightened, self.relaxed.value):
            return self.pairs.value, "pairs", self.pairs
        if self.tightened < self.relaxed.value:
            return self.tightened, "search", None
        return self.relaxed.value, bound_kind(self.relaxed), None


def _optimal(request: Request, deadline: Deadline) -> Found:
    problem, count = request.problem, count_columns(request.problem)
    small = count <= columns.MAX_TABLE
    if len(problem.fixed) <= 2 and problem.items.shape[1] > 50:  # one auction is exact
        return _lagrangian(request, deadline)
    if small:
        found = Found(first_assignment(problem), tightest_bound(problem, deadline))
    else:
        found = bounded(request, _annealed(request, deadline, share=0.25), deadline)
    if found.relaxed.whole:
        value = sum(column_values(problem, found.assignment).tolist())
        assignment, bound = close_gap(*found.relaxed.whole, found.assignment, value, deadline)
        found = found._replace(assignment=assignment, tightened=bound)
    if small and deadline.cause:
        return found._replace(assignment=local_search(problem, found.assignment, deadline))
    return found


def bounded(request: Request, found: Found, deadline: Deadline) -> Found:
    """Give the time to the kind of bound that should gain the most from it."""
    count = count_columns(request.problem)
    if count <= EASY:
        return _with_blocks(request, found, deadline)
    if count <= REACH:  # the whole network's dual beats all else, if it is found in time
        found = _with_blocks(request, found, deadline.part(0.85))
        return found if found.relaxed.whole else _with_pairs(request, found, deadline, SWEEPS)
    # Pair prices mostly win a short trial, but blocks can where the clusters stand in groups.
    found = _with_blocks(request, found, deadline.part(0.05), levels=2)
    found = _with_pairs(request, found, deadline.part(0.1), _TRIAL_SWEEPS)
    if found.pairs and found.relaxed.value < found.pairs.value:
        found = _with_blocks(request, found, deadline.part(0.3), levels=6)
    found = _with_pairs(request, found, deadline, SWEEPS)
    return found if found.pairs else _with_blocks(request, found, deadline)


def _with_blocks(
    request: Request, found: Found, deadline: Deadline, levels: int | None = None
) -> Found:
    relaxed = tightest_bound(request.problem, deadline, levels)
    if relaxed.whole or relaxed.value <= found.relaxed.value:
        return found._replace(relaxed=relaxed)
    return found


def _with_pairs(request: Request, found: Found, deadline: Deadline, sweeps: int) -> Found:
    if deadline.remaining() < least_seconds(request.problem):
        deadline.record_cut()  # too short to begin, which counts as reaching the limit
        return found
    if deadline.expired():
        return found
    pairs = search_pairs(request.net, request.problem, deadline, sweeps)
    if found.pairs and found.pairs.value <= pairs.value:
        return found
    return found._replace(pairs=pairs)


def _lagrangian(
    request: Request,
    deadline: Deadline,
    *,
    max_iterations: int = 300,
    tolerance: float = 1e-3,
    price_rule: str = PRICE_RULES[0],
) -> Found:
    whole_number("max_iterations", max_iterations, 1)
    real_number("tolerance", tolerance, 0)
    one_of("price_rule", price_rule, PRICE_RULES)
    # Stands in if not even one iteration fits in the time.
    spare = _local_search(request, deadline)
    run = lagrangian(request.problem, deadline, max_iterations, tolerance, price_rule)
    whole = Relaxed(run.bound, run.prices, [list(range(request.net.clusters))])
    # After few iterations the dual function can be above the weight of all nodes together.
    useful = bool(run.history) and run.bound <= request.net.weights.sum()
    return Found(
        spare.assignment if run.assignment is None else run.assignment,
        whole if useful or run.bound < spare.relaxed.value else spare.relaxed,
        history=tuple(run.history),
    )


def _anneal(request: Request, deadline: Deadline, *, sweeps: int | None = None) -> Found:
    return _with_blocks(request, _annealed(request, deadline, share=0.4, sweeps=sweeps), deadline)


def _annealed(
    request: Request, deadline: Deadline, share: float, sweeps: int | None = None
) -> Found:
    """A schedule from this share of the time, with a quick bound."""
    problem, count = request.problem, count_columns(request.problem)
    if sweeps is None:
        sweeps = 1_000 if count < 10**7 else 10_000 if count <= EASY else 100_000
    whole_number("sweeps", sweeps, 1)
    # First, so that no time limit makes the schedule worse than that of `local-search`.
    rng = np.random.default_rng(request.seed)
    found = Found(local_optimum(problem, rng, deadline), one_by_one(problem))
    if count > EASY:  # before a long anneal, so that an early Ctrl-C still has a useful bound
        found = _with_blocks(request, found, deadline.part(0.3), levels=1)
    annealed = anneal(problem, found.assignment, rng, deadline.part(share), sweeps)
    return found._replace(assignment=annealed)


def _local_search(request: Request, deadline: Deadline) -> Found:
    assignment = local_optimum(request.problem, np.random.default_rng(request.seed), deadline)
    return Found(assignment, one_by_one(request.problem))


def _greedy(request: Request, deadline: Deadline) -> Found:
    return Found(greedy(request.problem, deadline), one_by_one(request.problem))


def _random(request: Request, deadline: Deadline) -> Found:
    problem, rng = request.problem, np.random.default_rng(request.seed)
    return Found(shuffled(problem.items, problem.fixed, rng), one_by_one(problem))


# A method's keyword-only parameters are its options.
METHODS: dict[str, Callable[..., Found]] = {
    "optimal": _optimal,
    "lagrangian": _lagrangian,
    "anneal": _anneal,
    "local-search": _local_search,
    "greedy": _greedy,
    "random": _random,
}
