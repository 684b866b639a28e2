"""Running every method on the same networks, and valuing its schedules."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from tdma_baselines.certificates.bound import check_not_exceeded
from tdma_baselines.frames.solvers.methods import METHODS
from tdma_baselines.frames.solvers.solve import Solution, solve_many
from tdma_baselines.scoring.frames.suites import reference_of
from tdma_baselines.scoring.policies.adapter import Adapter
from tdma_baselines.scoring.results import Results, Run
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_baselines.scoring.suites import Suite, digest_of
from tdma_gym.cli.console import progress_bar
from tdma_gym.errors import InputError, of_type
from tdma_gym.networks.network import Network, jain_index, worst_loss
from tdma_gym.networks.packet_format import PacketFormat
from tdma_gym.networks.simulation import simulate
from tdma_gym.support.arrays import Ints
from tdma_gym.support.paths import naming

FrameSuiteLike = Suite | Network | Sequence[Network]


class FrameBenchmark:
    """The `Benchmark` of frames, on a `Suite` or on networks, which it solves first."""

    baselines: ClassVar[Collection[str]] = tuple(METHODS)
    usual_baselines: Collection[str] = tuple(name for name in METHODS if name != "anneal")

    def __init__(self, suite: FrameSuiteLike, settings: Settings) -> None:
        """Take the first `count` networks of the suite, and keep the settings of any simulation.

        A bad suite, or a setting that is for traffic, raises `InputError`.
        """
        if settings.episodes is not None:
            raise InputError("episodes are for traffic: a frame's utility is exact")
        settings.recipe.check_for_frames()
        if settings.observation_error_db:
            raise InputError("on frames, give observation_error_db to a Player, in its env_kwargs")
        self._suite, self._settings = suite, settings
        self.networks = _networks_of(suite)[: settings.count]
        self._simulation: dict[str, Any] = {
            "draws": settings.draws,
            "clock_error": settings.clock_error,
            "packet": settings.packet or PacketFormat(),
        }

    def run(self, policies: Mapping[str, Sequence[Adapter]], baselines: Sequence[str]) -> Results:
        """Run the policies and the named baselines on every network, and return their numbers.

        Networks that are no `Suite` are solved first, for their optima and bounds. A utility above
        one of those raises an error.
        """
        suite, settings = self._suite, self._settings
        runs = {
            name: [self._run_policy(name, one) for one in row] for name, row in policies.items()
        }
        solved = {}
        if not isinstance(suite, Suite):
            solved["optimal"] = self._solve("optimal", settings.time_limit)
            known = [reference_of(solution) for solution in solved["optimal"]]
            suite = Suite("custom", digest_of(self.networks), self.networks, known)
        for name in baselines:
            solutions = solved.get(name) or self._solve(name, settings.baseline_limit)
            runs[name] = [self._run_of(solutions)]
        results = Results(
            suite=suite.id,
            checksum=suite.checksum,
            suite_size=len(suite.networks),
            settings=self._simulation | {"packet": dataclasses.asdict(self._simulation["packet"])},
            weight=[float(net.weights.sum()) for net in self.networks],
            references=list(suite.references[: len(self.networks)]),
            runs=runs,
        )
        _check_bounds(results)
        return results

    def _run_policy(self, name: str, policy: Adapter) -> Run:
        """Ask a policy for each network's frame, check the schedules, and return their numbers."""
        stopwatch, schedules, illegal = Stopwatch(), [], 0
        with naming(name), progress_bar(self._settings.progress) as bar:
            frames = policy.frames(self.networks, stopwatch)
            for index, frame in enumerate(bar.track(frames, len(self.networks), description=name)):
                with naming(f"network {index}"):
                    schedules.append(self.networks[index].check(frame.schedule))
                illegal += frame.illegal
        total, batched = stopwatch.total_time()
        seconds = None if total is None else total / len(schedules)
        run = self._measure(schedules, seconds, policy.aid)
        return dataclasses.replace(run, illegal=illegal, batched=batched)

    def _solve(self, method: str, time_limit: float | None) -> list[Solution]:
        """Return a classical method's solution of each network, given so many seconds for each."""
        settings = self._settings
        where: dict[str, Any] = settings.workers(method) | {"progress": settings.progress}
        return solve_many(self.networks, method, time_limit, settings.seed, **where)

    def _run_of(self, solutions: list[Solution]) -> Run:
        """Return the numbers of a baseline's solutions, with a caveat if any ran out of time."""
        late = sum(solution.stopped is not None for solution in solutions)
        seconds = float(np.mean([solution.seconds for solution in solutions]))
        caveat = f"time limit reached on {late}" if late else ""
        return self._measure([solution.schedule for solution in solutions], seconds, caveat)

    def _measure(self, schedules: list[Ints], seconds: float | None, caveat: str) -> Run:
        """Return the `Run` of a schedule for each network: its utility, worst loss and fairness.

        The schedules are simulated too, if the settings have `draws`.
        """
        pairs = list(zip(self.networks, schedules, strict=True))
        simulated = None
        if self._settings.draws:
            simulated = [
                simulate(net, schedule, seed=seed, **self._simulation).throughput
                for seed, (net, schedule) in enumerate(pairs, self._settings.seed)
            ]
        return Run(
            utility=[net.utility(schedule) for net, schedule in pairs],
            worst_loss=[worst_loss(net, schedule) for net, schedule in pairs],
            fairness=[jain_index(net, schedule) for net, schedule in pairs],
            seconds=seconds,
            aid=caveat,
            simulated=simulated,
        )


def _networks_of(suite: FrameSuiteLike) -> Sequence[Network]:
    """Return a suite's networks, or the user's own. Raise `InputError` for anything else."""
    if isinstance(suite, Suite):
        return suite.networks
    networks = [suite] if isinstance(suite, Network) else suite
    if not (isinstance(networks, Sequence) and networks):
        raise InputError("suite must be a suite's name, a Network, an Instance, or a list of those")
    return [of_type("each of the suite", net, Network) for net in networks]


def _check_bounds(results: Results) -> None:
    """Raise an error if any utility is above its network's proved optimum, or else its bound.

    That can only be our own fault, and must never be published.
    """
    ceilings = [known.best if known.proved else known.bound for known in results.references]
    for name, runs in results.runs.items():
        for run in runs:
            for index, ceiling in enumerate(np.array(ceilings, float).tolist()):
                check_not_exceeded(ceiling, run.utility[index], f"on network {index}, {name}")
