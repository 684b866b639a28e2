"""Lowering a softened bound by L-BFGS, with the prices held at or above zero.

Each slot's maximum becomes heat × log Σ exp(value / heat) over its pool, silence, and each packet
sent alone. Without the last, a packet that the pool lacks would be priced too low. The weights mix
the columns, and a price's slope is 1 less the chance that its packet is sent then or has arrived.
"""

import math

import numpy as np

from tdma_baselines.traffic.bound.pool import Pool
from tdma_baselines.traffic.lives import Lives, fill_gains
from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import kernel

_MEMORY = 5
_NEGLIGIBLE = -12.0  # a column this many heats below the best gets no weight


@kernel
def descend(
    pool: Pool, lives: Lives, alone: Floats, prices: Floats, heat: float, steps: int, tries: int
) -> float:
    """Improve `prices` in place, and return the softened bound there.

    `alone` is each entry's success chance in an otherwise empty slot. At most `tries` prices are
    tried, in at most `steps` steps.
    """
    size = len(prices)
    slope, trial, trial_slope = np.empty(size), np.empty(size), np.empty(size)
    direction, gains, arrived = np.empty(size), np.empty(size), np.empty(size)
    moves, changes = np.empty((_MEMORY, size)), np.empty((_MEMORY, size))
    curvatures, shares = np.zeros(_MEMORY), np.zeros(_MEMORY)
    value, scale = _soft_bound(pool, lives, alone, prices, heat, gains, arrived, slope), heat
    # A price moves every earlier slot of its packet, so long lives need a short first step.
    pull = 1.0
    for entry in range(size):
        pull = max(pull, -slope[entry])
    scale /= pull
    for step in range(steps):
        for entry in range(size):
            held = prices[entry] <= 0 and slope[entry] > 0
            direction[entry] = 0.0 if held else -slope[entry]
        for age in range(1, min(step, _MEMORY) + 1):
            row = (step - age) % _MEMORY
            shares[row] = curvatures[row] * _dot(moves[row], direction)
            _add(direction, -shares[row], changes[row])
        for entry in range(size):
            direction[entry] *= scale
        for age in range(min(step, _MEMORY), 0, -1):
            row = (step - age) % _MEMORY
            _add(
                direction, shares[row] - curvatures[row] * _dot(changes[row], direction), moves[row]
            )
        length, trial_value = 1.0, np.inf
        while length > 1e-6 and tries and not trial_value < value:
            for entry in range(size):
                held = prices[entry] <= 0 and slope[entry] > 0
                trial[entry] = 0.0 if held else max(prices[entry] + length * direction[entry], 0.0)
            trial_value = _soft_bound(pool, lives, alone, trial, heat, gains, arrived, trial_slope)
            length, tries = 0.3 * length, tries - 1
        if not trial_value < value:
            break
        row, value = step % _MEMORY, trial_value
        for entry in range(size):
            moves[row, entry] = trial[entry] - prices[entry]
            changes[row, entry] = trial_slope[entry] - slope[entry] if moves[row, entry] else 0.0
            prices[entry], slope[entry] = trial[entry], trial_slope[entry]
        bend = _dot(moves[row], changes[row])
        curvatures[row] = 0.0
        if bend > 1e-12 * heat:
            curvatures[row], scale = 1 / bend, bend / _dot(changes[row], changes[row])
    return value


@kernel
def _soft_bound(
    pool: Pool,
    lives: Lives,
    alone: Floats,
    prices: Floats,
    heat: float,
    gains: Floats,
    arrived: Floats,
    slope: Floats,
) -> float:
    """Fills `slope`. `gains` and `arrived` are scratch space."""
    fill_gains(lives, prices, gains)
    slots, room, clusters = pool.entries.shape
    weights, lone, total = np.empty(room), np.empty(len(prices)), 0.0
    for entry in range(len(prices)):
        slope[entry], arrived[entry] = 1.0, 0.0
        total += prices[entry]
    for slot in range(slots):
        top, entries = 0.0, range(lives.first[slot], lives.first[slot + 1])
        for entry in entries:
            top = max(top, alone[entry] * gains[entry] - prices[entry])
        for row in range(pool.listed[slot]):
            value = 0.0
            for cluster in range(np.uintp(clusters)):
                sent = np.uint32(pool.entries[slot, row, cluster])
                value += pool.success[slot, row, cluster] * gains[sent] - prices[sent]
            weights[row], top = value, max(top, value)
        mass = math.exp(-top / heat) if -top > _NEGLIGIBLE * heat else 0.0  # of silence
        for row in range(pool.listed[slot]):
            below = (weights[row] - top) / heat
            weights[row] = math.exp(below) if below > _NEGLIGIBLE else 0.0
            mass += weights[row]
        for entry in entries:
            below = (alone[entry] * gains[entry] - prices[entry] - top) / heat
            lone[entry] = math.exp(below) if below > _NEGLIGIBLE else 0.0
            mass += lone[entry]
        total += top + heat * math.log(mass)
        for entry in entries:
            slope[entry] -= arrived[entry] + lone[entry] / mass
            arrived[entry] += alone[entry] * lone[entry] / mass
        for row in range(pool.listed[slot]):
            if weights[row] > 0:
                share = weights[row] / mass
                for cluster in range(np.uintp(clusters)):
                    sent = np.uint32(pool.entries[slot, row, cluster])
                    slope[sent] -= share
                    arrived[sent] += share * pool.success[slot, row, cluster]
        for entry in entries:
            arrived[lives.later[entry]] = arrived[entry]
    slope[len(slope) - 1] = 1.0  # holds the silence's price at zero
    return total


@kernel
def _dot(one: Floats, other: Floats) -> float:
    """In four sums, which the processor can work on at once."""
    first = second = third = fourth = 0.0
    whole = len(one) // 4 * 4
    for at in range(0, whole, 4):
        first += one[at] * other[at]
        second += one[at + 1] * other[at + 1]
        third += one[at + 2] * other[at + 2]
        fourth += one[at + 3] * other[at + 3]
    for at in range(whole, len(one)):
        first += one[at] * other[at]
    return (first + second) + (third + fourth)


@kernel
def _add(target: Floats, factor: float, source: Floats) -> None:
    for at in range(len(target)):
        target[at] += factor * source[at]
