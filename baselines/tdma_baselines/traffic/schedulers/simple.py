"""The schedulers that search for nothing while the episode runs."""

import numpy as np

from tdma_baselines.frames.solvers.solve import solve_in_batch
from tdma_baselines.traffic.schedulers.base import PriorKnowledge, Queues, Scheduler
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.slotframe import Cells

_MOST_SECONDS_FOR_A_FRAME = 5.0


class Random(Scheduler):
    """Each cluster draws evenly from silence and its nodes that hold a packet."""

    def __init__(self, briefing: PriorKnowledge) -> None:
        """Keep the prior knowledge, and seed the random generator from it."""
        super().__init__(briefing)
        self._rng = np.random.default_rng(briefing.seed)

    def choose(self, queues: Queues) -> Ints:
        """Return a random action: silence, or a node that holds a packet, for each cluster."""
        allowed = np.pad(queues.left[..., 0] > 0, ((0, 0), (1, 0)), constant_values=True)
        return np.where(allowed, self._rng.random(allowed.shape), -1).argmax(axis=1)


class EarliestDeadline(Scheduler):
    """Each cluster sends its most urgent packet; of several, that with the most expected worth."""

    def choose(self, queues: Queues) -> Ints:
        """Return the action that sends each cluster's most urgent packet that can earn anything."""
        expected = queues.worth[..., 0] * queues.alone
        left = np.where(expected > 0, queues.left[..., 0], np.inf)
        expected[left > left.min(axis=1, keepdims=True)] = 0
        return np.where(expected.any(axis=1), expected.argmax(axis=1) + 1, 0)


class Repeated(Scheduler):
    """Plays one slotframe, such as a frame's schedule, again and again. `aid` is its caveat."""

    def __init__(self, briefing: PriorKnowledge, schedule: Ints, aid: str = "") -> None:
        """Turn the schedule into an action for each of its slots, and keep the caveat `aid`."""
        super().__init__(briefing)
        self._actions = Cells(schedule).actions(briefing.net)
        self._aid = aid

    @property
    def aid(self) -> str:
        """The caveat that came with the slotframe, or ""."""
        return self._aid

    def choose(self, queues: Queues) -> Ints:
        """Return the slotframe's action for this slot, whatever the queues hold."""
        return self._actions[queues.slot % len(self._actions)]


class Fixed(Repeated):
    """Repeats the optimal frame, with each node weighted by the worth that it offers in one."""

    plans_ahead = True

    def __init__(self, briefing: PriorKnowledge) -> None:
        """Solve for the best frame on the mean powers, in half the time left and at most 5 s."""
        seconds = min(briefing.time_limit.remaining() / 2, _MOST_SECONDS_FOR_A_FRAME)
        snr = briefing.links.snr.mean(axis=0) if briefing.links else briefing.net.snr
        weighted = briefing.net.replace(snr=snr, weights=_frame_weights(briefing))
        frame = solve_in_batch(weighted, time_limit=seconds)
        caveat = "" if frame.optimal else "a frame not proved optimal"
        super().__init__(briefing, frame.schedule, caveat)


def _frame_weights(briefing: PriorKnowledge) -> Floats:
    """Return the worth that each node can expect to have for its one sending in a frame."""
    net, known = briefing.net, briefing.announced
    if known is not None:
        packets = np.bincount(known.node, minlength=net.nodes)
        frames = max(briefing.horizon / net.slots, 1)
        return np.bincount(known.node, known.worth(net), net.nodes) / np.maximum(packets, frames)
    if briefing.rates is None or not briefing.rates[:, 0].any():
        return net.weights
    chance, life, weight = briefing.rates.T
    return net.weights * weight * (1 - (1 - chance) ** np.minimum(life, net.slots))
