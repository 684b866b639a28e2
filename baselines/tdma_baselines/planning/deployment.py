"""What is to be planned for, whether or not the nodes' clocks are in step with the slotframe."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tdma_baselines.traffic.cycles.cycle import snr_matrices_of
from tdma_gym.errors import InputError, of_type, real_array, whole_number
from tdma_gym.files.deployments.links.lists import averages_channels
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.matrices import Links
from tdma_gym.links.sources import get_links
from tdma_gym.networks.network import SILENCE, Network
from tdma_gym.networks.radio import chances_alone, success_chances
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.caller import option
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic.flows import Flows
from tdma_gym.traffic.packets import check_carries_traffic
from tdma_gym.traffic.slotframe import MAX_TRIES, Cells

USUAL_TARGET = 0.99
MOST_NEG_LOG_LOSS = 40.0  # the −log(1 − p) of a try that cannot fail, as far as a float can tell
ROUNDING = 1e-9  # is taken off a packet's −log of the loss, so that rounding cannot meet a target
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
        beacon_slots: So many slots at the start of the slotframe get no cell.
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
        """Return the deployment that the arguments of `plan` give, with a target on every flow.

        The network's weights are set to 1. It raises `InputError` if an argument is out of range or
        does not fit the network, or if the links are other than hopping.
        """
        check_carries_traffic(net)
        of_type("flows", flows, Flows).check(net)
        whole_number("beacon_slots", beacon_slots)
        if tries is not None and whole_number("tries", tries, 1) > MAX_TRIES:
            raise InputError(f"tries must be at most {MAX_TRIES}, not {tries}")
        net = net.replace(weights=np.ones(net.nodes))  # a delivery ratio does not depend on them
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
    def snr_matrices(self) -> Floats:
        """The SNR matrices that slots use in turn, as (matrices, nodes, clusters)."""
        return snr_matrices_of(self.net, self.links)

    @property
    def is_averaged(self) -> bool:
        """Whether each channel is given the mean of a trace's powers, in place of its own."""
        own = np.arange(self.net.nodes), self.net.cluster
        is_usual = all(np.array_equal(table[own], self.net.snr[own]) for table in self.snr_matrices)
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
        """The stretch of slots for which `cells_needed` and `room` count cells."""
        raise NotImplementedError

    @property
    def room(self) -> int:
        """The cells that one sink can have in `slots_counted`."""
        return self.slots_counted

    @property
    def cells_needed(self) -> Floats:
        """For each sink, about the cells that it needs in `slots_counted`, with no interference."""
        raise NotImplementedError

    @property
    def overloaded(self) -> list[int]:
        """The clusters that need more cells than there is room for, the worst first."""
        order = np.argsort(-self.cells_needed, kind="stable")
        return order[self.cells_needed[order] > self.room].tolist()

    def ratios_alone(self, gain_db: Any = 0.0, wanted: Bools | None = None) -> Floats:
        """Return the most that any slotframe could give each flow, if nothing interfered.

        Args:
            gain_db: More power for every node, or for each.
            wanted: The nodes whose flows are asked about. Those of the others may get NaN.
        """
        raise NotImplementedError

    @cached_property
    def lacking_db(self) -> Floats:
        """The power in dB that each node lacks to meet its targets even with no interference.

        It is 0 if the node lacks none, and infinite if `_MOST_DB` would not do.
        """
        fails = self.nodes_short(self.ratios_alone())
        if not fails.any():
            return np.zeros(self.net.nodes)
        low, high = np.zeros(self.net.nodes), np.full(self.net.nodes, _MOST_DB)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            too_little = self.nodes_short(self.ratios_alone(middle, fails))
            low, high = np.where(too_little, middle, low), np.where(too_little, high, middle)
        return np.where(fails, np.where(high < _MOST_DB, high, np.inf), 0.0)

    @cached_property
    def tries_lacking(self) -> dict[int, int]:
        """For each node that only the limit on tries holds back, the least limit that would do.

        Limits above `_MOST_TRIES_ADVISED` are not tried.
        """
        found: dict[int, int] = {}
        fails = self.lacking_db > 0
        for tries in range(self.most_tries + 1, _MOST_TRIES_ADVISED + 1) if self.most_tries else ():
            if fails.any():
                still = fails & self.nodes_short(replace(self, tries=tries).ratios_alone(0, fails))
                found |= dict.fromkeys(np.flatnonzero(fails & ~still).tolist(), tries)
                fails = still
        return found

    def nodes_short(self, guaranteed_ratios: Floats) -> Bools:
        """Return for each node whether any of its flows has a ratio under its target, or NaN."""
        is_met = guaranteed_ratios >= self.flow_targets
        return np.bincount(self.flows.node, ~is_met, self.net.nodes) > 0

    def weakest_flows(self, guaranteed_ratios: Floats) -> Ints:
        """Return each node's weakest flow, or -1 if it has no flow.

        A flow that misses its target is weaker than one that meets it. Then the greater loss over
        the loss allowed, (1 − ratio) / (1 − target), decides, and then the higher target.
        """
        is_met = guaranteed_ratios >= self.flow_targets
        excess_loss = np.nan_to_num((1 - guaranteed_ratios) / (1 - self.flow_targets), nan=np.inf)
        weakest = np.full(self.net.nodes, -1)
        for flow in np.lexsort((self.flow_targets, excess_loss, ~is_met)):  # the weakest is last
            weakest[self.flows.node[flow]] = flow
        return weakest

    def alone(self, gain_db: Any = 0.0) -> Floats:
        """Return each node's success chance in an empty slot, with `gain_db` more power.

        The shape is (SNR matrices, nodes).
        """
        own = self.snr_matrices[:, np.arange(self.net.nodes), self.net.cluster]
        margins = own * 10 ** (gain_db / 10) / self.net.threshold
        return chances_alone(margins.ravel()).reshape(own.shape)

    def cells(self, table: Ints) -> Cells:
        """Return a slotframe as `Cells`, with this deployment's hopping."""
        if self.links is None:
            return Cells(table, offsets=(0,) * self.net.clusters)
        return Cells(table, offsets=self.links.offsets, channels=self.links.channels)

    def check_fits(self, cells: Cells) -> None:
        """Raise `InputError` if a slotframe is for another network, other hopping or more tries."""
        cells.check(self.net)
        cells.check_hopping(self.links)
        if cells.tries and self.tries and max(cells.tries) > self.tries:
            name = self.net.node_ids[int(np.argmax(cells.tries))]
            raise InputError(
                f"the slotframe gives node {name} {max(cells.tries)} tries, which is more than "
                f"{option('tries', self.tries)}"
            )

    def cell_neg_log_losses(self, cells: Cells) -> tuple[Ints, Floats]:
        """Return the slotframe and each cell's `neg_log_loss`, if all the cells of its slot send.

        The slotframe is repeated until the powers come round with it. Both are (slots, clusters).
        """
        repeats = np.lcm(cells.length, len(self.snr_matrices)) // cells.length
        table = np.tile(cells.table, (repeats, 1))
        return table, neg_log_loss(_success(self.snr_matrices, self.net.threshold, table))


