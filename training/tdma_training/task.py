"""What the trainer needs to know of a problem, and of a kind of policy network."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from torch import nn

from tdma_baselines import Suite
from tdma_training.config import TrainConfig


class Architecture(NamedTuple):
    """A kind of policy network. Its property `architecture` has the keywords that build it."""

    build: type[nn.Module]
    policy: Callable[[Any, str], Any]  # from a network and a name, what `load_policy` gives
    algorithm: Callable[..., OnPolicyAlgorithm]  # for one batch; its task gives the arguments
    wrappers: Sequence[Any] = ()  # round the vector environment that it learns in
    always_masked: bool = True
    local: bool = False  # whether each cluster decides from its own view
    settings: Sequence[str] = ("width", "rounds")  # those of `TrainConfig` that `build` takes
    group: int = 4  # copies that play one instance, where the algorithm has groups
    same_fading: bool = False  # within a group


class Holdout(NamedTuple):
    """Instances on which checkpoints are chosen: neither trained on nor in any frozen suite."""

    suite: Suite
    share: float  # of the validation gap
    episodes: int | None = None


class Task(Protocol):
    """A task remembers nothing that affects learning: all of that is in the network's state."""

    architectures: ClassVar[Mapping[str, Architecture]]  # the first is the default
    turns: int  # batches in which each of its scenarios has had a turn

    def model(
        self, architecture: Architecture, network: nn.Module, batch: int, rng: np.random.Generator
    ) -> OnPolicyAlgorithm:
        """The algorithm, with its environment, that plays and learns from this batch.

        Its policy wraps `network`. The trainer gives it the optimiser, the rate and its seeds.
        """

    def holdouts(self) -> list[Holdout]:
        """The same in every run, so that runs with different seeds can be compared."""

    def scoring_options(self, network_file: str, traffic_file: str, links_file: str) -> list[str]:
        """Options for `tdma-gym evaluate` that score a run on what it was trained on."""


def ppo_settings(config: TrainConfig, network: nn.Module) -> dict[str, Any]:
    """The keywords of Stable-Baselines3's PPO that every algorithm starts from."""
    return {
        "batch_size": config.minibatch,
        "n_epochs": config.epochs,
        "gamma": 1.0,
        "gae_lambda": config.gae_lambda,
        "ent_coef": config.entropy,
        "policy_kwargs": {"network": network},
        "device": next(network.parameters()).device,
    }
