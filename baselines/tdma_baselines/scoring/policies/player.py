"""How a policy that acts on observations is played."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from os import PathLike
from typing import Any

import gymnasium

from tdma_gym.cli.console import say
from tdma_gym.errors import InputError, of_type, one_of, whole_number

INPUTS = ("obs", "mask", "info", "state")


@dataclass(frozen=True)
class Player:
    """A policy, and how to play it. Whatever is left as None is found out from the policy.

    Attributes:
        policy: A function, a Stable-Baselines3 model, or a name or path that `score` takes.
        env_id: The environment, such as `"TDMASlot-v0"`.
        env_kwargs: Its options, such as `{"observation_error_db": 2}`, but not its networks.
        wrappers: Gymnasium wrappers, innermost first. Each is called with an environment.
        normalize: A `VecNormalize`, the file that it was saved in, or False for none.
        frame_stack: The `n_stack` of a `VecFrameStack`, or 1 for none.
        inputs: What a function is called with, in order: any of `"obs"`, `"mask"`, `"info"` and
            `"state"`. One that takes `"state"` returns `(action, state)`.
        state: The state at the start of every episode, which gets its own copy.
        name: For the scoreboard.
    """

    policy: Any
    _: KW_ONLY
    env_id: str | None = None
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    wrappers: Sequence[Callable[[gymnasium.Env], gymnasium.Env]] | None = None
    normalize: Any = None
    frame_stack: int | None = None
    inputs: Sequence[str] | None = None
    state: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.env_id is not None:
            of_type("env_id", self.env_id, str)
        if not isinstance(self.env_kwargs, Mapping):
            raise InputError(f"env_kwargs must be a dict, not {self.env_kwargs!r}")
        if not all(map(callable, _listed("wrappers", self.wrappers))):
            raise InputError("each of wrappers must be a class or a function of an environment")
        for name in _listed("inputs", self.inputs):
            one_of("input", name, INPUTS)
        if self.frame_stack is not None:
            whole_number("frame_stack", self.frame_stack, 1)
        if self.normalize is None or self.normalize is False:
            return
        if not (isinstance(self.normalize, str | PathLike) or _is_normalizer(self.normalize)):
            raise InputError("normalize must be a VecNormalize, the path of a saved one, or False")


@dataclass(frozen=True, kw_only=True)
class InspectedPlayer(Player):
    """A `Player` that we have filled in, with what a reader of its score must know about that.

    Attributes:
        statistics_from: Where `normalize` came from.
        assumptions: What the policy does not prove, each with the argument that settles it.
    """

    statistics_from: str = "the Player"
    assumptions: tuple[str, ...] = ()

    @classmethod
    def of(cls, player: Player) -> "InspectedPlayer":
        return cls(**vars(player))

    def assuming(self, claim: str, argument: str) -> "InspectedPlayer":
        """Warn now, and keep the warning for the scoreboard's key."""
        assumption = f"assuming that {claim} (to settle it, give a Player with {argument})"
        say(f"Warning: {assumption}.")
        return replace(self, assumptions=(*self.assumptions, assumption))


def _is_normalizer(value: Any) -> bool:
    return hasattr(type(value), "normalize_obs")  # a wrapper's instance forwards its inner's names


def _listed(name: str, value: Any) -> Sequence[Any]:
    if value is not None and not isinstance(value, list | tuple):
        raise InputError(f"{name} must be a list, not {value!r}")
    return value or ()
