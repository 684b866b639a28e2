"""What every reference scheduler is told, and how it reads an observation."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.corners import SmoothedGradient, has_corners
from tdma_baselines.traffic.radios import powers_by_place
from tdma_gym.envs.lag import NodeProgress, lag_weights
from tdma_gym.envs.shown import shown_gain
from tdma_gym.errors import InputError
from tdma_gym.links.matrices import DriftParameters, Links
from tdma_gym.networks.network import Network, nodes_by_cluster
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import Objective
from tdma_gym.traffic.packets import Traffic


class PriorKnowledge(NamedTuple):
    """All that a scheduler may know before an episode. It holds nothing that is hidden."""

    net: Network
    horizon: int
    announced: Traffic | None  # None if the traffic is hidden
    rates: Floats | None  # as in `Traffic`
    time_limit: Deadline  # on its computing
    seed: int
    decisions: int = 0  # about how many it will be asked for within that limit
    objective: Objective | None = None  # None for the total
    links: Links | None = None  # if they are announced
    law: DriftParameters | None = None  # of hidden links
    link_delay: int = 0  # slots by which the powers that are shown are late
    hidden_links: bool = False
    smoothed_gradient: SmoothedGradient | None = None  # of a user's objective that has corners

    @classmethod
    def of(cls, instance: Instance, limit: Deadline, seed: int, decisions: int) -> "PriorKnowledge":
        """Return what may be known of an instance, for about so many decisions within a limit."""
        traffic, links = instance.traffic, instance.links
        hidden_links = links is not None and not links.announced
        return cls(
            net=instance.net,
            horizon=traffic.horizon,
            announced=traffic if traffic.announced else None,
            rates=traffic.rates,
            time_limit=limit,
            seed=seed,
            decisions=decisions,
            objective=instance.objective,
            links=instance.changing_links if links and links.announced else None,
            law=links.law if links and hidden_links else None,
            link_delay=instance.link_delay,
            hidden_links=hidden_links,
            smoothed_gradient=SmoothedGradient(instance) if has_corners(instance) else None,
        )


class Queues(NamedTuple):
    """The packets held in one episode: (clusters, width, depth), the most urgent first."""

    slot: int
    worth: Floats  # or 0 for no packet
    left: Ints  # slots until the deadline, or 0 for no packet
    alone: Floats  # (clusters, width): each node's success chance in an empty slot
    gain: Floats  # (clusters, width, clusters), as the observation has it
    progress: NodeProgress | None = None  # with a fair objective, each column (clusters × width)
    lag: Floats | None = None  # the lag weights, if these clusters are only a part of all

    def lag_weights(self) -> Floats:
        """Return what each node's worth counts for now, as (clusters, width): 1 for the total."""
        if self.progress is None:
            return np.ones(self.alone.shape) if self.lag is None else self.lag
        return lag_weights(self.progress, self.gain).reshape(self.alone.shape)


