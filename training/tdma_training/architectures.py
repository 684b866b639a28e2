"""The kinds of policy network, by the names that checkpoints and `--policy` use.

A kind is a torch module with a property `architecture`: the keywords that build it again.
"""

from torch import nn

from tdma_training.frames.planner import Planner
from tdma_training.frames.whole_frame import WholeFramePlanner
from tdma_training.traffic.dispatcher import Dispatcher
from tdma_training.traffic.local import LocalDispatcher

FRAME_KINDS: dict[str, type[nn.Module]] = {"planner": Planner, "whole-frame": WholeFramePlanner}
TRAFFIC_KINDS: dict[str, type[nn.Module]] = {"dispatcher": Dispatcher, "local": LocalDispatcher}
KINDS: dict[str, type[nn.Module]] = {**FRAME_KINDS, **TRAFFIC_KINDS}


def kind_of(network: nn.Module) -> str:
    return next(name for name, kind in KINDS.items() if type(network) is kind)
