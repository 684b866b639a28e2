"""Patterns, which draw random traffic for any network; and `get_pattern`, which names them."""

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
from tdma_gym.traffic.flows import count_releases, list_releases
from tdma_gym.traffic.packets import (
    MAX_HORIZON,
    MAX_WORTH,
    Traffic,
    check_carries_traffic,
    check_traffic_size,
)

# Gives numbers in [0, 1) in a shape. The suites bring their own, which no NumPy release changes.
Uniform = Callable[[tuple[int, ...]], Floats]
TrafficFunction = Callable[[Network, np.random.Generator], Traffic]

_LIFE_NOISE = 1e-9  # of a slot: a life so little above a whole number is not rounded up
_LEAST_CHANCE, _MOST_CHANCE = 1e-300, 1 - 1e-16  # between these, log(1 - chance) can divide
_SPARE_GAPS = 4  # drawn beyond the mean number of packets, so that one round is often enough


class Drawn(NamedTuple):
    """The packets of many senders, by sender and then by release.

    The horizon has not yet cut their deadlines short.
    """

    sender: Ints
    release: Ints
    deadline: Ints
    weight: Floats
    rates: Floats  # (senders, 3), as in `Traffic`


class Pattern:
    """A way to draw traffic for any network; `get_pattern` gives one."""

    def sample(self, net: Network, seed: int | np.random.Generator | None = None) -> Traffic:
        """Draw traffic for a network.

        Args:
            net: The network whose nodes send.
            seed: A seed or a generator. By default each call gives other traffic.

        Raises:
            InputError: If the network cannot carry traffic, or the packets do not fit it.
        """
        check_carries_traffic(net)
        rng = np.random.default_rng(whole_number("seed", seed) if isinstance(seed, int) else seed)
        traffic = self.generate(net, rng)
        traffic.worth(net)
        return traffic

    def generate(self, net: Network, rng: np.random.Generator) -> Traffic:
        """Draw traffic that is not yet checked. Each kind of pattern supplies this to `sample`."""
        raise NotImplementedError


@dataclass(frozen=True)
class OwnPattern(Pattern):
    """A pattern that draws traffic by calling a user's `function(net, rng)`."""

    function: TrafficFunction

    def generate(self, net: Network, rng: np.random.Generator) -> Traffic:
        """Return the traffic that the user's function draws, refusing any other result."""
        return of_type("what a traffic function returns", self.function(net, rng), Traffic)


