"""How long tables of cells take to plan: `cyclic` on the suites, and `plan` on real deployments."""

import os
from collections.abc import Iterator
from pathlib import Path

from tdma_baselines import check_cells, get_scheduler, load_suite, plan, upper_bound
from tdma_gym import Flows, read_network
from timing import Row, duration, timed

SITES = [
    ("The Intel lab", "intel_lab.txt", 4, (40, 3000)),
    ("FIT IoT-LAB Grenoble", "iotlab_grenoble.csv", 25, (104, 96, 92)),
]


def tables() -> Iterator[Row]:
    for suite in ("paper-periodic", "bluetooth-periodic"):
        instances = load_suite(suite).instances
        ours = max(timed(get_scheduler, "cyclic", one.net, one.traffic)[0] for one in instances)
        bound = max(timed(upper_bound, one.net, traffic=one.traffic)[0] for one in instances)
        work = f"`cyclic`'s table, slowest of `{suite}`"
        yield Row(work, duration(ours), f"the bound: {duration(bound)}", f"{ours / bound:.1f}×")

    folder = os.environ.get("TDMA_GYM_DATA")
    for name, file, clusters, periods in SITES if folder else ():
        net = read_network(Path(str(folder), "deployments", file), clusters)
        for period in periods:
            flows = Flows(range(net.nodes), period)
            took, found = timed(plan, net, flows, 0.99)
            again = timed(check_cells, net, flows, found.cells, 0.99)[0]
            yield Row(
                f"{name}, {net.nodes} nodes in {clusters} clusters, every {period:,} slots",
                f"`{found.verdict}` in {duration(took)}",
                f"its recheck: {duration(again)}",
                f"{took / again:,.0f}×",
            )
