"""The planes above an objective among which the search for slopes moves, by their `logs`."""

import numpy as np

from tdma_baselines.traffic.bound.tangents import Restricted
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.objectives import SOFTENING, Proportional, WorstNode

_NEWCOMER = 0.2  # of a mixture, for a tangent that joins it
_NEWS = 0.1  # the weight of one round in the mean of the shares


class Mixtures:
    """Planes that mix tangents, with the softmax of `logs` as the mixture."""

    def __init__(self, objective: Restricted) -> None:
        self._objective = objective
        self._complete = isinstance(objective.objective, WorstNode)
        if self._complete:
            tangents = [(slopes, 0.0) for slopes in np.diag(1 / objective.targets)]
        else:  # a user's function may have corners too, so each node is the worst in one
            tangents = list(map(objective.tangent, 0.75 - 0.5 * np.eye(objective.nodes)))
        self._slopes, self._intercepts = (np.array(part) for part in zip(*tangents, strict=True))
        self.logs, self._shares = np.zeros(len(tangents)), np.full(objective.nodes, 0.5)

    def at(self, logs: Floats) -> tuple[Floats, float]:
        mixture = _softmax(logs)
        return mixture @ self._slopes, mixture @ self._intercepts

    def gradient(self, logs: Floats, shares: Floats) -> Floats:
        """Of the plane's height at these shares."""
        mixture, heights = _softmax(logs), self._intercepts + self._slopes @ shares
        return mixture * (heights - mixture @ heights)

    def learn(self, shares: Floats) -> None:
        """Add the tangent at the shares that the prices have lately led to, if it is lowest there.

        One round's shares are mostly noise when the search is cold. Tangents there would throw the
        slopes ever further off, so we take a running mean.
        """
        if self._complete:
            return
        shares = self._shares = self._shares + _NEWS * (shares - self._shares)
        slopes, intercept = self._objective.tangent(shares.clip(min=1e-4))
        lowest = (self._intercepts + self._slopes @ shares).min()
        if intercept + slopes @ shares < lowest - 1e-7 * self._objective.size:
            part = _NEWCOMER * min(self.at(self.logs)[0].sum() / max(slopes.sum(), 1e-300), 1)
            self._slopes = np.vstack([self._slopes, slopes])
            self._intercepts = np.append(self._intercepts, intercept)
            self.logs = np.log(np.append(_softmax(self.logs), part) + 1e-300)


class Geometric:
    """All tangents of `proportional`: those whose slopes have the geometric mean 1 / nodes."""

    def __init__(self, objective: Restricted) -> None:
        self.logs = np.zeros(objective.nodes)

    def at(self, logs: Floats) -> tuple[Floats, float]:
        slopes = np.exp(logs - logs.mean()) / len(logs)
        return slopes, SOFTENING * (slopes.sum() - 1)

    def gradient(self, logs: Floats, shares: Floats) -> Floats:
        parts = self.at(logs)[0] * (shares + SOFTENING)
        return parts - parts.mean()

    def learn(self, shares: Floats) -> None:
        """There is no tangent to add."""


def _softmax(logs: Floats) -> Floats:
    """SciPy's would slow the start of every command."""
    odds = np.exp(logs - logs.max())
    return odds / odds.sum()


def planes_above(objective: Restricted) -> Geometric | Mixtures:
    is_geometric = isinstance(objective.objective, Proportional)
    return Geometric(objective) if is_geometric else Mixtures(objective)
