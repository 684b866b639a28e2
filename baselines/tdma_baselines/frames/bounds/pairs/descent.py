"""The course of the search: cooling, and growing to the finest prices that time allows."""

import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds.pairs.harms import Harms, harms_of
from tdma_baselines.frames.bounds.pairs.lanes import WIDTH
from tdma_baselines.frames.bounds.pairs.pricing import Pricing, sweep_work
from tdma_baselines.frames.bounds.pairs.triangles import best_triangles
from tdma_baselines.frames.bounds.recheck import Certificate
from tdma_baselines.search.deadline import Deadline, clock
from tdma_baselines.search.problem import Problem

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


def find_prices(problem: Problem, deadline: Deadline, sweeps: int) -> Certificate:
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


def least_seconds(problem: Problem) -> float:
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
