"""A network that gives logits and a value, as a Stable-Baselines3 policy."""

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn


class _Output(BaseFeaturesExtractor):
    """Logits and value side by side, where Stable-Baselines3 expects features."""

    def __init__(self, observation_space: spaces.Dict, network: nn.Module) -> None:
        super().__init__(observation_space, 1)  # the width of stock heads, which are dropped
        self.network = network

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        return torch.cat(self.network(observation), dim=1)


class _Columns(nn.Module):
    def __init__(self, columns: slice) -> None:
        super().__init__()
        self.columns = columns

    def forward(self, features: Tensor) -> Tensor:
        return features[:, self.columns]


class _OwnHeads:
    """Swaps the stock heads, whose weights would depend on the number of slots, for slices.

    The network comes in `policy_kwargs`, so that models of several sizes can share it.
    """

    action_net: Any
    value_net: Any

    def __init__(self, *arguments: Any, network: nn.Module, **options: Any) -> None:
        options |= {
            "net_arch": [],
            "ortho_init": False,
            "features_extractor_class": _Output,
            "features_extractor_kwargs": {"network": network},
        }
        super().__init__(*arguments, **options)
        self.action_net, self.value_net = _Columns(slice(-1)), _Columns(slice(-1, None))


class MaskedPlannerPolicy(_OwnHeads, MaskableActorCriticPolicy):
    """For MaskablePPO."""


class PlainPlannerPolicy(_OwnHeads, ActorCriticPolicy):
    """For PPO."""
