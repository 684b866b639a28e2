"""Packets with deadlines: what the nodes of a network have to send, and when."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.errors import (
    InputError,
    flag,
    index_array,
    of_type,
    one_for_each,
    real_array,
    whole_number,
)
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints

MAX_PACKETS = 2_000_000
MAX_HORIZON = 1_000_000
MAX_WORTH = 1e12  # observations are single precision, and show it unscaled
_FIELDS = ("node", "release", "deadline", "weight", "horizon", "announced", "rates")


class Traffic:
    """The packets of one episode, with their deadlines. It is validated, and cannot be changed.

    A packet may be sent in the slots `release <= t < deadline`, again and again until it arrives.
    Its *worth* is its weight times its node's. Each argument is also an attribute.

    Args:
        node: The index of each packet's node.
        release: The first slot in which a packet may be sent: one number, or one for each
            packet. Slots count from 0.
        deadline: The first slot in which it may not: one number, or one for each packet.
        weight: One number, or one for each packet. Defaults to 1.
        horizon: Slots in an episode; later deadlines are cut to it. Defaults to the last deadline.
        announced: Whether a scheduler may see packets before their release. Defaults to False.
        rates: What a scheduler may know of packets that it has not seen. A row for each node of
            the network: its chance of a release in a slot, and its packets' life in slots and
            weight. Defaults to None.
        notes: What was assumed, ignored or rounded in reading the traffic, one sentence each.
            They play no part in equality, and `write_traffic` does not keep them. Defaults to none.

    Raises:
        InputError: If the lengths differ, a packet has no slot in which to be sent, a weight or
            a rate is out of range, or there are too many packets or slots.

    Example:
        >>> from tdma_gym import Network, Traffic
        >>> traffic = Traffic(node=[0, 1, 0], release=[0, 0, 4], deadline=[2, 3, 6])
        >>> traffic
        Traffic(3 packets, 6 slots, hidden)
        >>> net = Network([[100], [100]], cluster=[0, 0], weights=[1, 5])
        >>> traffic.worth(net).tolist()
        [1.0, 5.0, 1.0]
    """

    node: Ints
    release: Ints
    deadline: Ints
    weight: Floats
    horizon: int
    announced: bool
    rates: Floats | None
    notes: tuple[str, ...]

    def __init__(
        self,
        node: ArrayLike,
        release: ArrayLike,
        deadline: ArrayLike,
        weight: ArrayLike | None = None,
        horizon: int | None = None,
        announced: bool = False,
        *,
        rates: ArrayLike | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Check the packets, cut their deadlines to the horizon, and keep read-only copies."""
        nodes = index_array("node", node)
        if nodes.ndim != 1:
            raise InputError(f"node needs an entry for each packet, not the shape {nodes.shape}")
        check_traffic_size(len(nodes), 1)
        starts = one_for_each("release", index_array("release", release), len(nodes), "packets")
        ends = one_for_each("deadline", index_array("deadline", deadline), len(nodes), "packets")
        weights = real_array("weight", 1 if weight is None else weight)
        weights = one_for_each("weight", weights, len(nodes), "packets")
        if horizon is None and not len(nodes):
            raise InputError("traffic with no packets needs a horizon")
        slots = int(ends.max()) if horizon is None else whole_number("horizon", horizon, 1)
        if fault := first_fault(nodes, starts, ends, weights, slots):
            raise InputError(f"packet {fault.packet}: {fault.cause}")
        check_traffic_size(len(nodes), slots)
        announced = flag("announced", announced)
        arrays = {"node": nodes, "release": starts, "deadline": np.minimum(ends, slots)}
        vars(self).update(arrays, weight=weights, horizon=slots, announced=announced)
        vars(self)["rates"] = None if rates is None else _checked_rates(rates)
        vars(self)["notes"] = (notes,) if isinstance(notes, str) else tuple(map(str, notes))
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def packets(self) -> int:
        """The number of packets."""
        return len(self.node)

    def worth(self, net: Network) -> Floats:
        """Return each packet's worth on a network: its own weight times its node's.

        Args:
            net: The network that is to carry this traffic.

        Returns:
            An array with an entry for each packet.

        Raises:
            InputError: If the network has fixed clusters, lacks a packet's node, or does not have
                a node for each row of `rates`; or if a worth is over 1e12.
        """
        check_carries_traffic(net)
        if self.packets and self.node.max() >= net.nodes:
            packet = int((self.node >= net.nodes).argmax())
            raise InputError(
                f"packet {packet}: there is no node {self.node[packet]} among {net.nodes}"
            )
        if self.rates is not None and len(self.rates) != net.nodes:
            raise InputError(f"rates has {len(self.rates)} rows, for {net.nodes} nodes")
        return checked_worth(self.weight * net.weights[self.node])

    def replace(self, **changes: Any) -> "Traffic":
        """Return a copy of this traffic with some of the constructor's arguments changed.

        Args:
            **changes: Any arguments of `Traffic`, by name. The others stay as they are.

        Raises:
            InputError: If the changed traffic is not valid.
        """
        return Traffic(**{**self.__getstate__(), **changes})

    def subset(self, kept: ArrayLike) -> "Traffic":
        """Return traffic that has only some of these packets, and the same horizon and rates.

        Args:
            kept: A mask with an entry for each packet, or the indices of the packets to keep.
        """
        fields = ("node", "release", "deadline", "weight")
        return self.replace(**{name: getattr(self, name)[kept] for name in fields})

    def __getstate__(self) -> dict[str, Any]:
        """Return the constructor's arguments for this traffic, which are what a pickle keeps."""
        return {name: getattr(self, name) for name in (*_FIELDS, "notes")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore pickled traffic through the constructor, which checks it again."""
        Traffic.__init__(self, **state)

    def __setattr__(self, name: str, value: Any) -> None:
        """Raise `AttributeError`, since traffic cannot be changed."""
        raise AttributeError("Traffic is immutable; use replace()")

    def __delattr__(self, name: str) -> None:
        """Raise `AttributeError`, since traffic cannot be changed."""
        raise AttributeError("Traffic is immutable; use replace()")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Traffic):
            return NotImplemented
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in _FIELDS)

    def __hash__(self) -> int:
        return hash((self.node.tobytes(), self.release.tobytes(), self.horizon))

    def __repr__(self) -> str:
        kind = "announced" if self.announced else "hidden"
        return f"Traffic({self.packets} packets, {self.horizon} slots, {kind})"


class Episode(NamedTuple):
    """What was sent in the slots played so far. Each array is (slots, clusters)."""

    packet: Ints  # an index into the traffic, or -1 for silence
    success: Floats  # its chance of arriving, 1 − P_loss
    arrived: Bools


class Fault(NamedTuple):
    """A packet that is not valid, by its index, and the reason in words."""

    packet: int
    cause: str


def first_fault(
    node: Ints, release: Ints, deadline: Ints, weight: Floats, horizon: int
) -> Fault | None:
    """Return the first invalid packet and its fault, or None. A file's reader can name its row."""
    rules = [
        (node < 0, "there is no node {node}"),
        (release < 0, "the release is {release}, but slots count from 0"),
        (deadline <= release, "the deadline {deadline} is not after the release {release}"),
        (release >= horizon, "the release {release} is not before the horizon {horizon}"),
        (weight < 0, "the weight {weight:g} is negative"),
        (weight > MAX_WORTH, f"the weight {{weight:g}} is over the limit of {MAX_WORTH:g}"),
    ]
    broken = [(int(wrong.argmax()), cause) for wrong, cause in rules if wrong.any()]
    if not broken:
        return None
    packet, cause = min(broken, key=lambda entry: entry[0])
    values = {"node": node[packet], "release": release[packet], "deadline": deadline[packet]}
    return Fault(packet, cause.format(weight=weight[packet], horizon=horizon, **values))


def check_traffic_size(packets: float, horizon: int) -> None:
    """Raise `InputError` if there are more packets or slots than the limits allow."""
    if horizon > MAX_HORIZON:
        raise InputError(f"the horizon is {horizon:,} slots, and the limit is {MAX_HORIZON:,}")
    if packets > MAX_PACKETS:
        raise InputError(f"too many packets: {packets:,.0f}, and the limit is {MAX_PACKETS:,}")


def check_carries_traffic(net: Network) -> None:
    """Raise `InputError` unless `net` is a `Network` without fixed clusters, as traffic needs."""
    if of_type("net", net, Network).fixed:
        raise InputError("a network with fixed clusters cannot carry traffic: all clusters choose")


def checked_worth(worth: Floats) -> Floats:
    """Return the packets' worths unchanged, or raise `InputError` if one is over `MAX_WORTH`."""
    if worth.size and worth.max() > MAX_WORTH:
        raise InputError(
            f"a packet's weight times its node's is {worth.max():g}, over the limit of "
            f"{MAX_WORTH:g}: scale the weights down"
        )
    return worth


def _checked_rates(given: ArrayLike) -> Floats:
    """Return a new array with each node's chance of a release, packet life and packet weight.

    Raise `InputError` unless its shape is (nodes, 3) and every value is in range.
    """
    rates = real_array("rates", given)
    if rates.ndim != 2 or rates.shape[1] != 3:
        raise InputError("rates needs a row for each node: a chance, a life and a weight")
    chance, life, weight = rates.T
    sound = (rates >= 0).all(axis=1) & (chance <= 1) & (weight <= MAX_WORTH) & (life <= MAX_HORIZON)
    sound &= (life >= 1) | (chance == 0)
    if not sound.all():
        node = int(sound.argmin())
        raise InputError(
            f"the rates of node {node} are {rates[node].tolist()}: they need a chance from 0 to 1, "
            "a life of at least one slot, and a weight that is not negative"
        )
    return rates
