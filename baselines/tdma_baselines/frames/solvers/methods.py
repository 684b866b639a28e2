"""The methods of `solve`, and how each divides its time between a schedule and a bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds import column_generation
from tdma_baselines.frames.bounds.blocks import (
    EASY,
    REACH,
    BlockBound,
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

# About a second a slot. Past it, `greedy` takes the best slot found so far, after a climb.
_GREEDY_WORK = 10**9
_TRIAL_SWEEPS = 100  # of pair prices, to see whether they beat blocks
_MANY_SLOTS = 50  # with more, one or two clusters are solved by a single auction


class Request(NamedTuple):
    """What a method is asked to solve: a network, its assignment problem, and the seed."""

    net: Network
    problem: AssignmentProblem
    seed: int


class MethodResult(NamedTuple):
    """The best assignment that a method has found, and each kind of bound that it has proved."""

    assignment: Ints
    relaxed: BlockBound  # the bound from prices on items
    tightened: float = np.inf  # that bound after search
    history: tuple[tuple[float, float], ...] = ()  # as in `Solution`
    pairs: PairBound | None = None  # the bound from prices on pairs

    def tightest(self) -> tuple[float, str, PairBound | None]:
        """Return the lowest of the bounds, its kind, and its pair prices if it has any."""
        if self.pairs and self.pairs.value < min(self.tightened, self.relaxed.value):
            return self.pairs.value, "pairs", self.pairs
        if self.tightened < self.relaxed.value:
            return self.tightened, "search", None
        return self.relaxed.value, bound_kind(self.relaxed), None


def _optimal(request: Request, deadline: Deadline) -> MethodResult:
    """Run the method `optimal`: find a schedule and a bound, then close their gap by search.

    The gap stays open if time runs out, or without the whole network's dual bound, which the search
    needs. One or two clusters with many slots go to the Lagrangian scheduler, which is exact there.
    """
    problem, count = request.problem, count_columns(request.problem)
    small = count <= column_generation.MAX_LISTED_COLUMNS
    if len(problem.fixed) <= 2 and problem.items.shape[1] > _MANY_SLOTS:  # one auction is exact
        return _lagrangian(request, deadline)
    if small:
        found = MethodResult(first_assignment(problem), tightest_bound(problem, deadline))
    else:
        found = bounded(request, _annealed(request, deadline, fraction=0.25), deadline)
    if found.relaxed.whole:
        value = sum(column_values(problem, found.assignment).tolist())
        assignment, bound = close_gap(*found.relaxed.whole, found.assignment, value, deadline)
        found = found._replace(assignment=assignment, tightened=bound)
    if small and deadline.cause:
        return found._replace(assignment=local_search(problem, found.assignment, deadline))
    return found


def bounded(request: Request, found: MethodResult, deadline: Deadline) -> MethodResult:
    """Return `found` with any tighter bound that blocks or pair prices give by the deadline.

    The time goes to the kind of bound that should gain the most from it.
    """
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
    request: Request, found: MethodResult, deadline: Deadline, levels: int | None = None
) -> MethodResult:
    """Return `found` with a new bound from blocks, if that is lower or is the whole network's.

    It tries ever larger blocks of clusters until the deadline, or for `levels` partitions.
    Otherwise `found` is returned as it is.
    """
    relaxed = tightest_bound(request.problem, deadline, levels)
    if relaxed.whole or relaxed.value <= found.relaxed.value:
        return found._replace(relaxed=relaxed)
    return found


def _with_pairs(
    request: Request, found: MethodResult, deadline: Deadline, sweeps: int
) -> MethodResult:
    """Return `found` with a bound from new pair prices, if time allows and they beat any it has.

    Otherwise `found` is returned as it is. Too little time to begin is recorded in
    `deadline.cause`.
    """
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
) -> MethodResult:
    """Run the method `lagrangian`, the paper's scheduler, after checking its options.

    The schedule of a local search stands in if no iteration finishes in time. So does the
    interference-free bound, if the scheduler's is of no use.
    """
    whole_number("max_iterations", max_iterations, 1)
    real_number("tolerance", tolerance, 0)
    one_of("price_rule", price_rule, PRICE_RULES)
    # Stands in if not even one iteration fits in the time.
    spare = _local_search(request, deadline)
    run = lagrangian(request.problem, deadline, max_iterations, tolerance, price_rule)
    whole = BlockBound(run.bound, run.prices, [list(range(request.net.clusters))])
    # After few iterations the dual function can be above the weight of all nodes together.
    useful = bool(run.history) and run.bound <= request.net.weights.sum()
    return MethodResult(
        spare.assignment if run.assignment is None else run.assignment,
        whole if useful or run.bound < spare.relaxed.value else spare.relaxed,
        history=tuple(run.history),
    )


def _anneal(request: Request, deadline: Deadline, *, sweeps: int | None = None) -> MethodResult:
    """Run the method `anneal`: simulated annealing, and then a bound from blocks."""
    return _with_blocks(
        request, _annealed(request, deadline, fraction=0.4, sweeps=sweeps), deadline
    )


def _annealed(
    request: Request, deadline: Deadline, fraction: float, sweeps: int | None = None
) -> MethodResult:
    """Return an annealed schedule with a quick bound.

    A local search comes first, and on a large network a bound from small blocks. The annealing then
    gets at most `fraction` of the time left, for `sweeps` tries of each move: by default more on a
    larger network. Raises `InputError` unless `sweeps` is None or a whole number from 1 up.
    """
    problem, count = request.problem, count_columns(request.problem)
    if sweeps is None:
        sweeps = _default_sweeps(count)
    whole_number("sweeps", sweeps, 1)
    # First, so that no time limit makes the schedule worse than that of `local-search`.
    rng = np.random.default_rng(request.seed)
    found = MethodResult(local_optimum(problem, rng, deadline), one_by_one(problem))
    if count > EASY:  # before a long anneal, so that an early Ctrl-C still has a useful bound
        found = _with_blocks(request, found, deadline.part(0.3), levels=1)
    annealed = anneal(problem, found.assignment, rng, deadline.part(fraction), sweeps)
    return found._replace(assignment=annealed)


def _default_sweeps(columns: int) -> int:
    """Return how often annealing tries each move, on a network with so many possible slots."""
    if columns < 10**7:
        return 1_000
    return 10_000 if columns <= EASY else 100_000


def _local_search(request: Request, deadline: Deadline) -> MethodResult:
    """Run the method `local-search`: climb from a random schedule, with no time on a bound."""
    assignment = local_optimum(request.problem, np.random.default_rng(request.seed), deadline)
    return MethodResult(assignment, one_by_one(request.problem))


def _greedy(request: Request, deadline: Deadline) -> MethodResult:
    """Run the method `greedy`: fill each slot in turn at its best, with no time on a bound."""
    return MethodResult(greedy(request.problem, deadline), one_by_one(request.problem))


def greedy(problem: AssignmentProblem, deadline: Deadline) -> Ints:
    """Return the assignment in which each slot in turn takes the best column of unsent items.

    A slot whose search takes too long settles for a good column. At the deadline, the slots that
    are left take the unsent items as they stand.
    """
    fixed = np.flatnonzero(problem.fixed).tolist()
    search, left = SlotSearch(problem, fixed), capacity_of(problem)
    # Its rows from `slot` on always hold what is still unsent.
    assignment = first_assignment(problem)
    for slot in range(len(assignment) - 1):
        if deadline.expired():
            break
        prices = np.where(left > 0, 0.0, np.inf)
        starts = assignment[slot:, fixed] if fixed else np.empty((1, 0), ITEM)
        max_work = _GREEDY_WORK // len(starts)
        columns, values, finished = search.best(prices, starts, deadline, max_work)
        if not finished:
            tried = np.vstack([columns[np.isfinite(values)], assignment[slot:]])
            columns = climb_columns(problem, prices, tried, deadline)
            values = column_values(problem, columns)
        # Swap each item of the best column into this slot.
        for cluster, item in enumerate(columns[values.argmax()]):
            holder = slot + int((assignment[slot:, cluster] == item).argmax())
            assignment[holder, cluster] = assignment[slot, cluster]
            assignment[slot, cluster] = item
            left[item] -= 1
    return assignment


def _random(request: Request, deadline: Deadline) -> MethodResult:
    """Run the method `random`: draw a uniformly random schedule, with no time on a bound.

    The deadline is ignored.
    """
    problem, rng = request.problem, np.random.default_rng(request.seed)
    return MethodResult(shuffled(problem.items, problem.fixed, rng), one_by_one(problem))


# A method's keyword-only parameters are its options.
METHODS: dict[str, Callable[..., MethodResult]] = {
    "optimal": _optimal,
    "lagrangian": _lagrangian,
    "anneal": _anneal,
    "local-search": _local_search,
    "greedy": _greedy,
    "random": _random,
}
