"""Periodic flows: when they release their packets, and the cycle after which they repeat.

A flow releases its k-th packet at phase + k · period, for k = 0, 1, ... `Flows` is the checked
record of such flows. Its arithmetic is in `common_cycle`, `count_releases` and `list_releases`,
which the periodic pattern and the reader of tables use too.
"""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from tdma_gym.errors import InputError, float_array, index_array, one_for_each, real_array
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic.packets import MAX_HORIZON, MAX_WORTH, Traffic, check_traffic_size
from tdma_gym.traffic.slotframe import MAX_LENGTH

_ROUNDING_NOISE = 1e-6  # of a slot: what a program that wrote 0.1 + 0.2 is forgiven
_COUNTING_NOISE = 1e-9  # of a period: a release so near to the end is taken to be at the end
_NEVER = 10**15  # slots; a later time would not fit an integer
_MAX_DENOMINATOR = 10**6  # a period is the nearest fraction with no larger denominator
# In the search for periods whose cycle fits a slotframe, these are tried: fractions with ever
# smaller denominators, and so many whole periods on either side of each given one.
_COARSER_DENOMINATORS = (1000, 100, 10)
_NEAREST_TRIED = 400
NO_WEIGHT = "its packets have no weight, but would still take cells: leave it out, or give it one"


class CycleTooLongError(InputError):
    """The flows' common cycle has too many slots, or too many packets, to be worked through."""


def round_up(slots: Floats) -> Ints:
    """Round times up to whole slots, forgiving floating-point noise."""
    return np.ceil(np.clip(slots, -_NEVER, _NEVER) - _ROUNDING_NOISE).astype(np.int64)


def round_down(slots: Floats) -> Ints:
    """Round times down to whole slots, forgiving floating-point noise."""
    return np.floor(np.clip(slots, -_NEVER, _NEVER) + _ROUNDING_NOISE).astype(np.int64)


def common_cycle(
    periods: Iterable[float], *, most: int = _NEVER, max_denominator: int = _MAX_DENOMINATOR
) -> int:
    """Return the fewest whole slots after which flows with these periods all repeat.

    A period of p / q slots, in lowest terms, first ends on a slot's boundary after p slots. So the
    cycle is the least common multiple of the numerators, which is worked out in exact integers.

    Args:
        periods: The periods in slots, which need not be whole.
        most: If the cycle is longer than this, the result is just some number above it.
        max_denominator: The tolerance. Each period is taken to be the nearest fraction with no
            larger denominator, so 3.33333 is 10 / 3 for 10,000, but not for a million.
    """
    cycle = 1
    for period in periods:
        cycle = math.lcm(cycle, Fraction(period).limit_denominator(max_denominator).numerator)
        if cycle > most:
            break
    return cycle


def count_releases(period: Ints | Floats, phase: Ints | Floats, slots: int) -> Ints:
    """Return how many packets each flow releases within the first `slots` slots."""
    periods_left = (slots - phase) / period
    return np.maximum(np.ceil(periods_left - _COUNTING_NOISE), 0).astype(np.int64)


def list_releases(
    period: Ints | Floats, phase: Ints | Floats, counts: Ints
) -> tuple[Ints, np.ndarray]:
    """Return the flow and the release time of each packet, by flow and then by time.

    Flow i releases `counts[i]` packets. The times are integers if the periods and phases are.
    """
    flow = np.repeat(np.arange(len(period)), counts)
    first_of_flow = np.cumsum(counts) - counts
    earlier_in_flow = np.arange(len(flow)) - first_of_flow[flow]
    return flow, phase[flow] + earlier_in_flow * period[flow]


