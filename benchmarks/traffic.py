"""The bound on traffic against HiGHS, how its cost grows, and what a decision costs."""

import itertools
import tracemalloc
from collections.abc import Callable, Iterator

import gymnasium
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tdma_baselines import load_suite, score, upper_bound
from tdma_gym import Network, Traffic, get_pattern, get_scenario
from timing import Row, duration, in_new_process, timed


def instance(scenario: str, seed: int, horizon: int = 48) -> tuple[Network, Traffic]:
    net = get_scenario(scenario).sample(seed)
    return net, get_pattern("periodic", horizon=horizon).sample(net, seed)


def traffic() -> Iterator[Row]:
    _bound(*instance("bluetooth", 0, 8))
    ours, theirs, excess = [], [], []
    for seed in range(10):
        pair = instance("paper", seed)
        worth, uses = linear_program(*pair)
        seconds, result = timed(linprog, -worth, uses, np.ones(uses.shape[0]), method="highs")
        theirs.append(seconds)
        seconds, bound = timed(_bound, *pair)
        ours.append(seconds)
        excess.append(bound / -result.fun - 1)
    assert min(excess) > -1e-7
    yield Row(
        "Traffic bound, `paper`, `periodic`, mean of 10",
        duration(np.mean(ours)),
        f"HiGHS: {duration(np.mean(theirs))}",
        f"{sum(theirs) / sum(ours):.0f}× faster; at most {max(excess):.3%} above it",
    )
    slowest = max(timed(_bound, *instance("bluetooth", seed))[0] for seed in range(10))
    peak, small = (in_new_process(_bound, *instance(name, 0))[1] for name in ("bluetooth", "paper"))
    yield Row(
        "Traffic bound, `bluetooth`, `periodic`, slowest of 10",
        f"{duration(slowest)}, {peak} MB",
        f"`paper`: {duration(max(ours))}, {small} MB",
        f"{slowest / max(ours):.0f}× the time, {peak / small:.2f}× the memory",
    )
    for name, work in (("bound", _bound), ("environment", _play)):
        (short, little), (long, much) = (_cost(work, *instance("paper", 0, n)) for n in (480, 4800))
        yield Row(
            f"Traffic {name}, 4,800 slots",
            f"{duration(long)}, {much:.1f} MB allocated",
            f"480 slots: {duration(short)}, {little:.2f} MB",
            f"{long / short:.1f}× the time, {much / little:.1f}× the memory",
        )


def fair_bounds() -> Iterator[Row]:
    instances, seconds = load_suite("near-worst-node").instances[:10], {}
    for objective in ("total", "proportional", "worst-node"):
        seconds[objective] = [
            timed(upper_bound, one.net, traffic=one.traffic, objective=objective)[0]
            for one in instances
        ]
    total = np.array(seconds.pop("total"))
    for objective, ours in seconds.items():
        yield Row(
            f"Bound on `{objective}`, the suite's first 10",
            duration(float(np.mean(ours))),
            f"`total`: {duration(total.mean())}",
            f"{np.mean(ours) / total.mean():.1f}× the time; at most {max(ours / total):.1f}×",
        )


def decisions() -> Iterator[Row]:
    """Time each method's decision. Those of a lone episode are all made alone, in no batch."""
    policies = {name: name for name in ("ppo-traffic", "ppo-graph", "ppo-local")}
    boards = [
        score(policies, one, episodes=1) for one in load_suite("paper-periodic").instances[:40]
    ]
    names = [row.name for row in boards[0].rows]
    seconds = {name: np.median([board[name].seconds for board in boards]) for name in names}
    priced = seconds.pop("priced")
    for name, ours in seconds.items():
        peer, result = f"`priced`: {duration(priced)}", f"{ours / priced:.2f}× the time"
        yield Row(f"A decision of `{name}`, median of 40 episodes", duration(ours), peer, result)


def linear_program(net: Network, traffic: Traffic) -> tuple[np.ndarray, sparse.csr_array]:
    """Mix each slot's choices, so that no packet is sent more often than it is undelivered."""
    starts = traffic.horizon + np.cumsum(traffic.deadline - traffic.release)
    worth, homes, values, cells = traffic.worth(net), net.cluster[traffic.node], [], []
    for slot in range(traffic.horizon):
        live = (traffic.release <= slot) & (slot < traffic.deadline)
        offers = [[-1, *np.flatnonzero(live & (homes == k))] for k in range(net.clusters)]
        for choice in itertools.product(*offers):
            sent = [packet for packet in choice if packet >= 0]
            heard = net.snr[np.ix_(traffic.node[sent], homes[sent])]
            margin = heard.diagonal() / net.threshold
            interference_factors = (margin / (margin + heard)) ** (1 - np.eye(len(sent)))
            success = np.exp(-1 / margin) * interference_factors.prod(axis=0)
            cells.append((slot, len(values), 1.0))
            for packet, chance in zip(sent, success, strict=True):
                now = starts[packet] - (traffic.deadline[packet] - slot)
                cells.append((now, len(values), 1.0))
                cells += [(later, len(values), chance) for later in range(now + 1, starts[packet])]
            values.append(success @ worth[sent])
    rows, columns, entries = zip(*cells, strict=True)
    return np.array(values), sparse.csr_array((entries, (rows, columns)))


def _bound(net: Network, traffic: Traffic) -> float:
    bound = upper_bound(net, traffic=traffic)
    assert bound.kind == "dual"
    return bound.value


def _play(net: Network, traffic: Traffic) -> None:
    env = gymnasium.make("TDMATraffic-v0", network=net, traffic=traffic)
    env.reset(seed=0)
    for slot in range(traffic.horizon):
        env.step(np.full(net.clusters, slot % 6))


def _cost(work: Callable[..., object], *arguments: object) -> tuple[float, float]:
    """The best of three times, and the peak of what was allocated, in MB."""
    seconds = min(timed(work, *arguments)[0] for _ in range(3))
    tracemalloc.start()
    work(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6
