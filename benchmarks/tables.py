"""How long slotframes take to plan: `cyclic` on the suites, and `plan` on real deployments."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tdma_baselines import check_cells, get_scheduler, load_suite, plan, upper_bound
from tdma_gym import Flows, Network, read_network
from timing import Row, duration, timed

SITES = [
    ("The Intel lab", "intel_lab.txt", 4, (40, 3000)),
    ("FIT IoT-LAB Grenoble", "iotlab_grenoble.csv", 25, (104, 96, 92)),
]
LIVES, ALARM_LIFE = (100, 500, 6_000, 90_000), 20  # the nodes have those lives in turn


def tables() -> Iterator[Row]:
    for suite in ("paper-periodic", "bluetooth-periodic"):
        instances = load_suite(suite).instances
        ours = max(timed(get_scheduler, "cyclic", one.net, one.traffic)[0] for one in instances)
        bound = max(timed(upper_bound, one.net, traffic=one.traffic)[0] for one in instances)
        work = f"`cyclic`'s slotframe, slowest of `{suite}`"
        yield Row(work, duration(ours), f"the bound: {duration(bound)}", f"{ours / bound:.1f}×")

    for work, net, flows in _free_running_sites():
        for seed in range(3) if "Grenoble" in work else [0]:
            yield _planning_row(f"{work}, seed {seed}", net, flows, beacon_slots=1, seed=seed)
    for name, net, periods in _real_networks():
        for period in periods:
            work = f"{name}, in step, every {period:,} slots"
            yield _planning_row(work, net, Flows(range(net.nodes), period))


def _real_networks() -> Iterator[tuple[str, Network, tuple[int, ...]]]:
    """Yield each real deployment's name, its network, and the periods to plan in step."""
    folder = os.environ.get("TDMA_GYM_DATA")
    for name, file, clusters, periods in SITES if folder else ():
        net = read_network(Path(str(folder), "deployments", file), clusters)
        yield f"{name}, {net.nodes} nodes in {clusters} clusters", net, periods


def _free_running_sites() -> Iterator[tuple[str, Network, Flows]]:
    for name, net, _ in _real_networks():
        life = np.resize(np.array(LIVES, float), net.nodes)
        period, alarms = life.copy(), [0, net.nodes // 2]
        life[alarms], period[alarms] = ALARM_LIFE, np.nan
        yield f"{name}, free-running", net, Flows(range(net.nodes), period, life=life)
    cluster = np.repeat(np.arange(30), 20)
    metres = 3 + 100 * abs(cluster[:, None] - np.arange(30))  # from each node to each sink
    net = Network(1e6 / metres**3, cluster)
    yield "600 nodes in a row of 30 clusters, every 60,000 slots", net, Flows(range(600), 60_000)


def _planning_row(work: str, net: Network, flows: Flows, **options: Any) -> Row:
    took, found = timed(plan, net, flows, 0.99, **options)
    again = timed(check_cells, net, flows, found.cells, 0.99)[0]
    most = (found.cells.table >= 0).sum(axis=0).max()
    return Row(
        work,
        f"`{found.verdict}` in {duration(took)}: {found.cells.length:,} slots, {most} cells",
        f"its recheck: {duration(again)}",
        f"{took / again:,.0f}×",
    )
