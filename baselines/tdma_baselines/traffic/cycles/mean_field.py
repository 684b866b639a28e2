"""Annealing a table on its expected value.

A node sends in its cell only if it still holds a packet. We take it to be on the air with that
chance, independently of the others. One pass through the cycle then gives each node's share.
A move changes one cell or swaps two of a cluster's, and is valued by a new pass.
The table may be shorter than the cycle, and is then repeated within it.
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
    draw_share,
    interference_factor_beside,
    new_random,
)
from tdma_gym.networks.network import SILENCE
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic.objectives import SOFTENING

_HOT, _COLD = 0.15, 0.005  # of what a typical cell is worth
_WORK_IN_A_SLICE = 2_000_000
_LEAST_WORK, _MOST_RUNS = 30_000_000, 8


class PowerMean(NamedTuple):
    """The value of shares x: (Σ weight × ((x + 0.01) / target) ** order) ** (1 / order).

    The weights add up to 1. An order of 1 is the total, and the lower it is, the more the worst
    nodes count.
    """

    weight: Floats
    target: Floats
    order: float


class MeanField:
    def __init__(self, cycle: Cycle, channel: CyclePowers, table: Ints, seed: int) -> None:
        self._problem, self._random = (cycle, channel), new_random(seed)
        self.table = table
        busy = int(np.count_nonzero(np.diff(cycle.first))) or 1
        # Arithmetic steps in one valuing.
        per_slot = len(cycle.members) * (len(cycle.members) + 4 * len(cycle.entries) // busy)
        self.work = (channel.turns + cycle.wraps) * cycle.length * per_slot

    def shares(self) -> Floats:
        return _fill_shares(*self._problem, self.table, np.empty(len(self._problem[0].cluster)))

    def anneal(self, mean: PowerMean, moves: int, deadline: Deadline, heat: float = 1.0) -> None:
        """Cool over so many moves, or fewer if time is short. Less `heat` keeps more.

        A small table gets stuck more easily, so it keeps the best of several runs.
        """
        start, found = self.table, []
        for _ in range(int(np.clip(_LEAST_WORK // (moves * self.work), 1, _MOST_RUNS))):
            self.table = start.copy()
            self._cool(mean, moves, deadline, heat)
            found.append((_value(mean, self.shares()), self.table))
        self.table = max(found, key=lambda run: run[0])[1]

    def _cool(self, mean: PowerMean, moves: int, deadline: Deadline, heat: float) -> None:
        cycle = self._problem[0]
        unit = 1 / min(self.table.size, cycle.chance.sum() * len(self.table) / cycle.length)
        at_once, hot = min(_WORK_IN_A_SLICE // self.work, moves // 30) + 1, max(heat * _HOT, _COLD)
        for done in cooling(moves, at_once, deadline):
            temperature = unit * hot * (_COLD / hot) ** done
            _anneal(*self._problem, mean, self.table, temperature, at_once, self._random)


@kernel
def _anneal(
    cycle: Cycle,
    channel: CyclePowers,
    mean: PowerMean,
    table: Ints,
    temperature: float,
    moves: int,
    random: Ints,
) -> None:
    shares, (clusters, width) = np.empty(len(cycle.cluster)), cycle.members.shape
    value = _value(mean, _fill_shares(cycle, channel, table, shares))
    for _ in range(moves):
        slot, cluster = draw_below(random, len(table)), draw_below(random, clusters)
        other = slot if draw_share(random) < 0.5 else draw_below(random, len(table))
        old, others, new = table[slot, cluster], table[other, cluster], table[other, cluster]
        if other == slot:
            place = draw_below(random, width + 1)
            new = cycle.members[cluster, place] if place < width else SILENCE
        if new == old or not (new == SILENCE or _is_live(cycle, table, slot, new)):
            continue
        table[other, cluster] = (
            old if old != SILENCE and _is_live(cycle, table, other, old) else SILENCE
        )
        table[slot, cluster] = new
        tried = _value(mean, _fill_shares(cycle, channel, table, shares))
        if tried - value >= temperature * math.log(1 - draw_share(random)):
            value = tried
        else:
            table[other, cluster], table[slot, cluster] = others, old


@kernel
def _is_live(cycle: Cycle, table: Ints, row: int, node: int) -> bool:
    """Whether the node can have a packet in any slot that uses this row."""
    for slot in range(row, cycle.length, len(table)):
        key = slot * len(cycle.cluster) + node
        if cycle.first[key + 1] > cycle.first[key]:
            return True
    return False


@kernel
def _value(mean: PowerMean, shares: Floats) -> float:
    total = 0.0
    for node, share in enumerate(shares):
        level = (share + SOFTENING) / mean.target[node]
        total += mean.weight[node] * (level if mean.order == 1 else level**mean.order)
    return total ** (1 / mean.order)


@kernel
def _fill_shares(cycle: Cycle, channel: CyclePowers, table: Ints, shares: Floats) -> Floats:
    """Turn -1 only leaves behind the packets that wrap. `held` has a place for each entry."""
    first, entries, share = cycle.first, cycle.entries, cycle.share
    power, alone = channel.power, channel.alone
    nodes, clusters = np.uintp(len(shares)), np.uintp(table.shape[1])
    held, on_air, senders = cycle.chance.repeat(2), np.empty(clusters), np.empty(clusters, np.int64)
    shares[:] = 0.0
    for turn in range(-1 if cycle.wraps else 0, channel.turns):
        counted = (turn >= 0) / channel.turns
        for slot in range(np.uintp(cycle.length)):
            row = slot % np.uintp(len(table))
            for cluster in range(clusters):
                node = senders[cluster] = table[row, cluster]
                empty, key = 1.0, slot * nodes + np.uintp(max(node, 0))
                for at in range(
                    np.uintp(first[key]), np.uintp(first[key + np.uintp(node != SILENCE)])
                ):
                    empty *= 1 - held[np.uint32(entries[at])]
                on_air[cluster] = 1 - empty
            powers = (turn * cycle.length + np.int64(slot)) % len(power) if len(power) > 1 else 0
            for cluster in range(clusters):
                if on_air[cluster] > 0:
                    sender = np.uintp(senders[cluster])
                    success = alone[powers, sender] * interference_factor_beside(
                        power, powers, senders, on_air, cluster
                    )
                    key = slot * nodes + sender
                    for at in range(np.uintp(first[key]), np.uintp(first[key + np.uintp(1)])):
                        entry = np.uint32(entries[at])
                        arrives = success * held[entry]
                        success -= arrives  # a later packet is sent only if this one is not held
                        held[entry] -= arrives
                        shares[sender] += counted * arrives * share[entry >> np.uint32(1)]
        for packet, chance in enumerate(cycle.chance):
            held[2 * packet + 1], held[2 * packet] = held[2 * packet], chance
    return shares
