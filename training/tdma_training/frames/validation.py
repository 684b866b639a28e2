"""The networks on which checkpoints are chosen. They are neither trained on nor in any suite."""

import numpy as np

from tdma_baselines import solve_many
from tdma_baselines.search.climbing import local_optimum
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import problem_of, schedule_of
from tdma_baselines.solvers.anneal import anneal
from tdma_gym.network import Network
from tdma_training.frames.policy import TrainedPolicy
from tdma_training.mixtures import Part, Variety, network_of

_SWEEPS = 2000
_SECONDS_TO_SOLVE = 5.0
# Fixed, so that runs with different seeds are measured on the same networks.
_SEED = np.random.SeedSequence(0, spawn_key=(1,))


class Validation:
    """A run on one given network is validated on that network. Parts of a mixture count alike."""

    def __init__(self, source: list[Part] | Network, count: int | None) -> None:
        rng = np.random.default_rng(_SEED)
        parts: list[Part] | list[Network] = [source] if isinstance(source, Network) else source
        self._networks: list[Network] = []
        self._shares: list[float] = []
        best: list[float] = []
        for part in parts:
            networks = [network_of(part, rng) for _ in range(_how_many(part, count))]
            self._networks += networks
            self._shares += [1 / len(networks)] * len(networks)
            if isinstance(part, Variety):
                best += map(_annealed, networks)
            else:
                best += _solved(networks)
        self._best = np.array(best)

    def gap(self, policy: TrainedPolicy) -> float:
        """Mean gap to the optimum, or to the best schedule that a solver found."""
        schedules = policy.schedule_many(self._networks)
        utility = np.array(list(map(Network.utility, self._networks, schedules)))
        gaps = (self._best - utility) / np.where(self._best > 0, self._best, 1)
        return float(np.average(gaps, weights=self._shares))


def _how_many(part: Part | Network, asked: int | None) -> int:
    if isinstance(part, Network):
        return 1
    if asked:
        return asked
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
