"""What is to be planned for, and what each node and sink could do if nothing interfered."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tdma_baselines.traffic.cycles.cycle import tables_of
from tdma_gym.cells import Cells
from tdma_gym.errors import InputError, of_type, real_array, whole_number
from tdma_gym.files.deployments.links.lists import averages_channels
from tdma_gym.flows import Flows, Releases
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.sources import get_links
from tdma_gym.links.tables import Links
from tdma_gym.network import Network
from tdma_gym.radio import chances_alone
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic import check_carries_traffic

USUAL_TARGET = 0.99
MOST_SURE = 40.0  # the −log(1 − p) of a try that cannot fail, as far as a float can tell
_LEAST_TARGET, _MOST_TARGET = 1e-6, 1 - 1e-9
_MOST_DB = 200.0


@dataclass(frozen=True, eq=False)
class Site:
    """A deployment with its flows.

    Attributes:
        targets: Each node's, or NaN if it has no flow.
        links: Those of hopping, or None on one channel.
        beacon_slots: So many slots at the start of the cycle get no cell.
    """

    net: Network
    flows: Flows
    targets: Floats
    links: Links | None
    beacon_slots: int = 0

    @classmethod
    def of(
        cls, net: Network, flows: Flows, target: Any, links: Any, beacon_slots: int = 0
    ) -> "Site":
        """From the arguments of `plan`."""
        check_carries_traffic(net)
        of_type("flows", flows, Flows).check(net)
        net = net.replace(weights=np.ones(net.nodes))  # a share does not depend on them
        if whole_number("beacon_slots", beacon_slots) >= flows.cycle():
            raise InputError(f"the beacons would fill the whole cycle, of {flows.cycle()} slots")
        return cls(net, flows, _targets(net, flows, target), _hopping(net, links), beacon_slots)

    @cached_property
    def cycle(self) -> int:
        return self.flows.cycle()

    @cached_property
    def packets(self) -> Releases:
        """Those of one cycle."""
        return self.flows.releases(self.cycle)

    @cached_property
    def tables(self) -> Floats:
        return tables_of(self.net, self.links)

    @cached_property
    def span(self) -> int:
        """The slots after which the flows and the powers both repeat."""
        return math.lcm(self.cycle, len(self.tables))

    @property
    def is_averaged(self) -> bool:
        """Whether each channel is given the mean of a trace's powers, in place of its own."""
        own = np.arange(self.net.nodes), self.net.cluster
        is_usual = all(np.array_equal(table[own], self.net.snr[own]) for table in self.tables)
        return is_usual and averages_channels(self.net)

    @cached_property
    def overlapping(self) -> Bools:
        """For each node, whether it can hold two packets at once."""
        order = np.lexsort((self.packets.slot, self.packets.node))
        node, slot, life, _ = self.packets.select(order)
        is_last = np.append(node[1:] != node[:-1], True)
        next_cycle = slot[np.searchsorted(node, node)] + self.cycle
        following = np.where(is_last, next_cycle, np.roll(slot, -1))
        return np.bincount(node, slot + life > following, self.net.nodes) > 0

    def of_nodes(self, nodes: list[int]) -> "Site":
        """With only their flows, whose cycle may be shorter."""
        return replace(self, flows=self.flows.of_nodes(nodes), beacon_slots=0)

    def cells(self, table: Ints) -> Cells:
        if self.links is None:
            return Cells(table, offsets=(0,) * self.net.clusters)
        return Cells(table, offsets=self.links.offsets, channels=self.links.channels)

    def alone(self, gain_db: Any = 0.0) -> Floats:
        """(tables, nodes): the chance of a try in an empty slot, with so much more power."""
        own = self.tables[:, np.arange(self.net.nodes), self.net.cluster]
        margins = own * 10 ** (gain_db / 10) / self.net.threshold
        return chances_alone(margins.ravel()).reshape(own.shape)

    def shares_alone(self, gain_db: Any = 0.0, wanted: Bools | None = None) -> Floats:
        """Each node's share if every packet could be tried in all of its life but the beacons."""
        kept = slice(None) if wanted is None else wanted[self.packets.node]
        node, slot, life, weight = self.packets.select(kept)
        sureties, cycles = surety(self.alone(gain_db)), np.arange(0, self.span, self.cycle)[:, None]
        everyone = np.arange(self.net.nodes)
        beacons = _running_sum(sureties, cycles + self.beacon_slots, everyone)
        beacons -= _running_sum(sureties, cycles, everyone)  # (cycles of a span, nodes)

        def up_to(time: Ints) -> Floats:
            start = time // self.cycle * self.cycle
            begun = _running_sum(sureties, np.minimum(time, start + self.beacon_slots), node)
            begun -= _running_sum(sureties, start, node)
            earlier = _running_sum(beacons, time // self.cycle, node)
            return _running_sum(sureties, time, node) - begun - earlier

        return self.shares_of(node, weight, up_to(cycles + slot + life) - up_to(cycles + slot))

    def shares_of(self, node: Ints, weight: Floats, sureties: Floats) -> Floats:
        """From the packets' summed `surety`, (cycles, packets). NaN for a node with no packet."""
        lost = np.bincount(node, weight * np.exp(-sureties).mean(axis=0), self.net.nodes)
        offered = np.bincount(node, weight, self.net.nodes)
        return 1 - lost / np.where(offered > 0, offered, np.nan)

    @cached_property
    def lacking_db(self) -> Floats:
        """What each node lacks to meet its target even alone: 0, some dB, or infinity."""
        fails = self.shares_alone() < self.targets
        if not fails.any():
            return np.zeros(self.net.nodes)
        low, high = np.zeros(self.net.nodes), np.full(self.net.nodes, _MOST_DB)
        for _ in range(16):
            middle = (low + high) / 2
            enough = self.shares_alone(middle, fails) >= self.targets
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(fails, np.where(high < _MOST_DB, high, np.inf), 0.0)

    @cached_property
    def cells_needed(self) -> Floats:
        """For each sink, about the cells of a cycle that its nodes would need with no interference.

        Those that fail even alone are left out, and a node's best channel stands for all.
        """
        able = np.flatnonzero((self.lacking_db == 0) & ~np.isnan(self.targets))
        each, allowed = surety(self.alone().max(axis=0))[able], 1 - self.targets[able]
        tries = np.floor(-np.log(allowed) / each)
        # Some packets get one cell more, so that the mean loss is what the target allows.
        more = (np.exp(-tries * each) - allowed) / (np.exp(-tries * each) * -np.expm1(-each))
        # In a queue, the cells that one packet leaves over serve the next.
        tries = np.where(self.overlapping[able], (1 - allowed) / -np.expm1(-each), tries + more)
        packets = np.bincount(self.packets.node, minlength=self.net.nodes)[able]
        cells = np.ceil(packets * tries - 1e-6)
        return np.bincount(self.net.cluster[able], cells, self.net.clusters).astype(float)

    @property
    def overloaded(self) -> list[int]:
        """The clusters that need more cells than a cycle has, the worst first."""
        order = np.argsort(-self.cells_needed, kind="stable")
        return order[self.cells_needed[order] > self.cycle - self.beacon_slots].tolist()


def surety(success: Floats) -> Floats:
    """−log(1 − p). The sum over a packet's tries is minus the log of its chance of loss."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-success), MOST_SURE)


def _running_sum(values: Floats, count: Ints, column: Ints) -> Floats:
    """The sum of a column's first `count` values, where the rows repeat for ever."""
    sums = np.cumsum(np.pad(values, ((1, 0), (0, 0))), 0)
    rounds, rest = divmod(count, len(values))
    return rounds * sums[-1, column] + sums[rest, column]


def _targets(net: Network, flows: Flows, target: Any) -> Floats:
    """A node's is the highest among its flows. `target` serves the flows that have none."""
    given = real_array("target", USUAL_TARGET if target is None else target)
    if given.shape not in ((), (net.nodes,)):
        raise InputError(f"target needs one number, or one for each of {net.nodes} nodes")
    if target is not None and not np.isnan(flows.target).any():
        raise InputError("every flow has a target of its own, so the one given would not be used")
    wanted = np.where(
        np.isnan(flows.target), np.broadcast_to(given, net.nodes)[flows.node], flows.target
    )
    if len(wrong := wanted[(wanted < _LEAST_TARGET) | (wanted > _MOST_TARGET)]):
        raise InputError(
            f"a target is a share above 0 and under 1, such as 0.99, and not {wrong[0]:g}: with "
            "fading, no packet is certain"
        )
    targets = np.full(net.nodes, np.nan)
    np.fmax.at(targets, flows.node, wanted)
    return targets


def _hopping(net: Network, given: Any) -> Links | None:
    links = get_links(given)
    if isinstance(links, Hopping):
        links = links.sample(net, 1)
    if links is None:
        return None
    if not (isinstance(links, Links) and links.channels and links.announced):
        raise InputError(
            "a table is planned for steady links or for hopping. To try one on other links, score "
            "its cells there"
        )
    links.check(net)
    return links
