"""What the trainer needs to know of a problem."""

from typing import Protocol

import numpy as np
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from torch import nn


class Task(Protocol):
    """A task remembers nothing that affects learning: all of that is in the network's state."""

    @property
    def kinds(self) -> dict[str, type[nn.Module]]:
        """The kinds of network that it can train. The first is the default."""

    def model(self, network: nn.Module, batch: int, rng: np.random.Generator) -> OnPolicyAlgorithm:
        """The algorithm, with its environment, that plays and learns from this batch.

        Its policy wraps `network`. The trainer gives it the optimiser, the rate and its seeds.
        """

    def gap(self, network: nn.Module) -> float:
        """The mean gap on the validation instances: the smaller, the better."""
