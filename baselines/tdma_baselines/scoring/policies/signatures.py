"""Filling in what a `Player` leaves unsaid, from a function's signature."""

import inspect
import numbers
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tdma_baselines.scoring.policies.player import Examined, Player
from tdma_gym.network import Network

_STATES = ("state", "states", "hidden", "hidden_state", "lstm_states", "memory", "carry")
_MASKS = ("mask", "masks", "action_mask", "action_masks")


def declared_kind(function: Callable[..., Any]) -> str | None:
    """`"network"` or `"observation"`, if the first parameter's name or annotation tells."""
    first = str(next(iter(_parameters(function)), "")).lower()
    if re.match(r"net(work)?\b|\w+: .*network", first):
        return "network"
    return "observation" if re.match(r"_?(obs|state)", first) else None


def tried_kind(function: Callable[..., Any], net: Network) -> tuple[str, Exception | None]:
    """The kind that a call with a network shows, and the error if it raised one."""
    try:
        result = function(net)
    except (TypeError, AttributeError, KeyError, IndexError) as error:  # it wanted a dict
        return "observation", error
    try:
        is_table = np.ndim(getattr(result, "schedule", result)) == 2
    except ValueError:  # ragged, as (action, state) may be
        is_table = False
    return "network" if is_table else "observation", None


def split_state(result: Any) -> tuple[Any, Any]:
    """(action, state). A pair of plain numbers is an action for two clusters."""
    if isinstance(result, tuple) and len(result) == 2:
        plain = [isinstance(x, int | float) or getattr(x, "shape", None) == () for x in result]
        if not all(plain):
            return result
    return result, None


def with_inputs(unexamined: Player) -> Examined:
    """`f(obs)`, `f(obs, info)`, and any later parameter that is named as a mask or a state."""
    player = Examined.of(unexamined)
    if player.inputs is not None:
        return player
    function, state = player.policy, player.state
    by_position, by_name = ["obs"], {}
    for index, parameter in enumerate(_parameters(function)[1:], start=1):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        required = parameter.default is parameter.empty
        positional = parameter.kind != parameter.KEYWORD_ONLY and index == len(by_position)
        is_setting = isinstance(parameter.default, numbers.Number | str)  # as in mask_value=-1e9
        if parameter.name in _MASKS:
            given = "mask"
        elif index == 1 and "mask" in parameter.name and not is_setting:
            given = "mask"
            player = player.assuming(f"{parameter.name} is the action mask", "inputs=[...]")
        elif parameter.name in _STATES:
            given = "state"
            if state is None and not required:
                state = parameter.default
        elif required and (index == 1 or parameter.name == "info"):
            given = "info"
            if parameter.name.strip("_") not in ("info", "infos", ""):
                player = player.assuming(f"{parameter.name} is the info", "inputs=[...]")
        else:
            continue
        if positional:
            by_position.append(given)
        else:
            by_name[parameter.name] = given

    def call(*values: Any) -> Any:
        count = len(by_position)
        return function(*values[:count], **dict(zip(by_name, values[count:], strict=True)))

    env_id = player.env_id or getattr(function, "env_id", None)
    return replace(
        player, policy=call, env_id=env_id, inputs=[*by_position, *by_name.values()], state=state
    )


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return []
