"""The best expected worth of any policy that knows all releases and links, by dynamic programming.

A state s is the set of live packets that are still held, as a bit each. A *choice* is one packet
or none for each cluster. With p a chosen packet's success chance and w its worth, going back from
the last slot,

    value[slot, s] = max over the choices that s allows of (Σ p·w + mean after[s less arrivals]),

where `after` is the next slot's value, once packets have expired and new ones been released.

Each choice is tried on all states that allow it. For speed, an array of states is (high bits, low
bits), and a whole row is worked on at once.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import AssignmentProblem
from tdma_baselines.traffic.lives import items_of_nodes, radio_of
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Traffic

MAX_LIVE = 20  # packets in one slot
_LOW_BITS = 5
_LOW = 2**_LOW_BITS  # states in a row


class _Slot(NamedTuple):
    """One slot's live packets, in sending order. Bit b of a state stands for the b-th."""

    first: Ints  # (clusters with packets + 1): where each one's packets begin
    item: Ints
    worth: Floats
    blockers: Ints  # the bits of its node's more urgent packets, which would be sent instead
    fresh: int  # the bits of packets released in this slot, which every state holds
    expiring: int  # the bits of those in their last slot, whose fate changes no later state
    reachable: Bools  # for each row, whether any state in it can occur


class _ChoiceArrays(NamedTuple):
    """Room for the choice that is being tried. Only the start of each array is in use."""

    sent: Ints  # its packets, in rising order
    success: Floats  # of each of those
    arrivals: Ints  # for each *outcome*, the high bits of the packets that arrive
    chance: Floats  # of each outcome


def exact_optimum(instance: Instance, deadline: Deadline) -> float | None:
    """Return the best expected worth of any policy that knows the future, or None if time ran out.

    It raises `InputError` if more than `MAX_LIVE` packets are live in any slot.
    """
    net, traffic = instance.net, instance.traffic
    worth, item, radio = instance.worth, items_of_nodes(net)[traffic.node], radio_of(net)
    _check_reach(traffic)
    by_deadline = np.argsort(traffic.deadline, kind="stable")
    ends = np.searchsorted(traffic.deadline[by_deadline], np.arange(traffic.horizon + 1), "right")
    values: Floats = np.zeros(1)
    later: Ints = np.empty(0, int)  # the packets that are live in the next slot
    for slot in range(traffic.horizon - 1, -1, -1):
        if instance.changing_links:
            radio = radio_of(instance.network_in(slot))
        expiring = by_deadline[ends[slot] : ends[slot + 1]]
        live = np.append(later[traffic.release[later] <= slot], expiring)
        live = _in_sending_order(traffic, item, live)
        after = values.ravel()[_next_states(live, later)].reshape(-1, _LOW)
        packets = _describe_slot(traffic, slot, live, item[live], worth[live], radio.items.shape[1])
        best = _best_values(radio, packets, after, deadline)
        if best is None or (slot and deadline.expired()):
            return None
        values, later = best, live
    return float(values.ravel()[2 ** len(later) - 1])


def _in_sending_order(traffic: Traffic, item: Ints, live: Ints) -> Ints:
    """Sort packets by node, and a node's own by deadline, then highest weight, then release."""
    keys = (traffic.release[live], -traffic.weight[live], traffic.deadline[live], item[live])
    return live[np.lexsort(keys)]


def _check_reach(traffic: Traffic) -> None:
    """Raise `InputError` if more than `MAX_LIVE` packets are live in any slot."""
    size = traffic.horizon + 1
    changes = np.bincount(traffic.release, None, size) - np.bincount(traffic.deadline, None, size)
    live = np.cumsum(changes)
    if live.max() > MAX_LIVE:
        raise InputError(
            f"{live.max()} packets are live in slot {live.argmax()}, and the exact optimum reaches "
            f"{MAX_LIVE}: upper_bound has no such limit"
        )


