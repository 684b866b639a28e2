"""Reading the wrappers off the environment that a live model still holds."""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import gymnasium
from gymnasium import wrappers
from gymnasium.vector import VectorEnv, VectorRewardWrapper, VectorWrapper
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from tdma_baselines.scoring.policies.matching import options_shown_by
from tdma_baselines.scoring.policies.player import InspectedPlayer
from tdma_baselines.scoring.policies.wrapped import layers
from tdma_baselines.wrappers import WithBound
from tdma_gym.envs.flat import FlatWithMask
from tdma_gym.envs.parallel import TDMAParallelEnv
from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.envs.shells.single import SingleShell
from tdma_gym.errors import InputError
from tdma_training.sb3.evidence import Evidence
from tdma_training.vec_env import TDMAVecEnv

# These change neither what a model sees nor what its actions mean.
_TRANSPARENT = (
    Monitor,
    WithBound,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.TimeLimit,
    wrappers.Autoreset,
    vec_env.VecMonitor,
    vec_env.VecCheckNan,
    vec_env.VecVideoRecorder,
    wrappers.vector.RecordEpisodeStatistics,
    wrappers.vector.NormalizeReward,
)
# These change one or the other.
_CHANGERS = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper, wrappers.FrameStackObservation)
_RECOGNISED = (wrappers.FlattenObservation, FlatWithMask)  # by the spaces that they give
_SETTLE = "wrappers=[...]"  # the argument of `Player` that settles an assumption


def with_wrappers(player: InspectedPlayer) -> InspectedPlayer:
    """Return the player with the options, wrappers and frame stack of its model's environment.

    What the player states is kept, and any assumption is noted on it. Raises `InputError` for a
    wrapper that cannot be repeated, or `env_kwargs` that contradict the environment's options.
    """
    venv = player.policy.get_env()
    stated = player.wrappers is not None
    stacks = []
    while isinstance(venv, vec_env.VecEnvWrapper):
        if isinstance(venv, vec_env.VecFrameStack):
            stacks.append(venv.stacked_obs.n_stack)
        elif not (stated or isinstance(venv, vec_env.VecNormalize) or _is_transparent(venv)):
            player = _leave_out(venv, player)
        venv = venv.venv
    if len(stacks) > 1:
        raise InputError("the model was trained behind two of VecFrameStack: we can play one")
    if venv is not None and player.frame_stack is None:
        player = replace(player, frame_stack=stacks[0] if stacks else 1)
    bare = _bare_env(venv)
    if bare is not None:
        player = _with_options_of(bare, player)
    if stated:
        return player
    player = replace(player, wrappers=_inner_wrappers(venv))
    if bare is not None and Evidence(player.policy).holds_own_env:
        return player
    return player.assuming("no other wrapper changed its observations or actions", _SETTLE)


def _is_transparent(wrapper: object) -> bool:
    """Return whether a wrapper is known to change neither observations nor actions.

    A subclass of a known one does not count, since it could change anything, except that any
    `VectorRewardWrapper` does.
    """
    if type(wrapper).__name__ == "SB3VecEnvWrapper":  # SuperSuit's, which we do not import
        return True
    return type(wrapper) in _TRANSPARENT or isinstance(wrapper, VectorRewardWrapper)


def _leave_out(wrapper: vec_env.VecEnvWrapper, player: InspectedPlayer) -> InspectedPlayer:
    """Return the player with the assumption that an unknown `VecEnvWrapper` can be left out.

    Such a wrapper cannot go round a single environment, but most only log, or change rewards.
    Raises `InputError` for one that handles the actions.
    """
    name = type(wrapper).__name__
    if type(wrapper).step_async is not vec_env.VecEnvWrapper.step_async:
        raise _cannot_repeat(name)
    return player.assuming(f"{name}, which is left out, changed no observation", _SETTLE)


def _inner_wrappers(venv: vec_env.VecEnv) -> list[Callable[[gymnasium.Env], gymnasium.Env]] | None:
    """Return functions that repeat the wrappers round one copy of a vector environment.

    Returns None if no single copy can be reached, so that the model's spaces must tell. Raises
    `InputError` for a wrapper that cannot be repeated.
    """
    if isinstance(venv, vec_env.DummyVecEnv):
        kept = [layer for layer in layers(venv.envs[0]) if not _is_transparent(layer)]
        return [functools.partial(_copy_onto, layer) for layer in kept]
    agents = _agents_env(venv)
    if agents is not None and agents is not agents.unwrapped:
        raise InputError(
            f"the model was trained behind {type(agents).__name__}, a PettingZoo wrapper that "
            "we cannot repeat. Give PerAgent a function that does its work, or "
            "Player(model, wrappers=[]) if it changed no observation or action"
        )
    unknown = next(_unknown_wrappers(venv), None)
    if unknown:
        raise _cannot_repeat(unknown)
    return None


