"""Running a policy network: on arrays or tensors, on few threads, and from fixed seeds."""

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

ArrayOrTensor = np.ndarray | Tensor


class SizedNetwork(nn.Module):
    """The base of our own policy networks, whose size is set by `width` and `rounds`."""

    def __init__(self, width: int, rounds: int) -> None:
        """Keep `width` and `rounds`, from which a network of this size can be built again."""
        super().__init__()
        self.width, self.rounds = width, rounds

    @property
    def architecture(self) -> dict[str, int]:
        """The keywords that build a network of this size."""
        return {"width": self.width, "rounds": self.rounds}


def as_tensors(observation: Mapping[str, ArrayOrTensor], network: nn.Module) -> dict[str, Tensor]:
    """Convert an observation to tensors, on the policy network's device and in its precision."""
    weights = next(network.parameters())
    kind: dict[str, Any] = {"dtype": weights.dtype, "device": weights.device}
    return {key: torch.as_tensor(value, **kind) for key, value in observation.items()}


def gumbel_like(logits: Tensor) -> Tensor:
    """Draw Gumbel noise in the logits' shape. The argmax of their sum samples the softmax."""
    return -torch.empty_like(logits).exponential_().clamp(min=1e-20).log()


def has_values(tensor: Tensor) -> bool:
    """Return whether a tensor holds numbers, which a lazy layer's does not until it is called."""
    return not isinstance(tensor, nn.UninitializedParameter | nn.UninitializedBuffer)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the generators of PyTorch, NumPy and Python within the block, and then restore them."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed_all(seed)
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Have PyTorch use `count` CPU threads within the block.

    On tensors as small as ours, more threads gain little, and crawl when the cores are busy.
    """
    previous = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(previous)


@contextmanager
def for_inference() -> Iterator[None]:
    """Run the block in PyTorch's inference mode, on one thread."""
    with torch.inference_mode(), torch_threads(1):
        yield
