"""Annealing a slotframe on its expected value.

A node sends in its cell only if it still holds a packet. We take it to be on the air with that
chance, independently of the others. One pass through the cycle then gives each node's delivery
ratio. With h the chance that a packet is still held, each slot of the pass works out

    on air  = 1 − Π (1 − h), over the packets in a sender's queue,
    success = its chance alone × Π (1 − on air × (1 − interference factor)), over the other senders,
    arrives = success × h × Π (1 − h), over the more urgent packets in the same queue,

and takes what arrives off each packet's h.

A move changes one cell or swaps two of a cluster's, and is valued by a new pass. The slotframe may
be shorter than the cycle, and is then repeated within it.
"""

import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import (
    Cycle,
    CyclePowers,
    cooling,
    draw_below,
    draw_fraction,
    interference_factor_beside,
    new_random,
)
from tdma_gym.networks.network import SILENCE
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel
from tdma_gym.traffic.objectives import SOFTENING

_HOT, _COLD = 0.15, 0.005  # the first and last temperature, over what a typical cell is worth
_CHANGES = 0.5  # the fraction of moves that set out to change one cell; the others swap two
_WORK_IN_A_SLICE = 2_000_000  # arithmetic steps between two looks at the clock
_FEWEST_SLICES = 30  # of one run, so that it cools gradually
_LEAST_WORK, _MOST_RUNS = 30_000_000, 8  # a quick run is repeated, up to this work or this count


class PowerMean(NamedTuple):
    """The value of delivery ratios x: (Σ weight × ((x + 0.01) / target) ** order) ** (1 / order).

    The weights add up to 1. An order of 1 is the total, and the lower it is, the more the worst
    nodes count.
    """

    weight: Floats  # (nodes)
    target: Floats  # (nodes)
    order: float


