"""Playing every method on the same traffic and the same fading, and crediting what it sent.

Each instance becomes a `Case`, with its bound and its seeds. Every method then plays every case
through an `Adapter`: a policy brings its own, and a reference scheduler gets a `Baseline`.
A `Ledger` notes each episode's credit, and a method's ledgers become its `Run`.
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
    TrafficSuiteLike,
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
from tdma_baselines.traffic.bound.fair import credit_for, gap_origin
from tdma_baselines.traffic.corners import has_corners
from tdma_baselines.traffic.schedulers import FOR_FAIR_OBJECTIVES, FOR_HIDDEN_LINKS, SCHEDULERS
from tdma_baselines.traffic.schedulers.by_groups import scheduler_on
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.cli.console import progress_bar
from tdma_gym.envs.traffic.record import Sendings, has_long_pauses
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network, evenness
from tdma_gym.support.caller import option
from tdma_gym.support.paths import naming
from tdma_gym.traffic.instance import Instance

_FEWEST_SLOTS = 48  # that are played of an announced instance, unless the episodes are given
_FEWEST_PACKETS = 48  # of each node: a scheduler takes short cuts rather than play fewer
_FRACTION_FOR_THE_BOUND = 0.3  # of a time limit that covers everything
_GRACE_SECONDS = 1.0  # for a method's first episode, even when that limit has passed
_NOTE_ON_CORNERS = (
    "The objective has corners, or curves as sharply, so its gradient is a poor guide. debt and "
    "priced steer by a smoothed gradient. Our trained policies steer by the gradient itself, and "
    "may do badly. If you mean the least delivery ratio, all of them do better on worst-node."
)


class _Limits(NamedTuple):
    """The seconds that a method may take. Only a case with no set episodes is ever cut off."""

    in_all: float
    first_episode: float


class _InstanceResult(NamedTuple):
    """What came of one method's play on one instance.

    Attributes:
        ledger: The credits and the packets of its episodes.
        stopwatch: The time of its decisions. A policy has one stopwatch for all instances.
        caveat: What helped or hindered the method, or "".
        local: Whether each cluster chose from its own view alone.
    """

    ledger: Ledger
    stopwatch: Stopwatch
    caveat: str
    local: bool


# The results of one row of the scoreboard: by training seed, and then by instance.
_RowOutcomes = list[list[_InstanceResult]]


class TrafficBenchmark:
    """The `Benchmark` of traffic, on a `TrafficSuite` or on instances, which it bounds first.

    Attributes:
        examples: After `run`, the first episode of each row.
        bounds: After `run`, each instance's bound, unless those are a frozen suite's.
    """

    baselines: ClassVar[Collection[str]] = SCHEDULERS
    usual_baselines: Collection[str] = [
        name for name in SCHEDULERS if name not in FOR_FAIR_OBJECTIVES + FOR_HIDDEN_LINKS
    ]

    def __init__(self, suite: TrafficSuiteLike, settings: Settings) -> None:
        """Prepare the suite's instances with the settings' objective and links, but bound none.

        If any hides its future links, the schedulers made for that join the usual baselines.
        Settings for a simulation at packet level raise `InputError`.
        """
        if settings.draws or settings.packet:
            raise InputError("packet-level simulation is for frames, and not for traffic")
        self._suite, self._settings = suite, settings
        self._instances = instances_of(suite, settings)
        if any(map(_hides_links, self._instances)):
            self.usual_baselines = [*self.usual_baselines, *FOR_HIDDEN_LINKS]
        self.networks: Sequence[Network] = [instance.net for instance in self._instances]
        self.examples: dict[str, Sendings] = {}
        self.bounds: Sequence[Bound] = ()

    def run(self, policies: Mapping[str, Sequence[Adapter]], baselines: Sequence[str]) -> Results:
        """Play the policies and the named baselines on every instance, and return their numbers.

        A method that ends no episode in time gets no run, and is listed as unfinished. If that is
        so of all, `InputError` is raised. This also sets `bounds` and `examples`.
        """
        suite = self._bounded_suite()
        self.bounds = suite.bounds
        cases = [self._case(suite, index) for index in range(len(self._instances))]
        outcomes = self._play_all(policies, baselines, cases)
        episodes = {name: _common_episodes(outcomes[name]) for name in [*policies, *baselines]}
        finished = [name for name in episodes if all(episodes[name])]
        if not finished:
            advice = f"raise {option('time_limit')}, or give {option('episodes', 1)}"
            raise InputError(f"no episode ended in time: {advice}")
        self.examples = {name: outcomes[name][0][0].ledger.example for name in finished}
        runs = {
            name: [_run_of(of_seed, episodes[name]) for of_seed in outcomes[name]]
            for name in finished
        }
        objective = objective_in_words(self._instances)
        return Results(
            suite=suite.id,
            checksum=_checksum(suite, self._settings.observation_error_db),
            suite_size=len(suite.networks),
            settings=self._facts_for_key(suite, episodes, finished),
            weight=[float(instance.worth.sum()) for instance in self._instances],
            references=list(suite.references[: len(cases)]),
            runs=runs,
            traffic=True,
            objective=objective,
            least=[gap_origin(case.instance, case.bound) for case in cases] if objective else None,
        )

    def _bounded_suite(self) -> TrafficSuite:
        """Return the given suite if its bounds still apply, or else bound the instances now."""
        given, settings, deadline = self._suite, self._settings, self._settings.deadline
        if isinstance(given, TrafficSuite) and not is_changed(given, settings.recipe):
            return given
        seconds = settings.time_limit
        if deadline:
            seconds = _FRACTION_FOR_THE_BOUND * deadline.remaining()
        suite = traffic_suite_of(self._instances, seconds, **settings.workers("bounds"))
        if isinstance(given, TrafficSuite):
            return replace(suite, id=f"{suite.id}, from {given.id}")
        return suite

    def _play_all(
        self, policies: Mapping[str, Sequence[Adapter]], baselines: Sequence[str], cases: list[Case]
    ) -> dict[str, _RowOutcomes]:
        """Play every method on all instances, and return its results by training seed and instance.

        Policies run in this process, and baselines on the workers.
        """
        self._methods_left = len(baselines) + sum(map(len, policies.values()))
        outcomes = {
            name: [self._play_policy(name, policy, cases) for policy in row]
            for name, row in policies.items()
        }
        # The thorough schedulers go last, and so get the time that the quick ones leave.
        for name in sorted(baselines, key=lambda name: SCHEDULERS[name].thorough):
            work = functools.partial(_play_baseline, name, self._next_limits())
            outcomes[name] = [in_order(fan_out(work, cases, **self._settings.workers(name)))]
        return outcomes

    def _facts_for_key(
        self, suite: TrafficSuite, episodes: dict[str, list[int]], finished: list[str]
    ) -> dict[str, Any]:
        """Return `Results.settings`: what the scoreboard's key says of how the methods were run.

        Args:
            episodes: How many episodes each row played on each instance.
            finished: The rows that played at least one on every instance.
        """
        counts = [count for name in finished for count in episodes[name]]
        facts: dict[str, Any] = {
            "episodes": [min(counts), max(counts)],
            "loose_bounds": sum(kind != "dual" for kind in suite.kinds[: len(self._instances)]),
            "unfinished": [name for name in episodes if name not in finished],
            "hidden": any(map(_hides_anything, self._instances)),
        }
        if links := links_in_words(self._instances, self._settings):
            facts |= {"links": links, "drawn_once": drawn_once(self._settings)}
        if warning := unit_warning(self._instances):
            facts["warning"] = warning
        return facts | {"notes": self._notes()}

    def _notes(self) -> list[str]:
        """Return the scoreboard's notes: a lone instance's own, and any on sharp objectives."""
        first, *others = self._instances
        notes = [] if others else list(first.traffic.notes)
        if any(map(has_corners, self._instances)):
            notes.append(_NOTE_ON_CORNERS)
        return notes

    def _case(self, suite: TrafficSuite, index: int) -> Case:
        """Return the instance of this index with its bound, credit, fading seeds and episodes.

        Any errors of observation that the settings ask for are put into the instance.
        """
        instance = self._instances[index]
        episodes = self._settings.episodes or _usual_episodes(suite, instance)
        intercept = suite.bounds[index].intercept if suite.bounds else None
        credit = credit_for(instance, suite.prices[index], intercept)
        fading = np.random.SeedSequence([self._settings.seed, index])
        instance = with_errors(instance, self._settings, index)
        return Case(instance, credit, suite.references[index].bound, fading, episodes)

    def _next_limits(self) -> _Limits:
        """Return the time limits of the next method, and count that method as begun.

        Of a deadline that all share, it gets an even part of what is left. Its first episode may
        take half, so that a slow method neither fails nor starves the rest.
        """
        methods, deadline = self._methods_left, self._settings.deadline
        self._methods_left -= 1
        if deadline is None:
            return _Limits(self._settings.baseline_limit, math.inf)
        seconds = deadline.remaining()
        return _Limits(seconds / methods, max(seconds / 2, _GRACE_SECONDS))

    def _play_policy(self, name: str, policy: Adapter, cases: list[Case]) -> list[_InstanceResult]:
        """Play one policy in this process, within its time, and return each instance's result.

        The policy's name is put before the message of any bad input.
        """
        limits = self._next_limits()
        with naming(name):
            return _play(policy, cases, Deadline(limits.in_all), limits, self._settings.title(name))


class FairBenchmark(TrafficBenchmark):
    """The `TrafficBenchmark` of a fair objective, on which the fair schedulers are usual too."""

    usual_baselines = [name for name in SCHEDULERS if name not in FOR_HIDDEN_LINKS]  # noqa: RUF012


class Baseline(Batched):
    """The adapter that plays the reference scheduler of this name, which it makes for one case."""

    def __init__(self, name: str, case: Case, deadline: Deadline) -> None:
        """Make the named scheduler for the case's instance, with a deadline and its own seed."""
        # A scheduler's own chance must tell nothing of the fading.
        own_entropy = np.random.SeedSequence([case.trial(0, 1).seeds[0], 1])
        seed = int(own_entropy.generate_state(1)[0])
        decisions = _expected_decisions(case)
        scheduler = scheduler_on(SCHEDULERS[name], case.instance, deadline, seed, decisions)
        self._scheduler = scheduler
        self.aid = self._timed_caveat = scheduler.aid
        super().__init__(scheduler, local=scheduler.local, queue_depth=scheduler.queue_depth)

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        """Yield the episodes of each trial, and note in `aid` any short cut of the scheduler's.

        If it took a new short cut since the last call, the stopwatch's tallies are first cleared,
        except that of its first call.
        """
        if self.aid != self._timed_caveat:  # earlier rounds were timed without this short cut
            stopwatch.alone, stopwatch.batched = Tally(), Tally()
            self._timed_caveat = self.aid
        for episodes in super().episodes(trials, stopwatch):
            self.aid = self._scheduler.aid  # only now: a round that is cut off does not count
            yield episodes


