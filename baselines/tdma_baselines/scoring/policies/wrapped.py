"""One episode as a `Player` sees it, with a record of what the environment itself saw."""

import importlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec, load_env_creator

from tdma_baselines.scoring.policies.player import InspectedPlayer, Player
from tdma_gym.envs.traffic.observation import LOOKAHEAD, QUEUE_DEPTH
from tdma_gym.errors import InputError
from tdma_gym.links.sources import MODELS, link_parameters
from tdma_gym.networks.scenarios import PARAMETERS
from tdma_gym.traffic.instance import PARTS, hides_chances
from tdma_gym.traffic.patterns import PATTERNS, parameters_of

# The arguments that choose networks, traffic and links.
SOURCES = {"scenario", "instance", *PARTS, *PARAMETERS}
SOURCES.update(*map(parameters_of, PATTERNS.values()))
SOURCES.update(*map(link_parameters, MODELS.values()))
# The options that shape an observation of traffic, with their defaults.
SHAPING = {"queue_depth": QUEUE_DEPTH, "lookahead": LOOKAHEAD}


class Setup(NamedTuple):
    """What to play: the environment's `arguments`, and the `seed` and `options` of its reset."""

    arguments: Mapping[str, Any]
    seed: int
    options: Mapping[str, Any] | None = None


class Step(NamedTuple):
    """As the environment took and gave them, beneath every wrapper."""

    action: Any
    reward: float
    info: dict[str, Any]


class WrappedEpisode:
    """A player's environment, just reset.

    Attributes:
        observation, info: The latest, as the policy is to see them.
        steps: The record so far.
    """

    def __init__(self, player: InspectedPlayer, setup: Setup) -> None:
        self.player = player
        self._record = _Record(make_env(player, setup), setup)
        self.env = wrapped(self._record, player)
        self.steps = self._record.steps
        self._prepare = Preprocessing(player, self.env.observation_space)
        self._see(*self.env.reset(seed=setup.seed))

    @property
    def done(self) -> bool:
        return self._record.done

    def mask(self) -> Any:
        """The legal actions, as MaskablePPO takes them."""
        return self.env.get_wrapper_attr("action_masks")()

    def step(self, action: Any) -> None:
        action, shape = np.asarray(action), self.env.action_space.shape
        if shape is not None and action.size == math.prod(shape):
            action = action.reshape(shape) if shape else action.item()
        observation, _, terminated, truncated, info = self.env.step(action)
        if (terminated or truncated) and not self.done:
            raise InputError("a wrapper ended the episode early, so there is nothing to score")
        self._see(observation, info)

    def describe(self, manner: str) -> str:
        """All that a reader of the score must know of how the policy was played."""
        player, spec = self.player, find_spec(str(self.player.env_id))
        options = [
            f"{name}={value}"
            for name, value in {**spec.kwargs, **player.env_kwargs}.items()
            if name not in SOURCES and (name, value) not in SHAPING.items()
        ]
        behind = [type(layer).__name__ for layer in layers(self.env)[1:]] + self._prepare.names()
        where = f"on {spec.id} with {' and '.join(options)}" if options else f"on {spec.id}"
        way = f"{where}, behind {' and '.join(behind) or 'no wrapper'}, {manner}"
        return "; ".join([way, *player.assumptions])

    def _see(self, observation: Any, info: dict[str, Any]) -> None:
        self.observation, self.info = self._prepare(observation), info


class Preprocessing:
    """A player's `VecNormalize` and frame stack, for one episode or one batch of episodes.

    Args:
        space: That of one observation, before either.
    """

    def __init__(self, player: InspectedPlayer, space: spaces.Space) -> None:
        self._normalize, self._frames = player.normalize, player.frame_stack or 1
        self._statistics_from = player.statistics_from
        self._stack: Any = None
        self._normalize_first = self._normalizes_single_frames(space)

    def __call__(self, observation: Any) -> Any:
        """The next observation, as the policy is to see it."""
        if self._normalize and self._normalize_first:
            observation = self._normalize.normalize_obs(observation)
        if self._frames > 1:
            observation = self._stack = _pushed(self._stack, observation, self._frames)
        if self._normalize and not self._normalize_first:
            observation = self._normalize.normalize_obs(observation)
        return observation

    def names(self) -> list[str]:
        """Those of the two that are in use, as the scoreboard's key calls them."""
        names = []
        if self._normalize and getattr(self._normalize, "norm_obs", True):
            names.append(f"VecNormalize (statistics from {self._statistics_from})")
        if self._frames > 1:
            names.append(f"a stack of {self._frames} frames")
        return names

    def _normalizes_single_frames(self, space: spaces.Space) -> bool:
        """The shape of the statistics tells on which side of a frame stack they were kept."""
        if not self._normalize:
            return False
        kept = shapes(self._normalize.observation_space)
        if kept not in (shapes(space), shapes(space, self._frames)):
            raise InputError(
                f"the VecNormalize is for observations of {kept}, but these are {shapes(space)}"
            )
        return kept == shapes(space)


