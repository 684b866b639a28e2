"""Bertsekas's auction with ε-scaling, for two-dimensional assignment (section 4.1).

See Bertsekas, "The auction algorithm for assignment and other network flow problems", 1990.
"""

import numpy as np

from tdma_baselines.search.deadline import SLICE_WORK
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import as_variable, kernel

# The last increment, as a fraction of the values' range. It stays far above the spacing of floats
# near the prices, so that every bid raises a price and the auction must end.
_LAST_INCREMENT = 1e-13
_FIRST_INCREMENT = 1 / 8
_SHRINKING = 8  # each round's increment is this many times smaller than the last


def auction(values: Floats) -> tuple[Ints, Floats]:
    """Give each row of a square matrix a column of its own, so that the total is the greatest.

    Returns the column that each row wins, and each column's price. The auction always runs to its
    end, but in slices, so that signal handlers run.
    """
    size = len(values)
    scaled, prices = np.empty((size, size)), np.zeros(size)
    won, owner = np.arange(size), np.empty(size, np.int64)
    span = _rescale(values, scaled)
    increment, newcomer = (_FIRST_INCREMENT if span else 0.0), 0
    while increment:
        increment, newcomer = _bid(scaled, prices, won, owner, increment, newcomer, SLICE_WORK)
    return won, prices * span


@kernel
def winners(values: Floats) -> Ints:
    """Return the column that each row wins in `auction`. Kernels can call this form."""
    size = len(values)
    scaled, won = np.empty((size, size)), np.arange(size)
    if _rescale(values, scaled):
        owner, newcomer, unlimited = np.empty(size, np.int64), as_variable(0), as_variable(2**62)
        _bid(scaled, np.zeros(size), won, owner, _FIRST_INCREMENT, newcomer, unlimited)
    return won


@kernel
def _rescale(values: Floats, scaled: Floats) -> float:
    """Fill `scaled` with the values brought between 0 and 1. Returns their range."""
    low, high = values[0, 0], values[0, 0]
    for value in values.flat:
        if not np.isfinite(value):
            raise ValueError("the auction needs finite values")
        low, high = min(low, value), max(high, value)
    span = high - low
    if not np.isfinite(span):
        raise ValueError("the auction's values are too far apart to subtract")
    if span > 0:
        for row in range(len(values)):
            for column in range(len(values)):
                scaled[row, column] = (values[row, column] - low) / span
    return span


@kernel
def _bid(
    values: Floats,
    prices: Floats,
    won: Ints,
    owner: Ints,
    increment: float,
    newcomer: int,
    max_work: int,
) -> tuple[float, int]:
    """Do a slice of the auction's bidding, updating `prices`, `won` and `owner` in place.

    Each round sells every column afresh, at a smaller increment, and the rows join it one by one.
    Returns the increment and the next row to join. An increment of 0 means the end.
    """
    size, work = len(values), 0
    while increment > 0 and work < max_work:
        if newcomer == 0:
            owner[:] = -1
        bidder = newcomer
        while bidder >= 0:
            best, second, choice = -np.inf, -np.inf, 0
            for column in range(size):
                net = values[bidder, column] - prices[column]
                if net > best:
                    best, second, choice = net, best, column
                elif net > second:
                    second = net
            prices[choice] += best - second + increment
            won[bidder] = choice
            owner[choice], bidder = bidder, owner[choice]  # whoever is outbid bids next
            work += size
        newcomer += 1
        if newcomer == size:
            cheapest = prices.min()
            for column in range(size):
                prices[column] -= cheapest
            newcomer = 0
            was_last = increment <= _LAST_INCREMENT
            increment = 0.0 if was_last else max(increment / _SHRINKING, _LAST_INCREMENT)
    return increment, newcomer


def bound_from_prices(values: Floats, prices: Floats) -> float:
    """Return the upper bound that column prices prove on a matrix's best assignment.

    This is equation (10). It holds for any prices, unlike the auction's own total.
    """
    return float((values - prices).max(axis=1).sum() + prices.sum())
