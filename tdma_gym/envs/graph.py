"""An observation of traffic as a graph, for a policy network that runs on networks of any size."""

import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tdma_gym.envs.lag import lag_weighted
from tdma_gym.envs.shown import CENTRAL_KEYS, LINK_KEYS, NATS_PER_GAIN
from tdma_gym.errors import InputError
from tdma_gym.networks.radio import chances_alone
from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import kernel

_NO_NODE = -1.9  # a gain under this is that of an empty place, in a smaller cluster
_NEGLIGIBLE = 1e-9  # a smaller edge is 0, since subnormal numbers slow a CPU down
LARGEST_FEATURE = 30.0  # a worth far above the mean in sight is cut to it

# What each node has. An *urgency* is 1 / the slots left, and 0 where there is no such packet.
NODE_FEATURES = (
    "present",  # 0 for an empty place, or a node that its sink cannot hear at all
    "alone",  # its success chance in an empty slot
    "margin",  # the log of its SNR over the threshold, a quarter of it, within -1 and 2
    "holds",  # 1 if it has a packet
    "worth",  # of its most urgent packet
    "urgency",
    "last_chance",  # 1 in that packet's last slot
    "expected",  # worth × alone
    "pressure",  # worth × alone × urgency
    "second_worth",  # of the packet behind it
    "second_urgency",
    "next_worth",  # of its next announced packet
    "next_release",  # 1 / the slots until then
    "next_urgency",  # 1 / the slots until its deadline
    "load",  # its chance of a release in a slot, times 4 and that packet's worth
    "time",  # 1 / the slots to the horizon
)

# What each node has as well, if the environment has `link_context`. A *change* is from the
# network's own SNR matrix to the one that is shown. A *surprise* is 1 for a try that arrived, or
# else 0, less its chance by the matrix that is shown; it is 0 if the node did not send.
LINK_FEATURES = (
    "mean_alone",  # `alone` and `margin` in the network's own SNR matrix
    "mean_margin",
    "margin_change",
    "expected_change",  # worth × the change in `alone`
    "harm_change",  # in the edges from it, summed and divided by the width
    "exposure_change",  # likewise in the edges to it
    "surprise_1",  # of its try so many slots ago
    "surprise_2",
    "surprise_3",
    "surprise_4",
)
_SURPRISES = 4  # past tries that `LINK_FEATURES` covers


class Graph(NamedTuple):
    """An observation of traffic as a graph, whose nodes are the radios that send.

    The parts are arrays or tensors, with the batch first if the observation has one. The width is
    the size of the largest cluster.

    Attributes:
        nodes: Each node's features, (clusters, width, features), as `NODE_FEATURES` lists them.
        edges: The interference, (clusters × width, clusters × width). `edges[u, v]` is the fraction
            of v's success chance that u takes if both send. It is 0 within a cluster, where only
            one node can send.
        mates: In the shape of `edges`: 1 where u and v are in one cluster, and else 0.
        mask: The action mask, (clusters, 1 + width): True for silence, and for each node that holds
            a packet.
        unit: The mean worth in sight. Worths in `nodes` are in this unit. With a fair objective,
            all worths are first multiplied by their node's lag weight.
        link_nodes: More features, (clusters, width, features), as `LINK_FEATURES` lists them.
            Without `link_context` it is None.
        mean_edges: The edges by the network's own SNR matrix. Without `link_context` it is None.
    """

    nodes: Any
    edges: Any
    mates: Any
    mask: Any
    unit: Any
    link_nodes: Any = None
    mean_edges: Any = None


def as_graph(observation: Mapping[str, Any]) -> Graph:
    """Turn one observation of `TDMATraffic-v0`, or a batch of them, into a `Graph`.

    Args:
        observation: The environment's `Dict` observation, not normalised, as NumPy arrays or
            PyTorch tensors. Any leading axes are those of a batch.

    Returns:
        The graph. Arrays give arrays. Tensors give tensors, on the same device and in the same
        precision; no gradient flows back to the observation.

    Raises:
        InputError: If this is not such an observation, or is one agent's view, or is seen to have
            been normalised.
    """
    if not isinstance(observation, Mapping) or not all(key in observation for key in CENTRAL_KEYS):
        raise InputError(
            "as_graph takes the Dict observation of TDMATraffic-v0, and this is not one. (To score "
            "a bare module, give load_policy(module) and a suite of traffic.)"
        )
    if isinstance(observation["gain"], np.ndarray):
        return _graph_of_arrays(observation)
    # This package never imports PyTorch, but a caller that has tensors has done so.
    compiler = sys.modules["torch"].compiler
    if compiler.is_compiling():  # torch.compile cannot trace Numba's kernels
        return compiler.disable(_graph_of_tensors)(observation)
    return _graph_of_tensors(observation)


