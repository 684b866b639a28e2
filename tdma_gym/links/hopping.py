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
from tdma_gym.networks.network import Network, nodes_by_cluster
from tdma_gym.networks.radio import success_factors
from tdma_gym.support.arrays import Floats, Ints

_LONGEST_SEQUENCE = 256
# The search for offsets makes 5 × (this // clusters) random starts, and at least 5.
_START_BUDGET = 200
_LEAST_HARM = 1e-6  # it spreads clusters evenly over the channels where they hardly hear each other


@dataclass(frozen=True)
class Hopping(LinkModel):
    """The link model of channel hopping. Its links are announced, and repeat with the sequence.

    Attributes:
        channels: The hopping sequence.
        offsets: One for each cluster. By default they are chosen to keep loud neighbours apart.
    """

    channels: tuple[int, ...] = (15, 25, 26, 20)
    offsets: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        """Store the channels and any offsets as tuples of whole numbers, or raise `InputError`.

        There must be from 1 to 256 channels.
        """
        vars(self)["channels"] = whole_numbers("channels", self.channels)
        if not 0 < len(self.channels) <= _LONGEST_SEQUENCE:
            raise InputError(
                f"a hopping sequence has 1 to {_LONGEST_SEQUENCE} channels, "
                f"not {len(self.channels):,}"
            )
        if self.offsets is not None:
            vars(self)["offsets"] = whole_numbers("offsets", self.offsets)

    def generate(self, net: Network, horizon: int, rng: np.random.Generator) -> Links:
        """Return the links of one hopping sequence, with the network's powers on every channel.

        `horizon` and `rng` are not used: the links repeat, and nothing in them is random.
        """
        return self.over(net, dict.fromkeys(self.channels, net.snr))

    def over(self, net: Network, by_channel: Mapping[int, Floats]) -> Links:
        """Return the links of one hopping sequence, given each channel's SNR matrix.

        A sink hears a node only in the slots in which their clusters are on one channel. Offsets
        are chosen if the model has none. A wrong number of them, or links that would be too large,
        raise `InputError`.
        """
        length = len(self.channels)
        check_links_size(length, net.nodes, net.clusters)
        if self.offsets is not None and len(self.offsets) != net.clusters:
            raise InputError(f"there are {len(self.offsets)} offsets, for {net.clusters} clusters")
        matrices = np.array([by_channel[channel] for channel in self.channels])
        offsets = self.offsets or choose_offsets(net.with_snr(matrices.mean(axis=0)), self.channels)
        step = (np.arange(length)[:, None] + offsets) % length  # (slots, clusters)
        channel = np.array(self.channels)[step]
        at_each_sink = matrices[step, :, np.arange(net.clusters)].transpose(0, 2, 1)
        heard = channel[:, net.cluster, None] == channel[:, None, :]
        return Links(at_each_sink * heard, True, channels=self.channels, offsets=offsets)

    def described(self) -> dict[str, Any]:
        """Return the name, the channels and the offsets as a dict for JSON."""
        return {"name": "hopping", "channels": self.channels, "offsets": self.offsets}


def choose_offsets(net: Network, channels: tuple[int, ...]) -> tuple[int, ...]:
    """Choose each cluster's offset, so that clusters which harm each other seldom meet.

    It is a local search from many random starts, which are the same on every call.
    """
    shifted = np.array([np.roll(channels, -offset) for offset in range(len(channels))])
    # meeting[a, b] is the fraction of the slots in which the offsets a and b give one channel.
    meeting = (shifted[:, None] == shifted).mean(axis=2)
    harm = _harm_between_clusters(net)
    start_count = max(_START_BUDGET // net.clusters, 1) * 5
    starts = np.random.default_rng(0).integers(len(channels), size=(start_count, net.clusters))
    found = [_improve_offsets(offsets, harm, meeting) for offsets in starts]
    best = min(found, key=lambda offsets: (harm * meeting[np.ix_(offsets, offsets)]).sum())
    return tuple(best.tolist())


def _harm_between_clusters(net: Network) -> Floats:
    """Return how much each two clusters harm each other on one channel: (clusters, clusters).

    That is the success chance which their senders take from each other, on average over places.
    """
    nodes = nodes_by_cluster(net)
    alone, interference_factors = success_factors(net.snr, net.threshold, nodes)
    taken = (1 - interference_factors) * alone  # [u, v]: the success chance that u takes from v
    harm = taken.reshape(*nodes.shape, *nodes.shape).mean(axis=(1, 3))
    return (harm + harm.T + _LEAST_HARM) * (1 - np.eye(net.clusters))


def _improve_offsets(offsets: Ints, harm: Floats, meeting: Floats) -> Ints:
    """Change the clusters' channel `offsets` in place, one at a time, while that lessens the harm.

    `harm[j, k]` is what two clusters cost each other on one channel, and `meeting[a, b]` is the
    fraction of slots in which two offsets share a channel. It returns `offsets`.
    """
    moved = True
    while moved:
        moved = False
        for cluster in range(len(offsets)):
            costs = meeting[:, offsets] @ harm[cluster]
            if costs.min() < costs[offsets[cluster]] - 1e-12:
                offsets[cluster] = costs.argmin()
                moved = True
    return offsets