def _expected_decisions(case: Case) -> int:
    """Return about how many decisions a scheduler must make in all episodes of an instance."""
    traffic = case.instance.traffic
    _, packets_of_node = np.unique(traffic.node, return_counts=True)
    episodes = case.episodes or math.ceil(_FEWEST_PACKETS / packets_of_node.min())
    if has_long_pauses(traffic):  # a guess: two tries for each packet, each in a slot of its own
        return episodes * min(traffic.horizon, 2 * traffic.packets)
    return episodes * traffic.horizon


def _usual_episodes(suite: TrafficSuite, instance: Instance) -> int:
    """Return how many episodes of an instance to play by default.

    A lone custom instance gets 0, which means to play until each node's figures are precise. One
    that hides its future gets 1, and any other enough for `_FEWEST_SLOTS` slots.
    """
    if suite.id == "custom" and len(suite.networks) == 1:
        return 0
    if _hides_anything(instance):  # it is played once, so that no policy can remember it
        return 1
    return math.ceil(_FEWEST_SLOTS / instance.traffic.horizon)


def _checksum(suite: TrafficSuite, error_db: float) -> str:
    """Return the suite's checksum, or another one if methods observe it with errors."""
    if not error_db:
        return suite.checksum
    return hashlib.sha256(f"{suite.checksum} {error_db:.9g}".encode()).hexdigest()


