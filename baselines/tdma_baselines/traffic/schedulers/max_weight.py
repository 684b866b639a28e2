"""`max-weight` and `debt`: the best slot for weights on the nodes, by search or else by climbing.

The rule is that of Tassiulas and Ephremides, "Stability properties of constrained queueing systems
and scheduling policies for maximum throughput in multihop radio networks", 1992. In `max-weight` a
node's weight is the worth of its most urgent packet. In `debt` it also grows with the node's lag,
and with that packet's urgency.
"""

import numpy as np

from tdma_baselines.frames.bounds.blocks import REACH
from tdma_baselines.search.climbing import climb_column
from tdma_baselines.search.deadline import SLICE_WORK, Deadline
from tdma_baselines.search.problem import ITEM, AssignmentProblem, column_value, count_columns
from tdma_baselines.search.slot_search import SlotLookups, SlotSearch, SlotStack, best_column
from tdma_baselines.traffic.bound.pricing import NOISE
from tdma_baselines.traffic.lives import radio_of
from tdma_baselines.traffic.radios import SnrMatrices, changing_radios, tune
from tdma_baselines.traffic.schedulers.base import PriorKnowledge, Queues, Scheduler
from tdma_gym.envs.shown import linear_power
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import as_variable, kernel

_MOST_WORK = 200 * SLICE_WORK  # of one exact search; after one that needs more, climbing takes over
_CLIMBS = 12  # in place of an exact search, while there is time


class MaxWeight(Scheduler):
    """Sends the nodes with the most expected worth now. A subclass may give other `weights`."""

    by_groups = True

    def __init__(self, briefing: PriorKnowledge) -> None:
        """Work out the network's success chances, and set up the search for a slot's senders."""
        super().__init__(briefing)
        self.radio = radio_of(briefing.net)
        self._picker = SlotPicker(self.radio, briefing.time_limit)

    @property
    def aid(self) -> str:
        """The caveat that some slot was not searched exactly, or ""."""
        return "hill-climbing in place of exact search" if self._picker.climbed else ""

    def choose(self, queues: Queues) -> Ints:
        """Return the action with the highest Σ weight × success chance that is found in time."""
        weights = np.zeros(self.radio.items.shape)
        weights[:, :-1] = self.weights(queues)
        matrix = self.snr_matrix(queues)
        if matrix is None:
            return self._picker.pick(weights)
        radios = changing_radios(self.radio, matrix, np.zeros(1, np.int64))
        tune(radios, 0)
        return self._picker.pick(weights, radios.now)

    def snr_matrix(self, queues: Queues) -> SnrMatrices | None:
        """Return the SNR matrix that this slot is taken to have, or None for the network's own."""
        return None if self.is_usual(queues) else SnrMatrices.at(linear_power(queues.gain)[None])

    def weights(self, queues: Queues) -> Floats:
        """Return what each node's most urgent packet counts for on arrival: (clusters, width)."""
        return queues.worth[..., 0]


class SlotPicker:
    """Picks the senders with the most weighted success.

    Attributes:
        climbed: How many of its picks were not proved best.
    """

    def __init__(self, radio: AssignmentProblem, deadline: Deadline) -> None:
        """Set up an exact search, unless the network has too many columns for one."""
        self._radio, self._deadline = radio, deadline
        self._search = SlotSearch(radio, []) if count_columns(radio) <= REACH else None
        self.climbed = 0

    def pick(self, weights: Floats, other: AssignmentProblem | None = None) -> Ints:
        """Return the action with the highest Σ weight × success chance that can be found in time.

        Without an exact search, or past the deadline, it only climbs, and counts that in `climbed`.
        An exact search that needs too much work is given up for all later picks too.

        Args:
            weights: (clusters, places), with 0 for each silence.
            other: The slot's radio, if that is not the usual one.
        """
        radio, (clusters, places) = other or self._radio, self._radio.items.shape
        alone = radio.alone * np.maximum(weights.ravel(), 0)
        # An infinite price bars each node that would earn nothing. Silence is never barred.
        barred = np.where((alone > 0) | (radio.alone == 0), 0.0, np.inf)
        late, column = self._deadline.expired(), np.empty(clusters, ITEM)
        search = None if late else self._search
        if search and other:
            search = SlotSearch(other, search.order)
        problem = radio._replace(alone=alone)
        climbs = 1 if search or late else _CLIMBS
        value = _climb(problem, barred, climbs, NOISE, column)
        if search and not _prove(search.lookups, search.stack, alone, barred, value, column):
            search = self._search = None
        self.climbed += search is None
        return np.where(alone[column] > 0, column % places + 1, 0)


@kernel
def _climb(
    problem: AssignmentProblem, barred: Floats, climbs: int, noise: Floats, best: Ints
) -> float:
    """Fill `best` with the best column that so many hill-climbs find, and return its value.

    The first climb begins in silence. The others begin at the best so far, with about half of the
    clusters given a random sender.
    """
    clusters, places = problem.items.shape
    columns, scratch, most = np.empty((1, clusters), ITEM), np.empty(places), -1.0
    for climb in range(climbs):
        for cluster in range(clusters):
            draw = noise[(climb * clusters + cluster) % len(noise)]
            shaken = problem.items[cluster, int(2 * draw * places) % places]
            columns[0, cluster] = best[cluster] if draw < 0.5 else shaken
            if climb == 0:
                columns[0, cluster] = problem.items[cluster, places - 1]
        climb_column(problem, barred, columns[0], climb % clusters, scratch)
        value = column_value(problem, columns, 0)
        if value > most:
            most = value
            for cluster in range(clusters):
                best[cluster] = columns[0, cluster]
    return most


@kernel
def _prove(
    lookups: SlotLookups,
    stack: SlotStack,
    alone: Floats,
    barred: Floats,
    value: float,
    column: Ints,
) -> bool:
    """Search exactly for a better column than `column`, which is worth `value`, and put it there.

    Returns whether the search ended within `_MOST_WORK`, so that `column` is proved best.
    """
    budget = as_variable(_MOST_WORK)
    return best_column(lookups, stack, alone, barred, value, budget, column)[2] <= budget


class Debt(MaxWeight):
    """Largest debt first: MaxWeight on worth / slots left, times each node's lag weight.

    With the total as the objective no node lags, and only the urgency counts.
    """

    uses_lag_weights = True

    def weights(self, queues: Queues) -> Floats:
        """Return lag weight × worth / slots left, for each node's most urgent packet.

        A node's lag weight is what its worth counts for now, under a fair objective.
        """
        return queues.lag_weights() * queues.worth[..., 0] / np.maximum(queues.left[..., 0], 1)
