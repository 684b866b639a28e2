"""Independent references for the tests: nothing here calls the product's arithmetic."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from tdma_gym import Links, Network, Traffic
from tdma_gym.cli import main

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples" / "data"
SAMPLES = ROOT / "tests" / "samples"
ENV_IDS = ["tdma_gym:TDMANode-v0", "tdma_gym:TDMASlot-v0"]


def outside_data(name):
    folder = os.environ.get("TDMA_GYM_DATA")
    if not folder:
        pytest.skip("TDMA_GYM_DATA does not name the folder of public data")
    return Path(folder, name)


def reference_networks(having="loss"):
    lines = outside_data("reference_networks.jsonl").read_text().splitlines()
    records = [record for record in map(json.loads, lines) if having in record]
    assert records
    return [(Network(r["snr"], r["cluster"], r["slots"]), r) for r in records]


def slot_value(net, slot):
    """Equation (7), straight from the paper."""
    total, theta = 0.0, 10 ** (net.threshold_db / 10)
    senders = [node for node in slot if node >= 0]
    for node in senders:
        heard = net.snr[:, net.cluster[node]].tolist()
        if heard[node] > 0:
            chance = np.exp(-theta / heard[node])
            for other in senders:
                chance /= 1 if other == node else 1 + theta * heard[other] / heard[node]
            total += net.weights[node] * chance
    return total


def padded_clusters(net):
    members = [np.flatnonzero(net.cluster == k).tolist() for k in range(net.clusters)]
    return [list(net.fixed.get(k, m + [-1] * (net.slots - len(m)))) for k, m in enumerate(members)]


def all_schedules(net):
    orders = [
        [tuple(row)] if k in net.fixed else sorted(set(itertools.permutations(row)))
        for k, row in enumerate(padded_clusters(net))
    ]
    return (tuple(zip(*columns, strict=True)) for columns in itertools.product(*orders))


def brute_force(net):
    """The optimum, from every feasible schedule. Slots have no order unless a cluster is fixed."""
    pinned = (
        net if net.fixed or net.clusters == 1 else net.replace(fixed={0: padded_clusters(net)[0]})
    )
    values = {slot: slot_value(net, slot) for slot in itertools.product(*padded_clusters(net))}
    return max(sum(values[slot] for slot in schedule) for schedule in all_schedules(pinned))


def awkward_network(seed, sizes=((1, 3), (2, 5), (3, 1), (3, 4), (4, 3), (4, 4), (5, 3), (7, 2))):
    """Ties, extreme ratios, deaf links, empty clusters, weights and fixed clusters, by chance."""
    rng = np.random.default_rng(seed)
    clusters, slots = sizes[seed % len(sizes)]
    counts = np.where(rng.random(clusters) < 0.6, slots, rng.integers(0, slots + 1, clusters))
    counts[rng.integers(clusters)] = rng.integers(1, slots + 1)
    cluster = rng.permutation(np.repeat(np.arange(clusters), counts))
    shape = (len(cluster), clusters)
    decades = [rng.normal(0, 1, shape), rng.uniform(-12, 12, shape), rng.integers(0, 2, shape)]
    snr = 10.0 ** decades[rng.choice(3, p=[0.5, 0.3, 0.2])]
    snr[np.arange(len(cluster)), cluster] *= rng.choice([1, 30, 1000])
    snr *= rng.random(shape) > rng.choice([0, 0.2])
    net = Network(snr, cluster, slots, rng.choice([4.82, -3]))
    if rng.random() < 0.3:
        net = net.replace(weights=rng.choice([0, 0.1, 1, 50], len(cluster)))
    if rng.random() < 0.4:
        chosen = rng.permutation(clusters)[: rng.integers(clusters)]
        net = net.replace(fixed={int(k): rng.permutation(padded_clusters(net)[k]) for k in chosen})
    return net


def cli(*arguments, fails=False):
    """Run the command in this process. A failure must be one line, with no traceback."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    if fails:
        assert len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr if fails else result.stdout


def refusal(*arguments):
    """Run a command that must fail after printing its notes, and return its last line."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 1, result.output
    return result.stderr.splitlines()[-1]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def reference_traffic(having="lp_bound"):
    lines = outside_data("reference_traffic.jsonl").read_text().splitlines()
    records = [record for record in map(json.loads, lines) if having in record]
    assert records
    return [
        (
            Network(r["snr"], r["cluster"], r["slots"]),
            Traffic(*zip(*r["packets"], strict=True), announced=True),
            r,
        )
        for r in records
    ]


def awkward_traffic(seed, packets=8, sizes=((1, 2), (2, 2), (3, 2), (2, 3), (4, 1))):
    """A tiny network and its traffic, with queues, weights and ties."""
    net = awkward_network(seed, sizes).replace(fixed={})
    rng = np.random.default_rng([seed, 1])
    release = rng.integers(0, 4, packets)
    weight = rng.choice([1, 1, 2, 0, 7.5], packets)
    deadline = release + rng.integers(1, 5, packets)
    node = rng.integers(net.nodes, size=packets)
    return net, Traffic(node, release, deadline, weight, announced=bool(seed % 2))


def awkward_links(net, seed):
    """Tables far from the network's own, with dead links and clusters cut off from the others."""
    rng = np.random.default_rng([seed, 2])
    shape = (rng.integers(1, 7), *net.snr.shape)
    snr = (net.snr + rng.integers(2)) * 10 ** rng.normal(0, 1, shape) * (rng.random(shape) > 0.15)
    side = rng.integers(1 + seed % 2, size=net.clusters)
    return Links(snr * (side[net.cluster, None] == side), announced=seed % 3 == 0)


def success_chance(net, node, senders):
    """Equation (5), straight from the paper."""
    return slot_value(net.replace(weights=np.arange(net.nodes) == node), senders)


def most_urgent(traffic, node, slot, delivered):
    """The packet that the node would send, or None."""
    held = [
        (traffic.deadline[i], -traffic.weight[i], traffic.release[i], i)
        for i in range(traffic.packets)
        if traffic.node[i] == node
        and traffic.release[i] <= slot < traffic.deadline[i]
        and i not in delivered
    ]
    return min(held)[-1] if held else None
