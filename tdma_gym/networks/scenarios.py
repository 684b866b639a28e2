"""Distributions over networks, and the named ones.

Random places for sinks and nodes, as a `Scenario` takes them for its `layout`.
"""

import dataclasses
import math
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

Layout = Callable[[np.random.Generator], tuple[ArrayLike, ArrayLike, ArrayLike]]


class NetworkBatch:
    """Networks that differ from `like` only in their channel, and in where the nodes stand.

    Attributes:
        snr: (networks, nodes, clusters).
    """

    def __init__(self, like: Network, snr: Floats, node_positions: Floats | None) -> None:
        self.like, self.snr = like, snr
        self._node_positions = node_positions
        self._built: dict[int, Network] = {}

    @classmethod
    def of(cls, network: Network, count: int = 1) -> "NetworkBatch":
        """One network, `count` times."""
        return cls(network, network.snr[None].repeat(count, axis=0), None)

    def network(self, row: int) -> Network:
        """Built on first use."""
        if self._node_positions is None:
            return self.like
        if row not in self._built:
            self._built[row] = self.like.with_snr(self.snr[row], self._node_positions[row])
        return self._built[row]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A way to draw networks of one size. The defaults are the paper's, section 5.1.

    Attributes:
        clusters, slots: The size of every network drawn.
        nodes: Nodes in each cluster: one number, or one for each cluster.
        pitch: Metres between sinks, which stand on a square grid.
        spread: Standard deviation in metres of a node round its sink, along each axis.
        snr_db, exponent, reference_distance: Equation (19).
        shadowing_db: Standard deviation of log-normal shadowing, independent on every link.
        noise_db: Extra noise: one number, or one for each sink.
        threshold_db: The SINR threshold Θ.
        layout: `layout(rng)` gives (node positions, sink positions, each node's cluster).
            It takes the place of `nodes`, `pitch` and `spread`.
        path_loss: Maps an array of distances to linear mean SNR, in place of equation (19).
        fixed_clusters: Clusters that keep a random schedule of their own, which is known.
        counted_clusters: Clusters that the utility counts. Defaults to all.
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

    def sample(self, seed: int | np.random.Generator | None = None) -> Network:
        """Draw one network, from a seed or a generator."""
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
        """Draw `count` networks as arrays, which is far quicker than `sample`.

        They come in one batch, or in one each with a `layout` or fixed clusters.
        """
        if self._template is None:
            return [NetworkBatch.of(self.sample(rng)) for _ in range(count)]
        nodes = self._scatter(rng.standard_normal((count, len(self._cluster), 2)))
        snr = self._snr(nodes.reshape(-1, 2), self._sinks, rng)
        return [NetworkBatch(self._template, snr.reshape(count, *self._template.snr.shape), nodes)]

    @cached_property
    def _template(self) -> Network | None:
        """A network from which all draws differ in where the nodes are, if there is one."""
        if self.layout or self.fixed_clusters:
            return None
        rng = np.random.default_rng(0)
        nodes = self._scatter(rng.standard_normal((len(self._cluster), 2)))
        return self._network(nodes, self._sinks, self._cluster, rng)

    @cached_property
    def _sinks(self) -> Floats:
        row, column = np.divmod(np.arange(self.clusters), math.ceil(math.sqrt(self.clusters)))
        return np.stack([column, row], axis=1) * float(self.pitch)

    @cached_property
    def _cluster(self) -> Ints:
        return np.repeat(np.arange(self.clusters), index_array("nodes", self.nodes))

    @cached_property
    def _path_loss(self) -> Callable[[Floats], ArrayLike]:
        return self.path_loss or LogDistance(self.snr_db, self.exponent, self.reference_distance)

    def _scatter(self, normals: Floats) -> Floats:
        normals *= self.spread
        normals += self._sinks[self._cluster]
        return normals

    def _snr(self, nodes: Floats, sinks: Floats, rng: np.random.Generator) -> Floats:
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
        snr = self._snr(nodes, sinks, rng)
        net = Network(
            snr, cluster, self.slots, self.threshold_db, node_positions=nodes, sink_positions=sinks
        )
        if self.fixed_clusters:
            net = net.replace(
                fixed={k: rng.permutation(net.candidates[k]) for k in self.fixed_clusters}
            )
        return net if self.counted_clusters is None else net.counting(self.counted_clusters)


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


def get_scenario(
    scenario: str | Scenario | Mapping[str, Any] = "paper", **overrides: Any
) -> Scenario:
    """A scenario by name, as itself or as a dict of its parameters, with any of them overridden."""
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


LAYOUTS = ("grid", "scattered", "hall")


def lay_out(
    kind: str, clusters: int, slots: int, spread: float, fill: float, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """The nodes, the sinks and each node's cluster. `Variety` explains the arguments."""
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
    """Radios anywhere in a box, which is up to four times as long as it is wide."""
    from scipy.optimize import linear_sum_assignment  # slow to import, for the command line

    side, stretch = RANGE * math.sqrt(clusters), rng.uniform(1, 2)
    box = np.array([side * stretch, side / stretch, rng.uniform(0, 2 * RANGE)])
    nodes, sinks = rng.random((len(cluster), 3)) * box, rng.random((clusters, 3)) * box
    for _ in range(rng.integers(3)):  # sinks that were placed with more or less care
        place = linear_sum_assignment(((sinks[cluster, None] - nodes) ** 2).sum(2))[1]
        sinks = np.array([nodes[place[cluster == k]].mean(0) for k in range(clusters)])
        sinks += rng.normal(0, RANGE / 8, sinks.shape)
    place = linear_sum_assignment(((sinks[cluster, None] - nodes) ** 2).sum(2))[1]
    return nodes[place], sinks, cluster
