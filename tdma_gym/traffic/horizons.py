"""How long an episode of traffic must be for its figures to mean something.

An episode in which every packet gets its whole life ends in a *tail*, where little or nothing is
released. Flows that overload the channel use it to catch up, which they never could in service.
So where the channel may be that busy, the tail is kept to a small fraction of the episode.
"""

import math
from statistics import fmean, harmonic_mean
from typing import NamedTuple

import numpy as np

from tdma_gym.networks.network import Network
from tdma_gym.networks.radio import link_margin, survives_noise
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.caller import option
from tdma_gym.traffic.packets import MAX_HORIZON
from tdma_gym.traffic.patterns import NodePattern, Periodic, Sporadic

_SPAN_PER_TAIL = 50  # the tail then adds at most 2% to what can be sent
_MOST_TRIES = 10  # for one packet; a scheduler gives up on a weaker link
_MOST_LIFE = 250_000  # slots, over all packets: the bound has a price for each
_MOST_NODE_SLOTS = 12_000  # for which the bound takes a few seconds
_LEAST_CHANCE = 1e-12  # of a release in a slot, which keeps the mean gap finite
_LIVES_IN_A_PATTERN = 3  # the named patterns last at least three of their longest lives


class Demand(NamedTuple):
    """What some flows, periodic or not, ask of the channel on average.

    Attributes:
        node: The index of each flow's sender.
        period: The mean slots between its releases.
        life: The slots that its packets live.
    """

    node: Ints
    period: Floats
    life: Floats

    def loads(self, net: Network) -> Floats:
        """Return the tries per slot that each cluster needs, even with no interference.

        A packet needs 1 / success chance tries, but gets no more than its life or `_MOST_TRIES`.
        """
        own_snr = net.snr[np.arange(net.nodes), net.cluster]
        chance = np.array([survives_noise(link_margin(snr, net.threshold)) for snr in own_snr])
        tries = np.minimum(1 / np.maximum(chance[self.node], 1 / _MOST_TRIES), self.life)
        return np.bincount(net.cluster[self.node], tries / self.period, net.clusters).astype(float)

    def may_overload(self, net: Network) -> bool:
        """Return whether the flows would overload the channel if the clusters had to take turns."""
        return bool(self.loads(net).sum() > 1)

    def steady_span(self, net: Network, tail: int) -> int:
        """Return for how many slots the flows should release before a quiet ending of `tail` slots.

        That is 50 times `tail`, so that catching up in the ending flatters them little, but no more
        than the bound can afford. It is 0 if they cannot overload the channel.
        """
        if not self.may_overload(net):
            return 0
        affordable = _MOST_LIFE / np.sum(self.life / self.period)
        return int(min(_SPAN_PER_TAIL * tail, affordable, MAX_HORIZON / 2))

    def allowed_tail(self, net: Network, span: int, tail: int, notes: list[str]) -> int:
        """Return how much of a quiet ending of `tail` slots may follow `span` slots of releases.

        The ending is cut short where it would hide an overload, or make the episode huge. A
        sentence is appended to `notes` if the flows overload a cluster, or may catch up in the
        ending.
        """
        harmless = math.ceil(span / _SPAN_PER_TAIL)
        if tail > harmless and self.loads(net).max() > 1:
            notes.append("The flows overload a cluster, which a long quiet ending would hide.")
            return min(harmless, MAX_HORIZON - span)
        packets = span / self.period
        if np.sum(packets * self.life) > _MOST_LIFE:
            tail = min(tail, max(span, int(_MOST_LIFE / packets.sum())))
        tail = min(tail, MAX_HORIZON - span)
        if tail > harmless and self.may_overload(net):
            notes.append(_quiet_ending_note(tail, span + tail))
        return tail


def pattern_horizon(pattern: NodePattern, net: Network, notes: list[str]) -> int | None:
    """Return the pattern's own horizon, or a longer one if its periods and lives need that.

    A sentence is appended to `notes` if the horizon changes, or if the episode's quiet ending may
    hide an overload. A pattern that is neither periodic nor sporadic, or never releases, keeps its
    `horizon`, which may be None.
    """
    if isinstance(pattern, Periodic):
        mean_gap, longest_gap = harmonic_mean(pattern.periods), max(pattern.periods)
        life = pattern.longest_life()
    elif isinstance(pattern, Sporadic) and max(pattern.chance) > 0:
        mean_gap = 1 / max(fmean(pattern.chance), _LEAST_CHANCE)
        longest_gap = math.ceil(mean_gap)
        life = max(pattern.life)
    else:
        return pattern.horizon
    own_horizon = pattern.horizon or net.slots
    demand = Demand(np.arange(net.nodes), np.full(net.nodes, mean_gap), np.full(net.nodes, life))
    steady = demand.steady_span(net, life)
    if _LIVES_IN_A_PATTERN * life <= own_horizon:
        # The tail flatters little, so spare a large network.
        steady = min(steady, _MOST_NODE_SLOTS // net.nodes) if pattern.whole_lives else 0
    span = max(longest_gap, steady)
    horizon = max(own_horizon, span + life - 1)  # a release in the span's last slot has its life
    if pattern.whole_lives and horizon < _SPAN_PER_TAIL * life and demand.may_overload(net):
        notes.append(_quiet_ending_note(life, horizon))
    horizon = min(horizon, MAX_HORIZON)
    if horizon != own_horizon:
        notes.append(
            f"The horizon is {horizon:,} slots, to suit the pattern; "
            f"{option('horizon')} sets another."
        )
    return horizon


def _quiet_ending_note(tail: int, horizon: int) -> str:
    """Return the note that an overloaded channel may catch up in the last `tail` slots."""
    return (
        f"The channel may be overloaded, and can catch up in the last {tail:,} of {horizon:,} "
        f"slots, where less is released. With a longer {option('horizon')}, fewer deadlines may "
        "be met."
    )
