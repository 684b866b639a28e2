"""Prices that are found once, on a sample of traffic, and then stand for every episode.

A packet's *gain* is (w − v) / w: the share of its worth that sending it now would gain. Of
announced traffic, the sample is the first slots, and a packet there keeps its own gains. Any other
gets the mean of those of its node with as many slots left.
"""

import numpy as np

from tdma_baselines.traffic.bound.pricing import PriceSearch
from tdma_baselines.traffic.bound.slopes import at_slopes
from tdma_baselines.traffic.lives import first_prices, lives_of
from tdma_baselines.traffic.radios import radios_of
from tdma_baselines.traffic.schedulers.base import PriorKnowledge, Queues
from tdma_gym.links.drift import Drift
from tdma_gym.links.matrices import MAX_POWERS, Links
from tdma_gym.networks.network import members_of
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Traffic

_SAMPLE_SLOTS, _TEMPERATURE, _ROUNDS = 200, 0.005, 20
_MOST_LEFT = 64
_TRUST = 0.9  # in mean gains, which come from a scheduler that knows every release
_LEAST_GAIN = 0.01  # so that a packet that could wait still takes a free slot


class StandingPrices:
    def __init__(self, briefing: PriorKnowledge) -> None:
        clusters, width = members_of(briefing.net).shape
        self._items = np.arange(clusters * (width + 1)).reshape(clusters, -1)[:, :-1]
        with_nothing_known = 0.3 + 0.7 / np.maximum(np.arange(_MOST_LEFT + 1), 1)
        self._means = np.tile(with_nothing_known, clusters * (width + 1))  # by `_cells`
        self._own: dict[int, float] = {}  # by slot, and then by `_cells`
        sample = _sample(briefing)
        if sample is not None and sample.packets:
            self._learn(briefing, sample)

    def gains(self, queues: Queues) -> Floats:
        """(clusters, width): of each node's most urgent packet."""
        cells = _cells(self._items, queues.left[..., 0])
        gains = self._means[cells]
        for place in map(tuple, np.argwhere(queues.left[..., 0] > 0)) if self._own else ():
            gains[place] = self._own.get(
                queues.slot * len(self._means) + cells[place], gains[place]
            )
        return gains

    def _learn(self, briefing: PriorKnowledge, sample: Traffic) -> None:
        instance = Instance(briefing.net, sample, links=_sample_links(briefing, sample.horizon))
        if briefing.objective:  # all nodes count alike, as they do before any lags
            instance = at_slopes(instance, np.ones(instance.net.nodes))
        lives = lives_of(instance)
        search = PriceSearch(radios_of(instance, lives), lives)
        search.settle(briefing.time_limit.part(0.5), _TEMPERATURE, _ROUNDS)

        starts, gains, worth = first_prices(sample), search.gains()[:-1], lives.worth[:-1]
        left = starts[np.searchsorted(starts, lives.position, "right")] - lives.position
        cells = _cells(lives.item[:-1], left)
        sums, totals = (np.bincount(cells, part, len(self._means)) for part in (gains, worth))
        seen = totals > 0
        self._means[seen] = 1 - _TRUST + _TRUST * sums[seen] / totals[seen]
        # Lags, and tables that are drawn, would make them the prices of another episode.
        if briefing.announced and not (briefing.objective or briefing.law):
            keys = lives.slot.repeat(np.diff(lives.first)) * len(self._means) + cells
            kept = (worth > 0) & (left < _MOST_LEFT)
            own = np.maximum(gains[kept] / worth[kept], _LEAST_GAIN)
            self._own = dict(zip(keys[kept].tolist(), own.tolist(), strict=True))


def _cells(item: Ints, left: Ints) -> Ints:
    return item * (_MOST_LEFT + 1) + np.minimum(left, _MOST_LEFT)


def _sample(briefing: PriorKnowledge) -> Traffic | None:
    """Traffic like the real one, made of what may be known of it."""
    known, rates = briefing.announced, briefing.rates
    if known is not None:
        slots = min(known.horizon, _SAMPLE_SLOTS)
        early = known.release < slots
        release, deadline = known.release[early], known.deadline[early]
        return Traffic(known.node[early], release, deadline, known.weight[early], slots)
    if rates is None:
        return None
    chance, life, weight = rates.T
    rng = np.random.default_rng([briefing.seed, 1])
    release, node = (rng.random((_SAMPLE_SLOTS, len(rates))) < chance).nonzero()
    deadline = release + np.rint(life[node]).astype(int)
    return Traffic(node, release, deadline, weight[node], _SAMPLE_SLOTS)


def _sample_links(briefing: PriorKnowledge, slots: int) -> Links | None:
    if briefing.law is None:
        return briefing.links
    slots = min(slots, max(MAX_POWERS // briefing.net.snr.size, 1))
    rng = np.random.default_rng([briefing.seed, 2])
    return Drift(*briefing.law).sample(briefing.net, slots, rng)
