"""Stable-Baselines3 models that each play one cluster's agent, in many episodes side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gymnasium import spaces

from tdma_baselines.scoring.policies.adapter import Trial
from tdma_baselines.scoring.policies.matching import options_by_size, options_shown_by, same_ranges
from tdma_baselines.scoring.policies.player import InspectedPlayer
from tdma_baselines.scoring.policies.stepping import Greedy, stacked
from tdma_baselines.scoring.policies.wrapped import SHAPING, Preprocessing, shapes
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.agents import parallel_env
from tdma_gym.envs.traffic.local import HISTORY, Views
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Ints
from tdma_gym.traffic.instance import Instance

_LENGTHS = {"history": HISTORY, **SHAPING}
_DEFAULTS = {"flat": False, **_LENGTHS}


def matching_agent(player: InspectedPlayer, instance: Instance) -> InspectedPlayer:
    """The player, with the options of `parallel_env` that give its model's spaces exactly."""
    trained, actions = _spaces_of(player.policy)
    frames = player.frame_stack or max(spaces.flatdim(trained["action_mask"]) // int(actions.n), 1)
    for options in _likely_options(player, instance, frames):
        env_kwargs = {**options, **player.env_kwargs}
        env = parallel_env(**instance.arguments(), **env_kwargs)
        given = env.observation_space("cluster_0")
        fits = actions == env.action_space("cluster_0") and shapes(trained) == shapes(given, frames)
        if fits and same_ranges(trained, given, frames):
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
    """Every episode of the trials, and how the models were played. Each player is a matched one."""
    env_kwargs = players["cluster_0"].env_kwargs
    envs, observations = [], []
    for trial in trials:
        for seed in trial.seeds:
            envs.append(parallel_env(**trial.instance.arguments(), **env_kwargs))
            observations.append(envs[-1].reset(seed=seed, options={"fading_seed": seed})[0])
    space = envs[0].observation_space("cluster_0")
    agents = {name: _Agent(player, space, len(envs)) for name, player in players.items()}

    def ask_all() -> dict[str, Ints]:
        return {name: one.act([own[name] for own in observations]) for name, one in agents.items()}

    while any(env.agents for env in envs):
        actions = watch.time(len(envs), ask_all)
        for row, env in enumerate(envs):
            if env.agents:
                observations[row] = env.step({name: actions[name][row] for name in agents})[0]
    manners = dict.fromkeys(agent.manner() for agent in agents.values())
    return [Sendings.of(env.episode()) for env in envs], ", or ".join(manners)


class _Agent:
    """One cluster's agent in every episode. Its memory and its stack of frames are its own."""

    def __init__(self, player: InspectedPlayer, space: spaces.Space, episodes: int) -> None:
        self._prepare = Preprocessing(player, space)
        self._greedy = Greedy(player.policy, episodes)

    def act(self, views: list[Views]) -> Ints:
        seen = stacked(views)
        return self._greedy(self._prepare(seen), seen["action_mask"] > 0)

    def manner(self) -> str:
        behind = " and ".join(self._prepare.names()) or "no wrapper"
        return f"behind {behind}, {self._greedy.manner()}"


def _spaces_of(model: Any) -> tuple[spaces.Dict, spaces.Discrete]:
    """A model's spaces, if they are of the kind that an agent has."""
    seen, actions = getattr(model, "observation_space", None), getattr(model, "action_space", None)
    if isinstance(actions, spaces.MultiDiscrete):
        raise InputError("the model takes an action for every cluster: score it without PerAgent")
    keys = seen.keys() if isinstance(seen, spaces.Dict) else ()
    if not (isinstance(actions, spaces.Discrete) and "action_mask" in keys):
        raise InputError(
            "the model does not have the spaces of an agent of parallel_env. Give PerAgent a "
            "function that makes the model's input from an agent's observation, and calls it"
        )
    return model.observation_space, actions


def _likely_options(
    player: InspectedPlayer, instance: Instance, frames: int
) -> list[dict[str, Any]]:
    """The options that would give an observation the size of the model's."""
    trained = player.policy.observation_space
    if "acks" in trained.spaces:
        history = max(spaces.flatdim(trained["acks"]) // frames, 1)
        return [{"history": history, **options_shown_by(trained)}]

    def size(options: dict[str, int]) -> int:
        env_kwargs = {**player.env_kwargs, **options, "flat": True}
        env = parallel_env(**instance.arguments(), **env_kwargs)
        return spaces.flatdim(env.observation_space("cluster_0"))

    unstated = {name: value for name, value in _LENGTHS.items() if name not in player.env_kwargs}
    found = options_by_size(size, unstated, spaces.flatdim(trained) / frames) if unstated else [{}]
    return [{"flat": True, **options} for options in found]
