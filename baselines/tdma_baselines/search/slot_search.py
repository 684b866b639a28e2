"""Branch and bound over the columns of a network, for those worth most at given prices.

Clusters are placed one at a time. A partial column's bound lets every open cluster choose on its
own: a candidate earns its best possible success, and pays its price and a charge for its harm to
the senders already placed. With h the fraction of a sender's success that an interferer takes
(beyond its cluster's mildest), and H the most that a cluster can take,

    1 − Π(1 − h_l) = Σ_l h_l Π_{m>l} (1 − h_m) ≥ Σ_l h_l Π_{m>l} (1 − H_m),

so the charges never add up to more than the true harm.
"""

from typing import Any, NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import (
    ITEM,
    AssignmentProblem,
    capacity_of,
    items_of,
    mildest_factors,
)
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import as_variable, inline_kernel, kernel

_UNLIMITED = 2**62
_NO_NODE = -1  # the depth before a search begins, and after it ends


class SlotLookups(NamedTuple):
    """What a search works out once about the interference, with the clusters in search order.

    It holds for any weights and prices.
    """

    items: Ints  # the problem's number for each item here
    barred: Floats  # (items): infinity for a repeated silence, else 0
    interference_factors: Floats  # (items, items)
    mildest: Floats  # (depth, items): product of the mildest factors of clusters from depth on
    charge: Floats  # (placed item, open item): h_l Π (1 − H_m)


class SlotStack(NamedTuple):
    """The state of a search in progress. Row d describes the branch with d clusters placed."""

    prices: Floats  # (items)
    reach: Floats  # (depth, items): each open item's weighted chance beside those placed
    success: Floats  # (depth, clusters): the same for the senders placed
    paid: Floats  # (depth): the prices of the senders placed
    bounds: Floats  # (depth, slots): of the node's children; minus infinity once visited
    places: Ints  # (depth): the place chosen in each cluster
    gains: Floats  # (items): scratch space


class _Found(NamedTuple):
    """The columns that a search has listed so far, as places in search order, with their values."""

    places: Ints  # (room, clusters)
    values: Floats  # (room)
    cutoff: Floats  # (1): every column above this is listed


