"""The share of its worth that each node is sure of, under a table of cells.

Senders only ever fall silent, which helps the others. So where a node holds one packet at a time,
that packet arrives with at least the chance 1 − Π (1 − p), over the node's cells in its life, with
p as if every cell of the slot sent. The mean of that over a node's packets is its *floor*.

A node whose packets' lives overlap has no floor. For it we simulate, and take the lower end of an
interval. Nothing here trusts the search that found the table.
"""

import math

import numpy as np

from tdma_baselines.planning.site import Site, surety
from tdma_baselines.scoring.statistics import independent_trials, share_interval
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import channel_of, cycle_of
from tdma_baselines.traffic.cycles.simulation import simulated_shares
from tdma_gym.cells import Cells
from tdma_gym.errors import InputError
from tdma_gym.network import SILENCE
from tdma_gym.radio import success_chances
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.support.paths import naming

RISK = 0.001  # that a simulated node's lower end is above its true share
_MOST_TABLES = 25  # that one search simulates, 5 at each of 5 efforts; they share the risk
_ROUNDING = 1e-9  # is taken off each packet's summed surety
_MOST_PACKETS = 20_000_000  # until the table and the flows both repeat
_LOSSES_EXPECTED = 2000  # in a simulation, of a node that just meets its target
_MOST_SIMULATED = 300_000_000  # slots × clusters
_SCANNED_FOR_A_CELL = 8  # live packets that take as long to look through as a cell to play


def sure_shares(site: Site, cells: Cells, seed: int, deadline: Deadline) -> Floats:
    """Each node's floor, or the simulation's lower end. NaN for a node with no flow."""
    cells.check(site.net)
    cells.check_hopping(site.links)
    sure, overlaps = floors(site, cells), site.overlapping
    if overlaps.any():
        sure = np.where(overlaps, _lower_ends(site, cells, overlaps, seed, deadline), sure)
    return sure


def floors(site: Site, cells: Cells) -> Floats:
    """They hold only for the nodes that are not `overlapping`."""
    net, packets = site.net, site.packets
    period = math.lcm(cells.length, len(site.tables))  # of the cells' chances
    span = math.lcm(period, site.cycle)
    if span // site.cycle * len(packets.node) > _MOST_PACKETS:
        raise InputError(
            f"a table of {cells.length:,} slots and flows of {site.cycle:,} repeat together only "
            f"after {span:,} slots, which is too long to work out"
        )
    table = np.tile(cells.table, (period // cells.length, 1))
    success = _success(site.tables, net.threshold, table)

    starts = packets.slot + np.arange(0, span, site.cycle)[:, None]
    sureties = np.zeros(starts.shape)
    for node in np.unique(packets.node):
        slots, own = np.flatnonzero(table[:, net.cluster[node]] == node), packets.node == node
        sums = np.cumsum([0, *surety(success[slots, net.cluster[node]])])
        turns, ends = np.divmod([starts[:, own], starts[:, own] + packets.life[own]], period)
        before, after = sums[np.searchsorted(slots, ends)]
        sureties[:, own] = (turns[1] - turns[0]) * sums[-1] + after - before
    return site.shares_of(packets.node, packets.weight, np.maximum(sureties - _ROUNDING, 0))


@kernel
def _success(tables: Floats, threshold: float, table: Ints) -> Floats:
    """Each cell's chance, if all the cells of its slot send."""
    success = np.zeros(table.shape)
    for slot, senders in enumerate(table):
        chances = success_chances(tables[slot % len(tables)], threshold, table[slot : slot + 1])
        for cluster, node in enumerate(senders):
            success[slot, cluster] = 0.0 if node == SILENCE else chances[node]
    return success


def _lower_ends(site: Site, cells: Cells, wanted: Bools, seed: int, deadline: Deadline) -> Floats:
    """From runs that are long enough for the `wanted` nodes, as far as there is time."""
    net, length = site.net, math.lcm(site.span, cells.length)
    length *= math.ceil(site.packets.life.max() / length)  # so that no life is cut
    with naming(f"to simulate lives of up to {site.packets.life.max():,} slots"):
        cycle = cycle_of(net, length, site.flows.releases(length))
    # Packets of unequal weight tell as much as fewer equal ones.
    packets = 1 / np.bincount(cycle.node, cycle.share**2, net.nodes).clip(min=1e-9)
    needed = (_LOSSES_EXPECTED / (1 - site.targets) / packets)[wanted].max()
    work = length * net.clusters + len(cycle.entries) / _SCANNED_FOR_A_CELL
    cycles = min(needed, _MOST_SIMULATED / work)
    table = np.tile(cells.table, (length // cells.length, 1))
    channel = channel_of(net, site.links, length)
    shares, each = simulated_shares(cycle, channel, table, cycles, seed, deadline)
    shares = shares.clip(0, 1)
    trials = independent_trials(shares, each * packets)
    return share_interval(shares.mean(axis=0), trials, RISK / _MOST_TABLES)[0]
