"""What links that change cost the bound and the environment, and what hopping brings in reach."""

import os
from collections.abc import Iterator
from pathlib import Path

import gymnasium
import numpy as np

from environments import COPIES, ROUNDS, steps_a_second
from tdma_baselines import load_suite, upper_bound
from tdma_gym import get_links, get_pattern, read_network
from timing import Row, duration, timed


def links() -> Iterator[Row]:
    seconds = [
        [
            timed(upper_bound, one.net, traffic=one.traffic, links=given)[0]
            for given in (one.links, None)
        ]
        for one in load_suite("paper-drift").instances[:20]
    ]
    ours, steady = np.mean(seconds, axis=0)
    work = "Bound on `paper-drift`, mean of 20"
    yield Row(
        work, duration(ours), f"without links: {duration(steady)}", f"{ours / steady:.1f}× the time"
    )

    options: list[dict] = [{}, {"links": "drift"}, {"links": "drift", "link_delay": 4}]
    envs = [gymnasium.make_vec("TDMATraffic-v0", COPIES, **given) for given in options]
    steady, *rates = np.median([list(map(steps_a_second, envs)) for _ in range(ROUNDS)], axis=0)
    for seen, rate in zip(("at once", "4 slots late"), rates, strict=True):
        work = f"`TDMATraffic-v0`, {COPIES:,} copies, drift seen {seen}"
        yield Row(
            work, f"{rate:,.0f} steps/s", f"without links: {steady:,.0f}", f"{rate / steady:.2f}×"
        )

    if folder := os.environ.get("TDMA_GYM_DATA"):
        net = read_network(Path(folder, "deployments", "iotlab_grenoble.csv"), 25)
        traffic, hopping = (
            get_pattern("periodic").sample(net, 0),
            get_links("hopping").sample(net, 1),
        )
        took, apart = timed(upper_bound, net, 30, traffic=traffic, links=hopping)
        other, whole = timed(upper_bound, net, 30, traffic=traffic)
        yield Row(
            "Bound on FIT IoT-LAB Grenoble, 25 clusters on 4 channels, 30 s limit",
            f"`{apart.kind}` in {duration(took)}",
            f"one channel: `{whole.kind}` in {duration(other)}",
            f"{took / other:.2f}× the time",
        )
