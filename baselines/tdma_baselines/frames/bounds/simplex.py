"""A small revised simplex that finds good prices.

It solves the relaxed problem: maximise the columns' value, using no item beyond its capacity. The
values are not negative, so this equals the relaxation of (8). No bound depends on its accuracy:
bounds are always worked out afresh from the prices.

A column's *reduced value* is its value less the prices of its items. The basis has a *position* for
each item, which holds a column or an item's *slack*: its unused capacity, numbered −1 − item.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import as_variable, inline_kernel, kernel, shared

_SMALLEST_PIVOT = 1e-7
# Up to this many items, updating every row of the inverse is quicker than a mispredicted branch.
_DENSE = 48
_JITTER = 1e-7  # the scale of what is added to each capacity
_SHORTLIST_PER_ITEM = 4
_ROUND_PIVOTS_PER_ITEM = 20  # after which a new shortlist is made
# Errors in a basic column's reduced value, in tolerances: worth correcting, and beyond correcting.
_SLIGHT_ERROR, _RUINOUS_ERROR = 0.01, 1e7


class Basis(NamedTuple):
    """The state of the simplex. It is kept, so that adding columns costs only a few pivots."""

    limit: Floats  # (items): capacities
    inverse: Floats  # (items, positions): the basis matrix's inverse, transposed
    column: Ints  # (positions): which column is basic there, or -1 - item for a slack
    amount: Floats  # (positions): how much of that column or slack is used
    prices: Floats  # (items)
    shortlist: Ints  # the columns that may enter in the present round of pivots


@shared
def empty_basis(capacity: Ints) -> Basis:
    """Return the basis from which the simplex starts: no column used, and all prices 0."""
    size = len(capacity)
    basis = Basis(
        limit=np.empty(size),
        inverse=np.empty((size, size)),
        column=np.empty(size, np.int64),
        amount=np.empty(size),
        prices=np.empty(size),
        shortlist=np.empty(_SHORTLIST_PER_ITEM * size + 1, np.int64),
    )
    _begin(basis, capacity)
    return basis


@kernel
def _begin(basis: Basis, capacity: Ints) -> None:
    """Set a new basis's limits to the capacities plus a tiny jitter, and its prices to 0.

    No column is in use yet.
    """
    for item in range(len(capacity)):
        # Assignment programs are so degenerate that the simplex would cycle without the jitter.
        basis.limit[item] = capacity[item] + _JITTER * (1 + np.sqrt(item + 2.5) * 1e3 % 1)
    _restart(basis)


@inline_kernel
def reduced_value(columns: Ints, values: Floats, prices: Floats, row: int) -> float:
    """Return the value of `columns[row]` less the prices of its items."""
    value = values[row]
    for axis in range(columns.shape[1]):
        value -= prices[np.uint32(columns[row, axis])]
    return value


@kernel
def reduced_values(columns: Ints, values: Floats, prices: Floats) -> Floats:
    """Return each column's value less the prices of its items."""
    result = np.empty(len(values))
    for row in range(len(values)):
        result[row] = reduced_value(columns, values, prices, row)
    return result


