"""The rows of a table of traffic, as columns of numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.stored import Format, unguard
from tdma_gym.files.tables.numbers import NumberReader, is_blank
from tdma_gym.files.tables.table import Table, as_cell, nodes_by_cell
from tdma_gym.files.tables.wording import counted, some
from tdma_gym.files.traffic_tables.column_names import CLOCKS, TIME_ROLES, TrafficColumns
from tdma_gym.files.traffic_tables.layout import ColumnLayout
from tdma_gym.files.traffic_tables.marks import Marks, find_marks, names_an_alarm
from tdma_gym.files.traffic_tables.times import NUMBER, TIME_OF_DAY, TimeReader
from tdma_gym.files.traffic_tables.units import UNKNOWN, name_and_unit, unit_in
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Floats
from tdma_gym.support.caller import option
from tdma_gym.traffic.packets import check_traffic_size

TRAFFIC = Format("tdma-gym-traffic", 1)
WARNING = "Warning: "  # begins a note that Python also gives as a `UserWarning`
ANSWERS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}


@dataclass(frozen=True)
class TrafficFileOptions:
    """The arguments of `read_traffic` that the reader of tables needs."""

    columns: TrafficColumns
    decimal: str | None
    horizon: int | None
    slot_ms: float | None
    time_unit: str | None
    life: str | None
    reads_alarms: bool = False  # as `read_flows` does; an episode cannot play them


class Sheet:
    """A table of traffic as a column of numbers for each role, with times in slots.

    A blank is NaN. The column of `destination` is 1 where that is not the node's sink, and that of
    `format` is 1 where the row has our stamp.

    Attributes:
        where: The index of each role's column in the table.
        row: The number in the file of each row.
        node: The index of each row's sender.
        marks: The columns that may mark alarms.
        given_life: The caller's life in slots for rows with no deadline, or None.
        notes: What has been assumed or ignored so far. Later steps add to it.
    """

    def __init__(
        self, table: Table, net: Network, options: TrafficFileOptions, notes: list[str]
    ) -> None:
        """Find the table's columns, and read every row into numbers, with times in slots.

        `notes` is kept, and gains what is assumed. An unclear column or a bad value raises
        `InputError`.
        """
        self.table, self.net, self.options, self.notes = table, net, options, notes
        self._nodes = nodes_by_cell(net.node_ids)
        self.layout = ColumnLayout(table, options.columns, self._nodes)
        self.where = self.layout.where
        self.marks = self._find_marks()
        notes += self.layout.notes()
        self._number = NumberReader(table.delimiter, options.decimal)
        self._time = TimeReader(self._number, options.slot_ms, options.time_unit)
        self._units = {role: self._unit_in_title(role) for role in self.where if role in TIME_ROLES}
        self._kinds: dict[str, dict[str, int]] = {role: {} for role in self._units}
        self.row, self._values = self._read_rows()
        self.node = self._values["node"].astype(int)
        self._number.finish(often_whole=options.slot_ms is not None)
        self.given_life = self._read_given_life()
        notes += self._time.finish()

    def title(self, role: str) -> str:
        """Return the file's own title for the column that is read as `role`, such as "period"."""
        return self.table.header[self.where[role]]

    def name(self, role: str) -> str:
        """Return the title of the column read as `role`, without its unit, case or punctuation."""
        return name_and_unit(self.title(role))[0]

    @property
    def start(self) -> str:
        """Which column says when packets start: "release" if the table has one, or else "phase"."""
        return "release" if "release" in self.where else "phase"

    @property
    def end(self) -> str:
        """Which column says when a packet is due: "life" if there is one, or else "deadline"."""
        return "life" if "life" in self.where else "deadline"

    def column(self, role: str, default: float | np.ndarray | None = None) -> Floats:
        """Return each row's number for `role`, such as "period", or `default` where it has none.

        With no default, a blank raises `InputError`.
        """
        values = self._values.get(role, np.full(len(self.row), np.nan)).astype(float)
        if default is None:
            self.refuse(np.isnan(values), f"{role} is missing")
            return values
        return np.where(np.isnan(values), default, values)

    def blank(self, role: str) -> Bools:
        """Return a mask of the rows that give no value for `role`, such as "deadline"."""
        return np.isnan(self.column(role, np.nan))

    def filled(self, role: str, default: float | np.ndarray, meaning: str) -> Floats:
        """Return each row's number for `role`, such as "weight", or `default` where it has none.

        If the column exists and has blanks, add a note, in which `meaning` words the default.
        """
        if role in self.where and (blanks := self.blank(role).sum()):
            rows = counted(blanks, "row")
            self.notes.append(f"{self.title(role)!r} has no value in {rows}, taken as {meaning}.")
        return self.column(role, default)

    def note_unused(self, roles: Sequence[str], why: str) -> None:
        """Add a note that any columns for `roles`, such as "target", are ignored, and `why`."""
        if titles := [repr(self.title(role)) for role in roles if role in self.where]:
            self.notes.append(f"Ignored {some(titles)}: {why}.")

    def life_for_blanks(self, role: str) -> float:
        """Return the life in slots that the caller gives for rows whose column `role` is blank.

        Raise `InputError` if there is no such row, or no such life.
        """
        if self.given_life is None or not self.blank(role).any():
            left_out = option("columns", {role: ""})
            raise InputError(
                f"{option('life')} is for rows with no deadline, but {self.title(role)!r} gives "
                f"one in every row; {left_out} leaves that column out"
            )
        return self.given_life

    def common(self, role: str, least: int = 0) -> int | None:
        """Return the one whole number in the column `role`, such as "horizon", or None if blank.

        Rows that differ, or a number under `least`, raise `InputError`. So does a fraction.
        """
        values, given = self.column(role, least), ~self.blank(role)
        if not given.any():
            return None
        first = values[given][0]
        self.refuse(values % 1 != 0, f"{role} must be a whole number of slots")
        self.refuse(values < least, f"{role} must be at least {least}")
        self.refuse(given & (values != first), f"{role} differs from an earlier row's")
        return int(first)

    def clock(self, *roles: str) -> str:
        """Return the kind of time in the columns `roles`: a number, a time of day or a date.

        The kind is in words, as messages have it. Columns that mix kinds raise `InputError`.
        """
        kinds = {kind: row for role in roles for kind, row in self._kinds.get(role, {}).items()}
        if len(kinds) > 1:
            (first, row), (second, other_row) = list(kinds.items())[:2]
            as_life = option("columns", {"life": "NAME"})
            hint = f"; if the deadline counts from the release, give {as_life}"
            raise InputError(
                f"row {other_row}: {' and '.join(roles)} must be on one clock, but here is "
                f"{second}, and in row {row} {first}{hint if 'deadline' in roles else ''}"
            )
        return next(iter(kinds), NUMBER)

    def check_durations(self, *roles: str) -> None:
        """Raise `InputError` if a column among `roles`, such as "period", holds a date."""
        for role in roles:
            for kind, row in self._kinds.get(role, {}).items():
                if kind not in (NUMBER, TIME_OF_DAY):
                    raise InputError(f"row {row}: {role} must be a length of time, not a date")

    def start_clock(self, role: str, *others: str) -> None:
        """Shift the times in the columns `role` and `others`, so that the first of `role` is 0.

        The stored values are changed, and a note says which time became slot 0.
        """
        given = np.flatnonzero(~self.blank(role))
        first = given[self._values[role][given].argmin()]
        origin = self._values[role][first]
        for shifted in (role, *others):
            self._values[shifted] = self._values[shifted] - origin
        row = self.row[first]
        cell = next(cells[self.where[role]] for at, cells in self.table.rows() if at == row)
        self.notes.append(f"Slot 0 begins at the first release, which is {cell} in row {row}.")

    def keep(self, rows: Bools) -> None:
        """Drop all rows but those in this mask."""
        self.row, self.node = self.row[rows], self.node[rows]
        self._values = {role: values[rows] for role, values in self._values.items()}

    def refuse(self, wrong: Bools, cause: str) -> None:
        """Raise `InputError` with this cause at the first row in the mask `wrong`, if any."""
        if wrong.any():
            raise InputError(f"row {self.row[wrong.argmax()]}: {cause}")

    def _find_marks(self) -> list[Marks]:
        """Return the columns that may say which flows are alarms. A table of packets has none.

        Where alarms are read, those that do say so no longer count as unused.
        """
        if "period" not in self.where and not self.options.reads_alarms:
            return []
        found = find_marks(self.table, self.options.columns, self.layout.used)
        for marks in found:
            if self.options.reads_alarms and (marks.is_understood or marks.is_about_timing):
                self.layout.count_as_read(marks.column)
        return found

    def _unit_in_title(self, role: str) -> str | None:
        """Return the unit that the title of the column `role` states, or None if it states none.

        A log's clock with no unit, such as `timestamp`, gives `UNKNOWN`.
        """
        name, unit = name_and_unit(self.title(role))
        return UNKNOWN if unit is None and name in CLOCKS else unit

    def _read_rows(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the rows' numbers in the file, and the values of each column that is read.

        Times stay exact fractions, since a clock may be far from 0. A bad value, no rows or too
        many raise `InputError`.
        """
        rows: list[int] = []
        values: dict[str, list[float | Fraction]] = {
            role: [] for role in self.where if role != "unit"
        }
        for row, cells in self.table.rows():
            rows.append(row)
            check_traffic_size(len(rows) - self.net.nodes, 1)
            for role, column in values.items():
                column.append(self._value(role, cells, row))
        if not rows:
            raise InputError("the table has a header, but no rows")
        return np.array(rows), {role: np.array(column, object) for role, column in values.items()}

    def _read_given_life(self) -> float | None:
        """Return the caller's option `life` in slots, or None if it is not given.

        Raise `InputError` if it is no length of time, or is under one slot.
        """
        if self.options.life is None:
            return None
        try:
            life, kind = self._time(self.options.life, option("life"), None, 0)
        except InputError as error:
            raise InputError(str(error).removeprefix("row 0: ")) from None
        if kind not in (NUMBER, TIME_OF_DAY) or life < 1:
            raise InputError(f"{option('life')} must be at least one slot, not {self.options.life}")
        return float(life)

    def _value(self, role: str, cells: list[str], row: int) -> float | Fraction:
        """Return the number in a row's column `role`: a node's index, slots, a flag or a value.

        A blank is NaN, and a bad value raises `InputError`. A destination gives whether it differs
        from the node's sink. For a time, its kind, such as a date, is recorded too.
        """
        cell = cells[self.where[role]]
        if role == "node":
            return self._node_index(as_cell(unguard(cell)), row)
        if role == "destination":
            return self._is_elsewhere(as_cell(unguard(cell)), int(self._value("node", cells, row)))
        if is_blank(cell) or (role == "period" and names_an_alarm(cell)):
            return math.nan
        if role in TIME_ROLES:
            slots, kind = self._time(cell, self.title(role), self._unit_in_row(cells, role), row)
            self._kinds[role].setdefault(kind, row)
            return slots
        if role == "announced":
            if cell.lower() not in ANSWERS:
                raise InputError(f"row {row}: announced must be yes or no, not {cell[:40]!r}")
            return ANSWERS[cell.lower()]
        if role == "format":
            return self._is_ours(cell)
        if role == "target" and cell.endswith("%"):
            return self._number(cell.rstrip("% "), role, row) / 100
        return self._number(cell, role, row)

    def _unit_in_row(self, cells: list[str], role: str) -> str | None:
        """Return the unit of a row's time `role`: its title's, else the row's own, else None.

        A log's clock with no unit in either gives `UNKNOWN`.
        """
        word = cells[self.layout.units[role]] if role in self.layout.units else ""
        if not is_blank(word) and self._units[role] in (None, UNKNOWN):
            return unit_in(word)
        return self._units[role]

    def _is_ours(self, stamp: str) -> bool:
        """Return whether a row's `format` text says that `write_traffic` wrote it.

        If so, an unknown version, or a `time_unit` other than slots, raises `InputError`.
        """
        name, _, version = stamp.partition("/")
        if name != TRAFFIC.name:
            return False
        TRAFFIC.check_version(int(version) if version.isdecimal() else version)
        if self.options.time_unit not in (None, "slots"):
            raise InputError("time_unit does not apply to saved traffic, which counts slots")
        return True

    def _is_elsewhere(self, destination: str, node: int) -> bool:
        """Return whether a row gives a destination that is not its node's sink."""
        sink = as_cell(self.net.sink_ids[self.net.cluster[node]])
        is_given = not is_blank(destination) or destination in self._nodes
        return is_given and sink not in (destination, _out_of_list(destination))

    def _node_index(self, name: str, row: int) -> int:
        """Return the index of the node with this id, or raise `InputError` about the row."""
        if not name:
            raise InputError(f"row {row}: node is missing")
        for spelling in (name, _out_of_list(name)):
            if spelling in self._nodes:
                return self._nodes[spelling]
        if name in map(as_cell, self.net.sink_ids):
            raise InputError(f"row {row}: {name!r} is a sink, and only nodes send")
        known = ", ".join(map(repr, self.net.node_ids[:3]))
        as_node = option("columns", {"node": "NAME"})
        raise InputError(
            f"row {row}: the network has no node {name[:40]!r}; its first are {known}. "
            f"If {self.title('node')!r} is not the sender, give {as_node}"
        )


def _out_of_list(cell: str) -> str:
    """Return the id in a list of one, such as [7] or ['a'], and any other cell as it is.

    Tables of streams write their talkers and listeners so.
    """
    return cell[1:-1].strip("'\" ") if cell.startswith("[") and cell.endswith("]") else cell
