"""The core of the environments that build a frame: a batch of frames, stepped together.

The ways to pay out a frame's utility.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from tdma_gym.drawing.viewer import Scene, frame_scene
from tdma_gym.envs.arguments import network_source
from tdma_gym.envs.frame.dynamics import load_frames, read_schedules, start_frames, step_frames
from tdma_gym.envs.frame.features import load_view
from tdma_gym.envs.frame.state import FrameState, allocate
from tdma_gym.envs.networks import EpisodeNetworks
from tdma_gym.envs.shells.core import Given, Observation
from tdma_gym.errors import InputError, of_type, one_of, real_number, whole_number
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import NetworkBatch, Scenario
from tdma_gym.support.arrays import Bools, Floats, Ints

REWARDS = ("dense", "final", "sampled")


def sample_delivered(frame: FrameState, copies: Ints, rng: np.random.Generator) -> Floats:
    """Weight of the packets that get through the slot just filled, in one fading draw of (2)."""
    senders = frame.chosen[copies, frame.slot[copies] - 1]
    power = frame.power[copies[:, None], senders]  # (copy, sender's cluster, sink)
    faded = power * rng.standard_exponential(power.shape)
    own = np.eye(senders.shape[1], dtype=bool)
    # The own-sink power is already divided by the threshold.
    delivered = faded[:, own] >= 1 + np.where(own, 0, faded).sum(axis=1)
    return (delivered * frame.weight[copies[:, None], senders]).sum(axis=1)


# With larger temporaries the allocator returns to the system, and page faults cost a third more.
_LINKS_AT_ONCE = 25_000


class FrameCore:
    """A `Core` that holds `copies` frames. `TDMANodeEnv` documents the arguments.

    Attributes:
        source: The scenario, or the one network, that episodes use unless given another.
        networks: The network of each copy's current episode.
    """

    reset_options: tuple[str, ...] = ("network",)

    def __init__(
        self,
        copies: int,
        whole_slot: bool,
        scenario: str | Scenario | Mapping[str, Any] | None = None,
        network: Network | None = None,
        on_illegal: str = "replace",
        reward: str = "dense",
        observation_error_db: float = 0.0,
        **overrides: Any,
    ) -> None:
        self.source = network_source(scenario, network, overrides)
        self.clusters, self.slots = self.source.clusters, self.source.slots
        self.whole_slot = whole_slot
        self.strict = one_of("on_illegal", on_illegal, ("replace", "raise")) == "raise"
        self.reward = one_of("reward", reward, REWARDS)
        self.error_db = real_number("observation_error_db", observation_error_db, 0, 100)
        self.shown = self.clusters if whole_slot else 1
        self.everyone: Ints = np.arange(whole_number("num_envs", copies, 1))
        self.frame, self.view = allocate(copies, self.clusters, self.slots, self.shown)
        self.networks = EpisodeNetworks(self.source, copies)
        self._paid: Floats = np.zeros(copies)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "networks" not in state:  # pickled by the first release
            self.networks = EpisodeNetworks(self.source, len(self.everyone))

    @property
    def mask(self) -> Ints:
        mask = self.view.mask
        return mask.reshape(-1, self.clusters, self.slots) if self.whole_slot else mask

    def action_space(self) -> spaces.Space:
        if self.whole_slot:
            return spaces.MultiDiscrete([self.slots] * self.clusters)
        return spaces.Discrete(self.slots)

    def observation_space(self) -> spaces.Dict:
        reach = float(self.clusters + 1)
        ranges = {"gain": (-2.0, 2.0), "candidates": (-reach, reach)}
        return spaces.Dict(
            {
                key: spaces.Box(*ranges.get(key, (0.0, 1.0)), array.shape[1:], np.float32)
                for key, array in self._observed_arrays().items()
            }
        )

    def reset(self, copies: Ints, rng: np.random.Generator, given: Given) -> None:
        networks = given.get("network")
        for network in networks or ():
            if network is not None:
                self._check_network(network)
        batch = max(_LINKS_AT_ONCE // self.view.gain.shape[1], 1)
        for first in range(0, len(copies), batch):
            rows = slice(first, first + batch)
            self._reset_batch(copies[rows], rng, None if networks is None else networks[rows])

    def step(self, copies: Ints, actions: Ints, rng: np.random.Generator) -> Floats:
        if self.strict:
            self._refuse_illegal(copies, actions)
        frame = self.frame
        if self.reward == "sampled":
            before = frame.slot.copy()
            step_frames(frame, self.view, copies, actions)
            filled = np.flatnonzero(frame.slot > before)
            rewards = np.zeros(len(before))
            rewards[filled] = sample_delivered(frame, filled, rng)
            return rewards
        step_frames(frame, self.view, copies, actions)
        due = frame.utility if self.reward == "dense" else frame.utility * self.done()
        if len(copies) < len(due):
            # Fixed senders give a fresh copy utility before its first step: it stays owed.
            due, stepped = self._paid.copy(), due[copies]
            due[copies] = stepped
        rewards, self._paid = due - self._paid, due.copy()
        return rewards

    def done(self) -> Bools:
        return self.frame.slot == self.slots

    def done_one(self, copy: int) -> bool:
        return self.frame.slot.item(copy) == self.slots

    def observe(self) -> Observation:
        live = self._observed_arrays()
        # One block: as seven, they can make malloc release and refault its heap on every step.
        block, observation, end = np.concatenate([a.ravel() for a in live.values()]), {}, 0
        for key, array in live.items():
            end += array.size
            observation[key] = block[end - array.size : end].reshape(array.shape)
        return observation

    def observe_one(self, copy: int) -> Observation:
        return {key: rows[copy].copy() for key, rows in self._observed_arrays().items()}

    def step_info(self) -> dict[str, np.ndarray]:
        return {"illegal_actions": self.frame.illegal}

    def final_info(self) -> dict[str, np.ndarray]:
        return {"schedule": self._schedules(), "utility": self.frame.utility.copy()}

    def scene(self, copy: int) -> Scene:
        filled = self.frame.chosen[copy] >= 0
        return frame_scene(self.networks[copy], self._schedules()[copy], filled)

    def _schedules(self) -> Ints:
        """(copies, slots, clusters) of node indices; places still open are silent."""
        return read_schedules(self.frame.chosen, self.frame.node, self.everyone)

    def _observed_arrays(self) -> dict[str, Floats]:
        """The live arrays behind the observation."""
        return {
            "alone": self.view.alone,
            "candidates": self.view.features,
            "fixed": self.frame.fixed,
            "free": self.frame.free,
            "gain": self.view.gain,
            "placed": self.view.placed,
            "turn": self.view.turn,
        }

    def _check_network(self, network: Network) -> None:
        of_type("network", network, Network)
        if (network.clusters, network.slots) != (self.clusters, self.slots):
            raise InputError(
                f"the network has {network.clusters} clusters and {network.slots} slots, but the "
                f"environment was made for {self.clusters} clusters and {self.slots} slots"
            )

    def _reset_batch(
        self, copies: Ints, rng: np.random.Generator, networks: Sequence[Network | None] | None
    ) -> None:
        for members, batch in self.networks.start(copies, rng, networks):
            self._load(members, batch)
        errors = np.empty((0, 0, 0))
        if self.error_db:
            shape = (len(copies), *self.frame.power.shape[1:])
            errors = 10 ** (self.error_db / 10 * rng.standard_normal(shape))
        load_view(self.frame, self.view, copies, errors)
        gain = self.view.gain[copies]
        np.log(gain, out=gain)  # NumPy's logarithm is vectorised, and Numba's is not
        gain *= 0.1 / math.log(10)
        np.minimum(gain, 2, out=gain)  # rounding can carry the ends just outside the space
        self.view.gain[copies] = np.maximum(gain, -2, out=gain)
        start_frames(self.frame, self.view, copies)
        self._paid[copies] = 0

    def _load(self, copies: Ints, batch: NetworkBatch) -> None:
        like, snr = batch.like, batch.snr
        fixed = like.is_fixed.astype(np.float32)
        load_frames(self.frame, copies, snr, like.threshold, like.candidates, like.weights, fixed)

    def _refuse_illegal(self, copies: Ints, actions: Ints) -> None:
        masks = self.view.mask.reshape(-1, self.shown, self.slots)[copies]
        legal = np.take_along_axis(masks, actions[copies, :, None], axis=2)[..., 0] > 0
        if self.whole_slot:
            legal |= self.frame.fixed[copies] > 0
        if not legal.all():
            row, shown = np.argwhere(~legal)[0]
            raise InputError(
                f"illegal action {actions[copies[row], shown]}: that candidate has been used; "
                f"the legal ones are {np.flatnonzero(masks[row, shown]).tolist()}"
            )
