"""Soft maxima: T log2 Σ 2^(x / T), which tends to the maximum as the temperature T falls."""

import numpy as np

from tdma_baselines.frames.bounds.pairs.lanes import (
    DOUBLING,
    ONE,
    WIDTH,
    bits_of,
    exp2,
    larger,
    load,
    log2,
    spread,
    store,
    with_bits,
)
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel

NOTHING = -1e30


@inline_kernel
def soft_max(table: Floats, first: int, last: int, column: int, temperature: float) -> Floats:
    """Over these rows."""
    top, total = spread(NOTHING), spread(0)
    for row in range(first, last):
        top = larger(top, load(table, row, column))
    for row in range(first, last):
        total = total + exp2((load(table, row, column) - top) * (1 / temperature))
    return top + log2(total) * temperature


@kernel
def soft_max_by_place(spare: Floats, starts: Ints, temperature: float) -> None:
    """Replace each entry of row 0 by the soft maximum over its place's labels."""
    for place in range(len(starts) - 1):
        top = spare[0, starts[place]]
        for label in range(starts[place], starts[place + 1]):
            top = max(top, spare[0, label])
        for label in range(starts[place], starts[place + 1]):
            spare[1, label] = top
    for column in range(0, spare.shape[1], WIDTH):
        below = load(spare, 0, column) - load(spare, 1, column)
        store(spare, 0, column, exp2(below * (1 / temperature)))
    for place in range(len(starts) - 1):
        total = np.float32(0)
        for label in range(starts[place], starts[place + 1]):
            total += spare[0, label]
        for label in range(starts[place], starts[place + 1]):
            spare[0, label] = total
    for column in range(0, spare.shape[1], WIDTH):
        store(spare, 0, column, load(spare, 1, column) + log2(load(spare, 0, column)) * temperature)


@kernel
def soft_product(left: Floats, right: Floats, temperature: float, out: Floats) -> None:
    """out[a, b] = soft max over c of left[a, c] + right[c, b], given in temperature / DOUBLING.

    Nearly all the time goes here. Four rows share each load, and the exponential is the roughest.
    """
    size, unit = len(left), temperature / DOUBLING
    for a in range(0, size, 4):
        for b in range(0, size, WIDTH):
            top0 = top1 = top2 = top3 = spread(NOTHING)
            for c in range(size):
                row = load(right, c, b)
                top0 = larger(top0, row + left[a, c])
                top1 = larger(top1, row + left[a + 1, c])
                top2 = larger(top2, row + left[a + 2, c])
                top3 = larger(top3, row + left[a + 3, c])
            top0, top1, top2, top3 = top0 - ONE, top1 - ONE, top2 - ONE, top3 - ONE
            sum0 = sum1 = sum2 = sum3 = spread(0)
            for c in range(size):
                row = load(right, c, b)
                sum0 = sum0 + with_bits(larger(row + left[a, c] - top0, DOUBLING))
                sum1 = sum1 + with_bits(larger(row + left[a + 1, c] - top1, DOUBLING))
                sum2 = sum2 + with_bits(larger(row + left[a + 2, c] - top2, DOUBLING))
                sum3 = sum3 + with_bits(larger(row + left[a + 3, c] - top3, DOUBLING))
            store(out, a, b, (top0 + bits_of(sum0)) * unit)
            store(out, a + 1, b, (top1 + bits_of(sum1)) * unit)
            store(out, a + 2, b, (top2 + bits_of(sum2)) * unit)
            store(out, a + 3, b, (top3 + bits_of(sum3)) * unit)


@kernel
def scaled(table: Floats, scale: float, out: Floats) -> None:
    for row in range(len(table)):
        for column in range(0, len(table), WIDTH):
            store(out, row, column, load(table, row, column) * scale)


@kernel
def scaled_transpose(table: Floats, scale: float, out: Floats) -> None:
    for row in range(len(table)):
        for column in range(len(table)):
            out[row, column] = table[column, row] * np.float32(scale)
