"""Counting what episodes of traffic deliver, and playing on until each node's share is known."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tdma_baselines.certificates.bound import check_not_exceeded
from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.results import Nodes
from tdma_baselines.scoring.statistics import independent_trials, share_interval
from tdma_baselines.scoring.stopwatch import OutOfTimeError, Stopwatch
from tdma_baselines.search.deadline import Deadline, clock
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.traffic.instance import Instance

MARGIN = 0.02  # to which each node's share is to be known, on one network
_FEWEST_EPISODES = 16  # for the interval of a gap, if there is time
_MOST_AT_ONCE = 512
_MOST_PACKETS_AT_ONCE = 2_000_000


class Case(NamedTuple):
    """An instance, with all that every method on it shares."""

    instance: Instance
    credit: Callable[[Sendings], float]
    bound: float
    fading: np.random.SeedSequence
    episodes: int  # 0 for as many as make each node's share sure

    def trial(self, first: int, count: int) -> Trial:
        seeds = self.fading.generate_state(first + count, np.uint64)[first:]
        return Trial(self.instance, seeds.tolist())


class Ledger:
    """The episodes of one method on one instance. Packets of no worth are not counted.

    Attributes:
        credits: Of each episode.
        example: The first episode, to draw.
    """

    def __init__(self, case: Case) -> None:
        self.case, self._net, self._traffic = case, case.instance.net, case.instance.traffic
        self._counts = case.instance.worth > 0
        nodes = self._traffic.node[self._counts]
        self._senders, self._offered = np.unique(nodes, return_counts=True)
        self.credits: list[float] = []
        self._delivered: list[np.ndarray] = []
        self._waited: list[np.ndarray] = []
        self._shares: list[np.ndarray] = []

    def add(self, episodes: Sequence[Sendings]) -> None:
        if not self.credits:
            self.example = episodes[0]
        for sent in episodes:
            credit = self.case.credit(sent)
            check_not_exceeded(self.case.bound, credit, "an episode")
            counted = sent.arrived & self._counts[sent.packet]
            packet, slot = sent.packet[counted], sent.slot[counted]
            node, waited = self._traffic.node[packet], slot + 1 - self._traffic.release[packet]
            self.credits.append(credit)
            self._shares.append(self.case.instance.shares(packet)[self._senders])
            self._delivered.append(np.bincount(node, None, self._net.nodes)[self._senders])
            self._waited.append(np.bincount(node, waited, self._net.nodes)[self._senders])

    def nodes(self, episodes: int) -> Nodes:
        """Each node's figures in the first so many episodes."""
        shares = np.array(self._delivered[:episodes]) / self._offered
        return Nodes(
            ids=[self._net.node_ids[node] for node in self._senders],
            packets=(episodes * self._offered).tolist(),
            trials=independent_trials(shares, self._offered).tolist(),
            met=shares.mean(axis=0).tolist(),
            waited=(np.mean(self._waited[:episodes], axis=0) / self._offered).tolist(),
        )

    def shares(self, episodes: int) -> np.ndarray:
        """The mean share of its worth that each node delivered, in the first so many episodes."""
        return np.mean(self._shares[:episodes], axis=0)

    def margin(self) -> float:
        """How far any node's interval reaches from its share."""
        nodes = self.nodes(len(self.credits))
        shares = np.array(nodes.met)
        low, high = share_interval(shares, np.array(nodes.trials))
        return float(np.maximum(shares - low, high - shares).max())

    def play_until_sure(self, policy: Adapter, stopwatch: Stopwatch, deadline: Deadline) -> None:
        """Add rounds of episodes, until each node's share is known to `MARGIN` or time is up.

        The first is played alone, up to the stopwatch's own cut-off. A round that is cut off counts
        for nothing.
        """
        size = 1
        while size > 0:
            trial, started = self.case.trial(len(self.credits), size), clock()
            try:
                self.add(next(policy.episodes([trial], stopwatch)))
            except OutOfTimeError:
                return
            stopwatch.cutoff = deadline
            affordable = 0.9 * deadline.remaining() * size / max(clock() - started, 1e-9)
            size = int(min(self._wanted(), affordable))

    def _wanted(self) -> int:
        """Episodes for the next round. A margin shrinks at least with the root of their number."""
        played, margin = len(self.credits), self.margin()
        total = played if margin <= MARGIN else math.ceil(1.05 * played * (margin / MARGIN) ** 2)
        total = max(min(total, 4 * played), _FEWEST_EPISODES)
        fitting = max(_MOST_PACKETS_AT_ONCE // self._traffic.packets, 1)
        return min(total - played, _MOST_AT_ONCE, fitting)
