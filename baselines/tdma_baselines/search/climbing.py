"""Hill-climbing, one cluster at a time: on whole assignments, and on single columns."""

import numpy as np

from tdma_baselines.search.auction import winners
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import AssignmentProblem, values_with_each
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import kernel

# A change must gain more than this fraction, or rounding could send a climb round in circles.
_ASSIGNMENT_MARGIN = 1e-12
_COLUMN_MARGIN = 1e-13
_TINY = 1e-300  # the margin where the value is 0


def shuffled(places: Ints, fixed: Bools, rng: np.random.Generator) -> Ints:
    """Shuffle each free cluster's row of `places`, and return the result as (slots, clusters).

    `AssignmentProblem.items` gives a random assignment, and `Network.candidates` a random schedule.
    """
    return np.where(fixed[:, None], places, rng.permuted(places, axis=1)).T.copy()


def local_optimum(problem: AssignmentProblem, rng: np.random.Generator, deadline: Deadline) -> Ints:
    """Return the assignment that `local_search` reaches from a random one."""
    return local_search(problem, shuffled(problem.items, problem.fixed, rng), deadline)


def local_search(problem: AssignmentProblem, start: Ints, deadline: Deadline) -> Ints:
    """Return `start` improved by auctioning one cluster's items at a time, until none gains.

    `start` itself is not changed. At the deadline, the assignment so far is returned.
    """
    assignment, cluster, settled = start.copy(), 0, 0
    for max_work in deadline.slices():
        cluster, settled = _reassign(problem, assignment, cluster, settled, max_work)
        if settled == len(problem.fixed):
            break
    return assignment


@kernel
def _reassign(
    problem: AssignmentProblem, assignment: Ints, cluster: int, settled: int, max_work: int
) -> tuple[int, int]:
    """Improve `assignment` in place, by auctioning one cluster's items to the slots at a time.

    It begins after `cluster`, and stops after about `max_work` or when no cluster gains. Returns
    the last cluster tried, and `settled`: how many clusters in a row could do no better.
    """
    clusters, slots = problem.items.shape
    values, work = np.empty((slots, slots)), 0
    while settled < clusters and work < max_work:
        cluster, settled = (cluster + 1) % clusters, settled + 1
        if problem.fixed[cluster]:
            continue
        for slot in range(slots):
            values_with_each(problem, assignment[slot], cluster, values[slot])
        won, before, after = winners(values), 0.0, 0.0
        for slot in range(slots):
            before += values[slot, assignment[slot, cluster] - cluster * slots]
            after += values[slot, won[slot]]
        if after > before * (1 + _ASSIGNMENT_MARGIN) + _TINY:
            settled = 1
            for slot in range(slots):
                assignment[slot, cluster] = problem.items[cluster, won[slot]]
        work += slots * (clusters + 10 * slots) ** 2
    return cluster, settled


def climb_columns(
    problem: AssignmentProblem, prices: Floats, starts: Ints, deadline: Deadline
) -> Ints:
    """Return the column that `climb_column` reaches from each row of `starts`.

    Rows that the deadline leaves no time for stay as they are.
    """
    columns, row = starts.copy(), 0
    for max_work in deadline.slices():
        row = _climb_rows(problem, prices, columns, row, max_work)
        if row == len(columns):
            break
    return columns


@kernel
def _climb_rows(
    problem: AssignmentProblem, prices: Floats, columns: Ints, row: int, max_work: int
) -> int:
    """Improve `columns` in place by `climb_column`, from `row` on, for about `max_work`.

    Returns the row to go on from.
    """
    values, work = np.empty(problem.items.shape[1]), 0
    while row < len(columns) and work < max_work:
        work += climb_column(problem, prices, columns[row], row % columns.shape[1], values)
        row += 1
    return row


@kernel
def climb_column(
    problem: AssignmentProblem, prices: Floats, column: Ints, cluster: int, values: Floats
) -> int:
    """Improve `column` in place, one sender at a time, while its value less its prices grows.

    It begins with the cluster after `cluster`, and returns the work done. `values` is scratch
    space, with an entry for each place.
    """
    clusters, slots = problem.items.shape
    settled, work = 0, 0
    while settled < clusters:
        cluster, settled = (cluster + 1) % clusters, settled + 1
        if problem.fixed[cluster]:
            continue
        values_with_each(problem, column, cluster, values)
        first, item = cluster * slots, column[cluster]
        value = values[item - first]
        best = -np.inf
        if prices[item] < np.inf:
            best = value - prices[item] + _COLUMN_MARGIN * (value + abs(prices[item])) + _TINY
        for place in range(slots):
            if values[place] - prices[first + place] > best:
                best = values[place] - prices[first + place]
                column[cluster], settled = first + place, 1
        work += clusters * (clusters + 2 * slots)
    return work