def _hides_links(instance: Instance) -> bool:
    """Return whether the instance has links whose future a scheduler is not told."""
    return instance.links is not None and not instance.links.announced


def _hides_anything(instance: Instance) -> bool:
    """Return whether the instance hides its future links or its future packets."""
    return _hides_links(instance) or not instance.traffic.announced


def _play_baseline(name: str, limits: _Limits, case: Case) -> _InstanceResult:
    """Make the named scheduler for one instance, play it within the limits; return the result."""
    deadline = Deadline(limits.in_all)
    with naming(name):
        return _play(Baseline(name, case, deadline), [case], deadline, limits)[0]


def _play(
    policy: Adapter,
    cases: list[Case],
    deadline: Deadline,
    limits: _Limits,
    title: str | None = None,
) -> list[_InstanceResult]:
    """Play a method on each case, an instance with its bound and seeds, and return the results.

    Cases with a set number of episodes are played to the end, under a progress bar if there is a
    `title`. A case without one is alone, and is played until each node's fraction of deadlines met
    is known to `MARGIN`, or time is up.
    """
    ledgers, stopwatch = [Ledger(case) for case in cases], Stopwatch()
    if cases[0].episodes:
        episodes = policy.episodes([case.trial(0, case.episodes) for case in cases], stopwatch)
        with progress_bar(title is not None) as bar:
            for ledger in bar.track(ledgers, description=title or ""):
                ledger.add(next(episodes))
    else:
        stopwatch.cutoff = Deadline(limits.first_episode)
        ledgers[0].play_until_sure(policy, stopwatch, deadline)
    return [_InstanceResult(ledger, stopwatch, policy.aid, policy.local) for ledger in ledgers]


