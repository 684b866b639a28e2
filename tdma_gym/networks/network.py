"""A network: who hears whom how well, and what a schedule is worth on it.

How evenly a schedule serves the nodes that count: those with a weight above zero.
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
    """Clusters of nodes that share one channel. Immutable and validated.

    A schedule is an int array (slots, clusters) of node indices, with -1 for silence.

    Args:
        snr: `snr[m, k]` is the mean power of node m at sink k over that sink's noise, linear.
        cluster: `cluster[m]` is the sink of node m. A cluster may be empty.
        slots: Slots in a frame. Defaults to the size of the largest cluster.
        threshold_db: The SINR threshold Θ; see `PacketFormat.threshold_db`.
        weights: What each node's packet counts for in the utility. Defaults to 1.
        fixed: Clusters that we do not control: `{cluster: its node in each slot}`.
        node_ids, sink_ids: Names for output. Default to the indices, and `S0`, `S1`, ...
        node_positions, sink_positions: Metres, in 2-D or 3-D. Only pictures use them.
        notes: What was assumed in building the network, one sentence each. They play no part
            in equality.

    Attributes:
        candidates: An array (clusters, slots) of what each cluster sends in a frame: its nodes
            in index order, then -1 for each silence. A fixed cluster's row is its schedule.
            Environment actions index these rows.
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
        fixed: Mapping[int, Any] | None = None,
        node_ids: Iterable[str] | None = None,
        sink_ids: Iterable[str] | None = None,
        node_positions: ArrayLike | None = None,
        sink_positions: ArrayLike | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        power = _amounts("snr", snr, hint=" (it is linear, not dB)")
        if power.ndim != 2 or 0 in power.shape:
            raise InputError(f"snr must have the shape (nodes, clusters), not {power.shape}")
        nodes, clusters = power.shape
        home = _shaped("cluster", index_array("cluster", cluster), nodes)
        if home.min() < 0 or home.max() >= clusters:
            raise InputError(f"cluster must hold sink indices from 0 to {clusters - 1}")
        sizes = np.bincount(home, minlength=clusters)
        largest = int(sizes.max())
        slots = largest if slots is None else whole_number("slots", slots, 1)
        check_size(nodes, clusters, slots)
        sinks = _ids("sink_ids", sink_ids, clusters, "S")
        if largest > slots:
            raise InputError(
                f"the cluster of sink {sinks[sizes.argmax()]} has {largest} nodes, "
                f"more than the {slots} slots"
            )
        candidates = np.full((clusters, slots), SILENCE)
        candidates[np.arange(slots) < sizes[:, None]] = np.argsort(home, kind="stable")
        columns = _fixed_columns({} if fixed is None else fixed, candidates)
        for index, column in columns.items():
            candidates[index] = column
        worth = np.ones(nodes) if weights is None else _amounts("weights", weights)
        vars(self).update(
            snr=_frozen(power),
            cluster=_frozen(home),
            slots=slots,
            threshold_db=real_number("threshold_db", threshold_db, -200, 200),
            weights=_frozen(_shaped("weights", worth, nodes)),
            fixed=MappingProxyType(columns),
            node_ids=_ids("node_ids", node_ids, nodes, ""),
            sink_ids=sinks,
            node_positions=_positions("node_positions", node_positions, nodes),
            sink_positions=_positions("sink_positions", sink_positions, clusters),
            notes=(notes,) if isinstance(notes, str) else tuple(map(str, notes)),
            candidates=_frozen(candidates),
        )

    @property
    def nodes(self) -> int:
        return self.snr.shape[0]

    @property
    def clusters(self) -> int:
        return self.snr.shape[1]

    @property
    def threshold(self) -> float:
        """Θ, linear."""
        return 10 ** (self.threshold_db / 10)

    @property
    def is_fixed(self) -> Bools:
        """For each cluster, whether its schedule is fixed."""
        flags = np.zeros(self.clusters, dtype=bool)
        for index in self.fixed:
            flags[index] = True
        return flags

    def loss(self, schedule: ArrayLike) -> Floats:
        """P_loss of every node, equation (5)."""
        return 1 - success_chances(self.snr, self.threshold, self.check(schedule))

    def utility(self, schedule: ArrayLike) -> float:
        """Expected packets delivered per frame, each times its weight: (7) summed over slots."""
        return float(self.weights @ success_chances(self.snr, self.threshold, self.check(schedule)))

    def check(self, schedule: ArrayLike) -> Ints:
        """The schedule as a new int array. Raises `InputError` if it is infeasible."""
        table = index_array("schedule", schedule)
        if table.shape != (self.slots, self.clusters):
            raise InputError(
                f"the schedule has the shape {table.shape}, but this network needs "
                f"(slots, clusters) = {(self.slots, self.clusters)}"
            )
        if not _is_feasible(table, self.cluster):
            raise InputError(f"infeasible schedule: {self._fault(table)}")
        for index, column in self.fixed.items():
            if tuple(table[:, index]) != column:
                raise InputError(f"infeasible schedule: it changes the fixed cluster {index}")
        return table

    def replace(self, **changes: Any) -> "Network":
        """A network with some of the constructor's arguments changed."""
        return Network(**{**self._arguments(), **changes})

    def counting(self, clusters: Iterable[int]) -> "Network":
        """A network whose utility counts only these clusters. The others still interfere."""
        chosen = index_array("clusters", list(clusters) if np.iterable(clusters) else clusters)
        if ((chosen < 0) | (chosen >= self.clusters)).any():
            raise InputError(f"counted clusters must be from 0 to {self.clusters - 1}")
        return self.replace(weights=self.weights * np.isin(self.cluster, chosen))

    def with_snr(self, snr: ArrayLike, node_positions: ArrayLike | None = None) -> "Network":
        """The same clusters on another channel: a `replace` that checks only what changes."""
        power = _frozen(_amounts("snr", snr))
        if power.shape != self.snr.shape:
            raise InputError(f"snr must have the shape {self.snr.shape}, not {power.shape}")
        changed = object.__new__(Network)
        vars(changed).update(vars(self), snr=power)
        if node_positions is not None:
            vars(changed)["node_positions"] = _positions(
                "node_positions", node_positions, self.nodes
            )
        return changed

    def _fault(self, table: Ints) -> str:
        for (slot, sink), node in np.ndenumerate(table):
            if not SILENCE <= node < self.nodes:
                return f"slot {slot} holds {node}, which is no node"
            if node != SILENCE and self.cluster[node] != sink:
                return f"node {self.node_ids[node]} is not in the cluster of {self.sink_ids[sink]}"
        sent = np.bincount(table[table != SILENCE], minlength=self.nodes)
        worst = sent.argmax() if sent.max() > 1 else sent.argmin()
        return f"node {self.node_ids[worst]} sends {sent[worst]} times, not once"

    def _arguments(self) -> dict[str, Any]:
        return {**{name: getattr(self, name) for name in _ARGUMENTS}, "fixed": dict(self.fixed)}

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        Network.__init__(self, **state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Network is immutable; use replace()")

    def __delattr__(self, name: str) -> None:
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
    """Whether every node sends exactly once, in its own cluster's column."""
    sent = np.zeros(len(cluster), np.int64)
    for slot in schedule:
        for sink, node in enumerate(slot):
            if node != SILENCE:
                if not (0 <= node < len(cluster) and cluster[node] == sink):
                    return False
                sent[node] += 1
    return sent.min() == 1 and sent.max() == 1


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def _amounts(name: str, value: ArrayLike, hint: str = "") -> Floats:
    array = float_array(name, value)
    if array.size and not (array.min() >= 0 and array.max() <= LARGEST_POWER):
        real_array(name, array)  # names a NaN or an infinity
        raise InputError(f"{name} must not be negative{hint}, nor above {LARGEST_POWER:g}")
    return array


def _shaped(name: str, array: NDArray[Any], nodes: int) -> NDArray[Any]:
    if array.shape != (nodes,):
        raise InputError(f"{name} needs one entry for each of {nodes} nodes, not {array.shape}")
    return array


def _ids(name: str, given: Iterable[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    if given is None:
        return tuple([f"{prefix}{index}" for index in range(count)])
    ids = tuple(map(str, given))
    if len(ids) != count or "" in ids:
        raise InputError(f"{name} needs {count} names, none of them empty")
    if len(set(ids)) < count:
        raise InputError(f"{name} holds {Counter(ids).most_common(1)[0][0]!r} more than once")
    return ids


def _positions(name: str, given: ArrayLike | None, count: int) -> Floats | None:
    if given is None:
        return None
    array = real_array(name, given)
    if array.shape not in ((count, 2), (count, 3)):
        raise InputError(f"{name} must have the shape ({count}, 2 or 3), not {array.shape}")
    return _frozen(array)


def _fixed_columns(fixed: Mapping[int, Any], candidates: Ints) -> dict[int, tuple[int, ...]]:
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


def members_of(net: Network, width: int | None = None) -> Ints:
    """(clusters, width): each cluster's nodes in index order, then -1. Action i sends column i - 1.

    `width` defaults to the size of the largest cluster.
    """
    largest = int(np.bincount(net.cluster).max())
    members = np.full((net.clusters, width or largest), -1)
    members[:, :largest] = net.candidates[:, :largest]
    return members


def worst_loss(net: Network, schedule: ArrayLike) -> float:
    return float(net.loss(schedule)[net.weights > 0].max(initial=0))


def jain_index(net: Network, schedule: ArrayLike) -> float:
    """Of the success chances."""
    return evenness(1 - net.loss(schedule)[net.weights > 0])


def evenness(shares: Floats) -> float:
    """Jain's index: 1 when all are equal, 1/n when one of n nodes gets everything."""
    return float(shares.mean() ** 2 / (shares**2).mean()) if shares.any() else 1.0
