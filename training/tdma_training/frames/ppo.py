"""PPO on frames, for a policy network that gives logits and a value. A step is one pick."""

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
) -> PPO | MaskablePPO:
    """Build the PPO, masked or plain, for one batch of frames that are filled pick by pick."""
    options: dict[str, Any] = {
        "reward": config.reward,
        "observation_error_db": config.observation_error_db,
    }
    env = TDMAVecEnv(config.episodes, **options, **env_source(source))
    picks = picks_in_frame(network_of(source, rng))
    if config.masked:
        return MaskablePPO(MaskedPlannerPolicy, env, n_steps=picks, **ppo_settings(config, network))
    return PPO(PlainPlannerPolicy, env, n_steps=picks, **ppo_settings(config, network))


def picks_in_frame(net: Network) -> int:
    """Return the steps of a `TDMANode-v0` episode: one in each slot for each cluster not fixed."""
    return (net.clusters - len(net.fixed)) * net.slots


class _LogitsAndValue(BaseFeaturesExtractor):
    """A features extractor whose features are a policy network's logits, and then its value."""

    def __init__(self, observation_space: spaces.Dict, network: nn.Module) -> None:
        """Keep the policy network, whose outputs are to be the features."""
        super().__init__(observation_space, 1)  # the width of stock heads, which are dropped
        self.network = network

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        """Return the network's logits and value side by side: (batch, actions + 1)."""
        return torch.cat(self.network(observation), dim=1)


class FeatureSlice(nn.Module):
    """A head with no weights, which passes on some columns of its input."""

    def __init__(self, columns: slice) -> None:
        """Keep the slice of the input's columns that is passed on."""
        super().__init__()
        self.columns = columns

    def forward(self, features: Tensor) -> Tensor:
        """Return the stored slice of the columns of a batch of features."""
        return features[:, self.columns]


class _SlicedHeads:
    """A mixin for a policy, whose heads then just pass on the logits and the value of `network`.

    The stock heads' weights would depend on the number of slots. The network comes in
    `policy_kwargs`, so that models of several sizes can share it.
    """

    action_net: Any
    value_net: Any

    def __init__(self, *arguments: Any, network: nn.Module, **options: Any) -> None:
        """Build the policy round `network`, with heads that only pass on its logits and value.

        Any `net_arch`, `ortho_init` or features extractor among the options is overridden.
        """
        options |= {
            "net_arch": [],
            "ortho_init": False,
            "features_extractor_class": _LogitsAndValue,
            "features_extractor_kwargs": {"network": network},
        }
        super().__init__(*arguments, **options)
        self.action_net = FeatureSlice(slice(-1))
        self.value_net = FeatureSlice(slice(-1, None))


class MaskedPlannerPolicy(_SlicedHeads, MaskableActorCriticPolicy):
    """A policy network for frames, as a policy of MaskablePPO."""


class PlainPlannerPolicy(_SlicedHeads, ActorCriticPolicy):
    """A policy network for frames, as a policy of plain PPO."""


# Released pickles use these names. They are not in `moved`, which must not import PyTorch.
Columns = FeatureSlice
_Output = _LogitsAndValue
