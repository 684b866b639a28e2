"""Every kind of policy network, by the name that checkpoints use.

How a user's network is trained on each problem.
"""

from functools import partial
from typing import Any

import numpy as np
from torch import nn

from tdma_gym.envs.agents import WithLocalViews
from tdma_gym.envs.registration import NODE_ID
from tdma_gym.errors import InputError, one_of
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import Scenario
from tdma_training.config import TrainConfig
from tdma_training.copy_groups import Deal, GroupedEnv
from tdma_training.frames.task import FrameTask
from tdma_training.mixtures import env_source, network_of
from tdma_training.own.networks import OwnFrameNetwork, OwnLocalNetwork, OwnTrafficNetwork
from tdma_training.own.policies import OwnFramePolicy, OwnLocalPolicy, OwnTrafficPolicy
from tdma_training.own.ppo import GROUP, own_model
from tdma_training.task import Architecture, Task
from tdma_training.traffic.task import TrafficTask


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


_BY_TASK: dict[type, dict[str, Architecture]] = {
    FrameTask: {**FrameTask.architectures, **OWN_FOR_FRAMES},
    TrafficTask: {**TrafficTask.architectures, **OWN_FOR_TRAFFIC},
}
ARCHITECTURES = {name: known for table in _BY_TASK.values() for name, known in table.items()}


def new_network(task: Task, config: TrainConfig) -> nn.Module:
    """The one that the settings name, or else the task's first that is local or central."""
    if config.policy is None or config.has_own_network:
        fitting = [
            known
            for known in _BY_TASK[type(task)].values()
            if known.local == config.local
            and ("policy" in known.settings) == config.has_own_network
        ]
        if not fitting:
            raise InputError("local agents play traffic: give some to train on")
        architecture = fitting[0]
    else:
        ours = [*FrameTask.architectures, *TrafficTask.architectures, "graph", "module:Class"]
        architecture = ARCHITECTURES[one_of("policy", config.policy, ours)]
    return architecture.build(**{name: getattr(config, name) for name in architecture.settings})


def architecture_of(network: nn.Module, task: Task, config: TrainConfig) -> Architecture:
    """Refuses a network that this run cannot train."""
    name = name_of(network)
    if name not in _BY_TASK[type(task)]:
        raise InputError(
            f"{config.start_from or name} is for another problem: give traffic to train a policy "
            f"of traffic, and none for frames. This run takes {' or '.join(task.architectures)}"
        )
    architecture = ARCHITECTURES[name]
    if architecture.always_masked and not config.masked:
        raise InputError(f"the policy {config.policy or name} is always masked")
    if config.local and not architecture.local:
        raise InputError(f"the policy {config.start_from or name} is not local")
    return architecture


def name_of(network: nn.Module) -> str:
    return next(name for name, known in ARCHITECTURES.items() if type(network) is known.build)


def policy_of(network: nn.Module, name: str = "policy") -> Any:
    return ARCHITECTURES[name_of(network)].policy(network.eval(), name)
