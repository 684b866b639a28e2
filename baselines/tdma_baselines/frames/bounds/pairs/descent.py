"""The course of the search: cooling, and growing to the finest prices that time allows.

Choosing the triangles of clusters whose prices would lower the bound the most.

Adding triangles as they are needed follows Sontag, Meltzer, Globerson, Jaakkola and Weiss,
"Tightening LP relaxations for MAP using message passing", 2008.
"""

import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds.pairs.labels import Harms, harms_of
from tdma_baselines.frames.bounds.pairs.lanes import WIDTH
from tdma_baselines.frames.bounds.pairs.pricing import Pricing, sweep_work
from tdma_baselines.frames.bounds.recheck import Certificate
from tdma_baselines.search.deadline import Deadline, clock
from tdma_baselines.search.problem import AssignmentProblem
from tdma_gym.support.arrays import Ints

SWEEPS = 1000


class Size(NamedTuple):
    labels: float  # for each candidate
    triangles: int  # for each cluster
    sweeps: int  # fewer would do better with the size before


_SIZES = (
    Size(1.5, 0, 0),
    Size(3, 2, 30),
    Size(3, 4, 60),
    Size(4.5, 4, 160),
    Size(4.5, 8, 250),
    Size(6, 8, 350),
    Size(6, 16, 500),
    Size(8, 16, 700),
)
# At these points of the search: the most labels for each candidate, and the share of the triangles.
_GROWTH = ((0.05, 3, 0.25), (0.15, 3, 0.5), (0.3, 8, 0.75), (0.45, 8, 1), (0.6, 8, 1))
_TEMPERATURE = ((0, 0.85, 1), (2e-2, 2e-4, 1e-5))  # against progress
_REST = 0.95  # from here on the vectors stand still, so that the prices can settle
_ROUNDS_TO_FINISH = 8  # the last sweeps and the recheck take about as long as this many
_MAX_BYTES = 200e6  # of the board and the triangles' prices


def find_prices(problem: AssignmentProblem, deadline: Deadline, sweeps: int) -> Certificate:
    """If time is not short, the result does not depend on the clock."""
    harms = harms_of(problem)
    pricing = Pricing(harms, _count_labels(harms, _SIZES[0].labels), _temperature(0))
    growth, progress, hurried = list(_GROWTH), 0.0, False
    seconds, speed = 0.0, math.inf  # of a round, which is two sweeps; and its work in a second
    while sweeps > 0 and progress < 1:
        if deadline.expired():
            return pricing.certificate()
        if growth and progress >= growth[0][0]:
            _, labels, triangles = growth.pop(0)
            size = _best_size(harms, sweeps, speed * deadline.remaining() / (1 - progress))
            hurried |= size != _best_size(harms, sweeps, math.inf)
            _grow(pricing, min(labels, size.labels), triangles * size.triangles)
        started, pricing.temperature = clock(), _temperature(progress)
        pricing.push()
        pricing.sweep_twice(deadline, move_vectors=progress < _REST)
        work = 2 * _work(harms, pricing.terms.places.shape[1], len(pricing.triangles))
        latest = work / max(clock() - started, 1e-9)
        speed = latest if speed == math.inf else 0.7 * speed + 0.3 * latest
        seconds = work / speed
        spare = max(deadline.remaining() - _ROUNDS_TO_FINISH * seconds, seconds)
        needed = (1 - progress) * seconds / spare
        hurried |= needed > 2 / sweeps
        progress += max(needed, 2 / sweeps)
    if sweeps > 0:
        pricing.temperature = _temperature(1)
        pricing.sweep_twice(deadline, move_vectors=False)
    if hurried:
        deadline.record_cut()
    return pricing.certificate()


def least_seconds(problem: AssignmentProblem) -> float:
    """About what it takes to set up and recheck any prices at all, which no deadline can stop."""
    return 1e-4 * math.comb(len(problem.fixed), 2) + 2e-7 * problem.items.size**2


