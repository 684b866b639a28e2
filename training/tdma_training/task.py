"""What the trainer needs to know of a problem, and of a kind of policy network."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from torch import nn

from tdma_baselines import Suite
from tdma_training.config import TrainConfig


class Architecture(NamedTuple):
    """A kind of policy network, with all that is needed to train it and to play it.

    Attributes:
        build: The network's class. Its property `architecture` has the keywords that build it.
        policy: Makes what `load_policy` gives, from a network and a name.
        algorithm: Makes the algorithm that learns from one batch. Its task gives the arguments.
        wrappers: What goes round the vector environment that the network learns in.
        always_masked: Whether illegal actions are hidden from it, so that `masked` must be True.
        local: Whether each cluster decides from its own view.
        settings: The names of the fields of `TrainConfig` that `build` takes.
        group: How many copies play one instance, where the algorithm has groups.
        same_fading: Whether the copies of a group have the same fading too.
    """

    build: type[nn.Module]
    policy: Callable[[Any, str], Any]
    algorithm: Callable[..., OnPolicyAlgorithm]
    wrappers: Sequence[Callable[..., Any]] = ()
    always_masked: bool = True
    local: bool = False
    settings: Sequence[str] = ("width", "rounds")
    group: int = 4
    same_fading: bool = False


class Holdout(NamedTuple):
    """Instances on which checkpoints are chosen: neither trained on nor in any frozen suite.

    Attributes:
        suite: The instances, with their bounds.
        weight: What their mean gap counts for in the validation gap.
        episodes: With traffic, how many to play of each instance.
    """

    suite: Suite
    weight: float
    episodes: int | None = None


class ProblemFiles(NamedTuple):
    """The paths at which a run keeps its one network, its packets and its links, if it has them."""

    network: str
    traffic: str
    links: str


class Task(Protocol):
    """A problem to train on: it makes each batch's algorithm, and the instances to validate on.

    A task remembers nothing that affects learning: all of that is in the network's state.

    Attributes:
        architectures: The policy networks that suit it, by name. The first is the default.
        turns: The number of batches in which each of its scenarios and objectives has had a turn.
    """

    architectures: ClassVar[Mapping[str, Architecture]]
    turns: int

    def model(
        self, architecture: Architecture, network: nn.Module, batch: int, rng: np.random.Generator
    ) -> OnPolicyAlgorithm:
        """Return the algorithm, with its environment, that plays and learns the numbered batch.

        Its policy wraps `network`. The trainer gives it the optimiser, the rate and its seeds.
        """

    def holdouts(self) -> list[Holdout]:
        """Return the instances to validate on, which are the same whatever a run's seed."""

    def scoring_options(self, files: ProblemFiles) -> list[str]:
        """Return the flags of `tdma-gym evaluate` that score a run on what it was trained on."""


def ppo_settings(config: TrainConfig, network: nn.Module) -> dict[str, Any]:
    """Return the keywords of Stable-Baselines3's PPO that every algorithm starts from."""
    return {
        "batch_size": config.minibatch,
        "n_epochs": config.epochs,
        "gamma": 1.0,
        "gae_lambda": config.gae_lambda,
        "ent_coef": config.entropy,
        "policy_kwargs": {"network": network},
        "device": next(network.parameters()).device,
    }
