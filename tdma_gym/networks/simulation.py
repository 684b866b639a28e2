"""Packet-level simulation under Rayleigh fading and clock errors. docs/paper.md has the model."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.errors import InputError, of_type, real_array, real_number, whole_number
from tdma_gym.networks.network import Network
from tdma_gym.networks.packet_format import PacketFormat
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel

_LINKS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Simulation:
    """Means over the frames simulated, with their standard errors.

    Attributes:
        error_rate: Each node's packet error rate.
        throughput: The share of packets delivered, by weight: the paper's T.
    """

    error_rate: Floats
    error_rate_se: Floats
    throughput: float
    throughput_se: float


def simulate(
    net: Network,
    schedule: ArrayLike,
    draws: int = 1000,
    seed: int | np.random.Generator = 0,
    *,
    packet: PacketFormat | None = None,
    clock_error: float = 0.0,
    offsets: ArrayLike | None = None,
) -> Simulation:
    """Average equation (6) over `draws` frames of fading.

    Args:
        packet: The paper's by default. The network's threshold plays no part.
        clock_error: Standard deviation in symbols of each cluster's offset, new in every frame.
        offsets: A constant offset in symbols for each cluster, added to that. Positive is late.
    """
    table, packet = net.check(schedule), of_type("packet", packet or PacketFormat(), PacketFormat)
    whole_number("draws", draws, 2)
    real_number("clock_error", clock_error, 0, 1e9)
    steady = np.zeros(net.clusters) if offsets is None else real_array("offsets", offsets)
    if steady.shape != (net.clusters,) or abs(steady).max() > 1e9:
        raise InputError(f"offsets needs a number of symbols for each of {net.clusters} clusters")
    # Separate streams give every schedule and clock error the same fading.
    fading, clocks = np.random.default_rng(seed).spawn(2)
    shares = net.weights / (net.weights.sum() or 1)
    sums = np.zeros((2, net.nodes + 1))
    chunk = max(_LINKS_AT_ONCE // net.snr.size, 1)
    for done in range(0, draws, chunk):
        frames = min(chunk, draws - done)
        power = net.snr * fading.standard_exponential((frames, *net.snr.shape))
        late = np.rint(steady + clock_error * clocks.standard_normal((frames, net.clusters)))
        lost = _error_rates(power, table, late.astype(np.int64), packet.bits, packet.correctable)
        values = np.column_stack([lost, (1 - lost) @ shares])
        sums += values.sum(axis=0), (values**2).sum(axis=0)
    mean, mean_square = sums / draws
    error = np.sqrt(np.maximum(mean_square - mean**2, 0) / (draws - 1))
    return Simulation(mean[:-1], error[:-1], float(mean[-1]), float(error[-1]))


@kernel
def _error_rates(power: Floats, schedule: Ints, late: Ints, bits: int, correctable: int) -> Floats:
    """(frames, nodes). A packet is cut wherever another cluster starts a new slot."""
    frames, nodes, clusters = power.shape
    rates = np.empty((frames, nodes))
    behind, cut = np.empty(clusters, np.int64), np.empty(clusters, np.int64)
    errors, part = np.empty(correctable + 1), np.empty(correctable + 1)
    for frame in range(frames):
        for sink in range(clusters):
            # Before symbol `cut` of our slot w, a cluster is in its slot w - behind - 1.
            for other in range(clusters):
                behind[other], cut[other] = divmod(late[frame, other] - late[frame, sink], bits)
            for slot, node in enumerate(schedule[:, sink]):
                if node < 0:
                    continue
                errors[:] = 0.0
                errors[0], start = 1.0, 0
                while start < bits:
                    end, disturbance = bits, 1.0
                    for other in range(clusters):
                        their_slot = slot - behind[other]
                        if start < cut[other]:
                            their_slot, end = their_slot - 1, min(end, cut[other])
                        sender = schedule[their_slot % len(schedule), other]
                        if other != sink and sender >= 0:
                            disturbance += power[frame, sender, sink]
                    _add_errors(errors, part, end - start, power[frame, node, sink] / disturbance)
                    start = end
                rates[frame, node] = max(1 - errors.sum(), 0.0)
    return rates


@inline_kernel
def _add_errors(errors: Floats, part: Floats, bits: int, sinr: float) -> None:
    """Convolve the chances of 0 to t errors so far with those in `bits` more, at this SINR."""
    if sinr > 60:
        return  # under 1e-27 a bit
    flip = math.erfc(math.sqrt(sinr)) / 2
    log_none, odds = bits * math.log1p(-flip), flip / (1 - flip)
    # The terms are kept as a ratio to exp(log_scale), since the first may underflow.
    term, log_scale, scale = 1.0, log_none, math.exp(log_none)
    for count in range(len(part)):
        part[count] = term * scale
        term *= odds * max(bits - count, 0) / (count + 1)
        if term > 1e100:
            log_scale += math.log(term)
            term, scale = 1.0, math.exp(log_scale)
    for count in range(len(errors) - 1, -1, -1):
        total = 0.0
        for here in range(count + 1):
            total += errors[count - here] * part[here]
        errors[count] = total
