"""Annealing a slotframe of one length, for free-running clocks. No verdict rests on this.

`free_running.py` says what a slotframe must do. Write y = −log(1 − p) for a cell, with p as if
every cell of its slot sent. With a limit of r tries, a node with k flows and the window W falls
short in two ways:

- Its cells are too far apart if the (k × r)-th cell after one of them is more than W slots later.
  The sum of those excesses, over W, is about the number of cells that it lacks.
- Its cells are too weak if the y of r consecutive ones add up to less than its goal.

A lacking cell counts as much as the y that it would have to bring, goal / r. A node's *shortfall*
is the sum of both kinds, at the r that makes it least. Its cost is that, plus a step for any
shortfall at all, times a weight that rises while it is among the last nodes that fall short.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tdma_baselines.planning.free_running import FreeRunningSite
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import (
    CyclePowers,
    cooling,
    cycle_powers,
    draw_below,
    draw_fraction,
    interference_factor_beside,
    new_random,
)
from tdma_gym.networks.network import SILENCE
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel

_HOT, _COLD = 0.3, 0.03
_STEP = 0.1
_CELL_COST = 2.0  # in temperatures, so that cells which do nothing do not stand in the way
_MARGIN = 1e-4  # is added to each goal, against rounding
_LEAST_LOSS = 1e-13
WEIGHT_IF_HOPELESS = 0.02  # so that a node that fails even alone gets only what the others leave
_NEARBY = 3  # slots by which a cell is nudged
_SLICES, _MOST_MOVES_IN_A_SLICE = 100, 2000
_INSISTENCE = 1.1  # the factor on the weight of a node that is still short after a slice


class _Needs(NamedTuple):
    """What the nodes need. Each array is (nodes)."""

    cluster: Ints
    flows: Ints
    window: Ints
    goal: Floats
    weight: Floats
    senders: Ints  # the nodes that have flows
    most_tries: int
    free_slots: int  # at the start of the slotframe, which get no cell


class _WindowState(NamedTuple):
    """A slotframe, with what is kept to value a change of it quickly."""

    table: Ints  # (length, clusters)
    y: Floats  # (turns, length, clusters)
    slots: Ints  # (nodes, length): the slots of each node's cells, in rising order
    cells: Ints  # (nodes): how many cells each has
    cost: Floats  # (nodes)
    on_air: Floats  # (clusters): scratch space


class WindowAnnealer:
    """Anneals one slotframe of a given length, which begins empty."""

    def __init__(self, site: FreeRunningSite, length: int, seed: Sequence[int]) -> None:
        """Note what each node needs, begin with an empty slotframe, and work out its costs."""
        net = site.net
        self._channel, self._random = cycle_powers(net, site.links, length), new_random(seed)
        self._needs = _Needs(
            cluster=net.cluster.copy(),
            flows=site.flow_counts,
            window=np.maximum(site.windows, 1),
            goal=site.neg_log_loss_needed + _MARGIN,
            weight=np.where(site.lacking_db > 0, WEIGHT_IF_HOPELESS, 1.0),
            senders=np.flatnonzero(site.flow_counts),
            most_tries=site.most_tries,
            free_slots=site.beacon_slots,
        )
        self._frame = _WindowState(
            table=np.full((length, net.clusters), SILENCE),
            y=np.zeros((self._channel.turns, length, net.clusters)),
            slots=np.zeros((net.nodes, length), np.int32),
            cells=np.zeros(net.nodes, np.int64),
            cost=np.zeros(net.nodes),
            on_air=np.zeros(net.clusters),
        )
        _set_costs(self._needs, self._frame)

    @property
    def cost(self) -> float:
        """The sum of the nodes' costs. It is 0 when all have reached their goals."""
        return float(self._frame.cost.sum())

    def anneal(self, moves: int, deadline: Deadline, report: Callable[[], None]) -> None:
        """Anneal the slotframe over so many moves, or fewer if time is short or the cost reaches 0.

        It calls `report` after each slice of moves.
        """
        at_once = min(moves // _SLICES + 1, _MOST_MOVES_IN_A_SLICE)
        for done in cooling(moves, at_once, deadline):
            if self.cost == 0:
                break
            temperature = _HOT * (_COLD / _HOT) ** done
            _anneal(self._needs, self._channel, self._frame, temperature, at_once, self._random)
            report()

    def insist(self, moves: int, deadline: Deadline) -> None:
        """Go on moving while making the nodes that fall short count ever more.

        Annealing alone often leaves a node just short, since that costs so little. It stops when
        none is left, after about so many moves, or at the deadline. The usual weights are then
        restored.
        """
        at_once = moves // _SLICES + 1
        needs = self._needs._replace(weight=self._needs.weight.copy())
        for _ in range(_SLICES):
            if self.cost == 0 or deadline.expired():
                break
            needs.weight[self._frame.cost > 0] *= _INSISTENCE
            _set_costs(needs, self._frame)
            _anneal(needs, self._channel, self._frame, _COLD, at_once, self._random)
        _set_costs(self._needs, self._frame)

    def pruned_slotframe(self) -> Ints:
        """Drop every cell that can go at no cost, to spare the sinks, and return the slotframe."""
        _prune(self._needs, self._channel, self._frame)
        return self._frame.table.copy()


@kernel
def _anneal(
    needs: _Needs,
    channel: CyclePowers,
    frame: _WindowState,
    temperature: float,
    moves: int,
    random: Ints,
) -> None:
    """Try so many moves at one temperature. Each gives a node a cell, drops one, or moves one.

    The slotframe changes in place. A move that raises the cost is kept with the chance exp(−rise /
    temperature).
    """
    length, cell_cost = len(frame.table), _CELL_COST * temperature
    for _ in range(moves):
        node, own = _draw_cell(needs, frame, random)
        cluster, kind = needs.cluster[node], draw_fraction(random)
        allowed = -temperature * math.log(1 - draw_fraction(random))
        slot = needs.free_slots + draw_below(random, length - needs.free_slots)
        if own < 0 or kind < 0.15:
            _try_to_give(needs, channel, frame, slot, cluster, node, allowed, cell_cost)
        elif kind < 0.3:
            _try_to_give(needs, channel, frame, own, cluster, SILENCE, allowed, cell_cost)
        else:
            if kind < 0.5:
                slot = (own + draw_below(random, 2 * _NEARBY + 1) - _NEARBY) % length
            if slot >= needs.free_slots:
                _try_to_swap(needs, channel, frame, own, slot, cluster, allowed)


@inline_kernel
def _draw_cell(needs: _Needs, frame: _WindowState, random: Ints) -> tuple[int, int]:
    """Draw a node and the slot of one of its cells. The slot is -1 if the node has none.

    The nodes that fall short, and those that share a slot with them, are drawn more often.
    """
    node = needs.senders[draw_below(random, len(needs.senders))]
    for _ in range(4):
        if frame.cost[node] == 0:
            node = needs.senders[draw_below(random, len(needs.senders))]
    if frame.cells[node] == 0:
        return node, -1
    slot = int(frame.slots[node, draw_below(random, frame.cells[node])])
    neighbour = frame.table[slot, draw_below(random, frame.table.shape[1])]
    return (node if neighbour == SILENCE else neighbour), slot


@kernel
def _try_to_give(
    needs: _Needs,
    channel: CyclePowers,
    frame: _WindowState,
    slot: int,
    cluster: int,
    node: int,
    allowed: float,
    cell_cost: float,
) -> None:
    """Give a cell to a node or to none, unless the cost rises by more than is allowed."""
    old = frame.table[slot, cluster]
    if old == node:
        return
    more_cells = (node != SILENCE) - (old != SILENCE)
    if _put(needs, channel, frame, slot, cluster, node) + cell_cost * more_cells > allowed:
        _put(needs, channel, frame, slot, cluster, old)


@kernel
def _try_to_swap(
    needs: _Needs,
    channel: CyclePowers,
    frame: _WindowState,
    one: int,
    other: int,
    cluster: int,
    allowed: float,
) -> None:
    """Swap what a cluster sends in two slots, unless the cost rises by more than is allowed."""
    first, second = frame.table[one, cluster], frame.table[other, cluster]
    if first == second:
        return
    rise = _put(needs, channel, frame, other, cluster, first)
    rise += _put(needs, channel, frame, one, cluster, second)
    if rise > allowed:
        _put(needs, channel, frame, one, cluster, first)
        _put(needs, channel, frame, other, cluster, second)


@kernel
def _put(
    needs: _Needs, channel: CyclePowers, frame: _WindowState, slot: int, cluster: int, node: int
) -> float:
    """Give a cell to a node or to none, and return the rise in the cost."""
    senders = frame.table[slot]
    old, senders[cluster] = senders[cluster], node
    rise = 0.0
    if old != SILENCE:
        _remove_slot(frame.slots[old], frame.cells[old], slot)
        frame.cells[old] -= 1
        rise += _update_cost(needs, frame, old)
    if node != SILENCE:
        _insert_slot(frame.slots[node], frame.cells[node], slot)
        frame.cells[node] += 1
    for sink in range(len(senders)):
        frame.on_air[sink] = senders[sink] != SILENCE
    for sink in range(len(senders)):
        if senders[sink] != SILENCE:
            for turn in range(channel.turns):
                powers = (turn * len(frame.table) + slot) % len(channel.power)
                interference_factors = interference_factor_beside(
                    channel.power, powers, senders, frame.on_air, sink
                )
                loss = 1 - channel.alone[powers, senders[sink]] * interference_factors
                frame.y[turn, slot, sink] = -math.log(max(loss, _LEAST_LOSS))
            rise += _update_cost(needs, frame, senders[sink])
    return rise


@inline_kernel
def _remove_slot(slots: Ints, count: int, slot: int) -> None:
    """Take a slot out of the first `count` entries of a sorted array."""
    for index in range(count - 1):
        if slots[index] >= slot:
            slots[index] = slots[index + 1]


@inline_kernel
def _insert_slot(slots: Ints, count: int, slot: int) -> None:
    """Put a slot among the first `count` entries of a sorted array."""
    index = count
    while index > 0 and slots[index - 1] > slot:
        slots[index] = slots[index - 1]
        index -= 1
    slots[index] = slot


@inline_kernel
def _update_cost(needs: _Needs, frame: _WindowState, node: int) -> float:
    """Work out a node's cost anew, store it in `frame`, and return its rise.

    The cost is for cells that are too far apart or too weak, at the limit on tries that suits best.
    """
    slots = frame.slots[node, : frame.cells[node]]
    goal, window, length = needs.goal[node], needs.window[node], len(frame.table)
    shortfall = math.inf
    for tries in range(1, needs.most_tries + 1):
        lacking = _cells_lacking(slots, needs.flows[node] * tries, window, length)
        too_few = lacking * goal / tries
        if too_few < shortfall:
            too_weak = _weakness(frame.y, slots, needs.cluster[node], tries, goal)
            shortfall = min(shortfall, too_few + too_weak)
    before = frame.cost[node]
    frame.cost[node] = needs.weight[node] * (shortfall + _STEP * (shortfall > 0))
    return frame.cost[node] - before


@inline_kernel
def _cells_lacking(slots: Ints, wanted: int, window: int, length: int) -> float:
    """Return about how many more cells would put `wanted` in every `window` consecutive slots.

    `slots` has those of a node's cells, in rising order, in a slotframe of this `length`.
    """
    if len(slots) == 0:
        return wanted * max(length / window, 1.0) + 1
    whole_turns, further = divmod(wanted, len(slots))
    excess = 0
    for index in range(len(slots)):
        later, distance = index + further, whole_turns * length - slots[index]
        if later >= len(slots):
            later, distance = later - len(slots), distance + length
        excess += max(distance + slots[later] - window, 0)
    return excess / window


@inline_kernel
def _weakness(y: Floats, slots: Ints, cluster: int, tries: int, goal: float) -> float:
    """Return by how much a node's runs of `tries` consecutive cells fall short of `goal`.

    `y` has each cell's −log of the loss, which adds up over a run. The shortfalls of all runs are
    summed, and divided by the turns of the slotframe and by the tries, or by the cells if fewer.
    """
    turns, missed = len(y), 0.0
    for first_turn in range(turns):
        for first in range(len(slots)):
            turn, index, total = first_turn, first, 0.0
            for _ in range(tries):
                total += y[turn, slots[index], cluster]
                index += 1
                if index == len(slots):
                    turn, index = (turn + 1) % turns, 0
            missed += max(goal - total, 0.0)
    return missed / (turns * min(tries, max(len(slots), 1)))


@kernel
def _set_costs(needs: _Needs, frame: _WindowState) -> None:
    """Work out every node's cost anew, as after a change of the weights."""
    for node in needs.senders:
        _update_cost(needs, frame, node)


@kernel
def _prune(needs: _Needs, channel: CyclePowers, frame: _WindowState) -> None:
    """Drop each cell whose node costs no more without it."""
    for slot in range(len(frame.table)):
        for cluster in range(frame.table.shape[1]):
            node = frame.table[slot, cluster]
            if node != SILENCE:
                before = frame.cost[node]
                _put(needs, channel, frame, slot, cluster, SILENCE)
                if frame.cost[node] > before:
                    _put(needs, channel, frame, slot, cluster, node)
