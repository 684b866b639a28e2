"""Finding the environment, the wrappers and the options that a model was trained with.

A saved model records only its observation space and its action space. So we build each environment
that it may have seen, and take the first that has those spaces. Three things are varied, the
last one fastest:

1. the environment's id;
2. the wrappers: those that the user gave, or else each of the usual ones;
3. on traffic, `queue_depth` and `lookahead`. These are read from the shapes of a Dict observation,
   or solved for from the size of a flat one. If several values fit, that is an error.

`link_context` and a Dict's frame stack are read from the space. Under a fair objective, each list
of wrappers is also tried on `WithoutProgress`.

Spaces are compared by the shapes of their arrays, and then by the ranges of their values. Shapes
alone prove little: a wrapper that rescales keeps them, and two sets of options may share a size.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces

from tdma_baselines.scoring.policies.player import InspectedPlayer, MakeWrapper, PredictingModel
from tdma_baselines.scoring.policies.wrapped import (
    SHAPING,
    Setup,
    find_spec,
    make_env,
    shapes,
    wrapped,
)
from tdma_gym.envs.flat import LIBRARIES, FlatWithMask
from tdma_gym.envs.shown import env_options_of
from tdma_gym.errors import InputError

Options = dict[str, int]  # some of an environment's arguments, such as {"queue_depth": 2}

_LARGEST_OPTION = 64  # the largest value of an option that is sought behind a flat observation
_GIVE_OPTIONS = "Player(model, env_kwargs={'queue_depth': N, 'lookahead': N})"
_USUAL_WRAPPERS: list[list[MakeWrapper]] = [[], [gymnasium.wrappers.FlattenObservation]]
_USUAL_WRAPPERS.extend([functools.partial(FlatWithMask, library=library)] for library in LIBRARIES)


class WithoutProgress(gymnasium.wrappers.FilterObservation):
    """A wrapper that hides `progress`, the key that a fair objective adds to an observation.

    Behind it, a model that was trained on the total can play, though blind to the objective.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        """Wrap the environment so that its Dict observation keeps every key but `progress`."""
        space = env.observation_space
        assert isinstance(space, spaces.Dict)
        super().__init__(env, [key for key in space if key != "progress"])


class _Fits(NamedTuple):
    """The guesses whose environments fit a model, each with its `frame_stack` filled in.

    Attributes:
        by_shape: The guesses that give the model's actions, and the shapes of its observations.
        exact: The guesses that also give the ranges of its observations.
    """

    by_shape: list[InspectedPlayer]
    exact: list[InspectedPlayer]


def matching_player(
    player: InspectedPlayer, env_ids: Sequence[str], setup: Setup
) -> InspectedPlayer:
    """Return the player, filled in so that its environment has the spaces of its model.

    Args:
        player: The model, with whatever is already known of its training.
        env_ids: The environments to try, in order.
        setup: The network, and any traffic, on which the environments are built.

    Raises:
        InputError: If nothing fits the model, or if several values of the options do.
    """
    if options_shown_by(player.policy.observation_space).get("link_context"):
        player = _with_options(player, {"link_context": True})
    wrappers_are_given = player.wrappers is not None
    for env_id in env_ids:
        for wrappers in _wrappers_to_try(player, setup):
            guess = replace(player, env_id=env_id, wrappers=wrappers)
            if match := _match_options(guess, setup, wrappers_are_given):
                return match
    raise InputError(_why_none_matches(player.policy, setup))


def _wrappers_to_try(player: InspectedPlayer, setup: Setup) -> list[list[MakeWrapper]]:
    """Return each list of wrappers that the model may need: the player's own, or the usual ones.

    With a fair objective, each list is then tried again on top of `WithoutProgress`, which hides
    the key that such an objective adds to an observation.
    """
    lists = _USUAL_WRAPPERS if player.wrappers is None else [list(player.wrappers)]
    if "objective" not in setup.arguments:
        return lists
    return lists + [[WithoutProgress, *wrappers] for wrappers in lists]


def _match_options(
    guess: InspectedPlayer, setup: Setup, wrappers_are_given: bool
) -> InspectedPlayer | None:
    """Return this guess of environment and wrappers with options that fit the model, or None.

    The options are `queue_depth` and `lookahead`. If several values fit, `InputError` is raised.

    The user's wrappers need not be those of the training, so they may declare other ranges. Behind
    them the right shapes are enough, but only if no option had to be changed to get them.
    """
    fits = _fits_among([guess, *_with_other_options(guess, setup)], setup)
    if fits.exact:
        return _only_match(fits.exact)
    if wrappers_are_given and fits.by_shape:
        match = _only_match(fits.by_shape)
        if match.env_kwargs == guess.env_kwargs:
            return match
    return None


