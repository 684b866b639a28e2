"""The bound on a fair objective, which is the bound on the total at other node weights.

With x the nodes' delivery ratios, take a plane above the objective: value(x) ≤ c + λ·x. Then λ·x is
the total of an instance in which a packet is worth λ × its fraction of its node's worth. Credit an
episode

    value(x) − λ·x + its credit in that instance,

whose mean is that of value(x). The first two terms are at most c, and the last is at most that
instance's bound. So no episode's credit is above c + that bound.

A certificate is one list: that instance's prices, and then λ for each node.
"""

from collections.abc import Sequence

import numpy as np

from tdma_baselines.frames.bounds.blocks import BlockBound
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import rounding_allowance
from tdma_baselines.traffic.bound.blocks import bound_by_groups, traffic_dual
from tdma_baselines.traffic.bound.dual import Credit
from tdma_baselines.traffic.bound.slopes import at_slopes, best_slopes
from tdma_baselines.traffic.bound.tangents import Restricted
from tdma_baselines.traffic.lives import first_prices
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import MAX_WORTH

_FOR_THE_SLOPES = 0.4  # of the time limit
_NOTHING = 1e-8  # of an objective's range: a bound no further above the origin leaves no gap


def fair_bound(instance: Instance, deadline: Deadline) -> tuple[BlockBound, float]:
    """Return a bound on the instance's fair objective, and the intercept that is part of it.

    The intercept is that of a plane above the objective. The bound's `prices` are followed by the
    plane's slope for each node. The search for a low bound ends at the deadline.
    """
    slopes = best_slopes(instance, deadline.part(_FOR_THE_SLOPES))
    intercept = intercept_of(instance, slopes)
    found = bound_by_groups(at_slopes(instance, slopes), deadline)
    # A level plane bounds it by the value of delivering everything.
    level = intercept_of(instance, 0 * slopes)
    if level <= intercept + found.value:
        return BlockBound(level, np.zeros(len(found.prices) + len(slopes)), found.blocks), level
    certificate = np.append(found.prices, slopes)
    return BlockBound(intercept + found.value, certificate, found.blocks), intercept


def fair_dual(
    instance: Instance, certificate: Floats, blocks: Sequence[Sequence[int]], deadline: Deadline
) -> float | None:
    """Return the bound on a fair objective that a certificate proves, or None if time ran out.

    The certificate lists the prices and then each node's slope. It raises `InputError` if they do
    not fit the instance.
    """
    prices, slopes = prices_and_slopes(instance, certificate)
    total = traffic_dual(at_slopes(instance, slopes), prices, blocks, deadline)
    return None if total is None else intercept_of(instance, slopes) + total


def intercept_of(instance: Instance, slopes: Floats) -> float:
    """Return an intercept c that puts a plane with these slopes above the objective.

    There is a slope for every node. The intercept allows for rounding.

    It raises `InputError` if a user's objective is seen to fall, or not to be concave.
    """
    objective = Restricted(instance)
    return objective.intercept(slopes[objective.counts]) + rounding_allowance(float(slopes.sum()))


def gap_origin(instance: Instance, bound: float) -> float:
    """Return the origin, from which gaps are measured: the value of delivering nothing.

    It is the bound itself where no policy can do better than that, so that there is no gap.
    """
    if not instance.objective:
        return 0.0
    objective = Restricted(instance)
    least, most = (float(objective.value(np.full(objective.nodes, ratio))) for ratio in (0.0, 1.0))
    return least if bound - least > _NOTHING * (most - least) else bound


def prices_and_slopes(instance: Instance, certificate: Floats) -> tuple[Floats, Floats]:
    """Split a fair objective's certificate into its prices and its slopes.

    It raises `InputError` if the length is wrong, or if a slope is out of range.
    """
    count, nodes = first_prices(instance.traffic)[-1], instance.net.nodes
    if certificate.shape != (count + nodes,):
        raise InputError(
            f"with a fair objective, prices needs {count} prices and then {nodes} nodes' slopes"
        )
    prices, slopes = np.split(certificate, [count])
    if slopes.min() < 0 or slopes.max() > MAX_WORTH:
        raise InputError(f"the nodes' slopes must be from 0 to {MAX_WORTH:g}")
    return prices, slopes


class FairCredit:
    """Works out an episode's credit under a fair objective: its value, less most luck."""

    def __init__(self, instance: Instance, certificate: Floats, intercept: float | None) -> None:
        """Check the certificate and split it into prices and slopes. Find the intercept if None."""
        prices, slopes = prices_and_slopes(instance, certificate)
        self._instance, self._objective = instance, Restricted(instance)
        self._slopes = slopes[self._objective.counts]
        self._intercept = intercept_of(instance, slopes) if intercept is None else intercept
        self._credit = Credit(at_slopes(instance, slopes), prices)

    def __call__(self, sent: Sendings) -> float:
        """Return the objective's value for these sendings, with most of the fading's luck removed.

        It raises `InputError` if the value lies above the bound's plane, which shows that the
        objective is not concave.
        """
        ratios = self._instance.shares(sent.packet[sent.arrived])[self._objective.counts]
        above = float(self._objective.value(ratios) - self._slopes @ ratios)
        if above > self._intercept + rounding_allowance(self._objective.size):
            raise self._objective.not_concave(ratios, above - self._intercept)
        return above + self._credit(sent)


def credit_for(
    instance: Instance, prices: Floats, intercept: float | None = None
) -> Credit | FairCredit:
    """Return the function that works out an episode's credit, from the prices of a `Bound`.

    With a fair objective, passing the bound's `intercept` saves working it out again.

    The credit is the episode's value, with most of the fading's luck taken out.
    """
    return (
        FairCredit(instance, prices, intercept) if instance.objective else Credit(instance, prices)
    )
