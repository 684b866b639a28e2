"""Running a policy network: on arrays or tensors, and on few threads."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


class SizedNetwork(nn.Module):
    """One of our own policy networks, which two numbers describe."""

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__()
        self.width, self.rounds = width, rounds

    @property
    def architecture(self) -> dict[str, int]:
        return {"width": self.width, "rounds": self.rounds}


def as_tensors(observation: Mapping[str, Any], network: nn.Module) -> dict[str, Tensor]:
    """On the network's device, and in its precision."""
    return tensors_like(next(network.parameters()), observation)


def tensors_like(weights: Tensor, observation: Mapping[str, Any]) -> dict[str, Tensor]:
    kind: dict[str, Any] = {"dtype": weights.dtype, "device": weights.device}
    return {key: torch.as_tensor(value, **kind) for key, value in observation.items()}


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """On tensors this small, more threads gain little, and crawl when the cores are busy."""
    theirs = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(theirs)


@contextmanager
def for_inference() -> Iterator[None]:
    with torch.inference_mode(), torch_threads(1):
        yield
