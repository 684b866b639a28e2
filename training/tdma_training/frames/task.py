"""The task of filling one frame."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from torch import nn

from tdma_baselines import Suite, solve_many
from tdma_baselines.frames.solvers.anneal import anneal
from tdma_baselines.scoring.suites import Reference
from tdma_baselines.search.climbing import local_optimum
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import problem_of, schedule_of
from tdma_gym.networks.network import Network
from tdma_gym.support.caller import flag
from tdma_training.config import TrainConfig
from tdma_training.frames.planner import Planner
from tdma_training.frames.policy import TrainedPolicy
from tdma_training.frames.ppo import pick_model
from tdma_training.frames.whole_frame import WholeFramePlanner
from tdma_training.frames.whole_frame_ppo import whole_frame_model
from tdma_training.mixtures import Part, Source, Variety, network_of, parts_of, source_of
from tdma_training.task import Architecture, Holdout, ProblemFiles

# The effort that goes into the best schedule of each validation network.
_ANNEALING_SWEEPS = 2000
_SECONDS_TO_SOLVE = 5.0


class FrameTask:
    """The `Task` of filling a frame. Each batch has one size, and a mixture's parts take turns."""

    architectures: ClassVar[Mapping[str, Architecture]] = {
        "planner": Architecture(Planner, TrainedPolicy, pick_model, always_masked=False),
        "whole-frame": Architecture(WholeFramePlanner, TrainedPolicy, whole_frame_model),
    }

    def __init__(self, source: Source, config: TrainConfig) -> None:
        """Keep the source of networks and the settings, and give each of its scenarios a turn."""
        self._source, self._parts, self._config = source, parts_of(source), config
        self.turns = len(self._parts)

    def model(
        self, architecture: Architecture, network: nn.Module, batch: int, rng: np.random.Generator
    ) -> OnPolicyAlgorithm:
        """Return the algorithm for the numbered batch, on the scenario whose turn it is."""
        source = source_of(self._parts[batch % len(self._parts)], rng)
        return architecture.algorithm(network, source, self._config, rng)

    def holdouts(self) -> list[Holdout]:
        """Return networks to validate on, each with the utility of its best known schedule.

        Each scenario or variety that is trained on gives one set, and all sets count alike. A run
        on one network is validated on that network.
        """
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1,)))
        holdouts = []
        for part in self._parts:
            networks = [network_of(part, rng) for _ in range(self._validation_count(part))]
            if isinstance(part, Variety):
                utilities = [_annealed_utility(net) for net in networks]
            else:
                utilities = _solved_utilities(networks)
            references = [
                Reference(best=utility, bound=float(net.weights.sum()), proved=False)
                for net, utility in zip(networks, utilities, strict=True)
            ]
            holdouts.append(Holdout(Suite("validation", "", networks, references), weight=1))
        return holdouts

    def scoring_options(self, files: ProblemFiles) -> list[str]:
        """Return the flags of `tdma-gym evaluate` for the run's network or one named scenario.

        For any other source the list is empty.
        """
        if isinstance(self._source, Network):
            return [flag("network"), files.network]
        return [flag("suite"), self._source] if isinstance(self._source, str) else []

    def _validation_count(self, part: Part) -> int:
        """Return how many networks of a scenario or variety to validate on, or 1 for a network.

        Unless the settings give the number, larger networks get fewer.
        """
        if isinstance(part, Network):
            return 1
        if self._config.validation_networks:
            return self._config.validation_networks
        if isinstance(part, Variety):
            return 32
        size = part.clusters * part.slots
        if size <= 40:
            return 512
        return 32 if size <= 80 else 4


def _solved_utilities(networks: list[Network]) -> list[float]:
    """Return the best utility that the exact solver finds in a few seconds for each network."""
    solutions = solve_many(networks, time_limit=_SECONDS_TO_SOLVE, jobs=1, progress=False)
    return [solution.utility for solution in solutions]


def _annealed_utility(net: Network) -> float:
    """Return the utility of a schedule found by annealing, with no proof that it is the best.

    A variety needs many networks, of any size: too many to spend time on proofs.
    """
    problem, rng, no_deadline = problem_of(net), np.random.default_rng(0), Deadline()
    start = local_optimum(problem, rng, no_deadline)
    annealed = anneal(problem, start, rng, no_deadline, _ANNEALING_SWEEPS)
    return net.utility(schedule_of(net, problem, annealed))
