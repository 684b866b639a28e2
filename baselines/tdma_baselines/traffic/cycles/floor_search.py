"""Annealing a table on its floors, which take every cell of a slot to be sending.

A packet is lost only if all of its cells fail, so its chance of loss is exp(−Σ y), with
y = −log(1 − p) of each. A change of one cell alters only the y of its own slot. So a move is cheap
however long the cycle is. A group, which is a node or a flow, has as its *loss* the share of its
worth that it loses. That costs

    price × loss + strictness × s × (1 + s / 4 + 8 loss²),   where s = max(log loss − its goal, 0).

The squares spread a shortfall over the nodes, where the log alone would give some up; the second
fades with a strictness below 1. Any s above 0 costs a little more, or the last traces of a
shortfall would be lost in the heat.
Where a node has several live packets, they take turns at its slots. No verdict rests on this.
"""

import math
from collections.abc import Callable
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
from tdma_gym.support.compiled import inline_kernel, kernel

_HOT, _COLD = 0.23, 0.02
_STEP = 0.1
_CELL_COST = 1.0  # in temperatures, so that cells which do nothing do not stand in the way
_LEAST_LOSS = 1e-13
_GOLDEN = (math.sqrt(5) - 1) / 2
_LOOKED_AT = 100  # slots, in search of a cell that a node has already
_WORK_IN_A_SLICE, _SLICES = 500_000, 100
_FEW_NODES, _INSISTENCE = 10, 1.2
_FORBIDDEN = 1e4  # the cost of a cell beyond the limit on tries, which no move can make up for


class Costs(NamedTuple):
    """The constants of each group's cost. Each array is (groups)."""

    price: Floats
    strictness: Floats
    goal: Floats


class _State(NamedTuple):
    table: Ints  # (length, clusters)
    y: Floats  # (turns, length, clusters)
    total: Floats  # (turns, packets): Σ y
    cells: Ints  # (packets): how many cells serve each
    most_cells: int  # that one packet may have
    loss: Floats  # (groups)
    cost: Floats  # (groups)
    on_air: Floats  # (clusters): scratch space


