"""What a benchmark offers, and the one place that tells which is meant."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Protocol

from tdma_baselines.scoring.frames.benchmark import FrameBenchmark
from tdma_baselines.scoring.frames.report import FrameReport
from tdma_baselines.scoring.policies.adapter import Adapter
from tdma_baselines.scoring.report import Report
from tdma_baselines.scoring.results import Results
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.suites import load_suite
from tdma_baselines.scoring.traffic.benchmark import FairBenchmark, TrafficBenchmark
from tdma_baselines.scoring.traffic.report import FairReport, TrafficReport
from tdma_baselines.scoring.traffic.suites import TrafficSuite
from tdma_gym.networks.network import Network
from tdma_gym.traffic.instance import Instance, check_for_frames
from tdma_gym.traffic.objectives import get_objective
from tdma_gym.traffic.packets import Traffic


class Benchmark(Protocol):
    """Runs every method on the same suite. Its `Report` has the measures and the columns."""

    baselines: ClassVar[Collection[str]]  # all that it can run
    usual_baselines: Collection[str]  # its class has those that are usual on any suite
    networks: Sequence[Network]

    def __init__(self, suite: Any, settings: Settings) -> None:
        """Checks its arguments, and does no long work."""

    def run(self, policies: Mapping[str, Sequence[Adapter]], baselines: Sequence[str]) -> Results:
        """Each row of `policies` has an adapter for each training seed."""


def benchmark_for(suite: Any, objective: Any = None) -> type[Benchmark]:
    """For anything that `score` takes as a suite and an objective."""
    suite = load_suite(suite) if isinstance(suite, str) else suite
    if not _holds_traffic(suite):
        check_for_frames(objective)
        return FrameBenchmark
    first = suite.instances if isinstance(suite, TrafficSuite) else suite
    first = first[0] if isinstance(first, list | tuple) else first
    if objective is None and isinstance(first, Instance):
        objective = first.objective
    return FairBenchmark if get_objective(objective) else TrafficBenchmark


def report_on(results: Results) -> Report:
    if results.objective:
        return FairReport(results)
    return TrafficReport(results) if results.traffic else FrameReport(results)


def _holds_traffic(suite: Any) -> bool:
    if isinstance(suite, list | tuple):
        return any(isinstance(part, Traffic) or _holds_traffic(part) for part in suite[:2])
    return isinstance(suite, TrafficSuite | Instance)
