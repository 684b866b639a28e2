"""Turning reference schedulers, and whatever a user calls a policy, into episodes of traffic."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tdma_baselines.batch import solve_in_batch
from tdma_baselines.scoring.policies.stepping import Actor
from tdma_baselines.scoring.policies.wrapped import Instance, Step
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_baselines.traffic.schedulers.base import (
    Briefing,
    EarliestDeadline,
    MaxWeight,
    Random,
    Repeated,
    Scheduler,
    frame_weights,
)
from tdma_baselines.traffic.schedulers.local_plan import LocalPlan
from tdma_baselines.traffic.schedulers.priced import Priced
from tdma_gym.envs.traffic.quiet import Sendings, has_long_pauses
from tdma_gym.envs.vector import TDMATrafficVectorEnv
from tdma_gym.errors import InputError, index_array, instance, one_of, whole_number
from tdma_gym.network import Network
from tdma_gym.support.arrays import Ints
from tdma_gym.traffic import Traffic

_QUEUE_DEPTH = 16  # that the reference schedulers see
_MOST_SECONDS_FOR_A_FRAME = 5.0
_EPISODES_AT_ONCE = 256
_FEWEST_PACKETS = 48  # of each node: `priced` takes short cuts rather than play fewer
Choose = Callable[[dict[str, np.ndarray]], Ints]


class Trial(NamedTuple):
    """One instance, with a seed for each episode's fading. Every method gets the same."""

    net: Network
    traffic: Traffic
    seeds: Sequence[int]


# Plays a method, and gives each trial's episodes in turn.
Runner = Callable[[Sequence[Trial], Stopwatch], Iterator[list[Sendings]]]