class Releases(NamedTuple):
    """The packets that flows release in whole cycles. A life may reach into later cycles.

    Attributes:
        node: The index of each packet's sender.
        slot: The slot of its release.
        life: The whole slots in which it may be sent.
        weight: Its importance.
    """

    node: Ints
    slot: Ints
    life: Ints
    weight: Floats

    def select(self, index: Ints | Bools | slice) -> "Releases":
        """Return the packets that these indices, this mask or this slice pick."""
        return Releases(self.node[index], self.slot[index], self.life[index], self.weight[index])


@dataclass(frozen=True, eq=False)
class Flows:
    """Flows that each release a packet once a period, for ever. Times are in slots.

    Every argument but `node` and `notes` may be one number for all flows, and is kept as an array
    with an entry for each. Times need not be whole: a packet keeps the slots that lie wholly within
    its life.

    Attributes:
        node: The index of each flow's sender.
        period: The slots from one release to the next, at least 1. None or NaN makes the flow an
            alarm, whose releases are taken to be at least one life apart: its period is then set to
            its life.
        phase: The slot of its first release, counted from the start of a slotframe; 0 by default.
        life: The slots from a release to its deadline, at least 1; by default the period.
        weight: The importance of each of its packets, above 0; 1 by default. Of two packets that
            are due together, a node sends the heavier first.
        target: The delivery ratio that it is to reach; by default NaN, which sets none.
        sporadic: Whether it is an *alarm*, which may release at any time; False by default. Its
            period is then the least time between releases, and `releases` and `traffic` give its
            densest pattern.
        notes: What was assumed in reading the flows, one sentence each; none by default.

    Raises:
        InputError: If a value is out of range, an argument has the wrong length, or an alarm has
            neither a period nor a life.

    Example:
        >>> from tdma_gym import Flows
        >>> flows = Flows(node=[0, 1], period=[4, 2.5], life=2)
        >>> flows.cycle()
        20
        >>> flows.releases(20).slot.tolist()
        [0, 4, 8, 12, 16, 0, 3, 5, 8, 10, 13, 15, 18]
    """

    # Each `Any` is given as numbers in any form, and `__post_init__` makes it an array.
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
        """Check the fields, and replace each but `notes` by an array with an entry for each flow.

        A flow with no period is marked sporadic, and takes its life as its period. A life defaults
        to the period, and is cut to `MAX_HORIZON`. Each period becomes the nearest fraction with a
        denominator of at most a million. A wrong length or range, or a weight of 0, raises
        `InputError`; the range of `target` is not checked.
        """
        node = index_array("node", self.node)
        if node.ndim != 1 or not len(node) or node.min() < 0:
            raise InputError("node needs the index of a sender for each flow, and at least one")
        fields = vars(self)  # the record is frozen
        fields["node"] = node
        self._settle_alarms()
        fields["period"] = _in_range("period", self._real_field("period"), 1, _NEVER)
        fields["phase"] = _in_range("phase", self._real_field("phase"), 0, MAX_HORIZON)
        life = np.minimum(self._real_field("life"), MAX_HORIZON)  # a longer one changes nothing
        fields["life"] = _in_range("life", life, 1, MAX_HORIZON)
        fields["weight"] = _in_range("weight", self._real_field("weight"), 0, MAX_WORTH)
        if self.weight.min() <= 0:
            raise InputError(f"flow {self.weight.argmin()}: {NO_WEIGHT}")
        fields["period"] = np.array(_nearest_fractions(self.period, _MAX_DENOMINATOR))
        fields["target"] = self._for_each("target", np.array(self.target, float))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore pickled flows. Those of a release that had no alarms are all periodic."""
        vars(self).update({"sporadic": np.zeros(len(state["node"]), bool)} | state)

    def cycle(self) -> int:
        """Return the number of slots after which all flows repeat.

        Raises:
            InputError: If no slotframe can be that long. The message suggests periods that fit.
        """
        periods = np.unique(self.period).tolist()
        cycle = common_cycle(periods)
        if cycle > MAX_LENGTH:
            raise CycleTooLongError(_why_too_long(periods, cycle))
        return cycle

    def has_short_cycle(self, most: int = MAX_LENGTH) -> bool:
        """Return whether all flows repeat within `most` slots, by default the longest slotframe."""
        return common_cycle(np.unique(self.period).tolist(), most=most) <= most

    def flow_of_packets(self, slots: int) -> Ints:
        """Return the index of the flow of each packet that `releases` gives for these `slots`."""
        return np.repeat(np.arange(len(self.node)), self._counts_in_cycles(slots))

    def releases(self, slots: int) -> Releases:
        """Return the packets that the flows release in some whole cycles.

        Args:
            slots: The length of those cycles together, a multiple of `cycle()`.

        Returns:
            Each packet's node, release slot, life in whole slots and weight, flow by flow.

        Raises:
            InputError: If the packets are too many, or the life of one holds no whole slot.
        """
        counts = self._counts_in_cycles(slots)
        flow, time = list_releases(self.period, self.phase % self.period, counts)
        life = round_down(time + self.life[flow]) - round_up(time)
        if life.min() < 1:
            short, start = flow[life.argmin()], time[life.argmin()]
            raise InputError(
                f"a packet of the flow with a period of {self.period[short]:.8g} slots lives from "
                f"slot {start:.8g} to {start + self.life[short]:.8g}, which holds no whole slot"
            )
        return Releases(self.node[flow], round_up(time) % slots, life, self.weight[flow])

    def traffic(self, cycles: int = 1) -> Traffic:
        """Return the flows' packets as announced traffic, which lasts until the last deadline.

        Args:
            cycles: For how many whole cycles the flows release; 1 by default.

        Raises:
            InputError: If `cycle` or `releases` does.
        """
        node, slot, life, weight = self.releases(cycles * self.cycle())
        return Traffic(node, slot, slot + life, weight, announced=True)

    def stretched(self, factor: float | Fraction) -> "Flows":
        """Return these flows with every period, phase and life `factor` times as long.

        The phases and lives are then rounded down to whole slots. Each phase is first taken modulo
        its period.
        """
        first = self.phase % self.period
        phase, life = (round_down(float(factor) * times) for times in (first, self.life))
        return replace(self, period=float(factor) * self.period, phase=phase, life=life)

    def of_nodes(self, nodes: Iterable[int]) -> "Flows":
        """Return the flows whose senders are among `nodes`, or raise `InputError` if none is."""
        kept = np.isin(self.node, list(nodes))
        if not kept.any():
            raise InputError("these nodes have no flows")
        return self.select(kept)

    def select(self, kept: Ints | Bools) -> "Flows":
        """Return the flows that `kept` picks, which is an array of indices or a mask.

        Their `notes` are dropped. Picking none raises `InputError`.
        """
        columns = self.node, self.period, self.phase, self.life, self.weight
        return Flows(
            *(column[kept] for column in columns),
            target=self.target[kept],
            sporadic=self.sporadic[kept],
        )

    def check(self, net: Network) -> None:
        """Raise `InputError` if a flow's sender is not a node of the network `net`."""
        if self.node.max() >= net.nodes:
            raise InputError(f"there is no node {self.node.max()} among {net.nodes}")

    def _settle_alarms(self) -> None:
        """Set `period`, `life` and `sporadic` to arrays, filling in what was not given.

        A life defaults to the period. A flow with no period is marked sporadic, and takes its life
        as its period. Raise `InputError` if it has neither, or if `sporadic` is not of bools.
        """
        period = self._for_each("period", _floats_with_nan("period", self.period))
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

    def _counts_in_cycles(self, slots: int) -> Ints:
        """Return how many packets each flow releases in `slots`, a multiple of every period.

        Raise `CycleTooLongError` if together they are more than `MAX_PACKETS`.
        """
        # A cycle holds a whole number of each period, so no rounding can lose a packet or add one.
        counts = np.rint(slots / self.period).astype(np.int64)
        try:
            check_traffic_size(counts.sum(), 1)
        except InputError as error:
            raise CycleTooLongError(str(error)) from None
        return counts

    def _real_field(self, name: str) -> Floats:
        """Return the field `name` as a finite number for each flow, or raise `InputError`."""
        return self._for_each(name, real_array(name, getattr(self, name)))

    def _for_each(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return a new array with a value for each flow, from one value or from one for each.

        Any other shape raises `InputError`, which calls the values `name`.
        """
        return one_for_each(name, values, len(self.node), "flows")


def _floats_with_nan(name: str, given: object) -> Floats:
    """Return `given` as floats, with NaN for each None. Other non-numbers raise `InputError`."""
    if given is None:
        return np.array(math.nan)
    if isinstance(given, list | tuple):
        given = [math.nan if value is None else value for value in given]
    return float_array(name, given)


def _in_range(name: str, values: Floats, least: int, most: float) -> Floats:
    """Return the flows' values, or raise `InputError` about the first that is out of range."""
    wrong = np.flatnonzero((values < least - _ROUNDING_NOISE) | (values > most))
    if len(wrong):
        raise InputError(
            f"flow {wrong[0]}: its {name} is {values[wrong[0]]:g}, and must be from "
            f"{least} to {most:g}"
        )
    return values


def _nearest_fractions(periods: Iterable[float], max_denominator: int) -> list[float]:
    """Return each period as the nearest fraction whose denominator is at most the given one."""
    return [float(Fraction(period).limit_denominator(max_denominator)) for period in periods]


def _why_too_long(periods: list[float], cycle: int) -> str:
    """Word the refusal of a cycle that no slotframe can hold, with the nearest periods that fit."""
    nearest = _nearest_that_fit(periods)
    changes = [
        f"{new:.12g} for {old:.12g}"
        for old, new in zip(periods, nearest, strict=True)
        if old != new
    ]
    shown = f"{cycle:,}" if cycle < _NEVER else "over 10¹⁵"
    return (
        f"the flows repeat only after {shown} slots, and a slotframe has at most {MAX_LENGTH:,}. "
        f"The nearest periods that fit, in slots, are {', '.join(changes)}: "
        f"their cycle is {common_cycle(nearest):,}"
    )


def _nearest_that_fit(periods: list[float]) -> list[float]:
    """Return periods near these whose cycle fits a slotframe: whole ones, or simple fractions.

    The nearest are those with the least Σ log²(new period / old period).
    """
    choices = [_nearest_whole_that_fit(periods)]
    for denominator in _COARSER_DENOMINATORS:
        coarser = _nearest_fractions(periods, denominator)
        if common_cycle(coarser) <= MAX_LENGTH:
            choices.append(coarser)
    return min(choices, key=lambda new: np.square(np.log(np.divide(new, periods))).sum())


def _nearest_whole_that_fit(periods: list[float]) -> list[float]:
    """Return the whole periods nearest to these that all divide the length of some slotframe."""
    change_by_length = sum(np.log(_nearest_divisors(period) / period) ** 2 for period in periods)
    length = int(np.asarray(change_by_length)[1:].argmin()) + 1  # there is no length 0
    return [float(_nearest_divisors(period)[length]) for period in periods]


def _nearest_divisors(period: float) -> Ints:
    """Return, for each length of a slotframe, the divisor of it that is nearest to the period.

    Only divisors within `_NEAREST_TRIED` of the period are tried. A length with none gets 1.
    """
    middle = min(round(period), MAX_LENGTH)
    tried = np.arange(max(middle - _NEAREST_TRIED, 1), min(middle + _NEAREST_TRIED, MAX_LENGTH) + 1)
    farthest_first = tried[np.argsort(-abs(np.log(tried / period)))]
    nearest = np.ones(MAX_LENGTH + 1, np.int64)
    for divisor in farthest_first.tolist():
        nearest[divisor::divisor] = divisor
    return nearest
