"""What links that change cost the bound, and what hopping brings in reach."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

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
