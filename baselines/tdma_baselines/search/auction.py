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

    Raises `ValueError` if the values, or their range, are not finite.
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
    """Return each row's column in the best assignment of a square matrix, found by auction.

    Unlike `auction`, kernels can call it. Raises `ValueError` if the values are not finite.
    """
    size = len(values)
    scaled, won = np.empty((size, size)), np.arange(size)
    if _rescale(values, scaled):
        owner, newcomer, unlimited = np.empty(size, np.int64), as_variable(0), as_variable(2**62)
        _bid(scaled, np.zeros(size), won, owner, _FIRST_INCREMENT, newcomer, unlimited)
    return won


@kernel
def _rescale(values: Floats, scaled: Floats) -> float:
    """Fill `scaled` with a square matrix's values brought between 0 and 1, and return their range.

    If all are equal, `scaled` is left as it was. Raises `ValueError` if a value or the range is not
    finite.
    """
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
    """Go on with an auction for about `max_work`, updating `prices`, `won` and `owner` in place.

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
    """Return an upper bound on the total of any matching of a square matrix's rows to its columns.

    `prices` has one for each column of the matrix. The bound is their sum, plus the sum over the
    rows of each row's greatest value less price. This is the paper's equation (10), and holds for
    any prices.
    """
    return float((values - prices).max(axis=1).sum() + prices.sum())
