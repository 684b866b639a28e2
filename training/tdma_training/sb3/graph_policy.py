"""A graph network as a policy for stock Stable-Baselines3."""

from collections.abc import Mapping
from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from tdma_gym.errors import InputError
from tdma_training.class_names import name_of_class
from tdma_training.frames.ppo import Columns
from tdma_training.graph_network import GraphNetwork
from tdma_training.own.networks import OwnTrafficNetwork


class GraphPolicy(MaskableActorCriticPolicy):
    """For MaskablePPO and PPO on `TDMATraffic-v0`. With either, empty nodes are masked.

    Args:
        network, network_kwargs: In `policy_kwargs`: the class of the network, and its keywords. Any
            module that `TrainConfig(policy=...)` takes for traffic will do.
    """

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


class _Output(BaseFeaturesExtractor):
    """Logits and value side by side, where Stable-Baselines3 expects features."""

    def __init__(self, observation_space: spaces.Dict, network: Any, keywords: Any) -> None:
        super().__init__(observation_space, 1)
        self.network = OwnTrafficNetwork(name_of_class(network), keywords)

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        logits, value = self.network({key: rows.clone() for key, rows in observation.items()})
        return torch.cat([logits.flatten(1), value[:, None]], dim=1)
