"""The search for the slopes that make the bound on a fair objective least.

The softened bound of `descent` is lowered in the prices and the slopes together. Each price is
held in units of its node's slope, so that it follows when that moves. No bound depends on how
well this search does.

L-BFGS as in `descent`, for a function in Python.

SciPy's takes longer to set up its limits than a whole descent takes here.
"""

from collections.abc import Callable

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.bound.descent import soft_bound
from tdma_baselines.traffic.bound.pricing import PriceSearch
from tdma_baselines.traffic.bound.tangents import Restricted, planes_above
from tdma_baselines.traffic.lives import items_of_nodes, lives_of
from tdma_baselines.traffic.radios import radios_of
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import Custom
from tdma_gym.traffic.packets import MAX_WORTH

_COOLING = 0.002, 40  # to this temperature, in so many rounds
_OWN_COOLING = 0.005, 80  # for a user's function, whose tangents are found on the way
_FURTHEST = 1.0  # that the log of a slope moves in one step


def at_slopes(instance: Instance, slopes: Floats) -> Instance:
    """The instance whose total is slopes · shares. `slopes` has an entry for every node."""
    net, traffic = instance.net, instance.traffic
    shares = instance.worth / np.where(instance.offered > 0, instance.offered, 1)[traffic.node]
    if slopes.max() > MAX_WORTH:
        raise InputError(f"the objective's gradient reaches {slopes.max():.3g}: scale it down")
    weighted = traffic.replace(weight=shares * slopes[traffic.node], rates=None)
    return Instance(net.replace(weights=np.ones(net.nodes)), weighted, links=instance.links)


def best_slopes(instance: Instance, deadline: Deadline) -> Floats:
    """One for every node, and 0 for those that offer nothing."""
    objective = Restricted(instance)
    search = _SlopeSearch(instance, objective)
    search.settle(deadline, *(_OWN_COOLING if isinstance(instance.objective, Custom) else _COOLING))
    return objective.for_all(search.slopes())


class _SlopeSearch(PriceSearch):
    """A `PriceSearch` whose descents move the worths too."""

    def __init__(self, instance: Instance, objective: Restricted) -> None:
        self.planes = planes_above(objective)
        counted = Instance(instance.net, instance.traffic.subset(instance.worth > 0))
        lives = lives_of(at_slopes(counted, np.ones(instance.net.nodes)))
        radios = radios_of(instance, lives)
        node_of_item = np.zeros(len(radios.now.alone), int)
        node_of_item[items_of_nodes(instance.net)[objective.counts]] = np.arange(objective.nodes)
        self._node, self._share = node_of_item[lives.item], lives.worth.copy()
        self._last = np.flatnonzero(lives.later == len(lives.later))  # entry of each packet
        self._nodes, self._shares = objective.nodes, np.full(objective.nodes, 0.5)
        lives.worth[:] = self._share * self.slopes()[self._node]
        super().__init__(radios, lives)

    def descend(self, temperature: float, steps: int, tries: int) -> None:
        planes, size, shares = self.planes, len(self.prices), self._shares
        planes.learn(shares.clip(0, 1))
        # A node whose slope is far under the temperature has its prices set by that instead.
        least = temperature / self._share[self._last].mean()
        first = (self.slopes() + least)[self._node]
        gains, arrived, gradient = np.empty((3, size))
        # In this unit, the logs bend the bound about as much as the prices do.
        stretch = np.sqrt(len(self._last) / self._nodes) * self.scale

        def softened(point: Floats) -> tuple[float, Floats]:
            logs = point[size:] / stretch
            slopes, intercept = planes.at(logs)
            growth = (slopes + least)[self._node] / first
            self.prices[:] = point[:size] * growth
            self.lives.worth[:] = self._share * slopes[self._node]
            tables = self.pool, self.lives, self.alone
            value = soft_bound(*tables, self.prices, temperature, gains, arrived, gradient)
            by_packet = arrived[self._last] * self._share[self._last]
            shares[:] = np.bincount(self._node[self._last], by_packet, self._nodes)
            # A slope moves the bound through its node's worths, and through the prices that follow.
            following = np.bincount(self._node, gradient * self.prices, self._nodes)
            pull = planes.gradient(logs, shares + following / (slopes + least)) / stretch
            return value + intercept, np.concatenate([gradient * growth, pull])

        start = np.concatenate([self.prices, planes.logs * stretch])
        best = minimise(softened, start, size, _FURTHEST * stretch, temperature, steps, tries)
        softened(best)  # leaves the prices, the worths and the shares at that point
        planes.logs, self.scale = best[size:] / stretch, self.typical_worth()

    def slopes(self) -> Floats:
        return self.planes.at(self.planes.logs)[0]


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