def _unknown_wrappers(venv: vec_env.VecEnv) -> Iterator[str]:
    """Yield the names of a `TDMAVecEnv`'s or a `SubprocVecEnv`'s wrappers that we cannot repeat."""
    if isinstance(venv, TDMAVecEnv):
        env = venv.env
        while isinstance(env, VectorWrapper):
            ours = type(env).__module__.startswith(("tdma_gym.", "tdma_baselines."))
            if not (ours or _is_transparent(env)):
                yield type(env).__name__
            env = env.env
    elif isinstance(venv, vec_env.SubprocVecEnv) and not venv.closed:
        # Its copies are in other processes, and will only say which classes they are behind.
        recognised = any(venv.env_is_wrapped(kind, 0)[0] for kind in _RECOGNISED)
        for kind in _CHANGERS:
            explained = recognised and kind is gymnasium.ObservationWrapper
            if venv.env_is_wrapped(kind, 0)[0] and not explained:
                yield f"some {kind.__name__} in another process"


def _copy_onto(layer: gymnasium.Wrapper, env: gymnasium.Env) -> gymnasium.Env:
    """Return a copy of one wrapper, with all that it has learned, round another environment.

    A copy of `NormalizeObservation` stops updating its statistics. Raises `InputError` if the
    wrapper cannot be copied.
    """
    try:
        twin = copy.deepcopy(layer, {id(layer.env): env, id(layer.unwrapped): env.unwrapped})
    except TypeError:  # it holds something like an open file
        raise _cannot_repeat(type(layer).__name__) from None
    twin.env = env  # also where the layer sat on the bare environment itself
    if isinstance(twin, wrappers.NormalizeObservation):
        twin.update_running_mean = False
    return twin


def _bare_env(venv: vec_env.VecEnv) -> Any:
    """Return our environment beneath all the wrappers, or None if it is out of reach."""
    if isinstance(venv, TDMAVecEnv):
        return venv.env.unwrapped
    env = venv.envs[0] if isinstance(venv, vec_env.DummyVecEnv) else _agents_env(venv)
    bare = getattr(env, "unwrapped", None)
    # Someone else's environment may hold one of ours, and change anything.
    return bare if isinstance(bare, SingleShell | TDMAParallelEnv) else None


def _agents_env(venv: Any) -> Any:
    """Return the first PettingZoo environment in SuperSuit's vector, or None if none is here."""
    first = getattr(venv, "vec_envs", [venv])[0]
    return getattr(first, "par_env", None)


def _with_options_of(bare: Any, player: InspectedPlayer) -> InspectedPlayer:
    """Return the player with those options of an unwrapped environment that shape the observation.

    They come from its space, as it may have no spec. `skip_quiet` is carried over too, but an
    `observation_error_db` is only noted as left out. Raises `InputError` if the player's own
    `env_kwargs` contradict the space.
    """
    if isinstance(bare, TDMAParallelEnv):
        error = bare.observation_error_db
        space = bare.observation_space("cluster_0")
    else:
        error = bare.spec.kwargs.get("observation_error_db", 0.0) if bare.spec else 0.0
        is_vector = isinstance(bare, VectorEnv)
        space = bare.single_observation_space if is_vector else bare.observation_space
    if error and "observation_error_db" not in player.env_kwargs:  # a condition of the test
        player = player.assuming(
            f"it is to see no errors, though it was trained with observation_error_db={error}",
            "env_kwargs={'observation_error_db': N}",
        )
    if getattr(bare, "skip_quiet", False):
        player = replace(player, env_kwargs={"skip_quiet": True, **player.env_kwargs})
    options = options_shown_by(space)
    if not options:
        return player
    for name, value in options.items():
        if player.env_kwargs.get(name, value) != value:
            raise InputError(
                f"the model was trained with {name}={value}, "
                f"but env_kwargs gives {player.env_kwargs[name]}"
            )
    env_kwargs = {**player.env_kwargs, **options}
    return replace(player, env_id=player.env_id or TRAFFIC_ID, env_kwargs=env_kwargs)


def _cannot_repeat(name: str) -> InputError:
    """Return the error that says that the named wrapper cannot be repeated, and what to do."""
    return InputError(
        f"the model was trained behind {name}, which we cannot repeat. Give Gymnasium wrappers "
        "that do the same, as Player(model, wrappers=[...]), or wrappers=[] if none is needed"
    )
