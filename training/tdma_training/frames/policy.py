"""The trained scheduler for frames."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from tdma_gym.envs.vector import group_alike
from tdma_gym.errors import whole_number
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_training.frames.decoding import Decoder

_PAIRS_AT_ONCE = 2**18  # of candidates: about what the CPU's cache holds


class _Variant(NamedTuple):
    """One way to schedule a network: with its clusters in some order, and with or without noise."""

    net: Network  # with the clusters in that order
    old_order: Ints  # the columns of its schedule that give one for the original network
    noise_seed: int | None  # None for greedy picks


class TrainedPolicy:
    """A trained scheduler of frames, for networks of any size.

    `load_policy` and `train` return one. Ask it for a whole `schedule`, call it on an observation
    of `TDMANode-v0`, or give it to `score`.

    Args:
        planner: The policy network, such as a `Planner`.
        name: What scoreboards call the policy. The default is `"policy"`.
    """

    def __init__(self, planner: nn.Module, name: str = "policy") -> None:
        """Keep the policy network and the name."""
        self._planner: Any = planner
        self.name = name

    @property
    def module(self) -> Any:
        """The PyTorch module, which takes a batch of observations."""
        return self._planner

    def schedule(self, net: Network, samples: int = 1, seed: int = 0) -> Ints:
        """Return the greedy schedule of a network, or the best of it and some sampled ones.

        Args:
            net: The network to schedule.
            samples: How many schedules to make. The first is greedy, and with the default of 1 it
                is the only one. Each other takes the clusters in a new random order, with noise on
                the logits.
            seed: Seeds those orders and that noise. The default is 0.

        Returns:
            The schedule of the highest utility: (slots, clusters).

        Raises:
            InputError: If `samples` is not a whole number from 1, or `seed` not one from 0.
        """
        return self.schedule_many([net], samples, seed)[0]

    def schedule_many(
        self, networks: Sequence[Network], samples: int = 1, seed: int = 0
    ) -> list[Ints]:
        """Schedule many networks as `schedule` does, but in batches, which is far quicker.

        Args:
            networks: The networks, which may differ in size.
            samples, seed: As in `schedule`. Every network starts from the same seed.

        Returns:
            A schedule for each network, in their order.

        Raises:
            InputError: As in `schedule`.
        """
        whole_number("samples", samples, 1)
        variants = [variant for net in networks for variant in _variants(net, samples, seed)]
        schedules: dict[int, Ints] = {}
        utilities: dict[int, float] = {}
        for batch in self._batches([variant.net for variant in variants]):
            nets = [variants[index].net for index in batch]
            seeds = [variants[index].noise_seed for index in batch]
            for index, schedule in zip(batch, self._decoder.schedules(nets, seeds), strict=True):
                variant = variants[index]
                utilities[index] = variant.net.utility(schedule) if samples > 1 else 0.0
                schedules[index] = schedule[:, variant.old_order]
        of_each_network = (
            range(first, first + samples) for first in range(0, len(variants), samples)
        )
        return [schedules[max(own, key=lambda index: utilities[index])] for own in of_each_network]

    def __call__(self, observation: dict[str, Floats]) -> int:
        """Choose the greedy action for one observation.

        Args:
            observation: An observation of `TDMANode-v0`.

        Returns:
            The legal action with the highest logit.
        """
        legal = observation["turn"] @ observation["free"].reshape(len(observation["turn"]), -1)
        batch = {key: value[None] for key, value in observation.items()}
        logits = self._decoder.logits(batch)[0]
        return int(np.where(legal > 0, logits, -np.inf).argmax())

    @cached_property
    def _decoder(self) -> Decoder:
        """The decoder that makes picks and schedules from the policy network's logits."""
        return self._planner.decoder(self._planner)

    def _batches(self, networks: list[Network]) -> Iterator[Sequence[int]]:
        """Yield the networks' indices in batches that are of one shape, and fit the CPU's cache."""
        for group in group_alike(networks):
            fitting = _PAIRS_AT_ONCE // networks[group[0]].candidates.size ** 2
            size = max(fitting, self._decoder.smallest_batch)
            for first in range(0, len(group), size):
                yield group[first : first + size]


def _variants(net: Network, samples: int, seed: int) -> Iterator[_Variant]:
    """Yield a network as it is, and then `samples - 1` times in a random order and with noise."""
    rng = np.random.default_rng(whole_number("seed", seed))  # the same in any batch
    yield _Variant(net, np.arange(net.clusters), noise_seed=None)
    for _ in range(samples - 1):
        order = rng.permutation(net.clusters)
        yield _Variant(_reordered(net, order), np.argsort(order), int(rng.integers(2**62)))


def _reordered(net: Network, order: Ints) -> Network:
    """Return a network of the same nodes, with cluster `order[k]` as cluster k."""
    new_number = np.argsort(order)
    return Network(
        net.snr[:, order],
        new_number[net.cluster],
        net.slots,
        net.threshold_db,
        weights=net.weights,
        fixed={int(new_number[cluster]): column for cluster, column in net.fixed.items()},
    )
