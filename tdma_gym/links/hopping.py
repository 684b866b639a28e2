"""Channel hopping, as in IEEE 802.15.4 TSCH.

In slot t, a cluster uses `channels[(t + its offset) % len(channels)]`. Only clusters on one
channel interfere.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.links.matrices import Links, check_links_size, whole_numbers
from tdma_gym.links.model import LinkModel
from tdma_gym.networks.network import Network, members_of
from tdma_gym.networks.radio import success_factors
from tdma_gym.support.arrays import Floats, Ints

_LONGEST_SEQUENCE = 256
_STARTS = 200  # of the search for offsets, on a few clusters; there are fewer on many


@dataclass(frozen=True)
class Hopping(LinkModel):
    """Its links are announced.

    Attributes:
        channels: The hopping sequence.
        offsets: One for each cluster. By default they are chosen to keep loud neighbours apart.
    """

    channels: tuple[int, ...] = (15, 25, 26, 20)
    offsets: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        vars(self)["channels"] = whole_numbers("channels", self.channels)
        if not 0 < len(self.channels) <= _LONGEST_SEQUENCE:
            raise InputError(
                f"a hopping sequence has 1 to {_LONGEST_SEQUENCE} channels, "
                f"not {len(self.channels):,}"
            )
        if self.offsets is not None:
            vars(self)["offsets"] = whole_numbers("offsets", self.offsets)

    def generate(self, net: Network, horizon: int, rng: np.random.Generator) -> Links:
        return self.over(net, dict.fromkeys(self.channels, net.snr))

    def over(self, net: Network, by_channel: Mapping[int, Floats]) -> Links:
        """The links, given each channel's table."""
        length = len(self.channels)
        check_links_size(length, net.nodes, net.clusters)
        if self.offsets is not None and len(self.offsets) != net.clusters:
            raise InputError(f"there are {len(self.offsets)} offsets, for {net.clusters} clusters")
        tables = np.array([by_channel[channel] for channel in self.channels])
        offsets = self.offsets or choose_offsets(net.with_snr(tables.mean(axis=0)), self.channels)
        step = (np.arange(length)[:, None] + offsets) % length  # (slots, clusters)
        channel = np.array(self.channels)[step]
        at_each_sink = tables[step, :, np.arange(net.clusters)].transpose(0, 2, 1)
        heard = channel[:, net.cluster, None] == channel[:, None, :]
        return Links(at_each_sink * heard, True, channels=self.channels, offsets=offsets)

    def described(self) -> dict[str, Any]:
        return {"name": "hopping", "channels": self.channels, "offsets": self.offsets}


def choose_offsets(net: Network, channels: tuple[int, ...]) -> tuple[int, ...]:
    """Those with the least harm between clusters on one channel, as far as local search finds."""
    shifted = np.array([np.roll(channels, -offset) for offset in range(len(channels))])
    meeting = (shifted[:, None] == shifted).mean(axis=2)  # of two offsets: their share of slots
    harm, rng = _harm(net), np.random.default_rng(0)
    starts = rng.integers(len(channels), size=(max(_STARTS // net.clusters, 1) * 5, net.clusters))
    found = [_settled(offsets, harm, meeting) for offsets in starts]
    best = min(found, key=lambda offsets: (harm * meeting[np.ix_(offsets, offsets)]).sum())
    return tuple(best.tolist())


def _harm(net: Network) -> Floats:
    """(clusters, clusters): the success that two clusters' random senders take from each other."""
    members = members_of(net)
    alone, interference_factors = success_factors(net.snr, net.threshold, members)
    harm = (
        ((1 - interference_factors) * alone)
        .reshape(*members.shape, *members.shape)
        .mean(axis=(1, 3))
    )
    # The small constant spreads clusters evenly where they hardly hear each other.
    return (harm + harm.T + 1e-6) * (1 - np.eye(net.clusters))


def _settled(offsets: Ints, harm: Floats, meeting: Floats) -> Ints:
    """Give one cluster at a time its best offset, until none gains."""
    moved = True
    while moved:
        moved = False
        for cluster in range(len(offsets)):
            costs = meeting[:, offsets] @ harm[cluster]
            if costs.min() < costs[offsets[cluster]] - 1e-12:
                offsets[cluster], moved = costs.argmin(), True
    return offsets
