"""Choosing sinks among a survey's radios, and giving each node to one. Nothing here is random."""

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.survey import Survey
from tdma_gym.support.arrays import Floats, Ints

# Only so many radios are tried as sinks, which keeps the time linear in the size of the file.
_MOST_TRIED = 400


def choose_sinks(survey: Survey, count: int, among: Ints | None = None) -> list[int]:
    """k-medoids: the `count` radios that the others reach at the least total cost."""
    radios = np.arange(len(survey.ids)) if among is None else among
    radios = np.array(sorted(radios, key=survey.ids.__getitem__))  # so row order does not matter
    most = min(len(radios), max(_MOST_TRIED, 2 * count))
    tried = radios[np.linspace(0, len(radios) - 1, most).round().astype(int)]
    cost = np.ascontiguousarray(survey.cost(tried)[radios].T)
    chosen = [int(cost.sum(axis=1).argmin())]
    nearest = cost[chosen[0]]
    while len(chosen) < count:
        totals = np.minimum(cost, nearest).sum(axis=1)
        totals[chosen] = np.inf
        chosen.append(int(totals.argmin()))
        nearest = np.minimum(nearest, cost[chosen[-1]])
    while count > 1 and _swap_sinks(cost, chosen):
        pass
    return sorted(tried[chosen].tolist())


def _swap_sinks(cost: Floats, chosen: list[int]) -> bool:
    """Try each radio in place of the sink that it best replaces. True if anything changed."""
    changed, stale = False, True
    for radio, offer in enumerate(cost):
        if stale:
            owner, (first, second) = (
                cost[chosen].argmin(axis=0),
                np.partition(cost[chosen], 1, 0)[:2],
            )
        kept = np.minimum(offer, first)
        lost = np.bincount(owner, np.minimum(offer, second) - kept, minlength=len(chosen))
        stale = radio not in chosen and kept.sum() + lost.min() < first.sum() * (1 - 1e-9)
        if stale:
            chosen[lost.argmin()], changed = radio, True
    return changed


def join_sinks(cost: Floats, given: Ints, slots: int | None) -> Ints:
    """Each node's cluster: `given` where that is not -1, else its best sink with room.

    `cost` is (nodes, sinks). A node with no preference goes to the smallest cluster.
    """
    sinks, cluster, undecided = cost.shape[1], given.copy(), np.flatnonzero(given < 0)
    choosy = np.ptp(cost[undecided], axis=1) > 0
    cluster[undecided[choosy]] = cost[undecided[choosy]].argmin(axis=1)
    sizes = np.bincount(cluster[cluster >= 0], minlength=sinks)
    for node in undecided[~choosy]:
        cluster[node] = sizes.argmin()
        sizes[cluster[node]] += 1
    if slots is None or sizes.max() <= slots:
        return cluster
    if len(cluster) > sinks * slots:
        raise InputError(
            f"more nodes than slots: {len(cluster)} nodes do not fit {sinks} clusters of "
            f"{slots} slots; they need {-(-len(cluster) // sinks)} slots"
        )
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    seats = np.repeat(np.arange(sinks), slots - np.bincount(given[given >= 0], minlength=sinks))
    cluster[undecided] = seats[linear_sum_assignment(cost[np.ix_(undecided, seats)])[1]]
    return cluster
