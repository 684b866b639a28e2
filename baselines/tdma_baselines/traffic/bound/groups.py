"""The bound on links that keep groups of clusters apart, as hopping does.

No sink hears another group, so the groups' bounds add up, and the sum leaves out no interference.
"""

import numpy as np

from tdma_baselines.frames.bounds.blocks import Blocks, Relaxed
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.bound.blocks import traffic_bound
from tdma_baselines.traffic.lives import first_prices
from tdma_gym.traffic.instance import Instance


def bound_by_groups(instance: Instance, deadline: Deadline) -> Relaxed:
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
        share = deadline.part(1 / (len(instance.groups) - done))
        found = traffic_bound(instance.part(group), share)
        total += found.value
        prices[packets.repeat(traffic.deadline - traffic.release)] = found.prices
        blocks += [[group[cluster] for cluster in block] for block in found.blocks]
    return Relaxed(total, prices, sorted(blocks))
