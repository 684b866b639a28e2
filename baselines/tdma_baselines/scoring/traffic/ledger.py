"""Counting what episodes of traffic deliver, and playing on until each node's figures are sure."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tdma_baselines.certificates.bound import check_not_exceeded
from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.results import Nodes
from tdma_baselines.scoring.statistics import independent_trials, ratio_interval
from tdma_baselines.scoring.stopwatch import OutOfTimeError, Stopwatch
from tdma_baselines.search.deadline import Deadline, clock
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.instance import Instance

MARGIN = 0.02  # to which each node's fraction of deadlines met is to be known, on one network
_FEWEST_EPISODES = 16  # for the interval of a gap, if there is time
_MOST_EPISODES_AT_ONCE = 512
_MOST_PACKETS_AT_ONCE = 2_000_000
_MOST_GROWTH = 4  # the factor by which one round may multiply the episodes played
_SPARE_EPISODES = 1.05  # a factor on the episodes that seem needed, to save a further round
_FRACTION_OF_TIME_LEFT = 0.9  # that the next round is planned to take, at most


class Case(NamedTuple):
    """An instance, with all that the methods that play it share.

    Attributes:
        credit: Gives an episode's value from what was sent, with most of the luck taken out.
        bound: The upper bound, which no credit can exceed.
        fading: The source of the episodes' seeds.
        episodes: How many to play, or 0 for as many as make each node's figures sure.
    """

    instance: Instance
    credit: Callable[[Sendings], float]
    bound: float
    fading: np.random.SeedSequence
    episodes: int

    def trial(self, first: int, count: int) -> Trial:
        """Return the instance with the seeds of `count` episodes, from the one numbered `first`."""
        seeds = self.fading.generate_state(first + count, np.uint64)[first:]
        return Trial(self.instance, seeds.tolist())


class Ledger:
    """The account of one method's episodes on one instance. Packets of no worth are not counted.

    Attributes:
        credits: The credit of each episode.
        example: What was sent in the first episode, to draw.
    """

    def __init__(self, case: Case) -> None:
        """Count each node's packets of any worth in the case's instance; start with no episodes."""
        self.case, self._net, self._traffic = case, case.instance.net, case.instance.traffic
        self._has_worth = case.instance.worth > 0  # for each packet
        nodes = self._traffic.node[self._has_worth]
        self._senders, self._offered = np.unique(nodes, return_counts=True)
        self.credits: list[float] = []
        # For each episode, an array with an entry for each of the senders:
        self._delivered: list[Ints] = []  # the packets that arrived
        self._waited: list[np.ndarray] = []  # the sum of their slots from release to arrival
        self._ratios: list[Floats] = []  # the delivery ratio, which goes by worth

    def add(self, episodes: Sequence[Sendings]) -> None:
        """Note each episode's credit, check it against the bound, and count each node's packets.

        The first episode of all is kept as `example`. A credit above the bound raises an error.
        """
        if not self.credits:
            self.example = episodes[0]
        for sent in episodes:
            credit = self.case.credit(sent)
            check_not_exceeded(self.case.bound, credit, "an episode")
            self.credits.append(credit)
            self._count_arrivals(sent)

    def _count_arrivals(self, sent: Sendings) -> None:
        """Note what each node delivered in one episode, and how long its packets waited."""
        counted = sent.arrived & self._has_worth[sent.packet]
        packets = sent.packet[counted]
        nodes = self._traffic.node[packets]
        waits = sent.slot[counted] + 1 - self._traffic.release[packets]
        self._ratios.append(self.case.instance.shares(packets)[self._senders])
        self._delivered.append(np.bincount(nodes, minlength=self._net.nodes)[self._senders])
        self._waited.append(np.bincount(nodes, waits, minlength=self._net.nodes)[self._senders])

    def nodes(self, episodes: int) -> Nodes:
        """Return each node's packets, deadlines met and waits in the first so many episodes."""
        met = np.array(self._delivered[:episodes]) / self._offered
        return Nodes(
            ids=[self._net.node_ids[node] for node in self._senders],
            packets=(episodes * self._offered).tolist(),
            trials=independent_trials(met, self._offered).tolist(),
            met=met.mean(axis=0).tolist(),
            waited=(np.mean(self._waited[:episodes], axis=0) / self._offered).tolist(),
        )

    def delivery_ratios(self, episodes: int) -> Floats:
        """Return each node's mean delivery ratio in the first `episodes`, if it offers worth."""
        return np.mean(self._ratios[:episodes], axis=0)

    def margin(self) -> float:
        """Return the farthest that any node's 95% interval reaches from its deadlines met."""
        nodes = self.nodes(len(self.credits))
        met = np.array(nodes.met)
        low, high = ratio_interval(met, np.array(nodes.trials))
        return float(np.maximum(met - low, high - met).max())

    def play_until_sure(self, policy: Adapter, stopwatch: Stopwatch, deadline: Deadline) -> None:
        """Play and note rounds of episodes, until time is up or the figures are precise enough.

        That takes `_FEWEST_EPISODES`, and each node's fraction of deadlines met known to `MARGIN`.

        The first episode is played alone, up to the stopwatch's own cut-off, and later rounds up to
        the `deadline`. A round that is cut off counts for nothing.
        """
        size = 1
        while size > 0:
            trial, started = self.case.trial(len(self.credits), size), clock()
            try:
                self.add(next(policy.episodes([trial], stopwatch)))
            except OutOfTimeError:
                return
            stopwatch.cutoff = deadline
            seconds = max(clock() - started, 1e-9)
            affordable = _FRACTION_OF_TIME_LEFT * deadline.remaining() * size / seconds
            size = int(min(self._episodes_wanted(), affordable))

    def _episodes_wanted(self) -> int:
        """Return how many episodes to play next, or 0 if no more are needed.

        Each node's fraction of deadlines met is to be known to `MARGIN`. Its margin shrinks at
        least with the root of the episodes, so played × (margin / MARGIN)² of them in all are
        enough. There is a least total, and a round's growth and size are capped.
        """
        played, margin = len(self.credits), self.margin()
        total = played
        if margin > MARGIN:
            total = math.ceil(_SPARE_EPISODES * played * (margin / MARGIN) ** 2)
        total = max(min(total, _MOST_GROWTH * played), _FEWEST_EPISODES)
        fit_in_memory = max(_MOST_PACKETS_AT_ONCE // self._traffic.packets, 1)
        return min(total - played, _MOST_EPISODES_AT_ONCE, fit_in_memory)
