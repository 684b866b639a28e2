"""Every policy network takes an observation as arrays or as tensors."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn


def as_tensors(observation: Mapping[str, Any], network: nn.Module) -> dict[str, Tensor]:
    """On the network's device, and in its precision."""
    weights = next(network.parameters())
    return {
        key: torch.as_tensor(value, dtype=weights.dtype, device=weights.device)
        for key, value in observation.items()
    }
