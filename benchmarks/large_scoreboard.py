"""Print the large frames of docs/scoreboards.md. Usage: python large_scoreboard.py

Run it on an idle machine, with TDMA_GYM_DATA set for the real layouts. Each network is scheduled
on its own, on one core, and annealing gets the time that the row above it took.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tdma_baselines import load_suite, solve
from tdma_baselines.frames.solvers.anneal import anneal
from tdma_baselines.scoring.suites import SUITES
from tdma_baselines.search.climbing import local_optimum
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import problem_of, schedule_of
from tdma_gym import Network, get_scenario, read_network
from tdma_gym.support.arrays import Ints
from tdma_training import load_policy
from timing import duration, timed

LAYOUTS = {"Grenoble": 25, "Strasbourg": 24}
LEARNED = ("ppo-mixed", "ppo")
SWEEPS_FOR_BEST = 50_000


class Case(NamedTuple):
    name: str
    networks: Sequence[Network]
    best: Sequence[float]


def cases() -> Iterator[Case]:
    suite = load_suite(max(name for name in SUITES if name.startswith("large-v")))
    yield Case(f"`{suite.id}`", suite.networks, [known.best for known in suite.references])
    if folder := os.environ.get("TDMA_GYM_DATA"):
        for name, clusters in LAYOUTS.items():
            path = Path(folder, "deployments", f"iotlab_{name.lower()}.csv")
            net = read_network(path, clusters=clusters)
            yield Case(name, [net], [net.utility(annealed(net, 0, sweeps=SWEEPS_FOR_BEST))])


def annealed(net: Network, seed: int, seconds: float = math.inf, sweeps: int = 10**9) -> Ints:
    """All the time goes on the schedule, where `solve` would spend most of it on a bound."""
    deadline, rng = Deadline(seconds), np.random.default_rng(seed)
    problem = problem_of(net)
    plan = anneal(problem, local_optimum(problem, rng, deadline), rng, deadline, sweeps)
    return schedule_of(net, problem, plan)


def locally_searched(net: Network, seed: int) -> Ints:
    return solve(net, "local-search", seed=seed).schedule


def measure(case: Case, method: Callable[..., Ints], runs: int = 1) -> tuple[float, float]:
    """The mean gap to the best known and the mean seconds, over at least so many runs."""
    results = []
    for net, best in zip(case.networks, case.best, strict=True):
        for seed in range(math.ceil(runs / len(case.networks))):
            seconds, schedule = timed(method, net, seed=seed)
            results.append((1 - net.utility(schedule) / best, seconds))
    return tuple(np.mean(results, axis=0))


def column(case: Case) -> Iterator[tuple[str, float, float]]:
    """The name, gap and seconds of each row."""
    for name in LEARNED:
        gap, seconds = measure(case, load_policy(name).schedule)
        yield f"`{name}`", gap, seconds
        runs = 5 if seconds < 1 else 1
        yield "Annealing, in that time", *measure(case, partial(annealed, seconds=seconds), runs)
    yield "`local-search`", *measure(case, locally_searched, runs=100)


if __name__ == "__main__":
    small = get_scenario("small").sample(0)  # so that loading is not timed
    annealed(small, 0, sweeps=1)
    locally_searched(small, 0)
    for name in LEARNED:
        load_policy(name).schedule(small)
    columns = {case.name: list(column(case)) for case in cases()}
    print("| Method |" + "".join(f" Gap on {name} | Time |" for name in columns))
    print("|---|" + "--:|--:|" * len(columns))
    for row in zip(*columns.values(), strict=True):
        cells = [f"{gap:.2%} | {duration(seconds)}" for _, gap, seconds in row]
        print(f"| {row[0][0]} | {' | '.join(cells)} |")
