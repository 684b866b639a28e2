"""What every reference scheduler is told, and how it reads an observation."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.corners import SmoothedGradient, has_corners
from tdma_baselines.traffic.radios import SnrMatrices
from tdma_gym.envs.lag import NodeProgress, lag_weights
from tdma_gym.envs.shown import shown_gain
from tdma_gym.errors import InputError
from tdma_gym.links.matrices import DriftParameters, Links
from tdma_gym.networks.network import SILENCE, Network, members_of
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import Objective
from tdma_gym.traffic.packets import Traffic


class PriorKnowledge(NamedTuple):
    """All that a scheduler may know before an episode. It holds nothing that is hidden."""

    net: Network
    horizon: int
    announced: Traffic | None
    rates: Floats | None  # as in `Traffic`
    time_limit: Deadline  # on its computing
    seed: int
    decisions: int = 0  # about how many it will be asked for within that limit
    objective: Objective | None = None  # None for the total
    links: Links | None = None  # if they are announced
    law: DriftParameters | None = None  # of hidden links
    link_delay: int = 0
    hidden_links: bool = False
    smoothed_gradient: SmoothedGradient | None = None  # of a user's objective that has corners

    @classmethod
    def of(cls, instance: Instance, limit: Deadline, seed: int, decisions: int) -> "PriorKnowledge":
        net, traffic, links = instance.net, instance.traffic, instance.links
        announced = traffic if traffic.announced else None
        return cls(
            net,
            traffic.horizon,
            announced,
            traffic.rates,
            limit,
            seed,
            decisions,
            instance.objective,
            instance.changing_links if links and links.announced else None,
            links.law if links and not links.announced else None,
            instance.link_delay,
            links is not None and not links.announced,
            SmoothedGradient(instance) if has_corners(instance) else None,
        )


class Queues(NamedTuple):
    """The packets held in one episode: (clusters, width, depth), the most urgent first."""

    slot: int
    worth: Floats
    left: Ints  # slots until the deadline, or 0 for no packet
    alone: Floats  # (clusters, width): each node's success chance in an empty slot
    gain: Floats  # (clusters, width, clusters), as the observation has it
    progress: NodeProgress | None = None  # with a fair objective, each column (clusters × width)
    lag: Floats | None = None  # the lag weights, if these clusters are only a part of all

    def lag_weights(self) -> Floats:
        """(clusters, width): what each node's worth counts for. It is 1 for the total."""
        if self.progress is None:
            return np.ones(self.alone.shape) if self.lag is None else self.lag
        return lag_weights(self.progress, self.gain).reshape(self.alone.shape)


class Scheduler:
    """Chooses the action for an observation of `TDMATraffic-v0`, or for a batch of them.

    A subclass writes `choose`, which must keep no state: one object plays many episodes at once.

    Attributes:
        local: Whether each cluster chooses from its own view, as `WithLocalViews` shows it.
        queue_depth: How many of each node's packets it is shown when it is scored.
        thorough: Whether it is slow, and so is scored last, with all the time that is left.
        told_the_future: Whether it is briefed on hidden packets and links too.
        plans_ahead: Whether it relies on the briefing's powers, and not on those that it is shown.
        by_groups: Whether it gains by scheduling groups of clusters apart, where links allow.
        uses_lag_weights: Whether it steers by `Queues.lag_weights`.
    """

    local = False
    queue_depth = 16
    thorough = False
    told_the_future = False
    plans_ahead = False
    by_groups = False
    uses_lag_weights = False

    def __init__(self, briefing: PriorKnowledge) -> None:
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
        self._check_instance(observation, time)
        gain = observation["gain"].reshape(len(time), clusters, -1, clusters)[:, :, :width]
        queue = queue.reshape(len(time), clusters, alone.shape[1] // clusters, -1, 2)[:, :, :width]
        alone = alone.reshape(len(time), clusters, -1)[:, :, :width]
        worth, left = queue[..., 0].astype(float), _slots(queue[..., 1])
        slots = (self.briefing.horizon - _slots(time[:, 0])).tolist()
        if self.plans_ahead or self.briefing.links:
            self._check_powers(gain[0], slots[0])
        episodes = zip(slots, worth, left, alone, gain, self._progress(observation), strict=False)
        actions = np.array([self.choose(Queues(*one)) for one in episodes])
        return actions[0] if single else actions

    def choose(self, queues: Queues) -> Ints:
        """For each cluster: 0 for silence, or 1 + the place of the node that is to send."""
        raise NotImplementedError

    def is_usual(self, queues: Queues) -> bool:
        """Whether the powers that are shown are the network's own."""
        return bool(abs(queues.gain - self._gain).max() < 1e-6)

    def _progress(self, observation: Mapping[str, Floats]) -> Iterator[NodeProgress | None]:
        if "progress" not in observation:
            if self.briefing.objective:
                raise InputError("this scheduler needs the environment to have its objective= too")
            return itertools.repeat(None)
        clusters, width = self.members.shape
        rows = np.atleast_2d(observation["progress"])
        rows = rows.reshape(len(rows), clusters, -1, len(NodeProgress._fields))[:, :, :width]
        shown = map(NodeProgress.of, rows.reshape(len(rows), clusters * width, -1))
        if self.uses_lag_weights and self.briefing.smoothed_gradient:
            return map(self.briefing.smoothed_gradient, shown)
        return shown

    def _check_instance(self, observation: Mapping[str, Floats], time: Floats) -> None:
        """On other traffic it would still choose, but feebly, and make a false baseline."""
        (clusters, width), horizon = self.members.shape, self.briefing.horizon
        held = observation["held"].reshape(len(time), -1)
        fits = observation["gain"].size == held.size * clusters and held.shape[1] % clusters == 0
        fits = fits and held.shape[1] >= self.members.size and _slots(time).max() <= horizon
        if fits and (starts := _slots(time[:, 0]) == horizon).any():
            shown = observation["rates"].reshape(len(time), clusters, -1, 3)[starts, :, :width, 0]
            fits = self._may_begin(held.reshape(len(time), clusters, -1)[starts, :, :width], shown)
        if not fits:
            raise InputError(
                "this scheduler was made for another instance. To score it on a suite, name it in "
                "baselines"
            )

    def _check_powers(self, gain: Floats, slot: int) -> None:
        """In the first slot that shows a table. It only warns, since the table may have errors."""
        briefing, links = self.briefing, self.briefing.links
        if briefing.hidden_links or slot != (briefing.link_delay if links else 0):
            return
        known = (
            shown_gain(SnrMatrices.of(briefing.net, links.snr[:1]).power[0])
            if links
            else self._gain
        )
        if slot < briefing.horizon and abs(gain - known).max() > 1e-5:
            warnings.warn(
                "this scheduler was made for other powers than it is shown. Unless those have "
                "errors of observation, make one for this episode's network and links",
                stacklevel=3,
            )

    def _may_begin(self, held: Floats, chances: Floats) -> bool:
        """Whether the briefing's traffic could show these packets and rates in its first slot."""
        known, rates, nodes = self.briefing.announced, self.briefing.rates, self.briefing.net.nodes
        if known is not None:
            released = np.bincount(known.node[known.release == 0], minlength=nodes + 1)
            if (held != released[self.members]).any():
                return False
        return rates is None or np.allclose(chances, np.append(rates[:, 0], 0)[self.members])


def _slots(nearness: Floats) -> Ints:
    """Observations show a number of slots as its inverse, and none as 0."""
    return np.rint(1 / np.where(nearness > 0, nearness, np.inf).astype(float)).astype(np.int64)
