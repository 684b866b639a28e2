"""Finding the environment, options and wrappers that give the spaces a model was trained on."""

import functools
import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from tdma_baselines.scoring.policies.player import Player
from tdma_baselines.scoring.policies.wrapped import Instance, find_spec, make_env, shapes, wrapped
from tdma_gym.envs.flat import LIBRARIES, FlatWithMask
from tdma_gym.envs.traffic.core import TrafficCore
from tdma_gym.errors import InputError

# The options that shape an observation of traffic, with their defaults.
SHAPING = {
    name: inspect.signature(TrafficCore).parameters[name].default
    for name in ("queue_depth", "lookahead")
}
_MOST_SOUGHT = 64  # of either option, in a flat observation
_GIVE_OPTIONS = "Player(model, env_kwargs={'queue_depth': N, 'lookahead': N})"
_USUAL_WRAPPERS: list[list[Any]] = [
    [],
    [gymnasium.wrappers.FlattenObservation],
    *([functools.partial(FlatWithMask, library=library)] for library in LIBRARIES),
]


def fitted(player: Player, env_ids: Sequence[str], instance: Instance) -> Player:
    """The first way to play a model that gives the spaces it was trained on."""
    for env_id in [player.env_id] if player.env_id else env_ids:
        for wrappers in _USUAL_WRAPPERS if player.wrappers is None else [player.wrappers]:
            way = replace(player, env_id=env_id, wrappers=wrappers)
            if found := _with_options(way, instance, trust_wrappers=player.wrappers is not None):
                return found
    raise InputError(_misfit(player, instance))


