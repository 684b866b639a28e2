"""Planes above a fair objective: value(x) ≤ intercept + slopes · x.

That must hold for all delivery ratios x from 0 to 1. Arrays here have only the nodes that offer
something.

`Restricted.intercept` is the part of the bound's proof that concerns the objective. `Geometric` and
`Mixtures` only serve the search for slopes: each is a family of such planes, from which some
numbers called `logs` choose one.
"""

import functools

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import SOFTENING, Proportional, WorstNode

_NEAR_ZERO = 1e-9  # tangents are taken here in place of 0, where a root has none
_MOST_CUTS = 100  # tangents that are added in search of an intercept
_PROBES = 200  # random points of each kind, at which a function is checked to be concave
_CLOSE_ENOUGH = 1e-6  # of the objective's range, for an intercept
ROUNDING = 1e-9  # of its size: a value so far above a plane is not held against the objective
_NEWCOMER = 0.2  # of a mixture, for a tangent that joins it
_NEWS = 0.1  # the weight of one round in the running mean of the delivery ratios


class Restricted:
    """An instance's objective, as a function of the delivery ratios of the nodes that count.

    Attributes:
        counts: For each node of the network, whether it offers anything.
        nodes: How many nodes count.
        targets: The objective's target for each of those.
    """

    def __init__(self, instance: Instance) -> None:
        """Find the nodes that offer any worth, and their targets. There must be an objective."""
        assert instance.objective is not None
        self.objective, self.counts = instance.objective, instance.offered > 0
        self.nodes = int(self.counts.sum())
        self.targets = self.objective.targets_of(len(self.counts))[self.counts]

    def value(self, ratios: Floats) -> Floats:
        """Return the objective's value at these delivery ratios, or at each row of them."""
        return self.objective.value(self.for_all(ratios, np.nan))

    def tangent(self, ratios: Floats) -> tuple[Floats, float]:
        """Return the slopes and the intercept of the objective's tangent at these ratios.

        The ratios are first clipped to the range from `_NEAR_ZERO` to 1.
        """
        ratios = ratios.clip(_NEAR_ZERO, 1)
        slopes = self.objective.gradient(self.for_all(ratios, np.nan))[self.counts]
        return slopes, float(self.value(ratios) - slopes @ ratios)

    def for_all(self, values: Floats, others: float = 0.0) -> Floats:
        """Spread values over all nodes of the network. Those that do not count get `others`."""
        spread = np.full((*values.shape[:-1], len(self.counts)), others)
        spread[..., self.counts] = values
        return spread

    @functools.cached_property
    def size(self) -> float:
        """The objective's magnitude, which scales tolerances: |value(1)| + |value(0)|."""
        return float(abs(self.value(np.ones(self.nodes))) + abs(self.value(np.zeros(self.nodes))))

    def intercept(self, slopes: Floats) -> float:
        """Return an intercept that puts a plane with these slopes above the objective.

        No slope may be negative. It raises `InputError` if a user's objective is seen to fall, or
        not to be concave.
        """
        if isinstance(self.objective, WorstNode):
            # At the value v, each ratio is at least v × its target, and v is at most 1 / any.
            return max(1 - float(slopes @ self.targets), 0) / float(self.targets.max())
        if isinstance(self.objective, Proportional):
            # slopes · (x + ε) ≥ nodes × the geometric means of both, and that of x + ε is ≤ 1 + ε.
            mean = np.exp(np.log(slopes).mean()) if slopes.all() else 0.0
            short = max(1 - self.nodes * mean, 0)
            return float(SOFTENING * (slopes.sum() - 1) + short * (1 + SOFTENING))
        # An increasing function is nowhere above its value at full delivery, and λ·x ≥ 0. That is
        # exact, while the cuts allow for rounding by the function's size, which may be huge.
        full_delivery = np.ones(self.nodes)
        self.tangent(full_delivery)  # refuses a function that falls there
        return min(_Cuts(self, slopes).intercept(), float(self.value(full_delivery)))

    def not_concave(self, ratios: Floats, excess: float) -> InputError:
        """Return the error for an objective that is `excess` above a tangent at these ratios."""
        shown = np.array2string(ratios, precision=3, threshold=8, separator=", ")
        return InputError(
            f"the objective {self.objective.name} is not concave, so it has no bound: at the "
            f"delivery ratios {shown} it is {excess:.3g} above one of its tangents. A wrong "
            "gradient, or single precision, can also cause that"
        )


