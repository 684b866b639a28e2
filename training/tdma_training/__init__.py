"""PPO training and trained policies. The names below are the public ones.

They load on first use, so that the command line starts without PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tdma_training import moved

if TYPE_CHECKING:
    from tdma_training.config import TrainConfig
    from tdma_training.frames.planner import Planner
    from tdma_training.frames.policy import TrainedPolicy
    from tdma_training.mixtures import Variety
    from tdma_training.own.graph_network import GraphNetwork
    from tdma_training.runs.curves import plot_curves
    from tdma_training.runs.loading import load_policy
    from tdma_training.runs.trainer import resume, train
    from tdma_training.sb3.graph_policy import GraphPolicy
    from tdma_training.traffic.policy import LocalPolicy, TrafficPolicy
    from tdma_training.vec_env import TDMAVecEnv

# The module that defines each public name.
_MODULES = {
    "GraphNetwork": "own.graph_network",
    "GraphPolicy": "sb3.graph_policy",
    "LocalPolicy": "traffic.policy",
    "Planner": "frames.planner",
    "TDMAVecEnv": "vec_env",
    "TrafficPolicy": "traffic.policy",
    "TrainConfig": "config",
    "TrainedPolicy": "frames.policy",
    "Variety": "mixtures",
    "load_policy": "runs.loading",
    "plot_curves": "runs.curves",
    "resume": "runs.trainer",
    "train": "runs.trainer",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    """Import a public name from its module, when it is first used."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    """List the public names, including those that have not been imported yet."""
    return __all__