class _Record(gymnasium.Wrapper):
    """Innermost, so that no wrapper can change what is played, or the account of what was done."""

    def __init__(self, env: gymnasium.Env, setup: Setup) -> None:
        super().__init__(env)
        self._setup, self.done = setup, False
        self.steps: list[Step] = []

    def reset(self, **_: Any) -> Any:  # type: ignore[override]
        if self.steps:
            raise InputError("a wrapper started the episode again, so it cannot be scored")
        return self.env.reset(seed=self._setup.seed, options=dict(self._setup.options or {}))

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        kept = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in info.items()}
        self.steps.append(Step(np.array(action), float(reward), kept))
        self.done = terminated or truncated
        return observation, reward, terminated, truncated, info


def find_spec(env_id: str) -> EnvSpec:
    module, _, name = env_id.rpartition(":")
    try:
        if module:
            importlib.import_module(module)
        return gymnasium.spec(name)
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"no environment {env_id!r}: {error}") from None


def env_class(env_id: str) -> Any:
    entry_point = find_spec(env_id).entry_point
    return load_env_creator(entry_point) if isinstance(entry_point, str) else entry_point


def make_env(player: Player, setup: Setup) -> gymnasium.Env:
    """The bare environment. An id's own options stay, but its networks give way to the setup's."""
    assert player.env_id is not None
    taken = sorted(player.env_kwargs.keys() & (SOURCES | setup.arguments.keys()))
    if taken:
        raise InputError(f"env_kwargs cannot set {taken[0]}: that comes from the suite")
    registered = {k: v for k, v in find_spec(player.env_id).kwargs.items() if k not in SOURCES}
    arguments = {**registered, **player.env_kwargs, **setup.arguments}
    if hides_chances(arguments.get("link_delay", 0)):  # a wrapper could show a policy its rewards
        arguments["reward"] = "sampled"
    return env_class(player.env_id)(**arguments)


def wrapped(env: gymnasium.Env, player: Player) -> gymnasium.Env:
    for wrapper in player.wrappers or ():
        env = wrapper(env)
    if any(
        isinstance(layer, gymnasium.wrappers.NormalizeObservation) and layer.update_running_mean
        for layer in layers(env)
    ):
        raise InputError(
            "NormalizeObservation would learn new statistics: give a function that makes one, "
            "with the obs_rms from training and update_running_mean = False"
        )
    return env


def layers(env: gymnasium.Env) -> Sequence[gymnasium.Wrapper]:
    """An environment's wrappers, innermost first."""
    return [*layers(env.env), env] if isinstance(env, gymnasium.Wrapper) else []


def shapes(space: spaces.Space, frames: int = 1) -> Any:
    """Of a space's arrays, with `frames` of each side by side."""
    if isinstance(space, spaces.Dict):
        return {key: shapes(part, frames) for key, part in space.items()}
    return (*space.shape[:-1], space.shape[-1] * frames) if space.shape else ()


def _pushed(stack: Any, observation: Any, frames: int) -> Any:
    """`VecFrameStack`'s layout: along the last axis, the newest last, and zeros at the start."""
    if isinstance(observation, dict):
        older = stack or dict.fromkeys(observation)
        return {key: _pushed(older[key], part, frames) for key, part in observation.items()}
    if stack is None:
        stack = np.tile(np.zeros_like(observation), frames)
    return np.concatenate([stack[..., observation.shape[-1] :], observation], axis=-1)
