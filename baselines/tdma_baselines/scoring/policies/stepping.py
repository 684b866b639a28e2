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
from tdma_baselines.scoring.policies.batched import (
    EPISODES_AT_ONCE,
    Batched,
    batches,
    split_by_trial,
)
from tdma_baselines.scoring.policies.functions import Function
from tdma_baselines.scoring.policies.matching import matching_player
from tdma_baselines.scoring.policies.player import InspectedPlayer, Player, PredictingModel
from tdma_baselines.scoring.policies.wrapped import (
    Observation,
    Setup,
    Step,
    WrappedEpisode,
    env_class,
)
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.registration import NODE_ID, SLOT_ID, TRAFFIC_ID
from tdma_gym.envs.traffic.local import Views
from tdma_gym.envs.traffic.record import Sendings, has_long_pauses
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Ints

_SEEDS_APART = 2**32  # between the first episodes of two seeds of `score`, so that none is shared
_ADVICE_TO_SKIP = (
    "; asked in every quiet slot (if it keeps no state, a Player with "
    "env_kwargs={'skip_quiet': True} is far quicker)"
)


class _Stepping(Adapter):
    """The base of adapters that step a policy through episodes. A subclass writes `play`.

    `seed` is for the errors of observation in frames, which differ from network to network.
    """

    _batch_size = 1

    def __init__(self, player: InspectedPlayer, seed: int) -> None:
        """Keep the seed and the player, which takes its policy's `env_id` if it names none."""
        env_id = player.env_id or getattr(player.policy, "env_id", None)
        self._player, self._seed = replace(player, env_id=env_id), seed

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        """Step the policy through a frame of each network; yield its schedule and illegal count."""
        env_ids = self._env_ids_to_try([NODE_ID, SLOT_ID])
        seeds = itertools.count(self._seed * _SEEDS_APART)
        setups = [Setup({"network": net}, next(seeds)) for net in networks]
        for start in range(0, len(setups), self._batch_size):
            for steps in self.play(setups[start : start + self._batch_size], env_ids, stopwatch):
                last_info = steps[-1].info
                yield PlayedFrame(last_info["schedule"], last_info["illegal_actions"])

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        """Play the episodes of each trial, and yield what their actions send when replayed.

        If the policy was asked in long pauses of the traffic, advice is added to `played`.
        """
        env_ids = self._env_ids_to_try([TRAFFIC_ID])
        for batch in batches(trials, self._batch_size):
            setups = [
                Setup(trial.instance.arguments(), seed, {"fading_seed": seed})
                for trial in batch
                for seed in trial.seeds
            ]
            records = self.play(setups, env_ids, stopwatch)
            first_step = records[0][0]
            skip_quiet = "slot" in first_step.info  # only an environment that skips has this key
            if not skip_quiet and has_long_pauses(batch[0].instance.traffic):
                self.played += _ADVICE_TO_SKIP
            for trial, own_records in zip(batch, split_by_trial(records, batch), strict=True):
                yield _replay(trial, own_records, skip_quiet)

    def play(self, setups: list[Setup], env_ids: list[str], watch: Stopwatch) -> list[list[Step]]:
        """Play an episode for each setup, on the first of `env_ids` that fits; return its steps."""
        raise NotImplementedError

    def _env_ids_to_try(self, env_ids: list[str]) -> list[str]:
        """Return the player's own environment if it names one, or else all of the suite's.

        Raises:
            InputError: If its own is of another class than the suite's `env_ids`.
        """
        own = self._player.env_id
        if own and env_class(own) not in map(env_class, env_ids):
            raise InputError(f"this suite is played on {' or '.join(env_ids)}, not {own}")
        return [own] if own else env_ids


