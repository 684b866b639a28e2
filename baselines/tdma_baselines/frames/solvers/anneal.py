"""Simulated annealing: two senders of one cluster trade slots.

See Kirkpatrick, Gelatt and Vecchi, "Optimization by simulated annealing", 1983.
"""

import math

import numpy as np

from tdma_baselines.search.climbing import local_search
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import AssignmentProblem, column_values
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel

# Temperatures, as fractions of the mean loss from one move away from a local optimum.
_HOT, _COLD = 0.15, 0.008
_CHUNK = 4096  # moves between changes of temperature
_LEAST_FACTOR = 1e-9
_HURRY = 1.05  # a run is hurried once its work left is this many times its time left, as fractions


def anneal(
    problem: AssignmentProblem,
    best: Ints,
    rng: np.random.Generator,
    deadline: Deadline,
    sweeps: int,
) -> Ints:
    """Return the best assignment found by annealing from `best`, which is a local optimum.

    It cools over `sweeps` tries of each possible move, or faster if the deadline requires.

    A move swaps the slots of two senders of one cluster. A local search ends the run.
    """
    slots = problem.items.shape[1]
    free = np.flatnonzero(~problem.fixed)
    if slots == 1 or len(problem.fixed) == 1:
        return best
    best_value = column_values(problem, best).sum()
    # Moves are judged by ratios of factors, so none may be zero. Results are valued exactly.
    factors = np.maximum(problem.interference_factors, _LEAST_FACTOR)
    soft = problem._replace(interference_factors=factors)
    assignment, never = best.copy(), np.full(_CHUNK, np.inf)
    scale = _try_moves(soft, assignment, free, rng.random(_CHUNK), never) / _CHUNK

    chunks = math.ceil(sweeps * len(free) * slots * (slots - 1) / 2 / _CHUNK)
    seconds, progress = deadline.remaining(), 0.0
    while progress < 1 and not deadline.expired():
        temperature = scale * _HOT * (_COLD / _HOT) ** progress
        picks = rng.random(_CHUNK)
        needed = -temperature * rng.standard_exponential(_CHUNK)  # Metropolis's rule
        _try_moves(soft, assignment, free, picks, needed)
        value = column_values(problem, assignment).sum()
        if value > best_value:
            best, best_value = assignment.copy(), value
        progress += 1 / chunks
        # Only a run that has fallen well behind is hurried, so others do not depend on the clock.
        if seconds < math.inf:
            progress = max(progress, 1 - _HURRY * deadline.remaining() / seconds)
    return local_search(problem, best, deadline)


@kernel
def _try_moves(
    problem: AssignmentProblem, assignment: Ints, free: Ints, picks: Floats, needed: Floats
) -> float:
    """Try a swap for each uniform number in `picks`, and make it if it gains more than `needed`.

    A swap trades two slots' senders in one of the `free` clusters, in `assignment` itself. Returns
    the sum of |gain| over all the swaps tried.

    Entry n of `needed` is the gain that swap n must beat.
    """
    slots, clusters = assignment.shape
    success, trial = np.empty((slots, clusters)), np.empty((2, clusters))
    for slot in range(slots):
        for receiver in range(clusters):
            item = assignment[slot, receiver]
            success[slot, receiver] = problem.alone[item]
            for sender in range(clusters):
                factor = problem.interference_factors[assignment[slot, sender], item]
                success[slot, receiver] *= factor

    total = 0.0
    for move, pick in enumerate(picks):
        # One uniform number gives a cluster and two slots: each choice passes on its remainder.
        pick *= len(free)
        cluster = free[int(pick)]
        pick = (pick - int(pick)) * slots
        one = int(pick)
        pick = (pick - int(pick)) * (slots - 1)
        two = int(pick) + (int(pick) >= one)

        first, second = assignment[one, cluster], assignment[two, cluster]
        gain = _gain_of_change(problem, assignment, success, one, cluster, second, trial, 0)
        gain += _gain_of_change(problem, assignment, success, two, cluster, first, trial, 1)
        total += abs(gain)
        if gain > needed[move]:
            assignment[one, cluster], assignment[two, cluster] = second, first
            for other in range(clusters):
                success[one, other], success[two, other] = trial[0, other], trial[1, other]
    return total


@inline_kernel
def _gain_of_change(
    problem: AssignmentProblem,
    assignment: Ints,
    success: Floats,
    slot: int,
    cluster: int,
    item: int,
    trial: Floats,
    row: int,
) -> float:
    """Return what a slot gains if the cluster sends `item` in it instead.

    `success` has each sender's weighted success chance now, and `trial[row]` gets the slot's new
    ones.
    """
    old, new = np.uint32(assignment[slot, cluster]), np.uint32(item)
    own, gain = problem.alone[new], 0.0
    for other in range(assignment.shape[1]):
        sender = np.uint32(assignment[slot, other])
        own *= problem.interference_factors[sender, new]
        chance = (
            success[slot, other]
            * problem.interference_factors[new, sender]
            / problem.interference_factors[old, sender]
        )
        trial[row, other] = chance
        gain += chance - success[slot, other]
    trial[row, cluster] = own
    return gain + own - success[slot, cluster]
