"""How long an episode of traffic must be for its figures to mean something.

An episode in which every packet gets its whole life ends in a *tail*, where little or nothing is
released. Flows that overload the channel use it to catch up, which they never could in service.
So where the channel may be that busy, the tail is kept to a small share of the episode.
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
_LIVES_IN_A_PATTERN = 3  # the named patterns last at least three of their longest lives


class Demand(NamedTuple):
    """The node, the mean slots between releases, and the packets' life, of each flow."""

    node: Ints
    period: Floats
    life: Floats

    def loads(self, net: Network) -> Floats:
        """The tries in a slot that each cluster needs, even with no interference."""
        own = net.snr[np.arange(net.nodes), net.cluster]
        alone = np.array([survives_noise(link_margin(snr, net.threshold)) for snr in own])
        tries = np.minimum(1 / np.maximum(alone[self.node], 1 / _MOST_TRIES), self.life)
        return np.bincount(net.cluster[self.node], tries / self.period, net.clusters).astype(float)

    def may_overload(self, net: Network) -> bool:
        """Whether they are too many for clusters that interfere so much as to take turns."""
        return bool(self.loads(net).sum() > 1)

    def steady_span(self, net: Network, tail: int) -> int:
        """The slots of releases that would make this tail harmless, as far as we can afford."""
        if not self.may_overload(net):
            return 0
        affordable = _MOST_LIFE / np.sum(self.life / self.period)
        return int(min(_SPAN_PER_TAIL * tail, affordable, MAX_HORIZON / 2))

    def allowed_tail(self, net: Network, span: int, tail: int, notes: list[str]) -> int:
        """As much of the tail as neither hides an overload nor makes the episode huge."""
        harmless = math.ceil(span / _SPAN_PER_TAIL)
        if tail > harmless and self.loads(net).max() > 1:
            notes.append("The flows overload a cluster, which a long quiet ending would hide.")
            return min(harmless, MAX_HORIZON - span)
        packets = span / self.period
        if np.sum(packets * self.life) > _MOST_LIFE:
            tail = min(tail, max(span, int(_MOST_LIFE / packets.sum())))
        tail = min(tail, MAX_HORIZON - span)
        if tail > harmless and self.may_overload(net):
            notes.append(_quiet_ending(tail, span + tail))
        return tail


def pattern_horizon(pattern: NodePattern, net: Network, notes: list[str]) -> int | None:
    """The pattern's own horizon, or a longer one if its periods and lives need that."""
    if isinstance(pattern, Periodic):
        period, longest = harmonic_mean(pattern.periods), max(pattern.periods)
        life = math.ceil(longest * max(pattern.life_shares) - 1e-9)
    elif isinstance(pattern, Sporadic) and max(pattern.chance) > 0:
        period, life = 1 / max(fmean(pattern.chance), 1e-12), max(pattern.life)
        longest = math.ceil(period)
    else:
        return pattern.horizon
    own = pattern.horizon or net.slots
    horizon = max(own, longest + life - 1)
    flows = Demand(np.arange(net.nodes), np.full(net.nodes, period), np.full(net.nodes, life))
    steady = flows.steady_span(net, life)
    if _LIVES_IN_A_PATTERN * life <= own:  # the tail flatters little, so spare a large network
        steady = min(steady, _MOST_NODE_SLOTS // net.nodes) if pattern.whole_lives else 0
    horizon = max(horizon, steady + life - 1)
    if pattern.whole_lives and horizon < _SPAN_PER_TAIL * life and flows.may_overload(net):
        notes.append(_quiet_ending(life, horizon))
    horizon = min(horizon, MAX_HORIZON)
    if horizon != own:
        notes.append(
            f"The horizon is {horizon:,} slots, to suit the pattern; "
            f"{option('horizon')} sets another."
        )
    return horizon


def _quiet_ending(tail: int, horizon: int) -> str:
    return (
        f"The channel may be overloaded, and can catch up in the last {tail:,} of {horizon:,} "
        f"slots, where less is released. With a longer {option('horizon')}, fewer deadlines may "
        "be met."
    )
