"""Counting what episodes of traffic deliver, and playing on until each node's share is known."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from tdma_baselines.scoring.results import MARGIN, Nodes
from tdma_baselines.scoring.statistics import independent_trials, share_interval
from tdma_baselines.scoring.stopwatch import OutOfTimeError, Stopwatch
from tdma_baselines.search.deadline import Deadline, clock
from tdma_baselines.traffic.bound.dual import Credit
from tdma_gym.envs.traffic.quiet import Sendings
from tdma_gym.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic import Traffic

FEWEST_EPISODES = 16  # for the interval of a gap, if there is time
_MOST_AT_ONCE = 512
_MOST_PACKETS_AT_ONCE = 2_000_000


class Ledger:
    """The episodes of one method on one instance. Packets of no worth are not counted.

    Attributes:
        credits: Of each episode.
        example: The first episode, to draw.
    """

    def __init__(self, net: Network, traffic: Traffic, prices: Floats, bound: float) -> None:
        self._net, self._traffic, self._bound = net, traffic, bound
        self._credit = Credit(net, traffic, prices)
        self._counts = traffic.worth(net) > 0
        self._senders, self._offered = np.unique(traffic.node[self._counts], return_counts=True)
        self.credits: list[float] = []
        self._delivered: list[Ints] = []
        self._waited: list[np.ndarray] = []

    def add(self, episodes: Sequence[Sendings]) -> None:
        if not self.credits:
            self.example = episodes[0]
        for sent in episodes:
            credit = self._credit(sent)
            if credit > self._bound * (1 + 1e-8) + 1e-280:
                raise RuntimeError(
                    f"an episode earned {credit}, above its bound {self._bound}: the bound is "
                    "wrong. Please report this."
                )
            counted = sent.arrived & self._counts[sent.packet]
            packet, slot = sent.packet[counted], sent.slot[counted]
            node, waited = self._traffic.node[packet], slot + 1 - self._traffic.release[packet]
            self.credits.append(credit)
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

    def margin(self) -> float:
        """How far any node's interval reaches from its share."""
        nodes = self.nodes(len(self.credits))
        shares = np.array(nodes.met)
        low, high = share_interval(shares, np.array(nodes.trials))
        return float(np.maximum(shares - low, high - shares).max())

    def play_until_sure(
        self, play: Callable[[range], Sequence[Sendings]], stopwatch: Stopwatch, deadline: Deadline
    ) -> None:
        """Add rounds of episodes, until each node's share is known to `MARGIN` or time is up.

        `play` is given the episodes' numbers. The first is played alone, up to the stopwatch's own
        cut-off. A round that is cut off counts for nothing.
        """
        size = 1
        while size > 0:
            played, started = len(self.credits), clock()
            try:
                self.add(play(range(played, played + size)))
            except OutOfTimeError:
                return
            stopwatch.cutoff = deadline
            affordable = 0.9 * deadline.remaining() * size / max(clock() - started, 1e-9)
            size = int(min(self._wanted(), affordable))

    def _wanted(self) -> int:
        """Episodes for the next round. A margin shrinks at least with the root of their number."""
        played, margin = len(self.credits), self.margin()
        total = played if margin <= MARGIN else math.ceil(1.05 * played * (margin / MARGIN) ** 2)
        total = max(min(total, 4 * played), FEWEST_EPISODES)
        fitting = max(_MOST_PACKETS_AT_ONCE // self._traffic.packets, 1)
        return min(total - played, _MOST_AT_ONCE, fitting)
