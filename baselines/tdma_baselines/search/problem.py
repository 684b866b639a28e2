"""A network as an axial assignment problem.

An *item* is a candidate of a cluster, numbered `cluster * slots + place`. A *column* is a row of
items, one for each cluster: a possible slot. An *assignment* is `slots` columns that use every item
up to its capacity. A cluster's silences are one item with a larger capacity, so no search tries
their permutations. In a column, all fixed clusters show the same place, which is its slot.
"""

import math
from typing import NamedTuple

import numpy as np

from tdma_gym.errors import of_type
from tdma_gym.networks.network import Network
from tdma_gym.networks.radio import success_factors
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel, shared

ITEM = np.int32
# A result counts as optimal when its bound is no further above it than this fraction.
OPTIMALITY = 1e-9
ROUNDING = 1e-13  # more than rounding can take off a sum, as a fraction of its terms' magnitudes


class AssignmentProblem(NamedTuple):
    """A network in terms of items: all that is needed to value any column.

    Attributes:
        alone: (items): each item's weighted success chance in an otherwise empty slot.
        interference_factors: (items, items): what the row's item multiplies the success chance of
            the column's item by.
        items: (clusters, slots): the item at each place.
        fixed: (clusters): whether each cluster's schedule is given.
    """

    alone: Floats
    interference_factors: Floats
    items: Ints
    fixed: Bools


def problem_of(net: Network) -> AssignmentProblem:
    """Return a network's frame as an assignment problem."""
    fixed = of_type("net", net, Network).is_fixed
    return build_problem(net.snr, net.threshold, net.weights, net.candidates, fixed)


@shared
def build_problem(
    snr: Floats, threshold: float, weights: Floats, candidates: Ints, fixed: Bools
) -> AssignmentProblem:
    """Return the assignment problem for the arrays of a network. Kernels can call this too."""
    alone, interference_factors = success_factors(snr, threshold, candidates)
    _weigh(alone, weights, candidates)
    return AssignmentProblem(alone, interference_factors, _merge_silences(candidates, fixed), fixed)


def capacity_of(problem: AssignmentProblem) -> Ints:
    """Return how many slots each item fills: 1 for a node, and more for merged silences.

    The numbers of the silences that were merged into the first have a capacity of 0.
    """
    return np.bincount(problem.items.ravel(), minlength=problem.items.size)


def split_clusters(problem: AssignmentProblem) -> tuple[list[int], list[int]]:
    """Return the clusters that name the slots (the fixed ones, or the first), and the others."""
    flags = problem.fixed.tolist()
    leading = [cluster for cluster, fixed in enumerate(flags) if fixed] or [0]
    return leading, [cluster for cluster in range(len(flags)) if cluster not in leading]


def count_columns(problem: AssignmentProblem) -> int:
    """Return the number of distinct columns, which are the possible slots."""
    return math.prod(count_choices(problem.items, problem.fixed).tolist())  # may pass 64 bits


def items_of(problem: AssignmentProblem, clusters: list[int]) -> Ints:
    """Return the numbers of these clusters' items, in the order given."""
    slots = problem.items.shape[1]
    return (np.array(clusters)[:, None] * slots + np.arange(slots)).ravel()


def mildest_factors(problem: AssignmentProblem) -> Floats:
    """Return the mildest interference factor of each cluster on each item: (clusters, items)."""
    return problem.interference_factors.reshape(*problem.items.shape, -1).max(axis=1)


def first_assignment(problem: AssignmentProblem) -> Ints:
    """Return the assignment in which every cluster sends its candidates in order."""
    return problem.items.T.copy()


def schedule_of(net: Network, problem: AssignmentProblem, assignment: Ints) -> Ints:
    """Convert an assignment to a schedule of nodes, as (slots, clusters).

    The slots are ordered so that the fixed clusters, or else the first cluster, send their
    candidates in order.
    """
    order = assignment[:, problem.fixed.argmax()].argsort(kind="stable")
    return net.candidates.take(assignment.take(order, axis=0))


def rounding_allowance(*magnitudes: float) -> float:
    """Return more than rounding can take off a sum of terms this large. Bounds are raised by it."""
    return ROUNDING * sum(magnitudes)


@kernel
def count_choices(items: Ints, fixed: Bools) -> Ints:
    """Count each cluster's distinct items, so that the counts multiply to the number of columns.

    The fixed clusters choose together. So each counts 1, and a last entry has their joint choices.
    """
    clusters, slots = items.shape
    counts = np.empty(clusters + 1, np.int64)
    counts[clusters] = 1
    for cluster in range(clusters):
        counts[cluster] = 1 if fixed[cluster] else items[cluster, slots - 1] % slots + 1
        if fixed[cluster]:
            counts[clusters] = slots
    return counts


@kernel
def _weigh(alone: Floats, weights: Floats, candidates: Ints) -> None:
    """Multiply each item's success chance in `alone` by its node's weight, in place."""
    for item, node in enumerate(candidates.flat):
        alone[item] *= weights[node]


@kernel
def _merge_silences(candidates: Ints, fixed: Bools) -> Ints:
    """Return the item at each place, with all of a free cluster's silences as one item."""
    clusters, slots = candidates.shape
    items = np.empty((clusters, slots), ITEM)
    for cluster in range(clusters):
        for place in range(slots):
            repeat = place > 0 and not fixed[cluster] and candidates[cluster, place - 1] < 0
            items[cluster, place] = items[cluster, place - 1] if repeat else cluster * slots + place
    return items


@kernel
def node_prices(item_prices: Floats, candidates: Ints, nodes: int) -> Floats:
    """Convert prices on items to prices on nodes, with silence costing nothing.

    That loses nothing, since a cluster's prices may all shift by the same amount.
    """
    clusters, slots = candidates.shape
    prices = np.zeros(nodes)
    for cluster in range(clusters):
        silence = 0.0
        for place in range(slots - 1, -1, -1):
            node, price = candidates[cluster, place], item_prices[cluster * slots + place]
            if node < 0:
                silence = price
            else:
                prices[node] = price - silence
    return prices


@inline_kernel
def column_value(problem: AssignmentProblem, columns: Ints, row: int) -> float:
    """Return the value of `columns[row]`: its senders' weighted success chances, equation (7)."""
    total = 0.0
    for receiver in range(columns.shape[1]):
        item = np.uint32(columns[row, receiver])
        success = problem.alone[item]
        for sender in range(columns.shape[1]):
            success *= problem.interference_factors[np.uint32(columns[row, sender]), item]
        total += success
    return total


@kernel
def column_values(problem: AssignmentProblem, columns: Ints) -> Floats:
    """Return each column's value: the sum of its senders' weighted success chances."""
    values = np.empty(len(columns))
    for row in range(len(columns)):
        values[row] = column_value(problem, columns, row)
    return values


@kernel
def values_with_each(
    problem: AssignmentProblem, column: Ints, cluster: int, values: Floats
) -> None:
    """Fill `values[place]` with the column's value if the cluster sent that place instead."""
    clusters, slots = problem.items.shape
    first = cluster * slots
    for place in range(slots):
        values[place] = problem.alone[first + place]
        for sender in range(clusters):
            values[place] *= problem.interference_factors[column[sender], first + place]
    for receiver in range(clusters):
        if receiver != cluster:
            item = column[receiver]
            success = problem.alone[item]
            for sender in range(clusters):
                if sender != cluster:
                    success *= problem.interference_factors[column[sender], item]
            for place in range(slots):
                values[place] += success * problem.interference_factors[first + place, item]
