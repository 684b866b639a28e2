"""Running every method on the same networks, and valuing its schedules."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdma_baselines.batch import solve_many
from tdma_baselines.scoring.frames.suites import checked_networks, suite_of
from tdma_baselines.scoring.policies.resolve import Entry, enter
from tdma_baselines.scoring.results import Results, Run
from tdma_baselines.scoring.settings import Plan
from tdma_baselines.scoring.suites import Suite
from tdma_baselines.solvers.solve import Solution
from tdma_gym.fairness import jain_index, worst_loss
from tdma_gym.network import Network
from tdma_gym.simulation import simulate
from tdma_gym.support.paths import naming


def frame_results(suite: Any, plan: Plan, simulation: dict[str, Any]) -> Results:
    """`suite` is a `Suite`, or networks. `simulation` holds the keywords of `simulate`."""
    networks = (suite.networks if isinstance(suite, Suite) else checked_networks(suite))[
        : plan.first
    ]
    entries: dict[str, list[Entry]] = {}
    for name, label, members, tries in plan.rows():
        with naming(name):
            how = (networks, tries, plan.seed, plan.kind, plan.title(label))
            entries[label] = [enter(one, *how) for one in members]

    def run(method: str, limit: float | None) -> list[Solution]:
        return solve_many(networks, method, limit, plan.seed, progress=plan.progress, **plan.where)

    solved = {}
    if not isinstance(suite, Suite):
        solved["optimal"] = run("optimal", plan.time_limit)
        suite = suite_of(networks, solved["optimal"])
    for name in plan.methods:
        entries[name] = [_entry_of(solved.get(name) or run(name, plan.baseline_limit))]

    settings = plan.settings({name: [one.played for one in row] for name, row in entries.items()})
    results = Results(
        suite=suite.id,
        checksum=suite.checksum,
        suite_size=len(suite.networks),
        settings={**settings, **simulation, "packet": dataclasses.asdict(simulation["packet"])},
        weight=[float(net.weights.sum()) for net in networks],
        references=list(suite.references[: len(networks)]),
        runs={
            name: [_measure(entry, networks, plan.seed, simulation) for entry in group]
            for name, group in entries.items()
        },
    )
    _check_bounds(results)
    return results


def _entry_of(solutions: list[Solution]) -> Entry:
    late = sum(solution.stopped is not None for solution in solutions)
    return Entry(
        [solution.schedule for solution in solutions],
        seconds=float(np.mean([solution.seconds for solution in solutions])),
        aid=f"time limit reached on {late}" if late else "",
    )


def _measure(entry: Entry, networks: Sequence[Network], seed: int, simulation: Any) -> Run:
    pairs = list(zip(networks, entry.schedules, strict=True))
    simulated = None
    if simulation["draws"]:
        simulated = [
            simulate(net, schedule, seed=seed + index, **simulation).throughput
            for index, (net, schedule) in enumerate(pairs)
        ]
    return Run(
        utility=[net.utility(schedule) for net, schedule in pairs],
        worst_loss=[worst_loss(net, schedule) for net, schedule in pairs],
        fairness=[jain_index(net, schedule) for net, schedule in pairs],
        simulated=simulated,
        illegal=entry.illegal,
        seconds=entry.seconds,
        batched=entry.batched,
        aid=entry.aid,
    )


def _check_bounds(results: Results) -> None:
    """A schedule above its bound can only be our fault, and must never be published."""
    ceiling = np.array([r.best if r.proved else r.bound for r in results.references], float)
    for name, runs in results.runs.items():
        for run in runs:
            above = np.array(run.utility) > ceiling * (1 + 1e-8) + 1e-280
            if above.any():
                index = above.argmax()
                raise RuntimeError(
                    f"{name} scored {run.utility[index]} on network {index}, above its bound "
                    f"{ceiling[index]}: the bound is wrong. Please report this."
                )
