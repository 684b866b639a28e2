"""`cyclic`: a slotframe that is planned beforehand and then repeated, as real sinks do.

It first chooses the *load* to plan for: one cycle of the announced packets, or else packets that
come by chance at each node's rate. `MeanField` then anneals a slotframe on that load.
"""

import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import (
    MAX_ENTRIES,
    Cycle,
    CyclePowers,
    cycle_of,
    cycle_powers,
    snr_matrices_of,
)
from tdma_baselines.traffic.cycles.detection import traffic_cycle
from tdma_baselines.traffic.cycles.guarantee_search import Costs, GuaranteeSearch
from tdma_baselines.traffic.cycles.mean_field import MeanField, PowerMean
from tdma_baselines.traffic.schedulers.base import PriorKnowledge
from tdma_baselines.traffic.schedulers.simple import Repeated
from tdma_gym.networks.network import SILENCE, nodes_by_cluster
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.flows import Releases
from tdma_gym.traffic.objectives import SOFTENING, Custom, Proportional, WorstNode
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.slotframe import MAX_LENGTH, Cells

_TIME_FOR_PLANNING = 0.6  # the fraction of the scheduler's time limit

# The length of a slotframe, and of the cycle on which it is valued.
# Under a fair objective, whole cycles fill up to so many slots, so that nodes take turns at losing.
_FAIR_LENGTH = 48
_FEW_CYCLES, _SHORT = 4, 256  # an episode of no more cycles and slots is valued whole
_WIDTHS = 2  # of the largest cluster, in the length of a slotframe for hidden traffic
_MOST_TURNS = 16  # in which the links come round; beyond that, their mean is planned for

# The annealing.
_MOVES_FOR_A_CELL = 100  # times max(clusters, 4)²
_MOST_WORK = 4_000_000_000  # arithmetic steps: a few seconds
# The order of the `PowerMean`: near 0 it is the geometric mean, and far below 0 near the minimum.
_ORDERS = {Proportional: 0.01, WorstNode: -12.0, Custom: 0.01}

# The start from guaranteed ratios, for a slotframe that is too large to anneal from nothing.
_TOO_LARGE = 20  # it is too large if it wants over so many times the moves that it can afford
_PRICE_OF_A_PACKET = 3  # about what its loss costs in a `GuaranteeSearch`
_START_MOVES_FOR_A_PACKET, _MOST_START_MOVES = 500, 2_000_000
_HEAT_AFTER_A_START = 0.1  # over that of a search from nothing


class _Load(NamedTuple):
    """The packets that a slotframe is planned for."""

    slotframe_length: int
    cycle: Cycle  # on which the slotframe is valued; it may be several slotframes long
    offered: Floats  # each node's worth in that cycle
    is_from_rates: bool  # whether releases are taken to come by chance, at each node's rate


class Cyclic(Repeated):
    """Plans one slotframe before the episode, and repeats it whatever the queues hold.

    Attributes:
        cells: The slotframe, which `write_cells` can save.
    """

    plans_ahead = True

    def __init__(self, briefing: PriorKnowledge) -> None:
        """Plan the slotframe within part of the time limit, and note any caveats on it."""
        limit = Deadline(_TIME_FOR_PLANNING * briefing.time_limit.remaining())
        load = _load_for(briefing)
        slotframe = _plan(briefing._replace(time_limit=limit), load)
        caveats = []
        if load.is_from_rates and briefing.announced is not None:
            caveats.append("planned from the nodes' rates, since the traffic has no short cycle")
        if limit.cause:
            caveats.append("planned in haste, for lack of time")
        super().__init__(briefing, slotframe, "; ".join(caveats))
        if links := briefing.links:
            self.cells = Cells(slotframe, offsets=links.offsets, channels=links.channels)
        else:
            self.cells = Cells(slotframe)


