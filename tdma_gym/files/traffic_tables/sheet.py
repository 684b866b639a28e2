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
        """Return the title of a role's column, as the file writes it."""
        return self.table.header[self.where[role]]

    def name(self, role: str) -> str:
        """Return the title of a role's column, without its unit, case or punctuation."""
        return name_and_unit(self.title(role))[0]

    @property
    def start(self) -> str:
        """The role that gives a packet's release, or a flow's first."""
        return "release" if "release" in self.where else "phase"

    @property
    def end(self) -> str:
        """The role that says when a packet is due."""
        return "life" if "life" in self.where else "deadline"

    def column(self, role: str, default: float | np.ndarray | None = None) -> Floats:
        """Return a role's value in each row, with `default` for a blank or a missing column.

        With no default, a blank raises `InputError`.
        """
        values = self._values.get(role, np.full(len(self.row), np.nan)).astype(float)
        if default is None:
            self.refuse(np.isnan(values), f"{role} is missing")
            return values
        return np.where(np.isnan(values), default, values)

    def blank(self, role: str) -> Bools:
        """Return a mask of the rows that give no value for a role."""
        return np.isnan(self.column(role, np.nan))

    def filled(self, role: str, default: float | np.ndarray, meaning: str) -> Floats:
        """Return a role's values with `default` for blanks, which a note calls `meaning`."""
        if role in self.where and (blanks := self.blank(role).sum()):
            rows = counted(blanks, "row")
            self.notes.append(f"{self.title(role)!r} has no value in {rows}, taken as {meaning}.")
        return self.column(role, default)

    def note_unused(self, roles: Sequence[str], why: str) -> None:
        """Note the columns of these roles, which are known but have no use in this table."""
        if titles := [repr(self.title(role)) for role in roles if role in self.where]:
            self.notes.append(f"Ignored {some(titles)}: {why}.")

    def life_for_blanks(self, role: str) -> float:
        """Return the life that the caller gives, or raise `InputError` if no row needs it."""
        if self.given_life is None or not self.blank(role).any():
            left_out = option("columns", {role: ""})
            raise InputError(
                f"{option('life')} is for rows with no deadline, but {self.title(role)!r} gives "
                f"one in every row; {left_out} leaves that column out"
            )
        return self.given_life

    def common(self, role: str, least: int = 0) -> int | None:
        """Return the one whole number that all rows give for a role, or None if none gives any.

        Rows that differ, or a number under `least`, raise `InputError`.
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
        """Return the kind of time in these roles' columns, or raise `InputError` if they differ."""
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
        """Raise `InputError` if a column of these roles holds a date, and not a length of time."""
        for role in roles:
            for kind, row in self._kinds.get(role, {}).items():
                if kind not in (NUMBER, TIME_OF_DAY):
                    raise InputError(f"row {row}: {role} must be a length of time, not a date")

    def start_clock(self, role: str, *others: str) -> None:
        """Shift the times of `role` and `others` so that the earliest of `role` is slot 0."""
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
        """Return the columns that may mark alarms. A table of packets has none."""
        if "period" not in self.where and not self.options.reads_alarms:
            return []
        found = find_marks(self.table, self.options.columns, self.layout.used)
        for marks in found:
            if self.options.reads_alarms and (marks.is_understood or marks.is_about_timing):
                self.layout.count_as_read(marks.column)
        return found

    def _unit_in_title(self, role: str) -> str | None:
        """Return the unit that a role's title states: None if none, or `UNKNOWN` for a clock."""
        name, unit = name_and_unit(self.title(role))
        return UNKNOWN if unit is None and name in CLOCKS else unit

    def _read_rows(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the rows' numbers in the file, and each role's values.

        Times stay exact until `column` is asked for them, since a clock may be far from 0.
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
        """Return the caller's option `life` in slots, or None if it is not given."""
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
        """Return the number that a row gives for a role, such as a node's index, slots or NaN."""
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
        """Return the unit of a role's time in one row: the title's, or else the row's own."""
        word = cells[self.layout.units[role]] if role in self.layout.units else ""
        if not is_blank(word) and self._units[role] in (None, UNKNOWN):
            return unit_in(word)
        return self._units[role]

    def _is_ours(self, stamp: str) -> bool:
        """Return whether a `format` cell is our stamp, refusing a newer one or a `time_unit`."""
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
