"""Periodic flows, and the cycle after which they repeat."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from tdma_gym.errors import InputError, float_array, index_array, real_array
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic.packets import MAX_HORIZON, MAX_WORTH, Traffic, check_traffic_size
from tdma_gym.traffic.slotframe import MAX_LENGTH

_NOISE = 1e-6  # of a slot: what a program that wrote 0.1 + 0.2 is forgiven
_NEVER = 1e15  # slots; a later time would not fit an integer
_FINEST = 10**6  # a period is the nearest fraction with no larger denominator
_NEAREST_TRIED = 400  # whole periods round each one, in the search for those that fit
NO_WEIGHT = "its packets have no weight, but would still take cells: leave it out, or give it one"


class CycleTooLongError(InputError):
    """The flows' common cycle has too many slots, or too many packets, to be worked through."""


def round_up(slots: Floats) -> Ints:
    return np.ceil(np.clip(slots, -_NEVER, _NEVER) - _NOISE).astype(np.int64)


def round_down(slots: Floats) -> Ints:
    return np.floor(np.clip(slots, -_NEVER, _NEVER) + _NOISE).astype(np.int64)


class Releases(NamedTuple):
    """The packets of one cycle. A life may reach into later cycles."""

    node: Ints
    slot: Ints
    life: Ints
    weight: Floats

    def select(self, index: Ints | Bools | slice) -> "Releases":
        return Releases(self.node[index], self.slot[index], self.life[index], self.weight[index])


@dataclass(frozen=True, eq=False)
class Flows:
    """Flows that each release a packet once a period, for ever. Times are in slots.

    Every argument but `node` may be one number for all flows. Times need not be whole: a packet
    keeps the slots that lie wholly within its life.

    Attributes:
        node: The index of each flow's sender.
        period: From one release to the next. None or NaN makes the flow an alarm, whose releases
            are taken to be at least one life apart: its period is then set to its life.
        phase: Its first release, counted from the start of a table.
        life: From a release to its deadline. Defaults to the period.
        weight: What each packet is worth. Of two packets that are due together, a node sends the
            heavier first. It must be above 0.
        target: The share of its packets that is to arrive in time, or NaN where that is not said.
        sporadic: Whether it is an *alarm*, which may release at any time. Its period is then the
            least time between releases. `releases` and `traffic` give its densest pattern.
        notes: What was assumed in reading them, one sentence each.
    """

    node: Any
    period: Any
    phase: Any = 0
    life: Any = None
    weight: Any = 1
    _: KW_ONLY
    target: Any = math.nan
    sporadic: Any = False
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        node = index_array("node", self.node)
        if node.ndim != 1 or not len(node) or node.min() < 0:
            raise InputError("node needs the index of a sender for each flow, and at least one")
        vars(self)["node"] = node
        self._settle_alarms()
        limits = {"period": (1, _NEVER), "phase": (0, MAX_HORIZON), "life": (1, MAX_HORIZON)}
        for name, (least, most) in (limits | {"weight": (0, MAX_WORTH)}).items():
            values = vars(self)[name] = self._for_each(name, real_array(name, getattr(self, name)))
            if name == "life":  # no table tells a longer one from this
                values = vars(self)[name] = np.minimum(values, most)
            if len(wrong := np.flatnonzero((values < least - _NOISE) | (values > most))):
                raise InputError(
                    f"flow {wrong[0]}: its {name} is {values[wrong[0]]:g}, and must be from "
                    f"{least} to {most:g}"
                )
        if self.weight.min() <= 0:
            raise InputError(f"flow {self.weight.argmin()}: {NO_WEIGHT}")
        vars(self)["period"] = np.array([float(one) for one in _fractions(self.period)])
        vars(self)["target"] = self._for_each("target", np.array(self.target, float))

    def cycle(self) -> int:
        """The slots after which all flows repeat. Refuses more than a slotframe can hold."""
        periods = np.unique(self.period).tolist()
        cycle = _cycle_of(periods)
        if cycle > MAX_LENGTH:
            raise CycleTooLongError(_why_too_long(periods, cycle))
        return cycle

    def has_short_cycle(self, most: int = MAX_LENGTH) -> bool:
        """Return whether all flows repeat within so many slots."""
        return _cycle_of(np.unique(self.period).tolist()) <= most

    def flow_of_packets(self, slots: int) -> Ints:
        """Return the index of the flow of each packet that `releases(slots)` gives."""
        # Rounding must never lose a packet or add one, so they are counted first.
        counts = np.rint(slots / self.period).astype(np.int64)
        try:
            check_traffic_size(counts.sum(), 1)
        except InputError as error:
            raise CycleTooLongError(str(error)) from None
        return np.repeat(np.arange(len(counts)), counts)

    def releases(self, slots: int) -> Releases:
        """The packets of so many slots, which must be whole cycles."""
        flow = self.flow_of_packets(slots)
        earlier = np.arange(len(flow)) - np.searchsorted(flow, flow)  # packets of the same flow
        time = (self.phase % self.period)[flow] + earlier * self.period[flow]
        life = round_down(time + self.life[flow]) - round_up(time)
        if life.min() < 1:
            short, start = flow[life.argmin()], time[life.argmin()]
            raise InputError(
                f"a packet of the flow with a period of {self.period[short]:.8g} slots lives from "
                f"slot {start:.8g} to {start + self.life[short]:.8g}, which holds no whole slot"
            )
        return Releases(self.node[flow], round_up(time) % slots, life, self.weight[flow])

    def traffic(self, cycles: int = 1) -> Traffic:
        """So many cycles as announced traffic, which lasts until the last deadline."""
        node, slot, life, weight = self.releases(cycles * self.cycle())
        return Traffic(node, slot, slot + life, weight, announced=True)

    def stretched(self, factor: float | Fraction) -> "Flows":
        """With all periods so many times as long, and phases and lives too, rounded down."""
        first = self.phase % self.period
        phase, life = (round_down(float(factor) * times) for times in (first, self.life))
        return replace(self, period=float(factor) * self.period, phase=phase, life=life)

    def of_nodes(self, nodes: Iterable[int]) -> "Flows":
        """Those that these nodes send."""
        kept = np.isin(self.node, list(nodes))
        if not kept.any():
            raise InputError("these nodes have no flows")
        return self.select(kept)

    def select(self, kept: Ints | Bools) -> "Flows":
        """Return the flows that these indices, or this mask, pick."""
        columns = self.node, self.period, self.phase, self.life, self.weight
        sporadic = np.broadcast_to(self.sporadic, self.node.shape)  # older pickles have no array
        return Flows(
            *(column[kept] for column in columns), target=self.target[kept], sporadic=sporadic[kept]
        )

    def check(self, net: Network) -> None:
        if self.node.max() >= net.nodes:
            raise InputError(f"there is no node {self.node.max()} among {net.nodes}")

    def _settle_alarms(self) -> None:
        """Mark each flow that has no period as sporadic, and fill in the period and the life."""
        period = self._for_each("period", _with_blanks("period", self.period))
        life = (
            period if self.life is None else self._for_each("life", float_array("life", self.life))
        )
        has_no_period = np.isnan(period)
        if len(wrong := np.flatnonzero(has_no_period & np.isnan(life))):
            raise InputError(
                f"flow {wrong[0]}: it has no period, so it is an alarm and needs a life"
            )
        marked = np.asarray(self.sporadic)
        if marked.dtype != bool:
            raise InputError("sporadic must be True or False, for all flows or for each")
        sporadic = self._for_each("sporadic", marked) | has_no_period
        vars(self).update(
            period=np.where(has_no_period, life, period), life=life, sporadic=sporadic
        )

    def _for_each(self, name: str, values: np.ndarray) -> np.ndarray:
        if values.shape not in ((), self.node.shape):
            raise InputError(f"{name} needs one number, or one for each of {len(self.node)} flows")
        return np.broadcast_to(values, self.node.shape).copy()


