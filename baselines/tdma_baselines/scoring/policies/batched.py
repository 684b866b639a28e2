"""Policies for traffic that keep no state: they are shown many episodes at once, and no pause."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.agents import WithLocalViews, local_part
from tdma_gym.envs.traffic.local import Views, one_view
from tdma_gym.envs.traffic.record import Sendings, has_long_pauses
from tdma_gym.envs.vector import TDMATrafficVectorEnv
from tdma_gym.errors import InputError, index_array
from tdma_gym.support.arrays import Ints

EPISODES_AT_ONCE = 256
Choose = Callable[[Views], Ints]


class Batched(Adapter):
    """`choose` maps a vector environment's observation to its actions.

    With `local`, the observation has the agents' views too. `options` go to the environment;
    a `link_context` of None is on where there are links.
    """

    def __init__(self, choose: Choose, played: str = "", local: bool = False, **options: Any):
        self.played, self.local = played, local
        self._choose, self._options = choose, options

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        for batch in batches(trials, EPISODES_AT_ONCE):
            episodes = iter(self._play(batch, stopwatch))
            for trial in batch:
                yield [next(episodes) for _ in trial.seeds]

    def _play(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> list[Sendings]:
        """Play the episodes side by side. `choose` is shown those that have not ended."""
        instances = [trial.instance for trial in trials for _ in trial.seeds]
        seeds = [seed for trial in trials for seed in trial.seeds]
        pauses = any(has_long_pauses(trial.instance.traffic) for trial in trials)
        arguments = {"skip_quiet": pauses, **self._options, **instances[0].arguments()}
        if arguments.get("link_context", False) is None:
            arguments["link_context"] = "links" in arguments
        envs = TDMATrafficVectorEnv(len(seeds), **arguments)
        shown = WithLocalViews(envs) if self.local else envs
        own = instances if len(trials) > 1 else None  # one for all copies is quicker to load
        observation, _ = shown.reset(seed=0, options={"instance": own, "fading_seed": seeds})
        running = np.ones(len(seeds), bool)
        episodes: dict[int, Sendings] = {}
        while running.any():
            rows = {key: array[running] for key, array in observation.items()}
            chosen = stopwatch.time(int(running.sum()), self._choose, rows)
            actions = np.zeros((len(seeds), instances[0].net.clusters), np.int64)
            actions[running] = _checked("actions", chosen, actions[running].shape)
            observation, _, done, _, _ = shown.step(actions)
            episodes |= {copy: envs.sent(copy) for copy in np.flatnonzero(done & running).tolist()}
            running &= ~done
        return [episodes[copy] for copy in range(len(seeds))]


def cluster_by_cluster(act_locally: Choose) -> Choose:
    """No call of `act_locally` is given two clusters of one episode."""

    def choose(observation: Views) -> Ints:
        views = local_part(observation)
        copies, clusters = views["cluster"].shape[:2]
        chosen = [act_locally(one_view(views, slice(None), own)) for own in range(clusters)]
        return np.column_stack(
            [_checked("act_locally's actions", one, (copies,)) for one in chosen]
        )

    return choose


def batches(trials: Sequence[Trial], episodes: int) -> Iterator[list[Trial]]:
    """The trials in order, in batches of up to so many episodes, or of one trial.

    The first is played by itself, so that some decisions can be timed alone.
    """
    yield [trials[0]]
    for _, alike in itertools.groupby(trials[1:], _shape_of):
        group = list(alike)
        size = max(episodes // len(group[0].seeds), 1)
        for start in range(0, len(group), size):
            yield group[start : start + size]


def _shape_of(trial: Trial) -> tuple[int, ...]:
    """Episodes can share a batch only if these agree."""
    one, width = trial.instance, int(np.bincount(trial.instance.net.cluster).max())
    return one.net.clusters, width, one.traffic.horizon, one.links is None, one.link_delay


def _checked(name: str, actions: Any, shape: tuple[int, ...]) -> Ints:
    if np.shape(actions) != shape:
        raise InputError(f"{name} must have the shape {shape}, not {np.shape(actions)}")
    return index_array(name, actions)
