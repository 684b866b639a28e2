"""Lowering a softened bound by L-BFGS, with the prices held at or above zero.

At temperature T, each slot's maximum becomes T log Σ exp(value / T) over its pool, silence, and
each packet sent alone. Without the last, a packet that the pool lacks would be priced too low. The
softmax weights mix the columns, and the gradient in a price is 1 less the chance that its packet
is sent then or has arrived.

For L-BFGS, see Nocedal, "Updating quasi-Newton matrices with limited storage", 1980.
"""

import math

import numpy as np

from tdma_baselines.traffic.bound.pool import Pool
from tdma_baselines.traffic.lives import Lives, fill_gains
from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import kernel

_MEMORY = 5
_NEGLIGIBLE = -12.0  # a column this many temperatures below the best gets no weight


@kernel
def descend(
    pool: Pool,
    lives: Lives,
    alone: Floats,
    prices: Floats,
    temperature: float,
    steps: int,
    tries: int,
) -> float:
    """Improve `prices` in place, and return the softened bound there.

    `alone` is each entry's success chance in an otherwise empty slot. At most `tries` prices are
    tried, in at most `steps` steps.
    """
    size = len(prices)
    gradient, trial, trial_gradient = np.empty(size), np.empty(size), np.empty(size)
    direction, gains, arrived = np.empty(size), np.empty(size), np.empty(size)
    moves, changes = np.empty((_MEMORY, size)), np.empty((_MEMORY, size))
    curvatures, shares = np.zeros(_MEMORY), np.zeros(_MEMORY)
    value, scale = (
        soft_bound(pool, lives, alone, prices, temperature, gains, arrived, gradient),
        temperature,
    )
    # A price moves every earlier slot of its packet, so long lives need a short first step.
    pull = 1.0
    for entry in range(size):
        pull = max(pull, -gradient[entry])
    scale /= pull
    for step in range(steps):
        for entry in range(size):
            held = prices[entry] <= 0 and gradient[entry] > 0
            direction[entry] = 0.0 if held else -gradient[entry]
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
                held = prices[entry] <= 0 and gradient[entry] > 0
                trial[entry] = 0.0 if held else max(prices[entry] + length * direction[entry], 0.0)
            trial_value = soft_bound(
                pool, lives, alone, trial, temperature, gains, arrived, trial_gradient
            )
            length, tries = 0.3 * length, tries - 1
        if not trial_value < value:
            break
        row, value = step % _MEMORY, trial_value
        for entry in range(size):
            moves[row, entry] = trial[entry] - prices[entry]
            changes[row, entry] = (
                trial_gradient[entry] - gradient[entry] if moves[row, entry] else 0.0
            )
            prices[entry], gradient[entry] = trial[entry], trial_gradient[entry]
        bend = _dot(moves[row], changes[row])
        curvatures[row] = 0.0
        if bend > 1e-12 * temperature:
            curvatures[row], scale = 1 / bend, bend / _dot(changes[row], changes[row])
    return value


@kernel
def soft_bound(
    pool: Pool,
    lives: Lives,
    alone: Floats,
    prices: Floats,
    temperature: float,
    gains: Floats,
    arrived: Floats,
    gradient: Floats,
) -> float:
    """Fills `gradient`, and `arrived` with the chance that each entry's packet is in by its end."""
    fill_gains(lives, prices, gains)
    slots, room, clusters = pool.entries.shape
    weights, lone, total = np.empty(room), np.empty(len(prices)), 0.0
    for entry in range(len(prices)):
        gradient[entry], arrived[entry] = 1.0, 0.0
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
        below = -top / temperature  # of silence
        mass = math.exp(below) if -top > _NEGLIGIBLE * temperature else 0.0
        for row in range(pool.listed[slot]):
            below = (weights[row] - top) / temperature
            weights[row] = math.exp(below) if below > _NEGLIGIBLE else 0.0
            mass += weights[row]
        for entry in entries:
            below = (alone[entry] * gains[entry] - prices[entry] - top) / temperature
            lone[entry] = math.exp(below) if below > _NEGLIGIBLE else 0.0
            mass += lone[entry]
        total += top + temperature * math.log(mass)
        for entry in entries:
            gradient[entry] -= arrived[entry] + lone[entry] / mass
            arrived[entry] += alone[entry] * lone[entry] / mass
        for row in range(pool.listed[slot]):
            if weights[row] > 0:
                share = weights[row] / mass
                for cluster in range(np.uintp(clusters)):
                    sent = np.uint32(pool.entries[slot, row, cluster])
                    gradient[sent] -= share
                    arrived[sent] += share * pool.success[slot, row, cluster]
        for entry in entries:
            arrived[lives.later[entry]] = arrived[entry]
    gradient[len(gradient) - 1] = 1.0  # holds the silence's price at zero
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
