"""Trained schedulers for traffic. Each decision is one greedy pass through the network."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from torch import Tensor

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
    """A trained scheduler for `TDMATraffic-v0` of any size; see `load_policy`."""

    env_id = TRAFFIC_ID

    def __init__(self, network: Any, name: str = "policy") -> None:
        self.module, self.name = network, name

    def __call__(self, observation: Observation) -> Ints:
        """The action for one observation, or the actions for a vector environment's batch."""
        arrays = _chosen(observation, CENTRAL_KEYS, f"{self.name} plays {TRAFFIC_ID}")
        if arrays["held"].ndim == arrays["gain"].ndim == 1:
            return _act(self._choose, {key: array[None] for key, array in arrays.items()})[0]
        return self.act_on_batch(arrays)

    def act_on_batch(self, observations: Observation) -> Ints:
        """(copies, clusters). `score` looks for this method."""
        batch = _chosen(observations, CENTRAL_KEYS, f"{self.name} plays {TRAFFIC_ID}")
        if batch["held"].ndim != 2 or batch["gain"].ndim != 2:
            raise InputError(f"{self.name} needs every cluster's queues, not one agent's view")
        return _act(self._choose, batch)

    def _choose(self, batch: Observation) -> Tensor:
        return self.module(lag_weighted(batch), greedy=True).choice.actions


class LocalPolicy:
    """A trained scheduler for any one agent of `tdma_gym.parallel_env`; see `load_policy`."""

    def __init__(self, network: Any, name: str = "policy") -> None:
        self.module, self.name = network, name

    def __call__(self, observation: Observation) -> int:
        """The action for one agent's observation."""
        views = {key: array[None] for key, array in self._views(observation).items()}
        return int(self.act_locally(views)[0])

    def act_locally(self, views: Observation) -> Ints:
        """The actions for a batch of agents' observations, each decided on its own."""
        return _act(self._choose, self._views(views))

    def _choose(self, views: Observation) -> Tensor:
        return self.module.logits(lag_weighted(views)).argmax(0)

    def _views(self, observation: Observation) -> dict[str, np.ndarray]:
        return _chosen(observation, _LOCAL_KEYS, f"{self.name} plays an agent of parallel_env")


def _chosen(observation: Any, keys: Collection[str], purpose: str) -> dict[str, np.ndarray]:
    missing = [
        key for key in keys if not isinstance(observation, Mapping) or key not in observation
    ]
    if missing:
        raise InputError(f"{purpose}, but this observation has no {missing[0]!r}")
    return {key: np.asarray(array, np.float32) for key, array in observation.items()}


def _act(decide: Callable[[Observation], Tensor], batch: Observation) -> Ints:
    rows, places = batch["held"].shape
    size, actions = max(_PAIRS_AT_ONCE // places**2, 1), []
    with for_inference():
        for first in range(0, rows, size):
            part = {key: array[first : first + size].copy() for key, array in batch.items()}
            actions.append(decide(part).numpy(force=True))
    return np.concatenate(actions)
