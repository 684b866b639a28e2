"""Every kind of policy network, by the name that checkpoints use."""

from typing import Any

from torch import nn

from tdma_gym.errors import InputError, one_of
from tdma_training.config import TrainConfig
from tdma_training.frames.task import FrameTask
from tdma_training.own.architectures import OWN_FOR_FRAMES, OWN_FOR_TRAFFIC
from tdma_training.task import Architecture, Task
from tdma_training.traffic.task import TrafficTask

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
