"""Playing a table for many cycles, by the environment's rules but with no observation to keep."""

import math

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import (
    Cycle,
    CyclePowers,
    draw_share,
    interference_factor_beside,
    new_random,
)
from tdma_gym.networks.network import SILENCE
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel

_RUNS, _FEWEST_RUNS = 200, 30


def simulated_shares(
    cycle: Cycle,
    channel: CyclePowers,
    table: Ints,
    limits: Ints,
    cycles: float,
    seed: int,
    deadline: Deadline,
) -> tuple[Floats, int]:
    """Return (runs, groups): the shares in independent runs; and the cycles of one run.

    A run begins with every live packet still held. So its start never flatters a table that would
    fall behind in the long run. The cycle's length must be a multiple of the links'.

    Args:
        limits: Each node's limit on the tries of one packet, or 0 for none.
        cycles: How many are played in all runs together.
    """
    each, random = math.ceil(cycles / _RUNS), new_random(seed)
    runs: list[Floats] = []
    while len(runs) < _FEWEST_RUNS or (len(runs) < _RUNS and not deadline.expired()):
        runs.append(_run(cycle, channel, table, limits, each, random))
    return np.array(runs), each


@kernel
def _run(
    cycle: Cycle, channel: CyclePowers, table: Ints, limits: Ints, turns: int, random: Ints
) -> Floats:
    """Return each group's share in one run of so many turns of the cycle.

    One more turn is played, for the packets that wrap. Its own are sent, but do not count.
    """
    nodes, clusters = len(cycle.cluster), table.shape[1]
    done_in = np.full(len(cycle.node), -2)  # the last turn whose packet arrived or was given up
    tried_in, tries = done_in.copy(), np.zeros(len(cycle.node), np.int64)
    shares, on_air, sent = np.zeros(cycle.groups), np.empty(clusters), np.empty(clusters, np.int64)
    for turn in range(turns + 1):
        for slot in range(cycle.length):
            senders, powers = table[slot], slot % len(channel.power)
            for cluster, node in enumerate(senders):
                on_air[cluster], key = 0.0, slot * nodes + node
                for at in range(cycle.first[key], cycle.first[key + 1] if node != SILENCE else 0):
                    entry = sent[cluster] = cycle.entries[at]
                    if done_in[entry // 2] < turn - entry % 2:
                        on_air[cluster] = 1.0
                        break
            for cluster, node in enumerate(senders):
                if not on_air[cluster]:
                    continue
                packet, its_turn = sent[cluster] // 2, turn - sent[cluster] % 2
                tries[packet] = tries[packet] + 1 if tried_in[packet] == its_turn else 1
                tried_in[packet] = its_turn
                success = interference_factor_beside(
                    channel.power, powers, senders, on_air, cluster
                )
                arrives = draw_share(random) < channel.alone[powers, node] * success
                if arrives or tries[packet] == limits[node]:
                    done_in[packet] = its_turn
                if arrives and 0 <= its_turn < turns:
                    shares[cycle.group[packet]] += cycle.share[packet] / turns
    return shares
