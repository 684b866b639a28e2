"""Playing a table for many cycles, by the environment's rules but with no observation to keep."""

import math

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import (
    Channel,
    Cycle,
    draw_share,
    new_random,
    spared_beside,
)
from tdma_gym.network import SILENCE
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel

_RUNS, _FEWEST_RUNS = 200, 30


def simulated_shares(
    cycle: Cycle, channel: Channel, table: Ints, cycles: float, seed: int, deadline: Deadline
) -> tuple[Floats, int]:
    """(runs, nodes): the shares in independent runs of so many cycles in all; and a run's cycles.

    A run begins with every live packet still held. So its start never flatters a table that would
    fall behind in the long run. The cycle's length must be a multiple of the links'.
    """
    each, random = math.ceil(cycles / _RUNS), new_random(seed)
    runs: list[Floats] = []
    while len(runs) < _FEWEST_RUNS or (len(runs) < _RUNS and not deadline.expired()):
        runs.append(_run(cycle, channel, table, each, random))
    return np.array(runs), each


@kernel
def _run(cycle: Cycle, channel: Channel, table: Ints, turns: int, random: Ints) -> Floats:
    """One more turn is played, for the packets that wrap. Its own are sent, but do not count."""
    nodes, clusters = len(cycle.cluster), table.shape[1]
    arrived_of = np.full(len(cycle.node), -2)  # the last turn whose packet has arrived
    shares, on_air, sent = np.zeros(nodes), np.empty(clusters), np.empty(clusters, np.int64)
    for turn in range(turns + 1):
        for slot in range(cycle.length):
            senders, powers = table[slot], slot % len(channel.power)
            for cluster, node in enumerate(senders):
                on_air[cluster], key = 0.0, slot * nodes + node
                for at in range(cycle.first[key], cycle.first[key + 1] if node != SILENCE else 0):
                    entry = sent[cluster] = cycle.entries[at]
                    if arrived_of[entry // 2] < turn - entry % 2:
                        on_air[cluster] = 1.0
                        break
            for cluster, node in enumerate(senders):
                if on_air[cluster]:
                    success = spared_beside(channel.power, powers, senders, on_air, cluster)
                    if draw_share(random) < channel.alone[powers, node] * success:
                        packet, its_turn = sent[cluster] // 2, turn - sent[cluster] % 2
                        arrived_of[packet] = its_turn
                        shares[node] += (0 <= its_turn < turns) * cycle.share[packet] / turns
    return shares