class FloorSearch:
    """Anneals one table for a cycle, which begins empty.

    Args:
        free: So many slots at the start of the cycle get no cell.
        tries: No packet gets more cells than this. By default there is no limit.
    """

    def __init__(
        self,
        cycle: Cycle,
        channel: CyclePowers,
        costs: Costs,
        free: int,
        seed: int,
        tries: int | None = None,
    ) -> None:
        self._cycle, self._channel, self._costs = cycle, channel, costs
        self._free, self._random = free, new_random(seed)
        clusters, packets = len(cycle.members), len(cycle.node)
        self._state = _State(
            table=np.full((cycle.length, clusters), SILENCE),
            y=np.zeros((channel.turns, cycle.length, clusters)),
            total=np.zeros((channel.turns, packets)),
            cells=np.zeros(packets, np.int64),
            most_cells=tries or cycle.length,
            loss=np.zeros(cycle.groups),
            cost=np.zeros(cycle.groups),
            on_air=np.zeros(clusters),
        )
        self._by_group = np.argsort(cycle.group, kind="stable")
        self._starts = np.searchsorted(cycle.group[self._by_group], np.arange(cycle.groups + 1))
        self._refresh()

    @property
    def table(self) -> Ints:
        return self._state.table.copy()

    @property
    def cost(self) -> float:
        """It is 0 when every node has reached its goal, if there are no prices."""
        return float(self._state.cost.sum())

    def anneal(
        self, moves: int, deadline: Deadline, report: Callable[[], None] | None = None
    ) -> None:
        """Cool over so many moves, or fewer if time is short. It stops when nothing costs."""
        at_once = self._slice_of(moves)
        for done in cooling(moves, at_once, deadline):
            if self.cost == 0:
                break
            self._move(at_once, _HOT * (_COLD / _HOT) ** done)
            if report:
                report()
        self._refresh()

    def descend(self, moves: int, deadline: Deadline) -> None:
        """With no heat, so that even a cell which gains very little is kept."""
        at_once = self._slice_of(moves)
        for _ in cooling(moves, at_once, deadline):
            self._move(at_once, 0.0)
        self._refresh()

    def insist(self, moves: int, deadline: Deadline) -> bool:
        """While few nodes fall short, make them count ever more. Returns whether none is left.

        Annealing alone often leaves a node just short, since that costs so little.
        """
        usual = self._costs
        for _ in range(_SLICES):
            short = self._state.cost > 0
            if not 0 < short.sum() <= _FEW_NODES or deadline.expired():
                break
            raised = self._costs.strictness * np.where(short, _INSISTENCE, 1)
            self._costs = usual._replace(strictness=raised)
            self._refresh()
            self._move(self._slice_of(moves), _COLD)
        self._costs = usual
        self._refresh()
        return self.cost == 0

    def tighten(self, by: Floats) -> bool:
        """Lower by so much the goal of each node that has reached it. Returns whether any moved."""
        steps = by * (self._state.cost == 0)
        self._costs = self._costs._replace(goal=self._costs.goal - steps)
        self._refresh()
        return bool(steps.any())

    def prune(self) -> None:
        """Drop every cell that can go at no cost: a sink need not wake for it."""
        _prune(self._cycle, self._channel, self._costs, self._state)

    def serve_every_packet(self) -> None:
        """Give each packet that has no cell one, where that adds nothing to the cost."""
        for may_share_a_slot in (False, True):
            problem = self._cycle, self._channel, self._costs, self._state
            _serve_every_packet(*problem, self._free, may_share_a_slot)

    def _slice_of(self, moves: int) -> int:
        most = _WORK_IN_A_SLICE // (self._channel.turns * (10 + len(self._cycle.members)))
        return min(most, moves // _SLICES) + 1

    def _move(self, moves: int, temperature: float) -> None:
        problem = self._cycle, self._channel, self._costs, self._state, self._by_group, self._starts
        _anneal(*problem, self._free, temperature, moves, self._random)

    def _refresh(self) -> None:
        """Rounding errors add up over many moves, so the sums are worked out anew."""
        _refill(self._cycle, self._channel, self._costs, self._state)


@kernel
def _anneal(
    cycle: Cycle,
    channel: CyclePowers,
    costs: Costs,
    state: _State,
    by_group: Ints,
    starts: Ints,
    free: int,
    temperature: float,
    moves: int,
    random: Ints,
) -> None:
    """A move gives a node a cell, clears one of its cells, or swaps one for another's."""
    nodes, table, cell_cost = len(cycle.cluster), state.table, _CELL_COST * temperature
    for _ in range(moves):
        group = draw_below(random, cycle.groups)
        for _ in range(2):  # the groups that cost something get more moves
            group = group if state.cost[group] > 0 else draw_below(random, cycle.groups)
        if starts[group] == starts[group + 1]:
            continue
        packet = by_group[starts[group] + draw_below(random, starts[group + 1] - starts[group])]
        node = cycle.node[packet]
        cluster, kind = cycle.cluster[node], draw_share(random)
        slot = (cycle.release[packet] + draw_below(random, cycle.life[packet])) % cycle.length
        old = table[slot, cluster]
        own = _own_cell(cycle, table, packet, random) if kind > 0.3 else -1
        allowed = -temperature * math.log(1 - draw_share(random))
        if own >= 0 and kind > 0.85:
            if _put(cycle, channel, costs, state, own, cluster, SILENCE) - cell_cost > allowed:
                _put(cycle, channel, costs, state, own, cluster, node)
        elif old != node and slot >= free:
            rise = _put(cycle, channel, costs, state, slot, cluster, node)
            rise += cell_cost * (old == SILENCE)
            if own >= 0:
                fits = (
                    old != SILENCE
                    and cycle.first[own * nodes + old + 1] > cycle.first[own * nodes + old]
                )
                rise += _put(cycle, channel, costs, state, own, cluster, old if fits else SILENCE)
                rise -= cell_cost * (not fits)
            if rise > allowed:
                _put(cycle, channel, costs, state, slot, cluster, old)
                if own >= 0:
                    _put(cycle, channel, costs, state, own, cluster, node)


@inline_kernel
def _own_cell(cycle: Cycle, table: Ints, packet: int, random: Ints) -> int:
    """The slot of a cell that the packet's node has within its life, or -1."""
    node, life = cycle.node[packet], cycle.life[packet]
    start = draw_below(random, life)
    for step in range(min(life, _LOOKED_AT)):
        slot = (cycle.release[packet] + (start + step) % life) % cycle.length
        if table[slot, cycle.cluster[node]] == node:
            return slot
    return -1


@inline_kernel
def _entry_in(firsts: Ints, entries: Ints, life: Ints, key: int, slot: int) -> int:
    """That which a node's cell in this slot serves, or -1. `key` is the index into `firsts`."""
    first, end = firsts[key], firsts[key + 1]
    if end - first < 2:
        return entries[first] if end > first else -1
    # Each packet's turns are spread evenly, and are the more frequent the shorter its life.
    left = 0.0
    for at in range(first, end):
        left += 1 / life[entries[at] // 2]
    left *= slot * _GOLDEN % 1
    for at in range(first, end):
        left -= 1 / life[entries[at] // 2]
        if left < 0:
            break
    return entries[at]


@inline_kernel
def _packet_served(cycle: Cycle, slot: int, node: int) -> int:
    """Return the packet that a node's cell in this slot serves, or -1 if it has none then."""
    key = slot * len(cycle.cluster) + node
    return _entry_in(cycle.first, cycle.entries, cycle.life, key, slot) >> 1


@kernel
def _put(
    cycle: Cycle,
    channel: CyclePowers,
    costs: Costs,
    state: _State,
    slot: int,
    cluster: int,
    node: int,
) -> float:
    """Give the cell to this node, or to none. Returns the rise in the cost."""
    senders, y, total, on_air = state.table[slot], state.y, state.total, state.on_air
    loss, cost, nodes = state.loss, state.cost, len(cycle.cluster)
    power, alone, share = channel.power, channel.alone, cycle.share
    price, strictness, goal = costs
    old, turns, rise = senders[cluster], channel.turns, 0.0
    senders[cluster] = node
    if old != SILENCE:
        packet = _packet_served(cycle, slot, old)
        rise -= _FORBIDDEN * (state.cells[packet] > state.most_cells)
        state.cells[packet] -= 1
    if node != SILENCE:
        packet = _packet_served(cycle, slot, node)
        state.cells[packet] += 1
        rise += _FORBIDDEN * (state.cells[packet] > state.most_cells)
    for sink in range(len(senders)):
        on_air[sink] = senders[sink] != SILENCE
    for turn in range(turns):
        table = (turn * cycle.length + slot) % len(power)
        for index in range(-1, len(senders)):  # first the node that loses the cell
            sink, sender = (cluster, old) if index < 0 else (index, senders[index])
            if sender == SILENCE:
                continue
            hears = old != SILENCE and power[table, old, sink] > 0
            if not (hears or (node != SILENCE and power[table, node, sink] > 0)):
                continue
            now = 0.0
            if index >= 0:
                success = alone[table, sender] * interference_factor_beside(
                    power, table, senders, on_air, sink
                )
                now = -math.log(max(1 - success, _LEAST_LOSS))
            entry = _entry_in(cycle.first, cycle.entries, cycle.life, slot * nodes + sender, slot)
            packet, its_turn = entry >> 1, turn - (entry & 1)  # -1 is the last
            before = total[its_turn, packet]
            after = total[its_turn, packet] = before + now - y[turn, slot, sink]
            y[turn, slot, sink] = now
            group = cycle.group[packet]
            loss[group] += share[packet] / turns * (math.exp(-after) - math.exp(-before))
            rise -= cost[group]
            cost[group] = _cost(loss[group], price[group], strictness[group], goal[group])
            rise += cost[group]
    return rise


@inline_kernel
def _cost(loss: float, price: float, strictness: float, goal: float) -> float:
    shortfall = max(math.log(max(loss, _LEAST_LOSS)) - goal, 0.0)
    return price * loss + cost_of_shortfall(shortfall, loss, strictness)


@inline_kernel
def cost_of_shortfall(shortfall: float, loss: float, strictness: float) -> float:
    care = min(strictness, 1)
    steepness = 1 + shortfall / 4 + 8 * care * loss**2
    return strictness * shortfall * steepness + _STEP * care * (shortfall > 0)


@kernel
def _refill(cycle: Cycle, channel: CyclePowers, costs: Costs, state: _State) -> None:
    turns = channel.turns
    state.total[:], state.loss[:] = 0.0, 0.0
    for slot in range(cycle.length):
        for cluster, node in enumerate(state.table[slot]):
            if node != SILENCE:
                key = slot * len(cycle.cluster) + node
                entry = _entry_in(cycle.first, cycle.entries, cycle.life, key, slot)
                for turn, y in enumerate(state.y[:, slot, cluster]):
                    state.total[(turn - entry % 2) % turns, entry // 2] += y
    for turn in range(turns):
        for packet, group in enumerate(cycle.group):
            state.loss[group] += cycle.share[packet] / turns * math.exp(-state.total[turn, packet])
    for group in range(cycle.groups):
        state.cost[group] = _cost(
            state.loss[group], costs.price[group], costs.strictness[group], costs.goal[group]
        )


@kernel
def _prune(cycle: Cycle, channel: CyclePowers, costs: Costs, state: _State) -> None:
    for slot in range(cycle.length - 1, -1, -1):
        for cluster in range(len(cycle.members)):
            node = state.table[slot, cluster]
            if node != SILENCE:
                group = cycle.group[_packet_served(cycle, slot, node)]
                before = state.cost[group]
                _put(cycle, channel, costs, state, slot, cluster, SILENCE)
                if state.cost[group] > before + 1e-12:
                    _put(cycle, channel, costs, state, slot, cluster, node)


@kernel
def _serve_every_packet(
    cycle: Cycle,
    channel: CyclePowers,
    costs: Costs,
    state: _State,
    free: int,
    may_share_a_slot: bool,
) -> None:
    for packet, node in enumerate(cycle.node):
        cluster = cycle.cluster[node]
        for time in range(cycle.release[packet], cycle.release[packet] + cycle.life[packet]):
            if state.cells[packet]:
                break
            slot = time % cycle.length
            if slot < free or state.table[slot, cluster] != SILENCE:
                continue
            if _packet_served(cycle, slot, node) != packet:
                continue
            if not may_share_a_slot and state.table[slot].max() != SILENCE:
                continue
            if _put(cycle, channel, costs, state, slot, cluster, node) > 1e-12:
                _put(cycle, channel, costs, state, slot, cluster, SILENCE)
