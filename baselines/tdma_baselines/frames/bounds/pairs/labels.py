"""Sharing out each cluster's labels among its candidates, and drawing their chords.

A chord's error depends only on its width in e^(−t/2). So a candidate's range of t is measured by
its *depth*: from 0 at the least harm to 1 at the most, evenly in e^(−t/2).

A network as the search sees it: who harms whom, and which clusters are near each other.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.problem import AssignmentProblem, capacity_of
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


def harms_of(problem: AssignmentProblem) -> Harms:
    clusters, slots = problem.items.shape
    harm = np.maximum(problem.interference_factors, 1e-17).reshape(clusters, slots, clusters, slots)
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


CHORDS = 2  # of each label
_GRID = np.linspace(0, 1, 97)
_FLOOR = 0.02  # the density of depths that have no chance now, and may gain one


class Labels(NamedTuple):
    places: Ints  # (clusters, labels), rising
    starts: Ints  # (clusters, slots + 1): each place's first label
    depths: Floats  # (clusters, chords + 1, labels): where the chords start and end


def place_labels(harms: Harms, count: int, density: Floats | None = None) -> Labels:
    """`count` labels a cluster, closest where `density` over depths makes errors cost the most."""
    clusters, slots = harms.best.shape
    if density is None:
        density = np.ones((clusters, slots, len(_GRID) - 1))
    # The error falls with the square of a label's width, so the best spacing follows a cube root.
    weight = np.cbrt(density * (harms.best * np.expm1(-harms.most / 2) ** 2)[..., None] + 1e-30)
    running = np.concatenate([np.zeros((clusters, slots, 1)), weight.cumsum(axis=2)], axis=2)
    saving = -np.diff(1 / np.arange(1, count + 1) ** 2)
    places, depths = np.empty((clusters, count), int), np.empty((clusters, CHORDS + 1, count))
    starts = np.full((clusters, slots + 1), count)
    for cluster, distinct in enumerate(np.count_nonzero(harms.capacity, axis=1)):
        gains = running[cluster, :distinct, -1:] ** 3 * saving
        chosen = np.argsort(-gains, axis=None, kind="stable")[: count - distinct]
        shares = 1 + np.bincount(chosen // len(saving), minlength=distinct)
        places[cluster] = np.repeat(np.arange(distinct), shares)
        starts[cluster, :distinct] = shares.cumsum() - shares
        for place, share in enumerate(shares):
            total = running[cluster, place]
            steps = (np.arange(CHORDS + 1)[:, None] / CHORDS + np.arange(share)) / share
            own = slice(*starts[cluster, place : place + 2])
            depths[cluster, :, own] = np.interp(steps * total[-1], total, _GRID)
    return Labels(places, starts, depths)


def density_of(labels: Labels, chances: Floats) -> Floats:
    """Spread the chance of each (cluster, chord, label) evenly over its depths."""
    density = np.full((len(chances), labels.starts.shape[1] - 1, len(_GRID) - 1), _FLOOR)
    for cluster, places in enumerate(labels.places):
        for place in range(places[-1] + 1):
            own = slice(*labels.starts[cluster, place : place + 2])
            ends = np.append(0, labels.depths[cluster, 1:, own].T)
            below = np.append(0, chances[cluster, :, own].T.cumsum())
            density[cluster, place] += np.diff(np.interp(_GRID, ends, below)) / _GRID[1]
    return density


def parents_of(new: Labels, old: Labels) -> Ints:
    """For each new label, the old one that holds its middle."""
    middles = new.places + (new.depths[:, 0] + new.depths[:, -1]) / 2
    ends = old.places + old.depths[:, -1]
    return np.array([end[:-1].searchsorted(at) for end, at in zip(ends, middles, strict=True)])


def cuts_of(harms: Harms, labels: Labels) -> Floats:
    """The depths as values of t."""
    most = np.take_along_axis(harms.most, labels.places, axis=1)[:, None]
    root = np.maximum(1 + labels.depths * np.expm1(-most / 2), 1e-300)
    return np.where(labels.depths > 1 - 1e-12, most, np.minimum(-2 * np.log(root), most))


def chords_of(harms: Harms, labels: Labels) -> tuple[Floats, Floats]:
    """Each chord's height above `best` at t = 0, and its slope, which is never quite 0."""
    cuts = cuts_of(harms, labels)
    change = np.take_along_axis(harms.best, labels.places, axis=1)[:, None] * np.expm1(-cuts)
    slope = np.maximum(-np.diff(change, axis=1) / np.maximum(np.diff(cuts, axis=1), 1e-12), 1e-20)
    return change[:, :-1] + slope * cuts[:, :-1], slope
