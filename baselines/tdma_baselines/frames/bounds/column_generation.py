"""Two ways to minimise the dual function and list near-best columns: by table, and by search."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from tdma_baselines.frames.bounds.simplex import empty_basis, optimise, reduced_values, round_basis
from tdma_baselines.search.climbing import climb_columns, local_optimum
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import (
    ITEM,
    ROUNDING,
    AssignmentProblem,
    capacity_of,
    column_values,
    count_choices,
    count_columns,
)
from tdma_baselines.search.slot_search import SlotSearch
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import kernel, shared

MAX_TABLE = 60_000
_MAX_LISTED_ITEMS = 10_000_000
_TOLERANCE = 1e-12  # of a column's reduced value, as a share of the best column's value


class Dual(NamedTuple):
    """Prices, and the bound they prove: their total, plus `top` for every slot."""

    value: float
    prices: Floats
    top: float  # no column's value is further above its prices


class ColumnSource(Protocol):
    capacity: Ints
    # An assignment met on the way to the prices, and its value.
    rounded: tuple[Ints, float] | None = None

    def minimise_dual(self, deadline: Deadline) -> Dual | None:
        """The best prices found; None if time ran out before any bound was proved."""

    def near_top(
        self, dual: Dual, reach: float, deadline: Deadline
    ) -> tuple[Ints, Floats, float] | None:
        """(columns, values, r): all columns within r of `dual.top`; r = `reach` if they fit."""


def columns_of(problem: AssignmentProblem) -> ColumnSource:
    count = count_columns(problem)
    if count > MAX_TABLE:
        return SearchedColumns(problem)
    columns = all_columns(problem.items, problem.fixed, count)
    return ListedColumns(
        columns, column_values(problem, columns), capacity_of(problem), block_width(problem)
    )


@kernel
def dual_value(capacity: Ints, axes: int, prices: Floats, top: float, scale: float) -> float:
    """`Dual.value`, with an allowance for rounding in columns worth up to `scale`."""
    slots = len(capacity) // axes
    total, magnitude = slots * top, slots * scale
    for item, price in enumerate(prices):
        total += capacity[item] * price
        magnitude += capacity[item] * abs(price)
    return total + ROUNDING * magnitude


class ListedColumns(ColumnSource):
    """Every column, with its value, which must not be negative. `width` is as in `block_width`."""

    def __init__(self, columns: Ints, values: Floats, capacity: Ints, width: int) -> None:
        self._columns, self._values, self.capacity = columns, values, capacity
        self._width = width

    def minimise_dual(self, deadline: Deadline) -> Dual:
        columns, values, capacity = self._columns, self._values, self.capacity
        basis, scale, axes = empty_basis(capacity), largest(values), columns.shape[1]
        optimise(basis, columns, values, self._width, tie_at(scale), deadline)
        self._reduced = reduced_values(columns, values, basis.prices)
        assignment = np.zeros((len(capacity) // axes, axes), ITEM)
        self.rounded = assignment, round_basis(basis, columns, values, capacity, assignment)
        top = largest(self._reduced)
        return Dual(dual_value(capacity, axes, basis.prices, top, scale), basis.prices, top)

    def near_top(self, dual: Dual, reach: float, deadline: Deadline) -> tuple[Ints, Floats, float]:
        rows = (self._reduced >= dual.top - reach).nonzero()[0]
        return self._columns.take(rows, axis=0), self._values[rows], reach


@kernel
def largest(values: Floats) -> float:
    """`values.max()`, at a fraction of its cost in a call and in compiling."""
    top = -np.inf
    for value in values:
        top = max(top, value)
    return top


@shared
def tie_at(scale: float) -> float:
    """Reduced values that differ by less count as equal, where the best column is worth `scale`."""
    return _TOLERANCE * scale + 1e-300


class SearchedColumns(ColumnSource):
    """Column generation: climbing finds most columns, and an exact search has the last word."""

    def __init__(self, problem: AssignmentProblem) -> None:
        self._problem, self.capacity = problem, capacity_of(problem)
        fixed = np.flatnonzero(problem.fixed).tolist()
        self._search = SlotSearch(problem, fixed)
        self._starts = problem.items[fixed].T if fixed else np.empty((1, 0), ITEM)
        self._tie = 0.0

    def minimise_dual(self, deadline: Deadline) -> Dual | None:
        problem, rng = self._problem, np.random.default_rng(0)
        clusters, slots = problem.items.shape
        pool = local_optimum(problem, rng, deadline)
        values, basis = column_values(problem, pool), empty_basis(self.capacity)
        ceiling = float(problem.alone.reshape(clusters, slots).max(axis=1).sum())
        best, failures = None, 0
        while not deadline.expired():
            self._tie = tie_at(max(float(values.max()), 1e-3 * ceiling))
            optimise(basis, pool, values, len(pool), self._tie, deadline)
            prices = basis.prices.copy()
            basic = pool[basis.column[basis.column >= 0]]
            starts = np.vstack([basic, pool[:slots]])
            new = self._climb(prices, starts, 4**failures, rng, deadline)
            failures = 0 if len(new) else failures + 1
            if failures == 3:
                # ColumnSource that nearly pay are the ones the next prices will want.
                floor = -2e-3 * float(values.max())
                listed = self._search.above(prices, self._starts, floor, 4000, self._tie, deadline)
                if listed is None:
                    break
                (new, floor), failures = listed, 0
                top = float(self._reduced(new, prices).max(initial=floor))
                dual = Dual(dual_value(self.capacity, clusters, prices, top, ceiling), prices, top)
                best = dual if best is None or dual.value < best.value else best
                if top <= 4 * self._tie:
                    break
                if not len(new):  # so many tie for best that none was kept
                    new = self._search.best(prices, self._starts, deadline)[0]
            pool = np.vstack([pool, new])
            values = np.concatenate([values, column_values(problem, new)])
        return best

    def near_top(
        self, dual: Dual, reach: float, deadline: Deadline
    ) -> tuple[Ints, Floats, float] | None:
        room = _MAX_LISTED_ITEMS // len(self._problem.fixed)
        floor = dual.top - reach
        listed = self._search.above(dual.prices, self._starts, floor, room, self._tie, deadline)
        if listed is None:
            return None
        columns, raised = listed
        return columns, column_values(self._problem, columns), reach - (raised - floor)

    def _reduced(self, columns: Ints, prices: Floats) -> Floats:
        return reduced_values(columns, column_values(self._problem, columns), prices)

    def _climb(
        self, prices: Floats, near: Ints, tries: int, rng: np.random.Generator, deadline: Deadline
    ) -> Ints:
        """Distinct columns worth more than their prices, found from shaken copies of `near`."""
        problem = self._problem
        clusters, slots = problem.items.shape
        starts = np.repeat(near, tries, axis=0)
        shaken = (rng.random(starts.shape) < 0.5) & ~problem.fixed
        if tries == 1:  # the first try is from the columns as they are
            shaken[:] = False
        others = problem.items[np.arange(clusters), rng.integers(slots, size=starts.shape)]
        priced = np.where(self.capacity > 0, prices, np.inf)
        tops = climb_columns(problem, priced, np.where(shaken, others, starts), deadline)
        gains, first = np.unique(self._reduced(tops, prices), return_index=True)
        return tops[first[gains > 2 * self._tie]]


def block_width(problem: AssignmentProblem) -> int:
    """The `width` of `all_columns` for `reduced_in_blocks`: near the root of their number."""
    *free, width = count_choices(problem.items, problem.fixed).tolist()
    count = width * math.prod(free)
    for choices in free:
        if width * width < count:
            width *= choices
    return width


@kernel
def all_columns(items: Ints, fixed: Bools, count: int) -> Ints:
    """The fixed clusters vary fastest, and then the others in order."""
    clusters, slots = items.shape
    columns = np.empty((count, clusters), ITEM)
    repeat = slots if fixed.sum() else 1
    for cluster in range(clusters):
        first = cluster * slots
        last = items[cluster, slots - 1]
        run = 1 if fixed[cluster] else repeat
        item, left = first, run
        for row in range(count):
            columns[row, cluster] = item
            left -= 1
            if left == 0:
                item, left = (item + 1 if item < last else first), run
        if not fixed[cluster]:
            repeat *= last - first + 1
    return columns
