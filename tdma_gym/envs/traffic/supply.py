"""Which traffic each copy of an environment is playing, and its packets in the dynamics' order."""

from collections.abc import Sequence
from typing import NamedTuple, overload

import gymnasium
import numpy as np

from tdma_gym.networks.scenarios import NetworkBatch
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.packets import Traffic, checked_worth
from tdma_gym.traffic.patterns import Drawn, NodePattern, Pattern


class PacketBatch(NamedTuple):
    """The packets of some copies, sorted by copy, node, release and urgency.

    The packets of node m in `copies[i]` run from `first[i * nodes + m]` to the next entry.
    """

    copies: Ints
    first: Ints  # (copies × nodes + 1): where each node's packets begin
    release: Ints
    deadline: Ints
    weight: Floats
    worth: Floats
    rates: Floats  # (copies, nodes, 3): each node's chance of a release, life and worth
    horizon: int
    announced: bool


class _DrawnBatch(NamedTuple):
    """What a pattern drew for some copies at once, kept so that a `Traffic` can be built later."""

    drawn: Drawn
    packets: PacketBatch

    def traffic(self, row: int) -> Traffic:
        """Build the `Traffic` of the copy in this row of the batch."""
        drawn, nodes = self.drawn, self.packets.rates.shape[1]
        own = slice(self.packets.first[row * nodes], self.packets.first[(row + 1) * nodes])
        return Traffic(
            drawn.sender[own] - row * nodes,
            drawn.release[own],
            drawn.deadline[own],
            drawn.weight[own],
            self.packets.horizon,
            self.packets.announced,
            rates=drawn.rates[row * nodes : (row + 1) * nodes],
        )


class EpisodeTraffic(Sequence[Traffic]):
    """The traffic of each copy's current episode. A `Traffic` is built when it is asked for."""

    def __init__(self, source: Pattern | Traffic, copies: int) -> None:
        """Keep the pattern or traffic to play. No copy has traffic until `start` gives it some."""
        self._source = source
        # Each copy's traffic, or the batch that holds it and the copy's row in that batch.
        self._origin: list[Traffic | _DrawnBatch | None] = [None] * copies
        self._row = np.zeros(copies, dtype=int)

    def start(
        self,
        copies: Ints,
        networks: NetworkBatch,
        rng: np.random.Generator,
        given: Traffic | None = None,
    ) -> list[PacketBatch]:
        """Give these copies the `given` traffic or new traffic, and return its packets to load.

        `networks` are those that the copies play.
        """
        source = self._source if given is None else given
        if isinstance(source, NodePattern):
            return [self._draw(copies, networks, source, rng)]
        if isinstance(source, Traffic):
            return [self._repeat(copies, networks, source)]
        drawn = [source.sample(networks.network(row), rng) for row in range(len(copies))]
        return [self._repeat(copies[[row]], networks, one) for row, one in enumerate(drawn)]

    def __len__(self) -> int:
        """Return the number of copies of the environment, started or not."""
        return len(self._origin)

    @overload
    def __getitem__(self, copy: int) -> Traffic: ...
    @overload
    def __getitem__(self, copy: slice) -> list[Traffic]: ...
    def __getitem__(self, copy: int | slice) -> Traffic | list[Traffic]:
        """Return the traffic of a copy's current episode, or a list for a slice of copies.

        It is built on first use. A copy that has not started raises `ResetNeeded`.
        """
        if isinstance(copy, slice):
            return [self[index] for index in range(len(self))[copy]]
        origin = self._origin[copy]
        if origin is None:
            raise gymnasium.error.ResetNeeded("there is no traffic until reset() is called")
        if isinstance(origin, _DrawnBatch):
            origin = self._origin[copy] = origin.traffic(int(self._row[copy]))
        return origin

    def _draw(
        self, copies: Ints, networks: NetworkBatch, pattern: NodePattern, rng: np.random.Generator
    ) -> PacketBatch:
        """Draw new traffic for all these copies at once, and return its packets.

        The pattern draws as for one large network, made of the nodes of all the copies.
        """
        like = networks.like
        horizon, weights = pattern.horizon_on(like), np.tile(like.weights, len(copies))
        drawn = pattern.released(rng.random, len(weights), horizon)
        packets = PacketBatch(
            copies,
            _first_packets(drawn.sender, len(weights)),
            drawn.release,
            np.minimum(drawn.deadline, horizon),
            drawn.weight,
            checked_worth(drawn.weight * weights[drawn.sender]),
            _worth_rates(drawn.rates, weights).reshape(len(copies), like.nodes, 3),
            horizon,
            pattern.announced,
        )
        self._row[copies] = np.arange(len(copies))
        self._remember(copies, _DrawnBatch(drawn, packets))
        return packets

    def _repeat(self, copies: Ints, networks: NetworkBatch, traffic: Traffic) -> PacketBatch:
        """Give the same `traffic` to all these copies, and return its packets once for each."""
        like, count = networks.like, len(copies)
        worth, order = traffic.worth(like), storage_order(traffic)
        senders = traffic.node[order] + like.nodes * np.arange(count)[:, None]
        rates = np.zeros((like.nodes, 3)) if traffic.rates is None else traffic.rates
        self._remember(copies, traffic)
        return PacketBatch(
            copies,
            _first_packets(senders.ravel(), count * like.nodes),
            np.tile(traffic.release[order], count),
            np.tile(traffic.deadline[order], count),
            np.tile(traffic.weight[order], count),
            np.tile(worth[order], count),
            np.tile(_worth_rates(rates, like.weights), (count, 1, 1)),
            traffic.horizon,
            traffic.announced,
        )

    def _remember(self, copies: Ints, origin: Traffic | _DrawnBatch) -> None:
        """Note where these copies' traffic is to be found when it is asked for."""
        for copy in copies.tolist():
            self._origin[copy] = origin


def storage_order(traffic: Traffic) -> Ints:
    """Return the packets' indices as the dynamics store them: by node, release and urgency.

    A built-in pattern draws them in this order.
    """
    return np.lexsort((-traffic.weight, traffic.deadline, traffic.release, traffic.node))


def _first_packets(sender: Ints, senders: int) -> Ints:
    """Return where each sender's packets begin once sorted by sender, and then their end."""
    return np.concatenate([[0], np.cumsum(np.bincount(sender, minlength=senders))])


def _worth_rates(rates: Floats, node_weights: Floats) -> Floats:
    """Return rates of (chance, life, weight) as (chance, life, worth), a row for each node.

    A worth is the weight times the node's. One over `MAX_WORTH` raises `InputError`.
    """
    return np.column_stack([rates[:, :2], checked_worth(rates[:, 2] * node_weights)])
