"""A reference scheduler as the benchmark plays it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tdma_baselines.scoring.policies.adapter import Trial
from tdma_baselines.scoring.policies.batched import Batched
from tdma_baselines.scoring.stopwatch import Stopwatch, Tally
from tdma_baselines.scoring.traffic.ledger import Case
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.schedulers import SCHEDULERS
from tdma_baselines.traffic.schedulers.by_groups import scheduler_on
from tdma_gym.envs.traffic.quiet import Sendings, has_long_pauses

_FEWEST_PACKETS = 48  # of each node: a scheduler takes short cuts rather than play fewer


class Baseline(Batched):
    """The scheduler of this name, made for one case."""

    def __init__(self, name: str, case: Case, deadline: Deadline) -> None:
        # A scheduler's own chance must tell nothing of the fading.
        own = np.random.SeedSequence([case.trial(0, 1).seeds[0], 1])
        seed = int(own.generate_state(1)[0])
        scheduler = scheduler_on(SCHEDULERS[name], case.instance, deadline, seed, _decisions(case))
        self._scheduler = scheduler
        self.aid = self._timed_aid = scheduler.aid
        super().__init__(scheduler, local=scheduler.local, queue_depth=scheduler.queue_depth)

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        if self.aid != self._timed_aid:  # earlier rounds were timed without this short cut
            stopwatch.alone, stopwatch.batched, self._timed_aid = Tally(), Tally(), self.aid
        for episodes in super().episodes(trials, stopwatch):
            self.aid = self._scheduler.aid  # only now: a round that is cut off does not count
            yield episodes


def _decisions(case: Case) -> int:
    traffic = case.instance.traffic
    fewest = np.unique(traffic.node, return_counts=True)[1].min()
    episodes = case.episodes or math.ceil(_FEWEST_PACKETS / fewest)
    if has_long_pauses(traffic):  # a guess: two tries for each packet, each in a slot of its own
        return episodes * min(traffic.horizon, 2 * traffic.packets)
    return episodes * traffic.horizon
