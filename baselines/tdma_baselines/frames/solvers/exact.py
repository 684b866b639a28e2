"""Closing the duality gap by search.

An assignment's value is the dual bound less its columns' *regrets*: how far each falls short of the
best reduced value. An assignment that beats the best known can therefore hold only columns whose
regret is below the gap, and those are few.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds.column_generation import ColumnSource, Dual
from tdma_baselines.frames.bounds.simplex import reduced_values
from tdma_baselines.frames.solvers.cover import cheapest_cover
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import OPTIMALITY
from tdma_gym.support.arrays import Ints

# The search widens in steps, since its cost soars with its reach and the optimum is mostly near.
FIRST_REACH = 3e-4  # the regret within which columns are first listed, as a fraction of the bound
SLACK = 0.1 * OPTIMALITY  # a gain of under this fraction of the bound is not sought
_LONG_LIST = 1000  # columns, from which the reach grows more slowly


class Outcome(NamedTuple):
    """The best assignment that a search found, and a bound on the value of any assignment."""

    assignment: Ints
    bound: float


def close_gap(
    columns: ColumnSource,
    dual: Dual,
    assignment: Ints,
    value: float,
    deadline: Deadline,
    step: float = 0.0,
) -> Outcome:
    """Search for a better assignment than this one, worth `value`, until one is proved optimal.

    Returns the best found and a bound on all. It stops early at the deadline, or when the columns
    to try would not fit in memory. `step` is the least by which two assignments' values can differ,
    where that is known.
    """
    if columns.rounded and columns.rounded[1] > value:  # mostly optimal, which spares the search
        assignment, value = columns.rounded
    slack = SLACK * dual.value
    margin = max(slack, step - slack)  # by which an assignment must be better to count
    bound = dual.value
    reach = min(FIRST_REACH * dual.value, (dual.value - value) / 2)
    while bound > value + margin:
        gap = dual.value - value - margin
        reach = min(max(reach, slack), gap)
        listed = columns.near_top(dual, reach, deadline)
        if listed is None:
            break
        near, values, covered = listed

        regret = np.maximum(dual.top - reduced_values(near, values, dual.prices), 0)
        order = regret.argsort()
        near, budget = near.take(order, axis=0), min(gap, 2 * reach)
        rows, finished = cheapest_cover(
            near, regret[order], columns.capacity, budget, margin, deadline
        )
        if len(rows):
            assignment, value = near.take(rows, axis=0), sum(values[order[rows]].tolist())
        if not finished:
            break

        # Every assignment with less regret than `covered` has now been seen.
        bound = min(bound, value + margin if covered >= gap else dual.value - covered)
        if covered < reach:
            break  # a wider list would not fit in memory
        reach *= 2 if len(near) < _LONG_LIST else 1.4
    return Outcome(assignment, value + slack if bound <= value + margin else bound)
