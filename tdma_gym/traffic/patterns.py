"""Distributions over traffic, and the named ones."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from tdma_gym.errors import (
    InputError,
    flag,
    index_array,
    of_type,
    one_of,
    real_array,
    whole_number,
)
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.packets import (
    MAX_HORIZON,
    MAX_WORTH,
    Traffic,
    check_carries_traffic,
    check_traffic_size,
)

# Gives numbers in [0, 1) in a shape. The suites bring their own, which no NumPy release changes.
Uniform = Callable[[tuple[int, ...]], Floats]


class Drawn(NamedTuple):
    """The packets of many senders, by sender and then by release. Deadlines are not yet cut."""

    sender: Ints
    release: Ints
    deadline: Ints
    weight: Floats
    rates: Floats  # (senders, 3), as in `Traffic`


class Pattern:
    """A way to draw traffic for any network; `get_pattern` gives one."""

    def sample(self, net: Network, seed: int | np.random.Generator | None = None) -> Traffic:
        """Draw traffic for this network, from a seed or a generator."""
        check_carries_traffic(net)
        rng = np.random.default_rng(whole_number("seed", seed) if isinstance(seed, int) else seed)
        traffic = self.generate(net, rng)
        traffic.worth(net)
        return traffic

    def generate(self, net: Network, rng: np.random.Generator) -> Traffic:
        """What a kind of pattern supplies; `sample` checks the result."""
        raise NotImplementedError


@dataclass(frozen=True)
class OwnPattern(Pattern):
    """A user's `function(net, rng)`."""

    function: Callable[[Network, np.random.Generator], Traffic]

    def generate(self, net: Network, rng: np.random.Generator) -> Traffic:
        return of_type("what a traffic function returns", self.function(net, rng), Traffic)


