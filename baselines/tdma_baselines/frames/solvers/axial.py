"""Axial assignment on a cube of values: by auction for a matrix, and else by the exact solver."""

from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds.column_generation import ListedColumns
from tdma_baselines.frames.solvers.exact import close_gap
from tdma_baselines.search.auction import auction, bound_from_prices
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import ITEM, OPTIMALITY, rounding_allowance
from tdma_gym.support.arrays import Floats, Ints


class Picked(NamedTuple):
    """The entries picked from a cube, with how near to the best they are proved to be.

    Attributes:
        indices: (size, axes): the entries' positions in the cube.
        shortfall: No assignment is better by more than this.
        proved: Whether that is under a billionth of the cube's range, for each entry.
        prices: (axes, size). They nearly add up to the entries picked, and to no less elsewhere.
    """

    indices: Ints
    shortfall: float
    proved: bool
    prices: Floats


def padded(values: Floats) -> Floats:
    """Return `values` padded to a cube, so low that as many real entries as possible get picked."""
    size, low = max(values.shape), float(values.min())
    if min(values.shape) == size:
        return values
    drop = float(np.ptp(values)) or abs(low) or 1.0
    cube = np.full((size,) * values.ndim, low - drop)
    cube[tuple(map(slice, values.shape))] = values
    return cube


def unpadded(indices: Ints, shape: tuple[int, ...]) -> Ints:
    """Convert the indices picked from a padded cube to a sorted assignment of the real `shape`.

    A search that was cut short may have wasted real indices on padding. Those are matched in order.
    """
    real = indices[(indices < shape).all(axis=1)]
    missing = min(shape) - len(real)
    unused = [np.setdiff1d(np.arange(n), real[:, axis])[:missing] for axis, n in enumerate(shape)]
    whole = np.vstack([real, np.stack(unused, axis=1)]).astype(np.int64)
    return whole[whole[:, 0].argsort()]


def pick(cube: Floats, shape: tuple[int, ...], deadline: Deadline) -> Picked:
    """Return the best assignment that time allows for a cube that was padded from `shape`."""
    size, low = len(cube), float(cube.min())
    span = float(np.ptp(cube))
    if span == 0:
        diagonal = np.repeat(np.arange(size)[:, None], cube.ndim, axis=1)
        return Picked(diagonal, 0.0, True, np.full((cube.ndim, size), low / cube.ndim))
    scaled = (cube - low) / span
    if cube.ndim == 2:
        won, asked = auction(scaled)
        indices = np.stack([np.arange(size), won], axis=1)
        prices = np.stack([(scaled - asked).max(axis=1), asked])
        bound = bound_from_prices(scaled, asked) + rounding_allowance(size)
    else:
        # Sums of whole numbers differ by at least 1, so the search may stop that near its bound.
        is_whole = span < 1e6 and (cube == np.rint(cube)).all()
        step = 1 / span if is_whole else 0.0
        indices, bound, prices = _search(scaled, shape, step, deadline)
    shortfall = max(bound - float(scaled[tuple(indices.T)].sum()), rounding_allowance(size))
    proved = shortfall <= OPTIMALITY * size
    return Picked(indices, shortfall * span, proved, prices * span + low / cube.ndim)


def _search(
    cube: Floats, shape: tuple[int, ...], step: float, deadline: Deadline
) -> tuple[Ints, float, Floats]:
    """Solve the assignment on a cube of three or more axes, padded from `shape`, as time allows.

    `step` is the least by which two assignments' values can differ, or 0. Returns the indices
    picked, a bound, and the prices: (axes, size).
    """
    size = len(cube)
    first = size * np.arange(cube.ndim)
    # All of an axis's padding is one item, as a cluster's silences are.
    items = np.minimum(np.arange(size), np.array(shape)[:, None]) + first[:, None]
    merged = cube[tuple(slice(length + 1) for length in shape)]
    columns = np.indices(merged.shape, ITEM).reshape(cube.ndim, -1).T.copy()
    columns += first.astype(ITEM)
    capacity = np.bincount(items.ravel(), minlength=items.size)
    listed = ListedColumns(columns, merged.flatten(), capacity, width=merged.shape[-1])
    dual = listed.minimise_dual(deadline)
    start = _successive_auctions(cube, dual.prices[items])
    value = float(cube[tuple(start.T)].sum())
    assignment, bound = close_gap(listed, dual, start + first, value, deadline, step)
    return assignment - first, bound, dual.prices[items]


def _successive_auctions(cube: Floats, prices: Floats) -> Ints:
    """Return a first assignment for a cube, by auctioning one axis after another.

    As in equation (13), each entry is valued at its best completion, less the later axes' prices.
    """
    rows = np.arange(len(cube))
    picked: list[Ints] = [rows]
    remaining = cube
    for axis in range(1, cube.ndim):
        completed = remaining
        for later in range(cube.ndim - 1, axis, -1):
            completed = (completed - prices[later]).max(axis=-1)
        picked.append(auction(np.ascontiguousarray(completed))[0])
        remaining = remaining[rows, picked[-1]]
    return np.stack(picked, axis=1)