class _Cuts:
    """Finds an intercept for a user's function, which is known only by its tangents.

    If the function is concave, any mixture of tangents lies above it. Where the mixture is steeper
    than the slopes asked for, the excess counts in full, since no delivery ratio is above 1. New
    tangents are taken as in Kelley, "The cutting-plane method for solving convex programs", 1960.
    """

    def __init__(self, objective: Restricted, slopes: Floats) -> None:
        """Keep the objective and the slopes whose intercept is sought. No tangent is known yet."""
        self._objective, self._slopes = objective, slopes
        self._points: list[Floats] = []
        self._planes: list[tuple[Floats, float]] = []

    def intercept(self) -> float:
        """Return a low intercept that puts the plane above the function.

        It raises `InputError` if the function is seen not to be concave.
        """
        from scipy.optimize import minimize  # slow to import, for the command line

        objective, nodes = self._objective, len(self._slopes)
        for start in (0.5, 0.05, 0.95):  # a function with several peaks is not concave
            options = {"ftol": 1e-15, "gtol": 1e-12, "maxfun": 200}
            box = [(_NEAR_ZERO, 1)] * nodes
            minimize(self._cut, np.full(nodes, start), jac=True, bounds=box, options=options)
        self._check_concave()
        for _ in range(_MOST_CUTS):
            intercept, highest = self._best_mixture()
            # The most of value(x) − slopes · x that has been seen: no intercept can be lower.
            reached = max(
                height + (slopes - self._slopes) @ point
                for point, (slopes, height) in zip(self._points, self._planes, strict=True)
            )
            if intercept - reached <= _CLOSE_ENOUGH * objective.size:
                break
            self._cut(highest)
        self._check_concave()
        return intercept + ROUNDING * objective.size

    def _cut(self, ratios: Floats) -> tuple[float, Floats]:
        """Keep the objective's tangent at the ratios x, which are clipped to `_NEAR_ZERO` to 1.

        It returns slopes · x − value(x) for the slopes whose intercept is sought, and its gradient
        in x.
        """
        ratios = ratios.clip(_NEAR_ZERO, 1)
        slopes, intercept = self._objective.tangent(ratios)
        self._points.append(ratios)
        self._planes.append((slopes, intercept))
        return float((self._slopes - slopes) @ ratios - intercept), self._slopes - slopes

    def _best_mixture(self) -> tuple[float, Floats]:
        """Return the least intercept that a mixture of the kept tangents proves, and where to cut.

        That is at the delivery ratios where the lowest tangent is furthest above slopes · x.
        """
        from scipy.optimize import linprog

        excess = np.array([slopes for slopes, _ in self._planes]) - self._slopes
        intercepts = np.array([intercept for _, intercept in self._planes])
        size, nodes = self._objective.size or 1, len(self._slopes)
        # Over x and z: maximise z, where z ≤ intercept + excess · x for every tangent.
        rows = np.column_stack([-excess / size, np.ones(len(excess))])
        box = [(0, 1)] * nodes + [(None, None)]
        solved = linprog([0] * nodes + [-1], rows, intercepts / size, bounds=box)
        # The solver only suggests a mixture. Any mixture gives a true intercept.
        mixture = np.maximum(-solved.ineqlin.marginals, 0) if solved.success else np.ones(len(rows))
        mixture /= mixture.sum()
        intercept = float(mixture @ intercepts + np.maximum(mixture @ excess, 0).sum())
        return intercept, solved.x[:nodes] if solved.success else self._points[-1]

    def _check_concave(self) -> None:
        """Raise `InputError` if the objective is above one of its tangents, and so is not concave.

        It looks at the points of the kept tangents, and at some hundreds of others.
        """
        objective, nodes = self._objective, len(self._slopes)
        rng, found = np.random.default_rng(0), np.array(self._points)
        anywhere = rng.random((_PROBES, nodes))
        nearby = found[rng.integers(len(found), size=_PROBES)]
        nearby += rng.normal(size=nearby.shape) * np.geomspace(1e-4, 0.5, _PROBES)[:, None]
        alike = np.linspace(0, 1, 51)[:, None] * np.ones(nodes)
        corners = anywhere < np.linspace(0, 1, _PROBES)[:, None]
        points = np.vstack([found, anywhere, nearby, alike, corners]).clip(0, 1)
        planes = self._planes + [objective.tangent(point) for point in [*anywhere[::4], *alike]]
        slopes, intercepts = (np.array(part) for part in zip(*planes, strict=True))
        room = ROUNDING * (objective.size + abs(intercepts))
        excess = objective.value(points) - (points @ slopes.T + intercepts + room).min(axis=1)
        if excess.max() > 0:
            raise objective.not_concave(points[excess.argmax()], excess.max())


