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
# Polyak's step shrinks by this factor after each so many iterations with no better bound.
_SHRINKING, _PATIENCE = 0.7, 8
_DEFLECTION = 1.2  # how much of the last direction is added back, where the new one opposes it


class Iterations(NamedTuple):
    """The Lagrangian scheduler's result: its best assignment, and its best bound and prices."""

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
    """Run the paper's scheduler, and return the best assignment and bound that it meets.

    It stops when the bound is within the fraction `tolerance` of the utility, after
    `max_iterations`, or at the deadline. `price_rule` is one of `PRICE_RULES`.

    It also stops when the relaxed solution is itself feasible. If no iteration finishes in time,
    the assignment is None.
    """
    relaxation, capacity = Relaxation(problem), capacity_of(problem)
    prices = best_prices = np.zeros(len(capacity))
    direction: Floats = np.zeros(len(capacity))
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
            if stalled and stalled % _PATIENCE == 0:
                step *= _SHRINKING
            direction = _deflected(spare, direction)
            prices = prices - step * (relaxed.bound - utility) * direction / (direction @ direction)
    return Iterations(assignment, bound, best_prices, history)


def _recover(
    relaxation: Relaxation, relaxed: Sale, prices: Floats, deadline: Deadline
) -> list[Sale] | None:
    """Make a relaxed solution feasible by auctioning the other free clusters: section 4.2.2.

    Returns `relaxed` and then each auction's result, the last of which has a feasible assignment;
    or None if time ran out.
    """
    sales = [relaxed]
    for stage in range(1, len(relaxation.free)):
        sale = relaxation.sell(stage, sales[-1].columns, prices, deadline)
        if sale is None:
            return None
        sales.append(sale)
    return sales


def _deflected(subgradient: Ints, last: Floats) -> Floats:
    """Return the subgradient plus some of the last direction, to damp a zigzag across a ridge."""
    overlap = min(float(subgradient @ last), 0) / max(float(last @ last), 1e-12)
    return subgradient - _DEFLECTION * overlap * last


def _paper_step(relaxation: Relaxation, sales: list[Sale], spare: Ints, bound: float) -> Floats:
    """Return what equation (17) takes off each item's price, given its `spare` capacity."""
    step = np.zeros(len(spare))
    for cluster, sale in zip(relaxation.free[1:], sales[1:], strict=True):
        items = relaxation.problem.items[cluster]
        if spare[items].any():
            mean = sale.prices.mean()
            emphasis = sale.prices / mean if mean > 0 else 1.0
            norm = (spare[items] ** 2).sum()
            step[items] = abs(bound - sale.bound) * emphasis * spare[items] / norm
    return step
