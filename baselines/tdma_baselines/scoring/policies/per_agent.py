"""Playing local policies, in which each cluster's agent decides from its own view alone."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdma_baselines.scoring.policies.batched import Runner, Trial, batch_runner
from tdma_baselines.scoring.policies.player import Examined, Player
from tdma_baselines.scoring.policies.resolve import name_of, resolve
from tdma_baselines.scoring.policies.signatures import with_inputs
from tdma_baselines.scoring.policies.wrapped import SOURCES
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_baselines.traffic.schedulers.local_plan import LocalPlan
from tdma_gym.envs.agents import WithLocalViews, local_part, parallel_env
from tdma_gym.envs.traffic.local import Views, agent_names, one_view
from tdma_gym.envs.traffic.quiet import Sendings
from tdma_gym.errors import InputError, index_array, instance
from tdma_gym.support.arrays import Ints

_AS_AGENTS = "on parallel_env, with one agent for each cluster"


class PerAgent:
    """Marks a policy as local, so that `score` plays it on `parallel_env`.

    Args:
        policy: One function for all agents; or one for each, in a list or in a dict by agent. A
            function takes its agent's observation, and may take `info`, `mask` and `state` too.
            One that takes `state` returns `(action, state)`.
        state: The state at the start of an episode. Each agent gets a copy of its own.
        env_kwargs: Options of `parallel_env`, such as `{"flat": True}`, but not its networks.
        name: For the scoreboard.
    """

    def __init__(
        self,
        policy: Any,
        *,
        state: Any = None,
        env_kwargs: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        self._env_kwargs = instance("env_kwargs", env_kwargs or {}, dict)
        if taken := sorted(self._env_kwargs.keys() & SOURCES):
            raise InputError(f"env_kwargs cannot set {taken[0]}: that comes from the suite")
        if isinstance(policy, list | tuple):
            policy = dict(zip(agent_names(len(policy)), policy, strict=True))
        self._players: Examined | dict[str, Examined]
        if isinstance(policy, Mapping):
            self._players = {agent: _player(one, state) for agent, one in policy.items()}
            self.name = name or "agents"
        else:
            self._players = _player(policy, state)
            self.name = name or name_of(policy)

    @property
    def played(self) -> str:
        """What a reader of the score must know."""
        options = [f"with {key}={value}" for key, value in self._env_kwargs.items()]
        players = self._players.values() if isinstance(self._players, dict) else [self._players]
        assumed = {f"assuming that {one}": 0 for player in players for one in player.assumptions}
        return "; ".join([", ".join([_AS_AGENTS, *options]), *assumed])

    def play(self, trial: Trial, stopwatch: Stopwatch | None = None) -> list[Sendings]:
        """The trial's episodes."""
        env = parallel_env(network=trial.net, traffic=trial.traffic, **self._env_kwargs)
        players = self._players_of(env.possible_agents)
        return [_episode(env, players, seed, stopwatch or Stopwatch()) for seed in trial.seeds]

    def _players_of(self, agents: list[str]) -> dict[str, Examined]:
        if isinstance(self._players, Player):
            return dict.fromkeys(agents, self._players)
        if self._players.keys() != set(agents):
            raise InputError(
                f"there are policies for {list(self._players)}, but the agents are {agents}"
            )
        return self._players


def is_local(policy: Any) -> bool:
    return isinstance(policy, PerAgent) or hasattr(policy, "act_locally")


def local_runner(policy: Any) -> tuple[Runner, str]:
    """And how it plays the policy, in words."""
    if isinstance(policy, PerAgent):
        return lambda trials, watch: (policy.play(one, watch) for one in trials), policy.played

    def choose(observation: Views) -> Ints:
        """No call is given two clusters of one episode."""
        views = local_part(observation)
        copies, clusters = views["cluster"].shape[:2]
        actions = np.zeros((copies, clusters), np.int64)
        for cluster in range(clusters):
            chosen = policy.act_locally(one_view(views, slice(None), cluster))
            if np.shape(chosen) != (copies,):
                raise InputError(
                    f"act_locally must give an action for each of {copies} rows, "
                    f"not the shape {np.shape(chosen)}"
                )
            actions[:, cluster] = index_array("what act_locally gives", chosen)
        return actions

    return batch_runner(choose, WithLocalViews), f"{_AS_AGENTS}, through act_locally"


def local_plan_runner() -> Runner:
    """It decides row by row, so one call can serve all clusters."""
    return batch_runner(LocalPlan().act_for_all, WithLocalViews)


def _player(given: Any, state: Any) -> Examined:
    function = resolve(given)
    if not callable(function):
        raise InputError(
            f"PerAgent takes functions of an agent's observation, not a {type(given).__name__}; "
            "for a model, give a function that calls it"
        )
    return with_inputs(Player(function, state=state))


def _episode(env: Any, players: Mapping[str, Player], seed: int, stopwatch: Stopwatch) -> Sendings:
    observations, infos = env.reset(seed=seed, options={"fading_seed": seed})
    states = {agent: copy.deepcopy(player.state) for agent, player in players.items()}

    def ask_all() -> dict[str, Any]:
        actions = {}
        for agent, player in players.items():
            seen = {"obs": observations[agent], "info": infos[agent], "state": states[agent]}
            actions[agent], states[agent] = _ask(player, mask=infos[agent]["action_mask"], **seen)
        return actions

    while env.agents:
        observations, _, _, _, infos = env.step(stopwatch.time(1, ask_all))
    return Sendings.of(env.episode())


def _ask(player: Player, **values: Any) -> tuple[Any, Any]:
    inputs = player.inputs or ()
    result = player.policy(*(values[name] for name in inputs))
    if not (isinstance(result, tuple) and len(result) == 2):
        return result, values["state"]  # which it may have changed
    if "state" not in inputs and result[1] is not None:
        raise InputError("the policy returns (action, state), but has no parameter named state")
    return result
