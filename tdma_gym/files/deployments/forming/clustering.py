"""Choosing sinks among a survey's radios, and giving each node to one. Nothing here is random."""

import math

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.survey import Survey
from tdma_gym.support.arrays import Floats, Ints

# Only so many radios are tried as sinks, which keeps the time linear in the size of the file.
_MOST_TRIED = 400
_LEAST_SAVING = 1e-9  # the fraction of the total cost that a swap must save, so that swaps end
UNDECIDED = -1  # in place of the cluster of a node that has none yet


def choose_sinks(survey: Survey, count: int, among: Ints | None = None) -> list[int]:
    """Return the indices of `count` radios that are near to the others, by k-medoids.

    The total is Σ over radios of the cost to the nearest sink. Sinks are added greedily, and then
    swapped while that lowers it. With `among`, only those radios are counted and chosen. A cost is
    a squared distance, or a loss in dB. Of many radios, only 400, or twice `count`, are tried.
    """
    radios = np.arange(len(survey.ids)) if among is None else among
    radios = np.array(sorted(radios, key=survey.ids.__getitem__))  # so row order does not matter
    most = min(len(radios), max(_MOST_TRIED, 2 * count))
    tried = radios[np.linspace(0, len(radios) - 1, most).round().astype(int)]
    cost = np.ascontiguousarray(survey.cost(tried)[radios].T)
    chosen = _greedy_sinks(cost, count)
    while count > 1 and _swap_sinks(cost, chosen):
        pass
    return sorted(tried[chosen].tolist())


def _greedy_sinks(cost: Floats, count: int) -> list[int]:
    """Pick `count` rows of `cost`, (possible sinks, radios), each lowering the total the most.

    The total is the sum over radios of the cost to the nearest sink picked. The rows' indices are
    returned.
    """
    chosen = [int(cost.sum(axis=1).argmin())]
    nearest = cost[chosen[0]]
    while len(chosen) < count:
        totals = np.minimum(cost, nearest).sum(axis=1)
        totals[chosen] = np.inf
        chosen.append(int(totals.argmin()))
        nearest = np.minimum(nearest, cost[chosen[-1]])
    return chosen


def _swap_sinks(cost: Floats, chosen: list[int]) -> bool:
    """Swap each possible sink into `chosen` where that lowers the total. Return whether any did.

    `cost` is (possible sinks, radios), and `chosen`, which is changed in place, lists some of its
    rows. The total is the sum over radios of the cost to the nearest chosen sink.
    """
    has_changed = False
    own_sink, nearest, second_nearest = _two_nearest(cost[chosen])
    for newcomer, to_newcomer in enumerate(cost):
        if_added = np.minimum(to_newcomer, nearest)
        # Taking a sink away as well sends its radios to the newcomer, or to their second nearest.
        rise = np.minimum(to_newcomer, second_nearest) - if_added
        rise_by_sink = np.bincount(own_sink, rise, minlength=len(chosen))
        total = if_added.sum() + rise_by_sink.min()
        if newcomer not in chosen and total < nearest.sum() * (1 - _LEAST_SAVING):
            chosen[rise_by_sink.argmin()] = newcomer
            has_changed = True
            own_sink, nearest, second_nearest = _two_nearest(cost[chosen])
    return has_changed


def _two_nearest(cost: Floats) -> tuple[Ints, Floats, Floats]:
    """Return each radio's nearest sink and its two least costs, from a cost of (sinks, radios)."""
    nearest, second_nearest = np.partition(cost, 1, axis=0)[:2]
    return cost.argmin(axis=0), nearest, second_nearest


def join_sinks(cost: Floats, given: Ints, slots: int | None) -> Ints:
    """Return each node's cluster: the `given` one, or if `UNDECIDED` its best sink with room.

    `cost` is (nodes, sinks). A node with no preference goes to the smallest cluster. If a cluster
    would then outgrow `slots`, the undecided nodes are assigned anew at the least total cost. If
    they cannot all fit, raise `InputError`.
    """
    sinks = cost.shape[1]
    cluster = given.copy()
    undecided = np.flatnonzero(given == UNDECIDED)
    has_preference = np.ptp(cost[undecided], axis=1) > 0
    cluster[undecided[has_preference]] = cost[undecided[has_preference]].argmin(axis=1)
    sizes = np.bincount(cluster[cluster != UNDECIDED], minlength=sinks)
    for node in undecided[~has_preference]:
        cluster[node] = sizes.argmin()
        sizes[cluster[node]] += 1
    if slots is None or sizes.max() <= slots:
        return cluster
    if len(cluster) > sinks * slots:
        raise InputError(
            f"more nodes than slots: {len(cluster)} nodes do not fit {sinks} clusters of "
            f"{slots} slots; they need {math.ceil(len(cluster) / sinks)} slots"
        )
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    room = slots - np.bincount(given[given != UNDECIDED], minlength=sinks)
    sink_of_place = np.repeat(np.arange(sinks), room)
    _, place = linear_sum_assignment(cost[np.ix_(undecided, sink_of_place)])
    cluster[undecided] = sink_of_place[place]
    return cluster
