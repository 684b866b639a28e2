"""Each node's share of its offered worth, for the rewards and the progress of a fair objective."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tdma_gym.envs.traffic.state import NONE, Feedback, Packets, Queues, rows
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic.objectives import Custom, Objective, shares_of

_HEAD_START = 0.05  # of a node's worth, which its pace takes as delivered before any is due


class Shares:
    """Follows the worth of a batch of episodes. Arrays are (copies, nodes), with room for NONE.

    Attributes:
        values: The objective at what each copy has delivered so far; 0 before its first step.
    """

    def __init__(self, node: Ints, queues: Queues) -> None:
        """`node` and `queues` are the core's own, as `state.py` has them."""
        self._node, self._queues = node, queues
        copies, places = node.shape
        self._offered, self._released, self._held, self._delivered, self._targets = (
            rows(copies, float, places + 1) for _ in range(5)
        )
        self._counted = rows(copies, np.int64, places)  # each queue's packets that are tallied
        self._kinds: list[Any] = [None]  # the objectives in use, and their nodes
        self._kind = rows(copies, np.int64)
        self.values = rows(copies, float)

    def start(self, copies: Ints, objectives: Sequence[Objective], packets: Packets) -> None:
        """These copies have just been given their packets."""
        for array in (self._offered, self._released, self._delivered, self._targets, self.values):
            array[copies] = 0
        self._counted[copies] = self._queues["coming"][copies]
        ends = np.ascontiguousarray(self._queues["end"])
        _add_worth(packets, self._node, copies, self._counted.copy(), ends, self._offered)
        if not self._offered[copies].any(axis=1).all():
            raise InputError(
                "this episode has no packet of any worth, so no fair objective has a value"
            )
        kinds = [self._kinds[kind] for kind in self._kind]
        for copy, objective in zip(copies.tolist(), objectives, strict=True):
            nodes = int(self._node[copy].max()) + 1
            kinds[copy], self._targets[copy, :nodes] = (
                (objective, nodes),
                objective.targets_of(nodes),
            )
        index = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
        self._kinds, self._kind = list(index), np.array([index[kind] for kind in kinds])

    def senders(self, copies: Ints, actions: Ints, packets: Packets) -> tuple[Ints, Floats]:
        """(copies, clusters): the node and the worth of what these actions are about to send."""
        copy, clusters = copies[:, None], actions.shape[1]
        place = np.arange(clusters) * (self._node.shape[1] // clusters) + actions[copies] - 1
        head = self._queues["head"][copy, place]
        sends = (actions[copies] > 0) & (head != NONE)
        return np.where(sends, self._node[copy, place], NONE), sends * packets["worth"][copy, head]

    def pay(
        self, copies: Ints, node: Ints, worth: Floats, feedback: Feedback, dense: bool
    ) -> Floats:
        """The rewards for the slot that was just played: the rise in the objective.

        A dense reward has the luck of each sending taken off: (arrived − chance) × what its arrival
        alone would have added. The mean of that is 0.
        """
        copy, arrived, luck = copies[:, None], feedback.acks[copies], np.zeros(len(copies))
        if dense:
            each_alone = self._delivered[copy].repeat(1 + node.shape[1], axis=1)
            each_alone[np.arange(len(copies))[:, None], 1 + np.arange(node.shape[1]), node] += worth
            values = self._values(copies, shares_of(each_alone, self._offered[copy]))
            luck = ((arrived - feedback.success[copies]) * (values[:, 1:] - values[:, :1])).sum(1)
        self._delivered[copy, node] += arrived * worth
        after = self._values(copies, shares_of(self._delivered[copies], self._offered[copies]))
        rewards = np.zeros(len(self.values))
        rewards[copies] = after - self.values[copies] - luck
        self.values[copies] = after
        return rewards

    def progress(self, copies: Ints, packets: Packets, to_come: Floats, worth: Floats) -> Floats:
        """(copies, places, 6): the observation's `progress`.

        Where packets are hidden, each place is expected to release `to_come` more, of this `worth`.
        That is NaN where they are announced.
        """
        coming = np.ascontiguousarray(self._queues["coming"])
        _add_worth(packets, self._node, copies, self._counted, coming, self._released)
        _sum_held(packets, self._queues, self._node, copies, self._held)
        at_places = np.arange(len(copies))[:, None], self._node[copies]
        released, expected = self._released[copies], np.zeros_like(self._offered[copies])
        expected[at_places] = to_come * worth
        offered = np.where(np.isnan(expected), self._offered[copies], released + expected)
        delivered = shares_of(self._delivered[copies], offered)
        missed = (shares_of(released - self._held[copies], offered) - delivered).clip(0, 1)
        pace = (delivered + _HEAD_START) / (delivered + missed + _HEAD_START)
        slope = np.zeros_like(pace)
        for objective, own, nodes in self._alike(copies):
            if isinstance(objective, Custom):  # it may know the nodes by their order
                pace[own] = np.where(self._offered[copies[own]] > 0, np.fmin(pace[own], 1), np.nan)
            slope[own, :nodes] = objective.gradient(pace[own, :nodes])
        slope /= np.maximum(slope.sum(axis=1, keepdims=True), 1e-300)
        columns = np.stack([delivered, missed, offered, self._targets[copies], slope], axis=-1)
        count = self._packet_counts(copies, to_come)
        return np.dstack([np.nan_to_num(columns[at_places]), count])

    def _packet_counts(self, copies: Ints, to_come: Floats) -> Floats:
        queues = self._queues[copies]
        released = queues["delivered"] + queues["missed"] + queues["held"]
        return released + np.where(np.isnan(to_come), queues["end"] - queues["coming"], to_come)

    def _values(self, copies: Ints, shares: Floats) -> Floats:
        values = np.zeros(shares.shape[:-1])
        for objective, own, nodes in self._alike(copies):
            values[own] = objective.value(shares[own, ..., :nodes])
        return values

    def _alike(self, copies: Ints) -> Iterator[tuple[Objective, Bools, int]]:
        """Each objective of these copies, which of them have it, and how many nodes they have."""
        for kind in np.unique(self._kind[copies]):
            objective, nodes = self._kinds[kind]
            yield objective, self._kind[copies] == kind, nodes


@kernel
def _add_worth(
    packets: Packets, node: Ints, copies: Ints, first: Ints, end: Ints, sums: Floats
) -> None:
    """Add up each place's packets from `first` to `end`, and move `first` there."""
    for copy in copies:
        for place in range(node.shape[1]):
            for packet in range(first[copy, place], end[copy, place]):
                sums[copy, node[copy, place]] += packets[copy, packet]["worth"]
            first[copy, place] = end[copy, place]


@kernel
def _sum_held(packets: Packets, queues: Queues, node: Ints, copies: Ints, held: Floats) -> None:
    for copy in copies:
        for place in range(node.shape[1]):
            total, packet = 0.0, np.int64(queues[copy, place]["head"])
            while packet != NONE:
                total += packets[copy, packet]["worth"]
                packet = packets[copy, packet]["behind"]
            held[copy, node[copy, place]] = total