@kernel
def reduced_in_blocks(columns: Ints, values: Floats, prices: Floats, width: int) -> Floats:
    """Return each column's value less its prices, quickly, for a list of all combinations.

    Such a list falls into blocks of `width` rows: some axes vary in the same way within every
    block, and the others only between blocks. Any list of columns is one such block.
    """
    result, within = np.empty(len(values)), np.empty(width)
    for row in range(width):
        within[row] = _price_of(columns, prices, row)
    for block in range(len(values) // width):
        first = np.uintp(block * width)
        shift = _price_of(columns, prices, block * width) - within[0]
        for row in range(np.uintp(width)):
            result[first + row] = values[first + row] - within[row] - shift
    return result


@inline_kernel
def _price_of(columns: Ints, prices: Floats, row: int) -> float:
    """Return the total price of the items in `columns[row]`."""
    total = 0.0
    for axis in range(columns.shape[1]):
        total += prices[np.uint32(columns[row, axis])]
    return total


def optimise(
    basis: Basis, columns: Ints, values: Floats, width: int, tolerance: float, deadline: Deadline
) -> None:
    """Pivot `basis` in place until no column's value is over `tolerance` above its prices.

    It stops early at the deadline, or at a guard against cycling. `width` is as in
    `reduced_in_blocks`.
    """
    rounds, pivots, listed = 0, 0, 0
    for max_work in deadline.slices():
        finished, rounds, pivots, listed = optimise_slice(
            basis, columns, values, width, tolerance, rounds, pivots, listed, max_work
        )
        if finished:
            break


@kernel
def optimise_slice(
    basis: Basis,
    columns: Ints,
    values: Floats,
    width: int,
    tolerance: float,
    rounds: int,
    pivots: int,
    listed: int,
    max_work: int,
) -> tuple[bool, int, int, int]:
    """Pivot `basis` in place for about `max_work`, in rounds that each shortlist some columns.

    Returns whether it has finished, and where to go on: the `rounds` done, the `pivots` made in the
    present one, and the number of columns `listed` for it. They all begin at 0.
    """
    size, prices, shortlist = len(basis.prices), basis.prices, basis.shortlist
    direction, room, work = np.empty(size), np.empty(size), 0
    while rounds < 1000 + 100 * size:  # a guard against cycling, never reached in practice
        if work > max_work:
            return False, rounds, pivots, listed

        # A round begins with a shortlist from all the columns.
        guessing = False
        if pivots == 0:
            _correct_prices(basis, columns, values, tolerance)
            guessing = rounds == 0 and basis.column.max() < 0
            # At no prices, the best columns would all hold the same few items.
            tried = _mean_values(columns, values, size) if guessing else prices
            gains = reduced_in_blocks(columns, values, tried, width)
            listed = _shortlist(gains, -np.inf if guessing else tolerance, shortlist)
            work += columns.size

        # The slack or listed column with the highest reduced value enters.
        entering, best = as_variable(0), tolerance
        for item in range(size):
            if -prices[item] > best:
                entering, best = -1 - item, -prices[item]
        for entry in range(listed):
            row = np.uint32(shortlist[entry])
            gain = reduced_value(columns, values, prices, row)  # type: ignore[arg-type]
            if gain > best:
                entering, best = shortlist[entry], gain

        if best > tolerance:
            _find_direction(basis.inverse, columns, entering, direction)
            leaving = _first_to_leave(basis.amount, direction, room)
            if leaving < 0:
                _restart(basis)
            else:
                _pivot(basis.inverse, basis.amount, prices, direction, leaving, room[leaving], best)
                basis.column[leaving] = entering
            pivots += 1
            work += size * size
        elif pivots == 0 and not guessing:  # not even a fresh shortlist has a gain
            break
        if best == tolerance or pivots == _ROUND_PIVOTS_PER_ITEM * size:
            rounds, pivots = rounds + 1, 0
    return True, rounds, pivots, listed


@kernel
def round_basis(
    basis: Basis, columns: Ints, values: Floats, capacity: Ints, assignment: Ints
) -> float:
    """Fill `assignment` with the basis's columns, each as often as its amount rounds to.

    Returns the assignment's value, or −∞ if it does not use every item exactly.
    """
    left, filled, value = capacity.copy(), 0, 0.0
    for position, row in enumerate(basis.column):
        times = int(basis.amount[position] + 0.5) if row >= 0 else 0
        for _ in range(min(times, len(assignment) - filled)):
            for axis in range(columns.shape[1]):
                assignment[filled, axis] = columns[row, axis]
                left[columns[row, axis]] -= 1
            filled += 1
            value += values[row]
    for spare in left:
        if spare:
            return -np.inf
    return value


@kernel
def _mean_values(columns: Ints, values: Floats, size: int) -> Floats:
    """Return, for each of `size` items, the mean value of the columns that hold it."""
    totals, counts = np.zeros(size), np.zeros(size)
    for row in range(len(values)):
        for axis in range(columns.shape[1]):
            totals[np.uint32(columns[row, axis])] += values[row]
            counts[np.uint32(columns[row, axis])] += 1
    for item in range(size):
        totals[item] /= max(counts[item], 1.0)
    return totals


@kernel
def _shortlist(gains: Floats, least: float, found: Ints) -> int:
    """Put into `found` a varied list of rows that gain more than `least`, and return its length.

    The rows are dealt into interleaved classes, and the best of each class is listed.
    """
    best = np.full(len(found), least)
    for first in range(0, len(gains), len(found)):
        for kind in range(np.uintp(min(len(found), len(gains) - first))):
            row = np.uintp(first) + kind
            better = gains[row] > best[kind]  # no branch, so that the loop is vectorised
            best[kind] = gains[row] if better else best[kind]
            found[kind] = np.int64(row) if better else found[kind]
    listed = 0
    for kind in range(len(found)):
        found[listed] = found[kind]
        listed += best[kind] > least
    return listed


@inline_kernel
def _find_direction(inverse: Floats, columns: Ints, entering: int, direction: Floats) -> None:
    """Fill `direction` with how fast each basic amount falls as a column, or a slack, enters.

    An `entering` of −1 − item means that item's slack, which is its unused capacity.
    """
    for position in range(len(direction)):
        direction[position] = 0.0
    for axis in range(columns.shape[1] if entering >= 0 else 1):
        item = np.uintp(columns[entering, axis] if entering >= 0 else -1 - entering)
        for position in range(len(direction)):
            direction[position] += inverse[item, position]


@inline_kernel
def _first_to_leave(amount: Floats, direction: Floats, room: Floats) -> int:
    """Return the position whose amount runs out first along `direction`, or -1 if none does.

    `room` is filled with the step at which each runs out.
    """
    for position in range(len(room)):
        falls = direction[position] > _SMALLEST_PIVOT
        room[position] = max(amount[position], 0.0) / direction[position] if falls else np.inf
    leaving, step = -1, np.inf
    for position in range(len(room)):
        if room[position] < step:
            leaving, step = position, room[position]
    return leaving


@inline_kernel
def _pivot(
    inverse: Floats,
    amount: Floats,
    prices: Floats,
    direction: Floats,
    leaving: int,
    step: float,
    gain: float,
) -> None:
    """Update the inverse, amounts and prices for a column that enters at position `leaving`.

    The column enters with the amount `step`, and `gain` is its reduced value.
    """
    size, out = len(direction), np.uintp(leaving)
    scale = 1 / direction[out]
    for item in range(size):
        factor = inverse[item, out] * scale
        if size <= _DENSE or abs(factor) > 1e-14:
            for position in range(size):
                inverse[item, position] -= factor * direction[position]
            prices[item] += factor * gain
        inverse[item, out] = factor
    for position in range(size):
        amount[position] -= step * direction[position]
    amount[out] = step


@kernel
def _correct_prices(basis: Basis, columns: Ints, values: Floats, tolerance: float) -> None:
    """Undo the drift in `basis.prices`, so that each column in the basis costs just its value.

    Slight errors are left. If one is too large to correct, the whole basis is reset to no column
    used and all prices 0.
    """
    for position, row in enumerate(basis.column):
        if row >= 0:
            error = reduced_value(columns, values, basis.prices, row)
        else:
            error = -basis.prices[-1 - row]
        if not abs(error) < _RUINOUS_ERROR * tolerance:
            _restart(basis)
            return
        if abs(error) > _SLIGHT_ERROR * tolerance:
            for item in range(len(basis.prices)):
                basis.prices[item] += error * basis.inverse[item, position]


@kernel
def _restart(basis: Basis) -> None:
    """Reset the basis in place to no column used and all prices 0.

    This is done at the start, and when rounding has ruined the inverse.
    """
    for item in range(len(basis.prices)):
        basis.inverse[item] = 0.0
        basis.inverse[item, item] = 1.0
        basis.column[item], basis.amount[item] = -1 - item, basis.limit[item]
        basis.prices[item] = 0.0
