"""What a benchmark offers, and the one place in scoring that tells frames from traffic."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Protocol

from tdma_baselines.scoring.frames.benchmark import FrameBenchmark
from tdma_baselines.scoring.frames.report import FrameReport
from tdma_baselines.scoring.policies.adapter import Adapter
from tdma_baselines.scoring.report import Report
from tdma_baselines.scoring.results import Results
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.suites import Suite, load_suite
from tdma_baselines.scoring.traffic.benchmark import FairBenchmark, TrafficBenchmark
from tdma_baselines.scoring.traffic.report import FairReport, TrafficReport
from tdma_baselines.scoring.traffic.suites import TrafficSuite
from tdma_gym.networks.network import Network
from tdma_gym.traffic.instance import Instance, InstanceLike, check_for_frames
from tdma_gym.traffic.objectives import Objective, get_objective
from tdma_gym.traffic.packets import Traffic

# What `score` takes as its suite: a frozen suite's name, a suite, or networks or instances.
SuiteLike = str | Suite | Network | Sequence[Network] | InstanceLike | Sequence[InstanceLike]


class Benchmark(Protocol):
    """One problem's way to run every method on the same suite. Its `Report` has the measures.

    Attributes:
        baselines: The names of all the classical methods that it can run.
        usual_baselines: The names of the baselines that it runs unless told otherwise. The class
            has those that are usual on any suite, and an object may add some for its own.
        networks: The networks that are scored on.
    """

    baselines: ClassVar[Collection[str]]
    usual_baselines: Collection[str]
    networks: Sequence[Network]

    def __init__(self, suite: Any, settings: Settings) -> None:
        """Check that the settings suit the suite, but do no long work yet."""

    def run(self, policies: Mapping[str, Sequence[Adapter]], baselines: Sequence[str]) -> Results:
        """Run the policies and the named baselines on the suite, and return all their numbers.

        Args:
            policies: For each row of the scoreboard, an adapter for each training seed.
        """


def benchmark_for(suite: SuiteLike, objective: Objective | str | None = None) -> type[Benchmark]:
    """Return the kind of benchmark for a suite: frames, traffic, or traffic with a fair objective.

    A fair objective on a suite of frames raises `InputError`.

    Args:
        objective: The objective that was asked for. With None, the suite's own holds.
    """
    suite = load_suite(suite) if isinstance(suite, str) else suite
    if not _holds_traffic(suite):
        check_for_frames(objective)
        return FrameBenchmark
    is_fair = _own_objective(suite) if objective is None else get_objective(objective)
    return FairBenchmark if is_fair else TrafficBenchmark


def report_on(results: Results) -> Report:
    """Return the report that suits these results: of frames, of traffic, or of fair traffic."""
    if results.objective:
        return FairReport(results)
    return TrafficReport(results) if results.traffic else FrameReport(results)


def _holds_traffic(suite: object) -> bool:
    """Return whether a suite, as `score` takes it, has instances of traffic and not networks."""
    if isinstance(suite, list | tuple):  # either (network, traffic), or a list of instances
        return any(isinstance(part, Traffic) or _holds_traffic(part) for part in suite[:2])
    return isinstance(suite, TrafficSuite | Instance)


def _own_objective(suite: object) -> Objective | None:
    """Return the fair objective of a suite's first instance, or None if it has none."""
    instances = suite.instances if isinstance(suite, TrafficSuite) else suite
    first = instances[0] if isinstance(instances, list | tuple) else instances
    return first.objective if isinstance(first, Instance) else None
