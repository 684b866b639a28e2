"""Bounds from blocks of neighbouring clusters, for networks too large to bound whole.

Within a block, interference counts in full. From outside, each cluster is taken at its mildest.
No schedule can do better than that in any block, so the blocks' bounds add up to a bound.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds.column_generation import ColumnSource, Dual, columns_of
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import (
    ITEM,
    AssignmentProblem,
    count_columns,
    items_of,
    mildest_factors,
    rounding_allowance,
)
from tdma_baselines.search.slot_search import coupling
from tdma_gym.support.arrays import Floats, Ints

# Numbers of columns. The quick blocks take milliseconds; a network up to EASY goes straight on to
# its own dual; and an exact search past REACH would not end in any usual time limit.
QUICK, EASY, REACH = 2_000, 2 * 10**9, 10**14
_WORTH_SPLITTING = 500  # a network is split only if it has this many times a quick block's columns

# In the search for a partition: the starts tried times the clusters, and the swaps after each.
_STARTS_TIMES_CLUSTERS = 600
_MAX_SWAPS = 50

Blocks = list[list[int]]


class BlockBound(NamedTuple):
    """An upper bound, with the prices and the blocks of clusters that prove it."""

    value: float
    prices: Floats
    blocks: Blocks
    whole: tuple[ColumnSource, Dual] | None = None  # set when the one block is the whole network


def block_problem(
    problem: AssignmentProblem, mildest: Floats, block: list[int]
) -> AssignmentProblem:
    """Return the problem of one block of clusters, with all other clusters at their mildest.

    `mildest` is `mildest_factors(problem)`.
    """
    items, slots = items_of(problem, block), problem.items.shape[1]
    outside = np.delete(mildest[:, items], block, axis=0).prod(axis=0)
    renumbered = problem.items[block] % slots + slots * np.arange(len(block))[:, None]
    return AssignmentProblem(
        problem.alone[items] * outside,
        problem.interference_factors[np.ix_(items, items)],
        renumbered.astype(ITEM),
        problem.fixed[block],
    )


def one_by_one(problem: AssignmentProblem) -> BlockBound:
    """Return the bound in which each cluster is a block, which takes no search.

    It is the interference-free bound, less the harm that no schedule can avoid.
    """
    total = float(problem.alone @ mildest_factors(problem).prod(axis=0))
    singles = [[cluster] for cluster in range(len(problem.fixed))]
    return BlockBound(total + rounding_allowance(total), np.zeros(len(problem.alone)), singles)


def tightest_bound(
    problem: AssignmentProblem, deadline: Deadline, levels: int | None = None
) -> BlockBound:
    """Return the lowest bound from ever larger blocks of clusters, up to the whole network.

    It stops at the deadline, after `levels` partitions, or when blocks grow too large to search.
    The bound in which each cluster stands alone is the fallback.
    """
    best = None
    for blocks in itertools.islice(partitions(problem, deadline), levels):
        if len(blocks) == 1:
            columns = columns_of(problem)
            dual = columns.minimise_dual(deadline)
            if dual is not None and not deadline.expired():
                return BlockBound(dual.value, dual.prices, blocks, (columns, dual))
            found = None if dual is None else BlockBound(dual.value, dual.prices, blocks)
        else:
            found = _bound_blocks(problem, blocks, deadline)
        if found and (best is None or found.value < best.value):
            best = found
    simplest = one_by_one(problem)
    return best if best and best.value < simplest.value else simplest


def _bound_blocks(
    problem: AssignmentProblem, blocks: Blocks, deadline: Deadline
) -> BlockBound | None:
    """Return the sum of these blocks' dual bounds; None if one is too large or time ran out."""
    mildest = mildest_factors(problem)
    parts = [block_problem(problem, mildest, block) for block in blocks]
    if max(map(count_columns, parts)) > REACH:
        return None
    total, prices = 0.0, np.zeros(len(problem.alone))
    for block, part in zip(blocks, parts, strict=True):
        dual = None if deadline.expired() else columns_of(part).minimise_dual(deadline)
        if dual is None:
            return None
        total += dual.value
        prices[items_of(problem, block)] = dual.prices
    return BlockBound(total, prices, blocks)


def partitions(problem: AssignmentProblem, deadline: Deadline) -> Iterator[Blocks]:
    """Yield partitions of the clusters into ever larger blocks, while exact search can reach them.

    The last is the whole network, unless that has over `REACH` possible slots. A small network gets
    only that one. If the deadline passes before a split into blocks, it ends early, without the
    whole network.
    """
    clusters, columns = len(problem.fixed), count_columns(problem)
    if columns > _WORTH_SPLITTING * QUICK:
        harm = coupling(problem)
        growth = math.log(columns) / clusters  # of the logarithm of a block's columns, per cluster
        smallest = max(int(math.log(QUICK) / growth), 2)
        largest = smallest if columns <= EASY else int(math.log(REACH) / growth)
        counts = {math.ceil(clusters / size) for size in range(smallest, largest + 1)}
        for count in sorted(counts - {1}, reverse=True):
            if deadline.expired():
                return
            yield _partition(harm, count)
    if columns <= REACH:
        yield [list(range(clusters))]


def _partition(harm: Floats, count: int) -> Blocks:
    """Return `count` blocks of nearly equal size, with as much harm inside them as we can find."""
    clusters = len(harm)
    best, most = np.zeros(clusters, int), -1.0
    starts = min(clusters, max(_STARTS_TIMES_CLUSTERS // clusters, 1))
    for seed in np.linspace(0, clusters - 1, starts).astype(int):
        block_of = _refine(harm, _grow(harm, count, seed), count)
        inside = harm[block_of[:, None] == block_of].sum()
        if inside > most:
            best, most = block_of, inside
    return [np.flatnonzero(best == block).tolist() for block in range(count)]


def _grow(harm: Floats, count: int, seed: int) -> Ints:
    """Return each cluster's block, for `count` blocks of nearly equal size, grown one by one.

    A block keeps taking the cluster left that has the most harm with it. The first begins at the
    cluster `seed`, and each other at the most isolated cluster left.
    """
    block_of = np.full(len(harm), -1)
    sizes = map(len, np.array_split(np.arange(len(harm)), count))
    for block, size in enumerate(sizes):
        if block:
            left = block_of < 0
            seed = int(np.where(left, harm @ left, np.inf).argmin())
        block_of[seed] = block
        for _ in range(size - 1):
            pull = harm[block_of == block].sum(axis=0)
            block_of[np.where(block_of < 0, pull, -1).argmax()] = block
    return block_of


def _refine(harm: Floats, block_of: Ints, count: int) -> Ints:
    """Swap clusters between blocks while that keeps more harm inside, and return `block_of`.

    It is changed in place, by at most `_MAX_SWAPS` swaps, and no more than there are clusters.
    """
    for _ in range(min(len(harm), _MAX_SWAPS)):
        # The pull of each cluster to each other's block.
        pull = (harm @ np.eye(count)[block_of])[:, block_of]
        move = pull - pull.diagonal()[:, None]
        gain = move + move.T - 2 * harm
        one, two = np.unravel_index(gain.argmax(), gain.shape)
        if gain[one, two] <= 1e-12 * harm.max():
            break
        block_of[[one, two]] = block_of[[two, one]]
    return block_of


def bound_kind(relaxed: BlockBound) -> str:
    """Return the `Bound.kind` for this bound's blocks: "dual", "blocks" or "interference-free"."""
    if len(relaxed.blocks) == 1:
        return "dual"
    return "blocks" if max(map(len, relaxed.blocks)) > 1 else "interference-free"
