"""Times as people write them, read as exact numbers of slots."""

import contextlib
import re
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from tdma_gym.errors import InputError, one_of, positive_number
from tdma_gym.files.tables.numbers import NumberReader, is_number
from tdma_gym.files.traffic_tables.units import UNIT_OF, is_foreign
from tdma_gym.support.caller import option

Exact = int | Fraction
_MILLISECONDS: dict[str, Exact] = {"ns": Fraction(1, 10**6), "us": Fraction(1, 1000), "ms": 1}
_MILLISECONDS |= {"s": 1000, "min": 60_000, "h": 3_600_000}
TIME_UNITS = ("slots", *_MILLISECONDS)

_WITH_UNIT = re.compile(r"(.*[\d.])\s*([^\W\d_]+)")
_TIME_OF_DAY = re.compile(r"(\d{1,4}):([0-5]\d):([0-5]\d)([.,]\d{1,18})?", re.ASCII)
_TIMESTAMP = re.compile(
    r"(?P<date>\d{4}[-/]\d\d[-/]\d\d)[T ](?P<hour>\d\d?)(?P<minute>:\d\d)"
    r"(?:(?P<second>:\d\d)(?P<decimals>[.,]\d{1,18})?)?"
    r" ?(?:(?P<offset>[+-]\d\d(?::?\d\d)?)(?: [A-Z]{3,4})?|(?P<utc>Z|UTC))?",
    re.ASCII,
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# What looks like a date or a time of day, in a form that may mean several things.
_UNCLEAR_TIME = re.compile(r"\d+([-/.])\d+\1\d+\s+\d+:|\d+:\d|\d+([-/])\d+\2\d")
# Kinds of time, as messages word them. Dates with and without a time zone are two more.
NUMBER, TIME_OF_DAY = "a number", "a time of day"


def if_not_slots() -> str:
    """Return the advice on how to give a unit, for times that were taken to count slots."""
    return f"for another unit, give {option('time_unit')} and {option('slot_ms')}"


def _how_to_give_a_unit() -> str:
    """Return the advice that names the option `time_unit` and its choices."""
    return f"{option('time_unit')} says which it is: {', '.join(TIME_UNITS)}"


def is_time(cell: str) -> bool:
    """Return whether a cell is a number, with or without a unit, a time of day or a timestamp."""
    return is_number(_number_and_unit(cell)[0]) or _on_a_clock(cell) is not None


class TimeReader:
    """A reader of one table's times as exact numbers of slots, which checks their units.

    Call it for each cell, and then call `finish`.
    """

    def __init__(self, number: NumberReader, slot_ms: float | None, unit: str | None) -> None:
        """Check `unit` and `slot_ms`, and work out how many slots each unit of time lasts.

        `unit` is for times that state none, and `number` reads the digits.
        """
        self._number, self._slot_ms = number, slot_ms
        self._unit = None if unit is None else one_of("time unit", unit, TIME_UNITS)
        self._slots_in: dict[str, Exact] = {"slots": 1}
        if slot_ms is not None:
            slot = Fraction(str(positive_number("slot_ms", slot_ms)))
            self._slots_in |= {name: length / slot for name, length in _MILLISECONDS.items()}
        self._without_unit: dict[str, None] = {}  # the columns that state none of our units
        self._has_real_time = False

    def __call__(self, cell: str, name: str, unit: str | None, row: int) -> tuple[Exact, str]:
        """Return a cell's time in slots, and its kind: `NUMBER`, `TIME_OF_DAY` or a kind of date.

        A unit in the cell comes before `unit`, which is its column's, and that before the caller's.
        An error cites the column's `name` and the `row`. `InputError` is raised for an unclear time
        or unit, a real time with no slot length, or a fraction with no unit.
        """
        if not cell.isdecimal():
            if on_clock := _on_a_clock(cell):
                seconds, kind = on_clock
                return self._in_slots(seconds, "s", name, row), kind
            if _UNCLEAR_TIME.match(cell):
                raise InputError(
                    f"row {row}: {name} is {cell[:40]!r}, which is not clearly a time: "
                    "write it as 2024-01-31T09:30:00.25 or as 09:30:00.25"
                )
            cell, own_unit = _number_and_unit(cell)
            unit = own_unit or unit
        value = self._number.exact(cell, name, row)
        if unit in TIME_UNITS:
            return self._in_slots(value, unit, name, row), NUMBER
        if unit is not None and is_foreign(unit):
            known = ", ".join(TIME_UNITS)
            raise InputError(f"row {row}: {name} is given in {unit!r}; write it in one of {known}")
        if value:
            self._without_unit[name] = None
        if self._unit is not None:
            return self._in_slots(value, self._unit, name, row), NUMBER
        if unit is not None:
            raise InputError(f"row {row}: the unit of {name} is not known; {_how_to_give_a_unit()}")
        if value.denominator != 1:
            raise InputError(
                f"row {row}: {name} counts slots, so it must be a whole number; {if_not_slots()}"
            )
        return value, NUMBER

    def finish(self) -> list[str]:
        """Return notes on the units that were assumed, or raise `InputError` if one is unclear."""
        names = ", ".join(self._without_unit)
        notes = [f"A slot lasts {self._slot_ms:g} ms."] if self._has_real_time else []
        if not names:
            return notes
        if self._unit is not None:
            return [f"Times were taken to be in {self._unit} ({names}).", *notes]
        if self._slot_ms is not None:
            raise InputError(
                f"{option('slot_ms')} is given, but no unit for {names}; {_how_to_give_a_unit()}"
            )
        return [f"Times with no unit were taken to count slots ({names}); {if_not_slots()}."]

    def _in_slots(self, value: Exact, unit: str, name: str, row: int) -> Exact:
        """Convert a time to slots, or raise `InputError` if that needs a slot's unknown length.

        A unit other than slots is remembered, so that a later note can give the slot's length.
        """
        if unit not in self._slots_in:
            raise InputError(
                f"row {row}: {name} is in {unit}, not in slots: "
                f"give a slot's length with {option('slot_ms')}"
            )
        self._has_real_time |= unit != "slots"
        return value * self._slots_in[unit]


def _number_and_unit(cell: str) -> tuple[str, str | None]:
    """Split a cell such as "5 ms" into its number and its unit, which is None if it has none."""
    parts = _WITH_UNIT.fullmatch(cell) if len(cell) < 100 else None
    if parts and parts[2].lower() in UNIT_OF:
        return parts[1], UNIT_OF[parts[2].lower()]
    return cell, None


def _on_a_clock(cell: str) -> tuple[Exact, str] | None:
    """Return a cell's seconds since midnight or since 1970, and its kind of clock, or None."""
    if parts := _TIME_OF_DAY.fullmatch(cell):
        seconds = 3600 * int(parts[1]) + 60 * int(parts[2]) + int(parts[3])
        return seconds + _fraction(parts[4]), TIME_OF_DAY
    if parts := _TIMESTAMP.fullmatch(cell):
        with contextlib.suppress(ValueError):
            # The fraction is kept apart, since `datetime` would cut it to microseconds.
            date, zone = parts["date"].replace("/", "-"), "Z" if parts["utc"] else parts["offset"]
            time = datetime.fromisoformat(
                f"{date}T{parts['hour']:0>2}{parts['minute']}{parts['second'] or ''}{zone or ''}"
            )
            seconds = (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
            kind = "a date with a time zone" if time.tzinfo else "a date with no time zone"
            return seconds + _fraction(parts["decimals"]), kind
    return None


def _fraction(decimals: str | None) -> Exact:
    """Return the exact value of decimals with their mark, such as ".25" or ",25"; 0 for None."""
    return Fraction(f"0.{decimals[1:]}") if decimals else 0
