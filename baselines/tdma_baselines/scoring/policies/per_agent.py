"""Policies that each play one cluster's agent, from its own view alone."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.policies.agent_models import matching_agent, play_models
from tdma_baselines.scoring.policies.batched import EPISODES_AT_ONCE, batches
from tdma_baselines.scoring.policies.functions import Function
from tdma_baselines.scoring.policies.player import InspectedPlayer, Player
from tdma_baselines.scoring.policies.resolve import AS_AGENTS, name_of, opened
from tdma_baselines.scoring.policies.wrapped import SOURCES
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.agents import parallel_env
from tdma_gym.envs.traffic.local import agent_names
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.errors import InputError, of_type
from tdma_gym.traffic.instance import Instance

_EVERY_AGENT = "every agent"


class PerAgent(Adapter):
    """Marks a policy as local, so that `score` plays it on `parallel_env`.

    Args:
        policy: One function or model for all agents; or one for each, in a list or in a dict by
            agent. A function takes its agent's observation, and may take `info`, `mask` and `state`
            too. One that takes `state` returns `(action, state)`. A model is Stable-Baselines3's,
            live or by its file's name, and is played greedily. A `Player` round it can say how it
            was trained.
        state: A function's state at the start of an episode. Each agent gets a copy of its own.
        env_kwargs: Options of `parallel_env`, such as `{"flat": True}`, but not its networks.
            Those that a model's spaces prove need not be given.
        name: For the scoreboard.
    """

    local = True

    def __init__(
        self,
        policy: Any,
        *,
        state: Any = None,
        env_kwargs: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        self._env_kwargs = of_type("env_kwargs", env_kwargs or {}, dict)
        if isinstance(policy, list | tuple):
            policy = dict(zip(agent_names(len(policy)), policy, strict=True))
        shared = not isinstance(policy, Mapping)
        self.name = name or (name_of(policy) if shared else "agents")
        self._functions: dict[str, Function] = {}
        self._models: dict[str, InspectedPlayer] = {}
        for agent, given in ({_EVERY_AGENT: policy} if shared else policy).items():
            player = opened(_player(given, self._env_kwargs))
            if hasattr(player.policy, "predict"):
                self._models[agent] = _model(player, state)
            else:
                self._functions[agent] = _function(given, player.policy, state)
        if self._functions and self._models:
            raise InputError("give functions or models, not both: a function can call a model")
        self._by_size: dict[tuple[int, int], dict[str, InspectedPlayer]] = {}
        self.played = _described([one.player for one in self._functions.values()], self._env_kwargs)

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        play = self._play_models if self._models else self._play_functions
        return play(trials, stopwatch)

    def play(self, trial: Trial, stopwatch: Stopwatch | None = None) -> list[Sendings]:
        """The episodes of one trial."""
        return next(self.episodes([trial], stopwatch or Stopwatch()))

    def _play_functions(
        self, trials: Sequence[Trial], watch: Stopwatch
    ) -> Iterator[list[Sendings]]:
        for trial in trials:
            env = parallel_env(**trial.instance.arguments(), **self._env_kwargs)
            functions = _for_each_agent(self._functions, trial.instance)
            yield [_episode(env, functions, seed, watch) for seed in trial.seeds]

    def _play_models(self, trials: Sequence[Trial], watch: Stopwatch) -> Iterator[list[Sendings]]:
        for batch in batches(trials, EPISODES_AT_ONCE):
            players = self._matching(batch[0].instance)
            played, manner = play_models(players, batch, watch)
            self.played = _described([*players.values()], players["cluster_0"].env_kwargs, manner)
            episodes = iter(played)
            for trial in batch:
                yield [next(episodes) for _ in trial.seeds]

    def _matching(self, instance: Instance) -> dict[str, InspectedPlayer]:
        """Each agent's model, with the options that all of them are to be played with."""
        size = instance.net.clusters, int(np.bincount(instance.net.cluster).max())
        if size not in self._by_size:
            matched = {agent: matching_agent(one, instance) for agent, one in self._models.items()}
            options = [one.env_kwargs for one in matched.values()]
            if any(one != options[0] for one in options):
                raise InputError(f"the models share one environment, but need these: {options}")
            self._by_size[size] = _for_each_agent(matched, instance)
        return self._by_size[size]


def _player(given: Any, env_kwargs: Mapping[str, Any]) -> Player:
    """With the options of the `PerAgent` as well as its own."""
    player = given if isinstance(given, Player) else Player(given)
    merged = {**player.env_kwargs, **env_kwargs}
    if taken := sorted(merged.keys() & SOURCES):
        raise InputError(f"env_kwargs cannot set {taken[0]}: that comes from the suite")
    for name, value in player.env_kwargs.items():
        if merged[name] != value:
            raise InputError(f"the Player has {name}={value}, but PerAgent has {merged[name]}")
    return replace(player, env_kwargs=merged)


def _model(player: Player, state: Any) -> InspectedPlayer:
    if state is not None:
        raise InputError("state is for functions: a recurrent model keeps its own")
    if player.wrappers:
        raise InputError(
            "PerAgent cannot put a model behind Gymnasium wrappers. Give a function that does "
            "their work, or Player(model, wrappers=[]) if they changed no observation or action"
        )
    return InspectedPlayer.of(player)


def _function(given: Any, function: Any, state: Any) -> Function:
    if isinstance(given, Player) or not callable(function):
        raise InputError(
            "PerAgent takes functions of an agent's observation, or Stable-Baselines3 models, "
            f"not {'a function in a Player' if callable(function) else repr(given)}"
        )
    return Function(Player(function, state=state))


def _for_each_agent(policies: dict[str, Any], instance: Instance) -> dict[str, Any]:
    agents = agent_names(instance.net.clusters)
    if policies.keys() == {_EVERY_AGENT}:
        return dict.fromkeys(agents, policies[_EVERY_AGENT])
    if policies.keys() != set(agents):
        raise InputError(f"there are policies for {list(policies)}, but the agents are {agents}")
    return policies


def _described(players: list[InspectedPlayer], env_kwargs: Mapping[str, Any], *manner: str) -> str:
    way = [AS_AGENTS, *(f"with {key}={value}" for key, value in env_kwargs.items()), *manner]
    assumed = dict.fromkeys(words for player in players for words in player.assumptions)
    return "; ".join([", ".join(way), *assumed])


def _episode(env: Any, functions: dict[str, Function], seed: int, watch: Stopwatch) -> Sendings:
    observations, infos = env.reset(seed=seed, options={"fading_seed": seed})
    states = {agent: copy.deepcopy(one.player.state) for agent, one in functions.items()}

    def ask_all() -> dict[str, Any]:
        actions = {}
        for agent, function in functions.items():
            seen = observations[agent], observations[agent]["action_mask"].copy(), infos[agent]
            actions[agent], states[agent] = function(*seen, states[agent])
        return actions

    while env.agents:
        observations, _, _, _, infos = env.step(watch.time(1, ask_all))
    return Sendings.of(env.episode())
