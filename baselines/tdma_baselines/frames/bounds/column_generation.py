"""Minimising the dual function over a problem's columns, and listing the near-best columns.

A small problem has all its columns listed. A large one has them searched for as they are needed,
which is column generation. A column's *reduced value* is its value less the prices of its items.
"""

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

MAX_LISTED_COLUMNS = 60_000  # a problem with more has its columns searched for
_MAX_LISTED_ITEMS = 10_000_000  # in all the near-best columns that a search lists
_TOLERANCE = 1e-12  # of a column's reduced value, as a fraction of the best column's value

_CLIMBS_BEFORE_SEARCH = 3  # in a row that find nothing
_MORE_TRIES = 4  # each of those climbs has this many times the starts of the last
# An exact search also lists columns that nearly pay, since the next prices will want them: up to
# so many, which fall short by at most this fraction of the best column's value.
_MOST_NEW_COLUMNS = 4000
_NEARLY_PAYING = 2e-3


class Dual(NamedTuple):
    """Prices on items, and the bound that they prove: their total, plus `top` for every slot."""

    value: float
    prices: Floats
    top: float  # no column's value is further above its prices


class ColumnSource(Protocol):
    """A problem's columns, over which prices can be optimised and near-best columns listed."""

    capacity: Ints
    # An assignment met on the way to the prices, and its value.
    rounded: tuple[Ints, float] | None = None

    def minimise_dual(self, deadline: Deadline) -> Dual | None:
        """Return the prices with the lowest bound found; None if time ran out before any."""

    def near_top(
        self, dual: Dual, reach: float, deadline: Deadline
    ) -> tuple[Ints, Floats, float] | None:
        """List the columns whose value less their prices is within `reach` of the best, `dual.top`.

        Returns the columns, their values, and the reach that was covered, which is less if they
        would not all fit in memory. Returns None if time ran out.
        """


def columns_of(problem: AssignmentProblem) -> ColumnSource:
    """Return a problem's columns: as a full list if they are few, and otherwise as a search."""
    count = count_columns(problem)
    if count > MAX_LISTED_COLUMNS:
        return SearchedColumns(problem)
    columns = all_columns(problem.items, problem.fixed, count)
    return ListedColumns(
        columns, column_values(problem, columns), capacity_of(problem), block_width(problem)
    )


@kernel
def dual_value(capacity: Ints, axes: int, prices: Floats, top: float, scale: float) -> float:
    """Return the bound that prices prove if no column's value is more than `top` above its prices.

    It is Σ capacity × price + slots × top, with an allowance for rounding in columns that are worth
    up to `scale`. `axes` is the number of items in a column.
    """
    slots = len(capacity) // axes
    total, magnitude = slots * top, slots * scale
    for item, price in enumerate(prices):
        total += capacity[item] * price
        magnitude += capacity[item] * abs(price)
    return total + ROUNDING * magnitude


