"""A graph network as a policy for stock Stable-Baselines3."""

import copy
import io
import pickle
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from tdma_gym.errors import InputError
from tdma_training.class_names import name_of_class
from tdma_training.frames.ppo import Columns
from tdma_training.own.graph_network import GraphNetwork
from tdma_training.own.networks import Batch, OwnNetwork, OwnTrafficNetwork, cloned
from tdma_training.own.rehearsal import BatchOfOneError, LostStateError, rehearse
from tdma_training.own.weights import make_fit


class GraphPolicy(MaskableActorCriticPolicy):
    """For MaskablePPO and PPO on `TDMATraffic-v0`. With either, empty nodes are masked.

    Args:
        network, network_kwargs: In `policy_kwargs`: the class of the network, and its keywords. Any
            module that `TrainConfig(policy=...)` takes for traffic will do. It is rehearsed as in
            `train`, before its first update.
    """

    _is_checked_for_training = False
    _is_checked_for_playing = False

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Any,
        network: type[nn.Module] | str = GraphNetwork,
        network_kwargs: Mapping[str, Any] | None = None,
        use_sde: bool = False,  # which PPO passes, and which is for continuous actions
        **options: Any,
    ) -> None:
        if not (isinstance(observation_space, spaces.Dict) and "queue" in observation_space.spaces):
            raise InputError("GraphPolicy takes the Dict observation of TDMATraffic-v0, unwrapped")
        ours: dict[str, Any] = {
            "net_arch": [],
            "ortho_init": False,
            "features_extractor_class": _Output,
            "features_extractor_kwargs": {"network": network, "keywords": network_kwargs},
        }
        super().__init__(observation_space, action_space, lr_schedule, **ours | options)
        # The network has given logits and a value already, so the stock heads give way to slices.
        self.action_net, self.value_net = Columns(slice(-1)), Columns(slice(-1, None))  # type: ignore[assignment]

    @property
    def module(self) -> nn.Module:
        """The network itself. `load_policy(module)` plays it on networks of any size."""
        return self.features_extractor.get_submodule("network.module")

    def evaluate_actions(self, obs: Any, *arguments: Any, **options: Any) -> Any:
        """Evaluate a minibatch. Before the first, a module that cannot be trained is refused."""
        if not self._is_checked_for_training:
            try:
                self._rehearse(obs)
            except (LostStateError, BatchOfOneError) as error:  # neither harms the training
                warnings.warn(str(error), stacklevel=2)
            self._is_checked_for_training = self._is_checked_for_playing = True
        return super().evaluate_actions(obs, *arguments, **options)

    def predict(self, observation: Any, *arguments: Any, **options: Any) -> Any:
        """Act outside training. A fault only gets a warning, so a saved model still plays."""
        output = super().predict(observation, *arguments, **options)
        if not self._is_checked_for_playing:
            self._is_checked_for_playing = True
            self._warn_of_faults(self.obs_to_tensor(observation)[0])
        return output

    def load_state_dict(self, state_dict: Any, *arguments: Any, **options: Any) -> Any:
        """Load weights, also those of an earlier `GraphNetwork` or of buffers that have grown."""
        state = copy.copy(state_dict)
        make_fit(self, state)
        return super().load_state_dict(state, *arguments, **options)

    def _warn_of_faults(self, observation: Any) -> None:
        doubled = {key: torch.cat([rows, rows]) for key, rows in observation.items()}
        fault = None
        with suppress(Exception):  # a module that is only played need not take an update
            try:
                self._rehearse(doubled)  # batch normalisation learns from no single row
            except InputError as error:
                fault = str(error)
        if fault:
            warnings.warn(fault, stacklevel=3)

    def _rehearse(self, observation: Batch) -> None:
        def build() -> OwnNetwork:
            return _Output(self.observation_space, **self.features_extractor_kwargs).network

        def reopen(network: OwnNetwork) -> OwnNetwork:
            return _load_as_in_a_zip(network, build())

        network: Any = self.features_extractor.network
        batch = {key: rows.float() for key, rows in observation.items()}
        rehearse(network, batch, build, reopen)


def _load_as_in_a_zip(saved: OwnNetwork, new: OwnNetwork) -> OwnNetwork:
    """Carry one network's state over to another, in the way that Stable-Baselines3 does."""
    file = io.BytesIO()
    try:
        torch.save(saved.state_dict(), file)
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        make_fit(new, state)
        new.load_state_dict(state)
    except (RuntimeError, ValueError, TypeError, AttributeError, pickle.PickleError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"PyTorch cannot load its state_dict ({cause})") from None
    return new


class _Output(BaseFeaturesExtractor):
    """Logits and value side by side, where Stable-Baselines3 expects features."""

    def __init__(self, observation_space: Any, network: Any, keywords: Any) -> None:
        super().__init__(observation_space, 1)
        self.network = OwnTrafficNetwork(name_of_class(network), keywords)
        self.network.note_env_options({key: box.shape for key, box in observation_space.items()})

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        logits, value = self.network(cloned(observation))
        return torch.cat([logits.flatten(1), value[:, None]], dim=1)