def _next_states(live: Ints, later: Ints) -> Ints:
    """Return the next slot's state for each state at the end of this one.

    A state has a bit for each live packet that is still held. `live` and `later` are the packets of
    the two slots, in the order of their bits.
    """
    bit = {packet: 1 << index for index, packet in enumerate(later.tolist())}
    moved = [bit.pop(packet, 0) for packet in live.tolist()]
    states = np.array([sum(bit.values())])  # those left are released next, and so are held
    for value in moved + [0] * (_LOW_BITS - len(moved)):
        states = np.concatenate([states, states + value])
    return states


def _describe_slot(
    traffic: Traffic, slot: int, live: Ints, item: Ints, worth: Floats, places: int
) -> _Slot:
    """Return a slot's `live` packets as the kernel needs them. A cluster has `places` items."""
    bits = 1 << np.arange(len(live))
    first = np.append(np.unique(item // places, return_index=True)[1], len(live))
    # A cluster delivers at most one packet a slot, which limits how many of its own can be gone.
    fullest = np.arange(max(2 ** len(live) // _LOW, 1)) * _LOW + _LOW - 1  # state of each row
    gone, reachable = ~fullest, np.ones(len(fullest), bool)
    for start, end in itertools.pairwise(first):
        most_gone = slot - traffic.release[live[start:end]].min()
        reachable &= np.bitwise_count(gone & bits[start:end].sum()) <= most_gone
    return _Slot(
        first=first,
        item=item,
        worth=worth,
        blockers=np.tril(item[:, None] == item, -1) @ bits,
        fresh=int(bits[traffic.release[live] == slot].sum()),
        expiring=int(bits[traffic.deadline[live] == slot + 1].sum()),
        reachable=reachable,
    )


def _best_values(
    radio: AssignmentProblem, packets: _Slot, after: Floats, deadline: Deadline
) -> Floats | None:
    """Return each state's value at the start of a slot, from those `after` it.

    A state is the set of packets that are still held, and its value is the best expected worth from
    then on. It returns None if time ran out.
    """
    choices = math.prod((np.diff(packets.first) + 1).tolist())
    values, number = after.copy(), 1  # choice 0 is silence everywhere
    for work in deadline.slices():
        number = _try_choices(radio, packets, after, values, number, choices, 20 * work)
        if number == choices:
            return values
    return None


@kernel
def _try_choices(
    radio: AssignmentProblem,
    packets: _Slot,
    after: Floats,
    values: Floats,
    number: int,
    choices: int,
    max_work: int,
) -> int:
    """Increase each state's entry in `values` to the most that a choice of packets earns from it.

    A state is the set of packets still held, and a choice is one packet or none for each cluster.
    It tries the choices from `number` on until the work is spent, and returns the next one's
    number.
    """
    room, rows = len(packets.first), len(after)
    choice = _ChoiceArrays(
        np.empty(room, np.int64), np.empty(room), np.empty(rows, np.int64), np.empty(rows)
    )
    mean, earned, scratch = np.empty(_LOW), np.empty(_LOW), np.empty(_LOW)
    width = np.uintp(after.shape[1])  # unsigned indices let the compiler vectorise along a row
    while number < choices and max_work > 0:
        count = _list_packets(packets, number, choice)
        number, max_work = number + 1, max_work - 100
        held, absent = _conditions(packets, choice, count)
        if held & absent:
            continue
        reward = _fill_success(radio, packets, choice, count)
        low_count, outcomes = _list_outcomes(packets, choice, count)
        for low in range(_LOW):
            allowed = (low & held) == (held & (_LOW - 1)) and not low & absent
            earned[low] = reward if allowed else -np.inf

        # The rows that allow the choice: `held`, with every subset of the bits that it leaves free.
        free, subset = (rows - 1) & ~((held | absent) >> _LOW_BITS), 0
        while True:
            row = np.uintp(subset | held >> _LOW_BITS)
            if packets.reachable[row]:
                _mean_over_high_bits(after, row, choice, outcomes, width, mean)
                _mean_over_low_bits(choice, low_count, width, mean, scratch)
                for low in range(width):
                    values[row, low] = max(values[row, low], mean[low] + earned[low])
                max_work -= _LOW * (outcomes + 2)
            subset = (subset - free) & free
            if subset == 0:
                break
    return number


@inline_kernel
def _list_packets(packets: _Slot, number: int, choice: _ChoiceArrays) -> int:
    """Fill `choice.sent` with the packets of the choice with this number, and return their count.

    A choice is one packet or none for each cluster, and its number has a digit for each cluster.
    """
    count = 0
    for cluster in range(len(packets.first) - 1):
        number, digit = divmod(number, packets.first[cluster + 1] - packets.first[cluster] + 1)
        if digit > 0:  # 0 is silence
            choice.sent[count] = packets.first[cluster] + digit - 1
            count += 1
    return count


@inline_kernel
def _conditions(packets: _Slot, choice: _ChoiceArrays, count: int) -> tuple[int, int]:
    """Return, as bits, the packets that must be held to send `choice`, and those that must not.

    Those just released are always held. A more urgent packet of a sender must be gone.
    """
    held, absent = packets.fresh, 0
    for index in range(count):
        held |= 1 << choice.sent[index]
        absent |= packets.blockers[choice.sent[index]]
    return held, absent


@inline_kernel
def _fill_success(
    radio: AssignmentProblem, packets: _Slot, choice: _ChoiceArrays, count: int
) -> float:
    """Fill `choice.success` with each sent packet's success chance. Return the expected worth."""
    reward = 0.0
    for index in range(count):
        item = packets.item[choice.sent[index]]
        success = radio.alone[item]
        for other in range(count):
            success *= radio.interference_factors[packets.item[choice.sent[other]], item]
        choice.success[index] = success
        reward += success * packets.worth[choice.sent[index]]
    return reward


@inline_kernel
def _list_outcomes(packets: _Slot, choice: _ChoiceArrays, count: int) -> tuple[int, int]:
    """Fill `choice.arrivals` and `choice.chance` with every way for the sent packets to fare.

    Packets numbered under `_LOW_BITS` are left out, and so are those about to expire. It returns
    how many of the packets sent have such a low number, and how many outcomes there are.
    """
    low_count, outcomes = 0, 1
    choice.arrivals[0], choice.chance[0] = 0, 1.0
    for index in range(count):
        packet, success = choice.sent[index], choice.success[index]
        if packet < _LOW_BITS:
            low_count += 1
        elif not packets.expiring >> packet & 1:
            bit = 1 << (packet - _LOW_BITS)
            for outcome in range(outcomes):  # each splits in two: the packet arrives, or is lost
                choice.arrivals[outcomes + outcome] = choice.arrivals[outcome] | bit
                choice.chance[outcomes + outcome] = choice.chance[outcome] * success
                choice.chance[outcome] *= 1 - success
            outcomes *= 2
    return low_count, outcomes


@inline_kernel
def _mean_over_high_bits(
    after: Floats,
    row: np.uintp,
    choice: _ChoiceArrays,
    outcomes: int,
    width: np.uintp,
    mean: Floats,
) -> None:
    """Fill `mean` with the expected row of `after`, once the arrivals are taken off `row`.

    The bits of a row's number are packets that are held. `choice` lists so many `outcomes`, each
    with the bits that arrive and its chance.
    """
    chance = choice.chance[0]
    for low in range(width):
        mean[low] = chance * after[row, low]
    for outcome in range(1, outcomes):
        next_row, chance = row ^ np.uintp(choice.arrivals[outcome]), choice.chance[outcome]
        for low in range(width):
            mean[low] += chance * after[next_row, low]


@inline_kernel
def _mean_over_low_bits(
    choice: _ChoiceArrays, low_count: int, width: np.uintp, mean: Floats, if_arrived: Floats
) -> None:
    """Average `mean`, in place, over whether each of the first `low_count` sent packets arrives.

    The bits of an index into `mean` say which of those packets are held. `if_arrived` is scratch
    space.
    """
    for index in range(low_count):
        other_bits, success = np.uintp(_LOW - 1 - (1 << choice.sent[index])), choice.success[index]
        for low in range(width):
            if_arrived[low] = mean[low & other_bits]
        for low in range(width):
            mean[low] += success * (if_arrived[low] - mean[low])
