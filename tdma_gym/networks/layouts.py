"""Random places for sinks and nodes, as a `Scenario` takes them for its `layout`."""

import math

import numpy as np

from tdma_gym.networks.scenarios import RANGE
from tdma_gym.support.arrays import Floats, Ints

LAYOUTS = ("grid", "scattered", "hall")


def lay_out(
    kind: str, clusters: int, slots: int, spread: float, fill: float, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """The nodes, the sinks and each node's cluster. `Variety` explains the arguments."""
    sizes = np.maximum(rng.binomial(slots, fill, clusters), 1)
    cluster = np.repeat(np.arange(clusters), sizes)
    if kind == "hall":
        return _hall(cluster, clusters, rng)
    if kind == "grid":
        columns = math.ceil(math.sqrt(clusters))
        sinks = RANGE * np.stack(np.divmod(np.arange(clusters), columns), axis=1)
    else:
        sinks = rng.uniform(0, RANGE * math.sqrt(clusters), (clusters, 2))
    return sinks[cluster] + rng.normal(0, spread, (len(cluster), 2)), sinks, cluster


def _hall(cluster: Ints, clusters: int, rng: np.random.Generator) -> tuple[Floats, Floats, Ints]:
    """Radios anywhere in a box, which is up to four times as long as it is wide."""
    from scipy.optimize import linear_sum_assignment  # slow to import, for the command line

    side, stretch = RANGE * math.sqrt(clusters), rng.uniform(1, 2)
    box = np.array([side * stretch, side / stretch, rng.uniform(0, 2 * RANGE)])
    nodes, sinks = rng.random((len(cluster), 3)) * box, rng.random((clusters, 3)) * box
    for _ in range(rng.integers(3)):  # sinks that were placed with more or less care
        place = linear_sum_assignment(((sinks[cluster, None] - nodes) ** 2).sum(2))[1]
        sinks = np.array([nodes[place[cluster == k]].mean(0) for k in range(clusters)])
        sinks += rng.normal(0, RANGE / 8, sinks.shape)
    place = linear_sum_assignment(((sinks[cluster, None] - nodes) ** 2).sum(2))[1]
    return nodes[place], sinks, cluster
