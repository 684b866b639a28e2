"""Every kind of policy network, by the name that checkpoints and `--policy` use."""

from typing import Any

from torch import nn

from tdma_training.frames.task import FrameTask
from tdma_training.traffic.task import TrafficTask

ARCHITECTURES = {**FrameTask.architectures, **TrafficTask.architectures}


def name_of(network: nn.Module) -> str:
    return next(name for name, known in ARCHITECTURES.items() if type(network) is known.build)


def policy_of(network: nn.Module, name: str = "policy") -> Any:
    return ARCHITECTURES[name_of(network)].policy(network, name)