class Scheduler:
    """Chooses the action for an observation of `TDMATraffic-v0`, or for a batch of them.

    A subclass writes `choose`, which must keep no state: one object plays many episodes at once.

    Attributes:
        briefing: Its `PriorKnowledge`.
        members: (clusters, width): the node in each place, or -1 where that is empty.
        local: Whether each cluster chooses from its own view, as `WithLocalViews` shows it.
        queue_depth: How many of each node's packets it is shown when it is scored.
        thorough: Whether it is slow, and so is scored last, with all the time that is left.
        told_the_future: Whether its prior knowledge has hidden packets and links too.
        plans_ahead: Whether it relies on the powers that it knew before, and not on those shown.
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
        """Keep the prior knowledge, and note each place's node and the powers usually shown."""
        self.briefing = briefing
        net = briefing.net
        self.members = nodes_by_cluster(net)
        self._gain = _shown_gain_of(net, net.snr)

    @property
    def aid(self) -> str:
        """The caveats on this scheduler's results, such as a short cut that it took, or ""."""
        return ""

    def __call__(self, observation: Mapping[str, Floats], info: object = None) -> Ints:
        """Return the action for an observation, or a row of actions for each of a batch.

        It raises `InputError` if the observation is of another instance, or lacks the progress that
        a fair objective needs. It may warn of powers that it was not made for. `info` is ignored.
        """
        clusters, width = self.members.shape
        time, alone, queue = (np.atleast_2d(observation[k]) for k in ("time", "alone", "queue"))
        self._check_instance(observation, time)

        # The environment may be wider than this network, so the places beyond its width are cut.
        by_place = len(time), clusters, alone.shape[1] // clusters
        alone = alone.reshape(by_place)[:, :, :width]
        gain = observation["gain"].reshape(*by_place, clusters)[:, :, :width]
        queue = queue.reshape(*by_place, -1, 2)[:, :, :width]
        worth, left = queue[..., 0].astype(float), _slots(queue[..., 1])
        slots = (self.briefing.horizon - _slots(time[:, 0])).tolist()
        if self.plans_ahead or self.briefing.links:
            self._check_powers(gain[0], slots[0])

        episodes = zip(slots, worth, left, alone, gain, self._progress(observation), strict=False)
        actions = np.array([self.choose(Queues(*episode)) for episode in episodes])
        is_batch = observation["time"].ndim != 1
        return actions if is_batch else actions[0]

    def choose(self, queues: Queues) -> Ints:
        """Return one episode's action: in each cluster 0 for silence, or 1 + the sender's place."""
        raise NotImplementedError

    def is_usual(self, queues: Queues) -> bool:
        """Return whether the powers that are shown are the network's own."""
        return bool(abs(queues.gain - self._gain).max() < 1e-6)

    def _progress(self, observation: Mapping[str, Floats]) -> Iterator[NodeProgress | None]:
        """Return an iterator over each episode's `NodeProgress`, read from the observation.

        If the scheduler steers by lag weights and the objective has corners, the gradient in each
        is replaced by a smoothed one. If the observation has no `progress`, it gives None without
        end, or raises `InputError` if the scheduler was made for a fair objective.
        """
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
        """Raise `InputError` if the observation cannot be of the instance that this was made for.

        On other traffic it would still choose, but feebly, and make a false baseline.
        """
        (clusters, width), horizon = self.members.shape, self.briefing.horizon
        held = observation["held"].reshape(len(time), -1)
        places = held.shape[1]
        same_clusters = observation["gain"].size == held.size * clusters and places % clusters == 0
        fits = same_clusters and places >= self.members.size and _slots(time).max() <= horizon
        if fits and (starts := _slots(time[:, 0]) == horizon).any():
            held = held.reshape(len(time), clusters, -1)[starts, :, :width]
            rates = observation["rates"].reshape(len(time), clusters, -1, 3)[starts, :, :width]
            fits = self._may_begin(held, rates[..., 0])
        if not fits:
            raise InputError(
                "this scheduler was made for another instance. To score it on a suite, name it in "
                "baselines"
            )

    def _check_powers(self, gain: Floats, slot: int) -> None:
        """Warn if the first SNR matrix that is shown is not the one that this was made for.

        It does nothing in other slots, or if the links are hidden. It only warns, since an
        observation may have errors.
        """
        briefing, links = self.briefing, self.briefing.links
        if briefing.hidden_links or slot != (briefing.link_delay if links else 0):
            return
        known = _shown_gain_of(briefing.net, links.snr[0]) if links else self._gain
        if slot < briefing.horizon and abs(gain - known).max() > 1e-5:
            warnings.warn(
                "this scheduler was made for other powers than it is shown. Unless those have "
                "errors of observation, make one for this episode's network and links",
                stacklevel=3,
            )

    def _may_begin(self, held: Floats, chances: Floats) -> bool:
        """Return whether the known traffic could show these packets and release chances first."""
        known, rates, nodes = self.briefing.announced, self.briefing.rates, self.briefing.net.nodes
        if known is not None:
            released = np.bincount(known.node[known.release == 0], minlength=nodes + 1)
            if (held != released[self.members]).any():
                return False
        return rates is None or np.allclose(chances, np.append(rates[:, 0], 0)[self.members])


def _shown_gain_of(net: Network, snr: Floats) -> Floats:
    """Return the `gain` that is observed for an SNR matrix: (clusters, width, clusters)."""
    return shown_gain(powers_by_place(net, snr[None])[0])


def _slots(nearness: Floats) -> Ints:
    """Return the numbers of slots that an observation shows as their inverses. 0 stays 0."""
    return np.rint(1 / np.where(nearness > 0, nearness, np.inf).astype(float)).astype(np.int64)
