"""Playing every method on the same traffic and the same fading, and crediting what it sent.

A reference scheduler as the benchmark plays it.
"""

import functools
import hashlib
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tdma_baselines.certificates.bound import Bound
from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.policies.batched import Batched
from tdma_baselines.scoring.results import Results, Run
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.stopwatch import Stopwatch, Tally, decision_time
from tdma_baselines.scoring.traffic.instances import (
    drawn_once,
    instances_of,
    is_changed,
    links_in_words,
    objective_in_words,
    unit_warning,
    with_errors,
)
from tdma_baselines.scoring.traffic.ledger import Case, Ledger
from tdma_baselines.scoring.traffic.suites import TrafficSuite, traffic_suite_of
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.bound.fair import credit_for, gap_floor
from tdma_baselines.traffic.corners import has_corners
from tdma_baselines.traffic.schedulers import FOR_FAIR_OBJECTIVES, FOR_HIDDEN_LINKS, SCHEDULERS
from tdma_baselines.traffic.schedulers.by_groups import scheduler_on
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.cli.console import progress_bar
from tdma_gym.envs.traffic.record import Sendings, has_long_pauses
from tdma_gym.errors import InputError
from tdma_gym.networks.network import evenness
from tdma_gym.support.caller import option
from tdma_gym.support.paths import naming
from tdma_gym.traffic.instance import Instance

_SLOTS_PLAYED = 48  # of announced traffic, at least, unless the episodes are given
_FOR_THE_BOUND = 0.3  # its share, where one time limit covers everything
_GRACE = 1.0  # seconds for a method's first episode, even when that limit has passed
_CORNERS = (
    "The objective has corners, or bends as sharply, so its gradient is a poor guide. debt and "
    "priced steer by a smoothed gradient. Our trained policies steer by the gradient itself, and "
    "may do badly. If you mean the least share, all of them do better on worst-node."
)


class _Limits(NamedTuple):
    """Seconds for one method. Only a case with no set number of episodes is cut off."""

    in_all: float
    first_episode: float


class _Outcome(NamedTuple):
    """One instance, played by one method."""

    ledger: Ledger
    stopwatch: Stopwatch  # which a policy shares among all instances
    aid: str
    local: bool