def options_shown_by(space: spaces.Space) -> dict[str, int]:
    """The `SHAPING` options behind a Dict of traffic, stacked or not. Empty for other spaces."""
    if not (isinstance(space, spaces.Dict) and {"held", "queue", "coming"} <= space.keys()):
        return {}
    nodes, queue, coming = (spaces.flatdim(space[key]) for key in ("held", "queue", "coming"))
    return {"queue_depth": max(queue // (2 * nodes), 1), "lookahead": max(coming // (3 * nodes), 1)}


def _with_options(way: Player, instance: Instance, trust_wrappers: bool) -> Player | None:
    """This way of playing with the only options that fit, if any do."""
    trained, actions = way.policy.observation_space, _choices(way.policy.action_space)
    by_shape, by_range = [], []
    for options in _possible_options(way, instance):
        env = _env(way, instance, options)
        given = env.observation_space
        frames = way.frame_stack or _frames(trained, given)
        if shapes(trained) == shapes(given, frames) and actions == _choices(env.action_space):
            by_shape.append(
                replace(way, env_kwargs={**way.env_kwargs, **options}, frame_stack=frames)
            )
            if _same_ranges(trained, given, frames):
                by_range.append(by_shape[-1])
    # Wrappers that stand in for those of training need not declare the same ranges.
    fitting = by_range or (by_shape if trust_wrappers else [])
    if len(fitting) > 1:
        raise InputError(
            "the model's observations fit more than one queue_depth and lookahead. Give those "
            f"that it was trained with, as {_GIVE_OPTIONS}; the defaults are {SHAPING}"
        )
    if by_range or (fitting and fitting[0].env_kwargs == way.env_kwargs):
        return fitting[0]
    return None


def _possible_options(way: Player, instance: Instance) -> list[dict[str, int]]:
    """No change, and each change of the unstated options that may give the model's size."""
    stated = {*find_spec(str(way.env_id)).kwargs, *way.env_kwargs}
    unstated = [name for name in SHAPING if name not in stated]
    if "traffic" not in instance.arguments or not unstated:
        return [{}]
    shown = options_shown_by(way.policy.observation_space)
    found = [shown] if shown else _options_by_size(way, instance, unstated)
    changes = [{k: one[k] for k in unstated if one[k] != SHAPING[k]} for one in found]
    return [{}, *filter(None, changes)]


def _options_by_size(way: Player, instance: Instance, names: list[str]) -> list[dict[str, int]]:
    """Behind wrappers too, an observation grows in step with each option."""

    def size(options: dict[str, int]) -> int:
        return spaces.flatdim(_env(way, instance, options).observation_space)

    usual = size({})
    try:
        growth = np.array([size({name: SHAPING[name] + 1}) - usual for name in names])
    except (ValueError, AssertionError):  # a wrapper that is made for one size
        return []
    defaults = np.array([SHAPING[name] for name in names])
    values = np.indices([_MOST_SOUGHT] * len(names)).reshape(len(names), -1).T + 1
    sizes = (usual + (values - defaults) @ growth) * (way.frame_stack or 1)
    right = sizes == spaces.flatdim(way.policy.observation_space)
    right &= (values == defaults)[:, growth == 0].all(axis=1)  # what is not shown cannot matter
    return [dict(zip(names, row, strict=True)) for row in values[right].tolist()]


def _env(way: Player, instance: Instance, options: dict[str, int]) -> gymnasium.Env:
    return wrapped(make_env(replace(way, env_kwargs={**way.env_kwargs, **options}), instance), way)


def _frames(trained: spaces.Space, given: spaces.Space) -> int:
    """Only `VecFrameStack` lengthens a Dict's arrays. A long Box may have been made in two ways."""
    if isinstance(trained, spaces.Dict) and isinstance(given, spaces.Dict):
        return max(spaces.flatdim(trained) // spaces.flatdim(given), 1)
    return 1


def _same_ranges(trained: Any, given: Any, frames: int) -> bool:
    """A wrapper that rescales keeps the shapes but not the ranges, and so may other options."""
    if isinstance(given, spaces.Dict):
        return all(_same_ranges(trained[key], part, frames) for key, part in given.items())
    if not (isinstance(trained, spaces.Box) and isinstance(given, spaces.Box)):
        return type(trained) is type(given)
    ranges = np.array([given.low, given.high])
    # VecFrameStack repeats each entry's range, though it lays whole frames side by side.
    stacked = np.repeat(ranges, frames, axis=-1), np.tile(ranges, frames)
    return any(np.array_equal([trained.low, trained.high], one) for one in stacked)


def _choices(space: Any) -> Any:
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.tolist()
    return int(space.n) if isinstance(space, spaces.Discrete) else space


def _misfit(player: Player, instance: Instance) -> str:
    seen, net = player.policy.observation_space, instance.arguments.get("network")
    keys = set(seen.keys()) if isinstance(seen, spaces.Dict) else set()
    if net and {"free", "turn", "gain"} <= keys:
        free, turn, gain = (spaces.flatdim(seen[key]) for key in ("free", "turn", "gain"))
        clusters, slots = gain // free, free // turn  # ratios, which a frame stack leaves alone
        if (clusters, slots) != (net.clusters, net.slots):
            return (
                f"the model is for {clusters} clusters and {slots} slots, "
                f"but the networks have {net.clusters} clusters and {net.slots} slots"
            )
    one_action = isinstance(player.policy.action_space, spaces.Discrete)
    if one_action and "turn" not in keys and ("traffic" in instance.arguments or "acks" in keys):
        return (
            "the model takes one action, but traffic needs one for each cluster. If it is one "
            "agent of parallel_env, score PerAgent(lambda obs: model.predict(obs, "
            "deterministic=True)[0], env_kwargs={...}) on a suite of traffic, with the options "
            "that it was trained with, such as 'flat': True"
        )
    options = f", or with which options: {_GIVE_OPTIONS}" if "traffic" in instance.arguments else ""
    return (
        f"the model's observations, {shapes(seen)}, or its actions, {player.policy.action_space}, "
        "do not fit this suite's environments. Check that it was trained on networks of this "
        "size, and say what it was trained behind: Player(model, wrappers=[...], frame_stack=N)"
        f"{options}"
    )
