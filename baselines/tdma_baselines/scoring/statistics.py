"""95% intervals: of a mean over networks and training seeds, and of a delivery ratio."""

import math

import numpy as np

from tdma_gym.support.arrays import Floats, Ints

# SciPy is imported where it is used, to keep the command line's start quick.

_RESAMPLES = 2000
_RESAMPLES_AT_ONCE = 100
_TAIL = 0.025  # the chance that a 95% interval misses on one side
Interval = tuple[float, float]


def bootstrap(values: Floats, minus: Floats | None = None) -> Interval:
    """Return the 95% interval of the mean of `values`, whose shape is (seeds, networks).

    With `minus`, it is that of the difference of the two means, paired by network.

    The networks are many, so they are resampled. The seeds are few, and a bootstrap of them is far
    too narrow, so they get Student's t. On each side, the two margins add in quadrature.
    """
    sides = [values] if minus is None else [values, -minus]
    by_network = np.sum([side.mean(axis=0) for side in sides], axis=0)
    below, above = _network_margins(by_network)
    seed_margin = _seed_margin([side.mean(axis=1) for side in sides if len(side) > 1])
    mean = float(by_network.mean())
    return mean - math.hypot(below, seed_margin), mean + math.hypot(above, seed_margin)


def _network_margins(values: Floats) -> Interval:
    """Return how far the 95% interval of the values' mean reaches below it and above it.

    There is a value for each network. With fewer than two, both margins are 0.

    It is the percentile bootstrap's, widened as t widens the normal, for when networks are few.
    """
    from scipy import stats

    count = len(values)
    if count < 2:
        return 0.0, 0.0
    settings = {"n_resamples": _RESAMPLES, "batch": _RESAMPLES_AT_ONCE, "method": "percentile"}
    result = stats.bootstrap([values], np.mean, random_state=np.random.default_rng(0), **settings)
    low, high = result.confidence_interval
    widening = math.sqrt(count / (count - 1)) * _t_quantile(count - 1) / _t_quantile(math.inf)
    return widening * (values.mean() - low), widening * (high - values.mean())


def _seed_margin(groups: list[Floats]) -> float:
    """Return half the width of the 95% interval that the training seeds alone would give.

    A group holds the means of one method's seeds. One group gets Student's interval, and two get
    Welch's for their difference. With none, the margin is 0.
    """
    sizes = np.array([len(group) for group in groups])
    variances = np.array([group.var(ddof=1) for group in groups]) / sizes
    if not variances.any():
        return 0.0
    # Welch and Satterthwaite's degrees of freedom. For one group of n, they are n − 1.
    fractions = variances / variances.sum()
    freedom = 1 / (fractions**2 / (sizes - 1)).sum()
    # That estimate is too high when a small group happens to agree: 2 seeds against 10 would
    # differ 10% of the time. With this cap, unlike sizes and spreads stay under 6%.
    most_freedom = 1 if sizes.min() == 2 else sizes.min()
    return _t_quantile(min(freedom, most_freedom)) * math.sqrt(variances.sum())


def _t_quantile(freedom: float) -> float:
    """Return the 97.5% point of Student's t, which with infinite freedom is the normal's."""
    from scipy.special import ndtri, stdtrit

    return float(ndtri(0.975) if freedom == math.inf else stdtrit(freedom, 0.975))


def ratio_interval(ratios: Floats, trials: Floats, tail: float = _TAIL) -> tuple[Floats, Floats]:
    """Return lower and upper limits on true ratios, each measured in so many independent trials.

    They are Clopper and Pearson's, and each limit fails with a chance of at most `tail`.
    """
    from scipy.special import betaincinv

    hits, misses = ratios * trials, (1 - ratios) * trials
    low = np.where(hits > 0, betaincinv(hits, misses + 1, tail), 0.0)
    high = np.where(misses > 0, betaincinv(hits + 1, misses, 1 - tail), 1.0)
    return low, high


def least_ratio_interval(ratios: Floats, trials: Floats) -> Interval:
    """Return the 95% interval of the least true delivery ratio, from each node's measured one.

    The least measured ratio is likely to be an unlucky one, so the upper limit has Bonferroni's
    correction. The lower needs none: it holds if the truly worst node's own limit does.
    """
    low, _ = ratio_interval(ratios, trials)
    _, high = ratio_interval(ratios, trials, _TAIL / len(ratios))
    return float(low.min()), float(high.min())


def independent_trials(ratios: Floats, packets: Ints) -> Floats:
    """Return, for each node, how many independent trials its packets of all episodes are worth.

    Packets of one episode can fail together. The mean p of n independent trials has the variance
    p (1 − p) / n. So n is p (1 − p) over the variance that the episodes show, but at most the
    number of packets.

    Args:
        ratios: The fraction of its packets that each node delivered, as (episodes, nodes).
        packets: How many packets each node has in one episode.
    """
    episodes, mean = len(ratios), ratios.mean(axis=0)
    if episodes < 2:
        return packets.astype(float)
    # The variance is itself an estimate, so it is widened as t widens the normal.
    widening = _t_quantile(episodes - 1) / _t_quantile(math.inf)
    variance = ratios.var(axis=0, ddof=1) / episodes * widening**2
    by_spread = np.full(len(mean), np.inf)
    np.divide(mean * (1 - mean), variance, out=by_spread, where=variance > 0)
    return np.minimum(by_spread, episodes * packets)