class TrafficBenchmark:
    """A `Benchmark`. Its suite is a `TrafficSuite`, or instances, which are then bounded first.

    Attributes:
        examples: After `run`, the first episode of each row.
        bounds: After `run`, each instance's bound, unless those are a frozen suite's.
    """

    baselines: ClassVar[Collection[str]] = SCHEDULERS
    usual_baselines: Collection[str] = [
        name for name in SCHEDULERS if name not in FOR_FAIR_OBJECTIVES + FOR_HIDDEN_LINKS
    ]

    def __init__(self, suite: Any, settings: Settings) -> None:
        if settings.draws or settings.packet:
            raise InputError("packet-level simulation is for frames, and not for traffic")
        self._suite, self._settings = suite, settings
        self._instances = instances_of(suite, settings)
        if any(map(_hides_links, self._instances)):
            self.usual_baselines = [*self.usual_baselines, *FOR_HIDDEN_LINKS]
        self.networks: Sequence[Any] = [instance.net for instance in self._instances]
        self.examples: dict[str, Sendings] = {}
        self.bounds: Sequence[Bound] = ()

    def run(self, policies: Mapping[str, Sequence[Adapter]], baselines: Sequence[str]) -> Results:
        suite = self._bounded_suite()
        self.bounds = suite.bounds
        cases = [self._case(suite, index) for index in range(len(self._instances))]
        self._methods_left = len(baselines) + sum(map(len, policies.values()))
        played = {
            name: [self._play_policy(name, policy, cases) for policy in row]
            for name, row in policies.items()
        }
        for name in sorted(baselines, key=lambda name: SCHEDULERS[name].thorough):
            work = functools.partial(_play_baseline, name, self._next_limits())
            played[name] = [in_order(fan_out(work, cases, **self._settings.workers(name)))]
        counts = {name: _episodes_of(played[name]) for name in [*policies, *baselines]}
        finished = [name for name in counts if all(counts[name])]
        if not finished:
            advice = f"raise {option('time_limit')}, or give {option('episodes', 1)}"
            raise InputError(f"no episode ended in time: {advice}")
        episodes = [count for name in finished for count in counts[name]]
        self.examples = {name: played[name][0][0].ledger.example for name in finished}
        runs = {name: [_run(one, counts[name]) for one in played[name]] for name in finished}
        objective = objective_in_words(self._instances)
        links = links_in_words(self._instances, self._settings)
        return Results(
            suite=suite.id,
            checksum=_checksum(suite, self._settings.observation_error_db),
            suite_size=len(suite.networks),
            settings={
                "episodes": [min(episodes), max(episodes)],
                "loose_bounds": sum(kind != "dual" for kind in suite.kinds[: len(cases)]),
                "unfinished": [name for name in counts if name not in finished],
                "hidden": any(map(_hides_anything, self._instances)),
                **({"links": links, "drawn_once": drawn_once(self._settings)} if links else {}),
                **({"warning": warning} if (warning := unit_warning(self._instances)) else {}),
                "notes": self._notes(),
            },
            weight=[float(instance.worth.sum()) for instance in self._instances],
            references=list(suite.references[: len(cases)]),
            runs=runs,
            traffic=True,
            objective=objective,
            least=[gap_floor(one.instance, one.bound) for one in cases] if objective else None,
        )

    def _bounded_suite(self) -> TrafficSuite:
        given, settings, deadline = self._suite, self._settings, self._settings.deadline
        if isinstance(given, TrafficSuite) and not is_changed(given, settings):
            return given
        seconds = _FOR_THE_BOUND * deadline.remaining() if deadline else settings.time_limit
        suite = traffic_suite_of(self._instances, seconds, **settings.workers("bounds"))
        if isinstance(given, TrafficSuite):
            return replace(suite, id=f"{suite.id}, from {given.id}")
        return suite

    def _notes(self) -> list[str]:
        """Return the last lines of the key: what a reader must know of these very instances."""
        first, *others = self._instances
        notes = [] if others else list(first.traffic.notes)
        if any(map(has_corners, self._instances)):
            notes.append(_CORNERS)
        return notes

    def _case(self, suite: TrafficSuite, index: int) -> Case:
        instance, episodes = self._instances[index], self._settings.episodes or 0
        if not episodes and (suite.id != "custom" or len(suite.networks) > 1):
            # What is hidden is played once, so that no policy can remember it.
            enough = math.ceil(_SLOTS_PLAYED / instance.traffic.horizon)
            episodes = 1 if _hides_anything(instance) else enough
        intercept = suite.bounds[index].intercept if suite.bounds else None
        credit = credit_for(instance, suite.prices[index], intercept)
        fading = np.random.SeedSequence([self._settings.seed, index])
        instance = with_errors(instance, self._settings, index)
        return Case(instance, credit, suite.references[index].bound, fading, episodes)

    def _next_limits(self) -> _Limits:
        """Of a deadline that all share, the next method gets an even part of what is left.

        Its first episode may take half, so that a slow method neither fails nor starves the rest.
        """
        deadline, self._methods_left = self._settings.deadline, self._methods_left - 1
        if deadline is None:
            return _Limits(self._settings.baseline_limit, math.inf)
        left = deadline.remaining()
        return _Limits(left / (self._methods_left + 1), max(left / 2, _GRACE))

    def _play_policy(self, name: str, policy: Adapter, cases: list[Case]) -> list[_Outcome]:
        limits = self._next_limits()
        with naming(name):
            return _play(policy, cases, Deadline(limits.in_all), limits, self._settings.title(name))


class FairBenchmark(TrafficBenchmark):
    """For a fair objective."""

    usual_baselines = [name for name in SCHEDULERS if name not in FOR_HIDDEN_LINKS]  # noqa: RUF012


def _checksum(suite: TrafficSuite, error_db: float) -> str:
    """Scores with errors of observation must not pass for the suite's own."""
    if not error_db:
        return suite.checksum
    return hashlib.sha256(f"{suite.checksum} {error_db:.9g}".encode()).hexdigest()


def _hides_links(instance: Instance) -> bool:
    return instance.links is not None and not instance.links.announced


def _hides_anything(instance: Instance) -> bool:
    return _hides_links(instance) or not instance.traffic.announced


