"""The search for the slopes that make the bound on a fair objective least.

The softened bound of `descent` is lowered in the prices and the slopes together. Each price is
held in units of its node's slope, so that it follows when that moves. No bound depends on how
well this search does.
"""

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.bound.descent import soft_bound
from tdma_baselines.traffic.bound.lbfgs import minimise
from tdma_baselines.traffic.bound.planes import planes_above
from tdma_baselines.traffic.bound.pricing import PriceSearch
from tdma_baselines.traffic.bound.tangents import Restricted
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
