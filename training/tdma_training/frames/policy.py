"""The trained scheduler for frames."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tdma_gym.envs.vector import group_alike
from tdma_gym.errors import whole_number
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints

_LINKS_AT_ONCE = 2**18  # of (clusters × slots)² each: about what the CPU's cache holds


class TrainedPolicy:
    """A trained scheduler for networks of any size; see `load_policy`."""

    def __init__(self, planner: Any, name: str = "policy") -> None:
        self._planner, self.name = planner, name

    @property
    def module(self) -> Any:
        """The PyTorch module, which takes a batch of observations."""
        return self._planner

    def schedule(self, net: Network, samples: int = 1, seed: int = 0) -> Ints:
        """The greedy schedule, or the best of it and `samples - 1` sampled ones.

        Each sampled schedule takes the clusters in a new random order, with noise on the logits.
        """
        return self.schedule_many([net], samples, seed)[0]

    def schedule_many(
        self, networks: Sequence[Network], samples: int = 1, seed: int = 0
    ) -> list[Ints]:
        """`schedule` for each network, in batches, which is far quicker."""
        whole_number("samples", samples, 1)
        tries, orders, noise = [], [], []
        for net in networks:
            rng = np.random.default_rng(whole_number("seed", seed))  # the same in any batch
            for sample in range(samples):
                order = rng.permutation(net.clusters) if sample else np.arange(net.clusters)
                tries.append(_reordered(net, order) if sample else net)
                orders.append(np.argsort(order))
                noise.append(int(rng.integers(2**62)) if sample else None)
        built: dict[int, tuple[float, Ints]] = {}
        for group in group_alike(tries):
            fitting = _LINKS_AT_ONCE // tries[group[0]].candidates.size ** 2
            size = max(fitting, self._decoder.smallest_batch)
            for batch in (group[start : start + size] for start in range(0, len(group), size)):
                made = self._decoder.schedules([tries[i] for i in batch], [noise[i] for i in batch])
                for index, table in zip(batch, made, strict=True):
                    utility = tries[index].utility(table) if samples > 1 else 0.0
                    built[index] = utility, table[:, orders[index]]
        return [
            max((built[start + i] for i in range(samples)), key=lambda pair: pair[0])[1]
            for start in range(0, len(tries), samples)
        ]

    def __call__(self, observation: dict[str, Floats]) -> int:
        """The greedy action for an observation of `TDMANode-v0`."""
        legal = observation["turn"] @ observation["free"].reshape(len(observation["turn"]), -1)
        batch = {key: value[None] for key, value in observation.items()}
        logits = self._decoder.logits(batch)[0]
        return int(np.where(legal > 0, logits, -np.inf).argmax())

    @cached_property
    def _decoder(self) -> Any:
        return self._planner.decoder(self._planner)


def _reordered(net: Network, order: Ints) -> Network:
    """The same nodes, with cluster `order[k]` as cluster k."""
    new = np.argsort(order)
    return Network(
        net.snr[:, order],
        new[net.cluster],
        net.slots,
        net.threshold_db,
        weights=net.weights,
        fixed={int(new[cluster]): column for cluster, column in net.fixed.items()},
    )
