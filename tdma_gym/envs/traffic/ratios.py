"""Each node's delivery ratio, for the rewards and the `progress` of a fair objective."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tdma_gym.envs.traffic.state import NONE, Feedback, Packets, Queues, rows
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic.objectives import Custom, Objective, delivery_ratios

_HEAD_START = 0.05  # of a node's worth, which its pace takes as delivered before any is due


class DeliveryRatios:
    """The worth that each node offers and delivers, and a fair objective's value of that.

    It follows a batch of episodes. Its arrays of worth are (copies, nodes), with a spare last
    column into which empty places write, since their node is NONE.

    Args:
        node, queues: The core's own `Radio.node` and queues, which it reads as they change.

    Attributes:
        values: The objective at what each copy has delivered so far; 0 before its first step.
    """

    def __init__(self, node: Ints, queues: Queues) -> None:
        """Keep the environment's nodes and queues, and allocate zeroed tallies of their worth."""
        self._node, self._queues = node, queues
        copies, places = node.shape
        self._offered, self._released, self._held, self._delivered, self._targets = (
            rows(copies, float, places + 1) for _ in range(5)
        )
        self._counted = rows(copies, np.int64, places)  # each queue's packets that are tallied
        # A *kind* is an objective with a number of nodes. Copies of one kind are valued together.
        self._kinds: list[Any] = [None]  # those in use; None is for a copy that has not started
        self._kind = rows(copies, np.int64)  # each copy's index among them
        self.values = rows(copies, float)

    def start(self, copies: Ints, objectives: Sequence[Objective], packets: Packets) -> None:
        """Begin new episodes, with these objectives, in copies that have just got their packets.

        Raises:
            InputError: If an episode offers no worth at all.
        """
        for array in (self._offered, self._released, self._delivered, self._targets, self.values):
            array[copies] = 0
        self._counted[copies] = self._queues["coming"][copies]
        ends = np.ascontiguousarray(self._queues["end"])
        _add_worth(packets, self._node, copies, self._counted.copy(), ends, self._offered)
        if not self._offered[copies].any(axis=1).all():
            raise InputError(
                "this episode has no packet of any worth, so no fair objective has a value"
            )
        self._set_objectives(copies, objectives)

    def _set_objectives(self, copies: Ints, objectives: Sequence[Objective]) -> None:
        """Note these copies' objectives and their nodes' targets, and group all copies afresh.

        Copies with the same objective and number of nodes form a group, which is valued in one
        call.
        """
        kinds = [self._kinds[kind] for kind in self._kind]
        for copy, objective in zip(copies.tolist(), objectives, strict=True):
            nodes = int(self._node[copy].max()) + 1
            kinds[copy] = objective, nodes
            self._targets[copy, :nodes] = objective.targets_of(nodes)
        index = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
        self._kinds = list(index)
        self._kind = np.array([index[kind] for kind in kinds])

    def senders(self, copies: Ints, actions: Ints, packets: Packets) -> tuple[Ints, Floats]:
        """Return the node and the worth that these actions are about to send in each cluster.

        Both are (copies, clusters), with NONE and 0 for silence.
        """
        copy, clusters = copies[:, None], actions.shape[1]
        place = np.arange(clusters) * (self._node.shape[1] // clusters) + actions[copies] - 1
        head = self._queues["head"][copy, place]
        sends = (actions[copies] > 0) & (head != NONE)
        return np.where(sends, self._node[copy, place], NONE), sends * packets["worth"][copy, head]

    def pay(
        self, copies: Ints, node: Ints, worth: Floats, feedback: Feedback, dense: bool
    ) -> Floats:
        """Count the arrivals of the slot just played, and return every copy's reward for it.

        The reward is the rise in the objective, less the slot's luck if it is `dense`. `node` and
        `worth` are what `senders` gave before the slot. The *luck* is what the arrivals added
        beyond what their success chances would lead one to expect.
        """
        luck = self._luck(copies, node, worth, feedback) if dense else np.zeros(len(copies))
        self._delivered[copies[:, None], node] += feedback.acks[copies] * worth
        after = self._values(
            copies, delivery_ratios(self._delivered[copies], self._offered[copies])
        )
        rewards = np.zeros(len(self.values))
        rewards[copies] = after - self.values[copies] - luck
        self.values[copies] = after
        return rewards

    def _luck(self, copies: Ints, node: Ints, worth: Floats, feedback: Feedback) -> Floats:
        """Return these copies' luck in a slot whose arrivals are not counted yet. Its mean is 0.

        luck = Σ over the senders of (arrived − chance) × what that arrival alone adds to the value
        """
        copy, clusters = copies[:, None], node.shape[1]
        # Case 0 is that nothing arrives, and case 1 + k that only cluster k's packet does.
        cases = self._delivered[copy].repeat(1 + clusters, axis=1)
        cases[np.arange(len(copies))[:, None], 1 + np.arange(clusters), node] += worth
        values = self._values(copies, delivery_ratios(cases, self._offered[copy]))
        added = values[:, 1:] - values[:, :1]
        return ((feedback.acks[copies] - feedback.success[copies]) * added).sum(1)

    def progress(self, copies: Ints, packets: Packets, to_come: Floats, worth: Floats) -> Floats:
        """Return these copies' observation `progress`, (copies, places, 6): see `NodeProgress`.

        Where packets are hidden, each place is expected to release `to_come` more, of this `worth`.
        `to_come` is NaN where they are announced, and the true offered worth is then shown. The six
        columns are the fractions delivered and missed, the offered worth, the target, the
        objective's gradient and the number of packets. The tallies of released and held worth are
        updated on the way.
        """
        coming = np.ascontiguousarray(self._queues["coming"])
        _add_worth(packets, self._node, copies, self._counted, coming, self._released)
        _sum_held(packets, self._queues, self._node, copies, self._held)
        at_places = np.arange(len(copies))[:, None], self._node[copies]

        released = self._released[copies]
        expected = np.zeros_like(released)
        expected[at_places] = to_come * worth
        offered = np.where(np.isnan(expected), self._offered[copies], released + expected)
        delivered = delivery_ratios(self._delivered[copies], offered)
        due = delivery_ratios(released - self._held[copies], offered)
        missed = (due - delivered).clip(0, 1)

        gradient = self._gradient_at_pace(copies, delivered, missed)
        columns = np.stack([delivered, missed, offered, self._targets[copies], gradient], axis=-1)
        count = self._packet_counts(copies, to_come)
        return np.dstack([np.nan_to_num(columns[at_places]), count])

    def _gradient_at_pace(self, copies: Ints, delivered: Floats, missed: Floats) -> Floats:
        """Return the objective's gradient at the nodes' pace, scaled to a sum of 1 in each copy.

        A node's *pace* is the fraction that it has delivered of what was due, with a head start.
        """
        pace = (delivered + _HEAD_START) / (delivered + missed + _HEAD_START)
        gradient = np.zeros_like(pace)
        for objective, own, nodes in self._alike(copies):
            if isinstance(objective, Custom):
                # It may know the nodes by their order, so give it just those that truly offer.
                pace[own] = np.where(self._offered[copies[own]] > 0, np.fmin(pace[own], 1), np.nan)
            gradient[own, :nodes] = objective.gradient(pace[own, :nodes])
        gradient /= np.maximum(gradient.sum(axis=1, keepdims=True), 1e-300)
        return gradient

    def _packet_counts(self, copies: Ints, to_come: Floats) -> Floats:
        """Return how many packets each place offers: those released, and those to come."""
        queues = self._queues[copies]
        released = queues["delivered"] + queues["missed"] + queues["held"]
        return released + np.where(np.isnan(to_come), queues["end"] - queues["coming"], to_come)

    def _values(self, copies: Ints, ratios: Floats) -> Floats:
        """Return each of these copies' objective at the delivery `ratios`, (copies, ..., nodes)."""
        values = np.zeros(ratios.shape[:-1])
        for objective, own, nodes in self._alike(copies):
            values[own] = objective.value(ratios[own, ..., :nodes])
        return values

    def _alike(self, copies: Ints) -> Iterator[tuple[Objective, Bools, int]]:
        """Yield a triple for each group of these copies that share an objective and a node count.

        It has the objective, a mask of the group's members among `copies`, and the number of nodes.
        """
        for kind in np.unique(self._kind[copies]):
            objective, nodes = self._kinds[kind]
            yield objective, self._kind[copies] == kind, nodes


@kernel
def _add_worth(
    packets: Packets, node: Ints, copies: Ints, first: Ints, end: Ints, sums: Floats
) -> None:
    """Add the worth of each place's packets from `first` to `end` to its node's entry of `sums`.

    `first` is then moved to `end`, so that a later call counts no packet twice.
    """
    for copy in copies:
        for place in range(node.shape[1]):
            for packet in range(first[copy, place], end[copy, place]):
                sums[copy, node[copy, place]] += packets[copy, packet]["worth"]
            first[copy, place] = end[copy, place]


@kernel
def _sum_held(packets: Packets, queues: Queues, node: Ints, copies: Ints, held: Floats) -> None:
    """Write into `held`, by node, the worth of all packets in each of these copies' queues."""
    for copy in copies:
        for place in range(node.shape[1]):
            total, packet = 0.0, np.int64(queues[copy, place]["head"])
            while packet != NONE:
                total += packets[copy, packet]["worth"]
                packet = packets[copy, packet]["behind"]
            held[copy, node[copy, place]] = total
