"""`TDMATraffic-v0` on PettingZoo's parallel API."""

import copy
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from tdma_gym.envs.info import AgentInfo
from tdma_gym.envs.shells.core import Rendered
from tdma_gym.envs.traffic.local import (
    HISTORY,
    LocalViews,
    Views,
    agent_names,
    one_choice,
    one_info,
    view_at,
)
from tdma_gym.envs.traffic_env import TDMATrafficEnv
from tdma_gym.errors import InputError, flag, one_of
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Episode, Traffic

Infos = dict[str, dict[str, Any]]  # each agent's `info`, by the agent's name


class TDMAParallelEnv(ParallelEnv):
    """`TDMATraffic-v0` with one agent for each cluster, which sees only that cluster.

    `parallel_env` makes it, and docs/agents.md has more.

    ## Agents
    `cluster_0`, `cluster_1`, ... All have the same spaces, whatever their clusters' sizes.

    ## Actions
    `Discrete`: 0 is silence, and i is the cluster's i-th node. No action is illegal.

    ## Observations
    A `Dict`: the cluster's own part of the central observation; its last slots (`sent`, `acks`,
    `interference`); the clock (`slot`, `time`, `cluster`); and `action_mask`.
    `state()` is the whole central observation, flattened.

    ## Rewards
    The central reward for every agent, or each agent's own part of it.

    ## Episode end
    All agents terminate at the traffic's horizon. None is ever truncated.

    ## Info
    `action_mask`, `ack` and `success` on every step. At the end, the team's `utility`, and
    `delivered`, `missed` and `delay` for each of the cluster's nodes.

    Args:
        reward: `"dense"`, the default, or `"sampled"`, as in `TDMATraffic-v0`.
        team_reward: With the default, True, every agent gets the whole reward. With False, each
            gets its own cluster's part.
        history: How many past slots an observation shows, from 1 to 1024. The default is 16.
        flat: True makes an observation `{"observation": all the numbers, "action_mask": ...}`.
            The default is False.
        **arguments: The other arguments of `TDMATraffic-v0`.

    Raises:
        InputError: If an argument is unknown or invalid, or a fair objective is given with
            `team_reward=False`.
    """

    metadata = {  # noqa: RUF012
        **TDMATrafficEnv.metadata,
        "name": "tdma_traffic_v0",
        "is_parallelizable": True,
    }
    observation_error_db = 0.0  # on the class, since older pickles lack it

    def __init__(
        self,
        *,
        reward: str = "dense",
        team_reward: bool = True,
        history: int = HISTORY,
        flat: bool = False,
        **arguments: Any,
    ) -> None:
        """Check the arguments, build the `TDMATraffic-v0` within, and set each agent's spaces."""
        self._team_reward = flag("team_reward", team_reward)
        self._flat = flag("flat", flat)
        self._central = TDMATrafficEnv(reward=reward, **arguments)
        if not team_reward and "progress" in self._central.observation_space.spaces:  # type: ignore[attr-defined]
            raise InputError("a fair objective is the team's, so it needs team_reward=True")
        self.observation_error_db = arguments.get("observation_error_db", 0.0)
        self._sampled = reward == "sampled"
        self._views = LocalViews(self._central.observation_space, 1, history)
        self._seen: Views = {}  # the central observation, as a batch of one
        self.render_mode = self._central.render_mode
        choices = self._central.action_space.nvec  # type: ignore[attr-defined]
        self.possible_agents = agent_names(len(choices))
        self.agents: list[str] = []
        self._choices = int(choices[0])
        self._numbers = spaces.Dict(  # the part of a view that `flat` joins into one array
            {key: box for key, box in self._views.space.items() if key != "action_mask"}
        )
        self.state_space = spaces.flatten_space(self._central.observation_space)
        self.action_spaces = {a: spaces.Discrete(self._choices) for a in self.possible_agents}
        self.observation_spaces = {
            agent: self._new_observation_space() for agent in self.possible_agents
        }

    @property
    def instance(self) -> Instance:
        """The instance of the current episode, in every cluster: not for an agent's eyes."""
        return self._central.instance

    @property
    def network(self) -> Network:
        """The network of the current episode."""
        return self._central.network

    @property
    def traffic(self) -> Traffic:
        """The traffic of the current episode, in every cluster: not for an agent's eyes."""
        return self._central.traffic

    @property
    def links(self) -> Links | None:
        """The links of the current episode, in every cluster: not for an agent's eyes."""
        return self._central.links

    @property
    def skip_quiet(self) -> bool:
        """Whether the environment skips the slots in which no node holds a packet."""
        return self._central.skip_quiet

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that `reset` seeds. SuperSuit's wrappers draw from it too."""
        return self._central.np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        """Replace the generator from which episodes are drawn."""
        self._central.np_random = generator

    def episode(self) -> Episode:
        """Return what has been sent so far in this episode, and what became of it."""
        return self._central.episode()

    def observation_space(self, agent: str) -> spaces.Space:
        """Return the observation space of the agent named `agent`, or raise `InputError`."""
        return self.observation_spaces[one_of("agent", agent, self.observation_spaces)]

    def action_space(self, agent: str) -> spaces.Space:
        """Return the action space of the agent named `agent`, or raise `InputError`."""
        return self.action_spaces[one_of("agent", agent, self.action_spaces)]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Views], Infos]:
        """Start a new episode.

        Args:
            seed: Seeds all that is drawn from now on. The default, None, goes on with the generator
                as it is.
            options: The reset options of `TDMATraffic-v0`. The default is None.

        Returns:
            The first observations and the infos, each as a dict by agent.

        Raises:
            InputError: If an option does not fit this environment.
        """
        central, info = self._central.reset(seed=seed, options=options)
        self._views.restart()
        self.agents = list(self.possible_agents)
        return self._split_by_agent(central, info)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Views], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Play one slot.

        Args:
            actions: For every agent by name, 0 for silence or i for its cluster's i-th node.

        Returns:
            The observations, rewards, terminations, truncations and infos, each as a dict by agent.

        Raises:
            InputError: If an agent is unknown, or its action is missing or out of range.
            gymnasium.error.ResetNeeded: If no episode is under way.
        """
        if not self.agents:
            raise gymnasium.error.ResetNeeded("no episode is under way: call reset()")
        agents, choices = self.possible_agents, self._checked(actions)
        central, reward, done, _, info = self._central.step(choices)
        if self._team_reward:
            rewards = dict.fromkeys(agents, reward)
        else:
            rewards = dict(zip(agents, self._own_rewards(choices, info).tolist(), strict=True))
        self._views.record(self._seen, choices[None], info["acks"][None])
        observations, infos = self._split_by_agent(central, info)
        if done:
            self.agents = []
            for cluster, agent in enumerate(agents):
                own = np.flatnonzero(self.network.cluster == cluster)
                infos[agent] |= {key: info[key][own] for key in ("delivered", "missed", "delay")}
                infos[agent] |= {key: info[key] for key in ("utility", "objective") if key in info}
        terminated, truncated = dict.fromkeys(agents, done), dict.fromkeys(agents, False)
        return observations, rewards, terminated, truncated, infos

    def state(self) -> Floats:
        """Return the central observation as one array, in the order of Gymnasium's `flatten`.

        Raises:
            gymnasium.error.ResetNeeded: Before the first `reset`.
        """
        if not self._seen:
            raise gymnasium.error.ResetNeeded("there is no state until reset() is called")
        return np.asarray(spaces.flatten(self._central.observation_space, self._seen))

    def render(self) -> Rendered:
        """Show the episode so far in all clusters, as `TDMATraffic-v0` renders it."""
        return self._central.render()

    def close(self) -> None:
        """Close the window that `render` opened, if there is one."""
        self._central.close()

    def _new_observation_space(self) -> spaces.Dict:
        """Build an observation space for one agent. Each gets its own, which it can seed."""
        space = copy.deepcopy(self._views.space)
        if not self._flat:
            return space
        numbers = spaces.flatten_space(self._numbers)
        return spaces.Dict({"observation": numbers, "action_mask": space["action_mask"]})

    def _checked(self, actions: Mapping[str, Any]) -> Ints:
        """Return the agents' actions as one central action, or raise `InputError` if invalid."""
        if not isinstance(actions, Mapping):
            raise InputError(f"step takes a dict with an action for each agent, not {actions!r}")
        for agent in actions:
            one_of("agent", agent, self.action_spaces)
        missing = [agent for agent in self.agents if agent not in actions]
        if missing:
            raise InputError(f"there is no action for {missing[0]}; 0 is silence")
        return np.array([one_choice(a, actions[a], self._choices) for a in self.possible_agents])

    def _own_rewards(self, choices: Ints, info: dict[str, Any]) -> Floats:
        """Return each cluster's part of the reward for the slot that was just played.

        A silent cluster has no success and no acknowledgement, so any worth will do for it.
        """
        queues = self._seen["queue"].reshape(len(choices), self._choices - 1, -1)
        worth = queues[np.arange(len(choices)), np.maximum(choices - 1, 0), 0]
        return worth.astype(float) * (info["acks"] if self._sampled else self._central.success)

    def _split_by_agent(
        self, central: Views, info: dict[str, Any]
    ) -> tuple[dict[str, Views], Infos]:
        """Return each agent's observation and `info`, cut from those of the whole network.

        `central` is kept for `state` and the next step, and any skipped slots are added to the
        agents' history.
        """
        self._seen = {key: array[None] for key, array in central.items()}
        self._views.catch_up(info)
        views = self._views.observe(self._seen)
        observations = {}
        infos: Infos = {}
        for cluster, agent in enumerate(self.possible_agents):
            view = view_at(views, 0, cluster)
            infos[agent] = AgentInfo(one_info(view))
            if "success" in info:
                infos[agent]["success"] = info["success"][cluster]
            if self._flat:
                numbers = np.concatenate([view[key] for key in self._numbers], axis=None)
                view = {"action_mask": view["action_mask"], "observation": numbers}
            observations[agent] = view
        return observations, infos
