"""A network as the search for pair prices sees it: its harms, and its candidates' labels.

A candidate's success is best × e^(−t), where t adds up the harm from the others in its slot.
`Harms` says who harms whom, and which clusters are near each other.

Each cluster has a fixed number of *labels*, which are shared out among its candidates. A label
covers a part of its candidate's range of t, with chords that lie above the success there. A chord's
error depends only on its width in e^(−t/2). So t is measured by its *depth*: from 0 at the least
harm to 1 at the most, evenly in e^(−t/2).
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.problem import AssignmentProblem, capacity_of
from tdma_gym.support.arrays import Bools, Floats, Ints

GROUP = 25  # clusters in a group
_ONE_GROUP = 36  # a network of up to so many clusters is a single group
_CORE = 16  # a group's most central clusters, which need no other group
_NEAR = 12  # each cluster's closest neighbours, which are near it even if in no group with it

CHORDS = 2  # of each label
_GRID = np.linspace(0, 1, 97)  # the depths between which densities are kept
_LEAST_DENSITY = 0.02  # of depths that have no chance now, and may gain one
_LEAST_FACTOR = 1e-17  # keeps the harm finite


class Harms(NamedTuple):
    """The harm that candidates do each other, and which clusters are near each other.

    A candidate's success is best × e^(−t), where t adds up the harm from its slot.
    """

    unit: float  # what a node loses to avoidable harm, roughly; `best` and prices are in this unit
    best: Floats  # (clusters, slots): the weighted success chance at the least harm
    most: Floats  # (clusters, slots): the greatest t
    harm: Floats  # (clusters, clusters, slots, slots): [i, j, b, a] is to i's a from j's b
    capacity: Ints  # (clusters, slots): the slots that each place's item fills
    neighbours: Ints  # (clusters, clusters − 1): the others, from the most harmful down
    groups: Ints  # (groups, clusters in each): overlapping sets of neighbours
    near: Bools  # (clusters, clusters): whether the prices of this pair tell labels apart


def harms_of(problem: AssignmentProblem) -> Harms:
    """Convert a problem's interference factors to harms, and find each cluster's neighbours."""
    clusters, slots = problem.items.shape
    harm = np.maximum(problem.interference_factors, _LEAST_FACTOR)
    harm = harm.reshape(clusters, slots, clusters, slots)
    harm = np.negative(np.log(harm, out=harm), out=harm).transpose(2, 0, 1, 3)

    # The least harm of each cluster cannot be avoided, so it goes into `best`.
    least = harm.min(axis=2, keepdims=True)
    harm -= least
    best = problem.alone.reshape(clusters, slots) * np.exp(-least.sum(axis=(1, 2)))
    typical, most = harm.mean(axis=2), harm.max(axis=2).sum(axis=1)

    lost = -best * np.expm1(-typical.sum(axis=1))
    mean_lost = lost.sum() / max(np.count_nonzero(best), 1)
    unit = float(max(mean_lost, 1e-9 * best.max(), 1e-290))

    neighbours = _rank_neighbours(typical, best / unit)
    groups = _overlapping_groups(neighbours)
    near = _near_pairs(neighbours, groups)

    # The candidates of two fixed clusters meet only in their own slot.
    harm, fixed = harm.astype(np.float32, order="C"), np.flatnonzero(problem.fixed)
    harm[fixed[:, None], fixed] += np.where(np.eye(slots), 0, np.inf).astype(np.float32)
    capacity = capacity_of(problem).reshape(clusters, slots)
    return Harms(unit, best / unit, most, harm, capacity, neighbours, groups, near)


def _rank_neighbours(typical_harm: Floats, best: Floats) -> Ints:
    """Return each cluster's others, sorted by the harm that the two do each other, most first."""
    coupling = np.einsum("ija,ia->ij", np.minimum(typical_harm, 1), best)
    np.fill_diagonal(coupling, -np.inf)
    return np.argsort(-(coupling + coupling.T), axis=1, kind="stable")[:, :-1]


def _near_pairs(neighbours: Ints, groups: Ints) -> Bools:
    """Return whether each two clusters share a group, or one is among the other's closest."""
    near = np.zeros((len(neighbours), len(neighbours)), bool)
    near[groups[:, :, None], groups[:, None]] = True
    np.put_along_axis(near, neighbours[:, :_NEAR], True, axis=1)
    return near | near.T


def _overlapping_groups(neighbours: Ints) -> Ints:
    """Return groups of neighbouring clusters, a row each, with every cluster central in one.

    The central ones are a group's first cluster and its closest neighbours, `_CORE` in all. Up to
    `_ONE_GROUP` clusters make a single group.
    """
    clusters = len(neighbours)
    if clusters <= _ONE_GROUP:
        return np.arange(clusters)[None]
    around = np.column_stack([np.arange(clusters), neighbours[:, : GROUP - 1]])
    left, centres = np.ones(clusters, bool), []
    while left.any():
        centres.append(left[around[:, :_CORE]].sum(axis=1).argmax())
        left[around[centres[-1], :_CORE]] = False
    return np.sort(around[centres], axis=1)


