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

NOTHING = -1e30  # below every value: where a running maximum starts


@inline_kernel
def soft_max(array: Floats, first: int, last: int, column: int, temperature: float) -> Floats:
    """Return the soft maximum over the rows `first` to `last` − 1, for 16 columns from `column` on.

    That is about T log2 Σ 2^(x / T), where T is the temperature.
    """
    top, total = spread(NOTHING), spread(0)
    for row in range(first, last):
        top = larger(top, load(array, row, column))
    for row in range(first, last):
        total = total + exp2((load(array, row, column) - top) * (1 / temperature))
    return top + log2(total) * temperature


@kernel
def soft_max_by_place(scratch: Floats, starts: Ints, temperature: float) -> None:
    """Replace each entry in row 0 of `scratch` by the soft maximum over its run of entries.

    Each run belongs to one place, and `starts` has where each begins and the last ends. The soft
    maximum is about T log2 Σ 2^(x / T), at the temperature T. Row 1 is overwritten with the plain
    maxima.
    """
    for place in range(len(starts) - 1):
        top = scratch[0, starts[place]]
        for label in range(starts[place], starts[place + 1]):
            top = max(top, scratch[0, label])
        for label in range(starts[place], starts[place + 1]):
            scratch[1, label] = top
    for column in range(0, scratch.shape[1], WIDTH):
        below = load(scratch, 0, column) - load(scratch, 1, column)
        store(scratch, 0, column, exp2(below * (1 / temperature)))
    for place in range(len(starts) - 1):
        total = np.float32(0)
        for label in range(starts[place], starts[place + 1]):
            total += scratch[0, label]
        for label in range(starts[place], starts[place + 1]):
            scratch[0, label] = total
    for column in range(0, scratch.shape[1], WIDTH):
        store(
            scratch,
            0,
            column,
            load(scratch, 1, column) + log2(load(scratch, 0, column)) * temperature,
        )


@kernel
def soft_product(left: Floats, right: Floats, temperature: float, out: Floats) -> None:
    """Fill `out[a, b]` with the soft maximum over c of `left[a, c] + right[c, b]`.

    `left` and `right` come multiplied by DOUBLING / temperature, and `out` is in plain units. On
    that scale, reading a number as a float's bits is a rough exponential, and reading them back is
    a rough logarithm. Nearly all the search's time goes here, so four rows share each load.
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
def scaled(array: Floats, scale: float, out: Floats) -> None:
    """Fill `out` with a square array times `scale`."""
    for row in range(len(array)):
        for column in range(0, len(array), WIDTH):
            store(out, row, column, load(array, row, column) * scale)


@kernel
def scaled_transpose(array: Floats, scale: float, out: Floats) -> None:
    """Fill `out` with the transpose of a square array, times `scale`."""
    for row in range(len(array)):
        for column in range(len(array)):
            out[row, column] = array[column, row] * np.float32(scale)
