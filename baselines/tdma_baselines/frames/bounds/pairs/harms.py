"""A network as the search sees it: who harms whom, and which clusters are near each other."""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.problem import Problem, capacity_of
from tdma_gym.support.arrays import Bools, Floats, Ints

# Numbers of clusters.
GROUP = 25
_ONE_GROUP = 36
_CORE = 16
_NEAR = 12


class Harms(NamedTuple):
    """A candidate's success is best × e^(−t), where t adds up the harm from its slot."""

    unit: float  # what a node loses to avoidable harm, roughly; `best` and prices are in this unit
    best: Floats  # (clusters, slots)
    most: Floats  # (clusters, slots): the greatest t
    harm: Floats  # (clusters, clusters, slots, slots): [i, j, b, a] is to i's a from j's b
    capacity: Ints  # (clusters, slots)
    neighbours: Ints  # (clusters, clusters − 1): the others, from the most harmful down
    groups: Ints  # (groups, members): overlapping sets of neighbours
    near: Bools  # (clusters, clusters): whether the prices of this pair tell labels apart


def harms_of(problem: Problem) -> Harms:
    clusters, slots = problem.items.shape
    harm = np.maximum(problem.spared, 1e-17).reshape(clusters, slots, clusters, slots)
    harm = np.negative(np.log(harm, out=harm), out=harm).transpose(2, 0, 1, 3)
    least = harm.min(axis=2, keepdims=True)
    harm -= least
    best = problem.alone.reshape(clusters, slots) * np.exp(-least.sum(axis=(1, 2)))
    typical, most = harm.mean(axis=2), harm.max(axis=2).sum(axis=1)
    lost = -best * np.expm1(-typical.sum(axis=1))
    unit = float(max(lost.sum() / max(np.count_nonzero(best), 1), 1e-9 * best.max(), 1e-290))

    coupling = np.einsum("ija,ia->ij", np.minimum(typical, 1), best / unit)
    np.fill_diagonal(coupling, -np.inf)
    neighbours = np.argsort(-(coupling + coupling.T), axis=1, kind="stable")[:, :-1]
    groups, near = _groups(neighbours), np.zeros((clusters, clusters), bool)
    near[groups[:, :, None], groups[:, None]] = True
    np.put_along_axis(near, neighbours[:, :_NEAR], True, axis=1)

    # The candidates of two fixed clusters meet only in their own slot.
    harm, fixed = harm.astype(np.float32, order="C"), np.flatnonzero(problem.fixed)
    harm[fixed[:, None], fixed] += np.where(np.eye(slots), 0, np.inf).astype(np.float32)
    capacity = capacity_of(problem).reshape(clusters, slots)
    return Harms(unit, best / unit, most, harm, capacity, neighbours, groups, near | near.T)


def _groups(neighbours: Ints) -> Ints:
    """Groups such that every cluster is in the core of one."""
    clusters = len(neighbours)
    if clusters <= _ONE_GROUP:
        return np.arange(clusters)[None]
    around = np.column_stack([np.arange(clusters), neighbours[:, : GROUP - 1]])
    left, centres = np.ones(clusters, bool), []
    while left.any():
        centres.append(left[around[:, :_CORE]].sum(axis=1).argmax())
        left[around[centres[-1], :_CORE]] = False
    return np.sort(around[centres], axis=1)
