"""Which rows of a table of flows are alarms: those with no period, and those marked as sporadic."""

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.tables.wording import counted, some
from tdma_gym.files.traffic_tables.marks import ALARM, PERIODIC, UNCLEAR, Marks
from tdma_gym.files.traffic_tables.sheet import Sheet
from tdma_gym.support.arrays import Bools
from tdma_gym.support.caller import option


def rows_without_period(sheet: Sheet) -> Bools:
    """Return a mask of the rows whose period is blank, 0, or a word such as "sporadic"."""
    return sheet.column("period", 0) == 0


def read_alarms(sheet: Sheet) -> Bools:
    """Return a mask of the flows that may release at any time: sporadic, or with no period.

    The table's notes gain how that was told. Raise `InputError` if a row has neither a period nor a
    deadline, its kind is unclear or contradicts its period, or an unused column may be the period.
    """
    has_no_period = rows_without_period(sheet)
    if "period" not in sheet.where:
        _check_period_is_not_overlooked(sheet)
    if has_no_period.any():
        _check_deadlines(sheet, has_no_period)
        sheet.notes.append(
            f"There is no period in {_rows_in_words(sheet, has_no_period)}. Such a flow is an "
            "alarm: it may release at any time, and its releases are taken to be at least one "
            "life apart."
        )
    is_alarm = has_no_period.copy()
    for marks in sheet.marks:
        marked = _rows_that_are(ALARM, marks) & ~has_no_period
        is_alarm |= marked
        if marked.any():
            sheet.notes.append(
                f"{marks.title!r} marks {_rows_in_words(sheet, marked)} as sporadic. Such a flow "
                "is an alarm: it may release at any time, and its period is the least time "
                "between its releases."
            )
        sheet.refuse(
            _rows_that_are(PERIODIC, marks) & has_no_period,
            f"{marks.title!r} says that this flow is periodic, but it has no period",
        )
    for marks in sheet.marks:
        _report_unclear(sheet, marks, _rows_that_are(UNCLEAR, marks) & ~is_alarm)
    return is_alarm


def play_alarms_as_periodic(sheet: Sheet) -> None:
    """Add a note that flows marked as sporadic will release once in every period.

    A row with no period raises `InputError`, since an episode needs to know every release.
    """
    sheet.refuse(
        rows_without_period(sheet),
        "the period must be at least one slot. Messages that are sent only on events have no "
        "releases to play: give the least time between them as the period, or list them in a "
        "table of packets. Only plan and recheck, and read_flows in Python, take them as alarms",
    )
    for marks in sheet.marks:
        marked = _rows_that_are(ALARM, marks)
        if marked.any():
            sheet.notes.append(
                f"{marks.title!r} marks {_rows_in_words(sheet, marked)} as sporadic, but such a "
                "flow is played as periodic here: it releases once in every period."
            )


def _rows_that_are(meaning: str, marks: Marks) -> Bools:
    """Return a mask of the rows that a column of flows' kinds calls `meaning`, such as `ALARM`."""
    return np.array(marks.meanings) == meaning


def _rows_in_words(sheet: Sheet, rows: Bools) -> str:
    """Return words such as "2 rows (door, smoke)", which name the rows' nodes."""
    nodes = dict.fromkeys(sheet.net.node_ids[node] for node in sheet.node[rows])
    return f"{counted(rows.sum(), 'row')} ({some(list(nodes), 4)})"


def _check_deadlines(sheet: Sheet, has_no_period: Bools) -> None:
    """Raise `InputError` if a row has no period and no deadline, and the caller gives no life."""
    if sheet.given_life is None:
        sheet.refuse(
            has_no_period & sheet.blank(sheet.end),
            "with no period this flow is an alarm, which needs a deadline: give one in the "
            f"table, or with {option('life')}",
        )


def _check_period_is_not_overlooked(sheet: Sheet) -> None:
    """Raise `InputError` if a table with no period has an unused column that may be one.

    Nothing is raised if the caller has said that there is no period.
    """
    title = sheet.layout.unused_times()
    if title is not None and "period" not in sheet.options.columns.stated:
        as_period = option("columns", {"period": title})
        as_alarms = option("columns", {"period": ""})
        raise sheet.options.columns.refusal(
            sheet.table,
            f"no period. If {title!r} is the time between releases, give {as_period} and if all "
            f"rows are alarms with no period, {as_alarms}",
        )


def _report_unclear(sheet: Sheet, marks: Marks, unclear: Bools) -> None:
    """Report the `unclear` rows, of which a column does not say whether they are periodic.

    Raise `InputError` if the column is surely about timing, and otherwise add a note to `sheet`.
    """
    if not unclear.any():
        return
    first = int(unclear.argmax())
    cell = marks.cells[first][:40]
    if marks.is_about_timing:
        left_out = option("columns", {"sporadic": ""})
        raise InputError(
            f"row {sheet.row[first]}: {marks.title!r} is {cell!r}, which does not say whether the "
            f"flow is an alarm: write periodic or sporadic. {left_out} leaves the column out"
        )
    sheet.notes.append(
        f"In {counted(unclear.sum(), 'row')}, {marks.title!r} has a value such as {cell!r}, which "
        "was taken for a periodic flow. To mark an alarm, write sporadic."
    )
