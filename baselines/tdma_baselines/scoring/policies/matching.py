"""Finding the environment, options and wrappers whose spaces match those of a model.

We fill in all three in each way that might do, and take the first that gives the model's spaces.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from tdma_baselines.scoring.policies.player import InspectedPlayer
from tdma_baselines.scoring.policies.wrapped import (
    SHAPING,
    Setup,
    find_spec,
    make_env,
    shapes,
    wrapped,
)
from tdma_gym.envs.flat import LIBRARIES, FlatWithMask
from tdma_gym.errors import InputError

_MOST_SOUGHT = 64  # of any option, in a flat observation
_GIVE_OPTIONS = "Player(model, env_kwargs={'queue_depth': N, 'lookahead': N})"
_USUAL_WRAPPERS: list[list[Any]] = [
    [],
    [gymnasium.wrappers.FlattenObservation],
    *([functools.partial(FlatWithMask, library=library)] for library in LIBRARIES),
]


class WithoutProgress(gymnasium.wrappers.FilterObservation):
    def __init__(self, env: Any) -> None:
        super().__init__(env, [key for key in env.observation_space if key != "progress"])


def matching_player(
    player: InspectedPlayer, env_ids: Sequence[str], setup: Setup
) -> InspectedPlayer:
    """The first way to play a model that gives the spaces it was trained on."""
    ways = _USUAL_WRAPPERS if player.wrappers is None else [list(player.wrappers)]
    if options_shown_by(player.policy.observation_space).get("link_context"):
        player = _with_options(player, {"link_context": True})
    if "objective" in setup.arguments:  # a model of the total can play, blind to the objective
        ways = ways + [[WithoutProgress, *wrappers] for wrappers in ways]
    for env_id in env_ids:
        for wrappers in ways:
            plain = replace(player, env_id=env_id, wrappers=wrappers)
            by_shape, by_range = _compare(_with_each_option(plain, setup), setup)
            # Wrappers that the user gave may stand in for others, and declare other ranges.
            matches = by_range or (by_shape if player.wrappers is not None else [])
            if len(matches) > 1:
                raise InputError(
                    "the model's observations fit more than one queue_depth and lookahead. Give "
                    f"those of its training, as {_GIVE_OPTIONS}; the defaults are {SHAPING}"
                )
            if by_range or (matches and matches[0].env_kwargs == plain.env_kwargs):
                return matches[0]
    raise InputError(_why_none_matches(player.policy, setup))


def options_shown_by(space: spaces.Space) -> dict[str, int]:
    """The options behind a Dict of traffic, stacked or not. Empty for other spaces."""
    if not (isinstance(space, spaces.Dict) and {"held", "queue", "coming"} <= space.keys()):
        return {}
    nodes, queue, coming = (spaces.flatdim(space[key]) for key in ("held", "queue", "coming"))
    shaping = {
        "queue_depth": max(queue // (2 * nodes), 1),
        "lookahead": max(coming // (3 * nodes), 1),
    }
    return shaping | ({"link_context": True} if "tries" in space.spaces else {})


def options_by_size(
    size: Callable[[dict[str, int]], int], defaults: dict[str, int], wanted: float
) -> list[dict[str, int]]:
    """The values of some options at which an observation has the wanted size.

    Behind wrappers too, the size is linear in each option, so a few calls of `size` tell.
    """
    usual = size({})
    try:
        growth = np.array([size({name: value + 1}) - usual for name, value in defaults.items()])
    except (ValueError, AssertionError):  # a wrapper that is made for one size
        return []
    values = np.indices([_MOST_SOUGHT] * len(defaults)).reshape(len(defaults), -1).T + 1
    changes = values - list(defaults.values())
    right = usual + changes @ growth == wanted
    right &= (changes == 0)[:, growth == 0].all(axis=1)  # what is not shown cannot matter
    return [dict(zip(defaults, row, strict=True)) for row in values[right].tolist()]


def same_ranges(trained: Any, given: Any, frames: int) -> bool:
    """A wrapper that rescales keeps the shapes but not the ranges, and so may other options."""
    if isinstance(given, spaces.Dict):
        return all(same_ranges(trained[key], part, frames) for key, part in given.items())
    if not (isinstance(trained, spaces.Box) and isinstance(given, spaces.Box)):
        return type(trained) is type(given)
    ranges = np.array([given.low, given.high])
    # VecFrameStack repeats each entry's range, though it lays whole frames side by side.
    stacked = np.repeat(ranges, frames, axis=-1), np.tile(ranges, frames)
    return any(np.array_equal([trained.low, trained.high], one) for one in stacked)


def _compare(
    players: list[InspectedPlayer], setup: Setup
) -> tuple[list[InspectedPlayer], list[InspectedPlayer]]:
    """Those whose spaces have the model's shapes, and those of them that have its ranges too."""
    by_shape, by_range = [], []
    for player in players:
        model, env = player.policy, wrapped(make_env(player, setup), player)
        trained, given = model.observation_space, env.observation_space
        frames = player.frame_stack or _stacked_frames(trained, given)
        same_actions = _choices(model.action_space) == _choices(env.action_space)
        if same_actions and shapes(trained) == shapes(given, frames):
            by_shape.append(replace(player, frame_stack=frames))
            if same_ranges(trained, given, frames):
                by_range.append(by_shape[-1])
    return by_shape, by_range


