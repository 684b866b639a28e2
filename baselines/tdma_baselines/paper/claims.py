"""The paper's claims as numbers, from the experiments' data."""

from collections.abc import Iterator

import numpy as np

from tdma_baselines.paper.experiments import CLOCK_ERRORS, SPREADS, THRESHOLD_SHIFTS, Data
from tdma_gym.networks.packet_format import PacketFormat
from tdma_gym.support.arrays import Floats


def measure_claims(data: Data) -> Iterator[tuple[str, str]]:
    """(what was measured, its value). After ± comes a standard error over the networks."""
    packet = PacketFormat()
    yield "threshold Θ, range R", f"{packet.threshold_db:.3f} dB, {packet.range():.3f} m"
    for shift in THRESHOLD_SHIFTS:
        errors = model_errors(data[1], shift)
        within = f"{(abs(errors) <= 0.04).mean():.1%} of links within 0.04"
        yield f"model error η at Θ{shift:+} dB", f"mean {errors.mean():+.4f}, {within}"
    for spread in ("R/2", "R/4"):
        prefix = f"{spread} "
        own = {k.removeprefix(prefix): v for k, v in data[4].items() if k.startswith(prefix)}
        yield from _convergence(spread, own)
    for spread in SPREADS:
        pair = data[5][f"{spread} random"], data[5][f"{spread} optimised"]
        yield f"{spread}: throughput, random → optimised", _change(*pair)
    rates = data[6]["R/2 random"], data[6]["R/2 optimised"]
    yield "R/2: share of nodes losing over half", _change(*(r > 0.5 for r in rates))
    yield "R/2: share of nodes losing under 1%", _change(*(r < 0.01 for r in rates))
    for group in ("controlled", "uncontrolled"):
        pair = data[7][f"{group} random"], data[7][f"{group} optimised"]
        yield f"R/4: error rate in {group} clusters", _change(*pair)
    for spread, name in (("R/2", "optimised"), ("R/2", "policy"), ("R/4", "optimised")):
        if f"{spread} {name} 0" not in data[8]:  # no policy was given
            continue
        for sigma in CLOCK_ERRORS:
            pair = data[8][f"{spread} random {sigma}"], data[8][f"{spread} {name} {sigma}"]
            yield f"{spread}, σ = {sigma}: throughput, random → {name}", _change(*pair)


def model_errors(values: dict[str, Floats], shift: int) -> Floats:
    """η of every link, under a random and under the optimised schedule."""
    return np.hstack([values[f"{name} {shift:+} dB"] for name in ("random", "optimised")])


def _convergence(spread: str, values: dict[str, Floats]) -> Iterator[tuple[str, str]]:
    yield f"{spread}: ε(300) under 0.001", f"{(values['epsilon(300)'] < 1e-3).mean():.1%}"
    yield f"{spread}: optimum reached", f"{(values['gap(300)'] < 1e-8).mean():.1%}"
    gaps = ", ".join(f"{values[f'gap({i})'].mean():.3%}" for i in (1, 5, 300))
    yield f"{spread}: gap to optimum after 1, 5, 300 iterations", gaps
    duality = values["duality gap"]
    above = f"{(duality > 1e-8).mean():.1%} of networks, by up to {duality.max():.2%}"
    yield f"{spread}: best dual bound above the optimum", above
    counts = (values[name].mean() for name in ("iterations", "iterations by (17)"))
    yield f"{spread}: iterations, default rule and (17)", "{:.0f} and {:.0f}".format(*counts)


def _change(before: np.ndarray, after: np.ndarray) -> str:
    before, after = (np.reshape(side, (len(side), -1)).mean(axis=1) for side in (before, after))
    error = (after - before).std(ddof=1) / np.sqrt(len(before))
    return (
        f"{before.mean():.3f} → {after.mean():.3f} ({(after - before).mean():+.4f} ± {error:.4f})"
    )
