"""Policies that each play one cluster's agent, from its own view alone."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.policies.agent_models import matching_agent, play_models
from tdma_baselines.scoring.policies.batched import EPISODES_AT_ONCE, batches, split_by_trial
from tdma_baselines.scoring.policies.functions import Function
from tdma_baselines.scoring.policies.player import InspectedPlayer, Player, PredictingModel
from tdma_baselines.scoring.policies.resolve import AS_AGENTS, name_of, opened
from tdma_baselines.scoring.policies.wrapped import SOURCES, check_env_kwargs
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.agents import parallel_env
from tdma_gym.envs.traffic.local import agent_names
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.errors import InputError, of_type
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic.instance import Instance

if TYPE_CHECKING:
    from tdma_gym.envs.parallel import TDMAParallelEnv

# What may play an agent: a function, or a model that is live, in a `Player` or in a file.
AgentPolicyLike = Callable[..., Any] | PredictingModel | Player | FilePath
_Policy = TypeVar("_Policy")
_EVERY_AGENT = "every agent"  # in place of an agent's name, for a policy that all of them share


class PerAgent(Adapter):
    """A local policy for traffic: `score` plays it on `parallel_env`, as an agent in each cluster.

    Args:
        policy: One function or model for all agents; or one for each, in a list or in a dict by
            agent. A function takes its agent's observation, and may take `info`, `mask` and `state`
            too. One that takes `state` returns `(action, state)`. A model is Stable-Baselines3's,
            live or by its file's name, and is played greedily. A `Player` round it can say how it
            was trained.
        state: A function's state at the start of an episode. Each agent gets a copy of its own. By
            default it is the default of the function's parameter, or None.
        env_kwargs: Options of `parallel_env`, such as `{"flat": True}`, but not its networks; none
            by default. Those that a model's spaces prove need not be given.
        name: The name of its row on the scoreboard. By default it is that of a shared policy, or
            else "agents".

    Raises:
        InputError: If a policy is neither a function nor a model, or the two are mixed; if a model
            is given a state or wrappers; or if `env_kwargs` set what the suite decides, or
            contradict those of a `Player`.

    Example:
        >>> from tdma_baselines import PerAgent, score
        >>> def first_holder(observation, mask):
        ...     return mask[1:].argmax() + 1 if mask[1:].any() else 0
        >>> board = score(PerAgent(first_holder), "paper-periodic", baselines=[], count=1)
        >>> board["first_holder"].local
        True
    """

    local = True

    def __init__(
        self,
        policy: AgentPolicyLike | Sequence[AgentPolicyLike] | Mapping[str, AgentPolicyLike],
        *,
        state: Any = None,
        env_kwargs: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        """Load and check each agent's policy: all must be functions, or all models."""
        self._env_kwargs = of_type("env_kwargs", env_kwargs or {}, dict)
        is_shared = not isinstance(policy, list | tuple | Mapping)
        self.name = name or (name_of(policy) if is_shared else "agents")
        self._functions: dict[str, Function] = {}
        self._models: dict[str, InspectedPlayer] = {}
        for agent, given in _by_agent(policy).items():
            player = opened(_player_with_options(given, self._env_kwargs))
            if hasattr(player.policy, "predict"):
                self._models[agent] = _checked_model(player, state)
            else:
                self._functions[agent] = _checked_function(given, player.policy, state)
        if self._functions and self._models:
            raise InputError("give functions or models, not both: a function can call a model")
        self._by_size: dict[tuple[int, int], dict[str, InspectedPlayer]] = {}
        self.played = _how_played(
            [one.player for one in self._functions.values()], self._env_kwargs
        )

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        """Yield what was sent in the episodes of each of the `trials`, timed on the `stopwatch`.

        Raises:
            InputError: If the policies do not fit the agents of an instance.
        """
        play = self._play_models if self._models else self._play_functions
        return play(trials, stopwatch)

    def play(self, trial: Trial, stopwatch: Stopwatch | None = None) -> list[Sendings]:
        """Play one instance, and return what was sent in each of its episodes.

        Args:
            trial: The instance, with a seed for the fading of each episode.
            stopwatch: What times the decisions. By default their time is not kept.

        Raises:
            InputError: If the policies do not fit the instance's agents.
        """
        return next(self.episodes([trial], stopwatch or Stopwatch()))

    def _play_functions(
        self, trials: Sequence[Trial], watch: Stopwatch
    ) -> Iterator[list[Sendings]]:
        """Yield the episodes of each trial, which the agents' functions play one at a time."""
        for trial in trials:
            env = parallel_env(**trial.instance.arguments(), **self._env_kwargs)
            functions = _for_each_agent(self._functions, trial.instance)
            yield [_play_episode(env, functions, seed, watch) for seed in trial.seeds]

    def _play_models(self, trials: Sequence[Trial], watch: Stopwatch) -> Iterator[list[Sendings]]:
        """Yield the episodes of each trial, which the agents' models play side by side.

        This also sets `played`, the words in which the scoreboard says how they were played.
        """
        for batch in batches(trials, EPISODES_AT_ONCE):
            players = self._players_for(batch[0].instance)
            played, manner = play_models(players, batch, watch)
            self.played = _how_played([*players.values()], players["cluster_0"].env_kwargs, manner)
            yield from split_by_trial(played, batch)

    def _players_for(self, instance: Instance) -> dict[str, InspectedPlayer]:
        """Return each agent's player, with the options that fit its model on this instance.

        Raises:
            InputError: If the models need different options, since they share one environment.
        """
        size = instance.net.clusters, int(np.bincount(instance.net.cluster).max())
        if size not in self._by_size:
            matched = {agent: matching_agent(one, instance) for agent, one in self._models.items()}
            options = [one.env_kwargs for one in matched.values()]
            if any(one != options[0] for one in options):
                raise InputError(f"the models share one environment, but need these: {options}")
            self._by_size[size] = _for_each_agent(matched, instance)
        return self._by_size[size]


