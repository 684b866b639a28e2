"""What a slotframe guarantees on a plain radio: free-running clocks and a first-in first-out queue.

Such a radio keeps a packet until it is acknowledged or has had its limit of r tries, however late
it is. Let a node have k flows. Its *window* W is the shortest of their lives and periods, rounded
down to whole slots, less one slot, since a packet may be released just after a slot has begun.

1. Suppose that every W consecutive slots hold at least k × r of the node's cells.
2. Then every packet leaves the queue within the W whole slots after its release, and so before its
   deadline and before its flow's next release. For if that is so of all earlier packets, a new one
   waits behind at most one packet of each other flow, and k packets take at most k × r cells.
3. Until it arrives, a packet is tried in r consecutive cells of its node. Senders only ever fall
   silent, which helps the others. So it arrives with at least the chance 1 − Π (1 − p) over the
   worst such run of cells, with p as if every cell of the slot sent. With hopping, the runs are
   those of all turns of the slotframe, until the channels come round with it.

That chance is the node's *guaranteed ratio*. It holds for each packet of each of its flows,
whenever that is released. Nothing here trusts the search that found the slotframe.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tdma_baselines.planning.deployment import ROUNDING, Deployment, neg_log_loss
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic.flows import round_down
from tdma_gym.traffic.slotframe import Cells

USUAL_TRIES = 4  # as RFC 8180 recommends
_SLOTS_COUNTED = 1000


@dataclass(frozen=True, eq=False)
class FreeRunningSite(Deployment):
    """A deployment whose packets may be released at any time. Its slotframe may have any length."""

    @property
    def most_tries(self) -> int:
        """The highest limit on tries that a node may be given: `tries`, or else `USUAL_TRIES`."""
        return self.tries or USUAL_TRIES

    @cached_property
    def flow_counts(self) -> Ints:
        """How many flows each node has."""
        return np.bincount(self.flows.node, minlength=self.net.nodes)

    @cached_property
    def windows(self) -> Ints:
        """The whole slots that each node's packets are sure to have, or 0 if it has no flow.

        That is the shortest of its flows' lives and periods, rounded down, less one slot.
        """
        shortest = np.full(self.net.nodes, np.inf)
        np.minimum.at(shortest, self.flows.node, np.minimum(self.flows.life, self.flows.period))
        return np.where(self.flow_counts > 0, round_down(shortest) - 1, 0)

    @property
    def neg_log_loss_needed(self) -> Floats:
        """The −log of the loss that each node's tries must add up to. It is 0 with no flow."""
        return neg_log_loss(np.nan_to_num(self.targets))

    @cached_property
    def fewest_tries(self) -> Ints:
        """The tries that each node needs on its best channel, with no interference."""
        best = neg_log_loss(self.alone().max(axis=0))
        return np.ceil(self.neg_log_loss_needed / np.maximum(best, 1e-12)).astype(np.int64)

    @property
    def slots_counted(self) -> int:
        """The stretch of slots for which `cells_needed` and `room` count cells: always 1,000."""
        return _SLOTS_COUNTED

    @cached_property
    def cells_needed(self) -> Floats:  # type: ignore[override]
        """For each sink, about the cells that it needs in 1,000 slots, with no interference.

        Nodes that fail even alone are left out.
        """
        in_a_window = self.flow_counts * self.fewest_tries * (self.lacking_db == 0)
        cells = _SLOTS_COUNTED * in_a_window / np.maximum(self.windows, 1)
        return np.ceil(np.bincount(self.net.cluster, cells, self.net.clusters) - 1e-6)

    def ratios_alone(self, gain_db: Floats | float = 0.0, wanted: Bools | None = None) -> Floats:
        """Return each flow's delivery ratio alone on its best channel, with all tries that fit.

        Each node has `gain_db` more power. `wanted` is ignored.
        """
        node = self.flows.node
        free_slots = np.maximum(self.windows[node] - self.beacon_slots, 0)
        tries = np.minimum(free_slots // self.flow_counts[node], self.most_tries)
        return -np.expm1(-tries * neg_log_loss(self.alone(gain_db).max(axis=0))[node])

    def cells(self, table: Ints) -> Cells:
        """Return a slotframe as `Cells`, with the highest limits on tries that it keeps up with."""
        return self.with_limits(super().cells(table))

    def with_limits(self, cells: Cells) -> Cells:
        """Return the slotframe with its own limits on tries, or else with the highest that fit.

        A limit fits if the node's cells give each of its flows so many tries in time. A node with
        cells gets at least 1 and at most `most_tries`, and any other gets 0.
        """
        if cells.tries:
            return cells
        limits = [0] * self.net.nodes
        for node in np.unique(cells.listed()[2]):
            fitting = self.cells_in_a_window(cells, node) // max(self.flow_counts[node], 1)
            limits[node] = int(np.clip(fitting, 1, self.most_tries))
        return replace(cells, tries=tuple(limits))

    def cells_in_a_window(self, cells: Cells, node: int) -> int:
        """Return the fewest cells that a node has in any `windows[node]` consecutive slots."""
        slots = np.flatnonzero(cells.table[:, self.net.cluster[node]] == node)
        if not len(slots):
            return 0
        # The emptiest window is one that begins just after a cell.
        turns, last_slot = np.divmod(slots + self.windows[node], cells.length)
        up_to_its_end = turns * len(slots) + np.searchsorted(slots, last_slot, "right")
        before_its_start = 1 + np.arange(len(slots))
        return int((up_to_its_end - before_its_start).min())


def guaranteed_ratios_free_running(site: FreeRunningSite, cells: Cells) -> Floats:
    """Return each flow's guaranteed ratio under a slotframe that has limits on tries.

    It is 0 if the node's cells are too sparse for its queue to keep up, or if its tries may fall in
    cells that the slotframe leaves out. It raises `InputError` if the slotframe does not fit the
    site.
    """
    site.check_fits(cells)
    table, cell_neg_log_losses = site.cell_neg_log_losses(cells)
    worst_run = np.zeros(site.net.nodes)
    for node in np.intersect1d(site.flows.node, cells.table):
        if site.cells_in_a_window(cells, node) < site.flow_counts[node] * cells.tries[node]:
            continue  # its queue may fall behind, and then stay so
        if node in cells.unsure_senders:
            continue  # all its tries may fall in cells that the slotframe leaves out
        cluster = site.net.cluster[node]
        own = cell_neg_log_losses[table[:, cluster] == node, cluster]
        runs = sum(np.roll(own, -later) for later in range(cells.tries[node]))
        worst_run[node] = np.min(runs)
    return -np.expm1(-np.maximum(worst_run[site.flows.node] - ROUNDING, 0))
