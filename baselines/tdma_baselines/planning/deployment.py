"""What is to be planned for, whether or not the nodes' clocks are in step with the table."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tdma_baselines.traffic.cycles.cycle import tables_of
from tdma_gym.cells import MAX_TRIES, Cells
from tdma_gym.errors import InputError, of_type, real_array, whole_number
from tdma_gym.files.deployments.links.lists import averages_channels
from tdma_gym.flows import Flows
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.sources import get_links
from tdma_gym.links.tables import Links
from tdma_gym.network import SILENCE, Network
from tdma_gym.radio import chances_alone, success_chances
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.caller import option
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic import check_carries_traffic

USUAL_TARGET = 0.99
MOST_SURE = 40.0  # the −log(1 − p) of a try that cannot fail, as far as a float can tell
ROUNDING = 1e-9  # is taken off each packet's summed surety, so that rounding cannot meet a target
_LEAST_TARGET, _MOST_TARGET = 1e-6, 1 - 1e-9
_MOST_DB = 200.0
_MOST_TRIES_ADVISED = 32
_HALVINGS = 16  # in the search for the power that a node lacks


@dataclass(frozen=True, eq=False)
class Deployment:
    """A network with its flows and their targets. A subclass says when packets are released.

    Attributes:
        targets: Each node's highest, or NaN if it has no flow.
        links: Those of hopping, or None on one channel.
        beacon_slots: So many slots at the start of the table get no cell.
        tries: The most tries that a radio is to make of one packet, or None if that was not said.
        notes: What the verdict must add on how this kind of planning was chosen.
    """

    net: Network
    flows: Flows
    targets: Floats
    links: Links | None
    beacon_slots: int = 0
    tries: int | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        net: Network,
        flows: Flows,
        target: Any,
        links: Any,
        beacon_slots: int = 0,
        tries: int | None = None,
    ) -> Self:
        """Check the arguments of `plan`, and give every flow its target."""
        check_carries_traffic(net)
        of_type("flows", flows, Flows).check(net)
        whole_number("beacon_slots", beacon_slots)
        if tries is not None and whole_number("tries", tries, 1) > MAX_TRIES:
            raise InputError(f"tries must be at most {MAX_TRIES}, not {tries}")
        net = net.replace(weights=np.ones(net.nodes))  # a share does not depend on them
        flows = replace(flows, target=_flow_targets(net, flows, target))
        targets = np.full(net.nodes, np.nan)
        np.fmax.at(targets, flows.node, flows.target)
        return cls(net, flows, targets, _hopping(net, links), beacon_slots, tries)

    @property
    def flow_targets(self) -> Floats:
        """Each flow's target. In the pickles of an earlier release, only its node may have one."""
        return np.where(
            np.isnan(self.flows.target), self.targets[self.flows.node], self.flows.target
        )

    @cached_property
    def tables(self) -> Floats:
        """(tables, nodes, clusters): the powers that slots use in turn."""
        return tables_of(self.net, self.links)

    @property
    def is_averaged(self) -> bool:
        """Whether each channel is given the mean of a trace's powers, in place of its own."""
        own = np.arange(self.net.nodes), self.net.cluster
        is_usual = all(np.array_equal(table[own], self.net.snr[own]) for table in self.tables)
        return is_usual and averages_channels(self.net)

    @property
    def overlapping(self) -> Bools:
        """For each node, whether its figures have to be simulated."""
        return np.zeros(self.net.nodes, bool)

    @property
    def most_tries(self) -> int | None:
        """The highest limit on tries that a node may be given, or None if there is no limit."""
        return self.tries

    @property
    def slots_counted(self) -> int:
        """The slots for which `cells_needed` counts."""
        raise NotImplementedError

    @property
    def room(self) -> int:
        """The cells that one sink can have in `slots_counted`."""
        return self.slots_counted

    @property
    def cells_needed(self) -> Floats:
        """For each sink, about the cells that its nodes would need with no interference."""
        raise NotImplementedError

    @property
    def overloaded(self) -> list[int]:
        """The clusters that need more cells than there is room for, the worst first."""
        order = np.argsort(-self.cells_needed, kind="stable")
        return order[self.cells_needed[order] > self.room].tolist()

    def shares_alone(self, gain_db: Any = 0.0, wanted: Bools | None = None) -> Floats:
        """Return the most that any table could give each flow, if nothing interfered.

        Args:
            gain_db: More power for every node, or for each.
            wanted: The nodes whose flows are asked about. Those of the others may get NaN.
        """
        raise NotImplementedError

    @cached_property
    def lacking_db(self) -> Floats:
        """What each node lacks to meet its flows' targets even alone: 0, some dB, or infinity."""
        fails = self.nodes_short(self.shares_alone())
        if not fails.any():
            return np.zeros(self.net.nodes)
        low, high = np.zeros(self.net.nodes), np.full(self.net.nodes, _MOST_DB)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            too_little = self.nodes_short(self.shares_alone(middle, fails))
            low, high = np.where(too_little, middle, low), np.where(too_little, high, middle)
        return np.where(fails, np.where(high < _MOST_DB, high, np.inf), 0.0)

    @cached_property
    def tries_lacking(self) -> dict[int, int]:
        """For each node that only the limit on tries holds back, the least limit that would do."""
        found: dict[int, int] = {}
        fails = self.lacking_db > 0
        for tries in range(self.most_tries + 1, _MOST_TRIES_ADVISED + 1) if self.most_tries else ():
            if fails.any():
                still = fails & self.nodes_short(replace(self, tries=tries).shares_alone(0, fails))
                found |= dict.fromkeys(np.flatnonzero(fails & ~still).tolist(), tries)
                fails = still
        return found

    def nodes_short(self, flow_shares: Floats) -> Bools:
        """Return for each node whether one of its flows is not sure of its target, as with NaN."""
        is_met = flow_shares >= self.flow_targets
        return np.bincount(self.flows.node, ~is_met, self.net.nodes) > 0

    def weakest_flows(self, flow_shares: Floats) -> Ints:
        """Return the flow of each node that is least sure of its target, or -1 if it has none."""
        is_met = flow_shares >= self.flow_targets
        excess_loss = np.nan_to_num((1 - flow_shares) / (1 - self.flow_targets), nan=np.inf)
        weakest = np.full(self.net.nodes, -1)
        for flow in np.lexsort((self.flow_targets, excess_loss, ~is_met)):  # the weakest is last
            weakest[self.flows.node[flow]] = flow
        return weakest

    def alone(self, gain_db: Any = 0.0) -> Floats:
        """Return (tables, nodes): the chance of a try in an empty slot, with so much more power."""
        own = self.tables[:, np.arange(self.net.nodes), self.net.cluster]
        margins = own * 10 ** (gain_db / 10) / self.net.threshold
        return chances_alone(margins.ravel()).reshape(own.shape)

    def cells(self, table: Ints) -> Cells:
        """Return a table as `Cells`, with this deployment's hopping."""
        if self.links is None:
            return Cells(table, offsets=(0,) * self.net.clusters)
        return Cells(table, offsets=self.links.offsets, channels=self.links.channels)

    def check_fits(self, cells: Cells) -> None:
        """Raise `InputError` if a table is for another network, other hopping or more tries."""
        cells.check(self.net)
        cells.check_hopping(self.links)
        if cells.tries and self.tries and max(cells.tries) > self.tries:
            name = self.net.node_ids[int(np.argmax(cells.tries))]
            raise InputError(
                f"the table gives node {name} {max(cells.tries)} tries, which is more than "
                f"{option('tries', self.tries)}"
            )

    def cell_sureties(self, cells: Cells) -> tuple[Ints, Floats]:
        """Return the table and each cell's `surety`, if all the cells of its slot send.

        The table is repeated until the powers come round with it. Both are (slots, clusters).
        """
        repeats = np.lcm(cells.length, len(self.tables)) // cells.length
        table = np.tile(cells.table, (repeats, 1))
        return table, surety(_success(self.tables, self.net.threshold, table))


def surety(success: Floats) -> Floats:
    """Return −log(1 − p). Its sum over a packet's tries is minus the log of the chance of loss."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-success), MOST_SURE)


@kernel
def _success(tables: Floats, threshold: float, table: Ints) -> Floats:
    """Return each cell's chance, if all the cells of its slot send."""
    success = np.zeros(table.shape)
    for slot, senders in enumerate(table):
        chances = success_chances(tables[slot % len(tables)], threshold, table[slot : slot + 1])
        for cluster, node in enumerate(senders):
            success[slot, cluster] = 0.0 if node == SILENCE else chances[node]
    return success


def _flow_targets(net: Network, flows: Flows, target: Any) -> Floats:
    """Return each flow's own target, or else the one that is given for its node."""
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
    return wanted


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
