"""Policies that step through single environments: functions of an observation, and models.

They get observations, masks, `info` and their own state, and nothing else.
"""

import copy
import inspect
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from tdma_baselines.scoring.policies.adapter import Adapter, PlayedFrame, Trial
from tdma_baselines.scoring.policies.batched import EPISODES_AT_ONCE, Batched, batches
from tdma_baselines.scoring.policies.functions import Function
from tdma_baselines.scoring.policies.matching import matching_player
from tdma_baselines.scoring.policies.player import InspectedPlayer, Player
from tdma_baselines.scoring.policies.wrapped import Setup, Step, WrappedEpisode, env_class
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.registration import NODE_ID, SLOT_ID, TRAFFIC_ID
from tdma_gym.envs.traffic.record import Sendings, has_long_pauses
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Ints

_SKIPPING = (
    "; asked in every quiet slot (if it keeps no state, a Player with "
    "env_kwargs={'skip_quiet': True} is far quicker)"
)


class _Stepping(Adapter):
    """`seed` is for the errors of observation, which differ from network to network."""

    _batch_size = 1

    def __init__(self, player: InspectedPlayer, seed: int) -> None:
        env_id = player.env_id or getattr(player.policy, "env_id", None)
        self._player, self._seed = replace(player, env_id=env_id), seed

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        env_ids, seeds = self._among([NODE_ID, SLOT_ID]), itertools.count(self._seed * 2**32)
        setups = [Setup({"network": net}, next(seeds)) for net in networks]
        for start in range(0, len(setups), self._batch_size):
            for steps in self.play(setups[start : start + self._batch_size], env_ids, stopwatch):
                yield PlayedFrame(steps[-1].info["schedule"], steps[-1].info["illegal_actions"])

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        env_ids = self._among([TRAFFIC_ID])
        for batch in batches(trials, self._batch_size):
            setups = [
                Setup(trial.instance.arguments(), seed, {"fading_seed": seed})
                for trial in batch
                for seed in trial.seeds
            ]
            played = self.play(setups, env_ids, stopwatch)
            skipped, records = "slot" in played[0][0].info, iter(played)
            if not skipped and has_long_pauses(batch[0].instance.traffic):
                self.played += _SKIPPING
            for trial in batch:
                yield _replay(trial, [next(records) for _ in trial.seeds], skipped)

    def play(self, setups: list[Setup], env_ids: list[str], watch: Stopwatch) -> list[list[Step]]:
        """Every step of an episode for each setup, on the first of the environments that fits."""
        raise NotImplementedError

    def _among(self, env_ids: list[str]) -> list[str]:
        """The environments to try: the player's own, if it names one."""
        own = self._player.env_id
        if own and env_class(own) not in map(env_class, env_ids):
            raise InputError(f"this suite is played on {' or '.join(env_ids)}, not {own}")
        return [own] if own else env_ids


class ObservationFunction(_Stepping):
    """`as_planner` is the error that the function raised when it was tried on a network."""

    def __init__(self, player: Player, seed: int, as_planner: Exception | None = None) -> None:
        self._function, self._as_planner = Function(player), as_planner
        super().__init__(self._function.player, seed)

    def play(self, setups: list[Setup], env_ids: list[str], watch: Stopwatch) -> list[list[Step]]:
        try:
            return [self._play_one(setup, env_ids, watch) for setup in setups]
        except Exception as error:
            if self._as_planner:
                error.add_note(f"Given a network instead of an observation: {self._as_planner!r}")
            raise

    def _play_one(self, setup: Setup, env_ids: list[str], watch: Stopwatch) -> list[Step]:
        # Its first action tells the environment: TDMANode-v0 takes one number, and the others more.
        for env_id in [self._player.env_id] if self._player.env_id else env_ids:
            episode = WrappedEpisode(replace(self._player, env_id=env_id), setup)
            action, state = self._ask(episode, copy.deepcopy(self._player.state), watch)
            takes_one = isinstance(episode.env.action_space, spaces.Discrete)
            if not takes_one or np.asarray(action).size == 1:
                break
        self._player = episode.player
        episode.step(action)
        while not episode.done:
            action, state = self._ask(episode, state, watch)
            episode.step(action)
        self.played = episode.describe(f"as a function of ({', '.join(self._function.inputs)})")
        return episode.steps

    def _ask(self, episode: WrappedEpisode, state: Any, watch: Stopwatch) -> tuple[Any, Any]:
        mask = episode.info.get("action_mask")
        if mask is None and "mask" in self._function.inputs:  # a wrapper has taken it out of info
            mask = episode.mask()
        return watch.time(1, self._function, episode.observation, mask, episode.info, state)


class Model(_Stepping):
    """A policy with Stable-Baselines3's `predict`, played greedily, in episodes side by side."""

    _batch_size = EPISODES_AT_ONCE

    def __init__(self, player: Player, seed: int) -> None:
        super().__init__(InspectedPlayer.of(player), seed)
        self._by_size: dict[Any, InspectedPlayer] = {}

    def play(self, setups: list[Setup], env_ids: list[str], watch: Stopwatch) -> list[list[Step]]:
        episodes = [WrappedEpisode(self._matching(setup, env_ids), setup) for setup in setups]
        greedy = Greedy(self._player.policy, len(episodes))
        while not all(episode.done for episode in episodes):
            seen = stacked([episode.observation for episode in episodes])
            masks = np.stack([one.mask() for one in episodes]) if greedy.takes_masks else None
            actions = watch.time(len(episodes), greedy, seen, masks)
            for episode, action in zip(episodes, actions, strict=True):
                if not episode.done:
                    episode.step(action)
        self.played = episodes[0].describe(greedy.manner())
        return [episode.steps for episode in episodes]

    def _matching(self, setup: Setup, env_ids: list[str]) -> InspectedPlayer:
        net = setup.arguments["network"]
        size = net.slots, tuple(np.bincount(net.cluster, minlength=net.clusters))
        if size not in self._by_size:
            self._by_size[size] = matching_player(self._player, env_ids, setup)
        return self._by_size[size]


class Greedy:
    """A model's best actions in so many episodes side by side, with its memory of each."""

    def __init__(self, model: Any, episodes: int) -> None:
        self._predict = model.predict
        self._takes = inspect.signature(model.predict).parameters
        self._state, self._starts = None, np.ones(episodes, dtype=bool)
        self.takes_masks = "action_masks" in self._takes

    def __call__(self, observations: Any, masks: Bools | None) -> Ints:
        extras = {"state": self._state, "episode_start": self._starts, "action_masks": masks}
        extras = {name: value for name, value in extras.items() if name in self._takes}
        actions, self._state = self._predict(observations, deterministic=True, **extras)
        self._starts = np.zeros_like(self._starts)
        return actions

    def manner(self) -> str:
        """How it has played, for the scoreboard's key."""
        manner = f"greedily, {'with' if self.takes_masks else 'without'} masks"
        return manner if self._state is None else f"{manner}, with its memory"


def stacked(observations: list[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {key: np.array([one[key] for one in observations]) for key in observations[0]}
    return np.array(observations)


def _replay(trial: Trial, records: list[list[Step]], skipped: bool) -> list[Sendings]:
    """What counts is what the actions do in an environment that the policy never touched."""
    by_step = itertools.zip_longest(*records)

    def choose(observation: Any) -> Ints:
        return np.array([step.action for step in next(by_step) if step is not None])

    return next(Batched(choose, skip_quiet=skipped).episodes([trial], Stopwatch()))