class ObservationFunction(_Stepping):
    """The adapter of a function of an observation, which plays one episode at a time.

    Args:
        as_planner: The error that the function raised when it was tried on a network, if any. It is
            added as a note to any error in play, in case the function was meant to take a network.
    """

    def __init__(self, player: Player, seed: int, as_planner: Exception | None = None) -> None:
        """Find which inputs the player's function takes, and keep any error that a network gave."""
        self._function, self._as_planner = Function(player), as_planner
        super().__init__(self._function.player, seed)

    def play(self, setups: list[Setup], env_ids: list[str], watch: Stopwatch) -> list[list[Step]]:
        """Play an episode for each setup, one after another, and return the steps of each.

        If the function failed earlier on a network, any error here gets a note of that.
        """
        try:
            return [self._play_one(setup, env_ids, watch) for setup in setups]
        except Exception as error:
            if self._as_planner:
                error.add_note(f"Given a network instead of an observation: {self._as_planner!r}")
            raise

    def _play_one(self, setup: Setup, env_ids: list[str], watch: Stopwatch) -> list[Step]:
        """Play one episode of the function, and return its steps.

        Unless the player names an environment, the first action tells which it is: TDMANode-v0
        takes one number, and the others more. Later episodes keep to that environment.
        """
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
        """Call the function on the latest observation, timed; return its action and next state."""
        mask = episode.info.get("action_mask")
        if mask is None and "mask" in self._function.inputs:  # a wrapper has taken it out of info
            mask = episode.mask()
        return watch.time(1, self._function, episode.observation, mask, episode.info, state)


class Model(_Stepping):
    """The adapter of a Stable-Baselines3 model, which plays greedily, in episodes side by side."""

    _batch_size = EPISODES_AT_ONCE

    def __init__(self, player: Player, seed: int) -> None:
        """Keep the model's player and the seed. Its environment is found later, for each size."""
        super().__init__(InspectedPlayer.of(player), seed)
        self._by_size: dict[tuple[int, tuple[int, ...]], InspectedPlayer] = {}

    def play(self, setups: list[Setup], env_ids: list[str], watch: Stopwatch) -> list[list[Step]]:
        """Play the model greedily in an episode for each setup, side by side; return their steps.

        This also sets `played`, the words in which the scoreboard says how it was played.
        """
        episodes = [WrappedEpisode(self._player_for(setup, env_ids), setup) for setup in setups]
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

    def _player_for(self, setup: Setup, env_ids: list[str]) -> InspectedPlayer:
        """Return the player whose environment fits the model, found once for each network size."""
        net = setup.arguments["network"]
        size = net.slots, tuple(np.bincount(net.cluster, minlength=net.clusters))
        if size not in self._by_size:
            self._by_size[size] = matching_player(self._player, env_ids, setup)
        return self._by_size[size]


class Greedy:
    """A model that takes its best actions in episodes side by side, with its memory of each."""

    def __init__(self, model: PredictingModel, episodes: int) -> None:
        """Note which arguments the model's `predict` takes, and mark all episodes as starting."""
        self._predict = model.predict
        self._takes = inspect.signature(model.predict).parameters
        self._state, self._starts = None, np.ones(episodes, dtype=bool)
        self.takes_masks = "action_masks" in self._takes

    def __call__(self, observations: Observation, masks: Bools | None) -> Ints:
        """Return the model's best action in each episode, and keep its memory for the next call."""
        extras = {"state": self._state, "episode_start": self._starts, "action_masks": masks}
        extras = {name: value for name, value in extras.items() if name in self._takes}
        actions, self._state = self._predict(observations, deterministic=True, **extras)
        self._starts = np.zeros_like(self._starts)
        return actions

    def manner(self) -> str:
        """Return how the model has played, in words for the scoreboard's key."""
        manner = f"greedily, {'with' if self.takes_masks else 'without'} masks"
        return manner if self._state is None else f"{manner}, with its memory"


def stacked(observations: list[Observation]) -> Observation:
    """Return the observations of several episodes as one batch, with the episode as first axis."""
    if isinstance(observations[0], dict):
        return {key: np.array([one[key] for one in observations]) for key in observations[0]}
    return np.array(observations)


def _replay(trial: Trial, records: list[list[Step]], skip_quiet: bool) -> list[Sendings]:
    """Play the recorded actions of a trial's episodes again, and return what they send.

    Only this counts for the score, since the policy never touched this environment.

    Args:
        skip_quiet: Whether the environment that they were recorded in skipped quiet slots.
    """
    by_step = itertools.zip_longest(*records)

    def choose(observation: Views) -> Ints:
        """Return the next recorded action of each running episode, whatever the observation."""
        return np.array([step.action for step in next(by_step) if step is not None])

    return next(Batched(choose, skip_quiet=skip_quiet).episodes([trial], Stopwatch()))
