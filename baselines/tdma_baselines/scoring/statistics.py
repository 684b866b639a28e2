"""95% intervals: of a mean over networks and training seeds, and of a share of packets."""

import math

import numpy as np

from tdma_gym.support.arrays import Floats, Ints

# SciPy is imported where it is used, to keep the command line's start quick.

_RESAMPLES = 2000
_AT_ONCE = 100
Interval = tuple[float, float]


def bootstrap(values: Floats, minus: Floats | None = None) -> Interval:
    """95% interval of the mean of (seeds, networks), or of a difference paired by network.

    The networks are many, so they are resampled. The seeds are few, and a bootstrap of them is far
    too narrow, so they get Student's t. On each side, the two margins add in quadrature.
    """
    sides = [values] if minus is None else [values, -minus]
    by_network = np.sum([side.mean(axis=0) for side in sides], axis=0)
    below, above = _network_margins(by_network)
    seeds = _seed_margin([side.mean(axis=1) for side in sides if len(side) > 1])
    mean = float(by_network.mean())
    return mean - math.hypot(below, seeds), mean + math.hypot(above, seeds)


def _network_margins(values: Floats) -> Interval:
    """The percentile bootstrap's, widened as t widens the normal, for when networks are few."""
    from scipy import stats

    count = len(values)
    if count < 2:
        return 0.0, 0.0
    settings = {"n_resamples": _RESAMPLES, "batch": _AT_ONCE, "method": "percentile"}
    result = stats.bootstrap([values], np.mean, random_state=np.random.default_rng(0), **settings)
    low, high = result.confidence_interval
    widening = math.sqrt(count / (count - 1)) * _t(count - 1) / _t(math.inf)
    return widening * (values.mean() - low), widening * (high - values.mean())


def _seed_margin(groups: list[Floats]) -> float:
    """Student's, for one group of seeds' means. Welch's, for the difference of two."""
    sizes = np.array([len(group) for group in groups])
    variances = np.array([group.var(ddof=1) for group in groups]) / sizes
    if not variances.any():
        return 0.0
    shares = variances / variances.sum()
    freedom = 1 / (shares**2 / (sizes - 1)).sum()
    # Welch's estimate is too bold when a small group happens to agree: 2 seeds against 10 would
    # differ 10% of the time. With this cap, unlike sizes and spreads stay under 6%.
    most = 1 if sizes.min() == 2 else sizes.min()
    return _t(min(freedom, most)) * math.sqrt(variances.sum())


def _t(freedom: float) -> float:
    from scipy.special import ndtri, stdtrit

    return float(ndtri(0.975) if freedom == math.inf else stdtrit(freedom, 0.975))


def share_interval(share: Floats, trials: Floats, tail: float = 0.025) -> tuple[Floats, Floats]:
    """Clopper and Pearson's limits, each of which fails with a chance of at most `tail`."""
    from scipy.special import betaincinv

    hits, misses = share * trials, (1 - share) * trials
    low = np.where(hits > 0, betaincinv(hits, misses + 1, tail), 0.0)
    high = np.where(misses > 0, betaincinv(hits + 1, misses, 1 - tail), 1.0)
    return low, high


def least_share_interval(shares: Floats, trials: Floats) -> Interval:
    """Of the least of several true shares.

    The least of the measured ones is likely to be an unlucky one, so the upper limit has
    Bonferroni's correction. The lower needs none: it holds if the truly least share's own does.
    """
    low = share_interval(shares, trials)[0]
    high = share_interval(shares, trials, 0.025 / len(shares))[1]
    return float(low.min()), float(high.min())


def independent_trials(shares: Floats, packets: Ints) -> Floats:
    """How many independent packets each node's are worth, from its share in each episode.

    Packets of one episode can fail together. Where a node's `shares`, (episodes, nodes), vary more
    than they would if its `packets` of an episode were independent, it counts for fewer.
    """
    episodes, mean = len(shares), shares.mean(axis=0)
    if episodes < 2:
        return packets.astype(float)
    variance = shares.var(axis=0, ddof=1) / episodes * (_t(episodes - 1) / _t(math.inf)) ** 2
    by_spread = np.divide(
        mean * (1 - mean), variance, out=np.full(len(mean), np.inf), where=variance > 0
    )
    return np.minimum(by_spread, episodes * packets)
