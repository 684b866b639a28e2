"""`cyclic`: a table of cells that is planned beforehand and then repeated, as real sinks do."""

import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import MAX_ENTRIES, Cycle, channel_of, cycle_of, tables_of
from tdma_baselines.traffic.cycles.detection import traffic_cycle
from tdma_baselines.traffic.cycles.floor_search import Costs, FloorSearch
from tdma_baselines.traffic.cycles.mean_field import MeanField, PowerMean
from tdma_baselines.traffic.schedulers.base import PriorKnowledge
from tdma_baselines.traffic.schedulers.simple import Repeated
from tdma_gym.networks.network import SILENCE, members_of
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.flows import Releases
from tdma_gym.traffic.objectives import SOFTENING, Custom, Proportional, WorstNode
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.slotframe import MAX_LENGTH, Cells

_MOVES_FOR_A_CELL = 100  # and for each pair of clusters, as if there were at least four
_MOST_WORK = 4_000_000_000  # arithmetic steps: a few seconds
_MOST_TURNS = 16  # in which the links come round; beyond that, their mean is planned for
_FAIR_LENGTH = 48  # slots at least, so that nodes can take turns at being left out
_FEW_CYCLES, _SHORT = 4, 256  # an episode of no more cycles and slots is valued whole
_WIDTHS = 2  # of the largest cluster, in the length of a table for hidden traffic
_ORDERS = {Proportional: 0.01, WorstNode: -12.0, Custom: 0.01}  # of the `PowerMean`


class _Load(NamedTuple):
    """The packets that a table is planned for."""

    table_length: int
    cycle: Cycle  # on which the table is valued; it may be several tables long
    offered: Floats  # each node's worth in that cycle
    is_from_rates: bool  # whether releases are taken to come by chance, at each node's rate


class Cyclic(Repeated):
    """Its `cells` can be saved with `write_cells`."""

    plans_ahead = True

    def __init__(self, briefing: PriorKnowledge) -> None:
        limit, links = Deadline(0.6 * briefing.time_limit.remaining()), briefing.links
        load = _load_for(briefing)
        table = _plan(briefing._replace(time_limit=limit), load)
        caveats = []
        if load.is_from_rates and briefing.announced is not None:
            caveats.append("planned from the nodes' rates, since the traffic has no short cycle")
        if limit.cause:
            caveats.append("planned in haste, for lack of time")
        super().__init__(briefing, table, "; ".join(caveats))
        self.cells = (
            Cells(table, offsets=links.offsets, channels=links.channels) if links else Cells(table)
        )


def _plan(briefing: PriorKnowledge, load: _Load) -> Ints:
    net, links, limit = briefing.net, briefing.links, briefing.time_limit
    length, cycle, offered = load.table_length, load.cycle, load.offered
    if not offered.any():
        return np.full((1, net.clusters), SILENCE)
    channel = channel_of(net, links, cycle.length)
    if links and channel.turns > _MOST_TURNS:
        channel = channel_of(net.with_snr(links.snr.mean(axis=0)), None, cycle.length)
    search = MeanField(cycle, channel, np.full((length, net.clusters), SILENCE), briefing.seed)
    mean = _mean_for(briefing, offered)
    wanted, heat = _MOVES_FOR_A_CELL * max(net.clusters, 4) ** 2 * search.table.size, 1.0
    moves = min(wanted, _MOST_WORK // search.work + 1)
    if moves < wanted / 20 and (cycle.chance == 1).all() and length == cycle.length:
        # Too large to anneal from nothing, so the cheaper moves on the floors make a start.
        costs = Costs(3 * len(cycle.node) * mean.weight, *np.zeros((2, net.nodes)))
        start = FloorSearch(cycle, channel, costs, 0, briefing.seed)
        start.anneal(min(500 * len(cycle.node), 2_000_000), limit.part(0.5))
        search.table, heat = start.table, 0.1
    if isinstance(briefing.objective, Custom):  # steer by its gradient, where a first search ends
        search.anneal(mean, moves // 3 + 1, limit.part(0.3), heat)
        shares = np.where(offered > 0, search.shares().clip(0, 1), np.nan)
        slopes = briefing.objective.gradient(shares) * np.nan_to_num(shares + SOFTENING)
        mean = mean._replace(weight=(mean.weight + slopes / (slopes.sum() or 1)) / 2)
    search.anneal(mean, moves, limit, heat)
    return search.table


def _mean_for(briefing: PriorKnowledge, offered: Floats) -> PowerMean:
    objective, nodes = briefing.objective, briefing.net.nodes
    if objective is None:
        return PowerMean(offered / offered.sum(), np.ones(nodes), 1.0)
    targets = objective.targets_of(nodes)
    targets = targets / targets.max() if targets.any() else np.ones(nodes)
    return PowerMean((offered > 0) / np.count_nonzero(offered), targets, _ORDERS[type(objective)])


def _load_for(briefing: PriorKnowledge) -> _Load:
    """Return the announced packets of a cycle, if those are few enough, or else the rates."""
    known = briefing.announced
    if known is None:
        return _load_from_rates(briefing)
    length = _table_length(briefing, known)
    is_short_episode = known.horizon <= min(_FEW_CYCLES * length, _SHORT)
    valued_slots = known.horizon if is_short_episode else length  # its start and end then count
    if not _fits(known, valued_slots, briefing.net.nodes):
        return _load_from_rates(briefing)
    own = known.subset(known.release < valued_slots)
    packets = Releases(own.node, own.release, own.deadline - own.release, own.worth(briefing.net))
    cycle, offered = _cycle_of(briefing, valued_slots, packets, np.ones(own.packets))
    return _Load(length, cycle, offered, is_from_rates=False)


def _table_length(briefing: PriorKnowledge, known: Traffic) -> int:
    """Return the length of a table for announced traffic, which is a multiple of its cycle."""
    length = _for_links(traffic_cycle(known), briefing)
    if briefing.objective:
        return length * max(min(_FAIR_LENGTH, known.horizon) // length, 1)
    return length


def _load_from_rates(briefing: PriorKnowledge) -> _Load:
    """Return a short cycle, in each slot of which each node may release a packet by chance."""
    net, width = briefing.net, members_of(briefing.net).shape[1]
    length = _for_links(_WIDTHS * width, briefing)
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


def _for_links(length: int, briefing: PriorKnowledge) -> int:
    """A multiple of the length in which announced tables come round too, if that is short."""
    both = math.lcm(length, len(tables_of(briefing.net, briefing.links)))
    return both if both <= min(briefing.horizon, _SHORT) else length


def _fits(known: Traffic, length: int, nodes: int) -> bool:
    lives = np.minimum(known.deadline - known.release, length)[known.release < length]
    return length <= MAX_LENGTH and max(length * nodes, lives.sum()) <= MAX_ENTRIES


def _rates(briefing: PriorKnowledge, width: int) -> Floats:
    """As `Traffic.rates`. With nothing known, every node is as busy as a sink allows."""
    known, nodes = briefing.announced, briefing.net.nodes
    if known is not None:
        count = np.bincount(known.node, minlength=nodes)
        parts = known.deadline - known.release, known.weight
        means = [np.bincount(known.node, part, nodes) / np.maximum(count, 1) for part in parts]
        return np.column_stack([np.minimum(count / known.horizon, 1), *means])
    if briefing.rates is not None and briefing.rates[:, 0].any():
        return briefing.rates
    return np.tile([1 / width, width, 1], (nodes, 1))
