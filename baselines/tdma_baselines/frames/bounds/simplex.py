"""A small revised simplex that finds good prices.

It solves the relaxed problem: maximise the columns' value, using no item beyond its capacity. The
values are not negative, so this equals the relaxation of (8). No bound depends on its accuracy:
bounds are always worked out afresh from the prices.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import as_variable, inline_kernel, kernel, shared

_SMALLEST_PIVOT = 1e-7
# Up to this many items, updating every row of the inverse is quicker than a mispredicted branch.
_DENSE = 48


class Basis(NamedTuple):
    """Kept between calls, so that adding columns costs only a few pivots."""

    limit: Floats  # (items): capacities
    inverse: Floats  # (items, positions): the basis matrix's inverse, transposed
    column: Ints  # (positions): which column is basic there, or -1 - item for a slack
    amount: Floats  # (positions)
    prices: Floats  # (items)
    shortlist: Ints  # the columns that may enter in the present round of pivots


@shared
def empty_basis(capacity: Ints) -> Basis:
    size = len(capacity)
    basis = Basis(
        np.empty(size),
        np.empty((size, size)),
        np.empty(size, np.int64),
        np.empty(size),
        np.empty(size),
        np.empty(4 * size + 1, np.int64),
    )
    _begin(basis, capacity)
    return basis


@kernel
def _begin(basis: Basis, capacity: Ints) -> None:
    for item in range(len(capacity)):
        # Assignment programs are so degenerate that the simplex would cycle without the jitter.
        basis.limit[item] = capacity[item] + 1e-7 * (1 + np.sqrt(item + 2.5) * 1e3 % 1)
    _restart(basis)


@inline_kernel
def reduced_value(columns: Ints, values: Floats, prices: Floats, row: int) -> float:
    value = values[row]
    for axis in range(columns.shape[1]):
        value -= prices[np.uint32(columns[row, axis])]
    return value


@kernel
def reduced_values(columns: Ints, values: Floats, prices: Floats) -> Floats:
    """Each column's value less the prices of its items."""
    result = np.empty(len(values))
    for row in range(len(values)):
        result[row] = reduced_value(columns, values, prices, row)
    return result


@kernel
def reduced_in_blocks(columns: Ints, values: Floats, prices: Floats, width: int) -> Floats:
    """`reduced_values`, far quicker for a table of all combinations.

    Such a table falls into blocks of `width` rows: some axes vary in the same way within every
    block, and the others only between blocks. Any table is one such block.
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
    total = 0.0
    for axis in range(columns.shape[1]):
        total += prices[np.uint32(columns[row, axis])]
    return total


def optimise(
    basis: Basis, columns: Ints, values: Floats, width: int, tolerance: float, deadline: Deadline
) -> None:
    """Pivot until no column's reduced value is above `tolerance`, or time is up.

    `width` is as in `reduced_in_blocks`.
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
    """Each round makes a shortlist of columns, and pivots among those.

    Returns whether it has finished, and where to go on: the rounds done, the pivots made in the
    present one, and the length of its shortlist. They all begin at 0.
    """
    size, prices, shortlist = len(basis.prices), basis.prices, basis.shortlist
    direction, room, work = np.empty(size), np.empty(size), 0
    while rounds < 1000 + 100 * size:  # a guard against cycling, never reached in practice
        if work > max_work:
            return False, rounds, pivots, listed
        guessing = False
        if pivots == 0:
            _correct_prices(basis, columns, values, tolerance)
            guessing = rounds == 0 and basis.column.max() < 0
            # At no prices, the best columns would all hold the same few items.
            tried = _mean_values(columns, values, size) if guessing else prices
            gains = reduced_in_blocks(columns, values, tried, width)
            listed = _shortlist(gains, -np.inf if guessing else tolerance, shortlist)
            work += columns.size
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
            pivots, work = pivots + 1, work + size * size
        elif pivots == 0 and not guessing:
            break
        if best == tolerance or pivots == 20 * size:
            rounds, pivots = rounds + 1, 0
    return True, rounds, pivots, listed


@kernel
def round_basis(
    basis: Basis, columns: Ints, values: Floats, capacity: Ints, assignment: Ints
) -> float:
    """Fill `assignment` from the rounded amounts. Returns its value: −∞ if infeasible."""
    left, filled, value = capacity.copy(), 0, 0.0
    for position, row in enumerate(basis.column):
        times = int(basis.amount[position] + 0.5) if row >= 0 else 0
        for _ in range(min(times, len(assignment) - filled)):
            for axis in range(columns.shape[1]):
                assignment[filled, axis] = columns[row, axis]
                left[columns[row, axis]] -= 1
            filled, value = filled + 1, value + values[row]
    for spare in left:
        if spare:
            return -np.inf
    return value


@kernel
def _mean_values(columns: Ints, values: Floats, size: int) -> Floats:
    """For each item, the mean value of the columns that hold it."""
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
    """The best column in each of several interleaved classes, which makes for a varied list."""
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
    """How fast each basic amount falls as a column, or a slack, enters."""
    for position in range(len(direction)):
        direction[position] = 0.0
    for axis in range(columns.shape[1] if entering >= 0 else 1):
        item = np.uintp(columns[entering, axis] if entering >= 0 else -1 - entering)
        for position in range(len(direction)):
            direction[position] += inverse[item, position]


@inline_kernel
def _first_to_leave(amount: Floats, direction: Floats, room: Floats) -> int:
    """The position whose amount runs out first, or -1. `room` gets the step at which each does."""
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
    """Undo the drift of many pivots: a basic column's reduced value must be zero."""
    for position, row in enumerate(basis.column):
        if row >= 0:
            error = reduced_value(columns, values, basis.prices, row)
        else:
            error = -basis.prices[-1 - row]
        if not abs(error) < 1e7 * tolerance:
            _restart(basis)
            return
        if abs(error) > 0.01 * tolerance:
            for item in range(len(basis.prices)):
                basis.prices[item] += error * basis.inverse[item, position]


@kernel
def _restart(basis: Basis) -> None:
    """Go to the slack basis: at the start, and when rounding has ruined the inverse."""
    for item in range(len(basis.prices)):
        basis.inverse[item] = 0.0
        basis.inverse[item, item] = 1.0
        basis.column[item], basis.amount[item] = -1 - item, basis.limit[item]
        basis.prices[item] = 0.0
