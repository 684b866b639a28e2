"""A deployment whose clocks are in step with the table, so that every release's slot is known."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tdma_baselines.planning.deployment import Deployment, surety
from tdma_baselines.traffic.cycles.cycle import MAX_ENTRIES
from tdma_gym.cells import Cells
from tdma_gym.flows import Releases
from tdma_gym.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Site(Deployment):
    """A deployment whose flows keep their phases. Its table is as long as their common cycle."""

    @cached_property
    def cycle(self) -> int:
        """The slots after which the flows repeat."""
        return self.flows.cycle()

    @cached_property
    def packets(self) -> Releases:
        """The packets of one cycle."""
        return self.flows.releases(self.cycle)

    @cached_property
    def flow_of_packet(self) -> Ints:
        """The flow of each of those packets."""
        return self.flows.flow_of_packets(self.cycle)

    @cached_property
    def span(self) -> int:
        """The slots after which the flows and the powers both repeat."""
        return math.lcm(self.cycle, len(self.tables))

    @property
    def is_too_long_to_search(self) -> bool:
        """Whether a cycle has more slots and lives than the search for a table can hold."""
        lives = np.minimum(self.packets.life, self.cycle).sum()
        return max(self.cycle * self.net.nodes, lives) > MAX_ENTRIES

    @cached_property
    def overlapping(self) -> Bools:  # type: ignore[override]
        """For each node, whether it can hold two packets at once."""
        order = np.lexsort((self.packets.slot, self.packets.node))
        node, slot, life, _ = self.packets.select(order)
        is_last = np.append(node[1:] != node[:-1], True)
        next_cycle = slot[np.searchsorted(node, node)] + self.cycle
        following = np.where(is_last, next_cycle, np.roll(slot, -1))
        return np.bincount(node, slot + life > following, self.net.nodes) > 0

    @property
    def slots_counted(self) -> int:
        return self.cycle

    @property
    def room(self) -> int:
        return self.cycle - self.beacon_slots

    def cells(self, table: Ints) -> Cells:
        return replace(
            super().cells(table), tries=(self.tries,) * self.net.nodes if self.tries else ()
        )

    def limits_on_tries(self, cells: Cells) -> Ints:
        """Return each node's limit on tries under this table. 0 stands for no limit."""
        return np.array(cells.tries or (self.tries or 0,) * self.net.nodes)

    def shares_alone(self, gain_db: Floats | float = 0.0, wanted: Bools | None = None) -> Floats:
        """Here each packet is tried in every slot of its life but the beacons', up to the limit."""
        kept = slice(None) if wanted is None else wanted[self.packets.node]
        node, slot, life, _ = self.packets.select(kept)
        sureties = surety(self.alone(gain_db))
        release = slot + np.arange(0, self.span, self.cycle)[:, None]  # (cycles of a span, packets)
        in_life = self._sum_before(sureties, release + life, node)
        in_life -= self._sum_before(sureties, release, node)
        if self.tries:
            in_life = np.minimum(in_life, self.tries * sureties.max(axis=0)[node])
        return self.shares_of(self.flow_of_packet[kept], in_life)

    def shares_of(self, flow: Ints, sureties: Floats) -> Floats:
        """Return each flow's share, or NaN if it has none of these packets.

        Args:
            flow: The flow of each packet.
            sureties: (cycles, packets): the `surety` of each packet's tries together.
        """
        flows = len(self.flows.node)
        lost = np.bincount(flow, np.exp(-sureties).mean(axis=0), flows)
        packets = np.bincount(flow, minlength=flows)
        return 1 - lost / np.where(packets > 0, packets, np.nan)

    @cached_property
    def cells_needed(self) -> Floats:  # type: ignore[override]
        """Nodes that fail even alone are left out, and a node's best channel stands for all."""
        able = np.flatnonzero(self.lacking_db[self.flows.node] == 0)
        node = self.flows.node[able]
        each, allowed = surety(self.alone().max(axis=0))[node], 1 - self.flow_targets[able]
        tries = np.floor(-np.log(allowed) / each)
        # Some packets get one cell more, so that the mean loss is what the target allows.
        more = (np.exp(-tries * each) - allowed) / (np.exp(-tries * each) * -np.expm1(-each))
        # In a queue, the cells that one packet leaves over serve the next.
        tries = np.where(self.overlapping[node], (1 - allowed) / -np.expm1(-each), tries + more)
        packets = np.bincount(self.flow_of_packet)[able]
        cells = np.ceil(np.bincount(node, packets * tries, self.net.nodes) - 1e-6)
        return np.bincount(self.net.cluster, cells, self.net.clusters).astype(float)

    def _sum_before(self, sureties: Floats, time: Ints, node: Ints) -> Floats:
        """Return the sum of a node's sureties over the slots before a time, but the beacons'.

        `sureties` is (tables, nodes), and its rows repeat for ever.
        """
        everyone, starts = np.arange(self.net.nodes), np.arange(0, self.span, self.cycle)[:, None]
        in_beacons = _running_sum(sureties, starts + self.beacon_slots, everyone)
        in_beacons -= _running_sum(sureties, starts, everyone)  # (cycles of a span, nodes)
        in_earlier_beacons = _running_sum(in_beacons, time // self.cycle, node)
        start = time // self.cycle * self.cycle
        in_own_beacons = _running_sum(sureties, np.minimum(time, start + self.beacon_slots), node)
        in_own_beacons -= _running_sum(sureties, start, node)
        return _running_sum(sureties, time, node) - in_own_beacons - in_earlier_beacons


def _running_sum(values: Floats, count: Ints, column: Ints) -> Floats:
    """Return the sum of a column's first `count` values, where the rows repeat for ever."""
    sums = np.cumsum(np.pad(values, ((1, 0), (0, 0))), 0)
    rounds, rest = divmod(count, len(values))
    return rounds * sums[-1, column] + sums[rest, column]