def _play_baseline(name: str, limits: _Limits, case: Case) -> _Outcome:
    deadline = Deadline(limits.in_all)
    with naming(name):
        return _play(Baseline(name, case, deadline), [case], deadline, limits)[0]


def _play(
    policy: Adapter,
    cases: list[Case],
    deadline: Deadline,
    limits: _Limits,
    title: str | None = None,
) -> list[_Outcome]:
    ledgers, stopwatch = [Ledger(case) for case in cases], Stopwatch()
    if cases[0].episodes:
        episodes = policy.episodes([case.trial(0, case.episodes) for case in cases], stopwatch)
        with progress_bar(title is not None) as bar:
            for ledger in bar.track(ledgers, description=title or ""):
                ledger.add(next(episodes))
    else:
        stopwatch.cutoff = Deadline(limits.first_episode)
        ledgers[0].play_until_sure(policy, stopwatch, deadline)
    return [_Outcome(ledger, stopwatch, policy.aid, policy.local) for ledger in ledgers]


def _episodes_of(by_seed: list[list[_Outcome]]) -> list[int]:
    """On each instance, the episodes that all of a method's training seeds have played."""
    return np.min([[len(one.ledger.credits) for one in row] for row in by_seed], axis=0).tolist()


def _run(outcomes: list[_Outcome], episodes: list[int]) -> Run:
    counted = list(zip(outcomes, episodes, strict=True))
    credits = [one.ledger.credits[:count] for one, count in counted]
    nodes = [one.ledger.nodes(count) for one, count in counted]
    seconds, batched = decision_time([one.stopwatch for one in outcomes])
    aids, lone = Counter(one.aid for one in outcomes if one.aid), len(outcomes) == 1
    run = Run(
        utility=[float(np.mean(one)) for one in credits],
        worst_loss=[1 - min(one.met) for one in nodes],
        fairness=[evenness(np.array(one.met)) for one in nodes],
        seconds=seconds,
        aid="; ".join(
            words if count == len(outcomes) else f"{words}, on {count} of {len(outcomes)}"
            for words, count in aids.items()
        ),
        met=[float(np.average(one.met, weights=one.packets)) for one in nodes],
        local=outcomes[0].local,
        episodes=credits[0] if lone else None,
        nodes=nodes[0] if lone else None,
        batched=batched,
    )
    if not outcomes[0].ledger.case.instance.objective:
        return run
    shares = [one.ledger.shares(count) for one, count in counted]
    offered = [one.ledger.case.instance.offered for one in outcomes]
    delivered = [np.average(x, weights=w[w > 0]) for x, w in zip(shares, offered, strict=True)]
    return replace(run, shares=[x.tolist() for x in shares], delivered=list(map(float, delivered)))


_FEWEST_PACKETS = 48  # of each node: a scheduler takes short cuts rather than play fewer


class Baseline(Batched):
    """The scheduler of this name, made for one case."""

    def __init__(self, name: str, case: Case, deadline: Deadline) -> None:
        # A scheduler's own chance must tell nothing of the fading.
        own = np.random.SeedSequence([case.trial(0, 1).seeds[0], 1])
        seed = int(own.generate_state(1)[0])
        scheduler = scheduler_on(SCHEDULERS[name], case.instance, deadline, seed, _decisions(case))
        self._scheduler = scheduler
        self.aid = self._timed_aid = scheduler.aid
        super().__init__(scheduler, local=scheduler.local, queue_depth=scheduler.queue_depth)

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        if self.aid != self._timed_aid:  # earlier rounds were timed without this short cut
            stopwatch.alone, stopwatch.batched, self._timed_aid = Tally(), Tally(), self.aid
        for episodes in super().episodes(trials, stopwatch):
            self.aid = self._scheduler.aid  # only now: a round that is cut off does not count
            yield episodes


def _decisions(case: Case) -> int:
    traffic = case.instance.traffic
    fewest = np.unique(traffic.node, return_counts=True)[1].min()
    episodes = case.episodes or math.ceil(_FEWEST_PACKETS / fewest)
    if has_long_pauses(traffic):  # a guess: two tries for each packet, each in a slot of its own
        return episodes * min(traffic.horizon, 2 * traffic.packets)
    return episodes * traffic.horizon
