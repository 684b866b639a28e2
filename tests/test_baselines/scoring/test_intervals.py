"""The 95% intervals cover the truth as often as they claim, and agree with SciPy."""

import numpy as np
import pytest
from scipy import stats

from tdma_baselines.scoring import statistics
from tdma_baselines.scoring.statistics import bootstrap

TRIALS = 800


@pytest.fixture
def draw(monkeypatch):
    """A function that draws scores of true mean 0, for each group of (seeds, their spread).

    A score is an effect of the seed, a skewed one of the network, and noise.
    """
    monkeypatch.setattr(statistics, "_RESAMPLES", 200)
    rng = np.random.default_rng(0)

    def draw(*groups, networks=50):
        shared = rng.exponential(size=networks) - 1
        return [
            spread * rng.normal(size=(seeds, 1)) + shared + rng.normal(size=(seeds, networks))
            for seeds, spread in groups
        ]

    return draw


def coverage(draw, *groups, **size):
    """Return the fraction of intervals, over many draws of the groups, that hold the true mean."""
    intervals = np.array([bootstrap(*draw(*groups, **size)) for _ in range(TRIALS)])
    return np.mean((intervals[:, 0] <= 0) & (intervals[:, 1] >= 0))


@pytest.mark.parametrize("seeds", [2, 3, 5, 10])
def test_means_are_covered_and_equal_methods_seldom_differ(draw, seeds):
    assert 0.93 <= coverage(draw, (seeds, 2)) <= 0.975
    assert coverage(draw, (seeds, 2), (seeds, 2)) >= 0.93


@pytest.mark.parametrize("groups", [[(2, 3), (10, 1)], [(3, 3), (3, 0.3)], [(3, 0.2)]])
def test_unlike_groups_and_small_seed_effects_are_covered(draw, groups):
    assert coverage(draw, *groups) >= 0.93


def test_a_few_networks_are_covered(draw):
    assert coverage(draw, (1, 0), networks=10) >= 0.92


def test_the_seeds_get_scipys_t_intervals():
    ours, theirs = np.array([[1.0], [2], [4], [4.5], [9]]), np.array([[0.0], [0.2], [1], [1], [2]])
    one = stats.ttest_1samp(ours.ravel(), 0).confidence_interval()
    two = stats.ttest_ind(ours.ravel(), theirs.ravel(), equal_var=False).confidence_interval()
    assert bootstrap(ours) == pytest.approx(tuple(one))
    assert bootstrap(ours, theirs) == pytest.approx(tuple(two))
    assert bootstrap(ours, np.ones((1, 1))) == pytest.approx(tuple(np.subtract(one, 1)))


def test_the_networks_get_scipys_bootstrap_and_differences_are_paired():
    values = np.random.default_rng(0).exponential(size=300)
    expected = stats.bootstrap([values], np.mean, method="percentile", random_state=0)
    assert bootstrap(values[None]) == pytest.approx(tuple(expected.confidence_interval), abs=0.012)
    assert bootstrap(values[None] + 0.01, values[None]) == pytest.approx((0.01, 0.01))