def _by_agent(policy: object) -> Mapping[str, object]:
    """Return the argument `policy` of `PerAgent` by agent, or under `_EVERY_AGENT` if shared."""
    if isinstance(policy, list | tuple):
        return dict(zip(agent_names(len(policy)), policy, strict=True))
    return policy if isinstance(policy, Mapping) else {_EVERY_AGENT: policy}


def _player_with_options(given: object, env_kwargs: Mapping[str, Any]) -> Player:
    """Return a policy as a `Player` that has a `PerAgent`'s `env_kwargs` as well as its own.

    Raises:
        InputError: If the two disagree, or set what the suite decides.
    """
    player = given if isinstance(given, Player) else Player(given)
    merged = {**player.env_kwargs, **env_kwargs}
    check_env_kwargs(merged, SOURCES)
    for name, value in player.env_kwargs.items():
        if merged[name] != value:
            raise InputError(f"the Player has {name}={value}, but PerAgent has {merged[name]}")
    return replace(player, env_kwargs=merged)


def _checked_model(player: Player, state: Any) -> InspectedPlayer:
    """Return a model's player, or raise `InputError` if it was given a state or wrappers."""
    if state is not None:
        raise InputError("state is for functions: a recurrent model keeps its own")
    if player.wrappers:
        raise InputError(
            "PerAgent cannot put a model behind Gymnasium wrappers. Give a function that does "
            "their work, or Player(model, wrappers=[]) if they changed no observation or action"
        )
    return InspectedPlayer.of(player)


def _checked_function(given: object, function: object, state: Any) -> Function:
    """Return an agent's function with its first state. Raise `InputError` unless it is a bare one.

    Args:
        given: The policy as the user gave it.
        function: What that turned out to be, once it was opened.
    """
    if isinstance(given, Player) or not callable(function):
        raise InputError(
            "PerAgent takes functions of an agent's observation, or Stable-Baselines3 models, "
            f"not {'a function in a Player' if callable(function) else repr(given)}"
        )
    return Function(Player(function, state=state))


def _for_each_agent(policies: dict[str, _Policy], instance: Instance) -> dict[str, _Policy]:
    """Return a policy for each of an instance's agents: the shared one, or each agent's own.

    Raises:
        InputError: If the policies are for other agents than the instance has.
    """
    agents = agent_names(instance.net.clusters)
    if policies.keys() == {_EVERY_AGENT}:
        return dict.fromkeys(agents, policies[_EVERY_AGENT])
    if policies.keys() != set(agents):
        raise InputError(f"there are policies for {list(policies)}, but the agents are {agents}")
    return policies


def _how_played(players: list[InspectedPlayer], env_kwargs: Mapping[str, Any], *manner: str) -> str:
    """Return words for the scoreboard's key: how the agents were played, and what was assumed."""
    way = [AS_AGENTS, *(f"with {key}={value}" for key, value in env_kwargs.items()), *manner]
    assumed = dict.fromkeys(words for player in players for words in player.assumptions)
    return "; ".join([", ".join(way), *assumed])


def _play_episode(
    env: "TDMAParallelEnv", functions: dict[str, Function], seed: int, watch: Stopwatch
) -> Sendings:
    """Play one episode in which each agent's function chooses, and return what was sent."""
    observations, infos = env.reset(seed=seed, options={"fading_seed": seed})
    states = {agent: copy.deepcopy(one.player.state) for agent, one in functions.items()}

    def ask_all() -> dict[str, Any]:
        """Return each agent's action from its own view, and keep its function's next state."""
        actions = {}
        for agent, function in functions.items():
            view = observations[agent]
            mask = view["action_mask"].copy()
            actions[agent], states[agent] = function(view, mask, infos[agent], states[agent])
        return actions

    while env.agents:
        observations, _, _, _, infos = env.step(watch.time(1, ask_all))
    return Sendings.of(env.episode())
