"""Prices that are found once, on a sample of traffic, and then stand for every episode.

A packet's *gain* is (w − v) / w: the fraction of its worth that sending it now would gain. Of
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
from tdma_gym.networks.network import nodes_by_cluster
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Traffic

_SAMPLE_SLOTS = 200
_TEMPERATURE, _ROUNDS = 0.005, 20  # the search for prices cools to this, in so many rounds
_MOST_LEFT = 64  # slots; packets with more left are not told apart
_TRUST = 0.9  # in mean gains, which come from a scheduler that knows every release
_LEAST_GAIN = 0.01  # so that a packet that could wait still takes a free slot


class StandingPrices:
    """The gains of packets, by node and slots left, from prices that are found on a sample."""

    def __init__(self, briefing: PriorKnowledge) -> None:
        """Learn the gains from a sample of traffic, or with none guess them by slots left."""
        clusters, width = nodes_by_cluster(briefing.net).shape
        self._items = np.arange(clusters * (width + 1)).reshape(clusters, -1)[:, :-1]
        with_nothing_known = 0.3 + 0.7 / np.maximum(np.arange(_MOST_LEFT + 1), 1)
        self._means = np.tile(with_nothing_known, clusters * (width + 1))  # by `_situations`
        self._own: dict[int, float] = {}  # by slot, and then by `_situations`
        sample = _sample(briefing)
        if sample is not None and sample.packets:
            self._learn(briefing, sample)

    def gains(self, queues: Queues) -> Floats:
        """Return the fraction of its worth that each node's most urgent packet gains by a try now.

        The rest is what it would still be worth if it waited. The shape is (clusters, width).
        """
        situations = _situations(self._items, queues.left[..., 0])
        gains = self._means[situations]
        if self._own:
            for place in map(tuple, np.argwhere(queues.left[..., 0] > 0)):
                key = queues.slot * len(self._means) + situations[place]
                gains[place] = self._own.get(key, gains[place])
        return gains

    def _learn(self, briefing: PriorKnowledge, sample: Traffic) -> None:
        """Find prices for a sample of traffic, and keep the mean gain by node and slots left.

        A gain is the fraction of a packet's worth that is lost by waiting. If the sample is the
        episode's own start, with no fair objective and no hidden drift, each packet's own gains are
        kept too.
        """
        instance = Instance(briefing.net, sample, links=_sample_links(briefing, sample.horizon))
        if briefing.objective:  # all nodes count alike, as they do before any lags
            instance = at_slopes(instance, np.ones(instance.net.nodes))
        lives = lives_of(instance)
        search = PriceSearch(radios_of(instance, lives), lives)
        search.settle(briefing.time_limit.part(0.5), _TEMPERATURE, _ROUNDS)

        starts, gains, worth = first_prices(sample), search.gains()[:-1], lives.worth[:-1]
        # An entry has as many slots left as there are prices from its own to the next packet's.
        left = starts[np.searchsorted(starts, lives.position, "right")] - lives.position
        situations = _situations(lives.item[:-1], left)
        total_gain = np.bincount(situations, gains, len(self._means))
        total_worth = np.bincount(situations, worth, len(self._means))
        seen = total_worth > 0
        self._means[seen] = 1 - _TRUST + _TRUST * total_gain[seen] / total_worth[seen]
        # Lags, and links that are drawn, would make them the prices of another episode.
        if briefing.announced and not (briefing.objective or briefing.law):
            keys = lives.slot.repeat(np.diff(lives.first)) * len(self._means) + situations
            kept = (worth > 0) & (left < _MOST_LEFT)
            own = np.maximum(gains[kept] / worth[kept], _LEAST_GAIN)
            self._own = dict(zip(keys[kept].tolist(), own.tolist(), strict=True))


def _situations(item: Ints, left: Ints) -> Ints:
    """Return one number for each pair of a packet's item and its slots left: its *situation*.

    Slots left beyond `_MOST_LEFT` count as that many.
    """
    return item * (_MOST_LEFT + 1) + np.minimum(left, _MOST_LEFT)


def _sample(briefing: PriorKnowledge) -> Traffic | None:
    """Return some traffic like the real one, made of what is known of it, or None if nothing is."""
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
    """Return links for a sample of so many slots: those announced, or a draw of their drift."""
    if briefing.law is None:
        return briefing.links
    slots = min(slots, max(MAX_POWERS // briefing.net.snr.size, 1))
    rng = np.random.default_rng([briefing.seed, 2])
    return Drift(*briefing.law).sample(briefing.net, slots, rng)
