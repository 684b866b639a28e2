"""The bound that a certificate for traffic proves. It shares no code with the search.

This file is meant to be read by a referee. It is plain NumPy, and it has its own copy of equation
(5) of doi:10.1155/2009/804621 on purpose, so that a fault elsewhere cannot confirm itself.

**The total worth.** The certificate gives packet i a price f[i, t] ≥ 0 for each slot t of its life.
Let w be the packet's worth, v[i, t] the sum of its prices after slot t, and p its chance of
arriving beside the other senders. No policy can expect to deliver more than

    Σ f[i, t]  +  Σ over the slots t of  max Σ (p (w − v[i, t]) − f[i, t]),

where the maximum is over every way to choose one live packet, or none, in each cluster. To see why,
credit each sending with p·w + (arrived − p)·v, whose mean is that of the worth delivered. That
credit is (p (w − v) − f) + (f + arrived·v). In each slot, the first parts add up to at most the
maximum. For each packet, the second parts add up to at most its prices, since a packet is not sent
after it has arrived. Where links change, p is that of the slot's own powers.

**Blocks.** The clusters may be split into blocks, each with its own maximum and with no
interference from outside. That can only raise the bound: a best choice holds no packet with w < v,
and every other packet gains by a higher p.

**A fair objective.** Let x be the fraction of its worth that each node delivers. The certificate
ends with a slope λ ≥ 0 for each node. We find an intercept c with value(x) ≤ c + λ·x for all x.
Since λ·x is a total worth, with the packets' worths scaled, the bound is c plus the bound on that.

Nothing is taken on trust. Any prices give a true bound, and bad ones give a loose bound.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import SOFTENING, Proportional, WorstNode

_MOST_CHOICES_IN_A_SLOT = 4_000_000  # for the memory
# For the time, which is then a minute or two. The unit of work is one choice.
_MOST_WORK = 2_000_000_000
_WORK_FOR_A_CLUSTER = 1_000  # in each slot, however few its choices are


class BeyondRecheckerError(InputError):
    """The error for a certificate that may be sound, but that this rechecker cannot check."""


def recheck_traffic(
    instance: Instance, certificate: Floats, blocks: Sequence[Sequence[int]]
) -> float:
    """Return the bound that a certificate proves for an instance.

    Args:
        instance: The network, with its traffic, objective and links.
        certificate: The prices, packet by packet, and then any slopes.
        blocks: A partition of the clusters.

    Raises:
        InputError: If the certificate does not fit the instance.
        BeyondRecheckerError: If there are too many choices to list, or the objective is a user's.
    """
    net, traffic = instance.net, instance.traffic
    price_count = int((traffic.deadline - traffic.release).sum())
    slope_count = net.nodes if instance.objective else 0
    if certificate.shape != (price_count + slope_count,):
        raise InputError(
            f"the certificate has {certificate.size:,} numbers, and this traffic and objective "
            f"need {price_count + slope_count:,}"
        )
    if not (np.isfinite(certificate) & (certificate >= 0)).all():
        raise InputError("the certificate's prices and slopes must be finite, and not negative")
    if sorted(cluster for block in blocks for cluster in block) != list(range(net.clusters)):
        raise InputError(f"the blocks must hold each of the {net.clusters} clusters once")

    prices, slopes = certificate[:price_count], certificate[price_count:]
    worth = traffic.weight * net.weights[traffic.node]
    if instance.objective is None:
        return _bound_on_total(instance, worth, prices, blocks)
    offered = np.bincount(traffic.node, worth, net.nodes)
    intercept = _intercept(instance, slopes, counted=offered > 0)
    part_of_its_node = worth / np.where(offered > 0, offered, 1)[traffic.node]
    scaled_worth = slopes[traffic.node] * part_of_its_node
    return intercept + _bound_on_total(instance, scaled_worth, prices, blocks)


def _bound_on_total(
    instance: Instance, worth: Floats, prices: Floats, blocks: Sequence[Sequence[int]]
) -> float:
    """Return the bound that prices prove on the total worth that any policy can expect to deliver.

    It is the sum of all prices, and of the most that each block of clusters can gain at those
    prices in each slot. Raises `BeyondRecheckerError` if there are too many choices to list.
    """
    net, traffic, links = instance.net, instance.traffic, instance.links
    _check_number_of_choices(instance, blocks)
    threshold = 10 ** (net.threshold_db / 10)
    total = prices.sum()
    later_prices = np.zeros(traffic.packets)  # v, which grows as we go back through the slots
    for slot, packets, positions in _live_packets_from_last_slot(instance):
        snr = net.snr if links is None else links.snr[slot % len(links.snr)]
        senders = traffic.node[packets]
        gains = worth[packets] - later_prices[packets]
        for block in blocks:
            by_sink = {sink: np.flatnonzero(net.cluster[senders] == sink) for sink in block}
            total += _best_choice(snr[senders], threshold, gains, prices[positions], by_sink)
        later_prices[packets] += prices[positions]
    return float(total)


def _live_packets_from_last_slot(instance: Instance) -> Iterator[tuple[int, Ints, Ints]]:
    """Yield each slot that has live packets, those packets, and the positions of their prices.

    The slots come from last to first. Prices are laid out packet by packet, one for each slot of a
    packet's life.
    """
    traffic = instance.traffic
    lives = traffic.deadline - traffic.release
    first_position = np.cumsum(lives) - lives
    packet = np.repeat(np.arange(traffic.packets), lives)  # of each price
    slot = traffic.release[packet] + np.arange(len(packet)) - first_position[packet]
    in_order_of_slots = np.argsort(slot)
    busy_slots, starts = np.unique(slot[in_order_of_slots], return_index=True)
    by_slot = np.split(in_order_of_slots, starts[1:])
    for index in reversed(range(len(busy_slots))):
        yield int(busy_slots[index]), packet[by_slot[index]], by_slot[index]


def _best_choice(
    snr: Floats, threshold: float, gains: Floats, prices: Floats, by_sink: Mapping[int, Ints]
) -> float:
    """Return the maximum of Σ (p × gain − price), over one packet or none for each sink.

    All choices are listed in one array, which has an axis for each sink. The last entry along an
    axis is silence, which has no power, no gain and no price.

    Args:
        snr: (live packets, sinks): the power of each packet's sender at each sink.
        threshold: The Θ of equation (5).
        gains: Each live packet's w − v.
        prices: Each live packet's f.
        by_sink: The live packets of each sink of the block, as indices into those arrays.
    """
    sinks = [sink for sink, packets in by_sink.items() if len(packets)]

    def along_axis_of(sink: int, values: Floats) -> Floats:
        """Return the values of a sink's packets, and 0 for silence, laid along that sink's axis."""
        shape = [-1 if other == sink else 1 for other in sinks]
        return np.append(values[by_sink[sink]], 0.0).reshape(shape)

    profit = np.zeros(())
    for sink in sinks:
        signal = along_axis_of(sink, snr[:, sink])
        interferers = [along_axis_of(other, snr[:, sink]) for other in sinks if other != sink]
        chance = _chance_of_arriving(signal, interferers, threshold)
        profit = profit + chance * along_axis_of(sink, gains) - along_axis_of(sink, prices)
    return float(profit.max())


def _chance_of_arriving(signal: Floats, interferers: list[Floats], threshold: float) -> Floats:
    """Return 1 − P_loss by equation (5): exp(−Θ / S) / Π (1 + Θ I / S), and 0 where S is 0."""
    is_heard = signal > 0
    signal = np.where(is_heard, signal, 1.0)
    with np.errstate(over="ignore"):  # a ratio too large for a float rightly gives a chance of 0
        chance = is_heard * np.exp(-threshold / signal)
        for interference in interferers:
            chance = chance / (1 + threshold * interference / signal)
    return chance


def _intercept(instance: Instance, slopes: Floats, counted: Bools) -> float:
    """Return a c with objective(x) ≤ c + slopes·x, for any delivery ratios x of `counted` nodes.

    Raises `BeyondRecheckerError` unless the objective is the worst-node or the proportional one.
    """
    objective, slopes = instance.objective, slopes[counted]
    if isinstance(objective, WorstNode):
        # At the value u, each x is at least u × its target. So value − λ·x ≤ u (1 − λ·targets).
        # And u is from 0 to 1 / the highest target.
        targets = np.broadcast_to(objective.targets, counted.shape)[counted]
        return float(max(1 - slopes @ targets, 0) / targets.max())
    if isinstance(objective, Proportional):
        # The value is G − ε, where G is the geometric mean of x + ε, and is from 0 to 1 + ε. A mean
        # is never under a geometric mean, so λ·(x + ε) ≥ nodes × G × the geometric mean of λ.
        mean_slope = np.exp(np.log(slopes).mean()) if slopes.all() else 0.0
        shortfall = max(1 - len(slopes) * mean_slope, 0)
        return float(shortfall * (1 + SOFTENING) + SOFTENING * (slopes.sum() - 1))
    raise BeyondRecheckerError("the rechecker knows only the named objectives")


def _check_number_of_choices(instance: Instance, blocks: Sequence[Sequence[int]]) -> None:
    """Raise `BeyondRecheckerError` if listing every choice would take too much memory or time.

    A choice is one live packet, or none, for each cluster of a block in one slot.
    """
    net, traffic, work = instance.net, instance.traffic, 0.0
    for slot, packets, _ in _live_packets_from_last_slot(instance):
        live = np.bincount(net.cluster[traffic.node[packets]], minlength=net.clusters)
        choices = [np.prod(1.0 + live[list(block)]) for block in blocks]
        if max(choices) > _MOST_CHOICES_IN_A_SLOT:
            raise BeyondRecheckerError(f"slot {slot} has too many choices to list")
        work += sum(choices) + _WORK_FOR_A_CLUSTER * net.clusters
        if work > _MOST_WORK:
            raise BeyondRecheckerError("the slots together have too many choices to list")