class Mixtures:
    """The planes that mix some tangents of the objective, in the proportions softmax(`logs`)."""

    def __init__(self, objective: Restricted) -> None:
        """Begin with an even mixture of one tangent for each node, where that node is the worst."""
        self._objective = objective
        # `worst-node` has one tangent for each node, and needs no more.
        self._complete = isinstance(objective.objective, WorstNode)
        if self._complete:
            tangents = [(slopes, 0.0) for slopes in np.diag(1 / objective.targets)]
        else:  # a user's function may have corners too, so each node is the worst in one
            tangents = list(map(objective.tangent, 0.75 - 0.5 * np.eye(objective.nodes)))
        self._slopes, self._intercepts = (np.array(part) for part in zip(*tangents, strict=True))
        self.logs: Floats = np.zeros(len(tangents))
        self._ratios: Floats = np.full(objective.nodes, 0.5)  # their running mean

    def at(self, logs: Floats) -> tuple[Floats, float]:
        """Return the slopes and the intercept of the tangents, mixed by softmax(logs)."""
        mixture = _softmax(logs)
        return mixture @ self._slopes, mixture @ self._intercepts

    def gradient(self, logs: Floats, ratios: Floats) -> Floats:
        """Return the gradient in `logs` of intercept + slopes · ratios, for a mixture of tangents.

        The plane mixes the objective's kept tangents with the weights softmax(logs).
        """
        mixture, heights = _softmax(logs), self._intercepts + self._slopes @ ratios
        return mixture * (heights - mixture @ heights)

    def learn(self, ratios: Floats) -> None:
        """Add these delivery ratios to a running mean, and keep the tangent there if it is lowest.

        A new tangent joins the mixture, which changes `logs`. One round's ratios are mostly noise
        when the search is cold, and tangents there would throw the slopes ever further off. For
        `worst-node`, which has all its tangents, it does nothing.
        """
        if self._complete:
            return
        ratios = self._ratios = self._ratios + _NEWS * (ratios - self._ratios)
        slopes, intercept = self._objective.tangent(ratios.clip(min=1e-4))
        lowest = (self._intercepts + self._slopes @ ratios).min()
        if intercept + slopes @ ratios < lowest - 1e-7 * self._objective.size:
            part = _NEWCOMER * min(self.at(self.logs)[0].sum() / max(slopes.sum(), 1e-300), 1)
            self._slopes = np.vstack([self._slopes, slopes])
            self._intercepts = np.append(self._intercepts, intercept)
            self.logs = np.log(np.append(_softmax(self.logs), part) + 1e-300)


class Geometric:
    """All tangents of `proportional`: the planes whose slopes have the geometric mean 1 / nodes."""

    def __init__(self, objective: Restricted) -> None:
        """Begin with the plane whose slopes are all equal."""
        self.logs: Floats = np.zeros(objective.nodes)

    def at(self, logs: Floats) -> tuple[Floats, float]:
        """Return the slopes and the intercept of the plane whose slopes go as exp(logs).

        The slopes are scaled to the geometric mean 1 / nodes, so the plane touches `proportional`.
        """
        slopes = np.exp(logs - logs.mean()) / len(logs)
        return slopes, SOFTENING * (slopes.sum() - 1)

    def gradient(self, logs: Floats, ratios: Floats) -> Floats:
        """Return the gradient in `logs` of intercept + slopes · ratios, with the ratios held fixed.

        The slopes and the intercept are those of a tangent plane of the `proportional` objective.
        Its slopes are exp(logs), scaled to the geometric mean 1 / nodes.
        """
        parts = self.at(logs)[0] * (ratios + SOFTENING)
        return parts - parts.mean()

    def learn(self, ratios: Floats) -> None:
        """Do nothing, since this family has every tangent already."""


def _softmax(logs: Floats) -> Floats:
    """Return exp(logs), scaled to add up to 1. SciPy's would slow the start of every command."""
    odds = np.exp(logs - logs.max())
    return odds / odds.sum()


def planes_above(objective: Restricted) -> Geometric | Mixtures:
    """Return the family of planes in which to search for the slopes of this objective."""
    is_geometric = isinstance(objective.objective, Proportional)
    return Geometric(objective) if is_geometric else Mixtures(objective)