def _with_each_option(plain: InspectedPlayer, setup: Setup) -> list[InspectedPlayer]:
    """The player as it is, and with each change of `SHAPING` that may give the model's size."""
    stated = {*find_spec(str(plain.env_id)).kwargs, *plain.env_kwargs}
    unstated = {name: value for name, value in SHAPING.items() if name not in stated}
    if "traffic" not in setup.arguments or not unstated:
        return [plain]

    def size(options: dict[str, int]) -> int:
        env = wrapped(make_env(_with_options(plain, options), setup), plain)
        return spaces.flatdim(env.observation_space)

    trained = plain.policy.observation_space
    shown = options_shown_by(trained)
    wanted = spaces.flatdim(trained) / (plain.frame_stack or 1)
    found = [shown] if shown else options_by_size(size, unstated, wanted)
    changes = [{k: one[k] for k in unstated if one[k] != SHAPING[k]} for one in found]
    return [plain, *(_with_options(plain, change) for change in changes if change)]


def _with_options(player: InspectedPlayer, options: dict[str, int]) -> InspectedPlayer:
    return replace(player, env_kwargs={**player.env_kwargs, **options})


def _stacked_frames(trained: spaces.Space, given: spaces.Space) -> int:
    """Only `VecFrameStack` lengthens a Dict's arrays. A long Box may have been made in two ways."""
    if isinstance(trained, spaces.Dict) and isinstance(given, spaces.Dict):
        return max(spaces.flatdim(trained) // spaces.flatdim(given), 1)
    return 1


def _choices(space: Any) -> Any:
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.tolist()
    return int(space.n) if isinstance(space, spaces.Discrete) else space


def _why_none_matches(model: Any, setup: Setup) -> str:
    seen, net = model.observation_space, setup.arguments.get("network")
    keys = set(seen.keys()) if isinstance(seen, spaces.Dict) else set()
    if net and {"free", "turn", "gain"} <= keys:
        free, turn, gain = (spaces.flatdim(seen[key]) for key in ("free", "turn", "gain"))
        clusters, slots = gain // free, free // turn  # ratios, which a frame stack leaves alone
        if (clusters, slots) != (net.clusters, net.slots):
            return (
                f"the model is for {clusters} clusters and {slots} slots, "
                f"but the networks have {net.clusters} clusters and {net.slots} slots"
            )
    one_action = isinstance(model.action_space, spaces.Discrete)
    if one_action and "turn" not in keys and ("traffic" in setup.arguments or "acks" in keys):
        return (
            "the model takes one action, but traffic needs one for each cluster. If it is one "
            "agent of parallel_env, score PerAgent(model) on a suite of traffic"
        )
    options = f", or with which options: {_GIVE_OPTIONS}" if "traffic" in setup.arguments else ""
    return (
        f"the model's observations, {shapes(seen)}, or its actions, {model.action_space}, "
        "do not fit this suite's environments. Check that it was trained on networks of this "
        "size, and say what it was trained behind: Player(model, wrappers=[...], frame_stack=N)"
        f"{options}"
    )