def _graph_of_tensors(observation: Mapping[str, Any]) -> Graph:
    """Build the graph of an observation of tensors, by way of NumPy, and return it as tensors."""
    keys = [key for key in (*CENTRAL_KEYS, *LINK_KEYS, "progress") if key in observation]
    # The kernels work in single precision, and NumPy has no bfloat16.
    graph = _graph_of_arrays({key: observation[key].float().numpy(force=True) for key in keys})
    like = observation["gain"]
    nodes, edges, mates, mask, *rest = (like.new_tensor(part) for part in graph if part is not None)
    return Graph(nodes, edges, mates, mask.bool(), *rest)


def _graph_of_arrays(observation: Mapping[str, Floats]) -> Graph:
    """Build the graph of an observation of NumPy arrays, which may have any axes of a batch.

    With a fair objective, worths are first weighted by how far their nodes lag. One agent's view,
    or an observation that is seen to be normalised, raises `InputError`.
    """
    *batch, places = observation["held"].shape
    if observation["gain"].shape[:-1] != tuple(batch):
        raise InputError("as_graph needs every cluster's queues, not one agent's view")
    if observation["held"].min() < 0:
        raise InputError("as_graph scales the observation itself, so it must not be normalised")
    observation = lag_weighted(observation)
    rows = math.prod(batch)
    clusters = observation["gain"].shape[-1] // places

    def part(key: str, *shape: int) -> Floats:
        """Return one key's array as float32 of the shape (rows, *shape), or raise `InputError`."""
        try:
            return np.ascontiguousarray(observation[key], np.float32).reshape(rows, *shape)
        except ValueError:
            raise InputError(f"as_graph takes one observation, but {key!r} is not of it") from None

    held = part("held", clusters, -1)
    gain = part("gain", places, clusters)
    alone = part("alone", places)
    time = part("time")
    queue = part("queue", places, -1, 2)
    coming = part("coming", places, -1, 3)
    rates = part("rates", places, 3)

    nodes = np.empty((rows, places, len(NODE_FEATURES)), np.float32)
    unit = _fill_nodes(gain, alone, queue, coming, rates, time, nodes)
    edges, mates = np.zeros((2, rows, places, places), np.float32)
    _fill_edges(gain, edges, mates)
    mask = np.ones((rows, clusters, 1 + held.shape[2]), bool)
    mask[..., 1:] = held > 0
    parts = [nodes.reshape(*held.shape, -1), edges, mates, mask, unit]

    if "tries" in observation:
        mean_gain = part("mean_gain", places, clusters)
        mean_edges = np.zeros_like(edges)
        _fill_edges(mean_gain, mean_edges, mates)
        tries = part("tries", places, -1)[..., :_SURPRISES]
        features = _link_features(nodes, gain, mean_gain, edges, mean_edges, tries)
        parts += [features.reshape(*held.shape, -1), mean_edges]

    if len(batch) == 1:  # the rows are already the batch
        return Graph(*parts)
    return Graph(*(array.reshape((*batch, *array.shape[1:])) for array in parts))


def _link_features(
    nodes: Floats, gain: Floats, mean_gain: Floats, edges: Floats, mean_edges: Floats, tries: Floats
) -> Floats:
    """Return each node's `LINK_FEATURES`, in the shape (rows, places, features).

    They compare the present `gain` and `edges` with those of the network's mean powers, and say how
    the node's last `tries` differed from their success chances. All are clipped to ±30.
    """
    places, clusters = gain.shape[1:]
    alone = nodes[..., NODE_FEATURES.index("alone")]
    worth = nodes[..., NODE_FEATURES.index("worth")]
    at_own_sink = slice(None), np.arange(places), np.arange(places) * clusters // places
    log_margin = NATS_PER_GAIN * gain[at_own_sink]
    mean_log_margin = NATS_PER_GAIN * mean_gain[at_own_sink]
    mean_alone = chances_alone(np.exp(mean_log_margin, dtype=float).ravel()).reshape(alone.shape)
    edge_change = (edges - mean_edges) * (clusters / places)
    features = np.dstack(
        [
            mean_alone,
            (mean_log_margin / 4).clip(-1, 2),  # mean_margin
            (log_margin - mean_log_margin) / 2,  # margin_change
            worth * (alone - mean_alone),  # expected_change
            edge_change.sum(2),  # harm_change
            edge_change.sum(1),  # exposure_change
            _surprises(alone, edges, tries),
        ]
    )
    return features.clip(-LARGEST_FEATURE, LARGEST_FEATURE).astype(np.float32)