class SlotSearch:
    """An exact search among the columns in which the `leading` clusters hold given items.

    Attributes:
        lookups: The arrays that `best_column` needs.
        stack: The stack that `best_column` needs. It serves one search at a time.
    """

    def __init__(self, problem: AssignmentProblem, leading: list[int]) -> None:
        """Order the clusters, with `leading` first, and set up the search's lookups and stack."""
        clusters, self._slots = problem.items.shape
        self._alone = problem.alone
        order = leading + _search_order(problem, leading)
        self._order, items = np.array(order, ITEM), items_of(problem, order)
        factors = problem.interference_factors[np.ix_(items, items)]
        by_cluster = factors.reshape(clusters, self._slots, -1)
        mildest = np.maximum(mildest_factors(problem)[order][:, items], 1e-300)
        taken = 1 - by_cluster / mildest[:, None]  # h_l
        worst_after = _products_from(by_cluster.min(axis=1) / mildest)[1:]  # Π (1 − H_m), m > l
        charge = taken * worst_after[:, None]
        self.lookups = SlotLookups(
            items=items,
            barred=np.where(capacity_of(problem)[items] > 0, 0.0, np.inf),
            interference_factors=factors,
            mildest=_products_from(mildest),
            charge=np.ascontiguousarray(charge.reshape(factors.shape).T),
        )
        self.stack = SlotStack(
            prices=np.empty(len(items)),
            reach=np.empty((clusters, len(items))),
            success=np.empty((clusters, clusters)),
            paid=np.zeros(clusters),
            bounds=np.empty((clusters, self._slots)),
            places=np.empty(clusters, ITEM),
            gains=np.empty(len(items)),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled search. Before version 0.4, its `lookups` were called `tables`."""
        if "tables" in state:
            state["lookups"] = state.pop("tables")
        vars(self).update(state)

    @property
    def order(self) -> list[int]:
        """The clusters in search order. A new search saves time if given this as `leading`."""
        return self._order.tolist()

    def best(
        self, prices: Floats, starts: Ints, deadline: Deadline, max_work: int = _UNLIMITED
    ) -> tuple[Ints, Floats, bool]:
        """Find the best column at these prices for each row of leading items in `starts`.

        Returns the columns, their values less their prices, and whether those are proved to be the
        maxima. They are not if the deadline, or a row's `max_work`, came first.
        """
        _load(self.lookups, self.stack, self._alone, prices)
        starts = self._places(starts)
        places = np.zeros((len(starts), len(self._order)), ITEM)
        values = np.full(len(starts), -np.inf)
        row, depth, spent, exact = 0, _NO_NODE, 0, True
        for work in deadline.slices():
            was = row
            row, depth = _best_of_each(
                self.lookups, self.stack, starts, places, values, row, depth, work
            )
            spent = spent + work if row == was else 0
            if spent > max_work and values[row] > -np.inf:  # settle for this row's best so far
                row, depth, spent, exact = row + 1, _NO_NODE, 0, False
            if row == len(starts):
                break
        return self._columns(places), values, exact and row == len(starts)

    def above(
        self, prices: Floats, starts: Ints, cutoff: float, room: int, tie: float, deadline: Deadline
    ) -> tuple[Ints, float] | None:
        """List every column that begins with a row of `starts` and is worth more than a cutoff.

        Values are less the `prices`. The cutoff rises when more than `room` columns pass it: past
        the best if need be, when they are within `tie` of each other. Returns the columns and the
        final cutoff, or None if time ran out.
        """
        _load(self.lookups, self.stack, self._alone, prices)
        found = _Found(np.empty((room, len(self._order)), ITEM), np.empty(room), np.array([cutoff]))
        count, depth = 0, _NO_NODE
        for start in self._places(starts):
            for work in deadline.slices():
                depth, count, _ = _search(
                    self.lookups, self.stack, start, found, depth, count, tie, work
                )
                if depth == _NO_NODE:
                    break
            if depth != _NO_NODE:
                return None
        return self._columns(found.places[:count]), float(found.cutoff[0])

    def _places(self, items: Ints) -> Ints:
        """Convert items to their places within their clusters."""
        return np.ascontiguousarray(items % self._slots, dtype=ITEM)

    def _columns(self, places: Ints) -> Ints:
        """Convert rows of places in search order to columns of the problem's items."""
        columns = np.empty_like(places)
        columns[:, self._order] = places + self._order * self._slots
        return columns


@kernel
def best_column(
    lookups: SlotLookups,
    stack: SlotStack,
    alone: Floats,
    prices: Floats,
    cutoff: float,
    max_work: int,
    column: Ints,
) -> tuple[float, float, int]:
    """Fill `column` with the items worth most less their prices, if that is above `cutoff`.

    `alone` stands in for `AssignmentProblem.alone`, and must not be negative. An infinite price
    bars an item.

    Returns the value found, a ceiling on every column's value, and the work done. With nothing
    found, the value is minus infinity and `column` stays as it was. The ceiling is the larger of
    the value and `cutoff`, unless `max_work` ran out first.
    """
    clusters, slots = stack.bounds.shape
    _load(lookups, stack, alone, prices)
    found = _Found(np.empty((1, clusters), ITEM), np.full(1, -np.inf), np.full(1, float(cutoff)))
    anywhere = np.empty(0, ITEM)
    depth, count, work = _search(
        lookups, stack, anywhere, found, as_variable(_NO_NODE), as_variable(0), 0.0, max_work
    )
    if count:
        for position in range(clusters):
            item = lookups.items[position * slots + found.places[0, position]]
            column[item // slots] = item
    ceiling = found.cutoff[0]  # raised by the bounds of any branches not yet visited
    for level in range(depth + 1):
        for place in range(slots):
            ceiling = max(ceiling, stack.bounds[level, place])
    return found.values[0], ceiling, work


def coupling(problem: AssignmentProblem) -> Floats:
    """Return the mean harm that each two clusters do each other in a slot: (clusters, clusters)."""
    clusters, slots = problem.items.shape
    mean_factors = problem.interference_factors.reshape(clusters, slots, -1).mean(axis=1)
    harm = ((1 - mean_factors) * problem.alone).reshape(clusters, clusters, slots).mean(axis=2)
    return harm + harm.T


def _search_order(problem: AssignmentProblem, leading: list[int]) -> list[int]:
    """Return the clusters that are not `leading`, with those that interact most first.

    The bound ignores most harm between open clusters, so those left till last should do little.
    """
    waiting = [cluster for cluster in range(len(problem.fixed)) if cluster not in leading]
    if not waiting:
        return []
    harm = coupling(problem)
    order = []
    while waiting:
        order.append(waiting.pop(int(harm[np.ix_(waiting, waiting)].sum(axis=1).argmax())))
    return order


def _products_from(factors: Floats) -> Floats:
    """Return an array whose row d is the product of the rows from d on, and a last row of ones."""
    padded = np.vstack([factors, np.ones(factors.shape[1])])
    return np.ascontiguousarray(np.cumprod(padded[::-1], axis=0)[::-1])


@kernel
def _load(lookups: SlotLookups, stack: SlotStack, alone: Floats, prices: Floats) -> None:
    """Copy the items' success chances and prices to the root of the stack, in search order.

    A cluster's repeated silences get an infinite price, so that only one is tried.
    """
    for here, item in enumerate(lookups.items):
        stack.reach[0, here] = alone[item]
        stack.prices[here] = prices[item] + lookups.barred[here]


@kernel
def _best_of_each(
    lookups: SlotLookups,
    stack: SlotStack,
    starts: Ints,
    places: Ints,
    values: Floats,
    row: int,
    depth: int,
    max_work: int,
) -> tuple[int, int]:
    """Search on for about `max_work` for the best column that begins with each row of `starts`.

    Each one's places go to `places`, and its value less its prices to `values`. Returns the row and
    the depth to go on from.
    """
    while row < len(starts) and max_work > 0:
        best = values[row : row + 1]  # so far, which is also the cutoff
        found = _Found(places[row : row + 1], best, best)
        depth, _, work = _search(
            lookups, stack, starts[row], found, depth, as_variable(0), 0.0, max_work
        )
        max_work -= work
        if depth == _NO_NODE:
            row += 1
    return row, depth


@kernel
def _search(
    lookups: SlotLookups,
    stack: SlotStack,
    start: Ints,
    found: _Found,
    depth: int,
    count: int,
    tie: float,
    max_work: int,
) -> tuple[int, int, int]:
    """Go on for about `max_work` with the depth-first search for columns that begin with `start`.

    Those whose value less their prices is above `found.cutoff` are added to `found`, which may
    raise that cutoff. Returns the depth to go on from (-1 at the end), the count of columns in
    `found`, and the work done.
    """
    prices, reach, success, paid, bounds, places, gains = stack
    (clusters, slots), size, work = bounds.shape, len(prices), 0
    if depth == _NO_NODE:
        depth, work = depth + 1, size
        _bound_children(lookups, prices, depth, places, reach, success, paid, gains, bounds)
    while depth >= 0:
        place, bound = 0, -np.inf
        for other in range(slots):
            if bounds[depth, other] > bound and (depth >= len(start) or other == start[depth]):
                place, bound = other, bounds[depth, other]
        if bound <= found.cutoff[0]:
            depth -= 1
            continue
        bounds[depth, place], places[depth] = -np.inf, place
        if depth == clusters - 1:  # with one cluster open, the bound is the value
            count = _record(found, count, places, bound, tie)
            continue
        _descend(lookups, prices, depth, places, reach, success, paid)
        depth += 1
        _bound_children(lookups, prices, depth, places, reach, success, paid, gains, bounds)
        work += (depth + 4) * (size - depth * slots)
        if work > max_work:
            break
    return depth, count, work


@inline_kernel
def _descend(
    lookups: SlotLookups,
    prices: Floats,
    depth: int,
    places: Ints,
    reach: Floats,
    success: Floats,
    paid: Floats,
) -> None:
    """Fill row `depth` + 1 of `reach`, `success` and `paid`, as a cluster sends `places[depth]`.

    Its interference lowers the success chances of the senders chosen before it (`success`) and of
    the candidates not yet chosen (`reach`). Its price is added to `paid`.
    """
    slots = len(prices) // len(places)
    item = depth * slots + places[depth]
    for cluster in range(depth):
        factor = lookups.interference_factors[item, cluster * slots + places[cluster]]
        success[depth + 1, cluster] = success[depth, cluster] * factor
    success[depth + 1, depth] = reach[depth, item]
    paid[depth + 1] = paid[depth] + prices[item]
    for other in range(np.uintp((depth + 1) * slots), np.uintp(len(prices))):
        reach[depth + 1, other] = reach[depth, other] * lookups.interference_factors[item, other]


@inline_kernel
def _bound_children(
    lookups: SlotLookups,
    prices: Floats,
    depth: int,
    places: Ints,
    reach: Floats,
    success: Floats,
    paid: Floats,
    gains: Floats,
    bounds: Floats,
) -> None:
    """Fill `bounds[depth]`: for each candidate of the next cluster, the most a column can make.

    That is an upper bound on value less prices, given the senders in `places[:depth]`. `gains` is
    overwritten.
    """
    slots = bounds.shape[1]
    first, end = np.uintp(depth * slots), np.uintp(len(prices))
    for item in range(first, end):
        gains[item] = reach[depth, item] * lookups.mildest[depth, item] - prices[item]
    total = -paid[depth]
    for cluster in range(depth):
        sender = cluster * slots + places[cluster]
        at_stake = success[depth, cluster] * lookups.mildest[depth, sender]
        total += at_stake
        for item in range(first, end):
            gains[item] -= at_stake * lookups.charge[sender, item]
    for cluster in range(depth + 1, len(places)):
        best = -np.inf
        for item in range(np.uintp(cluster * slots), np.uintp((cluster + 1) * slots)):
            best = gains[item] if gains[item] > best else best
        total += best
    for place in range(np.uintp(slots)):
        bounds[depth, place] = total + gains[first + place]


@kernel
def _record(found: _Found, count: int, places: Ints, value: float, tie: float) -> int:
    """Add a column to `found`, which holds `count`, and return how many it now holds.

    With room for one, the new column replaces the old, and its value becomes the cutoff. A longer
    list, when full, raises its cutoff and drops the columns not above it: all of them, if their
    values are within `tie` of each other.
    """
    room = len(found.values)
    if room == 1:
        count, found.cutoff[0] = 0, value
    for cluster in range(len(places)):
        found.places[count, cluster] = places[cluster]
    found.values[count] = value
    count += 1
    while count == room > 1:
        low, high = found.values.min(), found.values.max()
        # Drop the lowest quarter of the range, or everything if the values all tie.
        cutoff = max(low + (high - low) / 4, low) if high - low > tie else high + tie
        found.cutoff[0], count = cutoff, 0
        for row in range(room):
            if found.values[row] > cutoff:
                found.values[count] = found.values[row]
                for cluster in range(len(places)):
                    found.places[count, cluster] = found.places[row, cluster]
                count += 1
    return count
