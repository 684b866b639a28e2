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
from tdma_gym.support.arrays import Floats

# Numbers of columns. The quick blocks take milliseconds; a network up to EASY goes straight on to
# its own dual; and an exact search past REACH would not end in any usual time limit.
QUICK, EASY, REACH = 2_000, 2 * 10**9, 10**14

Blocks = list[list[int]]


class Relaxed(NamedTuple):
    value: float
    prices: Floats
    blocks: Blocks
    whole: tuple[ColumnSource, Dual] | None = None  # set when the one block is the whole network


def block_problem(
    problem: AssignmentProblem, mildest: Floats, block: list[int]
) -> AssignmentProblem:
    """A block on its own. `mildest` is `mildest_factors(problem)`."""
    items, slots = items_of(problem, block), problem.items.shape[1]
    outside = np.delete(mildest[:, items], block, axis=0).prod(axis=0)
    renumbered = problem.items[block] % slots + slots * np.arange(len(block))[:, None]
    return AssignmentProblem(
        problem.alone[items] * outside,
        problem.interference_factors[np.ix_(items, items)],
        renumbered.astype(ITEM),
        problem.fixed[block],
    )


def one_by_one(problem: AssignmentProblem) -> Relaxed:
    """Every cluster a block: the interference-free bound, less what no schedule can avoid."""
    total = float(problem.alone @ mildest_factors(problem).prod(axis=0))
    singles = [[cluster] for cluster in range(len(problem.fixed))]
    return Relaxed(total + rounding_allowance(total), np.zeros(len(problem.alone)), singles)


def tightest_bound(
    problem: AssignmentProblem, deadline: Deadline, levels: int | None = None
) -> Relaxed:
    """Bound ever larger blocks, up to the whole network, until time or `levels` run out."""
    best = None
    for blocks in itertools.islice(partitions(problem, deadline), levels):
        if len(blocks) == 1:
            columns = columns_of(problem)
            dual = columns.minimise_dual(deadline)
            if dual is not None and not deadline.expired():
                return Relaxed(dual.value, dual.prices, blocks, (columns, dual))
            found = None if dual is None else Relaxed(dual.value, dual.prices, blocks)
        else:
            found = _bound_blocks(problem, blocks, deadline)
        if found and (best is None or found.value < best.value):
            best = found
    simplest = one_by_one(problem)
    return best if best and best.value < simplest.value else simplest


def _bound_blocks(problem: AssignmentProblem, blocks: Blocks, deadline: Deadline) -> Relaxed | None:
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
    return Relaxed(total, prices, blocks)


def partitions(problem: AssignmentProblem, deadline: Deadline) -> Iterator[Blocks]:
    clusters, columns = len(problem.fixed), count_columns(problem)
    if columns > 500 * QUICK:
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
    """`count` blocks of nearly equal size, which keep as much of the harm inside as we can find."""
    clusters = len(harm)
    best, most = np.zeros(clusters, int), -1.0
    for seed in np.linspace(0, clusters - 1, min(clusters, max(600 // clusters, 1))).astype(int):
        label = _refine(harm, _grow(harm, count, seed), count)
        inside = harm[label[:, None] == label].sum()
        if inside > most:
            best, most = label, inside
    return [np.flatnonzero(best == block).tolist() for block in range(count)]


def _grow(harm: Floats, count: int, seed: int) -> np.ndarray:
    """Grow each block by its closest neighbour, and begin the next at the most isolated cluster."""
    label = np.full(len(harm), -1)
    for block, share in enumerate(np.array_split(np.arange(len(harm)), count)):
        if block:
            seed = int(np.where(label < 0, harm @ (label < 0), np.inf).argmin())
        label[seed] = block
        for _ in share[1:]:
            label[np.where(label < 0, harm[label == block].sum(axis=0), -1).argmax()] = block
    return label


def _refine(harm: Floats, label: np.ndarray, count: int) -> np.ndarray:
    """Swap the best pair of clusters between blocks while that helps."""
    for _ in range(min(len(harm), 50)):
        pull = (harm @ np.eye(count)[label])[:, label]  # of each cluster to each other's block
        move = pull - pull.diagonal()[:, None]
        gain = move + move.T - 2 * harm
        one, two = np.unravel_index(gain.argmax(), gain.shape)
        if gain[one, two] <= 1e-12 * harm.max():
            break
        label[[one, two]] = label[[two, one]]
    return label


def bound_kind(relaxed: Relaxed) -> str:
    if len(relaxed.blocks) == 1:
        return "dual"
    return "blocks" if max(map(len, relaxed.blocks)) > 1 else "interference-free"
