"""Playing a slotframe for many cycles, by the environment's rules but with no observations."""

import math

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import (
    Cycle,
    CyclePowers,
    draw_fraction,
    interference_factor_beside,
    new_random,
)
from tdma_gym.networks.network import SILENCE
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel

_RUNS, _FEWEST_RUNS = 200, 30  # with time enough, and in any case


def simulated_ratios(
    cycle: Cycle,
    powers: CyclePowers,
    slotframe: Ints,
    limits: Ints,
    cycles: float,
    seed: int,
    deadline: Deadline,
) -> tuple[Floats, int]:
    """Simulate a slotframe. Return the delivery ratios as (runs, groups), and a run's cycles.

    The runs are independent, and each begins with every live packet still held. So its start never
    flatters a slotframe that would fall behind in the long run. The cycle's length must be a
    multiple of the links'.

    A group is a node or a flow. There are `_RUNS` runs, or as few as `_FEWEST_RUNS` if time is up.

    Args:
        limits: Each node's limit on the tries of one packet, or 0 for none.
        cycles: How many are played in all runs together.
    """
    turns, random = math.ceil(cycles / _RUNS), new_random(seed)
    runs: list[Floats] = []
    while len(runs) < _FEWEST_RUNS or (len(runs) < _RUNS and not deadline.expired()):
        runs.append(_run(cycle, powers, slotframe, limits, turns, random))
    return np.array(runs), turns


@kernel
def _run(
    cycle: Cycle, powers: CyclePowers, slotframe: Ints, limits: Ints, turns: int, random: Ints
) -> Floats:
    """Simulate so many cycles of a slotframe, and return each node's or flow's delivery ratio.

    One more cycle is played, for the packets that live on into it. Its own are sent, but do not
    count. `limits` has each node's limit on tries, or 0 for none.
    """
    nodes, clusters, packets = len(cycle.cluster), slotframe.shape[1], len(cycle.node)
    done_in = np.full(packets, -2)  # the last turn whose packet arrived or was given up
    tried_in = done_in.copy()  # the last turn whose packet was tried
    tries = np.zeros(packets, np.int64)  # that this packet has had
    on_air, sent = np.empty(clusters), np.empty(clusters, np.int64)  # and the entry that is sent
    ratios = np.zeros(cycle.groups)
    for turn in range(turns + 1):
        for slot in range(cycle.length):
            senders, matrix = slotframe[slot], slot % len(powers.power)
            # Each sender takes the most urgent packet that it still holds.
            for cluster, node in enumerate(senders):
                on_air[cluster] = 0.0
                key = slot * nodes + node
                for at in range(cycle.first[key], cycle.first[key + 1] if node != SILENCE else 0):
                    entry = sent[cluster] = cycle.entries[at]
                    if done_in[entry // 2] < turn - entry % 2:
                        on_air[cluster] = 1.0
                        break
            # Each of those packets then arrives or is lost, beside the others.
            for cluster, node in enumerate(senders):
                if not on_air[cluster]:
                    continue
                packet, released_in = sent[cluster] // 2, turn - sent[cluster] % 2
                tries[packet] = tries[packet] + 1 if tried_in[packet] == released_in else 1
                tried_in[packet] = released_in
                factor = interference_factor_beside(powers.power, matrix, senders, on_air, cluster)
                arrives = draw_fraction(random) < powers.alone[matrix, node] * factor
                if arrives or tries[packet] == limits[node]:
                    done_in[packet] = released_in
                if arrives and 0 <= released_in < turns:
                    ratios[cycle.group[packet]] += cycle.fraction[packet] / turns
    return ratios
