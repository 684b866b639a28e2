"""What a user's function takes and returns, as far as its signature tells."""

import inspect
import numbers
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tdma_baselines.scoring.policies.player import InspectedPlayer, Player
from tdma_baselines.scoring.policies.wrapped import Observation
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network

_Mask = np.ndarray | tuple[np.ndarray, ...]  # one array, or one for each part of an action
_STATE_NAMES = ("state", "states", "hidden", "hidden_state", "lstm_states", "memory", "carry")
_MASK_NAMES = ("mask", "masks", "action_mask", "action_masks")
# What a first parameter, written as "name: annotation" in lower case, begins with.
_NETWORK_PARAMETER = re.compile(r"net(work)?\b|\w+: .*network")
_OBSERVATION_PARAMETER = re.compile(r"_?(obs|state)")


def declared_kind(function: Callable[..., Any]) -> str | None:
    """Return what a function takes, by its first parameter's name or annotation.

    That is "network" or "observation", or None if they do not tell.
    """
    first = str(next(iter(_parameters(function)), "")).lower()
    if _NETWORK_PARAMETER.match(first):
        return "network"
    return "observation" if _OBSERVATION_PARAMETER.match(first) else None


def tried_kind(function: Callable[..., Any], net: Network) -> tuple[str, Exception | None]:
    """Call a function with a network, to find out whether it takes a "network" or an "observation".

    Return that word, and any error of type, attribute, key or index that the call raised. Other
    errors pass through. It takes a network if it gives an array with two axes, as a schedule is.
    """
    try:
        result = function(net)
    except (TypeError, AttributeError, KeyError, IndexError) as error:  # it wanted a dict
        return "observation", error
    try:
        is_schedule = np.ndim(getattr(result, "schedule", result)) == 2
    except ValueError:  # ragged, as (action, state) may be
        is_schedule = False
    return "network" if is_schedule else "observation", None


class Function:
    """A user's function of an observation, which is given whichever other inputs it asks for.

    Attributes:
        player: The function's player, with its first state and with what had to be assumed.
        inputs: What the function is given, in the words of `Player.inputs`.
    """

    def __init__(self, player: Player) -> None:
        """Settle the inputs of the player's function: those stated, or those of its signature."""
        self.player = InspectedPlayer.of(player)
        self._by_position = list(player.inputs or ())
        self._by_name: dict[str, str] = {}
        if player.inputs is None:
            self._read_signature()
        self.inputs = [*self._by_position, *self._by_name.values()]

    def __call__(
        self, obs: Observation, mask: _Mask | None, info: dict[str, Any], state: Any
    ) -> tuple[Any, Any]:
        """Call the function with the inputs that it takes, and return its action and next state.

        Raises:
            InputError: If it returns a state, but takes none.
        """
        values = {"obs": obs, "mask": mask, "info": info, "state": state}
        named = {name: values[given] for name, given in self._by_name.items()}
        result = self.player.policy(*(values[given] for given in self._by_position), **named)
        if not (isinstance(result, tuple) and len(result) == 2):
            return result, state  # which it may have changed in place
        if "state" in self.inputs or result[1] is None:
            return result
        if all(map(_is_number, result)):
            return result, state  # an action for two clusters
        raise InputError(
            "the policy returns (action, state), but takes no state, so it would forget it: "
            "give it a parameter named state, or return the action alone"
        )

    def _read_signature(self) -> None:
        """Note which of obs, mask, state and info each parameter gets, by position or by name."""
        self._by_position = ["obs"]
        for index, parameter in enumerate(_parameters(self.player.policy)[1:], start=1):
            given = self._input_for(parameter, is_second=index == 1)
            if given is None:
                continue
            follows_positional = index == len(self._by_position)  # no parameter was skipped
            if follows_positional and parameter.kind != parameter.KEYWORD_ONLY:
                self._by_position.append(given)
            else:
                self._by_name[parameter.name] = given

    def _input_for(self, parameter: inspect.Parameter, is_second: bool) -> str | None:
        """Return "mask", "state" or "info" for a parameter after the first, or None to skip it.

        A guess is warned of and noted in `player`. A state's default is noted there too, unless the
        player has a first state already.
        """
        name, required = parameter.name, parameter.default is parameter.empty
        is_setting = isinstance(parameter.default, numbers.Number | str)  # as in mask_value=-1e9
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            return None
        if name in _MASK_NAMES:
            return "mask"
        if name in _STATE_NAMES:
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


def _is_number(value: object) -> bool:
    """Return whether a value is one number: Python's, or an array or tensor with no axes."""
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return a function's parameters in order, or none if its signature cannot be read."""
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return []
