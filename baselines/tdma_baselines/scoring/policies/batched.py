"""Policies for traffic that keep no state.

They can be shown many episodes at once, and need not be asked in long pauses of the traffic.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.agents import WithLocalViews, local_part
from tdma_gym.envs.traffic.local import Views, view_at
from tdma_gym.envs.traffic.record import Sendings, has_long_pauses
from tdma_gym.envs.vector import TDMATrafficVectorEnv
from tdma_gym.errors import InputError, index_array
from tdma_gym.support.arrays import Ints

EPISODES_AT_ONCE = 256
Episode = TypeVar("Episode")  # any record of one episode
Choose = Callable[[Views], Ints]  # from a batch of observations to their actions


class Batched(Adapter):
    """The adapter of a policy for traffic that acts on a vector environment's observations.

    Args:
        choose: Maps a batch of observations to actions of the shape (episodes, clusters).
        played: How the policy is played, for the scoreboard's key.
        local: Whether the policy is local. Its observations then have the agents' views too.
        options: Arguments of the environment. A `link_context` of None is on where there are links.
    """

    def __init__(
        self, choose: Choose, played: str = "", local: bool = False, **options: Any
    ) -> None:
        """Keep the function that chooses actions, its description and the environment's options."""
        self.played, self.local = played, local
        self._choose, self._options = choose, options

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        """Play the trials in batches, side by side, and yield what each one's episodes sent."""
        for batch in batches(trials, EPISODES_AT_ONCE):
            yield from split_by_trial(self._play(batch, stopwatch), batch)

    def _play(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> list[Sendings]:
        """Play all the trials' episodes side by side, and return what was sent in each.

        `choose` is shown only the episodes that have not ended.
        """
        instances = [trial.instance for trial in trials for _ in trial.seeds]
        seeds = [seed for trial in trials for seed in trial.seeds]
        copies, clusters = len(seeds), instances[0].net.clusters
        envs = TDMATrafficVectorEnv(copies, **self._env_arguments(trials))
        shown = WithLocalViews(envs) if self.local else envs
        own = instances if len(trials) > 1 else None  # one for all copies is quicker to load
        observation, _ = shown.reset(seed=0, options={"instance": own, "fading_seed": seeds})

        running = np.ones(copies, bool)
        episodes: dict[int, Sendings] = {}
        while running.any():
            decisions = int(running.sum())
            rows = {key: array[running] for key, array in observation.items()}
            chosen = stopwatch.time(decisions, self._choose, rows)
            actions = np.zeros((copies, clusters), np.int64)
            actions[running] = _checked_actions("actions", chosen, (decisions, clusters))
            observation, _, done, _, _ = shown.step(actions)
            for copy in np.flatnonzero(done & running).tolist():
                episodes[copy] = envs.sent(copy)
            running &= ~done
        return [episodes[copy] for copy in range(copies)]

    def _env_arguments(self, trials: Sequence[Trial]) -> dict[str, Any]:
        """Return the arguments of the vector environment in which these trials are played."""
        pauses = any(has_long_pauses(trial.instance.traffic) for trial in trials)
        arguments = {"skip_quiet": pauses, **self._options, **trials[0].instance.arguments()}
        if arguments.get("link_context", False) is None:
            arguments["link_context"] = "links" in arguments
        return arguments


def cluster_by_cluster(act_locally: Choose) -> Choose:
    """Return a function that chooses for all clusters, by asking `act_locally` for one at a time.

    No call is given two clusters of one episode, so an agent cannot see another's view.
    """

    def choose(observation: Views) -> Ints:
        """Return actions as (episodes, clusters), each chosen from its cluster's own view alone."""
        views = local_part(observation)
        copies, clusters = views["cluster"].shape[:2]
        chosen = [act_locally(view_at(views, slice(None), own)) for own in range(clusters)]
        actions = [_checked_actions("act_locally's actions", one, (copies,)) for one in chosen]
        return np.column_stack(actions)

    return choose


def batches(trials: Sequence[Trial], episodes: int) -> Iterator[list[Trial]]:
    """Yield the trials in order, in batches that can be played side by side.

    A batch has up to so many `episodes`, or else just one trial. The first trial is a batch by
    itself, so that some decisions can be timed alone.
    """
    yield [trials[0]]
    for _, alike in itertools.groupby(trials[1:], _shape_of):
        group = list(alike)
        size = max(episodes // len(group[0].seeds), 1)
        for start in range(0, len(group), size):
            yield group[start : start + size]


def split_by_trial(episodes: Iterable[Episode], trials: Sequence[Trial]) -> Iterator[list[Episode]]:
    """Yield each trial's own episodes, from those of all the trials in order."""
    remaining = iter(episodes)
    for trial in trials:
        yield [next(remaining) for _ in trial.seeds]


def _shape_of(trial: Trial) -> tuple[int, ...]:
    """Return the sizes and settings in which trials must agree, if they are to share a batch."""
    instance, net = trial.instance, trial.instance.net
    largest_cluster = int(np.bincount(net.cluster).max())
    has_links = instance.links is not None
    return net.clusters, largest_cluster, instance.traffic.horizon, has_links, instance.link_delay


def _checked_actions(name: str, actions: ArrayLike, shape: tuple[int, ...]) -> Ints:
    """Return a policy's actions as integers of this shape, or raise `InputError` under `name`."""
    if np.shape(actions) != shape:
        raise InputError(f"{name} must have the shape {shape}, not {np.shape(actions)}")
    return index_array(name, actions)
