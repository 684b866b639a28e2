"""What a table guarantees on a plain radio: free-running clocks and a first-in first-out queue.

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
   those of all turns of the table, until the channels come round with it.

That chance is the node's *guarantee*. It holds for each packet of each of its flows, whenever that
is released. Nothing here trusts the search that found the table.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tdma_baselines.planning.deployment import ROUNDING, Deployment, surety
from tdma_gym.cells import Cells
from tdma_gym.flows import round_down
from tdma_gym.support.arrays import Bools, Floats, Ints

USUAL_TRIES = 4  # as RFC 8180 recommends
_SLOTS_COUNTED = 1000


@dataclass(frozen=True, eq=False)
class FreeRunningSite(Deployment):
    """A deployment whose packets may be released at any time. Its table may have any length."""

    @property
    def most_tries(self) -> int:
        return self.tries or USUAL_TRIES

    @cached_property
    def flow_counts(self) -> Ints:
        """Each node's k: how many flows it has."""
        return np.bincount(self.flows.node, minlength=self.net.nodes)

    @cached_property
    def windows(self) -> Ints:
        """Each node's W: the whole slots that a packet is sure to have. It is 0 with no flow."""
        shortest = np.full(self.net.nodes, np.inf)
        np.minimum.at(shortest, self.flows.node, np.minimum(self.flows.life, self.flows.period))
        return np.where(self.flow_counts > 0, round_down(shortest) - 1, 0)

    @property
    def sureties_needed(self) -> Floats:
        """The `surety` that each node's tries must add up to. It is 0 with no flow."""
        return surety(np.nan_to_num(self.targets))

    @cached_property
    def fewest_tries(self) -> Ints:
        """The tries that each node needs on its best channel, with no interference."""
        best = surety(self.alone().max(axis=0))
        return np.ceil(self.sureties_needed / np.maximum(best, 1e-12)).astype(np.int64)

    @property
    def slots_counted(self) -> int:
        return _SLOTS_COUNTED

    @cached_property
    def cells_needed(self) -> Floats:  # type: ignore[override]
        """Nodes that fail even alone are left out."""
        in_a_window = self.flow_counts * self.fewest_tries * (self.lacking_db == 0)
        cells = _SLOTS_COUNTED * in_a_window / np.maximum(self.windows, 1)
        return np.ceil(np.bincount(self.net.cluster, cells, self.net.clusters) - 1e-6)

    def shares_alone(self, gain_db: Floats | float = 0.0, wanted: Bools | None = None) -> Floats:
        """Here each node has as many tries as its window can hold, all on its best channel."""
        node = self.flows.node
        free_slots = np.maximum(self.windows[node] - self.beacon_slots, 0)
        tries = np.minimum(free_slots // self.flow_counts[node], self.most_tries)
        return -np.expm1(-tries * surety(self.alone(gain_db).max(axis=0))[node])

    def cells(self, table: Ints) -> Cells:
        return self.with_limits(super().cells(table))

    def with_limits(self, cells: Cells) -> Cells:
        """Return the table with its own limits on tries, or else with the highest that fit."""
        if cells.tries:
            return cells
        limits = [0] * self.net.nodes
        for node in np.unique(cells.listed()[2]):
            fitting = self.cells_in_a_window(cells, node) // max(self.flow_counts[node], 1)
            limits[node] = int(np.clip(fitting, 1, self.most_tries))
        return replace(cells, tries=tuple(limits))

    def cells_in_a_window(self, cells: Cells, node: int) -> int:
        """Return the fewest cells that a node has in any W consecutive slots."""
        slots = np.flatnonzero(cells.table[:, self.net.cluster[node]] == node)
        if not len(slots):
            return 0
        # The emptiest window is one that begins just after a cell.
        turns, last_slot = np.divmod(slots + self.windows[node], cells.length)
        up_to_its_end = turns * len(slots) + np.searchsorted(slots, last_slot, "right")
        before_its_start = 1 + np.arange(len(slots))
        return int((up_to_its_end - before_its_start).min())


def guarantees(site: FreeRunningSite, cells: Cells) -> Floats:
    """Return each flow's guarantee under a table that has limits on tries, or 0 if it has none."""
    site.check_fits(cells)
    table, cell_sureties = site.cell_sureties(cells)
    worst_run = np.zeros(site.net.nodes)
    for node in np.intersect1d(site.flows.node, cells.table):
        if site.cells_in_a_window(cells, node) < site.flow_counts[node] * cells.tries[node]:
            continue  # its queue may fall behind, and then stay so
        if node in cells.unsure_senders:
            continue  # all its tries may fall in cells that the table leaves out
        cluster = site.net.cluster[node]
        own = cell_sureties[table[:, cluster] == node, cluster]
        runs = sum(np.roll(own, -later) for later in range(cells.tries[node]))
        worst_run[node] = np.min(runs)
    return -np.expm1(-np.maximum(worst_run[site.flows.node] - ROUNDING, 0))
