"""The paper's relaxation, equations (11) to (13): one auction over the best completions."""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.auction import auction, bound_from_prices
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import (
    AssignmentProblem,
    column_values,
    first_assignment,
    rounding_allowance,
    split_clusters,
)
from tdma_baselines.search.slot_search import SlotSearch
from tdma_gym.support.arrays import Floats, Ints


class Sale(NamedTuple):
    """The result of auctioning one cluster's items to the slots."""

    columns: Ints  # a column for each slot, feasible up to and including the cluster sold
    prices: Floats  # of that cluster's places
    bound: float  # (11) for the first cluster sold, and (18) for the later ones


class Relaxation:
    """The paper's relaxed problem, in which the free clusters are auctioned to the slots in turn.

    A cluster that is not yet sold may send any item in any slot, if it pays the item's price.
    """

    def __init__(self, problem: AssignmentProblem) -> None:
        """Split the clusters into those that name the slots and those to be auctioned to them."""
        self.problem = problem
        self.leading, self.free = split_clusters(problem)
        self._searches: dict[int, SlotSearch] = {}

    def dual(self, prices: Floats, deadline: Deadline) -> Sale | None:
        """Auction the first free cluster's items to the slots; return None if time ran out.

        The result's bound is the dual function (11) at these prices. With no cluster to auction,
        the result is the only assignment, with its value as the bound.
        """
        assignment = first_assignment(self.problem)
        if self.free:
            return self.sell(0, assignment, prices, deadline)
        total = float(column_values(self.problem, assignment).sum())
        return Sale(assignment, np.zeros(len(assignment)), total + rounding_allowance(total))

    def sell(self, stage: int, assignment: Ints, prices: Floats, deadline: Deadline) -> Sale | None:
        """Auction the items of cluster `free[stage]` to the slots of `assignment`.

        A slot's value for an item is (13): that of its best completion by the later clusters, less
        their prices. Returns None if time ran out.
        """
        problem, slots = self.problem, len(assignment)
        cluster, later = self.free[stage], self.free[stage + 1 :]
        held = [*self.leading, *self.free[:stage], cluster]
        if stage not in self._searches:
            if deadline.expired():  # setting a search up takes long on the largest networks
                return None
            self._searches[stage] = SlotSearch(problem, held)

        # One search for each slot with each item of the cluster, in which only later clusters pay.
        starts = np.repeat(assignment[:, held], slots, axis=0)
        starts.reshape(slots, slots, -1)[:, :, -1] = problem.items[cluster]
        owed = prices[problem.items[later]]
        charged = np.zeros(len(prices))
        charged[problem.items[later]] = owed
        columns, values, finished = self._searches[stage].best(charged, starts, deadline)
        if not finished:
            return None

        values = values.reshape(slots, slots)
        won, asked = auction(values)
        allowance = rounding_allowance(problem.alone.sum(), slots * abs(owed).sum())
        bound = bound_from_prices(values, asked) + owed.sum() + allowance
        return Sale(columns[np.arange(slots) * slots + won], asked, float(bound))
