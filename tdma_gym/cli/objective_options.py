"""The command-line options that choose an objective."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdma_gym.cli.network_options import Command
from tdma_gym.cli.pattern_options import traffic_option
from tdma_gym.errors import InputError
from tdma_gym.traffic.objectives import Objective, WorstNode, get_objective


def objective_options(multiple: bool = False) -> Callable[[Command], Command]:
    """The command's `objective` arrives as `get_objective` takes it, or as None if none is given.

    With `multiple`, it is a list of those.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_objective(objective: Any, target: str | None, **arguments: Any) -> Any:
            names = list(objective) if multiple else [objective] * (objective is not None)
            described = objectives_from(names, target)
            chosen = described if multiple else next(iter(described), None)
            return command(objective=chosen or None, **arguments)

        traffic_option(
            "--target",
            metavar="SHARE[,...]",
            help="For worst-node: the share of its worth that a node is to deliver, such as 0.99. "
            "Give one for all nodes, or one for each in the network's order.  [default: 1]",
        )(with_objective)
        return traffic_option(
            "--objective",
            metavar="NAME",
            multiple=multiple,
            help="What to make the most of: total, the worth delivered; proportional, the "
            "geometric mean of the nodes' shares of their worth; worst-node, the least share; or "
            f"your own, as module:attribute.{' May repeat.' * multiple}  [default: total]",
        )(with_objective)

    return decorate


def objectives_from(names: Sequence[str], target: str | None) -> list[Any]:
    """Return each `--objective` with any `--target`, in the form that `get_objective` takes."""
    if target is not None and WorstNode.name not in names:
        raise InputError("--target is for --objective worst-node")
    return [_described(name, target) for name in names]


def options_of(objective: Objective) -> list[str]:
    """Those that choose it."""
    if not isinstance(objective, WorstNode) or objective.targets == 1:
        return ["--objective", objective.name]
    targets = ",".join(map(str, np.atleast_1d(objective.targets)))
    return ["--objective", objective.name, "--target", targets]


def parse_targets(text: str) -> float | list[float]:
    try:
        targets = [float(part.replace("%", "e-2")) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--target takes shares such as 0.99, not {text!r}") from None
    return targets if len(targets) > 1 else targets[0]


def _described(name: str, target: str | None) -> Any:
    described: Any = name
    if name == WorstNode.name and target is not None:
        described = {"name": name, "targets": parse_targets(target)}
    get_objective(described)
    return described