def _only_match(matches: list[InspectedPlayer]) -> InspectedPlayer:
    """Return the one player that fits a model, or raise `InputError` if there are several."""
    if len(matches) > 1:
        raise InputError(
            "the model's observations fit more than one queue_depth and lookahead. Give "
            f"those of its training, as {_GIVE_OPTIONS}; the defaults are {SHAPING}"
        )
    return matches[0]


# Guessing the options.


def _with_other_options(guess: InspectedPlayer, setup: Setup) -> list[InspectedPlayer]:
    """Return a copy of a player for each other `queue_depth` and `lookahead` that may fit it.

    An option that the player or the environment's id states is never changed.
    """
    stated = {*find_spec(str(guess.env_id)).kwargs, *guess.env_kwargs}
    defaults = {name: value for name, value in SHAPING.items() if name not in stated}
    if "traffic" not in setup.arguments or not defaults:
        return []
    others = []
    for options in _likely_options(guess, setup, defaults):
        changed = {name: options[name] for name in defaults if options[name] != defaults[name]}
        if changed:
            others.append(_with_options(guess, changed))
    return others


def _likely_options(guess: InspectedPlayer, setup: Setup, defaults: Options) -> list[Options]:
    """Return the values of the options in `defaults` that give observations the model's size."""
    trained = guess.policy.observation_space
    if shown := options_shown_by(trained):
        return [shown]

    def size_with(options: Options) -> int:
        """Return how many numbers a wrapped environment's observation has with these options."""
        env = wrapped(make_env(_with_options(guess, options), setup), guess)
        return spaces.flatdim(env.observation_space)

    size_before_stacking = spaces.flatdim(trained) / (guess.frame_stack or 1)
    return options_by_size(size_with, defaults, size_before_stacking)


def options_shown_by(space: spaces.Space) -> Options:
    """Return the options that a Dict observation of traffic was made with, or {} for other spaces.

    They are `queue_depth`, `lookahead` and, if it is on, `link_context`. The first two are ratios
    of sizes, which a frame stack leaves alone, since it lengthens every array alike.
    """
    if not (isinstance(space, spaces.Dict) and {"held", "queue", "coming"} <= space.keys()):
        return {}
    shown = env_options_of({key: [spaces.flatdim(part)] for key, part in space.items()})
    options = {name: max(shown[name], 1) for name in ("queue_depth", "lookahead")}
    if shown["link_context"]:
        options["link_context"] = True
    return options


def options_by_size(
    size_with: Callable[[Options], int], defaults: Options, wanted: float
) -> list[Options]:
    """Return every set of values of some options at which an observation has the wanted size.

    Behind wrappers too, the size is linear in each option:

        size(values) = size(defaults) + Σ_i growth_i × (value_i − default_i).

    So one environment for each option measures its growth, and the equation is then tried on all
    values from 1 to `_LARGEST_OPTION`.

    Args:
        size_with: Gives the size of an observation when some options are changed.
        defaults: The options to solve for, with their default values.
        wanted: The size of the model's observation, before any frame stack.
    """
    default_size = size_with({})
    try:
        sizes_with_one_more = [size_with({name: value + 1}) for name, value in defaults.items()]
    except (ValueError, AssertionError):  # a wrapper that is made for one size
        return []
    growth = np.array(sizes_with_one_more) - default_size

    count = len(defaults)
    values = np.indices([_LARGEST_OPTION] * count).reshape(count, -1).T + 1  # a row for each set
    changes = values - list(defaults.values())
    has_wanted_size = default_size + changes @ growth == wanted
    # An option that adds nothing to the observation cannot matter, so it keeps its default.
    keeps_unseen_options = (changes[:, growth == 0] == 0).all(axis=1)
    solutions = values[has_wanted_size & keeps_unseen_options]
    return [dict(zip(defaults, row, strict=True)) for row in solutions.tolist()]


def _with_options(player: InspectedPlayer, options: Options) -> InspectedPlayer:
    """Return a copy of the player with these options added to its `env_kwargs`."""
    return replace(player, env_kwargs={**player.env_kwargs, **options})


# Comparing spaces.