def batch_runner(choose: Choose, wrapper: Any = None, **arguments: Any) -> Runner:
    """For a `choose` that keeps no state: it is given many episodes at once, and no long pause."""

    def run(trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        for batch in _batches(trials, _EPISODES_AT_ONCE):
            skip = any(has_long_pauses(trial.traffic) for trial in batch)
            episodes = iter(_play(batch, choose, stopwatch, wrapper, skip_quiet=skip, **arguments))
            for trial in batch:
                yield [next(episodes) for _ in trial.seeds]

    return run


def _play(
    trials: Sequence[Trial], choose: Choose, stopwatch: Stopwatch, wrapper: Any, **arguments: Any
) -> list[Sendings]:
    """Play the episodes side by side. `choose` is shown those that have not ended."""
    each = [(trial.net, trial.traffic, seed) for trial in trials for seed in trial.seeds]
    networks, traffics, seeds = zip(*each, strict=True)
    envs = TDMATrafficVectorEnv(len(seeds), network=networks[0], traffic=traffics[0], **arguments)
    shown = envs if wrapper is None else wrapper(envs)
    options = {"network": networks, "traffic": traffics} if len(trials) > 1 else {}
    observation, _ = shown.reset(seed=0, options=options | {"fading_seed": seeds})
    running = np.ones(len(seeds), bool)
    episodes: dict[int, Sendings] = {}
    while running.any():
        rows = {key: array[running] for key, array in observation.items()}
        chosen = stopwatch.time(int(running.sum()), choose, rows)
        actions = np.zeros((len(seeds), networks[0].clusters), np.int64)
        if np.shape(chosen) != actions[running].shape:
            raise InputError(
                f"actions must have the shape {actions[running].shape}, not {np.shape(chosen)}"
            )
        actions[running] = index_array("actions", chosen)
        observation, _, done, _, _ = shown.step(actions)
        episodes |= {copy: envs.sent(copy) for copy in np.flatnonzero(done & running).tolist()}
        running &= ~done
    return [episodes[copy] for copy in range(len(seeds))]


def _fixed(briefing: Briefing, decisions: int) -> Scheduler:
    seconds = min(briefing.deadline.remaining() / 2, _MOST_SECONDS_FOR_A_FRAME)
    frame = solve_in_batch(
        briefing.net.replace(weights=frame_weights(briefing)), time_limit=seconds
    )
    return Repeated(briefing, frame.schedule, "" if frame.optimal else "a frame not proved optimal")


# Each is made from a briefing, and the number of decisions that must fit in its deadline.
SCHEDULERS: dict[str, Callable[[Briefing, int], Scheduler]] = {
    "max-weight": lambda briefing, decisions: MaxWeight(briefing),
    "priced": Priced,
    "fixed": _fixed,
    "edf": lambda briefing, decisions: EarliestDeadline(briefing),
    "random": lambda briefing, decisions: Random(briefing),
}


def get_scheduler(
    name: str, net: Network, traffic: Traffic, time_limit: float | None = None, seed: int = 0
) -> Scheduler:
    """A reference scheduler for this instance: a function from an observation to an action.

    Of hidden traffic it is told only the horizon and the rates.

    Args:
        name: `max-weight`, `priced`, `fixed`, `edf` or `random`.
        time_limit: Seconds from now, after which it takes short cuts. By default there is none.
    """
    if name == LocalPlan.name:
        raise InputError(f"{name} plays one agent of parallel_env: use tdma_baselines.LocalPlan()")
    make = SCHEDULERS[one_of("scheduler", name, SCHEDULERS)]
    instance("traffic", traffic, Traffic)
    deadline = deadline_after(time_limit, np.inf)
    briefing = Briefing.of(net, traffic, deadline, whole_number("seed", seed))
    return make(briefing, traffic.horizon)


def baseline_for(name: str, trial: Trial, deadline: Deadline, episodes: int | None) -> Scheduler:
    """With no set number of `episodes`, it must leave time for a fair number of packets."""
    traffic = trial.traffic
    if episodes is None:
        packets = np.unique(traffic.node, return_counts=True)[1].min()
        episodes = math.ceil(_FEWEST_PACKETS / packets)
    decisions = traffic.horizon
    if has_long_pauses(traffic):  # a guess: two tries for each packet, each in a slot of its own
        decisions = min(decisions, 2 * traffic.packets)
    briefing = Briefing.of(trial.net, traffic, deadline, _own_seed(trial))
    return SCHEDULERS[name](briefing, episodes * decisions)


def scheduler_runner(scheduler: Scheduler) -> Runner:
    return batch_runner(scheduler, queue_depth=_QUEUE_DEPTH)


def frame_runner(schedule_of: Mapping[int, Ints]) -> Runner:
    """Repeats a frame. `schedule_of` has one for the `id` of each network."""

    def run(trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        for trial in trials:
            briefing = Briefing.of(trial.net, trial.traffic, Deadline(), 0)
            repeated = Repeated(briefing, schedule_of[id(trial.net)])
            yield from batch_runner(repeated)([trial], stopwatch)

    return run


def actor_runner(actor: Actor) -> Runner:
    """The policy's actions are then played again in an environment that it never touched."""

    def run(trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        for batch in _batches(trials, actor.batch_size):
            instances = [_instance(trial, seed) for trial in batch for seed in trial.seeds]
            records = iter(actor.play(instances, stopwatch))
            for trial in batch:
                yield _replay(trial, [next(records) for _ in trial.seeds])

    return run


def _replay(trial: Trial, records: Sequence[Sequence[Step]]) -> list[Sendings]:
    ahead = [iter(steps) for steps in records]
    lengths, played = np.array([len(steps) for steps in records]), itertools.count()

    def choose(observation: Any) -> Ints:
        running = np.flatnonzero(lengths > next(played))
        return np.array([next(ahead[copy]).action for copy in running])

    return _play([trial], choose, Stopwatch(), None, skip_quiet="slot" in records[0][0].info)


def _batches(trials: Sequence[Trial], episodes: int) -> Iterator[list[Trial]]:
    """The trials in order, in batches of up to so many episodes, or of one trial.

    The first is played by itself, so that some decisions can be timed alone.
    """
    yield [trials[0]]
    for _, alike in itertools.groupby(trials[1:], _shape_of):
        group = list(alike)
        size = max(episodes // len(group[0].seeds), 1)
        for start in range(0, len(group), size):
            yield group[start : start + size]


def _instance(trial: Trial, seed: int) -> Instance:
    return Instance({"network": trial.net, "traffic": trial.traffic}, seed, {"fading_seed": seed})


def _shape_of(trial: Trial) -> tuple[int, int, int]:
    """Episodes can share a batch only if these agree."""
    return trial.net.clusters, int(np.bincount(trial.net.cluster).max()), trial.traffic.horizon


def _own_seed(trial: Trial) -> int:
    """For a scheduler's own chance, which must tell nothing of the fading."""
    return int(np.random.SeedSequence([trial.seeds[0], 1]).generate_state(1)[0])
