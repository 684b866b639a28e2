"""The core of the environments that build a frame: a batch of frames, stepped together."""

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
# How many powers a reset loads at once. With larger temporaries the allocator returns memory to the
# system, and page faults cost a third more.
_POWERS_AT_ONCE = 25_000


def sample_delivered(frame: FrameState, copies: Ints, rng: np.random.Generator) -> Floats:
    """Draw the fading of the slot just filled, and return the weight that arrives in each copy.

    By equation (2), a packet arrives if its faded SNR / threshold ≥ 1 + the faded interference.
    """
    senders = frame.chosen[copies, frame.slot[copies] - 1]
    power = frame.power[copies[:, None], senders]  # (copy, sender's cluster, sink)
    faded = power * rng.standard_exponential(power.shape)
    own = np.eye(senders.shape[1], dtype=bool)
    margin = faded[:, own]  # the power at a sender's own sink is already over the threshold
    interference = np.where(own, 0, faded).sum(axis=1)
    delivered = margin >= 1 + interference
    return (delivered * frame.weight[copies[:, None], senders]).sum(axis=1)


class FrameCore:
    """A `Core` that holds `copies` frames. `TDMANodeEnv` documents the arguments.

    Attributes:
        source: The scenario, or the one network, that episodes use unless given another.
        networks: The network of each copy's current episode.
        whole_slot: Whether an action decides all clusters, and not only the one in turn.
        shown: How many clusters the mask and the features cover: all, or one.
        strict: Whether an illegal action raises an error, and is not replaced.
        frame, view: The true state, and what the agent is shown of it.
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
        """Check the arguments, and allocate `copies` frames with no episode under way."""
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
        self._paid: Floats = np.zeros(copies)  # the utility that each copy's rewards have paid

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled core, of this release or an earlier one."""
        vars(self).update(state)
        if "networks" not in state:  # pickled by the first release
            self.networks = EpisodeNetworks(self.source, len(self.everyone))

    @property
    def mask(self) -> Ints:
        """The action mask: (copies, slots), or (copies, clusters, slots) for whole slots.

        It is 1 for each legal choice. The next step changes this array in place.
        """
        mask = self.view.mask
        return mask.reshape(-1, self.clusters, self.slots) if self.whole_slot else mask

    def action_space(self) -> spaces.Space:
        """Return one copy's action space: a candidate for the cluster in turn, or for each."""
        if self.whole_slot:
            return spaces.MultiDiscrete([self.slots] * self.clusters)
        return spaces.Discrete(self.slots)

    def observation_space(self) -> spaces.Dict:
        """Return the observation space of one copy."""
        largest = float(self.clusters + 1)
        ranges = {"gain": (-2.0, 2.0), "candidates": (-largest, largest)}  # the others are 0 to 1
        return spaces.Dict(
            {
                key: spaces.Box(*ranges.get(key, (0.0, 1.0)), array.shape[1:], np.float32)
                for key, array in self._observed_arrays().items()
            }
        )

    def reset(self, copies: Ints, rng: np.random.Generator, given: Given) -> None:
        """Start empty frames in `copies`, on the networks that are `given` or on new ones.

        A given network with other numbers of clusters or slots raises `InputError`.
        """
        networks = given.get("network")
        for network in networks or ():
            if network is not None:
                self._check_network(network)
        at_once = max(_POWERS_AT_ONCE // self.view.gain.shape[1], 1)
        for first in range(0, len(copies), at_once):
            rows = slice(first, first + at_once)
            self._reset_batch(copies[rows], rng, None if networks is None else networks[rows])

    def step(self, copies: Ints, actions: Ints, rng: np.random.Generator) -> Floats:
        """Place the senders that `actions` choose in `copies`, and return every copy's reward.

        A candidate that has been used is replaced, or raises `InputError` with
        `on_illegal="raise"`.
        """
        if self.strict:
            self._refuse_illegal(copies, actions)
        if self.reward == "sampled":
            return self._step_sampled(copies, actions, rng)
        step_frames(self.frame, self.view, copies, actions)
        return self._pay_utility(copies)

    def done(self) -> Bools:
        """Return for each copy whether its frame is full, or has never been started."""
        return self.frame.slot == self.slots

    def done_one(self, copy: int) -> bool:
        """Return whether this copy's frame is full, or has never been started."""
        return self.frame.slot.item(copy) == self.slots

    def observe(self) -> Observation:
        """Return the observation of all copies, in new arrays."""
        live = self._observed_arrays()
        # One block: as seven, they can make malloc release and refault its heap on every step.
        block = np.concatenate([array.ravel() for array in live.values()])
        observation, end = {}, 0
        for key, array in live.items():
            end += array.size
            observation[key] = block[end - array.size : end].reshape(array.shape)
        return observation

    def observe_one(self, copy: int) -> Observation:
        """Return the observation of one copy, in new arrays without the axis of copies."""
        return {key: rows[copy].copy() for key, rows in self._observed_arrays().items()}

    def step_info(self) -> dict[str, np.ndarray]:
        """Return each copy's count of `illegal_actions`, in an array that later steps change."""
        return {"illegal_actions": self.frame.illegal}

    def final_info(self) -> dict[str, np.ndarray]:
        """Return what an episode's last `info` adds: each copy's schedule and its utility."""
        return {"schedule": self._schedules(), "utility": self.frame.utility.copy()}

    def scene(self, copy: int) -> Scene:
        """Return this copy's frame so far, ready to be rendered."""
        filled = self.frame.chosen[copy] >= 0
        return frame_scene(self.networks[copy], self._schedules()[copy], filled)

    def _step_sampled(self, copies: Ints, actions: Ints, rng: np.random.Generator) -> Floats:
        """Play a step, and return the weight that arrives in each copy whose slot it has filled.

        That weight comes from one draw of the fading. All other copies get 0.
        """
        slot_before = self.frame.slot.copy()
        step_frames(self.frame, self.view, copies, actions)
        filled = np.flatnonzero(self.frame.slot > slot_before)
        rewards = np.zeros(len(slot_before))
        rewards[filled] = sample_delivered(self.frame, filled, rng)
        return rewards

    def _pay_utility(self, copies: Ints) -> Floats:
        """Return as rewards the utility that `copies` have gained since they were last rewarded.

        It is then noted as paid. Other copies get 0, as do unfinished frames unless the reward is
        "dense".
        """
        utility = self.frame.utility
        due = utility if self.reward == "dense" else utility * self.done()
        if len(copies) < len(due):
            # Fixed senders give a fresh copy utility before its first step: it stays owed.
            due_to_stepped = due[copies]
            due = self._paid.copy()
            due[copies] = due_to_stepped
        rewards = due - self._paid
        self._paid = due.copy()
        return rewards

    def _schedules(self) -> Ints:
        """Return each copy's schedule, (copies, slots, clusters), with silence where still open."""
        return read_schedules(self.frame.chosen, self.frame.node, self.everyone)

    def _observed_arrays(self) -> dict[str, Floats]:
        """Return the array behind each key of the observation. Later steps change these arrays."""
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
        """Raise `InputError` unless this is a `Network` with our numbers of clusters and slots."""
        of_type("network", network, Network)
        if (network.clusters, network.slots) != (self.clusters, self.slots):
            raise InputError(
                f"the network has {network.clusters} clusters and {network.slots} slots, but the "
                f"environment was made for {self.clusters} clusters and {self.slots} slots"
            )

    def _reset_batch(
        self, copies: Ints, rng: np.random.Generator, networks: Sequence[Network | None] | None
    ) -> None:
        """Give these copies their `networks`, or new ones, and start an empty frame in each."""
        for own_copies, batch in self.networks.start(copies, rng, networks):
            self._load_networks(own_copies, batch)
        self._show_networks(copies, rng)
        start_frames(self.frame, self.view, copies)
        self._paid[copies] = 0

    def _show_networks(self, copies: Ints, rng: np.random.Generator) -> None:
        """Write these copies' new powers into their observations, with any errors newly drawn."""
        errors = np.empty((0, 0, 0))
        if self.error_db:
            shape = (len(copies), *self.frame.power.shape[1:])
            errors = 10 ** (self.error_db / 10 * rng.standard_normal(shape))
        load_view(self.frame, self.view, copies, errors)
        # Convert to hundreds of dB here, since NumPy's logarithm is vectorised and Numba's is not.
        gain = self.view.gain[copies]
        np.log(gain, out=gain)
        gain *= 0.1 / math.log(10)
        np.minimum(gain, 2, out=gain)  # rounding can carry the ends just outside the space
        self.view.gain[copies] = np.maximum(gain, -2, out=gain)

    def _load_networks(self, copies: Ints, batch: NetworkBatch) -> None:
        """Write a batch of networks into the true state, one for each of these copies."""
        like, snr = batch.like, batch.snr
        fixed = like.is_fixed.astype(np.float32)
        load_frames(self.frame, copies, snr, like.threshold, like.candidates, like.weights, fixed)

    def _refuse_illegal(self, copies: Ints, actions: Ints) -> None:
        """Raise `InputError` if the action of one of these copies picks a used candidate."""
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
