import math
import tracemalloc

import numpy as np
import pytest
from scipy import integrate

from tdma_gym import InputError, LogDistance, Network, PacketFormat, get_scenario, simulate


def test_the_papers_constants_follow_from_the_code():
    assert PacketFormat().threshold_db == pytest.approx(4.82, abs=0.005)
    assert PacketFormat().range() == pytest.approx(1.254, abs=0.0005)
    assert PacketFormat().range(LogDistance(snr_db=50)) == pytest.approx(12.54, abs=0.005)


def test_other_formats():
    # One uncoded bit: the integral of Q(√(2x)) is 1/4.
    assert PacketFormat(1, 0).threshold_db == pytest.approx(10 * math.log10(0.25))
    flip = math.erfc(1.5**0.5) / 2
    kept = sum(math.comb(31, i) * flip**i * (1 - flip) ** (31 - i) for i in range(4))
    assert PacketFormat(31, 3).error_rate(1.5) == pytest.approx(1 - kept)
    with pytest.raises(InputError, match="cannot correct"):
        PacketFormat(10, 5)


@pytest.mark.parametrize("packet", [PacketFormat(), PacketFormat(20_000, 1500)])
def test_a_lone_link_matches_the_integral_over_fading(packet):
    result = simulate(Network([[4.0]], [0]), [[0]], draws=3000, packet=packet)
    expected = integrate.quad(lambda x: packet.error_rate(4 * x) * np.exp(-x), 0, 5, limit=200)[0]
    assert result.error_rate[0] == pytest.approx(expected, abs=4 * result.error_rate_se[0])


def flip_bits(net, schedule, packet, offsets, rng, frames):
    """Send BPSK symbols through Gaussian noise and interference on one timeline, and count."""
    bits, lost = packet.bits, np.zeros((frames, net.nodes))
    on_air = np.repeat(schedule, bits, axis=0)
    for frame, late in enumerate(offsets(frames)):
        power = np.vstack([net.snr * rng.exponential(size=net.snr.shape), np.zeros(net.clusters)])
        for sink in range(net.clusters):
            heard = [power[np.roll(on_air[:, k], late[k] - late[sink]), sink] for k in range(3)]
            disturbance = np.sqrt((1 + sum(heard) - heard[sink]) / 2) * rng.normal(size=len(on_air))
            errors = (np.sqrt(heard[sink]) + disturbance < 0).reshape(-1, bits).sum(axis=1)
            sent = schedule[:, sink] >= 0
            lost[frame, schedule[sent, sink]] = errors[sent] > packet.correctable
    return lost.mean(axis=0), lost.std(axis=0) / frames**0.5


@pytest.mark.parametrize(("steady", "sigma"), [([0, 0, 0], 0), ([0, 25, -75], 0), ([0, 0, 0], 15)])
def test_the_simulator_agrees_with_flipping_bits(steady, sigma):
    net, packet = get_scenario("small", spread=0.45).sample(3), PacketFormat(60, 2)
    rng = np.random.default_rng(0)
    schedule = np.array([[0, -1, 8], [1, 3, -1], [-1, 5, 6], [2, 4, 7]])

    def offsets(frames):
        return np.rint(steady + sigma * rng.normal(size=(frames, 3))).astype(int)

    expected, error = flip_bits(net, schedule, packet, offsets, rng, 6000)
    result = simulate(net, schedule, 20_000, packet=packet, offsets=steady, clock_error=sigma)
    tolerance = 4 * np.hypot(error, result.error_rate_se) + 1e-3
    assert (abs(result.error_rate - expected) < tolerance).all()
    aligned = simulate(net, schedule, 20_000, packet=packet).error_rate
    assert (abs(aligned - expected) > tolerance).any() == bool(any(steady) or sigma)


def test_standard_errors_match_the_scatter_between_seeds():
    net = get_scenario("small").sample(0)
    runs = [simulate(net, net.candidates.T, 100, seed, clock_error=40) for seed in range(200)]
    assert np.std([run.throughput for run in runs]) == pytest.approx(
        runs[0].throughput_se, rel=0.25
    )
    assert simulate(net, net.candidates.T, 100, 0, clock_error=40).throughput == runs[0].throughput


def test_memory_does_not_grow_with_the_draws():
    net = get_scenario("large").sample(0)
    simulate(net, net.candidates.T, 2)
    peaks = []
    for draws in (400, 2000):
        tracemalloc.start()
        simulate(net, net.candidates.T, draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
