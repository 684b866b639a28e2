"""Stable-Baselines3 models that each play one cluster's agent, in many episodes side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from gymnasium import spaces

from tdma_baselines.scoring.policies.adapter import Trial
from tdma_baselines.scoring.policies.matching import options_by_size, options_shown_by, same_ranges
from tdma_baselines.scoring.policies.player import InspectedPlayer, PredictingModel
from tdma_baselines.scoring.policies.stepping import Greedy, stacked
from tdma_baselines.scoring.policies.wrapped import SHAPING, Preprocessing, shapes
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.agents import parallel_env
from tdma_gym.envs.traffic.local import HISTORY, Views
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Ints
from tdma_gym.traffic.instance import Instance

# The options of `parallel_env` that set the length of an observation, with their defaults.
_LENGTHS = {"history": HISTORY, **SHAPING}
_DEFAULTS = {"flat": False, **_LENGTHS}


def matching_agent(player: InspectedPlayer, instance: Instance) -> InspectedPlayer:
    """Return the player with the options of `parallel_env` that give its model's spaces exactly.

    Its `frame_stack` is filled in too, and options that have their default value are left out.

    Raises:
        InputError: If no options fit the model on this instance.
    """
    trained, actions = _agent_spaces_of(player.policy)
    stacked_masks = spaces.flatdim(trained["action_mask"]) // int(actions.n)
    frames = player.frame_stack or max(stacked_masks, 1)
    for options in _likely_options(player, instance, frames):
        env_kwargs = {**options, **player.env_kwargs}
        env = parallel_env(**instance.arguments(), **env_kwargs)
        given = env.observation_space("cluster_0")
        same_actions = actions == env.action_space("cluster_0")
        same_shapes = shapes(trained) == shapes(given, frames)
        if same_actions and same_shapes and same_ranges(trained, given, frames):
            unusual = dict(item for item in env_kwargs.items() if item not in _DEFAULTS.items())
            return replace(player, env_kwargs=unusual, frame_stack=frames)
    raise InputError(
        f"the model's observations, {shapes(trained)}, or its actions, {actions}, do not fit an "
        f"agent of this suite. Check that it was trained on {instance.net.clusters} clusters of "
        "this size, and that env_kwargs has the flat, history, queue_depth and lookahead of its "
        "training. If a wrapper changed what it saw, give a function that does the same"
    )


def play_models(
    players: Mapping[str, InspectedPlayer], trials: Sequence[Trial], watch: Stopwatch
) -> tuple[list[Sendings], str]:
    """Play all the trials' episodes side by side, with a model for each agent.

    Args:
        players: Each agent's player, as `matching_agent` returns it.

    Returns:
        What was sent in each episode, and how the models were played, in words for the key.
    """
    env_kwargs = players["cluster_0"].env_kwargs
    envs, observations = [], []
    for trial in trials:
        for seed in trial.seeds:
            env = parallel_env(**trial.instance.arguments(), **env_kwargs)
            first_observations, _ = env.reset(seed=seed, options={"fading_seed": seed})
            envs.append(env)
            observations.append(first_observations)
    space = envs[0].observation_space("cluster_0")
    agents = {name: _Agent(player, space, len(envs)) for name, player in players.items()}

    def ask_all() -> dict[str, Ints]:
        """Return, by agent, the action that its model takes in each episode, from its own view."""
        return {name: one.act([own[name] for own in observations]) for name, one in agents.items()}

    while any(env.agents for env in envs):
        actions = watch.time(len(envs), ask_all)
        for row, env in enumerate(envs):
            if env.agents:
                own_actions = {name: actions[name][row] for name in agents}
                observations[row], *_ = env.step(own_actions)
    manners = dict.fromkeys(agent.manner() for agent in agents.values())
    return [Sendings.of(env.episode()) for env in envs], ", or ".join(manners)


class _Agent:
    """One cluster's agent in every episode. Its memory and its stack of frames are its own."""

    def __init__(self, player: InspectedPlayer, space: spaces.Space, episodes: int) -> None:
        """Set up the model's normaliser, frame stack and greedy play, for so many episodes."""
        self._prepare = Preprocessing(player, space)
        self._greedy = Greedy(player.policy, episodes)

    def act(self, views: list[Views]) -> Ints:
        """Return the agent's action in each episode, from its view of each."""
        seen = stacked(views)
        return self._greedy(self._prepare(seen), seen["action_mask"] > 0)

    def manner(self) -> str:
        """Return how the agent's model has played, in words for the scoreboard's key."""
        behind = " and ".join(self._prepare.names()) or "no wrapper"
        return f"behind {behind}, {self._greedy.manner()}"


def _agent_spaces_of(model: PredictingModel) -> tuple[spaces.Dict, spaces.Discrete]:
    """Return a model's two spaces, or raise `InputError` if they are not those of an agent."""
    seen, actions = getattr(model, "observation_space", None), getattr(model, "action_space", None)
    if isinstance(actions, spaces.MultiDiscrete):
        raise InputError("the model takes an action for every cluster: score it without PerAgent")
    has_mask = isinstance(seen, spaces.Dict) and "action_mask" in seen.spaces
    if not (has_mask and isinstance(actions, spaces.Discrete)):
        raise InputError(
            "the model does not have the spaces of an agent of parallel_env. Give PerAgent a "
            "function that makes the model's input from an agent's observation, and calls it"
        )
    return cast(spaces.Dict, seen), actions


def _likely_options(
    player: InspectedPlayer, instance: Instance, frames: int
) -> list[dict[str, Any]]:
    """Return each set of options of `parallel_env` that gives observations the model's size.

    A view that is not flat has the key "acks", and its shapes show the options. For a flat one they
    are solved for. The model sees a stack of so many `frames`.
    """
    trained = player.policy.observation_space
    if "acks" in trained.spaces:
        history = max(spaces.flatdim(trained["acks"]) // frames, 1)
        return [{"history": history, **options_shown_by(trained)}]

    def size_with(options: dict[str, int]) -> int:
        """Return how many numbers an agent's flat observation has with these options."""
        env_kwargs = {**player.env_kwargs, **options, "flat": True}
        env = parallel_env(**instance.arguments(), **env_kwargs)
        return spaces.flatdim(env.observation_space("cluster_0"))

    unstated = {name: value for name, value in _LENGTHS.items() if name not in player.env_kwargs}
    if not unstated:
        return [{"flat": True}]
    found = options_by_size(size_with, unstated, spaces.flatdim(trained) / frames)
    return [{"flat": True, **options} for options in found]
