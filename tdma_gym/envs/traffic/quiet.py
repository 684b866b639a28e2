"""Quiet slots, in which no node holds a packet, and a record of an episode that leaves them out."""

from typing import NamedTuple

import numpy as np

from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic.packets import Episode, Traffic

_LONG_PAUSE = 16  # slots; the named patterns have none so long


def has_long_pauses(traffic: Traffic) -> bool:
    """Whether it pays to skip quiet slots: there is a long stretch in which nothing is released."""
    releases = np.unique(np.append(traffic.release, [0, traffic.horizon]))
    return bool(np.diff(releases).max() > _LONG_PAUSE)


class Sendings(NamedTuple):
    """What an `Episode` holds, with an entry for each sending and none for silence."""

    slot: Ints
    cluster: Ints
    packet: Ints
    success: Floats
    arrived: Bools

    @classmethod
    def of(cls, episode: Episode) -> "Sendings":
        sent = episode.packet >= 0
        slot, cluster = sent.nonzero()
        return cls(
            slot, cluster, episode.packet[sent], episode.success[sent], episode.arrived[sent]
        )

    def episode(self, slots: int, clusters: int) -> Episode:
        """The first so many slots, which must include every sending."""
        shape = slots, clusters
        episode = Episode(np.full(shape, -1), np.zeros(shape), np.zeros(shape, bool))
        episode.packet[self.slot, self.cluster] = self.packet
        episode.success[self.slot, self.cluster] = self.success
        episode.arrived[self.slot, self.cluster] = self.arrived
        return episode
