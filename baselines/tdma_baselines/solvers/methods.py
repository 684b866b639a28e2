"""What each method of `solve` does with its time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdma_baselines.bounds import columns
from tdma_baselines.bounds.blocks import EASY, REACH, Relaxed, one_by_one, tightest_bound
from tdma_baselines.bounds.bound import bound_kind
from tdma_baselines.bounds.pairs.descent import SWEEPS, least_seconds
from tdma_baselines.certificates import PairBound, search_pairs
from tdma_baselines.search.climbing import local_optimum, local_search, shuffled
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import (
    Problem,
    column_values,
    count_columns,
    first_plan,
)
from tdma_baselines.solvers.anneal import anneal
from tdma_baselines.solvers.exact import close_gap
from tdma_baselines.solvers.greedy import greedy
from tdma_baselines.solvers.lagrangian import PRICE_RULES, lagrangian
from tdma_gym.errors import one_of, real_number, whole_number
from tdma_gym.network import Network
from tdma_gym.support.arrays import Ints

_TRIAL_SWEEPS = 100


class Task(NamedTuple):
    net: Network
    problem: Problem
    seed: int


class Found(NamedTuple):
    plan: Ints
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


def _optimal(task: Task, deadline: Deadline) -> Found:
    problem, count = task.problem, count_columns(task.problem)
    small = count <= columns.MAX_TABLE
    if len(problem.fixed) <= 2 and problem.items.shape[1] > 50:  # one auction is exact
        return _lagrangian(task, deadline)
    if small:
        found = Found(first_plan(problem), tightest_bound(problem, deadline))
    else:
        found = bounded(task, _annealed(task, deadline, share=0.25), deadline)
    if found.relaxed.whole:
        value = sum(column_values(problem, found.plan).tolist())
        plan, bound = close_gap(*found.relaxed.whole, found.plan, value, deadline)
        found = found._replace(plan=plan, tightened=bound)
    if small and deadline.cause:
        return found._replace(plan=local_search(problem, found.plan, deadline))
    return found


def bounded(task: Task, found: Found, deadline: Deadline) -> Found:
    """Give the time to the kind of bound that should gain the most from it."""
    count = count_columns(task.problem)
    if count <= EASY:
        return _with_blocks(task, found, deadline)
    if count <= REACH:  # the whole network's dual beats all else, if it is found in time
        found = _with_blocks(task, found, deadline.part(0.85))
        return found if found.relaxed.whole else _with_pairs(task, found, deadline, SWEEPS)
    # Pair prices mostly win a short trial, but blocks can where the clusters stand in groups.
    found = _with_blocks(task, found, deadline.part(0.05), levels=2)
    found = _with_pairs(task, found, deadline.part(0.1), _TRIAL_SWEEPS)
    if found.pairs and found.relaxed.value < found.pairs.value:
        found = _with_blocks(task, found, deadline.part(0.3), levels=6)
    found = _with_pairs(task, found, deadline, SWEEPS)
    return found if found.pairs else _with_blocks(task, found, deadline)


def _with_blocks(task: Task, found: Found, deadline: Deadline, levels: int | None = None) -> Found:
    relaxed = tightest_bound(task.problem, deadline, levels)
    if relaxed.whole or relaxed.value <= found.relaxed.value:
        return found._replace(relaxed=relaxed)
    return found


def _with_pairs(task: Task, found: Found, deadline: Deadline, sweeps: int) -> Found:
    if deadline.remaining() < least_seconds(task.problem):
        deadline = deadline.part(0)  # too short to begin, which counts as reaching the limit
    if deadline.expired():
        return found
    pairs = search_pairs(task.net, task.problem, deadline, sweeps)
    if found.pairs and found.pairs.value <= pairs.value:
        return found
    return found._replace(pairs=pairs)


def _lagrangian(
    task: Task,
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
    spare = _local_search(task, deadline)
    run = lagrangian(task.problem, deadline, max_iterations, tolerance, price_rule)
    whole = Relaxed(run.bound, run.prices, [list(range(task.net.clusters))])
    # After few iterations the dual function can be above the weight of all nodes together.
    useful = bool(run.history) and run.bound <= task.net.weights.sum()
    return Found(
        spare.plan if run.plan is None else run.plan,
        whole if useful or run.bound < spare.relaxed.value else spare.relaxed,
        history=tuple(run.history),
    )


def _anneal(task: Task, deadline: Deadline, *, sweeps: int | None = None) -> Found:
    return _with_blocks(task, _annealed(task, deadline, share=0.4, sweeps=sweeps), deadline)


def _annealed(task: Task, deadline: Deadline, share: float, sweeps: int | None = None) -> Found:
    """A schedule from this share of the time, with a quick bound."""
    problem, count = task.problem, count_columns(task.problem)
    if sweeps is None:
        sweeps = 1_000 if count < 10**7 else 10_000 if count <= EASY else 100_000
    whole_number("sweeps", sweeps, 1)
    # First, so that no time limit makes the schedule worse than that of `local-search`.
    rng = np.random.default_rng(task.seed)
    found = Found(local_optimum(problem, rng, deadline), one_by_one(problem))
    if count > EASY:  # before a long anneal, so that an early Ctrl-C still has a useful bound
        found = _with_blocks(task, found, deadline.part(0.3), levels=1)
    return found._replace(plan=anneal(problem, found.plan, rng, deadline.part(share), sweeps))


def _local_search(task: Task, deadline: Deadline) -> Found:
    plan = local_optimum(task.problem, np.random.default_rng(task.seed), deadline)
    return Found(plan, one_by_one(task.problem))


def _greedy(task: Task, deadline: Deadline) -> Found:
    return Found(greedy(task.problem, deadline), one_by_one(task.problem))


def _random(task: Task, deadline: Deadline) -> Found:
    plan = shuffled(task.problem.items, task.problem.fixed, np.random.default_rng(task.seed))
    return Found(plan, one_by_one(task.problem))


# A method's keyword-only parameters are its options.
METHODS: dict[str, Callable[..., Found]] = {
    "optimal": _optimal,
    "lagrangian": _lagrangian,
    "anneal": _anneal,
    "local-search": _local_search,
    "greedy": _greedy,
    "random": _random,
}
