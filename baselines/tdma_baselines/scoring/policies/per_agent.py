"""Functions that each play one cluster's agent, from its own view alone."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.policies.functions import Function
from tdma_baselines.scoring.policies.player import Player
from tdma_baselines.scoring.policies.resolve import AS_AGENTS, name_of, opened
from tdma_baselines.scoring.policies.wrapped import SOURCES
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.agents import parallel_env
from tdma_gym.envs.traffic.local import agent_names
from tdma_gym.envs.traffic.quiet import Sendings
from tdma_gym.errors import InputError, of_type


class PerAgent(Adapter):
    """Marks a policy as local, so that `score` plays it on `parallel_env`.

    Args:
        policy: One function for all agents; or one for each, in a list or in a dict by agent. A
            function takes its agent's observation, and may take `info`, `mask` and `state` too.
            One that takes `state` returns `(action, state)`.
        state: The state at the start of an episode. Each agent gets a copy of its own.
        env_kwargs: Options of `parallel_env`, such as `{"flat": True}`, but not its networks.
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
        if taken := sorted(self._env_kwargs.keys() & SOURCES):
            raise InputError(f"env_kwargs cannot set {taken[0]}: that comes from the suite")
        if isinstance(policy, list | tuple):
            policy = dict(zip(agent_names(len(policy)), policy, strict=True))
        self._shared = not isinstance(policy, Mapping)
        self.name = name or (name_of(policy) if self._shared else "agents")
        given = {"every agent": policy} if self._shared else policy
        self._functions = {agent: _function(one, state) for agent, one in given.items()}
        way = [AS_AGENTS, *(f"with {key}={value}" for key, value in self._env_kwargs.items())]
        assumed = [words for one in self._functions.values() for words in one.player.assumptions]
        self.played = "; ".join([", ".join(way), *dict.fromkeys(assumed)])

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        return (self.play(trial, stopwatch) for trial in trials)

    def play(self, trial: Trial, stopwatch: Stopwatch | None = None) -> list[Sendings]:
        """The episodes of one trial."""
        env = parallel_env(**trial.instance.arguments(), **self._env_kwargs)
        agents, functions = env.possible_agents, self._functions
        if self._shared:
            functions = dict.fromkeys(agents, functions["every agent"])
        if functions.keys() != set(agents):
            raise InputError(
                f"there are policies for {list(functions)}, but the agents are {agents}"
            )
        return [_episode(env, functions, seed, stopwatch or Stopwatch()) for seed in trial.seeds]


def _function(given: Any, state: Any) -> Function:
    function = opened(given)
    if not callable(function):
        raise InputError(
            f"PerAgent takes functions of an agent's observation, not a {type(given).__name__}; "
            "for a model, give a function that calls it"
        )
    return Function(Player(function, state=state))


def _episode(env: Any, functions: dict[str, Function], seed: int, watch: Stopwatch) -> Sendings:
    observations, infos = env.reset(seed=seed, options={"fading_seed": seed})
    states = {agent: copy.deepcopy(one.player.state) for agent, one in functions.items()}

    def ask_all() -> dict[str, Any]:
        actions = {}
        for agent, function in functions.items():
            seen = observations[agent], infos[agent]["action_mask"], infos[agent]
            actions[agent], states[agent] = function(*seen, states[agent])
        return actions

    while env.agents:
        observations, _, _, _, infos = env.step(watch.time(1, ask_all))
    return Sendings.of(env.episode())