def _surprises(alone: Floats, edges: Floats, tries: Floats) -> Floats:
    """Return for each past try 1 if it arrived, less its success chance by the present graph.

    The chance of node v is alone[v] × Π (1 − edges[u, v]), over the nodes u that sent in that slot.
    `tries` and the result are (rows, places, past slots), with 0 where a node did not send.
    """
    sent = abs(tries)
    log_factors = np.log1p(-np.minimum(edges, np.float32(1 - 1e-6)))  # kept finite
    log_product = log_factors.swapaxes(1, 2) @ sent
    return (tries > 0) - sent * alone[..., None] * np.exp(log_product)


@kernel
def _fill_edges(gain: Floats, edges: Floats, mates: Floats) -> None:
    """Write a graph's `edges` and `mates` from the observed `gain`, into arrays of zeros.

    By equation (5), u takes P / (P + margin) of v's success chance, with P its power at v's sink.
    That fraction is `edges[row, u, v]`, and `mates[row, u, v]` is 1 if u and v are in one cluster.
    """
    rows, places, clusters = gain.shape
    sink = np.arange(places) * clusters // places
    for row in range(rows):
        power = np.exp(NATS_PER_GAIN * gain[row].astype(np.float64))
        for u in range(places):
            for v in range(places):
                if sink[u] == sink[v]:
                    mates[row, u, v] = 1
                elif gain[row, v, sink[v]] > _NO_NODE:
                    taken = power[u, sink[v]] / (power[u, sink[v]] + power[v, sink[v]])
                    edges[row, u, v] = taken if taken > _NEGLIGIBLE else 0


@kernel
def _fill_nodes(
    gain: Floats,
    alone: Floats,
    queue: Floats,
    coming: Floats,
    rates: Floats,
    time: Floats,
    nodes: Floats,
) -> Floats:
    """Write each node's `NODE_FEATURES` into `nodes`, and return each row's unit of worth.

    The other arguments are the observation's arrays, reshaped to (rows, places, ...). The *unit* is
    the mean of the nodes' largest worths in sight, by which all worths are divided.
    """
    rows, places, clusters = gain.shape
    units = np.ones(rows, np.float32)
    for row in range(rows):
        # The unit is the mean, over the nodes that show any worth, of the largest in sight.
        total, count = 0.0, 0
        for node in range(places):
            in_sight = max(queue[row, node, 0, 0], coming[row, node, 0, 0], rates[row, node, 2])
            total, count = total + in_sight, count + (in_sight > 0)
        units[row] = unit = total / count if count else 1.0

        for node in range(places):
            margin, success = gain[row, node, node * clusters // places], alone[row, node]
            worth, urgency = queue[row, node, 0, 0] / unit, queue[row, node, 0, 1]
            has_second = queue.shape[2] > 1  # not so with a queue_depth of 1
            features = nodes[row, node]  # in the order of NODE_FEATURES
            features[0] = margin > _NO_NODE
            features[1] = success
            features[2] = min(max(NATS_PER_GAIN / 4 * margin, -1), 2)
            features[3] = urgency > 0
            features[4] = worth
            features[5] = urgency
            features[6] = urgency == 1
            features[7] = worth * success
            features[8] = worth * success * urgency
            features[9] = queue[row, node, 1, 0] / unit if has_second else 0
            features[10] = queue[row, node, 1, 1] if has_second else 0
            features[11] = coming[row, node, 0, 0] / unit
            features[12] = coming[row, node, 0, 2]
            features[13] = coming[row, node, 0, 1]
            features[14] = 4 * rates[row, node, 0] * rates[row, node, 2] / unit
            features[15] = time[row]
            for index in range(len(features)):
                features[index] = min(features[index], LARGEST_FEATURE)
    return units
