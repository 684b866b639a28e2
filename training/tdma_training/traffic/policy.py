"""Trained schedulers for traffic. Each decision is one greedy pass through the network."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from tdma_gym.envs.lag import lag_weighted
from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.envs.shown import CENTRAL_KEYS
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Ints
from tdma_training.tensors import for_inference

_PAIRS_AT_ONCE = 2**17  # of nodes: about what the CPU's cache holds
_LOCAL_KEYS = (*CENTRAL_KEYS, "acks", "cluster", "interference", "sent", "slot")

Observation = Mapping[str, np.ndarray]


class TrafficPolicy:
    """A trained scheduler that sees every cluster, for `TDMATraffic-v0` of any size.

    `load_policy` and `train` return one. Call it on an observation to get the greedy action, or
    give it to `score`.

    Args:
        network: The policy network, which maps a batch of observations to a decision.
        name: What scoreboards and messages call the policy. The default is `"policy"`.

    Attributes:
        module: The PyTorch module.
        name: As given.
        env_id: The id of the environment that it plays.
    """

    env_id = TRAFFIC_ID

    def __init__(self, network: nn.Module, name: str = "policy") -> None:
        """Keep the policy network, as `module`, and the name."""
        self.module: Any = network
        self.name = name

    def __call__(self, observation: Observation) -> Ints:
        """Choose the action for one observation, or the actions for a vector environment's batch.

        Args:
            observation: An observation of `TDMATraffic-v0`, or a batch of them.

        Returns:
            For each cluster, 0 for silence or i for its i-th node: (clusters), or (copies,
            clusters) for a batch.

        Raises:
            InputError: If the observation is not one of `TDMATraffic-v0`.
        """
        arrays = self._arrays(observation)
        if arrays["held"].ndim == arrays["gain"].ndim == 1:
            batch_of_one = {key: array[None] for key, array in arrays.items()}
            return _choose_in_chunks(self._choose, batch_of_one)[0]
        return self.act_on_batch(arrays)

    def act_on_batch(self, observations: Observation) -> Ints:
        """Choose the actions for a batch of observations. `score` looks for this method.

        Args:
            observations: Those of a vector environment, with the copies first.

        Returns:
            The actions: (copies, clusters).

        Raises:
            InputError: If a key is missing, or the observations are agents' views.
        """
        batch = self._arrays(observations)
        if batch["held"].ndim != 2 or batch["gain"].ndim != 2:
            raise InputError(f"{self.name} needs every cluster's queues, not one agent's view")
        return _choose_in_chunks(self._choose, batch)

    def _choose(self, batch: Observation) -> Tensor:
        """Return the network's greedy actions for a batch, whose worths get their lag weights."""
        return self.module(lag_weighted(batch), greedy=True).choice.actions

    def _arrays(self, observation: Observation) -> dict[str, np.ndarray]:
        """Return the observation in single precision, or raise `InputError` if it lacks a key."""
        return _checked_arrays(observation, CENTRAL_KEYS, f"{self.name} plays {TRAFFIC_ID}")


class LocalPolicy:
    """A trained scheduler for any one agent of `tdma_gym.parallel_env`, of any size.

    `load_policy` and `train` return one. Call it on an agent's observation to get the greedy
    action, or give it to `score`. It keeps no state, so all agents can share it.

    Args:
        network: The policy network, which maps agents' views to logits.
        name: What scoreboards and messages call the policy. The default is `"policy"`.

    Attributes:
        module: The PyTorch module.
        name: As given.
    """

    def __init__(self, network: nn.Module, name: str = "policy") -> None:
        """Keep the policy network, as `module`, and the name."""
        self.module: Any = network
        self.name = name

    def __call__(self, observation: Observation) -> int:
        """Choose the action for one agent.

        Args:
            observation: That agent's observation.

        Returns:
            0 for silence, or i for the cluster's i-th node.

        Raises:
            InputError: If the observation is not an agent's.
        """
        batch_of_one = {key: array[None] for key, array in self._arrays(observation).items()}
        return int(self.act_locally(batch_of_one)[0])

    def act_locally(self, views: Observation) -> Ints:
        """Choose the actions for a batch of agents, each from its own view alone.

        Args:
            views: The agents' observations, stacked along a first axis.

        Returns:
            One action for each agent.

        Raises:
            InputError: If a key of an agent's observation is missing.
        """
        return _choose_in_chunks(self._choose, self._arrays(views))

    def _choose(self, views: Observation) -> Tensor:
        """Return the network's greedy action for each view, whose worths get their lag weights."""
        return self.module.logits(lag_weighted(views)).argmax(0)

    def _arrays(self, observation: Observation) -> dict[str, np.ndarray]:
        """Return agents' views in single precision, or raise `InputError` if they lack a key."""
        purpose = f"{self.name} plays an agent of parallel_env"
        return _checked_arrays(observation, _LOCAL_KEYS, purpose)


def _checked_arrays(
    observation: Observation, keys: Collection[str], purpose: str
) -> dict[str, np.ndarray]:
    """Return all of an observation's arrays in single precision.

    Raises `InputError`, with a message that begins with `purpose`, if one of `keys` is missing.
    """
    for key in keys:
        if not isinstance(observation, Mapping) or key not in observation:
            raise InputError(f"{purpose}, but this observation has no {key!r}")
    return {key: np.asarray(array, np.float32) for key, array in observation.items()}


def _choose_in_chunks(choose: Callable[[Observation], Tensor], batch: Observation) -> Ints:
    """Return the actions that `choose` gives for a batch, in chunks that fit the CPU's cache."""
    rows, places = batch["held"].shape
    size = max(_PAIRS_AT_ONCE // places**2, 1)
    actions = []
    with for_inference():
        for first in range(0, rows, size):
            chunk = {key: array[first : first + size].copy() for key, array in batch.items()}
            actions.append(choose(chunk).numpy(force=True))
    return np.concatenate(actions)