class Labels(NamedTuple):
    """Each cluster's labels: the candidate that each stands for, and the depths that it covers."""

    places: Ints  # (clusters, labels), rising
    starts: Ints  # (clusters, slots + 1): each place's first label
    depths: Floats  # (clusters, chords + 1, labels): where the chords start and end


def place_labels(harms: Harms, count: int, density: Floats | None = None) -> Labels:
    """Split each cluster's candidates into `count` labels: candidates with a range of harm.

    The ranges are narrowest where errors would cost the most. `density` says how likely each level
    of harm is for each candidate, as from `density_of`. It is even by default.
    """
    clusters, slots = harms.best.shape
    if density is None:
        density = np.ones((clusters, slots, len(_GRID) - 1))
    # The error falls with the square of a label's width, so the best spacing follows a cube root.
    error_of_one_chord = harms.best * np.expm1(-harms.most / 2) ** 2
    weight = np.cbrt(density * error_of_one_chord[..., None] + 1e-30)
    running = np.concatenate([np.zeros((clusters, slots, 1)), weight.cumsum(axis=2)], axis=2)

    places, depths = np.empty((clusters, count), int), np.empty((clusters, CHORDS + 1, count))
    starts = np.full((clusters, slots + 1), count)
    for cluster, distinct in enumerate(np.count_nonzero(harms.capacity, axis=1)):
        counts = _share_out_labels(running[cluster, :distinct, -1], count)
        places[cluster] = np.repeat(np.arange(distinct), counts)
        starts[cluster, :distinct] = counts.cumsum() - counts
        for place, labels in enumerate(counts):
            # Each of the place's chords covers an equal part of its weight.
            total = running[cluster, place]
            steps = (np.arange(CHORDS + 1)[:, None] / CHORDS + np.arange(labels)) / labels
            own = slice(*starts[cluster, place : place + 2])
            depths[cluster, :, own] = np.interp(steps * total[-1], total, _GRID)
    return Labels(places, starts, depths)


def _share_out_labels(weights: Floats, count: int) -> Ints:
    """Return into how many ranges each place's harm is cut, for `count` ranges in all.

    Each gets one, and the rest go where they save the most: with n, a place's error is its weight³
    / n².
    """
    saving = -np.diff(1 / np.arange(1, count + 1) ** 2)  # by the second label, the third, ...
    gains = weights[:, None] ** 3 * saving
    chosen = np.argsort(-gains, axis=None, kind="stable")[: count - len(weights)]
    return 1 + np.bincount(chosen // len(saving), minlength=len(weights))


def density_of(labels: Labels, chances: Floats) -> Floats:
    """Return how likely each level of harm is for each candidate, as a density over a fixed grid.

    The grid is of depths, from 0 at the least harm to 1 at the most. `chances` has one for each
    stretch of depths in `labels`, and is spread evenly over it. A little is added everywhere.
    """
    density = np.full((len(chances), labels.starts.shape[1] - 1, len(_GRID) - 1), _LEAST_DENSITY)
    for cluster, places in enumerate(labels.places):
        for place in range(places[-1] + 1):
            own = slice(*labels.starts[cluster, place : place + 2])
            ends = np.append(0, labels.depths[cluster, 1:, own].T)
            below = np.append(0, chances[cluster, :, own].T.cumsum())
            density[cluster, place] += np.diff(np.interp(_GRID, ends, below)) / _GRID[1]
    return density


def parents_of(new: Labels, old: Labels) -> Ints:
    """Return, for each new label, the index of the old label whose range holds its middle.

    A label is a candidate with a range of harm.
    """
    middles = new.places + (new.depths[:, 0] + new.depths[:, -1]) / 2
    ends = old.places + old.depths[:, -1]
    return np.array([end[:-1].searchsorted(at) for end, at in zip(ends, middles, strict=True)])


def cuts_of(harms: Harms, labels: Labels) -> Floats:
    """Return the harm t at which each chord starts and ends: (clusters, chords + 1, labels).

    A label is a range of a candidate's harm, and each of its chords covers a stretch of that.
    """
    most = np.take_along_axis(harms.most, labels.places, axis=1)[:, None]
    root = np.maximum(1 + labels.depths * np.expm1(-most / 2), 1e-300)
    return np.where(labels.depths > 1 - 1e-12, most, np.minimum(-2 * np.log(root), most))


def chords_of(harms: Harms, labels: Labels) -> tuple[Floats, Floats]:
    """Return each chord's height above `best` at t = 0, and its slope, which is never quite 0.

    A chord is the straight line through a candidate's success, best × e^(−t), at the two ends of a
    stretch of its harm t. Both arrays are (clusters, chords, labels).
    """
    cuts = cuts_of(harms, labels)
    change = np.take_along_axis(harms.best, labels.places, axis=1)[:, None] * np.expm1(-cuts)
    slope = np.maximum(-np.diff(change, axis=1) / np.maximum(np.diff(cuts, axis=1), 1e-12), 1e-20)
    return change[:, :-1] + slope * cuts[:, :-1], slope
