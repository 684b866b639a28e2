"""Fair objectives: increasing concave functions of the nodes' shares. See docs/objectives.md.

A node's *share* is the part of its offered worth that an episode delivers. Arrays of shares have
the nodes last, in index order, and NaN for a node that offers nothing and so is left out.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, float_array, known_keywords, real_array
from tdma_gym.support.arrays import Floats
from tdma_gym.support.importing import import_object

TOTAL = "total"  # the worth delivered, for which there is no `Objective`
SOFTENING = 0.01  # is added to each share in `proportional`, so that one 0 does not decide all
_LEAST_TARGET = 1e-6


def shares_of(worth: Floats, offered: Floats) -> Floats:
    """Each node's `worth` as a share of what it offers, or NaN if that is nothing."""
    return np.minimum(worth / np.where(offered > 0, offered, np.nan), 1)


class Objective:
    """What `get_objective` gives. Each method takes one episode's shares, or a batch."""

    name: str

    def value(self, shares: Floats) -> Floats:
        raise NotImplementedError

    def gradient(self, shares: Floats) -> Floats:
        """0 for the nodes that are left out."""
        raise NotImplementedError

    def targets_of(self, nodes: int) -> Floats:
        """Each node's target, or zeros if this objective has none."""
        return np.zeros(nodes)

    def described(self) -> Any:
        """For JSON, as `get_objective` takes it."""
        return self.name


@dataclass(frozen=True)
class Proportional(Objective):
    """The geometric mean of (share + 0.01), less 0.01."""

    name = "proportional"

    def value(self, shares: Floats) -> Floats:
        counted = ~np.isnan(shares)
        logs = np.log1p(shares / SOFTENING).sum(-1, where=counted)
        return SOFTENING * np.expm1(logs / np.maximum(counted.sum(-1), 1))

    def gradient(self, shares: Floats) -> Floats:
        each = (self.value(shares) + SOFTENING) / np.maximum((~np.isnan(shares)).sum(-1), 1)
        return np.nan_to_num(each[..., None] / (shares + SOFTENING))


@dataclass(frozen=True)
class WorstNode(Objective):
    """The least share / target. `targets` has one number for all nodes, or one for each."""

    name = "worst-node"
    targets: float | tuple[float, ...] = 1.0

    def __post_init__(self) -> None:
        targets = real_array("targets", self.targets)
        if targets.ndim > 1 or not targets.size:
            raise InputError("targets needs one number, or one for each node")
        if wrong := targets[(targets < _LEAST_TARGET) | (targets > 1)].tolist():
            raise InputError(
                f"a target is a share in (0, 1], of at least {_LEAST_TARGET:g}, not {wrong[0]:g}"
            )
        kept = tuple(targets.tolist()) if targets.ndim else float(targets)
        object.__setattr__(self, "targets", kept)

    def value(self, shares: Floats) -> Floats:
        return np.nan_to_num(np.fmin.reduce(shares / self.targets_of(shares.shape[-1]), axis=-1))

    def gradient(self, shares: Floats) -> Floats:
        """Nodes that tie for the worst divide it evenly."""
        targets = self.targets_of(shares.shape[-1])
        worst = shares / targets == self.value(shares)[..., None]
        return worst / np.maximum(worst.sum(-1, keepdims=True), 1) / targets

    def targets_of(self, nodes: int) -> Floats:
        if isinstance(self.targets, tuple) and len(self.targets) != nodes:
            raise InputError(f"there are {len(self.targets)} targets, for {nodes} nodes")
        return np.full(nodes, self.targets)

    def described(self) -> Any:
        return self.name if self.targets == 1 else {"name": self.name, "targets": self.targets}


@dataclass(frozen=True)
class Custom(Objective):
    """A user's functions, which get the shares of the nodes that count, one episode at a time.

    Attributes:
        slope: The gradient. If it is None, `function` returns (value, gradient).
    """

    function: Callable[[Floats], Any]
    slope: Callable[[Floats], Any] | None = None
    name: str = "custom"

    def value(self, shares: Floats) -> Floats:
        values = np.zeros(shares.shape[:-1])
        for row in np.ndindex(values.shape):
            if len(counted := shares[row][~np.isnan(shares[row])]):
                values[row] = self._ask("value", counted, ())
        return values

    def gradient(self, shares: Floats) -> Floats:
        gradients = np.zeros(shares.shape)
        for row in np.ndindex(shares.shape[:-1]):
            if (counts := ~np.isnan(shares[row])).any():
                gradients[row][counts] = self._ask("gradient", shares[row][counts], (counts.sum(),))
        if gradients.min(initial=0) < -1e-9 * gradients.max(initial=0):
            raise InputError(
                f"the objective {self.name} is not increasing: its gradient is below 0"
            )
        return np.maximum(gradients, 0)

    def _ask(self, part: str, shares: Floats, shape: tuple[int, ...]) -> Floats:
        with np.errstate(all="ignore"):  # a root has a value at 0, though it has no gradient
            if self.slope is not None:
                answer = (self.function if part == "value" else self.slope)(shares.copy())
            elif isinstance(pair := self.function(shares.copy()), tuple) and len(pair) == 2:
                answer = pair[part == "gradient"]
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
                f"the objective's {part} is not finite where the least share is {shares.min():g}. "
                "A node may deliver nothing: add a little to each share, as in log(x + 0.01)"
            )
        return array


OBJECTIVES = (TOTAL, Proportional.name, WorstNode.name)


def get_objective(objective: Any = TOTAL, targets: Any = None) -> Objective | None:
    """An objective from anything that stands for one. The total is None.

    Args:
        objective: `total`, `proportional` or `worst-node`; a dict of a `name` and `targets`; or
            your own: a function that returns (value, gradient), a pair of functions, or
            `module:attribute` for either.
        targets: For `worst-node`: a share for all nodes, or one for each.
    """
    if isinstance(objective, Mapping):
        known_keywords("key of an objective", objective, ("name", "targets"))
        targets = objective.get("targets") if targets is None else targets
        objective = objective.get("name", WorstNode.name)
    found = _found(objective)
    if targets is None:
        return found
    if not isinstance(found, WorstNode):
        raise InputError(f"targets are for worst-node, not for {found.name if found else TOTAL}")
    return WorstNode(targets)


def _found(given: Any) -> Objective | None:
    if given is None or isinstance(given, Objective):
        return given
    name = None
    if isinstance(given, str) and ":" in given:
        name, given = given, import_object(given)
    functions = given if isinstance(given, tuple) else (given,)
    if len(functions) in (1, 2) and all(map(callable, functions)):
        own = getattr(functions[0], "__name__", "")
        name = name or (own if own.isidentifier() and own not in OBJECTIVES else Custom.name)
        return Custom(functions[0], functions[1] if functions[1:] else None, name)
    if not (isinstance(given, str) and given in OBJECTIVES):
        raise InputError(
            f"unknown objective {given!r}; choose from {', '.join(OBJECTIVES)}, or give a function "
            "that returns (value, gradient), or a tuple of two functions"
        )
    return {TOTAL: None, Proportional.name: Proportional(), WorstNode.name: WorstNode()}[given]
