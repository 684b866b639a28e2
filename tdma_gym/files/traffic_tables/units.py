"""The words for units of time, and how a table's header gives them."""

import re

from tdma_gym.files.tables.table import column_key

_WORDS = {
    "slots": ("slot", "timeslot", "timeslots"),
    "ns": ("nsec", "nanos", "nanosecond", "nanoseconds"),
    "us": ("\u00b5s", "\u03bcs", "usec", "micros", "microsecond", "microseconds"),
    "ms": ("msec", "millis", "millisecond", "milliseconds"),
    "s": ("sec", "secs", "second", "seconds"),
    "min": ("mins", "minute", "minutes"),
    "h": ("hr", "hrs", "hour", "hours"),
}
UNIT_OF = {word: unit for unit, words in _WORDS.items() for word in (unit, *words)}
SLOT_COUNTERS = ("asn", "slot", "timeslot")
UNKNOWN = "unknown"  # the unit of a clock that states none: it may not be taken to count slots

# Units that we do not convert. `--time-unit` cannot stand in for one, as it can for "ticks".
_LONG_UNITS = ("d", "day", "days", "week", "weeks", "months", "years")
_OTHER_MEASURES = ("hz", "khz", "pct", "percent", "periods", "slotframes", "superframes")
# A title such as `deadline (% of period)` or `period x10ms`: its name, and that unit.
_PERCENT_OR_MULTIPLE = re.compile(
    rf"(.+?)[ _]?(?:[(\[] ?x? ?)?(%.*?|(?<=[ _(\[x])\d[\d.,]* ?(?:{'|'.join(UNIT_OF)}))[)\]]?"
)


def name_and_unit(title: str) -> tuple[str, str | None]:
    """Return a title in lower case without punctuation or unit, and that unit or None.

    Each of `Period [ms]`, `period_ms` and `periodMs` gives ("period", "ms").
    """
    if parts := _PERCENT_OR_MULTIPLE.fullmatch(title[:100].lower()):
        return column_key(parts[1])[0], parts[2]
    key, unit = column_key(title)
    if unit is not None:
        return key, UNIT_OF.get(unit, unit)
    if key in SLOT_COUNTERS:
        return key, "slots"
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title[:100]).lower())
    if len(words) < 2 or not _is_unit_suffix(words[-1]):
        return key, None
    return "".join(words[:-2] if words[-2] == "in" else words[:-1]), unit_in(words[-1])


def unit_in(cell: str) -> str:
    """Return the unit in a cell that holds nothing else: "s" for `sec`, and "ms" for `[ms]`."""
    word = cell.strip("()[] ").lower()
    return UNIT_OF.get(word, word)


def is_foreign(unit: str) -> bool:
    """Return whether a unit is surely one that we do not convert: `days`, `Hz`, `%`, `10 ms`."""
    return unit in (*_LONG_UNITS, *_OTHER_MEASURES) or bool(re.match(r"[%\d]", unit))


def holds_units(cells: list[str]) -> bool:
    """Return whether most cells are units of time, and not those of the sensors' readings."""
    of_time = sum(unit_in(cell) in (*UNIT_OF, *_LONG_UNITS, "ticks") for cell in cells)
    return of_time > len(cells) / 2


def _is_unit_suffix(word: str) -> bool:
    """Return whether the last word of a title is a unit.

    Some units end a title in another sense, as in `period_min`, `time_of_day` and `task_d`.
    """
    return word not in ("min", "day", "d") and word in (*UNIT_OF, *_LONG_UNITS, *_OTHER_MEASURES)
