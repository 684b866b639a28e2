"""Fair objectives: increasing concave functions of the nodes' delivery ratios.

A node's *delivery ratio* is the part of its offered worth that an episode delivers. Arrays of
them, which arguments call `shares`, have the nodes last, in index order, and NaN for a node that
offers nothing and so is left out. See docs/objectives.md.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.errors import InputError, float_array, known_keywords, real_array
from tdma_gym.support.arrays import Floats
from tdma_gym.support.importing import import_object

TOTAL = "total"  # the worth delivered, for which there is no `Objective`
# `proportional` adds this to each delivery ratio, so that one 0 does not decide everything.
SOFTENING = 0.01
_LEAST_TARGET = 1e-6


def delivery_ratios(worth: Floats, offered: Floats) -> Floats:
    """Return each node's delivery ratio, `worth / offered` up to 1, or NaN if it offers nothing."""
    return np.minimum(worth / np.where(offered > 0, offered, np.nan), 1)


class Objective:
    """A fair objective: an increasing concave function of the nodes' delivery ratios.

    `get_objective` returns one. Each method takes one episode's delivery ratios, or a batch.
    """

    name: str

    def value(self, shares: Floats) -> Floats:
        """Return the objective's value for each episode, from delivery ratios (..., nodes)."""
        raise NotImplementedError

    def gradient(self, shares: Floats) -> Floats:
        """Return the value's derivative by each delivery ratio, with 0 where a ratio is NaN."""
        raise NotImplementedError

    def targets_of(self, nodes: int) -> Floats:
        """Return each node's target delivery ratio, or zeros if this objective has no targets."""
        return np.zeros(nodes)

    def described(self) -> str | dict[str, Any]:
        """Return this objective as a name or a dict for JSON, in the form of `get_objective`."""
        return self.name


@dataclass(frozen=True)
class Proportional(Objective):
    """Proportional fairness: the geometric mean of (delivery ratio + 0.01), less 0.01."""

    name = "proportional"

    def value(self, shares: Floats) -> Floats:
        """Return each episode's geometric mean of (delivery ratio + 0.01), less 0.01.

        Nodes whose ratio is NaN are left out.
        """
        counted = ~np.isnan(shares)
        logs = np.log1p(shares / SOFTENING).sum(-1, where=counted)
        return SOFTENING * np.expm1(logs / np.maximum(counted.sum(-1), 1))

    def gradient(self, shares: Floats) -> Floats:
        """Return (value + 0.01) / (n × (delivery ratio + 0.01)) for each of the n counted nodes.

        A node whose ratio is NaN is not counted, and gets 0.
        """
        counted_nodes = np.maximum((~np.isnan(shares)).sum(-1), 1)
        mean_per_node = (self.value(shares) + SOFTENING) / counted_nodes
        return np.nan_to_num(mean_per_node[..., None] / (shares + SOFTENING))


@dataclass(frozen=True)
class WorstNode(Objective):
    """Max-min fairness: the least of the nodes' delivery ratios, each divided by its target.

    Attributes:
        targets: A delivery ratio in (0, 1] for all nodes, or one for each.
    """

    name = "worst-node"
    targets: float | tuple[float, ...] = 1.0

    def __post_init__(self) -> None:
        """Store the targets as a float or a tuple. Any not from 1e-6 to 1 raises `InputError`."""
        targets = real_array("targets", self.targets)
        if targets.ndim > 1 or not targets.size:
            raise InputError("targets needs one number, or one for each node")
        if wrong := targets[(targets < _LEAST_TARGET) | (targets > 1)].tolist():
            raise InputError(
                f"a target is a delivery ratio in (0, 1], of at least {_LEAST_TARGET:g}, "
                f"not {wrong[0]:g}"
            )
        kept = tuple(targets.tolist()) if targets.ndim else float(targets)
        object.__setattr__(self, "targets", kept)

    def value(self, shares: Floats) -> Floats:
        """Return the least delivery ratio / target in each episode, or 0 if no node counts."""
        against_targets = shares / self.targets_of(shares.shape[-1])
        return np.nan_to_num(np.fmin.reduce(against_targets, axis=-1))  # fmin passes over NaN

    def gradient(self, shares: Floats) -> Floats:
        """Return 1 / target for the worst node and 0 for the others. Ties divide it evenly."""
        targets = self.targets_of(shares.shape[-1])
        worst = shares / targets == self.value(shares)[..., None]
        return worst / np.maximum(worst.sum(-1, keepdims=True), 1) / targets

    def targets_of(self, nodes: int) -> Floats:
        """Return a target for each node, or raise `InputError` if there are more or fewer."""
        if isinstance(self.targets, tuple) and len(self.targets) != nodes:
            raise InputError(f"there are {len(self.targets)} targets, for {nodes} nodes")
        return np.full(nodes, self.targets)

    def described(self) -> str | dict[str, Any]:
        """Return the name for JSON, or a dict of the name and the targets unless those are 1."""
        return self.name if self.targets == 1 else {"name": self.name, "targets": self.targets}


