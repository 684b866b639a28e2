"""Users' objectives with corners: finding those, and steering by a smoothed gradient."""

import numpy as np
import pytest

from tdma_baselines import score
from tdma_baselines.traffic.corners import has_corners
from tdma_gym import Instance, get_pattern, get_scenario

NET = get_scenario("near").sample(7)
TRAFFIC = get_pattern("periodic", horizon=96, whole_lives=True, weights=(1,)).sample(NET, 7)


def least(x):
    return x.min(), np.eye(len(x))[x.argmin()]


def capped(x):
    return np.minimum(x, 0.8).mean(), (x < 0.8) / len(x)


def low_floor(x):
    return min(x.min(), 0.15), np.eye(len(x))[x.argmin()] * (x.min() < 0.15)


def soft_least(sharpness):
    def objective(x):
        terms = np.exp(-sharpness * (x - x.min()))
        return x.min() - np.log(terms.sum()) / sharpness, terms / terms.sum()

    return objective


def alpha_fair(x):
    return -((x + 0.01) ** -4).sum() / 4, (x + 0.01) ** -5


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (least, True),
        (capped, True),
        (low_floor, True),
        (soft_least(200), True),
        ((lambda x: x[0], lambda x: np.eye(len(x))[0]), False),
        (soft_least(10), False),
        (alpha_fair, False),
        ((np.mean, np.ones_like), False),
        ("worst-node", False),
    ],
)
def test_corners_are_found_where_there_are_any(objective, expected):
    assert has_corners(Instance(NET, TRAFFIC, objective)) == expected


@pytest.mark.parametrize("links", [None, "hopping"])
def test_the_baselines_serve_a_users_minimum_nearly_as_well_as_worst_node(links):
    options = {"baselines": ["debt", "priced"], "episodes": 3, "links": links}
    ours = score(None, (NET, TRAFFIC), objective="worst-node", **options)
    theirs = score(None, (NET, TRAFFIC), objective=least, **options)
    for name in options["baselines"]:
        assert theirs[name].gap_to_bound < ours[name].gap_to_bound + 0.1
    assert "corners" in str(theirs)
    assert "corners" not in str(ours)


def test_a_corner_that_every_node_soon_passes_does_not_silence_them():
    board = score(None, (NET, TRAFFIC), objective=low_floor, baselines=["debt"], episodes=2)
    assert board["debt"].gap_to_bound < 0.05


def test_the_function_gets_only_the_nodes_that_offer_something():
    def least_of_two(x):
        assert len(x) == 2
        return least(x)

    traffic = TRAFFIC.subset(np.isin(TRAFFIC.node, [3, 11])).replace(announced=False)
    board = score(None, (NET, traffic), objective=least_of_two, baselines=["debt"], episodes=4)
    assert board["debt"].gap_to_bound < 0.1
