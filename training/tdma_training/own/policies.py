"""What `load_policy` gives for a user's network. Its `module` is the user's own."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tdma_training.frames.decoding import PickByPick
from tdma_training.frames.policy import TrainedPolicy
from tdma_training.own.networks import OwnNetwork
from tdma_training.tensors import as_tensors
from tdma_training.traffic.policy import LocalPolicy, Observation, TrafficPolicy


class OwnFramePolicy(TrainedPolicy):
    def __init__(self, network: Any, name: str = "policy") -> None:
        super().__init__(network, name)
        self._network = network

    @property
    def module(self) -> Any:
        return self._network.module

    @cached_property
    def _decoder(self) -> Any:
        return PickByPick(self._logits)

    def _logits(self, batch: Observation) -> tuple[Tensor]:
        return (self._network(as_tensors(batch, self._network))[0][:, 0],)


class OwnTrafficPolicy(TrafficPolicy):
    def __init__(self, network: OwnNetwork, name: str = "policy") -> None:
        super().__init__(network.module, name)
        self._network, self._weights = network, next(network.parameters())

    def _choose(self, batch: Observation) -> Tensor:
        # One decision is mostly overhead, so the usual case takes the shortest way.
        if self._weights.is_cpu and self._weights.dtype == torch.float32:
            tensors = {key: torch.from_numpy(array) for key, array in batch.items()}
        else:
            tensors = as_tensors(batch, self._network)
        return self._network.forward(tensors)[0].argmax(2)


class OwnLocalPolicy(LocalPolicy):
    def __init__(self, network: Any, name: str = "policy") -> None:
        super().__init__(network.module, name)
        self._network = network

    def _choose(self, views: Observation) -> Tensor:
        return self._network.ask_agents(as_tensors(views, self._network))[0].argmax(1)
