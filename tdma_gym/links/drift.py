"""`drift`: each link's dB wander round the network's own, as an AR(1) process.

With ρ = exp(−1 / coherence) and z standard normal, a link's *shift* in the log of its power is

    shift[0] = σ z[0],    shift[t] = ρ shift[t − 1] + σ √(1 − ρ²) z[t].

Every z follows from one seed and a counter. So an environment keeps only the present shifts, and
the same SNR matrices can be written out afterwards, for the bound. Frozen suites rely on these
draws.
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

_BITS = 16  # the random bits that choose one normal draw
PER_WORD = 64 // _BITS  # the draws that one random word of 64 bits gives


@dataclass(frozen=True)
class Drift(LinkModel):
    """The link model in which each link's dB wander round the network's own, unannounced.

    Attributes:
        sigma_db: The standard deviation of a link, in dB.
        coherence: The slots in which a link's correlation falls to 1 / e.
    """

    sigma_db: float = 6.0
    coherence: float = 10.0

    def __post_init__(self) -> None:
        """Store both as floats. Raise `InputError` unless 0 ≤ sigma_db ≤ 40 and coherence > 0."""
        vars(self).update(DriftParameters.of((self.sigma_db, self.coherence))._asdict())

    @property
    def law(self) -> DriftParameters:
        """The drift parameters, which are all that a scheduler may know of the links to come."""
        return DriftParameters(self.sigma_db, self.coherence)

    def generate(self, net: Network, horizon: int, rng: np.random.Generator) -> Links:
        """Draw a seed from `rng`, and return the `horizon` slots of links that follow from it."""
        return self.from_seed(net, horizon, int(rng.integers(2**63)))

    def from_seed(self, net: Network, horizon: int, seed: int) -> Links:
        """Return the `horizon` slots of links that an environment plays with this seed."""
        check_links_size(horizon, net.nodes, net.clusters)
        matrices = np.empty((horizon, net.snr.size))
        _fill_matrices(matrices, net.snr.ravel(), np.uint64(seed), self.factors(), normals())
        return Links(matrices.reshape(horizon, *net.snr.shape), law=self.law)

    def factors(self) -> Floats:
        """Return the coefficients of the AR(1) process for `advance`: σ, ρ and σ √(1 − ρ²).

        A link's log power has the standard deviation σ, and the correlation ρ from slot to slot.
        """
        sigma, keep = self.law.sigma, self.law.correlation()
        return np.array([sigma, keep, sigma * math.sqrt(1 - keep**2)], np.float32)

    def described(self) -> dict[str, Any]:
        """Return the name and the drift parameters as a dict for JSON."""
        return {"name": "drift", **self.law._asdict()}


@functools.cache
def normals() -> Floats:
    """Return evenly spaced quantiles of the standard normal, as a lookup for random bits.

    Looking one up is many times quicker than drawing it.
    """
    quantile, count = statistics.NormalDist().inv_cdf, 2**_BITS
    return np.array([quantile((index + 0.5) / count) for index in range(count)], np.float32)


@inline_kernel
def advance(
    shifts: Floats, row: int, links: int, slot: int, seed: int, factors: Floats, quantiles: Floats
) -> None:
    """Move each link's shift in `shifts[row]` on to `slot`, by one step of the AR(1) process.

    A *shift* is how far the log of a link's power has drifted from its mean.

    Args:
        shifts: The shifts of the slot before. A row has room for whole words of draws, so its
            length is at least `links`, rounded up to a multiple of `PER_WORD`.
        row: The row to change, in place.
        links: The number of links: nodes × clusters.
        slot: The slot to move to. Slot 0 starts afresh.
        seed: The episode's seed.
        factors: `Drift.factors()`.
        quantiles: `normals()`.
    """
    keep, fresh = (factors[1], factors[2]) if slot else (np.float32(0), factors[0])
    words = (links + PER_WORD - 1) // PER_WORD
    for word in range(words):
        bits = splitmix(seed, slot * words + word)
        for part in range(PER_WORD):
            link = np.uintp(PER_WORD * word + part)
            draw = quantiles[(bits >> np.uint64(_BITS * part)) & np.uint64(2**_BITS - 1)]
            shifts[row, link] = keep * shifts[row, link] + fresh * draw


@kernel
def _fill_matrices(
    matrices: Floats, mean: Floats, seed: Any, factors: Floats, quantiles: Floats
) -> None:
    """Fill `matrices`, (slots, links), with powers that drift at random round each link's `mean`.

    The log of each power follows an AR(1) process from `seed`, with the coefficients `factors`.
    `quantiles` is the lookup from which normal draws are taken.
    """
    shifts = np.zeros((1, len(mean) + PER_WORD), np.float32)
    for slot in range(len(matrices)):
        advance(shifts, 0, len(mean), slot, seed, factors, quantiles)
        for link in range(len(mean)):
            matrices[slot, link] = mean[link] * math.exp(np.float64(shifts[0, link]))
