"""Scenarios, which draw random networks: the class, the named ones, and further layouts.

A scenario places the sinks and the nodes, and works out the SNR matrix from their distances. By
default it places them as the paper does. `lay_out`, at the end, has other ways for its `layout`.
"""

import dataclasses
import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.errors import (
    InputError,
    index_array,
    known_keywords,
    one_of,
    real_array,
    real_number,
    whole_number,
)
from tdma_gym.networks.network import Network
from tdma_gym.networks.propagation import LogDistance, distances
from tdma_gym.networks.radio import DEFAULT_THRESHOLD_DB
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.limits import check_size

RANGE = 1.25  # the paper's R, in metres
LAYOUTS = ("grid", "scattered", "hall")  # the kinds that `lay_out` draws
_SIZE = ("clusters", "nodes", "slots")  # a scenario prints these even at their defaults

Layout = Callable[[np.random.Generator], tuple[ArrayLike, ArrayLike, ArrayLike]]


class NetworkBatch:
    """Networks that differ only in their SNR matrices, and in where the nodes stand.

    Attributes:
        like: A network that has everything else that they share.
        snr: Their SNR matrices: (networks, nodes, clusters).
    """

    def __init__(self, like: Network, snr: Floats, node_positions: Floats | None) -> None:
        """Keep the networks' arrays. With no `node_positions`, every network is `like` itself."""
        self.like, self.snr = like, snr
        self._node_positions = node_positions
        self._built: dict[int, Network] = {}

    @classmethod
    def of(cls, network: Network, count: int = 1) -> "NetworkBatch":
        """Return a batch that holds one network `count` times."""
        return cls(network, network.snr[None].repeat(count, axis=0), None)

    def network(self, row: int) -> Network:
        """Return one network of the batch as a `Network`, which is built on first use."""
        if self._node_positions is None:
            return self.like
        if row not in self._built:
            self._built[row] = self.like.with_snr(self.snr[row], self._node_positions[row])
        return self._built[row]


