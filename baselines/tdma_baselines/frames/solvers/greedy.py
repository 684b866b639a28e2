"""The greedy baseline: the best slot that the unsent candidates allow, again and again."""

import numpy as np

from tdma_baselines.search.climbing import climb_columns
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import (
    ITEM,
    Problem,
    capacity_of,
    column_values,
    first_assignment,
)
from tdma_baselines.search.slot_search import SlotSearch
from tdma_gym.support.arrays import Ints

# About a second a slot. Past it, the best slot found so far is taken, after a climb.
_MAX_WORK = 10**9


def greedy(problem: Problem, deadline: Deadline) -> Ints:
    fixed = np.flatnonzero(problem.fixed).tolist()
    search, left = SlotSearch(problem, fixed), capacity_of(problem)
    # Its rows from `slot` on always hold what is still unsent.
    assignment = first_assignment(problem)
    for slot in range(len(assignment) - 1):
        if deadline.expired():
            break
        prices = np.where(left > 0, 0.0, np.inf)
        starts = assignment[slot:, fixed] if fixed else np.empty((1, 0), ITEM)
        columns, values, finished = search.best(prices, starts, deadline, _MAX_WORK // len(starts))
        if not finished:
            tried = np.vstack([columns[np.isfinite(values)], assignment[slot:]])
            columns = climb_columns(problem, prices, tried, deadline)
            values = column_values(problem, columns)
        for cluster, item in enumerate(columns[values.argmax()]):
            holder = slot + int((assignment[slot:, cluster] == item).argmax())
            assignment[holder, cluster], assignment[slot, cluster] = assignment[slot, cluster], item
            left[item] -= 1
    return assignment
