"""How a user's network is trained on each problem."""

from functools import partial
from typing import Any

import numpy as np
from torch import nn

from tdma_gym.envs.agents import WithLocalViews
from tdma_gym.envs.registration import NODE_ID
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import Scenario
from tdma_training.config import TrainConfig
from tdma_training.copy_groups import Deal, GroupedEnv
from tdma_training.mixtures import env_source, network_of
from tdma_training.own.networks import OwnFrameNetwork, OwnLocalNetwork, OwnTrafficNetwork
from tdma_training.own.policies import OwnFramePolicy, OwnLocalPolicy, OwnTrafficPolicy
from tdma_training.own.ppo import GROUP, own_model
from tdma_training.task import Architecture


def _frame_model(
    network: nn.Module, source: Scenario | Network, config: TrainConfig, rng: np.random.Generator
) -> Any:
    def draw(group: int) -> Deal:
        net = network_of(source, rng)
        return Deal({"network": net}, unit=net.weights.max() or 1)

    options: dict[str, Any] = {"reward": config.reward, **env_source(source)}
    options["observation_error_db"] = config.observation_error_db
    env = GroupedEnv(NODE_ID, max(round(config.episodes / GROUP), 1), GROUP, draw, **options)
    example = network_of(source, rng)
    return own_model(network, env, (example.clusters - len(example.fixed)) * example.slots, config)


_own = partial(Architecture, settings=("policy", "policy_kwargs"), group=GROUP, same_fading=True)
OWN_FOR_FRAMES = {"own-frames": _own(OwnFrameNetwork, OwnFramePolicy, _frame_model)}
OWN_FOR_TRAFFIC = {
    "own-traffic": _own(OwnTrafficNetwork, OwnTrafficPolicy, own_model),
    "own-local": _own(OwnLocalNetwork, OwnLocalPolicy, own_model, [WithLocalViews], local=True),
}
