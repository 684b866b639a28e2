"""Which network each copy of an environment is playing."""

from collections.abc import Sequence
from typing import overload

import gymnasium
import numpy as np

from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import NetworkBatch, Scenario
from tdma_gym.support.arrays import Ints


class EpisodeNetworks(Sequence[Network]):
    """The network of each copy's current episode.

    Episodes start from arrays, drawn many at once. A `Network` is built only when it is asked
    for, and is then the same object until that copy starts again.
    """

    def __init__(self, source: Scenario | Network, copies: int) -> None:
        """Keep the scenario or network to play. No copy has a network until `start` gives one."""
        self._source = source
        self._batch = np.full(copies, None, dtype=object)  # the `NetworkBatch` of each copy
        self._row = np.zeros(copies, dtype=int)  # the copy's row in that batch

    def draw(self, rng: np.random.Generator) -> Network:
        """Return a new network from the scenario, or the one network that all episodes use."""
        return self._source if isinstance(self._source, Network) else self._source.sample(rng)

    def start(
        self, copies: Ints, rng: np.random.Generator, given: Sequence[Network | None] | None = None
    ) -> list[tuple[Ints, NetworkBatch]]:
        """Give these copies the `given` networks, or newly drawn ones where none is given.

        Returns:
            The networks in batches, each as a pair of the copies that play it and the batch.
        """
        if given is not None:
            batches = [NetworkBatch.of(self.draw(rng) if net is None else net) for net in given]
        elif isinstance(self._source, Network):
            batches = [NetworkBatch.of(self._source, len(copies))]
        else:
            batches = self._source.sample_batches(rng, len(copies))
        started, end = [], 0
        for batch in batches:
            size = len(batch.snr)
            own_copies = copies[end : end + size]
            end += size
            if size == 1:  # the single environment's every reset: scalars are the quicker
                copy = own_copies.item()
                self._batch[copy], self._row[copy] = batch, 0
            else:
                self._batch[own_copies], self._row[own_copies] = batch, np.arange(size)
            started.append((own_copies, batch))
        return started

    def __len__(self) -> int:
        """Return the number of copies of the environment, started or not."""
        return len(self._batch)

    @overload
    def __getitem__(self, copy: int) -> Network: ...
    @overload
    def __getitem__(self, copy: slice) -> list[Network]: ...
    def __getitem__(self, copy: int | slice) -> Network | list[Network]:
        """Return the network of a copy's current episode, or a list for a slice of copies.

        A copy that has not started raises `ResetNeeded`.
        """
        if isinstance(copy, slice):
            return [self[index] for index in range(len(self))[copy]]
        batch = self._batch[copy]
        if batch is None:
            raise gymnasium.error.ResetNeeded("there is no network until reset() is called")
        return batch.network(int(self._row[copy]))
