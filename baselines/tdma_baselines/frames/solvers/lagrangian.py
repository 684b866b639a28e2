"""The paper's scheduler, section 4.2: relax, recover a schedule, update the prices.

The price rule `paper` is equation (17). The rule `polyak` takes the step length of Polyak,
"Minimization of unsmooth functionals", 1969, along the deflected subgradient of Camerini, Fratta
and Maffioli, "On improving relaxation methods by modified gradient techniques", 1975.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds.relaxation import Relaxation, Sale
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import AssignmentProblem, capacity_of, column_values
from tdma_gym.support.arrays import Floats, Ints

PRICE_RULES = ("polyak", "paper")


class Iterations(NamedTuple):
    assignment: Ints | None  # None if not even one iteration was finished
    bound: float
    prices: Floats
    history: list[tuple[float, float]]  # the best (bound, utility) after each iteration


def lagrangian(
    problem: AssignmentProblem,
    deadline: Deadline,
    max_iterations: int,
    tolerance: float,
    price_rule: str,
) -> Iterations:
    relaxation, capacity = Relaxation(problem), capacity_of(problem)
    prices = best_prices = direction = np.zeros(len(capacity))
    assignment, utility, bound = None, -np.inf, np.inf
    history: list[tuple[float, float]] = []
    step, stalled = 1.0, 0
    while len(history) < max_iterations:
        relaxed = relaxation.dual(prices, deadline)
        if relaxed is None:
            break
        stalled += 1
        if relaxed.bound < bound:
            bound, best_prices, stalled = relaxed.bound, prices, 0
        sales = _recover(relaxation, relaxed, prices, deadline)
        if sales is None:
            break
        value = float(column_values(problem, sales[-1].columns).sum())
        if value > utility:
            assignment, utility = sales[-1].columns, value
        history.append((bound, utility))
        # The subgradient. The paper's g, a bare count, would only ever lower the prices.
        spare = capacity - np.bincount(relaxed.columns.ravel(), minlength=len(capacity))
        if bound - utility <= tolerance * utility or not spare.any():  # equation (16)
            break
        if len(history) < max_iterations and deadline.expired():
            break
        if price_rule == "paper":
            prices = prices - _paper_step(relaxation, sales, spare, bound)
        else:
            if stalled and stalled % 8 == 0:
                step *= 0.7
            # Adding back some of the last direction damps the zigzag across a ridge.
            overlap = min(float(spare @ direction), 0) / max(float(direction @ direction), 1e-12)
            direction = spare - 1.2 * overlap * direction
            prices = prices - step * (relaxed.bound - utility) * direction / (direction @ direction)
    return Iterations(assignment, bound, best_prices, history)


def _recover(
    relaxation: Relaxation, relaxed: Sale, prices: Floats, deadline: Deadline
) -> list[Sale] | None:
    """Section 4.2.2: successive auctions, the last of which leaves a feasible assignment."""
    sales = [relaxed]
    for stage in range(1, len(relaxation.free)):
        sale = relaxation.sell(stage, sales[-1].columns, prices, deadline)
        if sale is None:
            return None
        sales.append(sale)
    return sales


def _paper_step(relaxation: Relaxation, sales: list[Sale], spare: Ints, bound: float) -> Floats:
    """Equation (17), cluster by cluster."""
    step = np.zeros(len(spare))
    for cluster, sale in zip(relaxation.free[1:], sales[1:], strict=True):
        items = relaxation.problem.items[cluster]
        if spare[items].any():
            mean = sale.prices.mean()
            emphasis = sale.prices / mean if mean > 0 else 1.0
            norm = (spare[items] ** 2).sum()
            step[items] = abs(bound - sale.bound) * emphasis * spare[items] / norm
    return step