def _fits_among(guesses: list[InspectedPlayer], setup: Setup) -> _Fits:
    """Build each guessed player's environment, and return those whose spaces fit their model's.

    They come in two lists: those with the right actions and shapes, and those with the right ranges
    too. Each has its `frame_stack` filled in.
    """
    fits = _Fits(by_shape=[], exact=[])
    for guess in guesses:
        model, env = guess.policy, wrapped(make_env(guess, setup), guess)
        trained, given = model.observation_space, env.observation_space
        frames = guess.frame_stack or _stacked_frames(trained, given)
        same_actions = _action_counts(model.action_space) == _action_counts(env.action_space)
        if not same_actions or shapes(trained) != shapes(given, frames):
            continue
        match = replace(guess, frame_stack=frames)
        fits.by_shape.append(match)
        if same_ranges(trained, given, frames):
            fits.exact.append(match)
    return fits


def same_ranges(trained: spaces.Space, given: spaces.Space, frames: int) -> bool:
    """Return whether a model's observations have the lowest and highest values of an environment's.

    Args:
        trained: The model's observation space.
        given: The environment's, which has the same keys and, once it is stacked, the same shapes.
        frames: How many of the environment's observations are stacked for the model.
    """
    if isinstance(trained, spaces.Dict) and isinstance(given, spaces.Dict):
        return all(same_ranges(trained[key], part, frames) for key, part in given.items())
    if not (isinstance(trained, spaces.Box) and isinstance(given, spaces.Box)):
        return type(trained) is type(given)
    trained_ranges = np.array([trained.low, trained.high])
    given_ranges = np.array([given.low, given.high])
    # VecFrameStack lays whole observations side by side, yet declares each entry's range repeated.
    side_by_side = np.tile(given_ranges, frames)
    repeated = np.repeat(given_ranges, frames, axis=-1)
    return np.array_equal(trained_ranges, repeated) or np.array_equal(trained_ranges, side_by_side)


def _stacked_frames(trained: spaces.Space, given: spaces.Space) -> int:
    """Return how many of the environment's observations the model's space proves to be stacked.

    Only `VecFrameStack` lengthens a Dict's arrays. A long Box proves nothing, and so gives 1: it
    may have been stacked before it was flattened, or after.
    """
    if isinstance(trained, spaces.Dict) and isinstance(given, spaces.Dict):
        return max(spaces.flatdim(trained) // spaces.flatdim(given), 1)
    return 1


def _action_counts(space: spaces.Space) -> int | list[int] | spaces.Space:
    """Return the number of choices in each part of a discrete space; any other space as it is."""
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.tolist()
    return int(space.n) if isinstance(space, spaces.Discrete) else space


# Explaining a failure.


def _why_none_matches(model: PredictingModel, setup: Setup) -> str:
    """Return the message for a model that fits no environment, with the likeliest cause."""
    trained, net = model.observation_space, setup.arguments.get("network")
    keys = set(trained.keys()) if isinstance(trained, spaces.Dict) else set()
    on_traffic = "traffic" in setup.arguments

    trained_size = _frame_size_shown_by(trained)
    if net and trained_size and trained_size != (net.clusters, net.slots):
        clusters, slots = trained_size
        return (
            f"the model is for {clusters} clusters and {slots} slots, "
            f"but the networks have {net.clusters} clusters and {net.slots} slots"
        )
    takes_one_action = isinstance(model.action_space, spaces.Discrete)
    is_for_frames, sees_as_an_agent = "turn" in keys, "acks" in keys
    if takes_one_action and not is_for_frames and (on_traffic or sees_as_an_agent):
        return (
            "the model takes one action, but traffic needs one for each cluster. If it is one "
            "agent of parallel_env, score PerAgent(model) on a suite of traffic"
        )
    options = f", or with which options: {_GIVE_OPTIONS}" if on_traffic else ""
    return (
        f"the model's observations, {shapes(trained)}, or its actions, {model.action_space}, "
        "do not fit this suite's environments. Check that it was trained on networks of this "
        "size, and say what it was trained behind: Player(model, wrappers=[...], frame_stack=N)"
        f"{options}"
    )


def _frame_size_shown_by(space: spaces.Space) -> tuple[int, int] | None:
    """Return the (clusters, slots) behind a Dict observation of a frame; None for other spaces."""
    if not (isinstance(space, spaces.Dict) and {"free", "turn", "gain"} <= space.keys()):
        return None
    free, turn, gain = (spaces.flatdim(space[key]) for key in ("free", "turn", "gain"))
    return gain // free, free // turn  # ratios, which a frame stack leaves alone
