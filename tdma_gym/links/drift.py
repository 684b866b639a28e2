"""`drift`: each link's dB wander round the network's own, as an AR(1) process.

With ρ = exp(−1 / coherence) and z standard normal, a link's *shift* in the log of its power is

    shift[0] = σ z[0],    shift[t] = ρ shift[t − 1] + σ √(1 − ρ²) z[t].

Every z follows from one seed and a counter. So an environment keeps only the present shifts, and
the same tables can be written out afterwards, for the bound. Frozen suites rely on these draws.
"""

import functools
import math
import statistics
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdma_gym.links.matrices import DriftParameters, Links, check_links_size
from tdma_gym.links.model import LinkModel
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import inline_kernel, kernel
from tdma_gym.support.splitmix import splitmix

_BITS = 16  # choose one normal draw, so 64 bits give four
PER_WORD = 64 // _BITS


@dataclass(frozen=True)
class Drift(LinkModel):
    """Its links are hidden. The parameters are those of `DriftParameters`."""

    sigma_db: float = 6.0
    coherence: float = 10.0

    def __post_init__(self) -> None:
        vars(self).update(DriftParameters.of((self.sigma_db, self.coherence))._asdict())

    @property
    def law(self) -> DriftParameters:
        return DriftParameters(self.sigma_db, self.coherence)

    def generate(self, net: Network, horizon: int, rng: np.random.Generator) -> Links:
        return self.from_seed(net, horizon, int(rng.integers(2**63)))

    def from_seed(self, net: Network, horizon: int, seed: int) -> Links:
        check_links_size(horizon, net.nodes, net.clusters)
        tables = np.empty((horizon, net.snr.size))
        _fill_tables(tables, net.snr.ravel(), np.uint64(seed), self.factors(), normals())
        return Links(tables.reshape(horizon, *net.snr.shape), law=self.law)

    def factors(self) -> Floats:
        """σ, ρ and σ √(1 − ρ²), for `advance`."""
        sigma, keep = self.law.sigma, self.law.correlation()
        return np.array([sigma, keep, sigma * math.sqrt(1 - keep**2)], np.float32)

    def described(self) -> dict[str, Any]:
        return {"name": "drift", **self.law._asdict()}


@functools.cache
def normals() -> Floats:
    """Evenly spaced quantiles. Looking one up is many times quicker than drawing it."""
    quantile, count = statistics.NormalDist().inv_cdf, 2**_BITS
    return np.array([quantile((index + 0.5) / count) for index in range(count)], np.float32)


@inline_kernel
def advance(
    shifts: Floats, row: int, links: int, slot: int, seed: int, factors: Floats, quantiles: Floats
) -> None:
    """Take `shifts[row]` from the slot before to this one. It has room for whole words of draws."""
    keep, fresh = (factors[1], factors[2]) if slot else (np.float32(0), factors[0])
    words = (links + PER_WORD - 1) // PER_WORD
    for word in range(words):
        bits = splitmix(seed, slot * words + word)
        for part in range(PER_WORD):
            link = np.uintp(PER_WORD * word + part)
            draw = quantiles[(bits >> np.uint64(_BITS * part)) & np.uint64(2**_BITS - 1)]
            shifts[row, link] = keep * shifts[row, link] + fresh * draw


@kernel
def _fill_tables(
    tables: Floats, mean: Floats, seed: Any, factors: Floats, quantiles: Floats
) -> None:
    shifts = np.zeros((1, len(mean) + PER_WORD), np.float32)
    for slot in range(len(tables)):
        advance(shifts, 0, len(mean), slot, seed, factors, quantiles)
        for link in range(len(mean)):
            tables[slot, link] = mean[link] * math.exp(np.float64(shifts[0, link]))
