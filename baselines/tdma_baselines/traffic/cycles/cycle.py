"""One cycle of repeating traffic, as arrays for kernels.

A packet that is released late in the cycle lives on into the next. There it is *wrapped*: the one
that is live is the same packet of the cycle before. An *entry* is 2 × packet + wrapped.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline, clock
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network, members_of
from tdma_gym.networks.radio import chances_alone, survives_interferer
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel
from tdma_gym.support.splitmix import uniform
from tdma_gym.traffic.flows import CycleTooLongError, Releases

MAX_ENTRIES = 30_000_000


class Cycle(NamedTuple):
    length: int
    wraps: bool  # whether any packet does
    groups: int  # how many shares are counted; there are at least as many as nodes
    members: Ints  # (clusters, width), as from `members_of`
    cluster: Ints  # (nodes)
    # Each of these is (packets).
    node: Ints
    release: Ints
    life: Ints  # at most the length
    weight: Floats
    group: Ints  # the node, or the flow, to whose share it counts
    share: Floats  # of its group's worth in a cycle, if it is released
    chance: Floats  # that it is released
    first: Ints  # (length × nodes + 1): where the entries of each slot's each node begin
    entries: Ints  # the most urgent first


class CyclePowers(NamedTuple):
    """The tables of powers. Slot t of cycle c has table (c × length + t) % tables."""

    alone: Floats  # (tables, nodes)
    power: Floats  # (tables, nodes, clusters): at a node's own sink, over the threshold
    turns: int  # cycles after which the same tables come round


def cycle_of(
    net: Network,
    length: int,
    packets: Releases,
    chance: Floats | None = None,
    group: Ints | None = None,
) -> Cycle:
    """Return these packets as a cycle of so many slots, to which their lives are cut.

    Args:
        packets: Each must have some weight.
        chance: That each is released. By default it is 1.
        group: To whose share each counts. By default that is its node's.
    """
    node, release, life = packets.node, packets.slot, np.minimum(packets.life, length)
    if max(length * net.nodes, int(life.sum())) > MAX_ENTRIES:
        raise CycleTooLongError(
            f"a cycle of {length:,} slots is too long to work through for {net.nodes:,} nodes"
        )
    chance = np.ones(len(node)) if chance is None else chance
    group = node if group is None else group
    worth = np.bincount(group, packets.weight * chance, net.nodes)
    cycle = Cycle(
        length=length,
        wraps=bool((release + life > length).any()),
        groups=len(worth),
        members=members_of(net),
        cluster=net.cluster.copy(),
        node=node.copy(),
        release=release.copy(),
        life=life,
        weight=packets.weight.astype(float),
        group=group.copy(),
        share=packets.weight / worth[group],
        chance=chance,
        first=np.zeros(length * net.nodes + 1, np.int32),
        entries=np.empty(life.sum(), np.int32),
    )
    _list_entries(cycle)
    return cycle


def tables_of(net: Network, links: Links | None) -> Floats:
    """(tables, nodes, clusters): the powers that slots use in turn. One, if all are alike."""
    snr = net.snr[None] if links is None else links.snr
    return snr[:1] if (snr == snr[0]).all() else snr


def channel_of(net: Network, links: Links | None, length: int) -> CyclePowers:
    power = np.array(tables_of(net, links))
    own = slice(None), np.arange(net.nodes), net.cluster
    power[own] = np.maximum(power[own] / net.threshold, 1e-300)
    alone = chances_alone(power[own].ravel()).reshape(len(power), net.nodes)
    return CyclePowers(alone, power, len(power) // math.gcd(len(power), length))


@inline_kernel
def interference_factor_beside(
    power: Floats, table: Any, senders: Ints, on_air: Floats, cluster: int
) -> float:
    """The mean of equation (5)'s factors for this cluster's sender, if each other sends by chance.

    It takes plain arrays, since Numba counts a reference to each array of a tuple in each call.
    """
    tables, sink = np.uintp(table), np.uintp(cluster)
    margin, product = power[tables, np.uintp(senders[sink]), sink], 1.0
    for other in range(np.uintp(len(senders))):
        if other != sink and on_air[other] > 0:
            interference_factors = survives_interferer(
                margin, power[tables, np.uintp(senders[other]), sink]
            )
            product *= 1 - on_air[other] * (1 - interference_factors)
    return product


@inline_kernel
def draw_below(random: Ints, count: int) -> int:
    """`random` holds a seed and a counter."""
    return int(draw_share(random) * count)


@inline_kernel
def draw_share(random: Ints) -> float:
    random[1] += 1
    return uniform(random[0], random[1])


def cooling(moves: int, at_once: int, deadline: Deadline) -> Iterator[float]:
    """The share of the cooling that is done before each slice. It hurries only if time is short."""
    done, started, seconds = 0.0, clock(), max(deadline.remaining(), 1e-9)
    while done < 1:
        yield done
        if deadline.expired():
            return
        done += at_once / moves
        if (by_the_clock := 1.1 * (clock() - started) / seconds - 0.1) > done:
            deadline.record_cut()
            done = by_the_clock


def new_random(seed: int | Sequence[int]) -> Ints:
    return np.array([np.random.default_rng(seed).integers(2**63), 0])


@kernel
def _list_entries(cycle: Cycle) -> None:
    first, entries, length, nodes = cycle.first, cycle.entries, cycle.length, len(cycle.cluster)
    for packet in range(len(cycle.node)):
        for time in range(cycle.release[packet], cycle.release[packet] + cycle.life[packet]):
            first[time % length * nodes + cycle.node[packet] + 1] += 1
    for key in range(1, len(first)):
        first[key] += first[key - 1]
    free = first.copy()
    for packet in range(len(cycle.node)):
        for time in range(cycle.release[packet], cycle.release[packet] + cycle.life[packet]):
            key, entry = time % length * nodes + cycle.node[packet], 2 * packet + time // length
            at, free[key] = free[key], free[key] + 1
            while at > first[key] and _rank(cycle, entry) < _rank(cycle, entries[at - 1]):
                entries[at], at = entries[at - 1], at - 1
            entries[at] = entry


@inline_kernel
def _rank(cycle: Cycle, entry: int) -> tuple[int, float, int]:
    """As in the environment: the earliest deadline, then the heaviest, then the oldest."""
    packet = entry // 2
    release = cycle.release[packet] - entry % 2 * cycle.length
    return release + cycle.life[packet], -cycle.weight[packet], release
