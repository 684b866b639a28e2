"""Traffic as arrays for the slot search.

An *entry* is a packet in one slot of its life, and has a price. Outside this package the prices go
packet by packet; here entries are sorted by slot and then by item. One more entry, the last, stands
for silence. An *item* is a node or a silence, numbered as in a frame's `AssignmentProblem`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.problem import ITEM, AssignmentProblem, build_problem
from tdma_gym.envs.traffic.record import has_long_pauses
from tdma_gym.errors import InputError
from tdma_gym.networks.network import SILENCE, Network, nodes_by_cluster
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Traffic

MAX_PRICES = 10_000_000


class Lives(NamedTuple):
    """The packets' entries, one for each slot of each life, sorted by slot and then by item."""

    first: Ints  # (slots + 1): where each slot's entries begin
    item: Ints  # (entries + 1)
    worth: Floats  # (entries + 1): that of its packet
    later: Ints  # (entries): the same packet in the next slot, or else the silence
    position: Ints  # (entries): in the list of prices that goes packet by packet
    slot: Ints  # (slots): each one's number in the episode, which may have had pauses between


def radio_of(
    net: Network, clusters: Sequence[int] | None = None, layers: int = 1
) -> AssignmentProblem:
    """Return the `AssignmentProblem` of one slot, with unit weights: its items' success chances.

    It has only these `clusters`, or else all. A cluster's items are its nodes, each `layers` times
    over, and then its silence.
    """
    chosen = np.arange(net.clusters) if clusters is None else np.array(clusters)
    node_at = np.repeat(nodes_by_cluster(net)[chosen], layers, axis=1)
    candidates = np.column_stack([node_at, np.full(len(chosen), SILENCE)])
    snr, free = np.ascontiguousarray(net.snr[:, chosen]), np.zeros(len(chosen), bool)
    return build_problem(snr, net.threshold, np.ones(net.nodes), candidates, free)


def items_of_nodes(net: Network, clusters: Sequence[int] | None = None) -> Ints:
    """Return each node's item in `radio_of(net, clusters)`, or -1 if it is in another cluster."""
    node_at = nodes_by_cluster(net) if clusters is None else nodes_by_cluster(net)[list(clusters)]
    cluster, place = (node_at != SILENCE).nonzero()
    items = np.full(net.nodes, -1)
    items[node_at[cluster, place]] = cluster * (node_at.shape[1] + 1) + place
    return items


def first_prices(traffic: Traffic) -> Ints:
    """Return where each packet's prices begin, in the list that goes packet by packet.

    One more number, the last, is the length of that list. It raises `InputError` if that is above
    `MAX_PRICES`.
    """
    starts = np.concatenate([[0], np.cumsum(traffic.deadline - traffic.release)])
    if starts[-1] > MAX_PRICES:
        raise InputError(
            f"the packets' lives add up to {starts[-1]:,} slots, and the bound's limit is "
            f"{MAX_PRICES:,}: use a shorter horizon"
        )
    return starts


def lives_of(instance: Instance, clusters: Sequence[int] | None = None) -> Lives:
    """Return an entry for each slot of each packet's life, in these clusters or in all.

    Long pauses are left out. It raises `InputError` if all lives add up to over `MAX_PRICES` slots.
    """
    net, traffic = instance.net, instance.traffic
    item = items_of_nodes(net, clusters)[traffic.node]
    packets = np.flatnonzero(item >= 0)
    packets = packets[np.argsort(item[packets], kind="stable")]
    release, deadline = traffic.release[packets], traffic.deadline[packets]
    worth, position = instance.worth[packets], first_prices(traffic)[packets]
    horizon, slots = traffic.horizon, np.arange(traffic.horizon)
    if has_long_pauses(traffic):  # keep only the slots in which some packet is live
        changes = np.bincount(release, None, horizon + 1) - np.bincount(deadline, None, horizon + 1)
        slots = np.flatnonzero(np.cumsum(changes) > 0) if len(packets) else slots[:1]
        release, deadline = np.searchsorted(slots, release), np.searchsorted(slots, deadline)
    silence = nodes_by_cluster(net).shape[1]  # that of the first cluster
    return list_lives(release, deadline, item[packets], worth, position, slots, silence)


def list_lives(
    release: Ints,
    deadline: Ints,
    item: Ints,
    worth: Floats,
    position: Ints,
    slots: Ints,
    silence: int,
) -> Lives:
    """Return an entry for each slot of each packet's life. The packets must be sorted by item.

    Args:
        release, deadline: Of each packet, as indices into `slots`.
        position: Of each packet's first price, in the list that goes packet by packet.
        slots: Each slot's number in the episode.
        silence: The item of the last entry, which stands for silence.
    """
    count = int((deadline - release).sum())
    lives = Lives(
        first=np.zeros(len(slots) + 1, np.int64),
        item=np.full(count + 1, silence, ITEM),
        worth=np.zeros(count + 1),
        later=np.empty(count, ITEM),
        position=np.empty(count, np.int64),
        slot=slots,
    )
    _fill(lives, release, deadline, item, worth, position)
    return lives


@kernel
def _fill(
    lives: Lives, release: Ints, deadline: Ints, item: Ints, worth: Floats, position: Ints
) -> None:
    """Fill `lives` with an entry for each slot of each packet's life, sorted by slot.

    The packets must be sorted by item, and `lives.first` must begin as zeros.
    """
    for packet in range(len(release)):
        for slot in range(release[packet], deadline[packet]):
            lives.first[slot + 1] += 1
    for slot in range(1, len(lives.first)):
        lives.first[slot] += lives.first[slot - 1]
    free = lives.first.copy()  # where each slot has room for its next entry
    for packet in range(len(release)):
        later = len(lives.later)
        for slot in range(deadline[packet] - 1, release[packet] - 1, -1):
            entry = free[slot]
            free[slot] += 1
            lives.item[entry], lives.worth[entry] = item[packet], worth[packet]
            lives.later[entry] = later
            later = entry
            lives.position[entry] = position[packet] + slot - release[packet]


@kernel
def fill_gains(lives: Lives, prices: Floats, gains: Floats) -> None:
    """Fill `gains`, for each packet in each slot of its life, with its worth less its later prices.

    The last entry, which stands for silence, gains 0.
    """
    silence = len(lives.later)
    gains[silence] = 0.0
    for entry in range(silence - 1, -1, -1):
        later = lives.later[entry]
        gains[entry] = lives.worth[entry] if later == silence else gains[later] - prices[later]
