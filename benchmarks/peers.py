"""What we are timed against: general solvers on the full program (8), and exhaustive search."""

import itertools

import numba
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from tdma_baselines.search.problem import ITEM, column_values, problem_of
from tdma_gym import Network


def full_program(net: Network) -> tuple[np.ndarray, sparse.csr_array]:
    """A value for every possible slot, and which candidates each uses. Not timed for the peers."""
    places = np.array(list(itertools.product(range(net.slots), repeat=net.clusters)))
    columns = (places + net.slots * np.arange(net.clusters)).astype(ITEM)
    owners = np.repeat(np.arange(len(columns)), net.clusters)
    uses = sparse.csr_array((np.ones(columns.size), (columns.ravel(), owners)))
    return column_values(problem_of(net), columns), uses


def solve_milp(values: np.ndarray, uses: sparse.csr_array) -> float:
    """SciPy's defaults, which stop within 0.01% and so prove less than we do."""
    once = LinearConstraint(uses, 1, 1)
    return -milp(-values, constraints=once, integrality=1, bounds=Bounds(0, 1)).fun


def solve_cp_sat(values: np.ndarray, uses: sparse.csr_array) -> tuple[float, float]:
    """Seconds in the solver, on one core, and the optimum of values rounded to a millionth."""
    from ortools.sat.python import cp_model

    model = cp_model.CpModel()
    chosen = [model.new_bool_var("") for _ in values]
    for users in uses.indices.reshape(uses.shape[0], -1):
        model.add_exactly_one(chosen[column] for column in users)
    worth = np.rint(values * 1e6).astype(int).tolist()
    model.maximize(cp_model.LinearExpr.weighted_sum(chosen, worth))
    solver = cp_model.CpSolver()
    solver.parameters.num_workers, solver.parameters.linearization_level = 1, 2
    if solver.solve(model) != cp_model.OPTIMAL:
        raise RuntimeError("CP-SAT proved no optimum")
    return solver.wall_time, solver.objective_value / 1e6


@numba.njit(fastmath=True)
def exhaustive_pass(alone: np.ndarray, interference_factors: np.ndarray, slots: int) -> float:
    """The best slot's value, from every tuple. Tuples with a common start share its products."""
    size = len(alone)
    clusters = size // slots
    reach, place = np.empty((clusters, size)), np.zeros(clusters, np.int64)
    into, last = np.ascontiguousarray(interference_factors[size - slots :].T), np.empty(slots)
    reach[0], depth, best = alone, 0, 0.0
    while depth >= 0:
        if depth == clusters - 1:
            for candidate in range(slots):
                last[candidate] = reach[depth, size - slots + candidate]
            for cluster in range(depth):
                sender = cluster * slots + place[cluster]
                success = reach[depth, sender]
                for candidate in range(slots):
                    last[candidate] += success * into[sender, candidate]
            for candidate in range(slots):
                best = max(best, last[candidate])
        elif place[depth] < slots:
            item = depth * slots + place[depth]
            for cluster in range(depth + 1):
                sender = cluster * slots + place[cluster]
                reach[depth + 1, sender] = reach[depth, sender] * interference_factors[item, sender]
            for other in range(np.uintp((depth + 1) * slots), np.uintp(size)):
                reach[depth + 1, other] = reach[depth, other] * interference_factors[item, other]
            depth += 1
            place[depth] = 0
            continue
        depth -= 1
        place[depth] += 1
    return best
