"""PPO for a network that gives logits and a value: a step is one pick."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import Scenario
from tdma_training.config import TrainConfig
from tdma_training.mixtures import env_source, network_of
from tdma_training.task import ppo_settings
from tdma_training.vec_env import TDMAVecEnv


def pick_model(
    network: nn.Module, source: Scenario | Network, config: TrainConfig, rng: np.random.Generator
) -> Any:
    options: dict[str, Any] = {
        "reward": config.reward,
        "observation_error_db": config.observation_error_db,
    }
    env = TDMAVecEnv(config.episodes, **options, **env_source(source))
    example = network_of(source, rng)
    picks = (example.clusters - len(example.fixed)) * example.slots
    if config.masked:
        return MaskablePPO(MaskedPlannerPolicy, env, n_steps=picks, **ppo_settings(config, network))
    return PPO(PlainPlannerPolicy, env, n_steps=picks, **ppo_settings(config, network))


class _LogitsAndValue(BaseFeaturesExtractor):
    """Logits and value side by side, where Stable-Baselines3 expects features."""

    def __init__(self, observation_space: spaces.Dict, network: nn.Module) -> None:
        super().__init__(observation_space, 1)  # the width of stock heads, which are dropped
        self.network = network

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        return torch.cat(self.network(observation), dim=1)


class FeatureSlice(nn.Module):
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
            "features_extractor_class": _LogitsAndValue,
            "features_extractor_kwargs": {"network": network},
        }
        super().__init__(*arguments, **options)
        self.action_net, self.value_net = FeatureSlice(slice(-1)), FeatureSlice(slice(-1, None))


class MaskedPlannerPolicy(_OwnHeads, MaskableActorCriticPolicy):
    """For MaskablePPO."""


class PlainPlannerPolicy(_OwnHeads, ActorCriticPolicy):
    """For PPO."""
