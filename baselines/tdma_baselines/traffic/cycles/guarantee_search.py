"""Annealing a slotframe on its guaranteed ratios, which take every cell of a slot to be sending.

A packet is lost only if all of its cells fail. So its chance of loss is exp(−Σ y), where
y = −log(1 − p) is the `neg_log_loss` of each cell. A change of one cell alters only the y of its
own slot. So a move is cheap however long the cycle is. A group, which is a node or a flow, has as
its *loss* the fraction of its worth that it loses. That costs

    price × loss + strictness × s × (1 + s / 4 + 8 k loss²) + (0.1 k if s > 0),

where its *shortfall* is s = max(log loss − its goal, 0), and k = min(strictness, 1).

The squares spread a shortfall over the nodes, where the log alone would give some up; the second
fades with a strictness below 1. Any s above 0 costs a little more, or the last traces of a
shortfall would be lost in the heat.

Where a node has several live packets, they share its cells by a simple rule. That rule only guides
the search: every verdict is worked out again without it.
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
    draw_fraction,
    interference_factor_beside,
    new_random,
)
from tdma_gym.networks.network import SILENCE
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel

_HOT, _COLD = 0.23, 0.02  # the first and last temperature
_WORK_IN_A_SLICE = 500_000  # arithmetic steps between two looks at the clock
_SLICES = 100  # the fewest in a run, and the most in which `insist` tries
_FEW_GROUPS = 10  # the most that may fall short, for `insist` to go on
_INSISTENCE = 1.2  # what each of its slices multiplies their strictness by

_COST_OF_ANY_SHORTFALL = 0.1
_CELL_COST = 1.0  # in temperatures, so that cells which do nothing do not stand in the way
_FORBIDDEN = 1e4  # the cost of a cell beyond the limit on tries, which no move can make up for
_ROUNDING = 1e-12  # a rise in the cost that counts as none
_LEAST_LOSS = 1e-13  # which keeps its log finite

# A uniform draw chooses the kind of a move: adding a cell, shifting one, or clearing one.
_SHIFT_ABOVE, _CLEAR_ABOVE = 0.3, 0.85
_REDRAWS = 2  # of a group that costs nothing, so that the others get more moves
_LOOKED_AT = 100  # slots, in search of a cell that a node has already
_NONE = -1  # in place of a slot, a packet or an entry
_GOLDEN = (math.sqrt(5) - 1) / 2  # whose multiples, modulo 1, are spread most evenly


class Costs(NamedTuple):
    """The constants of each group's cost, as the module gives it. Each array is (groups)."""

    price: Floats  # of its loss
    strictness: Floats  # the weight of its shortfall
    goal: Floats  # the log of the most loss that is no shortfall


class _State(NamedTuple):
    """A slotframe, and the running sums that give its cost."""

    slotframe: Ints  # (length, clusters)
    neg_log_loss: Floats  # (turns, length, clusters): y of each cell
    packet_neg_log_loss: Floats  # (turns, packets): Σ y, over the cells that serve each
    cells: Ints  # (packets): how many cells serve each
    most_cells: int  # that one packet may have
    loss: Floats  # (groups)
    cost: Floats  # (groups)
    on_air: Floats  # (clusters): scratch space


class _SearchData(NamedTuple):
    """All that the kernels need to change a cell and to work out what that costs."""

    cycle: Cycle
    powers: CyclePowers
    costs: Costs
    state: _State


