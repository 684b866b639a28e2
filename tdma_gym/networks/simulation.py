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

_LINKS_AT_ONCE = 2**20  # the most faded powers that are held in memory, unless one frame has more
_FLAWLESS_SINR = 60  # above this, the bit error rate is under 1e-27
_LARGEST_TERM = 1e100  # a binomial term above this is scaled down, before it can overflow


@dataclass(frozen=True, eq=False)
class Simulation:
    """The result of `simulate`: means over the simulated frames, with their standard errors.

    Attributes:
        error_rate: (nodes): each node's packet error rate, from 0 to 1.
        error_rate_se: (nodes): the standard error of each of those.
        throughput: The fraction of packets delivered, by weight: the paper's T.
        throughput_se: The standard error of the throughput.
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
    """Simulate a schedule under Rayleigh fading and clock errors, by averaging equation (6).

    Args:
        net: The network. Its threshold plays no part.
        schedule: (slots, clusters): the node that sends, or -1 for silence.
        draws: The number of frames, each with fading of its own; at least 2. Defaults to 1000.
        seed: A whole number or a generator. Defaults to 0. One seed gives the same fading,
            whatever the schedule and the clock errors.
        packet: The packet's length and code. Defaults to the paper's, `PacketFormat()`.
        clock_error: Standard deviation in symbols of each cluster's offset, new in every frame.
            Defaults to 0.
        offsets: A constant offset in symbols for each cluster, added to that. Positive is late.
            Defaults to none.

    Returns:
        Each node's packet error rate and the throughput, with their standard errors.

    Raises:
        InputError: If the schedule is infeasible, or another argument is out of range.
    """
    senders = net.check(schedule)
    packet = of_type("packet", packet or PacketFormat(), PacketFormat)
    whole_number("draws", draws, 2)
    real_number("clock_error", clock_error, 0, 1e9)
    steady = np.zeros(net.clusters) if offsets is None else real_array("offsets", offsets)
    if steady.shape != (net.clusters,) or abs(steady).max() > 1e9:
        raise InputError(f"offsets needs a number of symbols for each of {net.clusters} clusters")
    # Separate streams give every schedule and clock error the same fading.
    fading, clocks = np.random.default_rng(seed).spawn(2)
    weight_fractions = net.weights / (net.weights.sum() or 1)
    # The sums and the sums of squares, of each node's error rate and then of the throughput.
    sums = np.zeros((2, net.nodes + 1))
    chunk = max(_LINKS_AT_ONCE // net.snr.size, 1)
    for done in range(0, draws, chunk):
        frames = min(chunk, draws - done)
        power = net.snr * fading.standard_exponential((frames, *net.snr.shape))
        late = np.rint(steady + clock_error * clocks.standard_normal((frames, net.clusters)))
        lost = _error_rates(power, senders, late.astype(np.int64), packet.bits, packet.correctable)
        values = np.column_stack([lost, (1 - lost) @ weight_fractions])
        sums += values.sum(axis=0), (values**2).sum(axis=0)
    mean, mean_square = sums / draws
    error = np.sqrt(np.maximum(mean_square - mean**2, 0) / (draws - 1))
    return Simulation(mean[:-1], error[:-1], float(mean[-1]), float(error[-1]))


@kernel
def _error_rates(power: Floats, schedule: Ints, late: Ints, bits: int, correctable: int) -> Floats:
    """Return each node's chance of losing its packet in each frame: (frames, nodes).

    Clusters whose clocks differ change their senders in the middle of each other's packets. So a
    packet is cut into stretches of steady SINR, wherever another cluster starts a new slot. It is
    lost if the bit errors in all stretches together are more than `correctable`.

    Args:
        power: (frames, nodes, clusters): the faded powers, over the noise.
        schedule: (slots, clusters), which repeats.
        late: (frames, clusters): the symbols by which each cluster's clock is late.
        bits, correctable: As in `PacketFormat`. A slot is `bits` symbols long.
    """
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
                errors[0] = 1.0  # before its first bit, a packet has no errors
                start = 0
                while start < bits:  # one stretch of steady SINR, from `start` to `end`
                    end = bits
                    disturbance = 1.0  # the noise, to which the interference is added
                    for other in range(clusters):
                        their_slot = slot - behind[other]
                        if start < cut[other]:
                            their_slot -= 1
                            end = min(end, cut[other])
                        sender = schedule[their_slot % len(schedule), other]
                        if other != sink and sender >= 0:
                            disturbance += power[frame, sender, sink]
                    _add_errors(errors, part, end - start, power[frame, node, sink] / disturbance)
                    start = end
                rates[frame, node] = max(1 - errors.sum(), 0.0)
    return rates


@inline_kernel
def _add_errors(errors: Floats, part: Floats, bits: int, sinr: float) -> None:
    """Update `errors`, the chances of 0, 1, ... bit errors so far, for `bits` more at this SINR.

    `part` is room for the chances of k errors among the new bits. With a bit error rate p,

        part[0] = (1 − p) ** bits,    part[k + 1] = part[k] × p / (1 − p) × (bits − k) / (k + 1).

    The counts add, so `errors` is convolved with `part`.
    """
    if sinr > _FLAWLESS_SINR:
        return
    bit_error_rate = math.erfc(math.sqrt(sinr)) / 2
    odds = bit_error_rate / (1 - bit_error_rate)
    # The terms are kept as a ratio to exp(log_scale), since the first may underflow.
    log_scale = bits * math.log1p(-bit_error_rate)
    term, scale = 1.0, math.exp(log_scale)
    for count in range(len(part)):
        part[count] = term * scale
        term *= odds * max(bits - count, 0) / (count + 1)
        if term > _LARGEST_TERM:
            log_scale += math.log(term)
            term, scale = 1.0, math.exp(log_scale)
    for count in range(len(errors) - 1, -1, -1):  # downwards, so that it can be done in place
        total = 0.0
        for here in range(count + 1):
            total += errors[count - here] * part[here]
        errors[count] = total
