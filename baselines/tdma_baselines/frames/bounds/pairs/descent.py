"""The course of the search for pair prices: cooling, and growing to the finest that time allows.

The search's *progress* runs from 0 to 1. On the way the temperature falls, and at a few points the
prices gain more labels and more triangles of clusters.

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
from tdma_gym.support.arrays import Floats, Ints

SWEEPS = 1000  # by default


class Size(NamedTuple):
    """A fineness of the prices, with the number of sweeps that makes it worth having."""

    labels: float  # for each candidate
    triangles: int  # for each cluster
    sweeps: int  # fewer would do better with the size before


class _GrowthStage(NamedTuple):
    """A point of the search at which the prices become finer."""

    progress: float
    most_labels: float  # for each candidate
    fraction_of_triangles: float  # of those of the final size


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
_GROWTH = (
    _GrowthStage(0.05, 3, 0.25),
    _GrowthStage(0.15, 3, 0.5),
    _GrowthStage(0.3, 8, 0.75),
    _GrowthStage(0.45, 8, 1),
    _GrowthStage(0.6, 8, 1),
)
_TEMPERATURE = ((0, 0.85, 1), (2e-2, 2e-4, 1e-5))  # points of progress, and the temperature at each
_VECTORS_REST = 0.95  # from this progress on the vectors stand still, so that the prices can settle
_ROUNDS_TO_FINISH = 8  # the last sweeps and the recheck take about as long as this many
_MAX_BYTES = 200e6  # of the board and the triangles' prices
_NEIGHBOURS = 20  # of a cluster, among which its triangles are sought
_MAX_SCORING_WORK = 3e7  # for the triangles of one cluster


def find_prices(problem: AssignmentProblem, deadline: Deadline, sweeps: int) -> Certificate:
    """Search for pair prices that prove a low bound, in about `sweeps` sweeps over all pairs.

    The search goes in *rounds* of two sweeps. If they would not fit in the time, it cools faster
    and keeps coarser prices. Otherwise the result does not depend on the clock.

    At the deadline or Ctrl-C, it returns the prices as they stand. Any hurry is recorded in
    `deadline.cause`.
    """
    harms = harms_of(problem)
    pricing = Pricing(harms, _count_labels(harms, _SIZES[0].labels), _temperature(0))
    stages, progress, hurried = list(_GROWTH), 0.0, False
    speed = math.inf  # work in a second: a running mean, once a round has been timed
    while sweeps > 0 and progress < 1:
        if deadline.expired():
            return pricing.certificate()
        if stages and progress >= stages[0].progress:
            size = _best_size(harms, sweeps, speed * deadline.remaining() / (1 - progress))
            hurried |= size != _best_size(harms, sweeps, math.inf)
            _grow(pricing, stages.pop(0), size)

        started = clock()
        pricing.temperature = _temperature(progress)
        pricing.add_momentum()
        pricing.sweep_twice(deadline, move_vectors=progress < _VECTORS_REST)
        work = 2 * _work_of_sweep(harms, pricing.terms.places.shape[1], len(pricing.triangles))
        latest_speed = work / max(clock() - started, 1e-9)
        speed = latest_speed if speed == math.inf else 0.7 * speed + 0.3 * latest_speed

        planned_step = 2 / sweeps
        needed_step = _step_to_finish_in_time(progress, work / speed, deadline)
        hurried |= needed_step > planned_step
        progress += max(needed_step, planned_step)
    if sweeps > 0:
        pricing.temperature = _temperature(1)
        pricing.sweep_twice(deadline, move_vectors=False)
    if hurried:
        deadline.record_cut()
    return pricing.certificate()


def least_seconds(problem: AssignmentProblem) -> float:
    """Return about how long it takes to set up and recheck pair prices, which no deadline stops."""
    return 1e-4 * math.comb(len(problem.fixed), 2) + 2e-7 * problem.items.size**2


def _step_to_finish_in_time(progress: float, round_seconds: float, deadline: Deadline) -> float:
    """Return the progress that each round must make for the search to end by the deadline.

    Progress runs from 0 to 1, and a round takes `round_seconds`. A few rounds' time is kept back
    for finishing.
    """
    seconds_left = max(deadline.remaining() - _ROUNDS_TO_FINISH * round_seconds, round_seconds)
    return (1 - progress) * round_seconds / seconds_left


def _temperature(progress: float) -> float:
    """Return how soft the search's maxima are, which falls as `progress` goes from 0 to 1."""
    points, temperatures = _TEMPERATURE
    return math.exp(np.interp(progress, points, np.log(temperatures)))


def _grow(pricing: Pricing, stage: _GrowthStage, size: Size) -> None:
    """Make `pricing` finer in place, as far as is due at this stage on the way to `size`.

    Its labels, the ranges of harm into which candidates are split, are laid out afresh. It gains
    any triangles of clusters that are due.
    """
    wanted = _count_triangles(pricing.harms, stage.fraction_of_triangles * size.triangles)
    missing = wanted - len(pricing.triangles)
    new = best_triangles(pricing, missing) if missing > 0 else np.empty((0, 3), int)
    pricing.relabel(_count_labels(pricing.harms, min(stage.most_labels, size.labels)))
    pricing.add_triangles(new)


