"""Lowering a softened bound by L-BFGS, with the prices held at or above zero.

At temperature T, each slot's maximum becomes T log Σ exp(value / T) over its pool, silence, and
each packet sent alone. Without the last, a packet that the pool lacks would be priced too low. The
softmax weights mix the columns, and the gradient in a price is 1 less the chance that its packet
is sent then or has arrived.

For L-BFGS, see Nocedal, "Updating quasi-Newton matrices with limited storage", 1980.
"""

import math
from typing import NamedTuple

import numpy as np

from tdma_baselines.traffic.bound.pool import Pool
from tdma_baselines.traffic.lives import Lives, fill_gains
from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import inline_kernel, kernel

_MEMORY = 5  # steps that L-BFGS remembers
_SHORTENING, _SHORTEST = 0.3, 1e-6  # a step that fails is tried again so much shorter, down to this
_LEAST_CURVATURE = 1e-12  # in temperatures, for a step to be worth remembering
_NEGLIGIBLE = -12.0  # a column this many temperatures below the best gets no weight


class _StepMemory(NamedTuple):
    """The last steps of L-BFGS. Step s is in row s % `_MEMORY`."""

    moves: Floats  # (_MEMORY, prices): of the prices
    changes: Floats  # (_MEMORY, prices): of the gradient
    inverse_curvatures: Floats  # (_MEMORY): 1 / (move · change), or 0 for a step that is ignored
    coefficients: Floats  # (_MEMORY): scratch space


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
    """Lower the softened bound by L-BFGS, changing `prices` in place, and return its last value.

    The softened bound has a log-sum-exp at this temperature in place of each slot's maximum.
    `alone` is each entry's success chance in an otherwise empty slot, an entry being a packet in
    one slot. At most `tries` sets of prices are tried, in at most `steps` steps.
    """
    size = len(prices)
    gradient, trial, trial_gradient = np.empty(size), np.empty(size), np.empty(size)
    direction, gains, arrived = np.empty(size), np.empty(size), np.empty(size)
    moves, changes = np.empty((_MEMORY, size)), np.empty((_MEMORY, size))
    memory = _StepMemory(moves, changes, np.zeros(_MEMORY), np.zeros(_MEMORY))
    value = soft_bound(pool, lives, alone, prices, temperature, gains, arrived, gradient)

    # A price moves every earlier slot of its packet, so long lives need a short first step.
    steepest = 1.0
    for entry in range(size):
        steepest = max(steepest, -gradient[entry])
    scale = temperature / steepest

    for step in range(steps):
        for entry in range(size):
            direction[entry] = 0.0 if _is_held(prices[entry], gradient[entry]) else -gradient[entry]
        _correct(direction, memory, step, scale)

        length, trial_value = 1.0, np.inf
        while length > _SHORTEST and tries and not trial_value < value:
            for entry in range(size):
                is_held = _is_held(prices[entry], gradient[entry])
                moved = max(prices[entry] + length * direction[entry], 0.0)
                trial[entry] = 0.0 if is_held else moved
            trial_value = soft_bound(
                pool, lives, alone, trial, temperature, gains, arrived, trial_gradient
            )
            length *= _SHORTENING
            tries -= 1
        if not trial_value < value:
            break

        # Take the step, and remember it.
        row, value = step % _MEMORY, trial_value
        for entry in range(size):
            move = moves[row, entry] = trial[entry] - prices[entry]
            changes[row, entry] = trial_gradient[entry] - gradient[entry] if move else 0.0
            prices[entry], gradient[entry] = trial[entry], trial_gradient[entry]
        curvature = _dot(moves[row], changes[row])
        memory.inverse_curvatures[row] = 0.0
        if curvature > _LEAST_CURVATURE * temperature:
            memory.inverse_curvatures[row] = 1 / curvature
            scale = curvature / _dot(changes[row], changes[row])
    return value


@inline_kernel
def _is_held(price: float, gradient: float) -> bool:
    """Return whether a price stays at zero, because its gradient would take it below."""
    return price <= 0 and gradient > 0


@inline_kernel
def _correct(direction: Floats, memory: _StepMemory, step: int, scale: float) -> None:
    """Multiply a direction, in place, by the inverse curvature that the earlier steps suggest.

    This is the two-loop recursion of L-BFGS. In the first step, it multiplies by `scale`.
    """
    moves, changes, inverse_curvatures, coefficients = memory
    remembered = min(step, _MEMORY)
    for age in range(1, remembered + 1):
        row = (step - age) % _MEMORY
        coefficients[row] = inverse_curvatures[row] * _dot(moves[row], direction)
        _add(direction, -coefficients[row], changes[row])
    for entry in range(len(direction)):
        direction[entry] *= scale
    for age in range(remembered, 0, -1):
        row = (step - age) % _MEMORY
        excess = inverse_curvatures[row] * _dot(changes[row], direction)
        _add(direction, coefficients[row] - excess, moves[row])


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
    """Return the softened bound at these prices, and fill three arrays that have each entry.

    The softened bound has a log-sum-exp at this temperature in place of each slot's maximum. An
    entry is a packet in one slot of its life.

    Args:
        alone: Each entry's success chance in an otherwise empty slot.
        gains: Gets w − v.
        arrived: Gets the chance that the entry's packet has arrived by the end of its slot.
        gradient: Gets the bound's gradient in the entry's price.
    """
    fill_gains(lives, prices, gains)
    slots, room, clusters = pool.entries.shape
    weights, lone = np.empty(room), np.empty(len(prices))  # of the columns, and of packets alone
    total = 0.0
    for entry in range(len(prices)):
        gradient[entry], arrived[entry] = 1.0, 0.0
        total += prices[entry]
    for slot in range(slots):
        entries = range(lives.first[slot], lives.first[slot + 1])

        # The highest value on offer. For now, `weights` gets the columns' values.
        top = 0.0  # that of silence
        for entry in entries:
            top = max(top, alone[entry] * gains[entry] - prices[entry])
        for row in range(pool.listed[slot]):
            value = 0.0
            for cluster in range(np.uintp(clusters)):
                sent = np.uint32(pool.entries[slot, row, cluster])
                value += pool.success[slot, row, cluster] * gains[sent] - prices[sent]
            weights[row], top = value, max(top, value)

        # Each offer's weight is exp((value − top) / T), and `mass` is their sum.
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

        # Each offer is sent with the chance weight / mass.
        for entry in entries:
            gradient[entry] -= arrived[entry] + lone[entry] / mass
            arrived[entry] += alone[entry] * lone[entry] / mass
        for row in range(pool.listed[slot]):
            if weights[row] > 0:
                chance = weights[row] / mass
                for cluster in range(np.uintp(clusters)):
                    sent = np.uint32(pool.entries[slot, row, cluster])
                    gradient[sent] -= chance
                    arrived[sent] += chance * pool.success[slot, row, cluster]
        for entry in entries:
            arrived[lives.later[entry]] = arrived[entry]
    gradient[len(gradient) - 1] = 1.0  # holds the silence's price at zero
    return total


@kernel
def _dot(one: Floats, other: Floats) -> float:
    """Return the dot product, made of four sums that the processor can work on at once."""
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
    """Add `factor` times `source` to `target`, in place."""
    for at in range(len(target)):
        target[at] += factor * source[at]
