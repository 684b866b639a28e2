"""What a user's function takes and returns, as far as its signature tells."""

import inspect
import numbers
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tdma_baselines.scoring.policies.player import InspectedPlayer, Player
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network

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


class Function:
    """A function of an observation, which is given whichever of the other inputs it asks for.

    Attributes:
        player: With the function's first state, and with what we had to assume.
        inputs: What it is given, in the words of `Player.inputs`.
    """

    def __init__(self, player: Player) -> None:
        self.player = InspectedPlayer.of(player)
        self._by_position = list(player.inputs or ())
        self._by_name: dict[str, str] = {}
        if player.inputs is None:
            self._read_signature()
        self.inputs = [*self._by_position, *self._by_name.values()]

    def __call__(self, obs: Any, mask: Any, info: Any, state: Any) -> tuple[Any, Any]:
        """The action, and the state for the next call."""
        values = {"obs": obs, "mask": mask, "info": info, "state": state}
        named = {name: values[given] for name, given in self._by_name.items()}
        result = self.player.policy(*(values[given] for given in self._by_position), **named)
        if not (isinstance(result, tuple) and len(result) == 2):
            return result, state  # which it may have changed in place
        if "state" in self.inputs or result[1] is None:
            return result
        if all(isinstance(x, int | float) or getattr(x, "shape", None) == () for x in result):
            return result, state  # an action for two clusters
        raise InputError(
            "the policy returns (action, state), but takes no state, so it would forget it: "
            "give it a parameter named state, or return the action alone"
        )

    def _read_signature(self) -> None:
        self._by_position = ["obs"]
        for index, parameter in enumerate(_parameters(self.player.policy)[1:], start=1):
            given = self._input_for(parameter, is_second=index == 1)
            if (
                given
                and parameter.kind != parameter.KEYWORD_ONLY
                and index == len(self._by_position)
            ):
                self._by_position.append(given)
            elif given:
                self._by_name[parameter.name] = given

    def _input_for(self, parameter: inspect.Parameter, is_second: bool) -> str | None:
        """None for a parameter that is to keep its default."""
        name, required = parameter.name, parameter.default is parameter.empty
        is_setting = isinstance(parameter.default, numbers.Number | str)  # as in mask_value=-1e9
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            return None
        if name in _MASKS:
            return "mask"
        if name in _STATES:
            if self.player.state is None and not required:
                self.player = replace(self.player, state=parameter.default)
            return "state"
        if is_second and "mask" in name and not is_setting:
            self.player = self.player.assuming(f"{name} is the action mask", "inputs=[...]")
            return "mask"
        if required and (is_second or name == "info"):
            if name.strip("_") not in ("info", "infos", ""):
                self.player = self.player.assuming(f"{name} is the info", "inputs=[...]")
            return "info"
        return None


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return []
