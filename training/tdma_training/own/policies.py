"""What `load_policy` gives for a user's network. Its `module` is the user's own."""

from functools import cached_property
from typing import Any

from torch import Tensor

from tdma_gym.errors import InputError
from tdma_training.frames.decoding import PickByPick
from tdma_training.frames.policy import TrainedPolicy
from tdma_training.own.networks import OwnNetwork
from tdma_training.tensors import as_tensors, tensors_like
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
        self.link_context = network.link_context  # `score` looks for this

    def _choose(self, batch: Observation) -> Tensor:
        _check_context(self, batch)
        return self._network.forward(tensors_like(self._weights, batch))[0].argmax(2)


class OwnLocalPolicy(LocalPolicy):
    def __init__(self, network: Any, name: str = "policy") -> None:
        super().__init__(network.module, name)
        self._network, self.link_context = network, network.link_context

    def _choose(self, views: Observation) -> Tensor:
        _check_context(self, views)
        return self._network.ask_agents(as_tensors(views, self._network))[0].argmax(1)


def _check_context(policy: OwnTrafficPolicy | OwnLocalPolicy, observation: Observation) -> None:
    if policy.link_context and "tries" not in observation:
        raise InputError(
            f"{policy.name} learned on links that change: make its environment with "
            "link_context=True"
        )