class GuaranteeSearch:
    """Anneals one slotframe for a cycle on its guaranteed ratios. The slotframe begins empty.

    Args:
        free: So many slots at the start of the cycle get no cell.
        tries: No packet gets more cells than this. By default there is no limit.
    """

    def __init__(
        self,
        cycle: Cycle,
        powers: CyclePowers,
        costs: Costs,
        free: int,
        seed: int,
        tries: int | None = None,
    ) -> None:
        """Begin with an empty slotframe, and work out each node's or flow's cost in it."""
        self._cycle, self._powers, self._costs = cycle, powers, costs
        self._free, self._random = free, new_random(seed)
        clusters, packets = len(cycle.node_at), len(cycle.node)
        self._state = _State(
            slotframe=np.full((cycle.length, clusters), SILENCE),
            neg_log_loss=np.zeros((powers.turns, cycle.length, clusters)),
            packet_neg_log_loss=np.zeros((powers.turns, packets)),
            cells=np.zeros(packets, np.int64),
            most_cells=tries or cycle.length,
            loss=np.zeros(cycle.groups),
            cost=np.zeros(cycle.groups),
            on_air=np.zeros(clusters),
        )
        # The packets sorted by group, and where each group's begin.
        self._by_group = np.argsort(cycle.group, kind="stable")
        self._starts = np.searchsorted(cycle.group[self._by_group], np.arange(cycle.groups + 1))
        self._refresh()

    @property
    def slotframe(self) -> Ints:
        """A copy of the slotframe, as (slots, clusters): each cell's sender, or `SILENCE`."""
        return self._state.slotframe.copy()

    @property
    def cost(self) -> float:
        """The nodes' or flows' total cost. With no prices, it is 0 once all reach their goals."""
        return float(self._state.cost.sum())

    def anneal(
        self, moves: int, deadline: Deadline, report: Callable[[], None] | None = None
    ) -> None:
        """Lower the cost by cooling over so many moves, or fewer if time is short.

        It stops when nothing costs, and calls `report` after each slice of moves.
        """
        at_once = self._moves_in_a_slice(moves)
        for done in cooling(moves, at_once, deadline):
            if self.cost == 0:
                break
            self._move(at_once, _HOT * (_COLD / _HOT) ** done)
            if report:
                report()
        self._refresh()

    def descend(self, moves: int, deadline: Deadline) -> None:
        """Try so many moves with no heat, so that even a cell which gains very little is kept.

        It tries fewer if time is short.
        """
        at_once = self._moves_in_a_slice(moves)
        for _ in cooling(moves, at_once, deadline):
            self._move(at_once, 0.0)
        self._refresh()

    def insist(self, moves: int, deadline: Deadline) -> bool:
        """Go on moving while few nodes or flows miss their goals, and make those count ever more.

        Annealing alone often leaves one just short, since that costs so little. It stops after
        about so many moves, at the deadline, or if over `_FEW_GROUPS` are short. It restores the
        usual costs, and returns whether none is short.
        """
        usual = self._costs
        for _ in range(_SLICES):
            short = self._state.cost > 0
            if not 0 < short.sum() <= _FEW_GROUPS or deadline.expired():
                break
            raised = self._costs.strictness * np.where(short, _INSISTENCE, 1)
            self._costs = usual._replace(strictness=raised)
            self._refresh()
            self._move(self._moves_in_a_slice(moves), _COLD)
        self._costs = usual
        self._refresh()
        return self.cost == 0

    def tighten(self, by: Floats) -> bool:
        """Lower the goal for the log loss of each node or flow that has reached it, by its `by`.

        It returns whether any goal moved.
        """
        steps = by * (self._state.cost == 0)
        self._costs = self._costs._replace(goal=self._costs.goal - steps)
        self._refresh()
        return bool(steps.any())

    def prune(self) -> None:
        """Drop every cell that can go at no cost: a sink need not wake for it."""
        _prune(self._data)

    def serve_every_packet(self) -> None:
        """Give each packet that has no cell one, where that adds nothing to the cost."""
        for may_share_a_slot in (False, True):
            _serve_every_packet(self._data, self._free, may_share_a_slot)

    @property
    def _data(self) -> _SearchData:
        """The kernels' view of this search, with the costs that are now in force."""
        return _SearchData(self._cycle, self._powers, self._costs, self._state)

    def _moves_in_a_slice(self, moves: int) -> int:
        """Return how many moves to try between two looks at the clock, in a run of so many."""
        work_of_a_move = self._powers.turns * (10 + len(self._cycle.node_at))
        return min(_WORK_IN_A_SLICE // work_of_a_move, moves // _SLICES) + 1

    def _move(self, moves: int, temperature: float) -> None:
        """Try so many random moves on the slotframe, at one temperature."""
        by_group, starts = self._by_group, self._starts
        _anneal(self._data, by_group, starts, self._free, temperature, moves, self._random)

    def _refresh(self) -> None:
        """Work out the losses and costs anew, since rounding errors add up over many moves."""
        _refill(self._data)


@kernel
def _anneal(
    data: _SearchData,
    by_group: Ints,
    starts: Ints,
    free: int,
    temperature: float,
    moves: int,
    random: Ints,
) -> None:
    """Try so many moves on the slotframe at one temperature, and keep those that Metropolis would.

    A move draws a packet, and a slot of its life. Its node then takes the cell of that slot, shifts
    one of its own cells there, or just clears one of its own. A move that raises the cost is kept
    with the chance exp(−rise / temperature). The rise includes `_CELL_COST` temperatures for each
    cell that is added, less that for each one that is cleared.
    """
    cycle, slotframe, cost = data.cycle, data.state.slotframe, data.state.cost
    first, nodes = cycle.first, len(cycle.cluster)
    cell_cost = _CELL_COST * temperature
    for _ in range(moves):
        packet = _draw_packet(cost, by_group, starts, random)
        if packet == _NONE:
            continue
        node = cycle.node[packet]
        cluster = cycle.cluster[node]
        kind = draw_fraction(random)
        slot = (cycle.release[packet] + draw_below(random, cycle.life[packet])) % cycle.length
        own_slot = _own_cell(cycle, slotframe, packet, random) if kind > _SHIFT_ABOVE else _NONE
        allowed_rise = -temperature * math.log(1 - draw_fraction(random))

        if own_slot != _NONE and kind > _CLEAR_ABOVE:
            # Clear the node's own cell.
            rise = _put(data, own_slot, cluster, SILENCE) - cell_cost
            if rise > allowed_rise:
                _put(data, own_slot, cluster, node)
            continue

        ousted = slotframe[slot, cluster]
        if ousted == node or slot < free:
            continue
        # Give the node the cell that was drawn.
        rise = _put(data, slot, cluster, node)
        rise += cell_cost * (ousted == SILENCE)
        if own_slot != _NONE:
            # In a shift, its own cell goes to the ousted node, if that has a packet to send there.
            swaps = ousted != SILENCE and _has_packet(first, own_slot * nodes + ousted)
            rise += _put(data, own_slot, cluster, ousted if swaps else SILENCE)
            rise -= cell_cost * (not swaps)
        if rise > allowed_rise:
            _put(data, slot, cluster, ousted)
            if own_slot != _NONE:
                _put(data, own_slot, cluster, node)


@inline_kernel
def _draw_packet(cost: Floats, by_group: Ints, starts: Ints, random: Ints) -> int:
    """Draw a packet of a random group (a node or a flow), favouring groups with a positive cost.

    Group g has the packets `by_group[starts[g] : starts[g + 1]]`. It returns `_NONE` if the group
    that is drawn has none.
    """
    group = draw_below(random, len(cost))
    for _ in range(_REDRAWS):
        group = group if cost[group] > 0 else draw_below(random, len(cost))
    packets = starts[group + 1] - starts[group]
    return by_group[starts[group] + draw_below(random, packets)] if packets else _NONE


@inline_kernel
def _has_packet(first: Ints, key: int) -> bool:
    """Return whether the queue with this key, which is slot × nodes + node, has a live packet."""
    return first[key + 1] > first[key]


@inline_kernel
def _own_cell(cycle: Cycle, slotframe: Ints, packet: int, random: Ints) -> int:
    """Return the slot of a cell that the packet's node has within its life, or `_NONE`.

    It looks from a random slot of the life on, and gives up after `_LOOKED_AT` slots.
    """
    node, life = cycle.node[packet], cycle.life[packet]
    start = draw_below(random, life)
    for step in range(min(life, _LOOKED_AT)):
        slot = (cycle.release[packet] + (start + step) % life) % cycle.length
        if slotframe[slot, cycle.cluster[node]] == node:
            return slot
    return _NONE


@inline_kernel
def _entry_served(first: Ints, entries: Ints, life: Ints, key: int, slot: int) -> int:
    """Return the entry that a cell serves, of the queue with this key, or `_NONE` if that is empty.

    Several packets take turns. Each has a stretch of 1 / its life on a line, and the slot's number
    picks a point on that line. So a packet's turns are spread evenly, and are the more frequent the
    shorter its life.
    """
    begin, end = first[key], first[key + 1]
    if end - begin < 2:
        return entries[begin] if end > begin else _NONE
    line = 0.0
    for at in range(begin, end):
        line += 1 / life[entries[at] // 2]
    point = line * (slot * _GOLDEN % 1)
    for at in range(begin, end):
        point -= 1 / life[entries[at] // 2]
        if point < 0:
            break
    return entries[at]


@inline_kernel
def _packet_served(cycle: Cycle, slot: int, node: int) -> int:
    """Return the packet that a node's cell in this slot serves, or `_NONE` if it has none then."""
    key = slot * len(cycle.cluster) + node
    return _entry_served(cycle.first, cycle.entries, cycle.life, key, slot) >> 1


@kernel
def _put(data: _SearchData, slot: int, cluster: int, node: int) -> float:
    """Give a cell to this node, or to `SILENCE`, and return the rise in the cost.

    It updates the −log of the loss of each sender in the slot whose sink hears the old or the new
    node, in every turn of the cycle, and the sums and costs that follow from those.
    """
    cycle, state = data.cycle, data.state
    first, entries, life, nodes = cycle.first, cycle.entries, cycle.life, len(cycle.cluster)
    power, alone = data.powers.power, data.powers.alone
    senders, on_air = state.slotframe[slot], state.on_air
    old = senders[cluster]
    senders[cluster] = node
    for sink in range(len(senders)):
        on_air[sink] = senders[sink] != SILENCE

    old_entry, rise = _NONE, 0.0
    if old != SILENCE:
        old_entry = _entry_served(first, entries, life, slot * nodes + old, slot)
        rise += _count_cells(state.cells, old_entry >> 1, -1, state.most_cells)
    if node != SILENCE:
        entry = _entry_served(first, entries, life, slot * nodes + node, slot)
        rise += _count_cells(state.cells, entry >> 1, 1, state.most_cells)

    for turn in range(data.powers.turns):
        matrix = (turn * cycle.length + slot) % len(power)
        if old != SILENCE:
            before, after = _set_neg_log_loss(data, turn, slot, cluster, old_entry, 0.0)
            rise = rise - before + after
        for sink in range(len(senders)):
            sender = senders[sink]
            if sender == SILENCE:
                continue
            hears_old = old != SILENCE and power[matrix, old, sink] > 0
            if hears_old or (node != SILENCE and power[matrix, node, sink] > 0):
                factor = interference_factor_beside(power, matrix, senders, on_air, sink)
                success = alone[matrix, sender] * factor
                neg_log_loss = -math.log(max(1 - success, _LEAST_LOSS))
                entry = _entry_served(first, entries, life, slot * nodes + sender, slot)
                before, after = _set_neg_log_loss(data, turn, slot, sink, entry, neg_log_loss)
                rise = rise - before + after
    return rise


@inline_kernel
def _count_cells(cells: Ints, packet: int, change: int, most_cells: int) -> float:
    """Add `change` to a packet's count of cells. Return the rise in the cost of having too many."""
    excess_before = max(cells[packet] - most_cells, 0)
    cells[packet] += change
    return _FORBIDDEN * (max(cells[packet] - most_cells, 0) - excess_before)


@inline_kernel
def _set_neg_log_loss(
    data: _SearchData, turn: int, slot: int, cluster: int, entry: int, neg_log_loss: float
) -> tuple[float, float]:
    """Set a cell's −log of the loss in one turn, and update the sums and the cost that follow.

    `entry` is the packet that the cell serves. It returns the cost of that packet's node or flow
    before and after. It must stay free of loops and branches, or Numba would count a reference to
    each array of `data` in each call.
    """
    cycle, powers, costs, state = data
    # An entry is 2 × packet + wrapped, and a wrapped packet was released in the turn before.
    packet, wrapped = entry >> 1, entry & 1
    released_in = turn - wrapped  # -1 is the last turn

    old_sum = state.packet_neg_log_loss[released_in, packet]
    new_sum = old_sum + neg_log_loss - state.neg_log_loss[turn, slot, cluster]
    state.packet_neg_log_loss[released_in, packet] = new_sum
    state.neg_log_loss[turn, slot, cluster] = neg_log_loss

    group = cycle.group[packet]
    more_loss = math.exp(-new_sum) - math.exp(-old_sum)
    state.loss[group] += cycle.fraction[packet] / powers.turns * more_loss
    old_cost = state.cost[group]
    state.cost[group] = _cost(
        state.loss[group], costs.price[group], costs.strictness[group], costs.goal[group]
    )
    return old_cost, state.cost[group]


@inline_kernel
def _cost(loss: float, price: float, strictness: float, goal: float) -> float:
    """Return price × loss, plus a cost for any amount by which log(loss) is above `goal`."""
    shortfall = max(math.log(max(loss, _LEAST_LOSS)) - goal, 0.0)
    return price * loss + cost_of_shortfall(shortfall, loss, strictness)


@inline_kernel
def cost_of_shortfall(shortfall: float, loss: float, strictness: float) -> float:
    """Return what it costs that the log of a group's `loss` is `shortfall` above its goal."""
    capped_strictness = min(strictness, 1)
    steepness = 1 + shortfall / 4 + 8 * capped_strictness * loss**2
    for_any = _COST_OF_ANY_SHORTFALL * capped_strictness * (shortfall > 0)
    return strictness * shortfall * steepness + for_any


@kernel
def _refill(data: _SearchData) -> None:
    """Work out anew each packet's −log of the loss, and each node's or flow's loss and cost.

    They are summed from the values that `data.state` keeps for the cells, and are stored there.
    """
    cycle, powers, costs, state = data
    turns, sums = powers.turns, state.packet_neg_log_loss
    sums[:], state.loss[:] = 0.0, 0.0
    for slot in range(cycle.length):
        for cluster, node in enumerate(state.slotframe[slot]):
            if node != SILENCE:
                key = slot * len(cycle.cluster) + node
                entry = _entry_served(cycle.first, cycle.entries, cycle.life, key, slot)
                packet, wrapped = entry // 2, entry % 2
                for turn, neg_log_loss in enumerate(state.neg_log_loss[:, slot, cluster]):
                    sums[(turn - wrapped) % turns, packet] += neg_log_loss
    for turn in range(turns):
        for packet, group in enumerate(cycle.group):
            state.loss[group] += cycle.fraction[packet] / turns * math.exp(-sums[turn, packet])
    for group in range(cycle.groups):
        state.cost[group] = _cost(
            state.loss[group], costs.price[group], costs.strictness[group], costs.goal[group]
        )


@kernel
def _prune(data: _SearchData) -> None:
    """Clear each cell whose own node or flow costs no more without it, from the last slot back."""
    cycle, state = data.cycle, data.state
    for slot in range(cycle.length - 1, -1, -1):
        for cluster in range(len(cycle.node_at)):
            node = state.slotframe[slot, cluster]
            if node != SILENCE:
                group = cycle.group[_packet_served(cycle, slot, node)]
                before = state.cost[group]
                _put(data, slot, cluster, SILENCE)
                if state.cost[group] > before + _ROUNDING:
                    _put(data, slot, cluster, node)


@kernel
def _serve_every_packet(data: _SearchData, free: int, may_share_a_slot: bool) -> None:
    """Give each packet that has no cell the first empty one of its life that adds no cost.

    The first `free` slots stay empty. So does a cell beside another cluster's, unless it
    `may_share_a_slot`.
    """
    cycle, state = data.cycle, data.state
    for packet, node in enumerate(cycle.node):
        cluster = cycle.cluster[node]
        for time in range(cycle.release[packet], cycle.release[packet] + cycle.life[packet]):
            if state.cells[packet]:
                break
            slot = time % cycle.length
            if slot < free or state.slotframe[slot, cluster] != SILENCE:
                continue
            if _packet_served(cycle, slot, node) != packet:
                continue
            if not may_share_a_slot and state.slotframe[slot].max() != SILENCE:
                continue
            if _put(data, slot, cluster, node) > _ROUNDING:
                _put(data, slot, cluster, SILENCE)
