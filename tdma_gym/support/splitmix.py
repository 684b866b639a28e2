"""Random bits that depend only on a seed and a counter, so that no draw shifts a later one."""

import numpy as np

from tdma_gym.support.compiled import inline_kernel


@inline_kernel
def splitmix(seed: int, counter: int) -> np.uint64:
    """Return 64 random bits: draw number `counter` of the SplitMix64 generator with this seed.

    It is from Steele, Lea and Flood, "Fast splittable pseudorandom number generators", 2014.
    """
    # These products are meant to wrap round. Uncompiled, only the operators would warn of it.
    stride = np.multiply(np.uint64(counter) + np.uint64(1), np.uint64(0x9E3779B97F4A7C15))
    bits = np.add(np.uint64(seed), stride)
    bits = np.multiply(bits ^ (bits >> np.uint64(30)), np.uint64(0xBF58476D1CE4E5B9))
    bits = np.multiply(bits ^ (bits >> np.uint64(27)), np.uint64(0x94D049BB133111EB))
    return bits ^ (bits >> np.uint64(31))


@inline_kernel
def uniform(seed: int, counter: int) -> float:
    """Return a random number in [0, 1) that depends only on `seed` and `counter`."""
    return float(splitmix(seed, counter) >> np.uint64(11)) * 2.0**-53
