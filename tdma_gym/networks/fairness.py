"""How evenly a schedule serves the nodes that count: those with a weight above zero."""

from numpy.typing import ArrayLike

from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats


def worst_loss(net: Network, schedule: ArrayLike) -> float:
    return float(net.loss(schedule)[net.weights > 0].max(initial=0))


def jain_index(net: Network, schedule: ArrayLike) -> float:
    """Of the success chances."""
    return evenness(1 - net.loss(schedule)[net.weights > 0])


def evenness(shares: Floats) -> float:
    """Jain's index: 1 when all are equal, 1/n when one of n nodes gets everything."""
    return float(shares.mean() ** 2 / (shares**2).mean()) if shares.any() else 1.0
