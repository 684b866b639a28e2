"""One episode as a `Player` sees it, with a record of what the environment itself saw."""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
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
from tdma_gym.support.arrays import Bools
from tdma_gym.traffic.instance import PARTS, hides_chances
from tdma_gym.traffic.patterns import PATTERNS, parameters_of

# The arguments that choose networks, traffic and links.
SOURCES = {"scenario", "instance", *PARTS, *PARAMETERS}
SOURCES.update(*map(parameters_of, PATTERNS.values()))
SOURCES.update(*map(link_parameters, MODELS.values()))
# The options that shape an observation of traffic, with their defaults.
SHAPING = {"queue_depth": QUEUE_DEPTH, "lookahead": LOOKAHEAD}

Observation = Any  # whatever a user's wrappers make of it: as a rule an array, or a dict of arrays
Shapes = tuple[int, ...] | dict[str, "Shapes"]  # of an array, or of each array in a dict


class Setup(NamedTuple):
    """What to play: the environment's `arguments`, and the `seed` and `options` of its reset."""

    arguments: Mapping[str, Any]
    seed: int
    options: Mapping[str, Any] | None = None


class Step(NamedTuple):
    """One step as the environment itself took it, beneath every wrapper."""

    action: np.ndarray
    reward: float
    info: dict[str, Any]


class WrappedEpisode:
    """One episode in a player's environment, behind its wrappers. It is reset when it is made.

    Attributes:
        env: The environment, with all its wrappers.
        observation, info: The latest of each, as the policy is to see them.
        steps: The steps so far, as the environment itself took them.
    """

    def __init__(self, player: InspectedPlayer, setup: Setup) -> None:
        """Make the player's environment with a recorder and its wrappers, and reset it."""
        self.player = player
        self._record = _Record(make_env(player, setup), setup)
        self.env = wrapped(self._record, player)
        self.steps = self._record.steps
        self._prepare = Preprocessing(player, self.env.observation_space)
        self._observe(*self.env.reset(seed=setup.seed))

    @property
    def done(self) -> bool:
        """Whether the environment itself has ended the episode, whatever its wrappers say."""
        return self._record.done

    def mask(self) -> Bools:
        """Return the mask of legal actions, as MaskablePPO takes it."""
        return self.env.get_wrapper_attr("action_masks")()

    def step(self, action: Any) -> None:
        """Play a policy's action, in any shape of the right size, and keep the next observation.

        Raises:
            InputError: If a wrapper ends the episode before the environment does.
        """
        action, shape = np.asarray(action), self.env.action_space.shape
        if shape is not None and action.size == math.prod(shape):
            action = action.reshape(shape) if shape else action.item()
        observation, _, terminated, truncated, info = self.env.step(action)
        if (terminated or truncated) and not self.done:
            raise InputError("a wrapper ended the episode early, so there is nothing to score")
        self._observe(observation, info)

    def describe(self, manner: str) -> str:
        """Return words for the scoreboard's key: the environment, wrappers and assumptions used.

        Args:
            manner: How it was asked for its actions, such as "greedily, with masks".
        """
        player, spec = self.player, find_spec(str(self.player.env_id))
        options = [
            f"{name}={value}"
            for name, value in {**spec.kwargs, **player.env_kwargs}.items()
            if name not in SOURCES and (name, value) not in SHAPING.items()
        ]
        user_wrappers = layers(self.env)[1:]  # the innermost is our own record
        names = [type(layer).__name__ for layer in user_wrappers] + self._prepare.names()
        where = f"on {spec.id} with {' and '.join(options)}" if options else f"on {spec.id}"
        way = f"{where}, behind {' and '.join(names) or 'no wrapper'}, {manner}"
        return "; ".join([way, *player.assumptions])

    def _observe(self, observation: Observation, info: dict[str, Any]) -> None:
        """Keep the latest observation, normalised and stacked for the policy, and its info."""
        self.observation, self.info = self._prepare(observation), info


class Preprocessing:
    """A player's `VecNormalize` and frame stack, for one episode or one batch of episodes.

    Args:
        space: The space of one observation, before it is normalised or stacked.
    """

    def __init__(self, player: InspectedPlayer, space: spaces.Space) -> None:
        """Take the player's normaliser and number of frames, and find which is applied first.

        A normaliser for observations of another shape raises `InputError`.
        """
        self._normalize, self._frames = player.normalize, player.frame_stack or 1
        self._statistics_from = player.statistics_from
        self._stack: Observation | None = None
        self._normalize_first = self._normalizes_single_frames(space)

    def __call__(self, observation: Observation) -> Observation:
        """Return an observation normalised and stacked, as the player asks; update the stack."""
        if self._normalize and self._normalize_first:
            observation = self._normalize.normalize_obs(observation)
        if self._frames > 1:
            observation = self._stack = _pushed(self._stack, observation, self._frames)
        if self._normalize and not self._normalize_first:
            observation = self._normalize.normalize_obs(observation)
        return observation

    def names(self) -> list[str]:
        """Return words for the scoreboard's key on any normaliser and any frame stack in use."""
        names = []
        if self._normalize and getattr(self._normalize, "norm_obs", True):
            names.append(f"VecNormalize (statistics from {self._statistics_from})")
        if self._frames > 1:
            names.append(f"a stack of {self._frames} frames")
        return names

    def _normalizes_single_frames(self, space: spaces.Space) -> bool:
        """Return whether observations are normalised before they are stacked.

        The shape of the statistics tells. If it fits neither order, raise `InputError`.
        """
        if not self._normalize:
            return False
        kept = shapes(self._normalize.observation_space)
        if kept not in (shapes(space), shapes(space, self._frames)):
            raise InputError(
                f"the VecNormalize is for observations of {kept}, but these are {shapes(space)}"
            )
        return kept == shapes(space)