def _temperature(progress: float) -> float:
    points, temperatures = _TEMPERATURE
    return math.exp(np.interp(progress, points, np.log(temperatures)))


def _grow(pricing: Pricing, labels: float, triangles: float) -> None:
    """To so many labels for each candidate, and triangles for each cluster."""
    missing = _count_triangles(pricing.harms, triangles) - len(pricing.triangles)
    new = best_triangles(pricing, missing) if missing > 0 else np.empty((0, 3), int)
    pricing.relabel(_count_labels(pricing.harms, labels))
    pricing.add_triangles(new)


def _best_size(harms: Harms, sweeps: int, work: float) -> Size:
    """The largest that fits in memory, and that `sweeps` and `work` are enough for."""
    best = _SIZES[0]
    for size in _SIZES[1:]:
        labels = _count_labels(harms, size.labels)
        triangles = _count_triangles(harms, size.triangles)
        memory = 4 * labels**2 * (len(harms.best) ** 2 + 3 * triangles)
        affordable = min(sweeps, work / _work(harms, labels, triangles))
        if size.sweeps <= affordable and memory <= _MAX_BYTES:
            best = size
    return best


def _count_labels(harms: Harms, each: float) -> int:
    distinct = np.count_nonzero(harms.capacity, axis=1)
    return WIDTH * max(round(each * distinct.mean() / WIDTH), math.ceil(distinct.max() / WIDTH))


def _count_triangles(harms: Harms, each: float) -> int:
    return min(round(each * len(harms.best)), math.comb(len(harms.best), 3))


def _work(harms: Harms, labels: int, triangles: int) -> float:
    near = harms.near[np.triu_indices(len(harms.near))]
    return float(sweep_work(near, 0, labels).sum() + sweep_work(False, 3 * triangles, labels))


_NEIGHBOURS = 20
_MAX_WORK = 3e7  # for one cluster


def best_triangles(pricing: Pricing, count: int) -> Ints:
    """After a sweep, at most `count` new triangles: those whose sides disagree the most."""
    harms, terms, shares = pricing.harms, pricing.terms, pricing.shares()
    clusters, _, slots, labels = terms.prices.shape
    width = min(_NEIGHBOURS, clusters - 1, max(int((_MAX_WORK / labels) ** 0.5 / slots), 2))

    # meets[i, j, b, l] is the chance that i's label l meets j's place b.
    # affinity[i, j, a, b] is how much likelier two places are to meet than by chance.
    members = (terms.places[:, None] == np.arange(slots)[:, None]).astype(np.float32)
    meets = members @ terms.board
    by_chance = np.maximum(harms.capacity, 1).astype(np.float32) / slots
    affinity = (members * shares[:, None])[:, None] @ meets.transpose(0, 1, 3, 2)
    affinity /= by_chance[:, None, :, None] * by_chance[:, None]

    one, two = np.triu_indices(width, 1)
    found, scores = [], []
    for centre, near in enumerate(harms.neighbours[:, :width]):
        # If a label meets two places, they meet each other. How unlikely does their side find that?
        partners = meets[centre, near]
        surprise = -np.log(np.clip(affinity[near[:, None], near] @ partners, 1e-30, 1))
        score = np.einsum("jbl,jkbl->jk", partners * shares[centre], surprise)
        scores.append(score[one, two] + score[two, one])
        found.append(np.stack([np.full(len(one), centre), near[one], near[two]], axis=1))
    shape = (clusters,) * 3
    codes = np.ravel_multi_index(tuple(np.sort(np.concatenate(found), axis=1).T), shape)
    distinct, which = np.unique(codes, return_inverse=True)
    ranked = distinct[np.argsort(-np.bincount(which, np.concatenate(scores)), kind="stable")]
    new = ranked[~np.isin(ranked, np.ravel_multi_index(tuple(pricing.triangles.T), shape))]
    i, j, k = np.unravel_index(new, shape)
    return np.stack([i, j, k], axis=1)[harms.near[i, j] & harms.near[i, k] & harms.near[j, k]][
        :count
    ]
