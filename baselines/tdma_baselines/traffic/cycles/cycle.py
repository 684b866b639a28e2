"""One cycle of repeating traffic, as arrays for kernels.

A packet that is released late in the cycle lives on into the next. There it is *wrapped*: the one
that is live is the same packet of the cycle before. An *entry* is 2 × packet + wrapped.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline, clock
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network, nodes_by_cluster
from tdma_gym.networks.radio import chances_alone, normalised_powers, survives_interferer
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel
from tdma_gym.support.splitmix import uniform
from tdma_gym.traffic.flows import CycleTooLongError, Releases

MAX_ENTRIES = 30_000_000  # in any one array of a `Cycle`


class Cycle(NamedTuple):
    """The packets of one cycle, with a lookup of those that are live at each node in each slot.

    The *queue* of a node in a slot is `entries[first[key] : first[key + 1]]`, where the *key* is
    slot × nodes + node. A *group* is a node or a flow: whatever has a delivery ratio of its own.
    """

    length: int  # in slots
    wraps: bool  # whether any packet lives on into the next cycle
    groups: int  # how many there are, which is at least the number of nodes
    node_at: Ints  # (clusters, width): the node in each place, as from `nodes_by_cluster`
    cluster: Ints  # (nodes)
    # Each of these is (packets).
    node: Ints
    release: Ints
    life: Ints  # at most the length
    weight: Floats
    group: Ints  # to whose delivery ratio it counts
    fraction: Floats  # of its group's worth in a cycle, if it is released
    chance: Floats  # that it is released
    # These are the lookup.
    first: Ints  # (length × nodes + 1): where each key's queue begins
    entries: Ints  # in each queue, the most urgent is first


class CyclePowers(NamedTuple):
    """The SNR matrices that the slots use, one after another.

    A *turn* is one pass through the cycle. Slot t of turn c has the matrix
    (c × length + t) % matrices.
    """

    alone: Floats  # (matrices, nodes): the success chance in an otherwise empty slot
    power: Floats  # (matrices, nodes, clusters): at a node's own sink, its margin
    turns: int  # after which the same matrices come round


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
        group: To whose delivery ratio each counts. By default that is its node's.

    Raises:
        CycleTooLongError: If the lookup would need over `MAX_ENTRIES` numbers.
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
        node_at=nodes_by_cluster(net),
        cluster=net.cluster.copy(),
        node=node.copy(),
        release=release.copy(),
        life=life,
        weight=packets.weight.astype(float),
        group=group.copy(),
        fraction=packets.weight / worth[group],
        chance=chance,
        first=np.zeros(length * net.nodes + 1, np.int32),
        entries=np.empty(life.sum(), np.int32),
    )
    _list_entries(cycle)
    return cycle


def snr_matrices_of(net: Network, links: Links | None) -> Floats:
    """Return the SNR matrices that slots use in turn: (matrices, nodes, clusters).

    There is only one if there are no links, or if all of theirs are alike.
    """
    snr = net.snr[None] if links is None else links.snr
    return snr[:1] if (snr == snr[0]).all() else snr


def cycle_powers(net: Network, links: Links | None, length: int) -> CyclePowers:
    """Return the powers that the slots of a cycle of this length meet, with or without links."""
    power = normalised_powers(snr_matrices_of(net, links), net.cluster, net.threshold)
    margins = power[:, np.arange(net.nodes), net.cluster]
    alone = chances_alone(margins.ravel()).reshape(len(power), net.nodes)
    turns = len(power) // math.gcd(len(power), length)
    return CyclePowers(alone, power, turns)


@inline_kernel
def interference_factor_beside(
    power: Floats, matrix: int | np.int64, senders: Ints, on_air: Floats, cluster: int
) -> float:
    """Return what the other clusters multiply the success chance of this cluster's sender by.

    Each other sender is on the air with the chance q in `on_air`, independently. So the mean is
    Π (1 − q (1 − its interference factor)), under the SNR matrix `power[matrix]`.

    It takes plain arrays, since Numba counts a reference to each array of a tuple in each call.
    Unsigned indices spare Numba's test for negative ones.
    """
    in_use, sink = np.uintp(matrix), np.uintp(cluster)
    margin = power[in_use, np.uintp(senders[sink]), sink]
    product = 1.0
    for other in range(np.uintp(len(senders))):
        if other != sink and on_air[other] > 0:
            factor = survives_interferer(margin, power[in_use, np.uintp(senders[other]), sink])
            product *= 1 - on_air[other] * (1 - factor)
    return product


@inline_kernel
def draw_below(random: Ints, count: int) -> int:
    """Draw a whole number from 0 to `count` − 1, and advance the generator `random`."""
    return int(draw_fraction(random) * count)


@inline_kernel
def draw_fraction(random: Ints) -> float:
    """Draw a uniform number from [0, 1), and advance the generator `random`."""
    random[1] += 1
    return uniform(random[0], random[1])


def cooling(moves: int, at_once: int, deadline: Deadline) -> Iterator[float]:
    """Yield the fraction of an annealing run that is done, before each slice of `at_once` moves.

    The run has `moves` in all, and ends early at the deadline. Only if it falls well behind the
    clock does it skip ahead, so as to be cold by then. It records that cut on the deadline.
    """
    done, started, seconds = 0.0, clock(), max(deadline.remaining(), 1e-9)
    while done < 1:
        yield done
        if deadline.expired():
            return
        done += at_once / moves
        by_the_clock = 1.1 * (clock() - started) / seconds - 0.1  # from -0.1 at the start to 1
        if by_the_clock > done:
            deadline.record_cut()
            done = by_the_clock


def new_random(seed: int | Sequence[int]) -> Ints:
    """Return a random generator that kernels can use: an array of a seed and a counter."""
    return np.array([np.random.default_rng(seed).integers(2**63), 0])


@kernel
def _list_entries(cycle: Cycle) -> None:
    """Fill `cycle.first` and `cycle.entries` with each node's packets in each slot, by urgency."""
    first, entries, length, nodes = cycle.first, cycle.entries, cycle.length, len(cycle.cluster)
    for packet in range(len(cycle.node)):
        for time in range(cycle.release[packet], cycle.release[packet] + cycle.life[packet]):
            first[time % length * nodes + cycle.node[packet] + 1] += 1
    for key in range(1, len(first)):
        first[key] += first[key - 1]
    free = first.copy()  # where each queue has room for its next entry
    for packet in range(len(cycle.node)):
        for time in range(cycle.release[packet], cycle.release[packet] + cycle.life[packet]):
            key = time % length * nodes + cycle.node[packet]
            entry = 2 * packet + time // length
            at = free[key]
            free[key] += 1
            while at > first[key] and _rank(cycle, entry) < _rank(cycle, entries[at - 1]):
                entries[at] = entries[at - 1]
                at -= 1
            entries[at] = entry


@inline_kernel
def _rank(cycle: Cycle, entry: int) -> tuple[int, float, int]:
    """Return the key that sorts a queue into the environment's order of sending.

    The earliest deadline goes first, then the heaviest packet, and then the oldest.
    """
    packet = entry // 2
    release = cycle.release[packet] - entry % 2 * cycle.length
    return release + cycle.life[packet], -cycle.weight[packet], release
