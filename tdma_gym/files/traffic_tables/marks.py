"""The columns of a table of flows that mark a row as an alarm, or as periodic."""

import re
from collections.abc import Collection
from typing import NamedTuple

from tdma_gym.files.tables.numbers import NO, YES, is_blank
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.files.traffic_tables.column_names import TrafficColumns

ALARM, PERIODIC, UNCLEAR, UNMARKED = "alarm", "periodic", "unclear", "unmarked"

# These speak of timing in any column. An "alarm" or an "event" may be just a flow's name.
_SPORADIC_WORDS = {"sporadic", "aperiodic", "nonperiodic", "acyclic", "noncyclic"}
_SPORADIC_WORDS |= {"eventdriven", "eventtriggered", "eventbased"}
_ALARM_WORDS = _SPORADIC_WORDS | {"alarm", "alarms", "alert", "event", "events", "spontaneous"}
_ALARM_WORDS |= {"onevent", "onchange", "ondemand", "async", "asynchronous"}
_PERIODIC_WORDS = {"periodic", "periodical", "cyclic", "timetriggered", "isochronous"}
_NEGATIONS = {"no", "not", "non"}
_KIND_TITLE = re.compile(r".*(type|kind|class|category|mode|pattern|trigger|timing)|traffic")


class Marks(NamedTuple):
    """A column that may tell alarms from periodic flows.

    Attributes:
        column: Its index among the table's columns.
        cells: Its text in each row.
        meanings: For each row, one of ALARM, PERIODIC, UNCLEAR and UNMARKED.
        is_about_timing: Whether it is surely about timing. A `type` may as well be a sensor's.
    """

    column: int
    title: str
    cells: list[str]
    meanings: list[str]
    is_about_timing: bool

    @property
    def is_understood(self) -> bool:
        """Whether the column marks any row as an alarm or as periodic."""
        return ALARM in self.meanings or PERIODIC in self.meanings


def names_an_alarm(cell: str) -> bool:
    """Return whether a cell has words such as "sporadic" or "on event", and no number."""
    return not any(map(str.isdigit, cell)) and _meaning_of_words(cell) == ALARM


def find_marks(table: Table, columns: TrafficColumns, used: Collection[int]) -> list[Marks]:
    """Return the columns that may say which flows are alarms, with what they say of each row.

    That is the one that the caller names as `sporadic`, or else each likely one that is not `used`.
    """
    is_named = "sporadic" in columns.named
    if is_named:
        named = columns.roles_in(table).get("sporadic")
        searched = [] if named is None else [named]
    else:
        searched = [at for at, title in enumerate(table.header) if at not in used and title != "-"]
    rows = [cells for _, cells in table.rows()] if searched else []
    found = [
        _marks_in(at, table.header[at], [row[at] for row in rows], is_named) for at in searched
    ]
    return [marks for marks in found if marks is not None]


def _marks_in(column: int, title: str, cells: list[str], is_named: bool) -> Marks | None:
    """Return what a column says of each flow: alarm, periodic, unclear or unmarked.

    The result is None if neither its title nor its cells suggest that it tells these apart, unless
    the caller named it for that (`is_named`).
    """
    name = column_key(title)[0].removeprefix("is")
    texts = {cell for cell in cells if not is_blank(cell)}
    if name in _PERIODIC_WORDS:
        answers = dict.fromkeys(YES, PERIODIC) | dict.fromkeys(NO, ALARM)
        if texts and all(text.lower() in YES for text in texts):
            answers[""] = ALARM  # only the periodic rows are ticked
    elif name in _ALARM_WORDS or is_named:
        answers = dict.fromkeys(YES, ALARM) | dict.fromkeys(NO, UNMARKED)
    elif _KIND_TITLE.fullmatch(name) or any(_words_in(text) & _SPORADIC_WORDS for text in texts):
        answers = {}
    else:
        return None
    meaning_of = {cell: answers.get(cell.lower()) or _meaning_of_words(cell) for cell in set(cells)}
    names_periodic_rows = any(_words_in(text) & _PERIODIC_WORDS for text in texts)
    is_about_timing = (
        is_named
        or name in _SPORADIC_WORDS | _PERIODIC_WORDS
        or (names_periodic_rows and bool(_KIND_TITLE.fullmatch(name)))
    )
    return Marks(column, title, cells, [meaning_of[cell] for cell in cells], is_about_timing)


def _meaning_of_words(cell: str) -> str:
    """Return `ALARM` for text such as "sporadic", and `PERIODIC` for such as "Cyclic".

    A blank is `UNMARKED`. Anything else, such as "Cyclic and event" or "not periodic", is
    `UNCLEAR`.
    """
    if is_blank(cell):
        return UNMARKED
    words = _words_in(cell)
    if column_key(cell)[0] in _ALARM_WORDS:
        return ALARM
    says_alarm, says_periodic = bool(words & _ALARM_WORDS), bool(words & _PERIODIC_WORDS)
    if words & _NEGATIONS or says_alarm == says_periodic:
        return UNCLEAR
    return ALARM if says_alarm else PERIODIC


def _words_in(cell: str) -> set[str]:
    """Return a cell's words in lower case, and all of them joined, as "on change" may be."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell[:100])
    words = re.findall(r"[a-z]+", spaced.lower())
    return {*words, "".join(words)}