def _with_blanks(name: str, given: Any) -> Floats:
    """Return an array of floats, with NaN for each None."""
    if given is None:
        return np.array(math.nan)
    if isinstance(given, list | tuple):
        given = [math.nan if value is None else value for value in given]
    return float_array(name, given)


def _fractions(periods: Iterable[float], finest: int = _FINEST) -> list[Fraction]:
    return [Fraction(period).limit_denominator(finest) for period in periods]


def _cycle_of(periods: Iterable[float]) -> int:
    return math.lcm(*(period.numerator for period in _fractions(periods)))


def _why_too_long(periods: list[float], cycle: int) -> str:
    coarser = ([float(one) for one in _fractions(periods, finest)] for finest in (1000, 100, 10))
    nearest = min(
        [_nearest_whole(periods), *(some for some in coarser if _cycle_of(some) <= MAX_LENGTH)],
        key=lambda some: np.square(np.log(np.divide(some, periods))).sum(),
    )
    changes = [
        f"{new:.12g} for {old:.12g}"
        for old, new in zip(periods, nearest, strict=True)
        if old != new
    ]
    shown = f"{cycle:,}" if cycle < 10**15 else "over 10¹⁵"
    return (
        f"the flows repeat only after {shown} slots, and a slotframe has at most {MAX_LENGTH:,}. "
        f"The nearest periods that fit, in slots, are {', '.join(changes)}: "
        f"their cycle is {_cycle_of(nearest):,}"
    )


def _nearest_whole(periods: list[float]) -> list[float]:
    """Whole periods with a short enough cycle, whose relative changes have the least squares."""

    def divisors(period: float) -> Ints:
        """For each length, its divisor that is nearest to the period."""
        middle = min(round(period), MAX_LENGTH)
        tried = np.arange(
            max(middle - _NEAREST_TRIED, 1), min(middle + _NEAREST_TRIED, MAX_LENGTH) + 1
        )
        nearest = np.ones(MAX_LENGTH + 1, np.int64)
        for divisor in tried[np.argsort(-abs(np.log(tried / period)))].tolist():
            nearest[divisor::divisor] = divisor
        return nearest

    changes = sum(np.log(divisors(period) / period) ** 2 for period in periods)
    length = int(np.asarray(changes)[1:].argmin()) + 1
    return [float(divisors(period)[length]) for period in periods]
