"""The task of filling one frame."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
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
from tdma_training.task import Architecture, Holdout

_SWEEPS = 2000
_SECONDS_TO_SOLVE = 5.0


class FrameTask:
    """A `Task`. Each batch is of one size, and the parts of a mixture take turns."""

    architectures: ClassVar[Mapping[str, Architecture]] = {
        "planner": Architecture(Planner, TrainedPolicy, pick_model, always_masked=False),
        "whole-frame": Architecture(WholeFramePlanner, TrainedPolicy, whole_frame_model),
    }

    def __init__(self, source: Source, config: TrainConfig) -> None:
        self._source, self._parts, self._config = source, parts_of(source), config
        self.turns = len(self._parts)

    def model(
        self, architecture: Architecture, network: nn.Module, batch: int, rng: np.random.Generator
    ) -> Any:
        source = source_of(self._parts[batch % len(self._parts)], rng)
        return architecture.algorithm(network, source, self._config, rng)

    def holdouts(self) -> list[Holdout]:
        """A run on one network is validated on that network. Parts of a mixture count alike."""
        rng, holdouts = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1,))), []
        for part in self._parts:
            networks = [network_of(part, rng) for _ in range(self._how_many(part))]
            best = map(_annealed, networks) if isinstance(part, Variety) else _solved(networks)
            bounds = [float(net.weights.sum()) for net in networks]
            references = [Reference(*known, False) for known in zip(best, bounds, strict=True)]
            holdouts.append(Holdout(Suite("validation", "", networks, references), share=1))
        return holdouts

    def scoring_options(self, network_file: str, traffic_file: str, links_file: str) -> list[str]:
        if isinstance(self._source, Network):
            return [flag("network"), network_file]
        return [flag("suite"), self._source] if isinstance(self._source, str) else []

    def _how_many(self, part: Part) -> int:
        if isinstance(part, Network):
            return 1
        if self._config.validation_networks:
            return self._config.validation_networks
        if isinstance(part, Variety):
            return 32
        size = part.clusters * part.slots
        return 512 if size <= 40 else 32 if size <= 80 else 4


def _solved(networks: list[Network]) -> list[float]:
    solutions = solve_many(networks, time_limit=_SECONDS_TO_SOLVE, jobs=1, progress=False)
    return [solution.utility for solution in solutions]


def _annealed(net: Network) -> float:
    """A variety needs many networks, of any size: too many to spend time on proofs."""
    problem, rng, never = problem_of(net), np.random.default_rng(0), Deadline()
    plan = anneal(problem, local_optimum(problem, rng, never), rng, never, _SWEEPS)
    return net.utility(schedule_of(net, problem, plan))
