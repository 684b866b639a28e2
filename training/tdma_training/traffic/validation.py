"""The instances on which checkpoints for traffic are chosen: neither trained on nor in a suite."""

from typing import Any

import numpy as np
import torch

from tdma_baselines import score
from tdma_baselines.scoring.traffic.suites import traffic_suite_of
from tdma_gym.errors import InputError
from tdma_gym.network import Network
from tdma_gym.traffic import Traffic
from tdma_training.mixtures import Part, network_of
from tdma_training.runs.loading import policy_of
from tdma_training.traffic.sources import Load, traffic_on

_SECONDS_TO_BOUND = 5.0
_SLOTS_PLAYED = 240  # of each instance: a short one is played again, with other fading
# Fixed, so that runs with different seeds are measured on the same instances.
_SEED = np.random.SeedSequence(0, spawn_key=(2,))


class TrafficValidation:
    """Parts and loads count as often as they are listed. The policy sees no bound's prices."""

    def __init__(self, parts: list[Part | Network], loads: list[Load], count: int | None) -> None:
        rng = np.random.default_rng(_SEED)
        self._suites, self._shares = [], []
        for part in _distinct(parts):
            for load in _distinct(loads):
                pairs = [(net, traffic_on(net, load, rng)) for net in _draw(part, load, count, rng)]
                if pairs := [(net, traffic) for net, traffic in pairs if traffic.worth(net).any()]:
                    self._suites.append(traffic_suite_of(pairs, _SECONDS_TO_BOUND, jobs=1))
                    self._shares.append(parts.count(part) * loads.count(load))
        if not self._suites:
            raise InputError("the traffic has no packet of any worth, so nothing can be learned")

    def gap(self, network: torch.nn.Module) -> float:
        """The mean gap between the greedy policy's credit and the bound."""
        gaps = []
        for suite in self._suites:
            episodes = min(max(_SLOTS_PLAYED // suite.traffics[0].horizon, 1), 32)
            board = score(policy_of(network), suite, baselines=[], episodes=episodes)
            gaps.append(board.rows[0].gap_to_bound)
        return float(np.average(gaps, weights=self._shares))


def largest_size(part: Part | Network) -> int:
    """Clusters × slots."""
    return int(np.max(part.clusters) * np.max(part.slots))


def _distinct(items: list[Any]) -> list[Any]:
    return [item for index, item in enumerate(items) if item not in items[:index]]


def _draw(
    part: Part | Network, load: Load, count: int | None, rng: np.random.Generator
) -> list[Network]:
    if isinstance(part, Network) and isinstance(load, Traffic):
        return [part]
    if count is None:
        count = 16 if largest_size(part) <= 40 else 2
    return [network_of(part, rng) for _ in range(count)]
