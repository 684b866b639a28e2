"""Depth-first search for the assignment that gives up least against the dual bound.

A *cover* is a choice of columns that uses up every item's capacity. A column's *regret* is how far
its reduced value falls short of the best. The search always branches on the item that has the
fewest columns left.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel, shared


class Cover(NamedTuple):
    """The state of a search for a cover. At depth d, d columns are chosen."""

    rows: Ints  # a stack of lists: the columns still usable at depth d are ends[d]..ends[d + 1]
    ends: Ints  # (depth + 1): where each of those lists starts, and the last ends
    left: Ints  # (items): the capacity not yet used
    branch: Ints  # (depth): the item to cover next, or -1 at a dead end
    cursor: Ints  # (depth): where in `rows` to look for its next column
    spent: Floats  # (depth): the regret of the columns chosen before
    chosen: Ints  # (depth): a column, or -1
    best: Ints  # (slots): the columns of the best cover so far, or -1


def cheapest_cover(
    columns: Ints, regret: Floats, capacity: Ints, budget: float, step: float, deadline: Deadline
) -> tuple[Ints, bool]:
    """Find the columns that use up every item's capacity at the least total regret below `budget`.

    `regret` is each column's cost, ascending and not negative. A later find must be better by
    `step`. Returns the rows of the best find (none if there is none), and whether the search
    finished before the deadline.
    """
    cover, depth = begin_cover(columns, regret, capacity, budget, lists=2), 0
    for max_work in deadline.slices():
        depth, budget = cover_slice(columns, regret, cover, depth, budget, step, max_work)
        if depth < 0:
            break
        if not _has_room(cover.rows, cover.ends, depth):
            cover = cover._replace(rows=np.tile(cover.rows, 2))
    return cover.best[cover.best >= 0], depth < 0


@shared
def begin_cover(columns: Ints, regret: Floats, capacity: Ints, budget: float, lists: int) -> Cover:
    """Return the starting state of a search for columns that use up every item's capacity.

    Their total `regret`, or cost, must be below `budget`. The state has room for so many full
    `lists` of columns, and one more list than there are slots is always enough.
    """
    count, axes = columns.shape
    slots = len(capacity) // axes
    cover = Cover(
        rows=np.empty(lists * count, np.int64),
        ends=np.zeros(slots + 2, np.int64),
        left=capacity.copy(),
        branch=np.empty(slots + 1, np.int64),
        cursor=np.zeros(slots + 1, np.int64),
        spent=np.zeros(slots + 1),
        chosen=np.empty(slots, np.int64),
        best=np.empty(slots, np.int64),
    )
    _open_root(columns, regret, cover, budget)
    return cover


@shared
def _has_room(rows: Ints, ends: Ints, depth: int) -> bool:
    """Return whether `rows`, a stack of lists cut at `ends`, can take a copy of list `depth`."""
    return 2 * ends[depth + 1] - ends[depth] <= len(rows)


@kernel
def _open_root(columns: Ints, regret: Floats, cover: Cover, budget: float) -> None:
    """Set `cover` to the start of its search: every column usable, and none chosen or best.

    The first item to branch on is the one in the fewest columns, or -1 if no choice of columns can
    keep its total `regret` below `budget`.
    """
    rows, left = cover.rows[: len(columns)], cover.left
    for row in range(len(rows)):
        rows[row] = row
    cover.ends[1] = len(rows)
    cover.chosen[:] = -1
    cover.best[:] = -1
    uses, least = np.empty(len(left), np.int64), np.empty(len(left))
    cover.branch[0] = _scarcest_item(columns, regret, rows, left, budget, uses, least)


@kernel
def cover_slice(
    columns: Ints,
    regret: Floats,
    cover: Cover,
    depth: int,
    budget: float,
    step: float,
    max_work: int,
) -> tuple[int, float]:
    """Go on for about `max_work` with the search for columns that use up every item's capacity.

    `cover` is changed in place. A find whose total `regret` is below `budget` goes to `cover.best`,
    and the next must be better by `step`. Returns the depth and the budget to go on with. The depth
    begins at 0, and is -1 at the end. The slice also stops when `cover.rows` needs more room.
    """
    rows, ends, left, branch, cursor, spent, chosen, best = cover
    axes, slots, work = columns.shape[1], len(chosen), 0
    uses, least = np.empty(len(left), np.int64), np.empty(len(left))
    while depth >= 0 and work < max_work and _has_room(rows, ends, depth):
        # Take back the column that was last tried at this depth.
        if chosen[depth] >= 0:
            for item in columns[chosen[depth]]:
                left[item] += 1
            chosen[depth] = -1

        # Find the next column that holds the item to cover, or else go back.
        item, at, end = branch[depth], cursor[depth], ends[depth + 1]
        axis = item * axes // len(left)
        while item >= 0 and at < end and columns[rows[at], axis] != item:
            at += 1
        if item < 0 or at == end or spent[depth] + regret[rows[at]] >= budget:
            depth -= 1
            continue

        # Choose it. A full cover is the best so far, and tightens the budget.
        cursor[depth], chosen[depth] = at + 1, rows[at]
        spent[depth + 1] = spent[depth] + regret[rows[at]]
        for used in columns[rows[at]]:
            left[used] -= 1
        if depth + 1 == slots:
            for slot in range(slots):
                best[slot] = chosen[slot]
            budget = spent[slots] - step
            continue

        # List the columns that are still usable, and go a level deeper with them.
        room, top = budget - spent[depth + 1], end
        for position in range(ends[depth], end):
            row = rows[position]
            if regret[row] >= room:
                break
            # Covers with an earlier column of this item have been tried already.
            usable = position >= at or columns[row, axis] != item
            for other in range(axes):
                usable &= left[np.uint32(columns[row, other])] > 0
            rows[top] = row
            top += usable
        work += (end - ends[depth]) * axes + len(left)
        depth += 1
        cursor[depth], ends[depth + 1] = end, top
        branch[depth] = _scarcest_item(columns, regret, rows[end:top], left, room, uses, least)
    return depth, budget


@kernel
def _scarcest_item(
    columns: Ints, regret: Floats, rows: Ints, left: Ints, room: float, uses: Ints, least: Floats
) -> int:
    """Return the item with capacity `left` that the fewest of the columns in `rows` hold.

    Returns -1 if using up all capacity must cost `room` or more, where `regret` is each column's
    cost. `uses` and `least` are scratch space, for each item's count of columns and their least
    cost.
    """
    axes = columns.shape[1]
    uses[:], least[:] = 0, np.inf
    for position in range(len(rows) - 1, -1, -1):
        row = rows[position]
        for axis in range(axes):
            used = np.uint32(columns[row, axis])
            uses[used] += 1
            least[used] = regret[row]
    scarcest, width = -1, len(left) // axes
    for axis in range(axes):
        # Each column has one item on this axis, so their cheapest columns add up to a bound.
        unavoidable = 0.0
        for item in range(axis * width, (axis + 1) * width):
            if left[item] > 0:
                unavoidable += left[item] * least[item]
                if scarcest < 0 or uses[item] < uses[scarcest]:
                    scarcest = item
        if unavoidable >= room:
            return -1
    return scarcest