def _plan(briefing: PriorKnowledge, load: _Load) -> Ints:
    """Return a slotframe for the packets of `load`, annealed on the objective's expected value.

    The time limit may cut the annealing short. If no worth is offered, it is one silent slot.
    """
    clusters, limit = briefing.net.clusters, briefing.time_limit
    if not load.offered.any():
        return np.full((1, clusters), SILENCE)
    powers = _powers_for(briefing, load.cycle)
    empty = np.full((load.slotframe_length, clusters), SILENCE)
    search = MeanField(load.cycle, powers, empty, briefing.seed)
    mean = _mean_for(briefing, load.offered)

    wanted_moves = _MOVES_FOR_A_CELL * max(clusters, 4) ** 2 * empty.size
    moves = min(wanted_moves, _MOST_WORK // search.work + 1)
    heat = 1.0
    if moves < wanted_moves / _TOO_LARGE and _suits_guarantee_search(load):
        search.slotframe = _start_from_guaranteed_ratios(briefing, load.cycle, powers, mean)
        heat = _HEAT_AFTER_A_START
    if isinstance(briefing.objective, Custom):
        # A short first search finds the delivery ratios at which to take the gradient.
        search.anneal(mean, moves // 3 + 1, limit.part(0.3), heat)
        ratios = np.where(load.offered > 0, search.delivery_ratios().clip(0, 1), np.nan)
        mean = _steered_by_gradient(mean, briefing.objective, ratios)
    search.anneal(mean, moves, limit, heat)
    return search.slotframe


def _powers_for(briefing: PriorKnowledge, cycle: Cycle) -> CyclePowers:
    """Return the powers that a cycle's slots meet, or their mean if the links repeat too slowly.

    That is so if they come round only after more than `_MOST_TURNS` cycles.
    """
    net, links = briefing.net, briefing.links
    powers = cycle_powers(net, links, cycle.length)
    if links and powers.turns > _MOST_TURNS:
        return cycle_powers(net.with_snr(links.snr.mean(axis=0)), None, cycle.length)
    return powers


def _suits_guarantee_search(load: _Load) -> bool:
    """Return whether every release is certain, and the slotframe is as long as the cycle."""
    return bool((load.cycle.chance == 1).all()) and load.slotframe_length == load.cycle.length


def _start_from_guaranteed_ratios(
    briefing: PriorKnowledge, cycle: Cycle, powers: CyclePowers, mean: PowerMean
) -> Ints:
    """Return a first slotframe from a cheaper `GuaranteeSearch`, in half the time left."""
    packets, zeros = len(cycle.node), np.zeros(briefing.net.nodes)
    costs = Costs(price=_PRICE_OF_A_PACKET * packets * mean.weight, strictness=zeros, goal=zeros)
    search = GuaranteeSearch(cycle, powers, costs, free=0, seed=briefing.seed)
    moves = min(_START_MOVES_FOR_A_PACKET * packets, _MOST_START_MOVES)
    search.anneal(moves, briefing.time_limit.part(0.5))
    return search.slotframe


def _steered_by_gradient(mean: PowerMean, objective: Custom, ratios: Floats) -> PowerMean:
    """Return the mean with its weights moved halfway to those that follow a user's objective.

    The mean is nearly geometric, so its gradient in a delivery ratio x goes as weight / (x + 0.01).
    It follows the objective at these `ratios` if weight ∝ the objective's gradient × (x + 0.01).
    """
    wanted = objective.gradient(ratios) * np.nan_to_num(ratios + SOFTENING)
    return mean._replace(weight=(mean.weight + wanted / (wanted.sum() or 1)) / 2)


def _mean_for(briefing: PriorKnowledge, offered: Floats) -> PowerMean:
    """Return the power mean of the delivery ratios that stands in for the objective."""
    objective, nodes = briefing.objective, briefing.net.nodes
    if objective is None:
        return PowerMean(offered / offered.sum(), np.ones(nodes), 1.0)
    targets = objective.targets_of(nodes)
    targets = targets / targets.max() if targets.any() else np.ones(nodes)
    alike = (offered > 0) / np.count_nonzero(offered)
    return PowerMean(alike, targets, _ORDERS[type(objective)])


def _load_for(briefing: PriorKnowledge) -> _Load:
    """Return the packets to plan a slotframe for, with that slotframe's length.

    They are one cycle of the announced traffic, or a short episode whole. If the traffic is hidden
    or too large, they are releases by chance at each node's rate.
    """
    known = briefing.announced
    if known is None:
        return _load_from_rates(briefing)
    length = _slotframe_length(briefing, known)
    is_short_episode = known.horizon <= min(_FEW_CYCLES * length, _SHORT)
    valued_slots = known.horizon if is_short_episode else length  # its start and end then count
    if not _fits(known, valued_slots, briefing.net.nodes):
        return _load_from_rates(briefing)
    own = known.subset(known.release < valued_slots)
    packets = Releases(own.node, own.release, own.deadline - own.release, own.worth(briefing.net))
    cycle, offered = _cycle_of(briefing, valued_slots, packets, np.ones(own.packets))
    return _Load(length, cycle, offered, is_from_rates=False)


def _slotframe_length(briefing: PriorKnowledge, known: Traffic) -> int:
    """Return the length of a slotframe for announced traffic: a multiple of its cycle.

    Where that stays short, the links repeat in it too. A fair objective gets as many such lengths
    as fit in `_FAIR_LENGTH` slots and in the horizon, but at least one.
    """
    length = _stretched_for_links(traffic_cycle(known), briefing)
    if briefing.objective:
        return length * max(min(_FAIR_LENGTH, known.horizon) // length, 1)
    return length


def _load_from_rates(briefing: PriorKnowledge) -> _Load:
    """Return a short cycle, in each slot of which each node may release a packet by chance."""
    net, width = briefing.net, nodes_by_cluster(briefing.net).shape[1]
    length = _stretched_for_links(_WIDTHS * width, briefing)
    slot, node = np.indices((length, net.nodes)).reshape(2, -1)
    chance, life, weight = _rates(briefing, width)[node].T
    life = np.rint(life).clip(1).astype(np.int64)
    packets = Releases(node, slot, life, weight * net.weights[node] * (chance > 0))
    cycle, offered = _cycle_of(briefing, length, packets, chance)
    return _Load(length, cycle, offered, is_from_rates=True)


def _cycle_of(
    briefing: PriorKnowledge, slots: int, packets: Releases, chance: Floats
) -> tuple[Cycle, Floats]:
    """Return the cycle of those packets that have any worth, and each node's worth in it."""
    kept = packets.weight > 0
    packets = packets.select(kept)
    cycle = cycle_of(briefing.net, slots, packets, chance[kept])
    offered = np.bincount(packets.node, packets.weight * cycle.chance, briefing.net.nodes)
    return cycle, offered.astype(float)


def _stretched_for_links(length: int, briefing: PriorKnowledge) -> int:
    """Return the least multiple of a length in which the announced links come round too.

    If that is above the horizon or `_SHORT` slots, it returns the length as it is.
    """
    both = math.lcm(length, len(snr_matrices_of(briefing.net, briefing.links)))
    return both if both <= min(briefing.horizon, _SHORT) else length


def _fits(known: Traffic, length: int, nodes: int) -> bool:
    """Return whether the first `length` slots of the traffic are small enough to be a `Cycle`."""
    lives = np.minimum(known.deadline - known.release, length)[known.release < length]
    return length <= MAX_LENGTH and max(length * nodes, lives.sum()) <= MAX_ENTRIES


def _rates(briefing: PriorKnowledge, width: int) -> Floats:
    """Return each node's chance of a release in a slot, mean life and mean weight: (nodes, 3).

    With nothing known, every node is as busy as a sink with `width` nodes allows.
    """
    known, nodes = briefing.announced, briefing.net.nodes
    if known is not None:
        count = np.bincount(known.node, minlength=nodes)
        chance = np.minimum(count / known.horizon, 1)
        life = np.bincount(known.node, known.deadline - known.release, nodes) / np.maximum(count, 1)
        weight = np.bincount(known.node, known.weight, nodes) / np.maximum(count, 1)
        return np.column_stack([chance, life, weight])
    if briefing.rates is not None and briefing.rates[:, 0].any():
        return briefing.rates
    return np.tile([1 / width, width, 1], (nodes, 1))
