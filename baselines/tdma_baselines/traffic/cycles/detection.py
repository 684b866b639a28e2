"""Finding the cycle of a list of packets, exactly.

Traffic *repeats after L slots* if moving its first L slots' packets on by L, 2 L, ... slots gives
all its packets, each with its own node, weight and life. Only the episode's end may differ: there a
life may be cut short, and a packet may be left out if its life would not fit or if releases have
ended. Each packet of the first cycle must be seen to come again.
"""

import numpy as np

from tdma_gym.support.arrays import Bools, Ints
from tdma_gym.traffic.packets import Traffic

_TRIED_FIRST = 1000  # packets, since most wrong lengths fail on a few
_MISSING = -1  # stands for the deadline of a packet that the traffic does not have


def traffic_cycle(traffic: Traffic) -> int:
    """Return the fewest slots after which the traffic repeats, or its horizon if it does not.

    Only cycles of up to half the horizon are found. With no packets it returns 1.
    """
    if not traffic.packets:
        return 1
    streams = _Streams(traffic)
    lengths: Ints = np.arange(1, traffic.horizon // 2 + 1)
    while len(lengths):
        packet = streams.first_that_breaks(lengths[0])
        if packet is None:
            return int(lengths[0])
        lengths = streams.lengths_left_by(packet, lengths)
    return traffic.horizon


class _Streams:
    """The packets, sorted into streams in which each has at most one release in a slot.

    A stream has one node and one weight. Where a slot has several such packets, the most urgent
    goes to the first stream, the next to a second one, and so on.
    """

    def __init__(self, traffic: Traffic) -> None:
        """Sort the packets by a key, made of their stream (node, weight, rank) and release."""
        order = np.lexsort((traffic.deadline, traffic.release, traffic.weight, traffic.node))
        node, weight, release = traffic.node[order], traffic.weight[order], traffic.release[order]
        starts_a_kind = np.append(True, (node[1:] != node[:-1]) | (weight[1:] != weight[:-1]))
        starts_a_slot = starts_a_kind | np.append(True, release[1:] != release[:-1])
        position = np.arange(traffic.packets)
        rank_in_slot = position - np.maximum.accumulate(position * starts_a_slot)
        stream = np.cumsum(starts_a_kind) * traffic.packets + rank_in_slot
        # A packet's *key* is its stream's offset plus its release. The keys of two streams are so
        # far apart that no move of a release can confuse them.
        keys = np.unique(stream, return_inverse=True)[1] * 2 * traffic.horizon + release
        by_key = np.argsort(keys)
        self._keys, self._release = keys[by_key], release[by_key]
        self._deadline = traffic.deadline[order][by_key]
        self._horizon, self._last_release = traffic.horizon, release.max()

    def first_that_breaks(self, length: int) -> int | None:
        """Return a packet that does not keep to a cycle of this length, or None if all do."""
        for count in (min(_TRIED_FIRST, len(self._keys)), len(self._keys)):
            keeps = self._keeps_to(np.arange(count), length)
            if not keeps.all():
                return int(keeps.argmin())
        return None

    def lengths_left_by(self, packet: int, lengths: Ints) -> Ints:
        """Return the lengths that are still possible, given a packet that breaks the first.

        That packet lacks its like one cycle earlier or later. Either the packet or that gap is
        odd, and whichever it is rules out most other lengths too.
        """
        possible = self._keeps_to(packet, lengths)
        for gap in (self._keys[packet] - lengths[0], self._keys[packet] + lengths[0]):
            for keys in (gap - lengths, gap + lengths):
                # Every packet must keep to the cycle, so the nearest serves where there is none.
                possible &= self._keeps_to(self._nearest(keys), lengths)
        return lengths[possible]

    def _keeps_to(self, packet: Ints | int, length: Ints | int) -> Bools:
        """Return whether a packet recurs `length` slots earlier and later, wherever it must.

        It need not before the episode's start or near its end. Either argument may be an array.
        """
        release, deadline = self._release[packet], self._deadline[packet]
        is_in_first_cycle = release < length
        earlier = self._deadline_at(self._keys[packet] - length)
        follows = (earlier != _MISSING) & (np.minimum(earlier + length, self._horizon) == deadline)
        is_followed = self._deadline_at(self._keys[packet] + length) != _MISSING
        may_be_last = (release + length > self._last_release) | (deadline + length > self._horizon)
        return np.where(is_in_first_cycle, is_followed, follows & (is_followed | may_be_last))

    def _deadline_at(self, keys: Ints) -> Ints:
        """Return the deadline of the packet with each key, or `_MISSING` where there is none."""
        packet = self._nearest(keys)
        return np.where(self._keys[packet] == keys, self._deadline[packet], _MISSING)

    def _nearest(self, keys: Ints) -> Ints:
        """Return the index of the packet with each sort key, or else the next, or else the last."""
        return np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