def _best_size(harms: Harms, sweeps: int, work: float) -> Size:
    """Return the finest size of prices that fits in memory and for which the effort is enough.

    The effort is `sweeps` passes over all pairs of clusters, or as many as `work` pays for. If no
    size qualifies, the coarsest is returned.
    """
    best = _SIZES[0]
    for size in _SIZES[1:]:
        labels = _count_labels(harms, size.labels)
        triangles = _count_triangles(harms, size.triangles)
        memory = 4 * labels**2 * (len(harms.best) ** 2 + 3 * triangles)
        affordable = min(sweeps, work / _work_of_sweep(harms, labels, triangles))
        if size.sweeps <= affordable and memory <= _MAX_BYTES:
            best = size
    return best


def _count_labels(harms: Harms, each: float) -> int:
    """Return how many labels a cluster gets, for about `each` to a candidate, and at least one.

    A label is a candidate with a range of harm. The count is a multiple of `WIDTH`.
    """
    distinct = np.count_nonzero(harms.capacity, axis=1)
    return WIDTH * max(round(each * distinct.mean() / WIDTH), math.ceil(distinct.max() / WIDTH))


def _count_triangles(harms: Harms, each: float) -> int:
    """Return how many triples of clusters to price: `each` for every cluster, or all if fewer."""
    return min(round(each * len(harms.best)), math.comb(len(harms.best), 3))


def _work_of_sweep(harms: Harms, labels: int, triangles: int) -> float:
    """Return the work of repricing every pair of clusters once, as `sweep_work` counts it.

    Each cluster has so many `labels`, which are candidates with a range of harm, and `triangles`
    triples of clusters have prices too.
    """
    near = harms.near[np.triu_indices(len(harms.near))]
    return float(sweep_work(near, 0, labels).sum() + sweep_work(False, 3 * triangles, labels))


def best_triangles(pricing: Pricing, count: int) -> Ints:
    """Return up to `count` new triples of near clusters: those whose three pairs disagree the most.

    They disagree on which candidates share a slot. Call it after a sweep of repricing, which leaves
    those chances in `pricing.terms.board`.
    """
    near = pricing.harms.near
    shape = (len(near),) * 3
    triangles, scores = _score_triangles(pricing)

    # A triangle may have been scored from each of its corners. Its scores add up.
    codes = np.ravel_multi_index(tuple(np.sort(triangles, axis=1).T), shape)
    distinct, which = np.unique(codes, return_inverse=True)
    ranked = distinct[np.argsort(-np.bincount(which, scores), kind="stable")]

    present = np.ravel_multi_index(tuple(pricing.triangles.T), shape)
    i, j, k = np.unravel_index(ranked[~np.isin(ranked, present)], shape)
    all_near = near[i, j] & near[i, k] & near[j, k]
    return np.stack([i, j, k], axis=1)[all_near][:count]


def _score_triangles(pricing: Pricing) -> tuple[Ints, Floats]:
    """Return triples of a cluster and two neighbours, and how much the pairs in each disagree.

    If a candidate shares a slot with one of each neighbour, those two share it too. The score is
    how unlikely the neighbours' own prices make that, on average.
    """
    harms, terms, frequencies = pricing.harms, pricing.terms, pricing.frequencies()
    clusters, _, slots, labels = terms.prices.shape
    affordable = max(int((_MAX_SCORING_WORK / labels) ** 0.5 / slots), 2)
    neighbours = min(_NEIGHBOURS, clusters - 1, affordable)

    # meets[i, j, b, l] is the chance that i's label l meets j's place b.
    # affinity[i, j, a, b] is how much likelier two places are to meet than by chance.
    has_label = (terms.places[:, None] == np.arange(slots)[:, None]).astype(np.float32)
    meets = has_label @ terms.board
    by_chance = np.maximum(harms.capacity, 1).astype(np.float32) / slots
    affinity = (has_label * frequencies[:, None])[:, None] @ meets.transpose(0, 1, 3, 2)
    affinity /= by_chance[:, None, :, None] * by_chance[:, None]

    one, two = np.triu_indices(neighbours, 1)
    triangles, scores = [], []
    for centre, near in enumerate(harms.neighbours[:, :neighbours]):
        partners = meets[centre, near]
        surprise = -np.log(np.clip(affinity[near[:, None], near] @ partners, 1e-30, 1))
        score = np.einsum("jbl,jkbl->jk", partners * frequencies[centre], surprise)
        scores.append(score[one, two] + score[two, one])
        triangles.append(np.stack([np.full(len(one), centre), near[one], near[two]], axis=1))
    return np.concatenate(triangles), np.concatenate(scores)
