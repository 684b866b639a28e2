"""Every kind of policy network, by the name that checkpoints use.

Each task lists our own kinds. Those that wrap a user's module are added here.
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
from tdma_training.copy_groups import Deal, GroupedEnv, GroupedPPO
from tdma_training.frames.ppo import picks_in_frame
from tdma_training.frames.task import FrameTask
from tdma_training.mixtures import env_source, network_of
from tdma_training.own.networks import OwnFrameNetwork, OwnLocalNetwork, OwnTrafficNetwork
from tdma_training.own.policies import OwnFramePolicy, OwnLocalPolicy, OwnTrafficPolicy
from tdma_training.own.ppo import GROUP, own_model
from tdma_training.task import Architecture, Task
from tdma_training.traffic.task import TrafficTask


def _own_frame_model(
    network: nn.Module, source: Scenario | Network, config: TrainConfig, rng: np.random.Generator
) -> GroupedPPO:
    """Build the PPO that trains a user's module on one batch of frames, a frame for each copy."""

    def draw(group: int) -> Deal:
        """Return a network for a group of copies, with its largest weight as the rewards' divisor.

        The divisor is 1 if all weights are 0. `group` is ignored.
        """
        net = network_of(source, rng)
        return Deal({"network": net}, unit=net.weights.max() or 1)

    groups = max(round(config.episodes / GROUP), 1)
    env = GroupedEnv(
        NODE_ID,
        groups,
        GROUP,
        draw,
        reward=config.reward,
        observation_error_db=config.observation_error_db,
        **env_source(source),
    )
    steps = picks_in_frame(network_of(source, rng))
    return own_model(network, env, steps, config)


_own = partial(Architecture, settings=("policy", "policy_kwargs"), group=GROUP, same_fading=True)
OWN_FOR_FRAMES = {"own-frames": _own(OwnFrameNetwork, OwnFramePolicy, _own_frame_model)}
OWN_FOR_TRAFFIC = {
    "own-traffic": _own(OwnTrafficNetwork, OwnTrafficPolicy, own_model),
    "own-local": _own(OwnLocalNetwork, OwnLocalPolicy, own_model, [WithLocalViews], local=True),
}
_BY_TASK: dict[type, dict[str, Architecture]] = {
    FrameTask: {**FrameTask.architectures, **OWN_FOR_FRAMES},
    TrafficTask: {**TrafficTask.architectures, **OWN_FOR_TRAFFIC},
}
ARCHITECTURES = {name: known for kinds in _BY_TASK.values() for name, known in kinds.items()}


def new_network(task: Task, config: TrainConfig) -> nn.Module:
    """Build the untrained policy network that the settings name, or else the task's default.

    Raises `InputError` if the name is unknown, or a network of one's own cannot be built.
    """
    if config.policy is None or config.has_own_network:
        architecture = _first_fitting(task, config)
    else:
        ours = [*FrameTask.architectures, *TrafficTask.architectures, "graph", "module:Class"]
        architecture = ARCHITECTURES[one_of("policy", config.policy, ours)]
    return architecture.build(**{name: getattr(config, name) for name in architecture.settings})


def architecture_of(network: nn.Module, task: Task, config: TrainConfig) -> Architecture:
    """Return a policy network's architecture, or raise `InputError` if this run cannot train it."""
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
    """Return the name of a policy network's architecture, as checkpoints store it."""
    return next(name for name, known in ARCHITECTURES.items() if type(network) is known.build)


def policy_of(network: nn.Module, name: str = "policy") -> Any:
    """Wrap a policy network as the scheduler that `load_policy` gives, in evaluation mode."""
    return ARCHITECTURES[name_of(network)].policy(network.eval(), name)


def _first_fitting(task: Task, config: TrainConfig) -> Architecture:
    """Return the task's first kind of policy network that suits the settings.

    It must play one cluster's agent just if `config.local`, and wrap a user's module just if
    `config.policy` names a class. Raises `InputError` if there is none, as for local agents on
    frames.
    """
    for architecture in _BY_TASK[type(task)].values():
        wraps_a_module = "policy" in architecture.settings
        if architecture.local == config.local and wraps_a_module == config.has_own_network:
            return architecture
    raise InputError("local agents play traffic: give some to train on")