@dataclass(frozen=True, kw_only=True)
class NodePattern(Pattern):
    """Every node draws its packets on its own, so many episodes can be drawn at once.

    Attributes:
        horizon: Slots in an episode; None for the network's `slots`.
        weights: Each node draws its packets' weight from these.
        announced: Whether a scheduler may see packets before their release.
        whole_lives: Do not release a packet whose life the horizon would cut short.
    """

    horizon: int | None = None
    weights: Sequence[float] = (1.0,)
    announced: bool = True
    whole_lives: bool = False  # a pickle that lacks it gets this default

    def __post_init__(self) -> None:
        if self.horizon is not None:
            check_traffic_size(0, whole_number("horizon", self.horizon, 1))
        for name in ("announced", "whole_lives"):
            object.__setattr__(self, name, flag(name, getattr(self, name)))
        self._settle("weights", real_array, 0, MAX_WORTH)

    def generate(self, net: Network, rng: np.random.Generator) -> Traffic:
        return self.from_uniform(net, rng.random)

    def from_uniform(self, net: Network, uniform: Uniform) -> Traffic:
        horizon = self.horizon_on(net)
        sender, release, deadline, weight, rates = self.released(uniform, net.nodes, horizon)
        return Traffic(sender, release, deadline, weight, horizon, self.announced, rates=rates)

    def released(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        """The packets of `draw` that are released. `whole_lives` changes no random number."""
        drawn = self.draw(uniform, senders, horizon)
        if not self.whole_lives:
            return drawn
        sender, release, deadline, weight, rates = drawn
        whole = deadline <= horizon
        return Drawn(sender[whole], release[whole], deadline[whole], weight[whole], rates)

    def horizon_on(self, net: Network) -> int:
        """The horizon, once it is clear that the packets will not be too many."""
        horizon = self.horizon or net.slots
        check_traffic_size(net.nodes * self.mean_packets(horizon), horizon)
        return horizon

    def mean_packets(self, horizon: int) -> float:
        """Of one node."""
        raise NotImplementedError

    def draw(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        raise NotImplementedError

    def _settle(self, name: str, array: Any, least: float, most: float) -> None:
        """Store a parameter as a tuple. One number stands for a list of one."""
        values = np.atleast_1d(array(name, getattr(self, name)))
        if values.ndim != 1 or not values.size or values.min() < least or values.max() > most:
            raise InputError(
                f"{name} needs numbers from {least:g} to {most:g}, not {getattr(self, name)!r}"
            )
        object.__setattr__(self, name, tuple(values.tolist()))


@dataclass(frozen=True, kw_only=True)
class Retry(NodePattern):
    """The paper's frame, with acknowledgements: a packet a node, from slot 0 to the end."""

    def mean_packets(self, horizon: int) -> float:
        return 1.0

    def draw(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        weight, release = _choose(uniform, self.weights, senders), np.zeros(senders, np.int64)
        return Drawn(np.arange(senders), release, release + horizon, weight, np.zeros((senders, 3)))


@dataclass(frozen=True, kw_only=True)
class Periodic(NodePattern):
    """Each node is a flow that releases a packet once a period.

    Attributes:
        periods: Each node draws its period from these, in slots.
        life_shares: And its packets' life, as a share of its period, rounded up to whole slots.
        phases: And its first release, modulo its period; None for any slot of the period.
    """

    horizon: int | None = 48
    weights: Sequence[float] = (1.0, 2.0, 4.0)
    periods: Sequence[int] = (4, 8, 16)
    life_shares: Sequence[float] = (1.0, 0.5)
    phases: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("periods", index_array, 1, MAX_HORIZON)
        self._settle("life_shares", real_array, 1e-6, 1e6)
        if self.phases is not None:
            self._settle("phases", index_array, 0, MAX_HORIZON)

    def mean_packets(self, horizon: int) -> float:
        return float(np.mean(horizon / np.array(self.periods)))

    def draw(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        period = _choose(uniform, self.periods, senders)
        if self.phases is None:
            phase = (uniform((senders,)) * period).astype(np.int64)
        else:
            phase = _choose(uniform, self.phases, senders) % period
        life = np.ceil(period * _choose(uniform, self.life_shares, senders) - 1e-9).astype(np.int64)
        weight = _choose(uniform, self.weights, senders)
        flow, release = flow_releases(period, phase, horizon)
        rates = np.column_stack([1 / period, np.minimum(life, horizon), weight])
        return Drawn(flow, release, release + life[flow], weight[flow], rates)


@dataclass(frozen=True, kw_only=True)
class Sporadic(NodePattern):
    """Each node releases a packet in each slot by chance, and its packets queue.

    Attributes:
        chance: Each node draws its chance from this range: (least, most), or one number.
        life: And its packets' life from this range of whole slots, both ends included.
    """

    horizon: int | None = 60
    announced: bool = False
    chance: Sequence[float] = (0.05, 0.3)
    life: Sequence[int] = (2, 8)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("chance", real_array, 0, 1)
        self._settle("life", index_array, 1, MAX_HORIZON)
        for name, ends in (("chance", self.chance), ("life", self.life)):
            if len(ends) > 2 or ends[0] > ends[-1]:
                raise InputError(f"{name} is a range, (least, most), not {ends}")

    def mean_packets(self, horizon: int) -> float:
        return horizon * (self.chance[0] + self.chance[-1]) / 2

    def draw(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        chance = self.chance[0] + (self.chance[-1] - self.chance[0]) * uniform((senders,))
        life = _choose(uniform, np.arange(self.life[0], self.life[-1] + 1), senders)
        weight = _choose(uniform, self.weights, senders)
        # The gaps between releases are geometric, so the work goes by packets and not by slots.
        decay = np.log1p(-np.clip(chance, 1e-300, 1 - 1e-16))[:, None]
        slots = np.full((senders, 1), -1.0)
        while slots[:, -1].min() < horizon:
            waits = np.log1p(-uniform((senders, math.ceil(self.mean_packets(horizon)) + 4))) / decay
            slots = np.hstack([slots, slots[:, -1:] + np.cumsum(np.floor(waits) + 1, axis=1)])
        released = (slots >= 0) & (slots < horizon)
        sender, release = released.nonzero()[0], slots[released].astype(np.int64)
        rates = np.column_stack([chance, life, weight])
        return Drawn(sender, release, release + life[sender], weight[sender], rates)


PATTERNS = MappingProxyType({"retry": Retry(), "periodic": Periodic(), "sporadic": Sporadic()})


def get_pattern(pattern: Any = "periodic", **overrides: Any) -> Pattern:
    """A pattern, with any of its parameters overridden.

    Args:
        pattern: `retry`, `periodic` or `sporadic`; a dict with such a `name` and parameters; a
            `Pattern`; or a function of your own, `function(net, rng)`, that returns `Traffic`.
    """
    if isinstance(pattern, Mapping):
        overrides = {**pattern, **overrides}
        pattern = one_of("pattern name", overrides.pop("name", None), PATTERNS)
    if callable(pattern):
        pattern = OwnPattern(pattern)
    if not isinstance(pattern, Pattern):
        pattern = PATTERNS[one_of("pattern", pattern, PATTERNS)]
    if not overrides:
        return pattern
    if not isinstance(pattern, NodePattern):
        raise InputError(f"a pattern of your own has no parameter {next(iter(overrides))!r}")
    for name in overrides:
        one_of("pattern parameter", name, parameters_of(pattern))
    return dataclasses.replace(pattern, **overrides)


def parameters_of(pattern: object) -> list[str]:
    if not isinstance(pattern, NodePattern):
        return []
    return [field.name for field in dataclasses.fields(pattern)]


def describe_pattern(pattern: NodePattern) -> dict[str, Any]:
    """A dict for JSON, from which `get_pattern` gives an equal pattern."""
    (name,) = (name for name, named in PATTERNS.items() if type(named) is type(pattern))
    parameters = dataclasses.asdict(pattern)
    if not pattern.whole_lives:  # so that a release without this parameter can read the rest
        del parameters["whole_lives"]
    return {"name": name, **parameters}


def flow_releases(period: np.ndarray, phase: np.ndarray, horizon: int) -> tuple[Ints, np.ndarray]:
    """The flow and the release of each packet of these periodic flows. Times need not be whole."""
    counts = flow_packets(period, phase, horizon)
    flow = np.repeat(np.arange(len(period)), counts)
    earlier: Ints = np.arange(len(flow)) - (np.cumsum(counts) - counts)[flow]
    return flow, phase[flow] + earlier * period[flow]


def flow_packets(period: np.ndarray, phase: np.ndarray, horizon: int) -> Ints:
    """How many packets each flow releases before the horizon."""
    return np.maximum(np.ceil((horizon - phase) / period - 1e-9), 0).astype(np.int64)


def _choose(uniform: Uniform, choices: Any, count: int) -> np.ndarray:
    return np.asarray(choices)[(uniform((count,)) * len(choices)).astype(np.int64)]