def _common_episodes(row: _RowOutcomes) -> list[int]:
    """Return, for each instance, the fewest episodes that any training seed of a method played."""
    played = [[len(outcome.ledger.credits) for outcome in of_seed] for of_seed in row]
    return np.min(played, axis=0).tolist()


def _run_of(outcomes: list[_InstanceResult], episodes: list[int]) -> Run:
    """Return one method's numbers, from its first so many `episodes` on each instance."""
    ledgers = [outcome.ledger for outcome in outcomes]
    counted = list(zip(ledgers, episodes, strict=True))
    credits = [ledger.credits[:count] for ledger, count in counted]
    node_figures = [ledger.nodes(count) for ledger, count in counted]
    seconds, batched = decision_time([outcome.stopwatch for outcome in outcomes])
    is_lone = len(outcomes) == 1
    run = Run(
        utility=[float(np.mean(of_instance)) for of_instance in credits],
        worst_loss=[1 - min(nodes.met) for nodes in node_figures],
        fairness=[evenness(np.array(nodes.met)) for nodes in node_figures],
        seconds=seconds,
        aid=_caveats_in_words(outcomes),
        met=[float(np.average(nodes.met, weights=nodes.packets)) for nodes in node_figures],
        local=outcomes[0].local,
        episodes=credits[0] if is_lone else None,
        nodes=node_figures[0] if is_lone else None,
        batched=batched,
    )
    if not ledgers[0].case.instance.objective:
        return run
    delivery_ratios, delivered = [], []
    for ledger, count in counted:
        ratios, offered = ledger.delivery_ratios(count), ledger.case.instance.offered
        delivery_ratios.append(ratios.tolist())
        delivered.append(float(np.average(ratios, weights=offered[offered > 0])))
    return replace(run, shares=delivery_ratios, delivered=delivered)


def _caveats_in_words(outcomes: list[_InstanceResult]) -> str:
    """Return a method's caveats, each with the number of instances it holds on, unless on all."""
    counts = Counter(outcome.caveat for outcome in outcomes if outcome.caveat)
    return "; ".join(
        caveat if count == len(outcomes) else f"{caveat}, on {count} of {len(outcomes)}"
        for caveat, count in counts.items()
    )
