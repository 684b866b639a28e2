"""The share of its packets that each flow is sure of, if clocks are in step with the table.

Senders only ever fall silent, which helps the others. So where a node holds one packet at a time,
that packet arrives with at least the chance 1 − Π (1 − p), over the node's cells in its life, with
p as if every cell of the slot sent. With a limit on tries, only the first so many cells count. The
mean of that chance over a flow's packets is its *floor*.

A node whose packets' lives overlap has no floor. For it we simulate, and take the lower end of an
interval. Nothing here trusts the search that found the table.
"""

import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.planning.deployment import ROUNDING
from tdma_baselines.planning.site import Site
from tdma_baselines.scoring.statistics import independent_trials, share_interval
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import channel_of, cycle_of
from tdma_baselines.traffic.cycles.simulation import simulated_shares
from tdma_gym.cells import Cells
from tdma_gym.flows import CycleTooLongError
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.paths import naming

RISK = 0.001  # that a simulated flow's lower end is above its true share
_MOST_TABLES = 25  # that one search simulates, 5 at each of 5 efforts; they share the risk
_MOST_PACKETS = 20_000_000  # until the table and the flows both repeat
_LOSSES_EXPECTED = 2000  # in a simulation, of a flow that just meets its target
_MOST_SIMULATED = 300_000_000  # slots × clusters
_SCANNED_FOR_A_CELL = 8  # live packets that take as long to look through as a cell to play


class PacketTries(NamedTuple):
    """The cells in which each packet may be tried, if its node holds no other.

    Each array is (cycles, packets), over the cycles until the table and the flows both repeat.
    """

    cells: Ints  # how many
    surety: Floats  # of those cells together


def sure_shares(site: Site, cells: Cells, seed: int, deadline: Deadline) -> Floats:
    """Return each flow's floor, or the lower end of its simulated share."""
    site.check_fits(cells)
    sureties = np.maximum(packet_tries(site, cells).surety - ROUNDING, 0)
    sure = site.shares_of(site.flow_of_packet, sureties)
    is_simulated = site.overlapping[site.flows.node]
    if is_simulated.any():
        sure = np.where(is_simulated, _lower_ends(site, cells, is_simulated, seed, deadline), sure)
    if site.limits_on_tries(cells).any():
        # All the tries of such a node may fall in cells that the table leaves out.
        sure[np.isin(site.flows.node, cells.unsure_senders)] = 0
    return sure


def packet_tries(site: Site, cells: Cells) -> PacketTries:
    """Return the cells in each packet's life, up to its node's limit on tries."""
    net, packets = site.net, site.packets
    span = math.lcm(cells.length, site.span)
    if span // site.cycle * len(packets.node) > _MOST_PACKETS:
        raise CycleTooLongError(
            f"a table of {cells.length:,} slots and flows of {site.cycle:,} repeat together only "
            f"after {span:,} slots, which is too long to work out"
        )
    table, cell_sureties = site.cell_sureties(cells)
    limits = site.limits_on_tries(cells)
    releases = packets.slot + np.arange(0, span, site.cycle)[:, None]
    tries = PacketTries(np.zeros(releases.shape, np.int64), np.zeros(releases.shape))
    for node in np.intersect1d(packets.node, table):
        cluster, own = net.cluster[node], packets.node == node
        slots = np.flatnonzero(table[:, cluster] == node)
        first = _cells_before(releases[:, own], slots, len(table))
        end = _cells_before(releases[:, own] + packets.life[own], slots, len(table))
        if limits[node]:
            end = np.minimum(end, first + limits[node])
        tries.cells[:, own] = end - first
        tries.surety[:, own] = _sum_between(first, end, cell_sureties[slots, cluster])
    return tries


def _cells_before(time: Ints, slots: Ints, length: int) -> Ints:
    """Return how many cells come before a time, if these slots of a repeating table have one."""
    turns, slot = np.divmod(time, length)
    return turns * len(slots) + np.searchsorted(slots, slot)


def _sum_between(first: Ints, end: Ints, values: Floats) -> Floats:
    """Return the sum of the values from index `first` up to `end`, where they repeat for ever."""
    sums = np.cumsum([0, *values])
    turns, index = np.divmod([first, end], len(values))
    return (turns[1] - turns[0]) * sums[-1] + sums[index[1]] - sums[index[0]]


def _lower_ends(site: Site, cells: Cells, wanted: Bools, seed: int, deadline: Deadline) -> Floats:
    """Return each flow's lower end, from runs as long as the `wanted` need and time allows."""
    net, length = site.net, math.lcm(site.span, cells.length)
    length *= math.ceil(site.packets.life.max() / length)  # so that no life is cut
    with naming(f"to simulate lives of up to {site.packets.life.max():,} slots"):
        flow = site.flows.flow_of_packets(length)
        cycle = cycle_of(net, length, site.flows.releases(length), group=flow)
    packets = np.bincount(flow)
    needed = (_LOSSES_EXPECTED / (1 - site.flow_targets) / packets)[wanted].max()
    work = length * net.clusters + len(cycle.entries) / _SCANNED_FOR_A_CELL
    cycles = min(needed, _MOST_SIMULATED / work)
    table = np.tile(cells.table, (length // cells.length, 1))
    channel, limits = channel_of(net, site.links, length), site.limits_on_tries(cells)
    shares, each = simulated_shares(cycle, channel, table, limits, cycles, seed, deadline)
    shares = shares[:, : len(packets)].clip(0, 1)
    trials = independent_trials(shares, each * packets)
    return share_interval(shares.mean(axis=0), trials, RISK / _MOST_TABLES)[0]