class _Record(gymnasium.Wrapper):
    """A wrapper that resets with the setup's seed and options, and records every step.

    It is innermost, so no other wrapper can change what is played, or the account of what was done.
    """

    def __init__(self, env: gymnasium.Env, setup: Setup) -> None:
        """Wrap an environment, keep the seed and options for its reset, and start with no steps."""
        super().__init__(env)
        self._setup, self.done = setup, False
        self.steps: list[Step] = []

    def reset(self, **_: Any) -> Any:  # type: ignore[override]
        """Reset with the stored seed and options, whatever the arguments.

        Once a step was taken, this raises `InputError`.
        """
        if self.steps:
            raise InputError("a wrapper started the episode again, so it cannot be scored")
        return self.env.reset(seed=self._setup.seed, options=dict(self._setup.options or {}))

    def step(self, action: Any) -> Any:
        """Take a step, record its reward and copies of its action and info, and update `done`."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        kept = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in info.items()}
        self.steps.append(Step(np.array(action), float(reward), kept))
        self.done = terminated or truncated
        return observation, reward, terminated, truncated, info


def find_spec(env_id: str) -> EnvSpec:
    """Return the Gymnasium spec of an "id" or a "module:id". Raise `InputError` if it has none."""
    module, _, name = env_id.rpartition(":")
    try:
        if module:
            importlib.import_module(module)
        return gymnasium.spec(name)
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"no environment {env_id!r}: {error}") from None


def env_class(env_id: str) -> Callable[..., Any]:
    """Return the class, or the function, that makes the environment of this id."""
    entry_point = find_spec(env_id).entry_point
    assert entry_point is not None
    return load_env_creator(entry_point) if isinstance(entry_point, str) else entry_point


def make_env(player: Player, setup: Setup) -> gymnasium.Env:
    """Make a player's environment, without its wrappers, on the network and traffic of `setup`.

    The other options that its id was registered with stay. If links are seen so late that success
    chances are hidden, the reward is set to "sampled". If the player's `env_kwargs` set what the
    suite decides, `InputError` is raised.
    """
    assert player.env_id is not None
    check_env_kwargs(player.env_kwargs, SOURCES | setup.arguments.keys())
    registered = {k: v for k, v in find_spec(player.env_id).kwargs.items() if k not in SOURCES}
    arguments = {**registered, **player.env_kwargs, **setup.arguments}
    if hides_chances(arguments.get("link_delay", 0)):  # a wrapper could show a policy its rewards
        arguments["reward"] = "sampled"
    return env_class(player.env_id)(**arguments)


def check_env_kwargs(env_kwargs: Mapping[str, Any], from_the_suite: set[str]) -> None:
    """Raise `InputError` if a user's `env_kwargs` set an argument that the suite decides."""
    if taken := sorted(env_kwargs.keys() & from_the_suite):
        raise InputError(f"env_kwargs cannot set {taken[0]}: that comes from the suite")


def wrapped(env: gymnasium.Env, player: Player) -> gymnasium.Env:
    """Return the environment inside the player's wrappers.

    Raises:
        InputError: If one is a `NormalizeObservation` that still updates its statistics.
    """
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
    """Return an environment's wrappers, innermost first."""
    return [*layers(env.env), env] if isinstance(env, gymnasium.Wrapper) else []


def shapes(space: spaces.Space, frames: int = 1) -> Shapes:
    """Return the shapes of a space's arrays, with `frames` of each stacked along the last axis."""
    if isinstance(space, spaces.Dict):
        return {key: shapes(part, frames) for key, part in space.items()}
    return (*space.shape[:-1], space.shape[-1] * frames) if space.shape else ()


def _pushed(stack: Observation | None, observation: Observation, frames: int) -> Observation:
    """Return a stack of `frames` observations with this one added, and the oldest dropped.

    The layout is `VecFrameStack`'s: along the last axis, with the newest last. A stack of None, as
    at the start of an episode, stands for zeros.
    """
    if isinstance(observation, dict):
        older = stack or dict.fromkeys(observation)
        return {key: _pushed(older[key], part, frames) for key, part in observation.items()}
    if stack is None:
        stack = np.tile(np.zeros_like(observation), frames)
    return np.concatenate([stack[..., observation.shape[-1] :], observation], axis=-1)
