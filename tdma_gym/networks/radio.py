"""The packet-loss model. Equation (5) is written here, and elsewhere only in a rechecker.

A packet's chance of success is a product: one factor for the noise, and one for each interferer.
Powers are means over the Rayleigh fading, relative to the sink's noise. `margin` is a sender's
power at its own sink divided by the threshold Θ.

    1 − P_loss = exp(−1 / margin) × the product of margin / (margin + an interferer's power)
"""

import math

import numpy as np

from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel, shared

DEFAULT_THRESHOLD_DB = 4.82
_TINY = 1e-300  # the least margin


@inline_kernel
def link_margin(snr: float, threshold: float) -> float:
    """Return a sender's margin: its power at its own sink, over the linear threshold Θ.

    It is never zero, so that a node that its sink cannot hear needs no special case.
    """
    return max(snr / threshold, _TINY)


def normalised_powers(snr: Floats, own_sink: Ints, threshold: float) -> Floats:
    """Return a copy of `snr` in which each sender's power at its own sink is its margin.

    As in `link_margin`, a margin is never zero. The powers at other sinks stay as they are.

    Args:
        snr: (..., senders, clusters): one SNR matrix, or a stack of them.
        own_sink: (senders): the cluster of each sender.
        threshold: Θ, as a ratio of powers.
    """
    power = np.array(snr)
    at_own_sink = ..., np.arange(len(own_sink)), own_sink
    power[at_own_sink] = np.maximum(power[at_own_sink] / threshold, _TINY)
    return power


@inline_kernel
def survives_noise(margin: float) -> float:
    """Return a sender's success chance with no interferer: the numerator of equation (5).

    That is exp(−1 / margin), where `margin` is its power at its sink over the threshold.
    """
    return math.exp(-1.0 / margin) if margin > 1e-3 else 0.0  # there exp gives 0 too, but slowly


@inline_kernel
def survives_interferer(margin: float, interference: float) -> float:
    """Return the interference factor: what one interferer multiplies a success chance by.

    `interference` is the interferer's power at the sender's sink. This is one factor of the
    denominator of equation (5), inverted.
    """
    return margin / (margin + interference)


@kernel
def chances_alone(margins: Floats) -> Floats:
    """Return the success chance with no interferer, for each of these margins."""
    chances = np.empty(len(margins))
    for index, margin in enumerate(margins):
        chances[index] = survives_noise(margin)
    return chances


@kernel
def success_chances(snr: Floats, threshold: float, schedule: Ints) -> Floats:
    """Return every node's success chance, 1 − P_loss, under a schedule; 0 if it does not send."""
    success = np.zeros(len(snr))
    for slot in schedule:
        for sink, node in enumerate(slot):
            if node < 0:
                continue
            margin = link_margin(snr[node, sink], threshold)
            chance = survives_noise(margin)
            for other in slot:
                if other >= 0 and other != node:
                    chance *= survives_interferer(margin, snr[other, sink])
            success[node] = chance
    return success


@shared
def success_factors(snr: Floats, threshold: float, candidates: Ints) -> tuple[Floats, Floats]:
    """Return the two lookups from which any slot's success chances are multiplied together.

    Both are indexed by position in the flattened `candidates`, silences included. `alone[v]` is v's
    success chance in an otherwise empty slot. `interference_factors[u, v]` is the factor by which u
    multiplies it, and is 1 within a cluster.
    """
    alone = np.empty(candidates.size)
    interference_factors = np.empty((candidates.size, candidates.size))
    _fill_factors(snr, threshold, candidates, alone, interference_factors)
    return alone, interference_factors


@kernel
def _fill_factors(
    snr: Floats, threshold: float, candidates: Ints, alone: Floats, interference_factors: Floats
) -> None:
    """Overwrite `alone` with success chances in an empty slot, and fill `interference_factors`.

    Both are indexed by position in the flattened `candidates`. `interference_factors[u, v]` is what
    u multiplies v's chance by: 1 within a cluster, or if either is a silence.
    """
    clusters, slots = candidates.shape
    alone[:] = 0.0
    interference_factors[:] = 1.0
    for sink in range(clusters):
        for place in range(slots):
            node = candidates[sink, place]
            victim = sink * slots + place  # the node's item
            if node < 0:
                continue
            margin = link_margin(snr[node, sink], threshold)
            alone[victim] = survives_noise(margin)
            for cluster in range(clusters):
                for other_place in range(slots):
                    other = candidates[cluster, other_place]
                    if cluster != sink and other >= 0:
                        factor = survives_interferer(margin, snr[other, sink])
                        interference_factors[cluster * slots + other_place, victim] = factor
