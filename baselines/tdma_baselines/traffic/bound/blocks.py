"""The least bound on traffic that time allows: whole, or summed over blocks of clusters.

A block is bounded as if all other clusters were silent, which can only help it.

Some links keep *groups* of clusters apart, as hopping does. No sink hears another group, so the
groups' bounds add up, and that sum leaves out no interference.
"""

from collections.abc import Sequence

import numpy as np

from tdma_baselines.frames.bounds.blocks import BlockBound, Blocks, partitions
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import rounding_allowance
from tdma_baselines.traffic.bound.dual import DualFunction, QueuesTooLongError
from tdma_baselines.traffic.bound.pricing import ROUNDS, PriceSearch
from tdma_baselines.traffic.lives import first_prices, items_of_nodes, lives_of, radio_of
from tdma_baselines.traffic.radios import radios_of
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance

_EXACT_ROUNDS = 3  # exact values of a block's bound, with the prices polished in between
_QUICK_ROUNDS = 5  # of the search for prices, in a first bound on a large instance
_LARGE = 20_000  # slots × nodes


def traffic_bound(instance: Instance, deadline: Deadline) -> BlockBound:
    """Return the least bound on the total worth that is found in time, with its prices and blocks.

    It bounds ever larger blocks, up to the whole network.
    """
    net, best = instance.net, _bound_by_all_worth(instance)
    links = instance.changing_links
    typical = net.with_snr(links.snr.mean(axis=0)) if links else net
    levels = partitions(radio_of(typical), deadline)
    blocks = next(levels, None)
    # A first, cheap level stands in if the next does not finish.
    if net.clusters > 1 and instance.traffic.horizon * net.nodes > _LARGE:
        quick = _bound_blocks(instance, best.blocks, deadline.part(0.25), _QUICK_ROUNDS)
        best = _lower(best, quick)
    while blocks is not None:
        found = _bound_blocks(instance, blocks, deadline)
        best = _lower(best, found)
        if found and len(blocks) == 1:  # the better prices hold for the whole network too
            best = best._replace(blocks=blocks)
        blocks = next(levels, None)
    if len(best.blocks) == net.clusters > 1 and not deadline.expired():  # queues were too long
        best = _lower(best, _bound_blocks(instance, best.blocks, deadline))
    return _lower(best, _bound_without_prices(instance, best, deadline))


def traffic_dual(
    instance: Instance,
    prices: Floats,
    blocks: Sequence[Sequence[int]],
    deadline: Deadline,
) -> float | None:
    """Return the bound at these prices, summed over these blocks, or None if time ran out.

    Each block is some clusters, bounded as if all others were silent. It raises `InputError` if a
    price is missing, negative or huge, or if a node's queue is too long for the exact search.
    """
    count = first_prices(instance.traffic)[-1]
    if prices.shape != (count,) or not ((prices >= 0) & (prices <= 1e250)).all():
        raise InputError(
            f"prices needs {count} moderate numbers, none negative: packet by packet, one for "
            "each slot of its life"
        )
    total = 0.0
    for block in blocks:
        lives = lives_of(instance, block)
        own = np.append(prices[lives.position], 0.0)
        value = DualFunction(instance, lives, block).value(own, deadline)
        if value is None:
            return None
        total += value
    return total


def _lower(best: BlockBound, found: BlockBound | None) -> BlockBound:
    """Return the lower of two bounds. The second may be missing."""
    return found if found and found.value < best.value else best


def _bound_by_all_worth(instance: Instance) -> BlockBound:
    """Return the bound that is the worth of all packets.

    Its prices charge each packet its whole worth in its last slot, so that no sending gains.
    """
    starts, worth = first_prices(instance.traffic), instance.worth
    prices = np.zeros(starts[-1])
    prices[starts[1:] - 1] = worth
    each_alone = [[cluster] for cluster in range(instance.net.clusters)]
    return BlockBound(float(worth.sum()), prices, each_alone)


def _bound_without_prices(
    instance: Instance, best: BlockBound, deadline: Deadline
) -> BlockBound | None:
    """Return the bound at prices of zero, or None unless that is sure to be well below `best`.

    It is at most what a try in every slot of every life would deliver. That is little if all worth
    is at nodes that can hardly be heard, where the search for prices stalls.

    If time runs out, that looser figure is returned.
    """
    net, traffic, prices = instance.net, instance.traffic, np.zeros_like(best.prices)
    if instance.changing_links:
        lives = lives_of(instance)
        most = float(lives.worth @ radios_of(instance, lives).alone_by_entry(lives))
    else:
        alone = radio_of(net).alone[items_of_nodes(net)[traffic.node]]
        most = float(instance.worth @ (alone * (traffic.deadline - traffic.release)))
    if most >= 0.9 * best.value:
        return None
    value = traffic_dual(instance, prices, best.blocks, deadline)
    allowance = rounding_allowance(
        most, float(instance.worth @ (traffic.deadline - traffic.release))
    )
    return BlockBound(most + allowance if value is None else value, prices, best.blocks)


def _bound_blocks(
    instance: Instance, blocks: Blocks, deadline: Deadline, rounds: int = ROUNDS
) -> BlockBound | None:
    """Search for low prices in each block, for so many rounds, and return the sum of the bounds.

    It returns None if time runs out, or if a node's queue is too long for the exact search.
    """
    total, prices = 0.0, np.zeros(first_prices(instance.traffic)[-1])
    for done, block in enumerate(blocks):
        if deadline.expired():
            return None
        lives = lives_of(instance, block)
        dual = DualFunction(instance, lives, block)
        search = PriceSearch(dual.radios, lives)
        own_time = deadline.part(1 / (len(blocks) - done))
        search.settle(own_time.part(0.6), rounds=rounds)
        try:
            least = dual.value(search.prices, deadline)
            if least is None:
                return None
            prices[lives.position] = search.prices[:-1]
            for _ in range(_EXACT_ROUNDS - 1):  # the exact search knows what the pools lacked
                if own_time.expired():
                    break
                search.polish(dual.columns, own_time)
                value = dual.value(search.prices, own_time)
                if value is not None and value < least:
                    least, prices[lives.position] = value, search.prices[:-1]
        except QueuesTooLongError:
            return None
        total += least
    return BlockBound(total, prices, blocks)


def bound_by_groups(instance: Instance, deadline: Deadline) -> BlockBound:
    """Return a bound on the total worth, summed over the groups that the links keep apart."""
    if len(instance.groups) == 1:
        return traffic_bound(instance, deadline)
    traffic = instance.traffic
    total, prices = 0.0, np.zeros(first_prices(traffic)[-1])
    blocks: Blocks = []
    # The smaller go first, and leave the time that they do not need to the larger.
    for done, group in enumerate(sorted(instance.groups, key=len)):
        packets = np.isin(instance.net.cluster[traffic.node], group)
        if not packets.any():
            blocks += [group]
            continue
        own_time = deadline.part(1 / (len(instance.groups) - done))
        found = traffic_bound(instance.part(group), own_time)
        total += found.value
        prices[packets.repeat(traffic.deadline - traffic.release)] = found.prices
        blocks += [[group[cluster] for cluster in block] for block in found.blocks]
    return BlockBound(total, prices, sorted(blocks))
