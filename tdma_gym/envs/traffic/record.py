"""The record of what each copy has sent in its episode.

A slot is *quiet* if no node holds a packet in it. Where such slots are skipped, they take no room
in the record, so a long episode with few packets needs little memory.
"""

from typing import NamedTuple

import numpy as np

from tdma_gym.envs.traffic.state import NONE, SENDING, SendingRows
from tdma_gym.envs.traffic.supply import storage_order
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic.packets import Episode, Traffic

_LONG_PAUSE = 16  # slots; the named patterns have none so long


def has_long_pauses(traffic: Traffic) -> bool:
    """Return whether two releases, or one and an end of the episode, are over 16 slots apart.

    Only neighbours in time are compared. Skipping the slots without packets then pays.
    """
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
        """List the sendings of an `Episode`, by slot and then by cluster."""
        sent = episode.packet >= 0
        slot, cluster = sent.nonzero()
        return cls(
            slot, cluster, episode.packet[sent], episode.success[sent], episode.arrived[sent]
        )

    def episode(self, slots: int, clusters: int) -> Episode:
        """Lay out these sendings as an `Episode` of so many slots, which must include them all."""
        shape = slots, clusters
        episode = Episode(np.full(shape, -1), np.zeros(shape), np.zeros(shape, bool))
        episode.packet[self.slot, self.cluster] = self.packet
        episode.success[self.slot, self.cluster] = self.success
        episode.arrived[self.slot, self.cluster] = self.arrived
        return episode


class SendingRecord:
    """The record of a batch of episodes: a row for each step, with what each cluster sent in it.

    Where every slot is played, a step's row is its slot. Where quiet slots are skipped, they take
    no row: the record then grows as it fills, and notes the slot of each row. A reset leaves the
    rows as they are, until steps write over them.

    Attributes:
        rows: What the kernel `send` writes.
        skipped: The slots that each copy has skipped. A step's row is its slot less these.
    """

    def __init__(self, copies: int, clusters: int, skips: bool) -> None:
        """Start an empty record. `skips` says whether slots without packets will be skipped."""
        self.rows: SendingRows = np.zeros((0, copies, clusters), SENDING)
        self.skipped = np.zeros(copies, np.int64)
        self._skips = skips
        self._slot_of_row = np.zeros((0, copies), np.int64)

    def start(self, copies: Ints, horizon: int) -> None:
        """Begin an episode of so many slots in these copies."""
        self.skipped[copies] = 0
        if not self._skips:
            self.rows = _lengthened(self.rows, horizon)

    def open_rows(self, copies: Ints, slots: Ints) -> None:
        """Make room for the next step of these copies, and note its slot, if slots are skipped.

        `slots` has the current slot of every copy.
        """
        if not self._skips:
            return
        row = slots[copies] - self.skipped[copies]
        if row.max(initial=0) >= len(self.rows):
            self.rows = _lengthened(self.rows, 2 * len(self.rows) + 16)
            self._slot_of_row = _lengthened(self._slot_of_row, len(self.rows))
        self._slot_of_row[row, copies] = slots[copies]

    def so_far(self, copy: int, traffic: Traffic, slot: int) -> Sendings:
        """Return the sendings of the copy's current episode, which has reached this slot."""
        return self._read(copy, traffic, slot - self.skipped[copy])

    def just_ended(self, copy: int, traffic: Traffic) -> Sendings:
        """Return the sendings of the episode that the copy's last step ended, even if reset."""
        steps = traffic.horizon
        if self._skips:  # the last slot is never skipped
            steps = int((self._slot_of_row[:, copy] == traffic.horizon - 1).argmax()) + 1
        return self._read(copy, traffic, steps)

    def _read(self, copy: int, traffic: Traffic, steps: int) -> Sendings:
        """Return the sendings of a copy's first `steps`, with packets numbered as in `traffic`."""
        rows = self.rows[:steps, copy]
        row, cluster = (rows["packet"] != NONE).nonzero()
        sent = rows[row, cluster]
        slot = self._slot_of_row[row, copy] if self._skips else row
        packet = storage_order(traffic)[sent["packet"]]
        return Sendings(slot, cluster, packet, sent["success"].copy(), sent["arrived"].copy())


def _lengthened(array: np.ndarray, rows: int) -> np.ndarray:
    """Return the array itself if it has so many rows, or else a copy padded with zeros."""
    if rows <= len(array):
        return array
    longer = np.zeros((rows, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
