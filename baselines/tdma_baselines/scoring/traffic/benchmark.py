"""Playing every method on the same traffic and the same fading, and crediting what it sent."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tdma_baselines.scoring.policies.batched import (
    SCHEDULERS,
    Runner,
    Trial,
    actor_runner,
    baseline_for,
    batch_runner,
    frame_runner,
    scheduler_runner,
)
from tdma_baselines.scoring.policies.per_agent import is_local, local_plan_runner, local_runner
from tdma_baselines.scoring.policies.resolve import as_actor, enter
from tdma_baselines.scoring.policies.stepping import Actor
from tdma_baselines.scoring.results import Results, Run
from tdma_baselines.scoring.settings import Plan
from tdma_baselines.scoring.stopwatch import Stopwatch, decision_time
from tdma_baselines.scoring.traffic.ledger import Ledger
from tdma_baselines.scoring.traffic.suites import TrafficSuite, checked_pairs, traffic_suite_of
from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_baselines.traffic.schedulers.local_plan import LocalPlan
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.cli.console import progress_bar
from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.envs.traffic.quiet import Sendings, has_long_pauses
from tdma_gym.errors import InputError, whole_number
from tdma_gym.fairness import evenness
from tdma_gym.network import Network
from tdma_gym.support.arrays import Floats
from tdma_gym.support.paths import naming
from tdma_gym.traffic import Traffic

TRAFFIC_BASELINES = (*SCHEDULERS, LocalPlan.name)
_SLOTS_PLAYED = 48  # of announced traffic, at least, unless the episodes are given
_SKIPPING = (
    "asked in every quiet slot (if it keeps no state, a Player with "
    "env_kwargs={'skip_quiet': True} is far quicker)"
)
_GRACE = 1.0  # seconds for a method's first episode, even when the time is up


class _Task(NamedTuple):
    net: Network
    traffic: Traffic
    prices: Floats
    bound: float
    seed: np.random.SeedSequence
    episodes: int | None  # None for as many as make each node's share sure

    def trial(self, episodes: range) -> Trial:
        seeds = self.seed.generate_state(episodes.stop, np.uint64)[episodes.start :]
        return Trial(self.net, self.traffic, seeds.tolist())

    def ledger(self) -> Ledger:
        return Ledger(self.net, self.traffic, self.prices, self.bound)


class _Outcome(NamedTuple):
    """Of one method: on all instances, or on one, if they are played apart."""

    ledgers: list[Ledger]
    stopwatch: Stopwatch
    aid: str = ""  # what it fell back on, if anything
    local: bool = False


class Contest:
    """The instances and the draws that all methods share.

    Args:
        suite: A `TrafficSuite`, or (network, traffic) pairs, which are bounded first.

    Attributes:
        examples: By row, the first episode of each method that has been run.
    """

    def __init__(self, suite: Any, plan: Plan, episodes: int | None) -> None:
        self._plan = plan
        self._episodes = None if episodes is None else whole_number("episodes", episodes, 1)
        if not isinstance(suite, TrafficSuite):
            pairs, title = checked_pairs(suite)[: plan.first], plan.title("bounds")
            suite = traffic_suite_of(pairs, plan.time_limit, progress=title, **plan.where)
        self._suite = suite
        self._tasks = [self._task(index) for index in range(len(suite.networks))[: plan.first]]
        self._played: dict[str, list[str]] = {}
        self._waiting = len(plan.methods) + sum(len(row.members) for row in plan.rows())
        self.examples: dict[str, Sendings] = {}

    def results(self) -> Results:
        plan, suite = self._plan, self._suite
        outcomes: dict[str, list[list[_Outcome]]] = {}
        for name, label, members, tries in plan.rows():
            with naming(name):
                outcomes[label] = [[self._run_policy(label, one, tries)] for one in members]
        outcomes |= {name: [] for name in plan.methods}
        for name in sorted(plan.methods, key="priced".__eq__):  # the slowest gets what time is left
            outcomes[name] = [self._run_baseline(name)]
        counts = {name: _episodes_of(by_seed) for name, by_seed in outcomes.items()}
        finished = [name for name in outcomes if all(counts[name])]
        if not finished:
            raise InputError("no episode ended in time: raise --time-limit, or shorten --horizon")
        episodes = [count for name in finished for count in counts[name]]
        settings = plan.settings(self._played) | {
            "episodes": [min(episodes), max(episodes)],
            "loose_bounds": sum(kind != "dual" for kind in suite.kinds[: len(self._tasks)]),
            "unfinished": [name for name in outcomes if name not in finished],
        }
        self.examples = {name: outcomes[name][0][0].ledgers[0].example for name in finished}
        return Results(
            suite=suite.id,
            checksum=suite.checksum,
            suite_size=len(suite.networks),
            settings=settings,
            weight=[float(task.traffic.worth(task.net).sum()) for task in self._tasks],
            references=list(suite.references[: len(self._tasks)]),
            runs={name: [_run(one, counts[name]) for one in outcomes[name]] for name in finished},
            traffic=True,
        )

    def _task(self, index: int) -> _Task:
        suite, traffic, episodes = self._suite, self._suite.traffics[index], self._episodes
        if episodes is None and (suite.id != "custom" or len(suite.networks) > 1):
            # Hidden traffic is played once, so that no policy can remember it.
            episodes = math.ceil(_SLOTS_PLAYED / traffic.horizon) if traffic.announced else 1
        seed = np.random.SeedSequence([self._plan.seed, index])
        prices, bound = suite.prices[index], suite.references[index].bound
        return _Task(suite.networks[index], traffic, prices, bound, seed, episodes)

    def _next_limits(self) -> tuple[float, float]:
        """Seconds for the next method, and those after which its first episode is given up."""
        if self._plan.deadline is None:
            return self._plan.baseline_limit, math.inf
        left, self._waiting = self._plan.deadline.remaining(), self._waiting - 1
        return left / (self._waiting + 1), max(left, _GRACE)

    def _run_baseline(self, name: str) -> list[_Outcome]:
        plan = self._plan
        work = functools.partial(_baseline_outcome, name, self._next_limits())
        return in_order(fan_out(work, self._tasks, progress=plan.title(name), **plan.where))

    def _run_policy(self, name: str, policy: Any, samples: int) -> _Outcome:
        """A resolved policy. One that plans a frame has that frame repeated."""
        plan, networks = self._plan, [task.net for task in self._tasks]
        played, limits = self._played.setdefault(name, []), self._next_limits()

        def run(runner: Runner) -> _Outcome:
            return _play(
                self._tasks, runner, deadline_after(limits[0]), limits[1], plan.title(name)
            )

        if is_local(policy):
            runner, way = local_runner(policy)
            played.append(way)
            return run(runner)._replace(local=True)
        if hasattr(policy, "act_on_batch"):
            played.append(f"on {TRAFFIC_ID}, through act_on_batch")
            return run(batch_runner(policy.act_on_batch))
        player, other_error = as_actor(policy, networks[0], plan.kind)
        if player is None:
            entry = enter(policy, networks, samples, plan.seed, plan.kind)
            played.append(entry.played)
            frames = dict(zip(map(id, networks), entry.schedules, strict=True))
            return run(frame_runner(frames))._replace(aid="one frame, repeated")
        actor = Actor(player, [TRAFFIC_ID])
        try:
            outcome = run(actor_runner(actor))
        except Exception as error:
            if other_error:
                error.add_note(f"Given a network instead of an observation: {other_error!r}")
            raise
        played.append(actor.played)
        if "skip_quiet" not in actor.played and has_long_pauses(self._tasks[0].traffic):
            played[-1] += f"; {_SKIPPING}"
        return outcome


def _baseline_outcome(name: str, limits: tuple[float, float], task: _Task) -> _Outcome:
    deadline = deadline_after(limits[0])
    if name == LocalPlan.name:
        return _play([task], local_plan_runner(), deadline, limits[1])._replace(local=True)
    scheduler = baseline_for(name, task.trial(range(1)), deadline, task.episodes)
    aids = [""]

    def runner(trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        for episodes in scheduler_runner(scheduler)(trials, stopwatch):
            aids.append(scheduler.aid)  # not of a round that is cut off, which does not count
            yield episodes

    return _play([task], runner, deadline, limits[1])._replace(aid=aids[-1])


def _play(
    tasks: Sequence[_Task],
    runner: Runner,
    deadline: Deadline,
    most: float,
    title: str | None = None,
) -> _Outcome:
    """Only a task with no set number of episodes, which is a lone one, heeds the limits."""
    ledgers, stopwatch = [task.ledger() for task in tasks], Stopwatch()
    if tasks[0].episodes is None:
        stopwatch.cutoff = Deadline(most)
        ledgers[0].play_until_sure(
            lambda episodes: next(runner([tasks[0].trial(episodes)], stopwatch)),
            stopwatch,
            deadline,
        )
        return _Outcome(ledgers, stopwatch)
    played = runner([task.trial(range(task.episodes or 0)) for task in tasks], stopwatch)
    with progress_bar(title is not None) as bar:
        for ledger in bar.track(ledgers, description=title or ""):
            ledger.add(next(played))
    return _Outcome(ledgers, stopwatch)


def _episodes_of(by_seed: list[list[_Outcome]]) -> list[int]:
    """On each instance, the episodes that all of a method's training seeds have played."""
    counts = [[len(one.credits) for part in parts for one in part.ledgers] for parts in by_seed]
    return np.min(counts, axis=0).tolist()


def _run(parts: list[_Outcome], episodes: list[int]) -> Run:
    ledgers = [ledger for part in parts for ledger in part.ledgers]
    credits = [ledger.credits[:count] for ledger, count in zip(ledgers, episodes, strict=True)]
    nodes = [ledger.nodes(count) for ledger, count in zip(ledgers, episodes, strict=True)]
    seconds, batched = decision_time(part.stopwatch for part in parts)
    aids = Counter(part.aid for part in parts if part.aid)
    return Run(
        utility=[float(np.mean(one)) for one in credits],
        episodes=credits[0] if len(ledgers) == 1 else None,
        nodes=nodes[0] if len(ledgers) == 1 else None,
        worst_loss=[1 - min(one.met) for one in nodes],
        fairness=[evenness(np.array(one.met)) for one in nodes],
        simulated=None,
        illegal=0,
        seconds=seconds,
        batched=batched,
        aid="; ".join(
            words if count == len(parts) else f"{words}, on {count} of {len(parts)}"
            for words, count in aids.items()
        ),
        met=[float(np.average(one.met, weights=one.packets)) for one in nodes],
        local=parts[0].local,
    )
