"""Making a scheduler for an instance: one for each group of clusters, where hopping parts them."""

from dataclasses import replace

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.schedulers.base import PriorKnowledge, Queues, Scheduler
from tdma_gym.support.arrays import Ints
from tdma_gym.traffic.instance import Instance


def scheduler_on(
    kind: type[Scheduler], instance: Instance, limit: Deadline, seed: int, decisions: int
) -> Scheduler:
    """Return a scheduler of this kind for an instance, told only what it may know.

    It is to make about so many `decisions` within the time `limit`.
    """
    if kind.told_the_future:
        links = instance.links and replace(instance.links, announced=True)
        instance = replace(instance, traffic=instance.traffic.replace(announced=True), links=links)
    briefing = PriorKnowledge.of(instance, limit, seed, decisions)
    if kind.by_groups and briefing.links and len(instance.groups) > 1:
        return ByGroups(kind, instance, briefing)
    return kind(briefing)


class ByGroups(Scheduler):
    """Gives each group of clusters a scheduler of its own, where no group hears another.

    That keeps the searches small.
    """

    def __init__(self, kind: type[Scheduler], instance: Instance, briefing: PriorKnowledge) -> None:
        """Make a scheduler of this kind for each group that has nodes. All share the time limit."""
        super().__init__(briefing)
        self.uses_lag_weights = kind.uses_lag_weights
        groups = [group for group in instance.groups if np.isin(instance.net.cluster, group).any()]
        decisions = len(groups) * briefing.decisions  # since all share the time
        self._parts = []
        for group in groups:
            own = PriorKnowledge.of(
                instance.part(group), briefing.time_limit, briefing.seed, decisions
            )
            self._parts.append((group, kind(own._replace(objective=briefing.objective))))

    @property
    def aid(self) -> str:
        """The caveats of all the groups' schedulers, each given once."""
        phrases = (phrase for _, part in self._parts for phrase in part.aid.split("; "))
        return "; ".join(filter(None, dict.fromkeys(phrases)))

    def choose(self, queues: Queues) -> Ints:
        """Return the action in which each group's scheduler chooses for its own clusters."""
        actions, lag = np.zeros(len(self.members), np.int64), queues.lag_weights()
        for group, part in self._parts:
            places = group, slice(part.members.shape[1])
            own_queues = Queues(
                slot=queues.slot,
                worth=queues.worth[places],
                left=queues.left[places],
                alone=queues.alone[places],
                gain=queues.gain[places][..., group],
                lag=lag[places],
            )
            actions[group] = part.choose(own_queues)
        return actions
