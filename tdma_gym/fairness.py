"""How evenly a schedule serves the nodes that count: those with a weight above zero."""

from numpy.typing import ArrayLike

from tdma_gym.network import Network


def worst_loss(net: Network, schedule: ArrayLike) -> float:
    return float(net.loss(schedule)[net.weights > 0].max(initial=0))


def jain_index(net: Network, schedule: ArrayLike) -> float:
    """Of the success chances: 1 when all are equal, 1/n when one of n nodes gets everything."""
    success = 1 - net.loss(schedule)[net.weights > 0]
    return float(success.mean() ** 2 / (success**2).mean()) if success.any() else 1.0
