"""A network: who hears whom how well, and what a schedule is worth on it.

After `Network` and the checks on its arguments come the measures of how evenly a schedule serves
the nodes. Equations are numbered as in the paper; see docs/paper.md.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tdma_gym.errors import (
    InputError,
    float_array,
    index_array,
    real_array,
    real_number,
    whole_number,
)
from tdma_gym.networks.radio import DEFAULT_THRESHOLD_DB, success_chances
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.support.limits import check_size

SILENCE = -1
# Keeps every sum and ratio of powers and weights inside the range of a float.
LARGEST_POWER = 1e200
_ARGUMENTS = (
    *("snr", "cluster", "slots", "threshold_db", "weights", "fixed"),
    *("node_ids", "sink_ids", "node_positions", "sink_positions", "notes"),
)


class Network:
    """Clusters of nodes that share one channel. It is validated, and cannot be changed.

    A schedule is an int array (slots, clusters) of node indices, with -1 for silence.

    Args:
        snr: The SNR matrix: `snr[m, k]` is the mean power of node m at sink k, over that sink's
            noise. It is linear, not in dB.
        cluster: `cluster[m]` is the sink of node m. A cluster may be empty.
        slots: Slots in a frame. Defaults to the size of the largest cluster.
        threshold_db: The SINR threshold Θ in dB; see `PacketFormat.threshold_db`. Defaults to 4.82.
        weights: What each node's packet counts for in the utility. Defaults to 1.
        fixed: Clusters that we do not control: `{cluster: its node in each slot}`. Defaults to
            none.
        node_ids, sink_ids: Names for output. Default to the indices, and `S0`, `S1`, ...
        node_positions, sink_positions: Metres, in 2-D or 3-D. Only pictures use them. Default to
            None.
        notes: What was assumed in building the network, one sentence each. They play no part
            in equality. Defaults to none.

    Attributes:
        candidates: An array (clusters, slots) of what each cluster sends in a frame: its nodes
            in index order, then -1 for each silence. A fixed cluster's row is its schedule.
            Environment actions index these rows. Each argument is an attribute too.

    Raises:
        InputError: If an argument has the wrong shape or range, a cluster has more nodes than
            there are slots, every cluster is fixed, or the network is over the limits of size.

    Example:
        Two clusters of two nodes, of which 0 and 2 are loud at the other cluster's sink:

        >>> from tdma_gym import Network
        >>> net = Network([[100, 50], [100, 1], [50, 100], [1, 100]], cluster=[0, 0, 1, 1])
        >>> net
        Network(4 nodes, 2 clusters, 2 slots)
        >>> round(net.utility([[0, 2], [1, 3]]), 2)
        2.65
        >>> net.loss([[0, 3], [1, 2]]).round(2).tolist()
        [0.06, 0.61, 0.06, 0.61]
    """

    snr: Floats
    cluster: Ints
    slots: int
    threshold_db: float
    weights: Floats
    fixed: Mapping[int, tuple[int, ...]]
    node_ids: tuple[str, ...]
    sink_ids: tuple[str, ...]
    node_positions: Floats | None
    sink_positions: Floats | None
    notes: tuple[str, ...]
    candidates: Ints

    def __init__(
        self,
        snr: ArrayLike,
        cluster: ArrayLike,
        slots: int | None = None,
        threshold_db: float = DEFAULT_THRESHOLD_DB,
        *,
        weights: ArrayLike | None = None,
        fixed: Mapping[int, ArrayLike] | None = None,
        node_ids: Iterable[str] | None = None,
        sink_ids: Iterable[str] | None = None,
        node_positions: ArrayLike | None = None,
        sink_positions: ArrayLike | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Check the arguments, keep read-only copies, and list each cluster's `candidates`."""
        power = _checked_amounts("snr", snr, hint=" (it is linear, not dB)")
        if power.ndim != 2 or 0 in power.shape:
            raise InputError(f"snr must have the shape (nodes, clusters), not {power.shape}")
        nodes, clusters = power.shape
        own_sink = _one_for_each_node("cluster", index_array("cluster", cluster), nodes)
        if own_sink.min() < 0 or own_sink.max() >= clusters:
            raise InputError(f"cluster must hold sink indices from 0 to {clusters - 1}")
        sizes = np.bincount(own_sink, minlength=clusters)
        largest = int(sizes.max())
        slots = largest if slots is None else whole_number("slots", slots, 1)
        check_size(nodes, clusters, slots)
        sinks = _checked_ids("sink_ids", sink_ids, clusters, "S")
        if largest > slots:
            raise InputError(
                f"the cluster of sink {sinks[sizes.argmax()]} has {largest} nodes, "
                f"more than the {slots} slots"
            )
        # Each row begins with its cluster's nodes, in index order. Silences fill the rest.
        candidates = np.full((clusters, slots), SILENCE)
        candidates[np.arange(slots) < sizes[:, None]] = np.argsort(own_sink, kind="stable")
        columns = _fixed_columns({} if fixed is None else fixed, candidates)
        for index, column in columns.items():
            candidates[index] = column
        node_weights = np.ones(nodes) if weights is None else _checked_amounts("weights", weights)
        vars(self).update(
            snr=_frozen(power),
            cluster=_frozen(own_sink),
            slots=slots,
            threshold_db=real_number("threshold_db", threshold_db, -200, 200),
            weights=_frozen(_one_for_each_node("weights", node_weights, nodes)),
            fixed=MappingProxyType(columns),
            node_ids=_checked_ids("node_ids", node_ids, nodes, ""),
            sink_ids=sinks,
            node_positions=_checked_positions("node_positions", node_positions, nodes),
            sink_positions=_checked_positions("sink_positions", sink_positions, clusters),
            notes=(notes,) if isinstance(notes, str) else tuple(map(str, notes)),
            candidates=_frozen(candidates),
        )

    @property
    def nodes(self) -> int:
        """The number of nodes, in all clusters together."""
        return self.snr.shape[0]

    @property
    def clusters(self) -> int:
        """The number of clusters, which is also the number of sinks."""
        return self.snr.shape[1]

    @property
    def threshold(self) -> float:
        """The SINR threshold Θ, as a ratio of powers."""
        return 10 ** (self.threshold_db / 10)

    @property
    def is_fixed(self) -> Bools:
        """A mask of the clusters whose schedules are fixed."""
        flags = np.zeros(self.clusters, dtype=bool)
        for index in self.fixed:
            flags[index] = True
        return flags

    def loss(self, schedule: ArrayLike) -> Floats:
        """Return each node's chance of losing its packet under a schedule: P_loss, equation (5).

        Args:
            schedule: (slots, clusters): the node that sends, or -1 for silence.

        Returns:
            An array (nodes) of chances from 0 to 1.

        Raises:
            InputError: If the schedule is infeasible; see `check`.
        """
        return 1 - success_chances(self.snr, self.threshold, self.check(schedule))

    def utility(self, schedule: ArrayLike) -> float:
        """Return the weighted number of packets that a schedule is expected to deliver in a frame.

        Args:
            schedule: (slots, clusters): the node that sends, or -1 for silence.

        Returns:
            The sum over the nodes of weight × (1 − P_loss): equation (7), summed over the slots.

        Raises:
            InputError: If the schedule is infeasible; see `check`.
        """
        return float(self.weights @ success_chances(self.snr, self.threshold, self.check(schedule)))

    def check(self, schedule: ArrayLike) -> Ints:
        """Check that a schedule is feasible on this network, and return it as an array.

        Args:
            schedule: (slots, clusters): the node that sends, or -1 for silence.

        Returns:
            The schedule as a new int array.

        Raises:
            InputError: If it has the wrong shape, changes a fixed cluster, or does not have every
                node send exactly once, in its own cluster's column.
        """
        senders = index_array("schedule", schedule)
        if senders.shape != (self.slots, self.clusters):
            raise InputError(
                f"the schedule has the shape {senders.shape}, but this network needs "
                f"(slots, clusters) = {(self.slots, self.clusters)}"
            )
        if not _is_feasible(senders, self.cluster):
            raise InputError(f"infeasible schedule: {self._why_infeasible(senders)}")
        for index, column in self.fixed.items():
            if tuple(senders[:, index]) != column:
                raise InputError(f"infeasible schedule: it changes the fixed cluster {index}")
        return senders

    def replace(self, **changes: Any) -> "Network":
        """Return a copy of this network with some of the constructor's arguments changed.

        Args:
            **changes: Any arguments of `Network`, by name. The others stay as they are.

        Raises:
            InputError: If the changed network is not valid.
        """
        return Network(**{**self._arguments(), **changes})

    def counting(self, clusters: Iterable[int]) -> "Network":
        """Return a copy whose utility counts only some clusters. The others still interfere.

        Args:
            clusters: The indices of the clusters that count. All other nodes get the weight 0.

        Raises:
            InputError: If an index is not that of a cluster.
        """
        chosen = index_array("clusters", list(clusters) if np.iterable(clusters) else clusters)
        if ((chosen < 0) | (chosen >= self.clusters)).any():
            raise InputError(f"counted clusters must be from 0 to {self.clusters - 1}")
        return self.replace(weights=self.weights * np.isin(self.cluster, chosen))

    def with_snr(self, snr: ArrayLike, node_positions: ArrayLike | None = None) -> "Network":
        """Return a copy with another SNR matrix. It is quicker than `replace`, as it checks less.

        Args:
            snr: (nodes, clusters): the new mean powers over the noise, linear.
            node_positions: The nodes' new positions in metres. By default they stay as they are.

        Raises:
            InputError: If either has the wrong shape, or a power is negative or not finite.
        """
        power = _frozen(_checked_amounts("snr", snr))
        if power.shape != self.snr.shape:
            raise InputError(f"snr must have the shape {self.snr.shape}, not {power.shape}")
        changed = object.__new__(Network)
        vars(changed).update(vars(self), snr=power)
        if node_positions is not None:
            vars(changed)["node_positions"] = _checked_positions(
                "node_positions", node_positions, self.nodes
            )
        return changed

    def _why_infeasible(self, schedule: Ints) -> str:
        """Say why a schedule that has the right shape is infeasible."""
        for (slot, sink), node in np.ndenumerate(schedule):
            if not SILENCE <= node < self.nodes:
                return f"slot {slot} holds {node}, which is no node"
            if node != SILENCE and self.cluster[node] != sink:
                return f"node {self.node_ids[node]} is not in the cluster of {self.sink_ids[sink]}"
        sent = np.bincount(schedule[schedule != SILENCE], minlength=self.nodes)
        worst = sent.argmax() if sent.max() > 1 else sent.argmin()
        return f"node {self.node_ids[worst]} sends {sent[worst]} times, not once"

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments from which the constructor would build this network again."""
        return {**{name: getattr(self, name) for name in _ARGUMENTS}, "fixed": dict(self.fixed)}

    def __getstate__(self) -> dict[str, Any]:
        """Return the constructor's arguments for this network, which are what a pickle keeps."""
        return self._arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled network through the constructor, which checks it again."""
        Network.__init__(self, **state)

    def __setattr__(self, name: str, value: Any) -> None:
        """Raise `AttributeError`, since a network cannot be changed."""
        raise AttributeError("a Network is immutable; use replace()")

    def __delattr__(self, name: str) -> None:
        """Raise `AttributeError`, since a network cannot be changed."""
        raise AttributeError("a Network is immutable; use replace()")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Network):
            return NotImplemented
        # Notes are worded for whoever read the file, so two readings of it may differ in them.
        names = [name for name in _ARGUMENTS if name != "notes"]
        pairs = [(getattr(self, name), getattr(other, name)) for name in names]
        return all(
            np.array_equal(a, b) if np.ndarray in (type(a), type(b)) else a == b for a, b in pairs
        )

    def __hash__(self) -> int:
        return hash((self.cluster.tobytes(), self.slots, float(self.snr.sum())))

    def __repr__(self) -> str:
        return f"Network({self.nodes} nodes, {self.clusters} clusters, {self.slots} slots)"


@kernel
def _is_feasible(schedule: Ints, cluster: Ints) -> bool:
    """Return whether every node sends exactly once, in its own cluster's column."""
    sent = np.zeros(len(cluster), np.int64)
    for slot in schedule:
        for sink, node in enumerate(slot):
            if node != SILENCE:
                if not (0 <= node < len(cluster) and cluster[node] == sink):
                    return False
                sent[node] += 1
    return sent.min() == 1 and sent.max() == 1


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make an array read-only, and return it."""
    array.flags.writeable = False
    return array


def _checked_amounts(name: str, value: ArrayLike, hint: str = "") -> Floats:
    """Return powers or weights as a new array, refusing any that is negative or too large."""
    array = float_array(name, value)
    if array.size and not (array.min() >= 0 and array.max() <= LARGEST_POWER):
        real_array(name, array)  # names a NaN or an infinity
        raise InputError(f"{name} must not be negative{hint}, nor above {LARGEST_POWER:g}")
    return array


def _one_for_each_node(name: str, array: NDArray[Any], nodes: int) -> NDArray[Any]:
    """Return the array, or raise `InputError` unless it has one entry for each node."""
    if array.shape != (nodes,):
        raise InputError(f"{name} needs one entry for each of {nodes} nodes, not {array.shape}")
    return array


def _checked_ids(
    name: str, given: Iterable[str] | None, count: int, prefix: str
) -> tuple[str, ...]:
    """Return `count` distinct names: the given ones, or else `prefix` and each index.

    Raise `InputError` if the given ones are too many or too few, or one is empty or repeated.
    """
    if given is None:
        return tuple([f"{prefix}{index}" for index in range(count)])
    ids = tuple(map(str, given))
    if len(ids) != count or "" in ids:
        raise InputError(f"{name} needs {count} names, none of them empty")
    if len(set(ids)) < count:
        raise InputError(f"{name} holds {Counter(ids).most_common(1)[0][0]!r} more than once")
    return ids


def _checked_positions(name: str, given: ArrayLike | None, count: int) -> Floats | None:
    """Return `count` checked points in 2-D or 3-D as a read-only array, or None if not given.

    Any other shape, or a number that is not finite, raises `InputError`.
    """
    if given is None:
        return None
    array = real_array(name, given)
    if array.shape not in ((count, 2), (count, 3)):
        raise InputError(f"{name} must have the shape ({count}, 2 or 3), not {array.shape}")
    return _frozen(array)


def _fixed_columns(fixed: Mapping[int, ArrayLike], candidates: Ints) -> dict[int, tuple[int, ...]]:
    """Return each fixed cluster's node in every slot, as a tuple, sorted by cluster.

    Raise `InputError` if a cluster does not exist, if its schedule is not an order of its row of
    `candidates`, or if every cluster is fixed.
    """
    if not isinstance(fixed, Mapping):
        raise InputError("fixed must map each fixed cluster to its node in every slot")
    columns = {}
    for key, given in fixed.items():
        index = whole_number("a fixed cluster", key)
        if index >= len(candidates):
            raise InputError(f"cluster {index} is fixed, but there are only {len(candidates)}")
        column = index_array(f"fixed[{index}]", given)
        if column.ndim != 1 or sorted(column) != sorted(candidates[index]):
            raise InputError(f"fixed[{index}] must be an order of {candidates[index].tolist()}")
        columns[index] = tuple(column.tolist())
    if len(columns) == len(candidates):
        raise InputError("every cluster is fixed, so there is nothing to schedule")
    return dict(sorted(columns.items()))


def nodes_by_cluster(net: Network, width: int | None = None) -> Ints:
    """Return an array (clusters, width) of each cluster's nodes in index order, padded with -1.

    `width` defaults to the size of the largest cluster. In traffic, action i sends the node in
    place i - 1.
    """
    largest = int(np.bincount(net.cluster).max())
    nodes = np.full((net.clusters, width or largest), -1)
    nodes[:, :largest] = net.candidates[:, :largest]
    return nodes


def worst_loss(net: Network, schedule: ArrayLike) -> float:
    """Return the highest P_loss under a schedule, among the nodes with a weight above zero."""
    return float(net.loss(schedule)[net.weights > 0].max(initial=0))


def jain_index(net: Network, schedule: ArrayLike) -> float:
    """Return Jain's index of the success chances of the nodes with a weight above zero."""
    return evenness(1 - net.loss(schedule)[net.weights > 0])


def evenness(shares: Floats) -> float:
    """Return Jain's index of some amounts: 1 if all are equal, and 1/n if one of n has it all."""
    return float(shares.mean() ** 2 / (shares**2).mean()) if shares.any() else 1.0
