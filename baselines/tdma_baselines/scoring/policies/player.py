"""How a policy that acts on observations is played."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from os import PathLike
from typing import Any, Protocol

import gymnasium

from tdma_gym.cli.console import say
from tdma_gym.errors import InputError, of_type, one_of, whole_number

INPUTS = ("obs", "mask", "info", "state")  # all that a function of an observation can be given
MakeWrapper = Callable[[gymnasium.Env], gymnasium.Env]  # a wrapper's class, or a function like it


class PredictingModel(Protocol):
    """The part of a Stable-Baselines3 model that scoring uses."""

    observation_space: gymnasium.Space
    action_space: gymnasium.Space
    predict: Callable[..., tuple[Any, Any]]  # from observations to (actions, recurrent state)


@dataclass(frozen=True)
class Player:
    """A policy that acts on observations, with all that `score` must know to play it.

    Whatever is left at its default is found out from the policy, as far as that can be done. The
    scoreboard's key says how the policy was played, and what had to be assumed.

    Attributes:
        policy: A function, a Stable-Baselines3 model, or a name or path that `score` takes.
        env_id: The environment, such as `"TDMASlot-v0"`. By default, the one that fits the policy.
        env_kwargs: The environment's options, such as `{"observation_error_db": 2}`; none by
            default. Its networks, traffic and links come from the suite, and cannot be set here.
        wrappers: Gymnasium wrappers, innermost first. Each is called with an environment. By
            default a function has none, and a model has those of its training.
        normalize: A `VecNormalize`, the file that it was saved in, or False for none. By default, a
            model's own is looked for.
        frame_stack: The `n_stack` of a `VecFrameStack`, or 1 for none. By default a function has
            none, and a model has that of its training.
        inputs: What a function is called with, in order: any of `"obs"`, `"mask"`, `"info"` and
            `"state"`. One that takes `"state"` returns `(action, state)`. By default they are read
            from the function's signature.
        state: A function's state at the start of every episode, which gets its own copy. By
            default it is the default of the function's parameter, or None.
        name: The name of the policy's row on the scoreboard. By default, the policy's own.

    Raises:
        InputError: If an argument has the wrong type, an input is unknown, or `frame_stack` is
            less than 1.

    Example:
        >>> from tdma_baselines import Player, score
        >>> def first_legal(mask):
        ...     return mask.argmax()
        >>> player = Player(first_legal, env_id="TDMANode-v0", inputs=["mask"], name="first")
        >>> score(player, "paper", baselines=[], count=2)["first"].illegal_actions
        0
    """

    policy: Any
    _: KW_ONLY
    env_id: str | None = None
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    wrappers: Sequence[MakeWrapper] | None = None
    normalize: Any = None
    frame_stack: int | None = None
    inputs: Sequence[str] | None = None
    state: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        """Raise `InputError` for a field of a wrong type, an unknown input, or a stack under 1."""
        if self.env_id is not None:
            of_type("env_id", self.env_id, str)
        if not isinstance(self.env_kwargs, Mapping):
            raise InputError(f"env_kwargs must be a dict, not {self.env_kwargs!r}")
        if not all(map(callable, _checked_list("wrappers", self.wrappers))):
            raise InputError("each of wrappers must be a class or a function of an environment")
        for name in _checked_list("inputs", self.inputs):
            one_of("input", name, INPUTS)
        if self.frame_stack is not None:
            whole_number("frame_stack", self.frame_stack, 1)
        if self.normalize is None or self.normalize is False:
            return
        if not (isinstance(self.normalize, str | PathLike) or _is_normalizer(self.normalize)):
            raise InputError("normalize must be a VecNormalize, the path of a saved one, or False")


@dataclass(frozen=True, kw_only=True)
class InspectedPlayer(Player):
    """A `Player` that scoring has filled in, with what a reader of its score must know about that.

    Attributes:
        statistics_from: Where `normalize` came from.
        assumptions: What was guessed about the policy, each with the argument that would settle it.
    """

    statistics_from: str = "the Player"
    assumptions: tuple[str, ...] = ()

    @classmethod
    def of(cls, player: Player) -> "InspectedPlayer":
        """Return a copy of the player as an `InspectedPlayer`, with any assumptions that it has."""
        return cls(**vars(player))

    def assuming(self, claim: str, argument: str) -> "InspectedPlayer":
        """Warn that `claim` is assumed, and return a copy with that added to its `assumptions`.

        Args:
            argument: The argument of `Player` with which the user can settle the matter.
        """
        assumption = f"assuming that {claim} (to settle it, give a Player with {argument})"
        say(f"Warning: {assumption}.")
        return replace(self, assumptions=(*self.assumptions, assumption))


def _is_normalizer(value: object) -> bool:
    """Return whether a value is itself a `VecNormalize`, and not a wrapper round one."""
    return hasattr(type(value), "normalize_obs")  # a wrapper's instance forwards its inner's names


def _checked_list(name: str, value: object) -> Sequence[Any]:
    """Return the argument of this name, or () for None. Raise `InputError` if it is no list."""
    if value is not None and not isinstance(value, list | tuple):
        raise InputError(f"{name} must be a list, not {value!r}")
    return value or ()
