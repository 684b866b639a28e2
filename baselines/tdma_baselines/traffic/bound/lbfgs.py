"""L-BFGS as in `descent`, for a function in Python.

SciPy's takes longer to set up its limits than a whole descent takes here.
"""

from collections.abc import Callable

import numpy as np

from tdma_gym.support.arrays import Floats

_MEMORY = 6


def minimise(
    function: Callable[[Floats], tuple[float, Floats]],
    point: Floats,
    prices: int,
    furthest: float,
    scale: float,
    steps: int,
    tries: int,
) -> Floats:
    """The lowest point found in so many steps, and so many tries of the function.

    The first so many coordinates are prices, which stay at or above zero. The others move by at
    most `furthest` in a step. `scale` is the length of the first.
    """
    value, gradient = function(point)
    lowest = np.where(np.arange(len(point)) < prices, 0.0, -np.inf)
    scale /= max(-gradient[:prices].min(), 1)
    memory: list[tuple[Floats, Floats, float]] = []
    for _ in range(steps):
        free = (point > lowest) | (gradient <= 0)
        direction, shares = -gradient * free, []
        for move, change, bend in reversed(memory):
            shares.append(move @ direction / bend)
            direction -= shares[-1] * change
        direction *= scale
        for move, change, bend in memory:
            direction += (shares.pop() - change @ direction / bend) * move
        direction *= free

        length = furthest / max(abs(direction[prices:]).max(), furthest)
        for _ in range(12):
            trial, length = np.maximum(point + length * direction, lowest), 0.3 * length
            (trial_value, trial_gradient), tries = function(trial), tries - 1
            if trial_value < value or tries <= 0:
                break
        if not trial_value < value:
            break
        move = trial - point
        change = (trial_gradient - gradient) * (move != 0)
        point, value, gradient = trial, trial_value, trial_gradient
        if (bend := move @ change) > 0:
            memory, scale = [*memory[1 - _MEMORY :], (move, change, bend)], bend / (change @ change)
    return point