class ListedColumns(ColumnSource):
    """A full list of a problem's columns, with their values, which must not be negative.

    `width` is as in `reduced_in_blocks`.
    """

    def __init__(self, columns: Ints, values: Floats, capacity: Ints, width: int) -> None:
        """Keep the columns, their values, the items' capacities and the width, without copying."""
        self._columns, self._values, self.capacity = columns, values, capacity
        self._width = width

    def minimise_dual(self, deadline: Deadline) -> Dual:
        """Return the simplex's prices over all the columns, with the bound that they prove.

        At the deadline it takes the prices so far. It keeps each column's value less its prices for
        `near_top`, and sets `rounded` to the simplex's rounded assignment and its value, which is
        −∞ if that is not feasible.
        """
        columns, values, capacity = self._columns, self._values, self.capacity
        basis, scale, axes = empty_basis(capacity), largest(values), columns.shape[1]
        optimise(basis, columns, values, self._width, tie_at(scale), deadline)
        self._reduced = reduced_values(columns, values, basis.prices)
        assignment = np.zeros((len(capacity) // axes, axes), ITEM)
        value = round_basis(basis, columns, values, capacity, assignment)
        self.rounded = assignment, value
        top = largest(self._reduced)
        return Dual(dual_value(capacity, axes, basis.prices, top, scale), basis.prices, top)

    def near_top(self, dual: Dual, reach: float, deadline: Deadline) -> tuple[Ints, Floats, float]:
        """Return the columns whose value less their prices is within `reach` of the best.

        Their values and `reach` itself follow. `dual` must be the latest result of `minimise_dual`,
        and the deadline is ignored.
        """
        rows = (self._reduced >= dual.top - reach).nonzero()[0]
        return self._columns.take(rows, axis=0), self._values[rows], reach


@kernel
def largest(values: Floats) -> float:
    """Return `values.max()`, at a fraction of its cost in a call and in compiling."""
    top = -np.inf
    for value in values:
        top = max(top, value)
    return top


@shared
def tie_at(scale: float) -> float:
    """Return the difference under which priced columns tie, if the best column is worth `scale`."""
    return _TOLERANCE * scale + 1e-300


class SearchedColumns(ColumnSource):
    """The columns of a problem too large to list, which are generated as prices call for them.

    Climbing finds most of them, and an exact search has the last word.
    """

    def __init__(self, problem: AssignmentProblem) -> None:
        """Set up the exact search, with a start for each slot if some clusters are fixed."""
        self._problem, self.capacity = problem, capacity_of(problem)
        fixed = np.flatnonzero(problem.fixed).tolist()
        self._search = SlotSearch(problem, fixed)
        self._starts = problem.items[fixed].T if fixed else np.empty((1, 0), ITEM)
        self._tie = 0.0

    def minimise_dual(self, deadline: Deadline) -> Dual | None:
        """Return the prices with the lowest bound found; None if time ran out before any.

        In turn, the simplex prices a pool of columns, and columns worth more than their prices join
        the pool.
        """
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
            new = self._climb(prices, starts, _MORE_TRIES**failures, rng, deadline)
            failures = 0 if len(new) else failures + 1
            if failures == _CLIMBS_BEFORE_SEARCH:  # only an exact search proves a bound
                failures = 0
                cutoff = -_NEARLY_PAYING * float(values.max())
                listed = self._search.above(
                    prices, self._starts, cutoff, _MOST_NEW_COLUMNS, self._tie, deadline
                )
                if listed is None:
                    break
                new, cutoff = listed
                top = float(self._reduced(new, prices).max(initial=cutoff))
                dual = Dual(dual_value(self.capacity, clusters, prices, top, ceiling), prices, top)
                best = dual if best is None or dual.value < best.value else best
                if top <= 4 * self._tie:  # no column pays, so these prices are the best
                    break
                if not len(new):  # so many tie for best that none was kept
                    new = self._search.best(prices, self._starts, deadline)[0]
            pool = np.vstack([pool, new])
            values = np.concatenate([values, column_values(problem, new)])
        return best

    def near_top(
        self, dual: Dual, reach: float, deadline: Deadline
    ) -> tuple[Ints, Floats, float] | None:
        """Search for the columns whose value less their prices is within `reach` of `dual.top`.

        Returns the columns, their values, and the reach that was covered, which is less if they
        would not all fit in memory. Returns None if time ran out.
        """
        room = _MAX_LISTED_ITEMS // len(self._problem.fixed)
        cutoff = dual.top - reach
        listed = self._search.above(dual.prices, self._starts, cutoff, room, self._tie, deadline)
        if listed is None:
            return None
        columns, raised = listed
        return columns, column_values(self._problem, columns), reach - (raised - cutoff)

    def _reduced(self, columns: Ints, prices: Floats) -> Floats:
        """Return each column's value less the prices of its items."""
        return reduced_values(columns, column_values(self._problem, columns), prices)

    def _climb(
        self, prices: Floats, near: Ints, tries: int, rng: np.random.Generator, deadline: Deadline
    ) -> Ints:
        """Return distinct columns worth more than their prices, found by hill-climbing.

        The climbs start from `tries` randomly shaken copies of each column of `near`, or if `tries`
        is 1 from the columns as they are. They stop at the deadline.
        """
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
    """Return a length of the runs in which the rows of `all_columns` repeat their pattern.

    It is near the square root of their number, and serves as the `width` of `reduced_in_blocks`.
    """
    *free, width = count_choices(problem.items, problem.fixed).tolist()
    count = width * math.prod(free)
    for choices in free:
        if width * width < count:
            width *= choices
    return width


@kernel
def all_columns(items: Ints, fixed: Bools, count: int) -> Ints:
    """Return all `count` distinct columns, as (count, clusters).

    The fixed clusters vary fastest, and then the others in order.
    """
    clusters, slots = items.shape
    columns = np.empty((count, clusters), ITEM)
    repeat = slots if fixed.sum() else 1  # the rows for which the next free cluster holds an item
    for cluster in range(clusters):
        first = cluster * slots
        last = items[cluster, slots - 1]
        run = 1 if fixed[cluster] else repeat
        item, left = first, run
        for row in range(count):
            columns[row, cluster] = item
            left -= 1
            if left == 0:
                item = item + 1 if item < last else first
                left = run
        if not fixed[cluster]:
            repeat *= last - first + 1
    return columns
