"""The plainer reference schedulers for traffic, and what all of them are told."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.lives import radio_of
from tdma_baselines.traffic.schedulers.picking import SlotPicker
from tdma_gym.envs.traffic.features import shown_gain
from tdma_gym.errors import InputError
from tdma_gym.network import SILENCE, Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic import Traffic, members_of


class Briefing(NamedTuple):
    """All that a scheduler may know before an episode. It holds nothing of hidden packets."""

    net: Network
    horizon: int
    announced: Traffic | None
    rates: Floats | None  # as in `Traffic`
    deadline: Deadline
    seed: int

    @classmethod
    def of(cls, net: Network, traffic: Traffic, deadline: Deadline, seed: int) -> "Briefing":
        traffic.worth(net)
        announced = traffic if traffic.announced else None
        return cls(net, traffic.horizon, announced, traffic.rates, deadline, seed)


class Queues(NamedTuple):
    """The packets held in one episode: (clusters, width, depth), the most urgent first."""

    slot: int
    worth: Floats
    left: Ints  # slots until the deadline, or 0 for no packet
    alone: Floats  # (clusters, width): each node's success chance in an empty slot


class Scheduler:
    """Chooses the action for an observation of `TDMATraffic-v0`, or for a batch of them."""

    def __init__(self, briefing: Briefing) -> None:
        self.briefing = briefing
        net = briefing.net
        self.members = members_of(net)
        present = self.members != SILENCE
        power = net.snr[self.members] * present[..., None]
        power[np.arange(net.clusters), :, np.arange(net.clusters)] /= net.threshold
        self._gain = shown_gain(power)

    @property
    def aid(self) -> str:
        """What it has fallen back on, if anything."""
        return ""

    def __call__(self, observation: Mapping[str, Floats], info: Any = None) -> Ints:
        single, (clusters, width) = observation["time"].ndim == 1, self.members.shape
        time, alone, queue = (np.atleast_2d(observation[k]) for k in ("time", "alone", "queue"))
        self._check_instance(np.atleast_2d(observation["gain"]), time)
        queue = queue.reshape(len(time), clusters, alone.shape[1] // clusters, -1, 2)[:, :, :width]
        alone = alone.reshape(len(time), clusters, -1)[:, :, :width]
        worth, left = queue[..., 0].astype(float), _slots(queue[..., 1])
        slots = (self.briefing.horizon - _slots(time[:, 0])).tolist()
        actions = np.array([self.choose(Queues(*one)) for one in zip(slots, worth, left, alone)])  # noqa: B905
        return actions[0] if single else actions

    def choose(self, queues: Queues) -> Ints:
        raise NotImplementedError

    def _check_instance(self, gain: Floats, time: Floats) -> None:
        """On any other network it would still choose, but feebly, and make a false baseline."""
        clusters, width = self.members.shape
        fits = gain.shape[1] % clusters**2 == 0 and gain.shape[1] >= self._gain.size
        if fits:
            seen = gain.reshape(len(gain), clusters, -1, clusters)[:, :, :width]
            fits = (
                abs(seen - self._gain).max() < 1e-5 and _slots(time).max() <= self.briefing.horizon
            )
        if not fits:
            raise InputError(
                "this scheduler was made for another instance, or the observation has errors: it "
                "knows one network exactly. To score it on a suite, name it in baselines"
            )


class Random(Scheduler):
    """Each cluster draws evenly from silence and its nodes that hold a packet."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self._rng = np.random.default_rng(briefing.seed)

    def choose(self, queues: Queues) -> Ints:
        allowed = np.pad(queues.left[..., 0] > 0, ((0, 0), (1, 0)), constant_values=True)
        return np.where(allowed, self._rng.random(allowed.shape), -1).argmax(axis=1)


class EarliestDeadline(Scheduler):
    """Each cluster sends its most urgent packet; of several, that with the most expected worth."""

    def choose(self, queues: Queues) -> Ints:
        expected = queues.worth[..., 0] * queues.alone
        left = np.where(expected > 0, queues.left[..., 0], np.inf)
        expected[left > left.min(axis=1, keepdims=True)] = 0
        return np.where(expected.any(axis=1), expected.argmax(axis=1) + 1, 0)


class Repeated(Scheduler):
    """One frame's schedule, again and again."""

    def __init__(self, briefing: Briefing, schedule: Ints, aid: str = "") -> None:
        super().__init__(briefing)
        is_sent = (schedule[:, :, None] == self.members) & (self.members != SILENCE)
        self._actions = np.where(is_sent.any(axis=2), is_sent.argmax(axis=2) + 1, 0)
        self._aid = aid

    @property
    def aid(self) -> str:
        return self._aid

    def choose(self, queues: Queues) -> Ints:
        return self._actions[queues.slot % len(self._actions)]


class MaxWeight(Scheduler):
    """The senders with the most expected worth now."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self.radio = radio_of(briefing.net)
        self._picker = SlotPicker(self.radio, briefing.deadline)

    @property
    def aid(self) -> str:
        return "hill-climbing in place of exact search" if self._picker.climbed else ""

    def choose(self, queues: Queues) -> Ints:
        weights = np.zeros(self.radio.items.shape)
        weights[:, :-1] = self.weights(queues)
        return self._picker.pick(weights)

    def weights(self, queues: Queues) -> Floats:
        """(clusters, width): what the arrival of each node's most urgent packet counts for."""
        return queues.worth[..., 0]


def frame_weights(briefing: Briefing) -> Floats:
    """The worth that each node can expect to have for its one sending in a frame."""
    net, known = briefing.net, briefing.announced
    if known is not None:
        packets = np.bincount(known.node, minlength=net.nodes)
        frames = max(briefing.horizon / net.slots, 1)
        return np.bincount(known.node, known.worth(net), net.nodes) / np.maximum(packets, frames)
    if briefing.rates is None or not briefing.rates[:, 0].any():
        return net.weights
    chance, life, weight = briefing.rates.T
    return net.weights * weight * (1 - (1 - chance) ** np.minimum(life, net.slots))


def _slots(nearness: Floats) -> Ints:
    """Observations show a number of slots as its inverse, and none as 0."""
    return np.rint(1 / np.where(nearness > 0, nearness, np.inf).astype(float)).astype(np.int64)