@dataclass(frozen=True)
class Custom(Objective):
    """An objective made of a user's own functions.

    They get the delivery ratios of the nodes that count, one episode at a time.

    Attributes:
        function: The function that gives the value.
        slope: The function that gives the gradient. If it is None, `function` returns both, as
            (value, gradient).
        name: What messages and results call the objective.
    """

    function: Callable[[Floats], Any]
    slope: Callable[[Floats], Any] | None = None
    name: str = "custom"

    def value(self, shares: Floats) -> Floats:
        """Return the user's value of each episode's delivery ratios, leaving out the NaN ones.

        It is 0 where all are NaN. An answer that is not one finite number raises `InputError`.
        """
        values = np.zeros(shares.shape[:-1])
        for row in np.ndindex(values.shape):
            counted = shares[row][~np.isnan(shares[row])]
            if len(counted):
                values[row] = self._ask("value", counted, ())
        return values

    def gradient(self, shares: Floats) -> Floats:
        """Return the user's gradient at each episode's delivery ratios, with 0 for the NaN ones.

        An entry that is negative only by rounding becomes 0. A more negative one, or an answer that
        is not finite or has the wrong shape, raises `InputError`.
        """
        gradients = np.zeros(shares.shape)
        for row in np.ndindex(shares.shape[:-1]):
            is_counted = ~np.isnan(shares[row])
            if is_counted.any():
                counted = shares[row][is_counted]
                gradients[row][is_counted] = self._ask("gradient", counted, (is_counted.sum(),))
        if gradients.min(initial=0) < -1e-9 * gradients.max(initial=0):
            raise InputError(
                f"the objective {self.name} is not increasing: its gradient is below 0"
            )
        return np.maximum(gradients, 0)

    def _ask(self, part: str, shares: Floats, shape: tuple[int, ...]) -> Floats:
        """Call the user's function for the "value" or "gradient" of one episode's delivery ratios.

        Return the answer as an array. Raise `InputError` unless it is finite and of `shape`, or if
        a lone function does not return both parts.
        """
        with np.errstate(all="ignore"):  # a root has a value at 0, though it has no gradient
            if self.slope is not None:
                function = self.function if part == "value" else self.slope
                answer = function(shares.copy())
            elif isinstance(pair := self.function(shares.copy()), tuple) and len(pair) == 2:
                answer = pair[0] if part == "value" else pair[1]
            else:
                raise InputError(
                    f"the objective {self.name} needs its gradient: return (value, gradient), or "
                    "give a pair of functions"
                )
        array = float_array(f"the objective's {part}", answer)
        if array.shape != shape:
            raise InputError(
                f"for {len(shares)} nodes that offer packets, the objective's {part} must have "
                f"the shape {shape}, not {array.shape}"
            )
        if not np.isfinite(array).all():
            raise InputError(
                f"the objective's {part} is not finite where the least delivery ratio is "
                f"{shares.min():g}. A node may deliver nothing: add a little to each ratio, as in "
                "log(x + 0.01)"
            )
        return array


OBJECTIVES = (TOTAL, Proportional.name, WorstNode.name)

OwnFunction = Callable[[Floats], Any]  # from delivery ratios to a value, a gradient, or both
ObjectiveLike = (
    str | Mapping[str, Any] | Objective | OwnFunction | tuple[OwnFunction, OwnFunction] | None
)


def get_objective(
    objective: ObjectiveLike = TOTAL, targets: ArrayLike | None = None
) -> Objective | None:
    """Return the objective that a name, a dict or your own functions stand for.

    Args:
        objective: `total`, `proportional` or `worst-node`; a dict of a `name` and `targets`; or
            your own: a function of the delivery ratios that returns (value, gradient), a pair
            of functions, or `module:attribute` for either. Defaults to `total`.
        targets: For `worst-node`: a delivery ratio in (0, 1] for all nodes, or one for each.
            Defaults to 1.

    Returns:
        An object with `value(shares)` and `gradient(shares)`, which take the nodes' delivery
        ratios. For `total`, which is the worth delivered and needs no such object, None.

    Raises:
        InputError: If the objective is unknown or cannot be imported, or the targets are out of
            range or are given for another objective.
    """
    if isinstance(objective, Mapping):
        known_keywords("key of an objective", objective, ("name", "targets"))
        targets = objective.get("targets") if targets is None else targets
        objective = objective.get("name", WorstNode.name)
    found = _resolve(objective)
    if targets is None:
        return found
    if not isinstance(found, WorstNode):
        raise InputError(f"targets are for worst-node, not for {found.name if found else TOTAL}")
    return WorstNode(targets)  # type: ignore[arg-type]  # it converts any array


def _resolve(given: Any) -> Objective | None:
    """Return the objective for a name, an import path or a user's functions; None for the total.

    Anything else raises `InputError`.
    """
    if given is None or isinstance(given, Objective):
        return given
    import_path = None
    if isinstance(given, str) and ":" in given:
        import_path, given = given, import_object(given)
    functions = given if isinstance(given, tuple) else (given,)
    if len(functions) in (1, 2) and all(map(callable, functions)):
        gradient = functions[1] if len(functions) == 2 else None
        return Custom(functions[0], gradient, import_path or _name_of(functions[0]))
    if not (isinstance(given, str) and given in OBJECTIVES):
        raise InputError(
            f"unknown objective {given!r}; choose from {', '.join(OBJECTIVES)}, or give a function "
            "that returns (value, gradient), or a tuple of two functions"
        )
    return {TOTAL: None, Proportional.name: Proportional(), WorstNode.name: WorstNode()}[given]


def _name_of(function: OwnFunction) -> str:
    """Return a function's name, or "custom" if it has none or that of a built-in objective."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() and name not in OBJECTIVES else Custom.name
