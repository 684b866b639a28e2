"""The best expected worth of any policy that knows all releases, by dynamic programming.

A state is the set of live packets that are still held, as a bit each. Going back from the last
slot, every choice of senders is tried on every state that allows it.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import Problem
from tdma_baselines.traffic.lives import items_of_nodes, radio_of
from tdma_gym.errors import InputError
from tdma_gym.instance import Instance
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic import Traffic

MAX_LIVE = 20
_LOW_BITS = 5  # states that differ only in these are worked on together
_LOW = 2**_LOW_BITS


class _Slot(NamedTuple):
    """The live packets, by cluster. Bit b stands for the b-th."""

    first: Ints  # (clusters with packets + 1): where each one's packets begin
    item: Ints
    worth: Floats
    blockers: Ints  # the bits of its node's more urgent packets, which would be sent instead
    fresh: int  # the bits of packets released in this slot, which every state holds
    expiring: int  # the bits of those in their last slot, whose fate changes no later state
    reachable: Bools  # for each setting of the high bits, whether any state with it can occur


def exact_optimum(instance: Instance, deadline: Deadline) -> float | None:
    """None if time ran out."""
    net, traffic = instance.net, instance.traffic
    worth, item, radio = instance.worth, items_of_nodes(net)[traffic.node], radio_of(net)
    _check_reach(traffic)
    ending = np.argsort(traffic.deadline, kind="stable")
    ends = np.searchsorted(traffic.deadline[ending], np.arange(traffic.horizon + 1), "right")
    values: Floats = np.zeros(1)
    later: Ints = np.empty(0, int)
    for slot in range(traffic.horizon - 1, -1, -1):
        live = np.append(later[traffic.release[later] <= slot], ending[ends[slot] : ends[slot + 1]])
        order = (traffic.release[live], -traffic.weight[live], traffic.deadline[live], item[live])
        live = live[np.lexsort(order)]
        after = values.ravel()[_next_states(live, later)].reshape(-1, _LOW)
        packets = _describe(traffic, slot, live, item[live], worth[live], radio.items.shape[1])
        values, choice = after.copy(), 1  # choice 0 is silence everywhere
        choices = math.prod((np.diff(packets.first) + 1).tolist())
        for work in deadline.slices():
            choice = _try_choices(radio, packets, after, values, choice, choices, 20 * work)
            if choice == choices:
                break
        if choice < choices or (slot and deadline.expired()):
            return None
        later = live
    return float(values.ravel()[2 ** len(later) - 1])


def _check_reach(traffic: Traffic) -> None:
    size = traffic.horizon + 1
    changes = np.bincount(traffic.release, None, size) - np.bincount(traffic.deadline, None, size)
    live = np.cumsum(changes)
    if live.max() > MAX_LIVE:
        raise InputError(
            f"{live.max()} packets are live in slot {live.argmax()}, and the exact optimum reaches "
            f"{MAX_LIVE}: upper_bound has no such limit"
        )


def _next_states(live: Ints, later: Ints) -> Ints:
    """For each state of `live` at the end of a slot, the state of `later` that follows."""
    bit = {packet: 1 << index for index, packet in enumerate(later.tolist())}
    moved = [bit.pop(packet, 0) for packet in live.tolist()]
    states = np.array([sum(bit.values())])  # those left are released next, and so are held
    for value in moved + [0] * (_LOW_BITS - len(moved)):
        states = np.concatenate([states, states + value])
    return states


def _describe(
    traffic: Traffic, slot: int, live: Ints, item: Ints, worth: Floats, places: int
) -> _Slot:
    bits = 1 << np.arange(len(live))
    starts = np.unique(item // places, return_index=True)[1]
    first = np.append(starts, len(live))
    gone = ~(np.arange(max(2 ** len(live) // _LOW, 1)) * _LOW + _LOW - 1)
    reachable = np.ones(len(gone), bool)
    for start, end in itertools.pairwise(first):  # a cluster delivers at most one packet a slot
        most = slot - traffic.release[live[start:end]].min()
        reachable &= np.bitwise_count(gone & bits[start:end].sum()) <= most
    return _Slot(
        reachable=reachable,
        first=first,
        item=item,
        worth=worth,
        blockers=np.tril(item[:, None] == item, -1) @ bits,
        fresh=int(bits[traffic.release[live] == slot].sum()),
        expiring=int(bits[traffic.deadline[live] == slot + 1].sum()),
    )


@kernel
def _try_choices(
    radio: Problem,
    packets: _Slot,
    after: Floats,
    values: Floats,
    choice: int,
    choices: int,
    max_work: int,
) -> int:
    """Raise `values` to what each choice of senders earns. Returns the next choice to try.

    `after` has the value of each state at the end of the slot. Both are (high bits, low bits).
    """
    senders, success = np.empty(len(packets.first), np.int64), np.empty(len(packets.first))
    gone, chance = np.empty(len(after), np.int64), np.empty(len(after))
    mean, earned, arrived = np.empty(_LOW), np.empty(_LOW), np.empty(_LOW)
    width = np.uintp(after.shape[1])
    while choice < choices and max_work > 0:
        count, digits = 0, choice
        for cluster in range(len(packets.first) - 1):
            digits, pick = divmod(digits, packets.first[cluster + 1] - packets.first[cluster] + 1)
            senders[count] = packets.first[cluster] + pick - 1
            count += pick > 0
        choice += 1
        reward, held, absent, outcomes, low_senders = 0.0, packets.fresh, 0, 1, 0
        gone[0], chance[0] = 0, 1.0
        for index in range(count):
            packet = senders[index]
            success[index] = radio.alone[packets.item[packet]]
            for other in senders[:count]:
                success[index] *= radio.spared[packets.item[other], packets.item[packet]]
            reward += success[index] * packets.worth[packet]
            held, absent = held | 1 << packet, absent | packets.blockers[packet]
            if packet < _LOW_BITS:
                low_senders += 1
            elif not packets.expiring >> packet & 1:
                for outcome in range(outcomes):
                    gone[outcomes + outcome] = gone[outcome] | 1 << (packet - _LOW_BITS)
                    chance[outcomes + outcome] = chance[outcome] * success[index]
                    chance[outcome] *= 1 - success[index]
                outcomes *= 2
        max_work -= 100
        if held & absent:
            continue
        for low in range(_LOW):
            allowed = (low & held) == (held & (_LOW - 1)) and not low & absent
            earned[low] = reward if allowed else -np.inf
        free = (len(after) - 1) & ~((held | absent) >> _LOW_BITS)
        others = 0
        while True:  # through every subset of the free high bits
            high = np.uintp(others | held >> _LOW_BITS)
            if packets.reachable[high]:
                for low in range(width):
                    mean[low] = chance[0] * after[high, low]
                for outcome in range(1, outcomes):
                    row, share = high ^ np.uintp(gone[outcome]), chance[outcome]
                    for low in range(width):
                        mean[low] += share * after[row, low]
                for index in range(low_senders):
                    kept, share = np.uintp(_LOW - 1 - (1 << senders[index])), success[index]
                    for low in range(width):
                        arrived[low] = mean[low & kept]
                    for low in range(width):
                        mean[low] += share * (arrived[low] - mean[low])
                for low in range(width):
                    values[high, low] = max(values[high, low], mean[low] + earned[low])
                max_work -= _LOW * (outcomes + 2)
            others = (others - free) & free
            if others == 0:
                break
    return choice