@dataclass(frozen=True, kw_only=True, repr=False)
class Scenario:
    """A way to draw random networks of one size. The defaults are the paper's, section 5.1.

    All arguments are keywords. A scenario prints its size, and whatever else is not the default.

    Attributes:
        clusters: The number of clusters. Defaults to 4.
        nodes: Nodes in each cluster: one number, or one for each cluster. Defaults to 5.
        slots: Slots in a frame. Defaults to 6.
        pitch: Metres between sinks, which stand on a square grid. Defaults to 1.25.
        spread: Standard deviation in metres of a node round its sink, along each axis. Defaults
            to 0.625.
        snr_db: The mean SNR in dB at the reference distance, in equation (19). Defaults to 10.
        exponent: The path-loss exponent. Defaults to 4.
        reference_distance: Metres at which the mean SNR is `snr_db`. Defaults to 1.
        shadowing_db: Standard deviation in dB of log-normal shadowing, independent on every
            link. Defaults to 0.
        noise_db: Extra noise in dB: one number, or one for each sink. Defaults to 0.
        threshold_db: The SINR threshold Θ in dB. Defaults to 4.82.
        layout: `layout(rng)` gives (node positions, sink positions, each node's cluster).
            It takes the place of `nodes`, `pitch` and `spread`. Defaults to None.
        path_loss: Maps an array of distances in metres to linear mean SNR, in place of
            equation (19). Defaults to None.
        fixed_clusters: Clusters that keep a random schedule of their own, which is known.
            Defaults to none.
        counted_clusters: Clusters that the utility counts. Defaults to all.

    Raises:
        InputError: If a parameter is out of range, or the nodes of a cluster do not fit the slots.

    Example:
        >>> from tdma_gym import Scenario
        >>> scenario = Scenario(clusters=2, shadowing_db=4)
        >>> scenario
        Scenario(clusters=2, nodes=5, slots=6, shadowing_db=4)
        >>> scenario.sample(seed=0)
        Network(10 nodes, 2 clusters, 6 slots)
    """

    clusters: int = 4
    nodes: int | Sequence[int] = 5
    slots: int = 6
    pitch: float = RANGE
    spread: float = RANGE / 2
    snr_db: float = 10.0
    exponent: float = 4.0
    reference_distance: float = 1.0
    shadowing_db: float = 0.0
    noise_db: float | Sequence[float] = 0.0
    threshold_db: float = DEFAULT_THRESHOLD_DB
    layout: Layout | None = None
    path_loss: Callable[[Floats], ArrayLike] | None = None
    fixed_clusters: Sequence[int] = ()
    counted_clusters: Sequence[int] | None = None

    def __post_init__(self) -> None:
        """Raise `InputError` if a parameter is invalid, or a cluster has more nodes than slots."""
        whole_number("clusters", self.clusters, 1)
        check_size(1, self.clusters, whole_number("slots", self.slots, 1))
        for name, most in (("pitch", 1e9), ("spread", 1e9), ("shadowing_db", 100)):
            real_number(name, getattr(self, name), 0, most)
        real_number("threshold_db", self.threshold_db)
        LogDistance(self.snr_db, self.exponent, self.reference_distance)
        for name in ("nodes", "noise_db"):
            if real_array(name, getattr(self, name)).shape not in ((), (self.clusters,)):
                raise InputError(f"{name} needs one number, or one for each of the clusters")
        for name in ("layout", "path_loss"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise InputError(f"{name} must be a function, not {getattr(self, name)!r}")
        counted = () if self.counted_clusters is None else self.counted_clusters
        if not (np.iterable(self.fixed_clusters) and np.iterable(counted)):
            raise InputError("fixed_clusters and counted_clusters must be lists of clusters")
        for index in (*self.fixed_clusters, *counted):
            if whole_number("a fixed or counted cluster", index) >= self.clusters:
                raise InputError(f"there is no cluster {index} among {self.clusters}")
        sizes = index_array("nodes", self.nodes)
        if self.layout is None and not (sizes.min() >= 0 and 1 <= sizes.max() <= self.slots):
            raise InputError(f"{self.nodes} nodes in a cluster do not fit {self.slots} slots")

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_default = np.array_equal(value, np.asarray(field.default))
            if field.name in _SIZE or not is_default:
                shown.append(f"{field.name}={_briefly(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def sample(self, seed: int | np.random.Generator | None = None) -> Network:
        """Draw one network.

        Args:
            seed: A whole number, or a generator to draw from. The default, None, gives another
                network each time.

        Returns:
            The network, with the positions of its nodes and sinks.

        Raises:
            InputError: If the seed is negative, or `layout` or `path_loss` gives what does not fit.
        """
        rng = np.random.default_rng(whole_number("seed", seed) if isinstance(seed, int) else seed)
        if self.layout is None:
            nodes = self._scatter(rng.standard_normal((len(self._cluster), 2)))
            if self._template:
                return self._template.with_snr(self._snr(nodes, self._sinks, rng), nodes)
            return self._network(nodes, self._sinks, self._cluster, rng)
        given_nodes, given_sinks, cluster = self.layout(rng)
        nodes = real_array("the layout's node positions", given_nodes)
        sinks = real_array("the layout's sink positions", given_sinks)
        if nodes.shape[1:] not in ((2,), (3,)) or sinks.shape != (self.clusters, nodes.shape[1]):
            raise InputError(
                f"the layout gave nodes {nodes.shape} and sinks {sinks.shape}, "
                f"but the scenario has {self.clusters} clusters, in 2-D or 3-D"
            )
        return self._network(nodes, sinks, cluster, rng)

    def sample_batches(self, rng: np.random.Generator, count: int) -> list[NetworkBatch]:
        """Draw many networks as arrays, which is far quicker than calling `sample` for each.

        Args:
            rng: The generator to draw from.
            count: The number of networks.

        Returns:
            One batch of them all. With a `layout` or fixed clusters, a batch for each network.

        Raises:
            InputError: If `layout` or `path_loss` gives what does not fit.
        """
        if self._template is None:
            return [NetworkBatch.of(self.sample(rng)) for _ in range(count)]
        nodes = self._scatter(rng.standard_normal((count, len(self._cluster), 2)))
        snr = self._snr(nodes.reshape(-1, 2), self._sinks, rng)
        return [NetworkBatch(self._template, snr.reshape(count, *self._template.snr.shape), nodes)]

    @cached_property
    def _template(self) -> Network | None:
        """A network with all that the draws share, or None if they differ in their structure.

        Without a `layout` or fixed clusters, they differ only in SNR matrix and node positions.
        """
        if self.layout or self.fixed_clusters:
            return None
        rng = np.random.default_rng(0)
        nodes = self._scatter(rng.standard_normal((len(self._cluster), 2)))
        return self._network(nodes, self._sinks, self._cluster, rng)

    @cached_property
    def _sinks(self) -> Floats:
        """The sinks' positions on the square grid, in metres: (clusters, 2)."""
        row, column = np.divmod(np.arange(self.clusters), math.ceil(math.sqrt(self.clusters)))
        return np.stack([column, row], axis=1) * float(self.pitch)

    @cached_property
    def _cluster(self) -> Ints:
        """Each node's cluster, where there is no `layout`."""
        return np.repeat(np.arange(self.clusters), index_array("nodes", self.nodes))

    @cached_property
    def _path_loss(self) -> Callable[[Floats], ArrayLike]:
        """The function from distances to mean SNR: the user's, or else equation (19)."""
        return self.path_loss or LogDistance(self.snr_db, self.exponent, self.reference_distance)

    def _scatter(self, normals: Floats) -> Floats:
        """Turn standard normal draws (..., nodes, 2) into positions round the sinks, in place."""
        normals *= self.spread
        normals += self._sinks[self._cluster]
        return normals

    def _snr(self, nodes: Floats, sinks: Floats, rng: np.random.Generator) -> Floats:
        """Return the SNR matrix for these positions: path loss, shadowing and extra noise.

        Shadowing is drawn from `rng`. If a user's `path_loss` gives the wrong shape, or an SNR that
        is negative or not finite, `InputError` is raised.
        """
        snr = np.asarray(self._path_loss(distances(nodes, sinks)), dtype=float)
        if self.path_loss and not (
            snr.shape == (len(nodes), len(sinks)) and (np.isfinite(snr) & (snr >= 0)).all()
        ):
            raise InputError("path_loss must give a finite, linear SNR for each distance")
        if self.shadowing_db:
            snr = snr * 10 ** (self.shadowing_db / 10 * rng.standard_normal(snr.shape))
        if np.count_nonzero(self.noise_db):
            snr = snr / 10 ** (np.asarray(self.noise_db) / 10)
        return snr

    def _network(
        self, nodes: Floats, sinks: Floats, cluster: ArrayLike, rng: np.random.Generator
    ) -> Network:
        """Build a network on these positions, drawing its shadowing and its fixed schedules."""
        snr = self._snr(nodes, sinks, rng)
        net = Network(
            snr, cluster, self.slots, self.threshold_db, node_positions=nodes, sink_positions=sinks
        )
        if self.fixed_clusters:
            net = net.replace(
                fixed={k: rng.permutation(net.candidates[k]) for k in self.fixed_clusters}
            )
        return net if self.counted_clusters is None else net.counting(self.counted_clusters)


def _briefly(value: object) -> str:
    """Return a parameter's value as short text: a function by name, and a long list cut off."""
    if isinstance(value, LogDistance):
        return repr(value)
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return reprlib.repr(np.asarray(value).tolist())


PARAMETERS = tuple(field.name for field in dataclasses.fields(Scenario))
SCENARIOS = MappingProxyType(
    {
        "small": Scenario(clusters=3, nodes=3, slots=4),
        "paper": Scenario(),
        "paper-tight": Scenario(spread=RANGE / 4),
        "near": Scenario(spread=0.4, snr_db=15.0),
        "medium": Scenario(clusters=6),
        "bluetooth": Scenario(clusters=10, nodes=7, slots=7),
        "large": Scenario(clusters=25, nodes=9, slots=10),
    }
)


ScenarioLike = str | Scenario | Mapping[str, Any]


def get_scenario(scenario: ScenarioLike = "paper", **overrides: Any) -> Scenario:
    """Return the `Scenario` that a name or a dict stands for, with any parameters overridden.

    Args:
        scenario: A name in `SCENARIOS`, a `Scenario`, or a dict of its parameters. Defaults to
            "paper".
        **overrides: Parameters of `Scenario` to change, such as `clusters=6`. A `path_loss` may
            be a dict of the parameters of `LogDistance`.

    Returns:
        The scenario, whose `sample(seed)` draws a network.

    Raises:
        InputError: If the name or a parameter is unknown, or a value is out of range.
    """
    if isinstance(scenario, Mapping):
        overrides = {**scenario, **overrides}
        scenario = "paper"
    if not isinstance(scenario, Scenario):
        scenario = SCENARIOS[one_of("scenario", scenario, SCENARIOS)]
    known_keywords("scenario parameter", overrides, PARAMETERS)
    if isinstance(overrides.get("path_loss"), Mapping):  # as a spec's JSON holds a LogDistance
        names = [field.name for field in dataclasses.fields(LogDistance)]
        known_keywords("path_loss parameter", overrides["path_loss"], names)
        overrides["path_loss"] = LogDistance(**overrides["path_loss"])
    return dataclasses.replace(scenario, **overrides) if overrides else scenario


def lay_out(
    kind: str, clusters: int, slots: int, spread: float, fill: float, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """Draw random places for a network, and return them as a scenario's `layout` does.

    Args:
        kind: "grid" has sinks on a square grid and "scattered" has them anywhere in a square,
            with nodes round them. "hall" has all radios anywhere in a box.
        clusters: The number of clusters.
        slots: The most nodes in a cluster.
        spread: Standard deviation in metres of a node round its sink. A hall ignores it.
        fill: A cluster's size is binomial, with `slots` tries of this chance, but at least 1.
        rng: The generator to draw from.

    Returns:
        The nodes' positions, the sinks' positions, and each node's cluster.
    """
    sizes = np.maximum(rng.binomial(slots, fill, clusters), 1)
    cluster = np.repeat(np.arange(clusters), sizes)
    if kind == "hall":
        return _hall(cluster, clusters, rng)
    if kind == "grid":
        columns = math.ceil(math.sqrt(clusters))
        sinks = RANGE * np.stack(np.divmod(np.arange(clusters), columns), axis=1)
    else:
        sinks = rng.uniform(0, RANGE * math.sqrt(clusters), (clusters, 2))
    return sinks[cluster] + rng.normal(0, spread, (len(cluster), 2)), sinks, cluster


def _hall(cluster: Ints, clusters: int, rng: np.random.Generator) -> tuple[Floats, Floats, Ints]:
    """Lay out radios anywhere in a box, which is up to four times as long as it is wide.

    Nodes join sinks so that the squared distances are least, given the sizes of the clusters.
    Before that, in up to two rounds, each sink moves close to the middle of its nodes.
    """
    side = RANGE * math.sqrt(clusters)
    stretch = rng.uniform(1, 2)
    height = rng.uniform(0, 2 * RANGE)
    box = np.array([side * stretch, side / stretch, height])
    nodes = rng.random((len(cluster), 3)) * box
    sinks = rng.random((clusters, 3)) * box
    for _ in range(rng.integers(3)):
        matched = _matched_to_sinks(nodes, sinks, cluster)
        sinks = np.array([matched[cluster == k].mean(0) for k in range(clusters)])
        sinks += rng.normal(0, RANGE / 8, sinks.shape)
    return _matched_to_sinks(nodes, sinks, cluster), sinks, cluster


def _matched_to_sinks(points: Floats, sinks: Floats, cluster: Ints) -> Floats:
    """Give each node one of the points, so that the squared distances to their sinks are least."""
    from scipy.optimize import linear_sum_assignment  # slow to import, for the command line

    squared_distances = ((sinks[cluster, None] - points) ** 2).sum(2)
    _, point_of_node = linear_sum_assignment(squared_distances)
    return points[point_of_node]