def neg_log_loss(success: Floats) -> Floats:
    """Return −log(1 − p) for each success chance p, capped at `MOST_NEG_LOG_LOSS`.

    Its sum over a packet's tries is minus the log of the chance of loss.
    """
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-success), MOST_NEG_LOG_LOSS)


@kernel
def _success(snr_matrices: Floats, threshold: float, table: Ints) -> Floats:
    """Return each cell's chance, if all the cells of its slot send."""
    success = np.zeros(table.shape)
    for slot, senders in enumerate(table):
        chances = success_chances(
            snr_matrices[slot % len(snr_matrices)], threshold, table[slot : slot + 1]
        )
        for cluster, node in enumerate(senders):
            success[slot, cluster] = 0.0 if node == SILENCE else chances[node]
    return success


def _flow_targets(net: Network, flows: Flows, target: Any) -> Floats:
    """Return each flow's own target, or else the one that is given for its node.

    With no `target` that is `USUAL_TARGET`. It raises `InputError` if `target` has the wrong shape
    or would not be used, or if any target is not safely between 0 and 1.
    """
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
            f"a target is a delivery ratio above 0 and under 1, such as 0.99, and not "
            f"{wrong[0]:g}: with fading, no packet is certain"
        )
    return wanted


def _hopping(net: Network, given: Any) -> Links | None:
    """Return the links of hopping, or None on one channel. Other links raise `InputError`."""
    links = get_links(given)
    if isinstance(links, Hopping):
        links = links.sample(net, 1)
    if links is None:
        return None
    if not (isinstance(links, Links) and links.channels and links.announced):
        raise InputError(
            "a slotframe is planned for steady links or for hopping. To try one on other links, "
            "score its cells there"
        )
    links.check(net)
    return links
