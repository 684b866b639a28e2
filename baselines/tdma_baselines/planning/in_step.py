"""The fraction of its packets that each flow is sure of, if clocks are in step with the slotframe.

Senders only ever fall silent, which helps the others. So where a node holds one packet at a time,
that packet arrives with at least the chance 1 − Π (1 − p), over the node's cells in its life, with
p as if every cell of the slot sent. With a limit on tries, only the first so many cells count. The
mean of that chance over a flow's packets is its *guaranteed ratio*.

A node whose packets' lives overlap has no such formula. For it we simulate, and take the lower end
of an interval. Nothing here trusts the search that found the slotframe.
"""

import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.planning.deployment import ROUNDING
from tdma_baselines.planning.site import Site
from tdma_baselines.scoring.statistics import independent_trials, ratio_interval
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import cycle_of, cycle_powers
from tdma_baselines.traffic.cycles.simulation import simulated_ratios
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.paths import naming
from tdma_gym.traffic.flows import CycleTooLongError
from tdma_gym.traffic.slotframe import Cells

RISK = 0.001  # that a simulated flow's lower end is above its true delivery ratio
_MOST_SLOTFRAMES = 25  # that one search simulates, 5 at each of 5 efforts; they share the risk
_MOST_PACKETS = 20_000_000  # until the slotframe and the flows both repeat
_LOSSES_EXPECTED = 2000  # in a simulation, of a flow that just meets its target
_MOST_SIMULATED = 300_000_000  # slots × clusters
_SCANNED_FOR_A_CELL = 8  # live packets that take as long to look through as a cell to play


class PacketTries(NamedTuple):
    """The cells in which each packet may be tried, if its node holds no other.

    Each array is (cycles, packets), over the cycles until the slotframe and the flows both repeat.
    """

    cells: Ints  # how many
    neg_log_loss: Floats  # of those cells together


def guaranteed_ratios_in_step(site: Site, cells: Cells, seed: int, deadline: Deadline) -> Floats:
    """Return the delivery ratio that each flow is sure of, with clocks in step with the slotframe.

    It is worked out from the cells in each packet's life. For a node that can hold two packets at
    once, it is a lower confidence limit from a simulation. It raises `InputError` if the slotframe
    does not fit the site, and `CycleTooLongError` if the two take too long to repeat together.
    """
    site.check_fits(cells)
    neg_log_losses = np.maximum(packet_tries(site, cells).neg_log_loss - ROUNDING, 0)
    guaranteed = site.ratios_of(site.flow_of_packet, neg_log_losses)
    is_simulated = site.overlapping[site.flows.node]
    if is_simulated.any():
        guaranteed = np.where(
            is_simulated, _lower_ends(site, cells, is_simulated, seed, deadline), guaranteed
        )
    if site.limits_on_tries(cells).any():
        # All the tries of such a node may fall in cells that the slotframe leaves out.
        guaranteed[np.isin(site.flows.node, cells.unsure_senders)] = 0
    return guaranteed


def packet_tries(site: Site, cells: Cells) -> PacketTries:
    """Return how many cells each packet has in its life, and their summed −log of the loss.

    Cells beyond its node's limit on tries do not count. It raises `CycleTooLongError` if the
    slotframe and the flows take too long to repeat together.
    """
    net, packets = site.net, site.packets
    span = math.lcm(cells.length, site.span)
    if span // site.cycle * len(packets.node) > _MOST_PACKETS:
        raise CycleTooLongError(
            f"a slotframe of {cells.length:,} slots and flows of {site.cycle:,} repeat together "
            f"only after {span:,} slots, which is too long to work out"
        )
    table, cell_neg_log_losses = site.cell_neg_log_losses(cells)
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
        tries.neg_log_loss[:, own] = _sum_between(first, end, cell_neg_log_losses[slots, cluster])
    return tries


def _cells_before(time: Ints, slots: Ints, length: int) -> Ints:
    """Return how many cells come before a time, where these slots of each turn have one."""
    turns, slot = np.divmod(time, length)
    return turns * len(slots) + np.searchsorted(slots, slot)


def _sum_between(first: Ints, end: Ints, values: Floats) -> Floats:
    """Return the sum of the values from index `first` up to `end`, where they repeat for ever."""
    sums = np.cumsum([0, *values])
    turns, index = np.divmod([first, end], len(values))
    return (turns[1] - turns[0]) * sums[-1] + sums[index[1]] - sums[index[0]]


def _lower_ends(site: Site, cells: Cells, wanted: Bools, seed: int, deadline: Deadline) -> Floats:
    """Simulate the slotframe, and return a lower confidence limit on each flow's delivery ratio.

    The runs are as long as the `wanted` flows need, up to a limit on the work, and are fewer if
    time is short. It raises `CycleTooLongError` if the cycle is too long to simulate.
    """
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
    channel, limits = cycle_powers(net, site.links, length), site.limits_on_tries(cells)
    ratios, each = simulated_ratios(cycle, channel, table, limits, cycles, seed, deadline)
    ratios = ratios[:, : len(packets)].clip(0, 1)
    trials = independent_trials(ratios, each * packets)
    return ratio_interval(ratios.mean(axis=0), trials, RISK / _MOST_SLOTFRAMES)[0]