@dataclass(frozen=True, kw_only=True)
class NodePattern(Pattern):
    """A pattern in which each node draws on its own, so many episodes can be drawn at once.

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
        """Check the horizon, flags and weights, or raise `InputError`. Weights become a tuple."""
        if self.horizon is not None:
            check_traffic_size(0, whole_number("horizon", self.horizon, 1))
        for name in ("announced", "whole_lives"):
            object.__setattr__(self, name, flag(name, getattr(self, name)))
        self._settle("weights", real_array, 0, MAX_WORTH)

    def generate(self, net: Network, rng: np.random.Generator) -> Traffic:
        """Draw one episode's traffic for a network, with the generator's uniform numbers."""
        return self.from_uniform(net, rng.random)

    def from_uniform(self, net: Network, uniform: Uniform) -> Traffic:
        """Draw one episode's traffic for a network, with the random numbers of `uniform`."""
        horizon = self.horizon_on(net)
        sender, release, deadline, weight, rates = self.released(uniform, net.nodes, horizon)
        return Traffic(sender, release, deadline, weight, horizon, self.announced, rates=rates)

    def released(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        """Draw the senders' packets, and with `whole_lives` drop those due after the horizon.

        Either way, the same random numbers are used.
        """
        drawn = self.draw(uniform, senders, horizon)
        if not self.whole_lives:
            return drawn
        sender, release, deadline, weight, rates = drawn
        whole = deadline <= horizon
        return Drawn(sender[whole], release[whole], deadline[whole], weight[whole], rates)

    def horizon_on(self, net: Network) -> int:
        """Return the horizon on a network, or raise `InputError` if the packets are too many."""
        horizon = self.horizon or net.slots
        check_traffic_size(net.nodes * self.mean_packets(horizon), horizon)
        return horizon

    def mean_packets(self, horizon: int) -> float:
        """Return the mean number of packets that one node releases in `horizon` slots."""
        raise NotImplementedError

    def draw(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        """Draw all packets that so many senders release before the horizon."""
        raise NotImplementedError

    def _settle(
        self, name: str, as_array: Callable[[str, object], np.ndarray], least: float, most: float
    ) -> None:
        """Replace the field `name` by a tuple of its numbers, as `as_array` converts them.

        One number stands for a list of one. Raise `InputError` unless there are some, and all are
        from `least` to `most`.
        """
        values = np.atleast_1d(as_array(name, getattr(self, name)))
        if values.ndim != 1 or not values.size or values.min() < least or values.max() > most:
            raise InputError(
                f"{name} needs numbers from {least:g} to {most:g}, not {getattr(self, name)!r}"
            )
        object.__setattr__(self, name, tuple(values.tolist()))


@dataclass(frozen=True, kw_only=True)
class Retry(NodePattern):
    """The paper's frame, with acknowledgements: each node has one packet for the whole episode."""

    def mean_packets(self, horizon: int) -> float:
        """Return 1, the number of packets that each node releases in an episode."""
        return 1.0

    def draw(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        """Draw a weight for each sender's one packet, which lives from slot 0 to the horizon."""
        weight, release = _choose(uniform, self.weights, senders), np.zeros(senders, np.int64)
        return Drawn(np.arange(senders), release, release + horizon, weight, np.zeros((senders, 3)))


@dataclass(frozen=True, kw_only=True)
class Periodic(NodePattern):
    """A pattern in which each node is a flow that releases a packet once a period.

    Attributes:
        periods: Each node draws its period from these, in slots.
        life_shares: It draws its packets' life from these fractions of its period, and rounds it up
            to whole slots.
        phases: It draws its first release from these, modulo its period; None for any slot of the
            period.
    """

    horizon: int | None = 48
    weights: Sequence[float] = (1.0, 2.0, 4.0)
    periods: Sequence[int] = (4, 8, 16)
    life_shares: Sequence[float] = (1.0, 0.5)
    phases: Sequence[int] | None = None

    def __post_init__(self) -> None:
        """Check the parameters, or raise `InputError`, and store each list as a tuple."""
        super().__post_init__()
        self._settle("periods", index_array, 1, MAX_HORIZON)
        self._settle("life_shares", real_array, 1e-6, 1e6)
        if self.phases is not None:
            self._settle("phases", index_array, 0, MAX_HORIZON)

    def longest_life(self) -> int:
        """Return the most slots that a packet of this pattern may live."""
        return math.ceil(max(self.periods) * max(self.life_shares) - _LIFE_NOISE)

    def mean_packets(self, horizon: int) -> float:
        """Return the mean number of packets that one node releases in `horizon` slots."""
        return float(np.mean(horizon / np.array(self.periods)))

    def draw(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        """Draw each sender's period, phase, life and weight, and list its packets."""
        period = _choose(uniform, self.periods, senders)
        if self.phases is None:
            phase = (uniform((senders,)) * period).astype(np.int64)
        else:
            phase = _choose(uniform, self.phases, senders) % period
        life_fraction = _choose(uniform, self.life_shares, senders)
        life = np.ceil(period * life_fraction - _LIFE_NOISE).astype(np.int64)
        weight = _choose(uniform, self.weights, senders)
        flow, release = list_releases(period, phase, count_releases(period, phase, horizon))
        rates = np.column_stack([1 / period, np.minimum(life, horizon), weight])
        return Drawn(flow, release, release + life[flow], weight[flow], rates)


@dataclass(frozen=True, kw_only=True)
class Sporadic(NodePattern):
    """A pattern in which each node releases a packet in each slot by chance, and packets queue.

    Attributes:
        chance: Each node draws its chance from this range: (least, most), or one number.
        life: It draws its packets' life from this range of whole slots, both ends included.
    """

    horizon: int | None = 60
    announced: bool = False
    chance: Sequence[float] = (0.05, 0.3)
    life: Sequence[int] = (2, 8)

    def __post_init__(self) -> None:
        """Check the parameters, or raise `InputError`, and store each list as a tuple.

        `chance` and `life` must each be one number, or a range (least, most).
        """
        super().__post_init__()
        self._settle("chance", real_array, 0, 1)
        self._settle("life", index_array, 1, MAX_HORIZON)
        for name, ends in (("chance", self.chance), ("life", self.life)):
            if len(ends) > 2 or ends[0] > ends[-1]:
                raise InputError(f"{name} is a range, (least, most), not {ends}")

    def mean_packets(self, horizon: int) -> float:
        """Return the mean number of packets that one node releases in `horizon` slots."""
        return horizon * (self.chance[0] + self.chance[-1]) / 2

    def draw(self, uniform: Uniform, senders: int, horizon: int) -> Drawn:
        """Draw each sender's chance, life and weight, and then the slots of its releases."""
        chance = self.chance[0] + (self.chance[-1] - self.chance[0]) * uniform((senders,))
        life = _choose(uniform, np.arange(self.life[0], self.life[-1] + 1), senders)
        weight = _choose(uniform, self.weights, senders)
        sender, release = self._draw_releases(uniform, chance, horizon)
        rates = np.column_stack([chance, life, weight])
        return Drawn(sender, release, release + life[sender], weight[sender], rates)

    def _draw_releases(self, uniform: Uniform, chance: Floats, horizon: int) -> tuple[Ints, Ints]:
        """Return the sender and the slot of each release, given each sender's chance in a slot.

        The gaps between releases are geometric: 1 + floor(log(1 - u) / log(1 - chance)), for a
        uniform u. Drawing those makes the work go by packets, and not by slots.
        """
        log_no_release = np.log1p(-np.clip(chance, _LEAST_CHANCE, _MOST_CHANCE))[:, None]
        round_shape = len(chance), math.ceil(self.mean_packets(horizon)) + _SPARE_GAPS
        slots = np.full((len(chance), 1), -1.0)  # the first gap counts from before slot 0
        while slots[:, -1].min() < horizon:
            gaps = np.floor(np.log1p(-uniform(round_shape)) / log_no_release) + 1
            slots = np.hstack([slots, slots[:, -1:] + np.cumsum(gaps, axis=1)])
        released = (slots >= 0) & (slots < horizon)
        return released.nonzero()[0], slots[released].astype(np.int64)


PATTERNS = MappingProxyType({"retry": Retry(), "periodic": Periodic(), "sporadic": Sporadic()})


# All that may be given for a pattern. `get_pattern` resolves it.
PatternLike = str | Mapping[str, Any] | Pattern | TrafficFunction


def get_pattern(pattern: PatternLike = "periodic", **overrides: Any) -> Pattern:
    """Return a pattern of traffic, with any of its parameters overridden.

    Args:
        pattern: `retry`, `periodic` (the default) or `sporadic`; a dict with such a `name` and
            parameters; a `Pattern`; or a function of your own, `function(net, rng)`, that returns
            `Traffic`.
        **overrides: Parameters to change. Each named pattern has `horizon` (in slots), `weights`,
            `announced` and `whole_lives`. `periodic` also has `periods` and `phases` (in slots) and
            `life_shares` (fractions of the period). `sporadic` also has `chance` (of a release in a
            slot) and `life` (in slots).

    Returns:
        The pattern, whose `sample(net, seed)` draws traffic.

    Raises:
        InputError: If the name or a parameter is unknown, or a value is out of range.

    Example:
        >>> from tdma_gym import get_pattern
        >>> get_pattern("periodic", periods=[5, 10]).periods
        (5, 10)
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
    """Return the names of a pattern's parameters. Anything but a `NodePattern` has none."""
    if not isinstance(pattern, NodePattern):
        return []
    return [field.name for field in dataclasses.fields(pattern)]


def describe_pattern(pattern: NodePattern) -> dict[str, Any]:
    """Return a dict for JSON, from which `get_pattern` gives an equal pattern."""
    (name,) = (name for name, named in PATTERNS.items() if type(named) is type(pattern))
    parameters = dataclasses.asdict(pattern)
    if not pattern.whole_lives:  # so that a release without this parameter can read the rest
        del parameters["whole_lives"]
    return {"name": name, **parameters}


def _choose(uniform: Uniform, choices: Sequence[float] | Ints, count: int) -> np.ndarray:
    """Draw `count` of the choices, each equally likely, with replacement."""
    return np.asarray(choices)[(uniform((count,)) * len(choices)).astype(np.int64)]