class MeanField:
    """Anneals a slotframe on a `PowerMean` of the nodes' expected delivery ratios.

    Attributes:
        slotframe: (slots, clusters): the sender of each cell, or `SILENCE`.
        work: About how many arithmetic steps it takes to value one move.
    """

    def __init__(self, cycle: Cycle, powers: CyclePowers, slotframe: Ints, seed: int) -> None:
        """Keep the cycle and the first slotframe, and estimate the work of valuing one move."""
        self._cycle, self._powers, self._random = cycle, powers, new_random(seed)
        self.slotframe = slotframe
        clusters = len(cycle.node_at)
        queues = int(np.count_nonzero(np.diff(cycle.first))) or 1  # that are not empty
        work_in_a_slot = clusters * (clusters + 4 * len(cycle.entries) // queues)
        self.work = (powers.turns + cycle.wraps) * cycle.length * work_in_a_slot

    def delivery_ratios(self) -> Floats:
        """Return each node's expected delivery ratio under the present slotframe."""
        ratios = np.empty(len(self._cycle.cluster))
        return _fill_ratios(self._cycle, self._powers, self.slotframe, ratios)

    def anneal(self, mean: PowerMean, moves: int, deadline: Deadline, heat: float = 1.0) -> None:
        """Improve the slotframe by cooling over so many moves, or fewer if time is short.

        `heat` scales the first temperature, so less of it keeps more of the present slotframe.
        A small slotframe gets stuck more easily, so it becomes the best of several runs.
        """
        runs = int(np.clip(_LEAST_WORK // (moves * self.work), 1, _MOST_RUNS))
        start, found = self.slotframe, []
        for _ in range(runs):
            self.slotframe = start.copy()
            self._cool(mean, moves, deadline, heat)
            found.append((_value(mean, self.delivery_ratios()), self.slotframe))
        self.slotframe = max(found, key=lambda run: run[0])[1]

    def _cool(self, mean: PowerMean, moves: int, deadline: Deadline, heat: float) -> None:
        """Make one run of annealing on the slotframe, in place, cooling geometrically.

        It has so many moves, or fewer if time is short. `heat` scales the first temperature.
        """
        cycle, slotframe = self._cycle, self.slotframe
        packets = cycle.chance.sum() * len(slotframe) / cycle.length  # in one slotframe
        cell_worth = 1 / min(slotframe.size, packets)
        at_once = min(_WORK_IN_A_SLICE // self.work, moves // _FEWEST_SLICES) + 1
        hot = max(heat * _HOT, _COLD)
        for done in cooling(moves, at_once, deadline):
            temperature = cell_worth * hot * (_COLD / hot) ** done
            _anneal(cycle, self._powers, mean, slotframe, temperature, at_once, self._random)


@kernel
def _anneal(
    cycle: Cycle,
    powers: CyclePowers,
    mean: PowerMean,
    slotframe: Ints,
    temperature: float,
    moves: int,
    random: Ints,
) -> None:
    """Try so many moves on the slotframe at one temperature, and keep those that Metropolis would.

    A move that loses value is kept with the chance exp(−loss / temperature).
    """
    ratios = np.empty(len(cycle.cluster))
    value = _value(mean, _fill_ratios(cycle, powers, slotframe, ratios))
    for _ in range(moves):
        cluster, slot, other_slot, new = _draw_move(slotframe, cycle.node_at, random)
        old, old_in_other = slotframe[slot, cluster], slotframe[other_slot, cluster]
        if new == old or (new != SILENCE and not _is_live(cycle, slotframe, slot, new)):
            continue
        # A node that never has a packet in the other slot leaves silence there.
        old_can_move = old != SILENCE and _is_live(cycle, slotframe, other_slot, old)
        slotframe[other_slot, cluster] = old if old_can_move else SILENCE
        slotframe[slot, cluster] = new  # second, since the two slots may be the same
        new_value = _value(mean, _fill_ratios(cycle, powers, slotframe, ratios))
        if new_value - value >= temperature * math.log(1 - draw_fraction(random)):
            value = new_value
        else:
            slotframe[other_slot, cluster] = old_in_other
            slotframe[slot, cluster] = old


@inline_kernel
def _draw_move(slotframe: Ints, node_at: Ints, random: Ints) -> tuple[int, int, int, int]:
    """Draw a move. Return its cluster, a slot, the slot to swap with, and the first's new sender.

    If the two slots are the same, the new sender is any candidate of the cluster.
    """
    clusters, width = node_at.shape
    slot = draw_below(random, len(slotframe))
    cluster = draw_below(random, clusters)
    other_slot = slot if draw_fraction(random) < _CHANGES else draw_below(random, len(slotframe))
    if other_slot != slot:
        return cluster, slot, other_slot, slotframe[other_slot, cluster]
    place = draw_below(random, width + 1)
    return cluster, slot, slot, node_at[cluster, place] if place < width else SILENCE


@kernel
def _is_live(cycle: Cycle, slotframe: Ints, row: int, node: int) -> bool:
    """Return whether the node can have a packet in any slot that uses this row of the slotframe."""
    for slot in range(row, cycle.length, len(slotframe)):
        key = slot * len(cycle.cluster) + node
        if cycle.first[key + 1] > cycle.first[key]:
            return True
    return False


@kernel
def _value(mean: PowerMean, ratios: Floats) -> float:
    """Return the weighted power mean of (delivery ratio + `SOFTENING`) / target, over the nodes."""
    total = 0.0
    for node, ratio in enumerate(ratios):
        level = (ratio + SOFTENING) / mean.target[node]
        total += mean.weight[node] * (level if mean.order == 1 else level**mean.order)
    return total ** (1 / mean.order)


@kernel
def _fill_ratios(cycle: Cycle, powers: CyclePowers, slotframe: Ints, ratios: Floats) -> Floats:
    """Fill `ratios` with each node's expected delivery ratio under a slotframe, and return it.

    Each sender is taken to be on the air independently, with the chance that it holds a packet. The
    ratios are averaged over the turns of the cycle. If packets live on into the next cycle, a turn
    -1 comes first, which only leaves those behind. Indices are unsigned, which spares Numba's test
    for negative ones.
    """
    first, entries, fraction = cycle.first, cycle.entries, cycle.fraction
    power, alone = powers.power, powers.alone
    nodes, clusters = np.uintp(len(ratios)), np.uintp(slotframe.shape[1])
    held = cycle.chance.repeat(2)  # h, for each entry
    senders, on_air = np.empty(clusters, np.int64), np.empty(clusters)
    ratios[:] = 0.0
    for turn in range(-1 if cycle.wraps else 0, powers.turns):
        turn_weight = (turn >= 0) / powers.turns
        for slot in range(np.uintp(cycle.length)):
            row = slot % np.uintp(len(slotframe))
            for cluster in range(clusters):
                node = senders[cluster] = slotframe[row, cluster]
                on_air[cluster] = _chance_on_air(held, entries, _queue(first, slot * nodes, node))

            matrix = (turn * cycle.length + np.int64(slot)) % len(power) if len(power) > 1 else 0
            for cluster in range(clusters):
                if on_air[cluster] > 0:
                    sender = np.uintp(senders[cluster])
                    factor = interference_factor_beside(power, matrix, senders, on_air, cluster)
                    success = alone[matrix, sender] * factor
                    queue = _queue(first, slot * nodes, senders[cluster])
                    ratios[sender] = _send(
                        held, entries, fraction, queue, success, turn_weight, ratios[sender]
                    )
        _begin_next_turn(held, cycle.chance)
    return ratios


@inline_kernel
def _queue(first: Ints, first_key_of_slot: np.uintp, node: int) -> range:
    """Return where a node's queue in a slot lies in `Cycle.entries`. That of silence is empty."""
    key = first_key_of_slot + np.uintp(max(node, 0))
    next_key = key + np.uintp(node != SILENCE)
    return range(np.uintp(first[key]), np.uintp(first[next_key]))


@inline_kernel
def _chance_on_air(held: Floats, entries: Ints, queue: range) -> float:
    """Return the chance that a node holds any packet of its queue, from each one's in `held`."""
    holds_none = 1.0
    for at in queue:
        holds_none *= 1 - held[np.uint32(entries[at])]
    return 1 - holds_none


@inline_kernel
def _send(
    held: Floats,
    entries: Ints,
    fraction: Floats,
    queue: range,
    success: float,
    turn_weight: float,
    ratio: float,
) -> float:
    """Give a queue one try, and lower `held` by each packet's chance of arriving in it.

    Returns the node's delivery `ratio`, raised by what arrives times the weight of this turn.
    """
    for at in queue:
        entry = np.uint32(entries[at])
        packet = entry >> np.uint32(1)
        arrives = success * held[entry]
        success -= arrives  # a later packet is sent only if this one is not held
        held[entry] -= arrives
        ratio += turn_weight * arrives * fraction[packet]
    return ratio


@inline_kernel
def _begin_next_turn(held: Floats, release_chance: Floats) -> None:
    """Begin a new cycle in `held`, which has the chances that packets are still held.

    Index 2 × packet is this cycle's packet, and the next index is that of the cycle before. The
    first moves to the second, and is then set to the chance of a release.
    """
    for packet, chance in enumerate(release_chance):
        held[2 * packet + 1] = held[2 * packet]
        held[2 * packet] = chance
