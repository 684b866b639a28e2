"""Playing episodes with a `Player`. Nothing here knows what an episode is about."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from tdma_baselines.scoring.policies import matching as fitting
from tdma_baselines.scoring.policies import signatures as guessing
from tdma_baselines.scoring.policies.player import Examined, Player, is_model
from tdma_baselines.scoring.policies.wrapped import (
    SOURCES,
    Episode,
    Instance,
    Step,
    env_class,
    find_spec,
    layers,
)
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.errors import InputError


class Actor:
    """Plays a policy, which gets observations, masks, `info` and its state, and nothing else.

    Args:
        policy: A resolved policy that acts on observations, or a `Player` of one.
        env_ids: The environments that it may play. It gets the first that fits, if it names none.

    Attributes:
        played: How it was last played, in words that follow "played". Empty until then.
        batch_size: How many instances `play` is best given at once.
    """

    def __init__(self, policy: Any, env_ids: Sequence[str]) -> None:
        player = policy if isinstance(policy, Player) else Player(policy)
        env_id = player.env_id or getattr(player.policy, "env_id", None)
        if env_id and env_class(env_id) not in map(env_class, env_ids):
            raise InputError(f"this suite is played on {' or '.join(env_ids)}, not {env_id}")
        player = replace(player, env_id=env_id)
        self._is_model = is_model(player.policy)
        if not (self._is_model or callable(player.policy)):
            kind = type(player.policy).__name__
            raise InputError(f"a {kind} cannot act on observations: see docs/scoring.md")
        if (
            not self._is_model
            and not player.inputs
            and guessing.declared_kind(player.policy) == "network"
        ):
            raise InputError("this function takes a network, so it cannot be played in steps")
        self._player = Examined.of(player) if self._is_model else guessing.with_inputs(player)
        self._env_ids = [env_id] if env_id else list(env_ids)
        self._fitted: dict[Any, Player] = {}
        self.batch_size = 256 if self._is_model else 1
        self.played = ""

    def play(self, instances: Sequence[Instance], stopwatch: Stopwatch) -> list[list[Step]]:
        """Every step of one episode on each instance."""
        if self._is_model:
            return self._play_model(instances, stopwatch)
        return [self._play_function(instance, stopwatch) for instance in instances]

    def _play_function(self, instance: Instance, stopwatch: Stopwatch) -> list[Step]:
        player = replace(self._player, env_id=self._env_ids[0])
        episode, state = Episode(player, instance), copy.deepcopy(player.state)
        while not episode.done:
            action, state = self._ask(episode, state, stopwatch)
            action = np.asarray(action)
            too_many = action.size > 1 and isinstance(episode.env.action_space, spaces.Discrete)
            if too_many and len(self._env_ids) > 1:
                del self._env_ids[0]
                return self._play_function(instance, stopwatch)
            episode.step(action)
        given = ", ".join(player.inputs or ())
        self.played = self._described(player, episode, f"as a function of ({given})")
        return episode.steps

    def _ask(self, episode: Episode, state: Any, stopwatch: Stopwatch) -> tuple[Any, Any]:
        inputs = self._player.inputs or ()
        values = {"obs": episode.observation, "info": episode.info, "state": state}
        if "mask" in inputs:
            in_info = "action_mask" in episode.info
            values["mask"] = episode.info["action_mask"] if in_info else episode.mask()
        result = stopwatch.time(1, self._player.policy, *(values[name] for name in inputs))
        if "state" in inputs:
            # One that returns no state has changed the one that it was given, if any.
            return result if isinstance(result, tuple) and len(result) == 2 else (result, state)
        action, returned = guessing.split_state(result)
        if returned is not None:
            raise InputError(
                "the policy returns (action, state), but takes no state, so it would forget it: "
                "give it a parameter named state, or return the action alone"
            )
        return action, None

    def _play_model(self, instances: Sequence[Instance], stopwatch: Stopwatch) -> list[list[Step]]:
        """Greedily and side by side, with masks and memory if `predict` takes them."""
        players = [self._fit(instance) for instance in instances]
        episodes = list(map(Episode, players, instances))
        predict = self._player.policy.predict
        takes = inspect.signature(predict).parameters
        state, starts = None, np.ones(len(episodes), dtype=bool)
        while not all(episode.done for episode in episodes):
            extras: dict[str, Any] = {"state": state, "episode_start": starts}
            if "action_masks" in takes:
                extras["action_masks"] = np.stack([episode.mask() for episode in episodes])
            actions, state = stopwatch.time(
                len(episodes),
                predict,
                _stacked([one.observation for one in episodes]),
                deterministic=True,
                **{name: value for name, value in extras.items() if name in takes},
            )
            starts = np.zeros_like(starts)
            for episode, action in zip(episodes, actions, strict=True):
                if not episode.done:
                    episode.step(action)
        manner = f"greedily, {'with' if 'action_masks' in takes else 'without'} masks"
        if state is not None:
            manner += ", with its memory"
        self.played = self._described(players[0], episodes[0], manner)
        return [episode.steps for episode in episodes]

    def _fit(self, instance: Instance) -> Player:
        net = instance.arguments["network"]
        size = net.slots, tuple(np.bincount(net.cluster, minlength=net.clusters))
        if size not in self._fitted:
            self._fitted[size] = fitting.fitted(self._player, self._env_ids, instance)
        return self._fitted[size]

    def _described(self, player: Player, episode: Episode, manner: str) -> str:
        """All that a reader of the score must know."""
        spec = find_spec(str(player.env_id))
        options = [
            f"{name}={value}"
            for name, value in {**spec.kwargs, **player.env_kwargs}.items()
            if name not in SOURCES and (name, value) not in fitting.SHAPING.items()
        ]
        behind = [type(layer).__name__ for layer in layers(episode.env)[1:]]
        if player.normalize and getattr(player.normalize, "norm_obs", True):
            behind.append(f"VecNormalize (statistics from {self._player.statistics_from})")
        if player.frame_stack not in (None, 1):
            behind.append(f"a stack of {player.frame_stack} frames")
        parts = [
            f"on {spec.id} with {' and '.join(options)}" if options else f"on {spec.id}",
            f"behind {' and '.join(behind) or 'no wrapper'}",
            manner,
        ]
        assumed = (f"assuming that {one}" for one in self._player.assumptions)
        return "; ".join([", ".join(parts), *assumed])


def _stacked(observations: list[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {key: np.array([one[key] for one in observations]) for key in observations[0]}
    return np.array(observations)
