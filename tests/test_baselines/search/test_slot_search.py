"""The search for the best column, against a list of all columns."""

import itertools

import numpy as np
import pytest

from support import awkward_network, slot_value
from tdma_baselines.search.problem import ITEM, problem_of
from tdma_baselines.search.slot_search import SlotSearch, best_column


def test_one_set_of_lookups_serves_any_weights_prices_cutoff_and_budget():
    rng, cut_short = np.random.default_rng(0), 0
    for seed in range(40):
        net = awkward_network(seed, sizes=[(1, 3), (3, 5), (5, 3), (7, 2)]).replace(fixed=None)
        search, nodes = SlotSearch(problem_of(net), []), net.candidates.ravel()
        for _ in range(3):
            weighted = net.replace(weights=rng.choice([0, 0.3, 1, 4], net.nodes))
            problem = problem_of(weighted)
            prices = np.where(rng.random(len(nodes)) < 0.15, np.inf, rng.random(len(nodes)) / 4)
            worth = {
                column: slot_value(weighted, nodes[list(column)]) - prices[list(column)].sum()
                for column in itertools.product(*map(np.unique, problem.items))
            }
            best = max(worth.values())
            for cutoff, max_work in itertools.product(
                [-np.inf, best - 0.01, best + 0.01], [1, 10**9]
            ):
                column = np.full(net.clusters, -1, ITEM)
                value, ceiling, work = best_column(
                    search.lookups, search.stack, problem.alone, prices, cutoff, max_work, column
                )
                assert value == pytest.approx(worth.get(tuple(column), -np.inf))
                assert ceiling >= max(best - 1e-9, cutoff)
                if work <= max_work:
                    assert ceiling == pytest.approx(max(best, cutoff))
                    assert value == pytest.approx(best if best > cutoff else -np.inf)
                cut_short += ceiling > max(value, cutoff)
    assert cut_short > 20
