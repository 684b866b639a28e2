"""Which network each copy of an environment is playing."""

from collections.abc import Sequence
from typing import Any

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
        self._source = source
        self._batch = np.full(copies, None, dtype=object)
        self._row = np.zeros(copies, dtype=int)

    def draw(self, rng: np.random.Generator) -> Network:
        return self._source if isinstance(self._source, Network) else self._source.sample(rng)

    def start(
        self, copies: Ints, rng: np.random.Generator, given: Sequence[Network | None] | None = None
    ) -> list[tuple[Ints, NetworkBatch]]:
        """Give these copies the `given` networks, or new ones. Returns each batch's copies."""
        if given is not None:
            batches = [NetworkBatch.of(self.draw(rng) if net is None else net) for net in given]
        elif isinstance(self._source, Network):
            batches = [NetworkBatch.of(self._source, len(copies))]
        else:
            batches = self._source.sample_batches(rng, len(copies))
        started, end = [], 0
        for batch in batches:
            size = len(batch.snr)
            members, end = copies[end : end + size], end + size
            if size == 1:  # the single environment's every reset: scalars are the quicker
                copy = members.item()
                self._batch[copy], self._row[copy] = batch, 0
            else:
                self._batch[members], self._row[members] = batch, np.arange(size)
            started.append((members, batch))
        return started

    def __len__(self) -> int:
        return len(self._batch)

    def __getitem__(self, copy: Any) -> Any:
        if isinstance(copy, slice):
            return [self[index] for index in range(len(self))[copy]]
        batch = self._batch[copy]
        if batch is None:
            raise gymnasium.error.ResetNeeded("there is no network until reset() is called")
        return batch.network(int(self._row[copy]))
