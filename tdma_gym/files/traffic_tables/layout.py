"""Which column of a table of traffic holds what.

An unused column that may have been meant for us is refused, and not passed over.
"""

import difflib
import re
from collections.abc import Collection

from tdma_gym.files.stored import unguard
from tdma_gym.files.tables.numbers import is_number
from tdma_gym.files.tables.roles import unused_notes
from tdma_gym.files.tables.table import Table, as_cell, column_key
from tdma_gym.files.traffic_tables.column_names import (
    CLOCKS,
    TIME_ROLES,
    VAGUE_NODES,
    TrafficColumns,
)
from tdma_gym.files.traffic_tables.times import is_time
from tdma_gym.files.traffic_tables.units import holds_units, name_and_unit
from tdma_gym.support.caller import option

_LABELS = ("", "id", "index", "row", "packet", "packetid", "flow", "flowid", "seq")
_ABOUT_DEADLINES = re.compile("deadline|delay|latency|expir|timeout|transit|^(d|di|dl|ddl)$")
_ABOUT_SENDERS = re.compile("node|src|source|send|talker|transmitter|mote|sensor|device")
_NOT_TIMES = re.compile("size|byte|bits|payload|length|prio|dlc")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}")
# Each role that has a default, and the roles that would stand in for it.
_WITH_DEFAULTS = {
    "deadline": {"deadline", "life"},
    "life": {"deadline", "life"},
    "release": {"release", "phase"},
    "phase": {"release", "phase"},
    "period": {"period"},
    "weight": {"weight"},
    "horizon": {"horizon"},
}
_SAMPLED_ROWS = 1000
_LEAST_LIKENESS = 0.8  # by `difflib`, from which a title may be a role's name, misspelt


class ColumnLayout:
    """The roles of the columns of one table of traffic.

    Attributes:
        where: The index of each role's column.
        units: For each role that is a time, the index of any column that gives its unit.
        used: The indices of all columns that are read.
    """

    def __init__(self, table: Table, columns: TrafficColumns, node_ids: Collection[str]) -> None:
        """Work out which column holds the node, each time and its unit, and the other values.

        Raise `InputError` if two columns compete, or an unused one looks as if it should be read.
        """
        self._table, self._columns, self._node_ids = table, columns, node_ids
        sample = table.first_rows(_SAMPLED_ROWS)
        self._cells = [[row[at] for row in sample if row[at]] for at in range(len(table.header))]
        self._names = [name_and_unit(title)[0] for title in table.header]
        self.where = {
            role: self._unique_column(role, at) for role, at in columns.roles_in(table).items()
        }
        self.where.pop("sporadic", None)  # `find_marks` reads it, and only for flows
        if {"deadline", "life"} <= self.where.keys():
            no_life = option("columns", {"life": ""})
            raise table.header_error(
                f"give either a deadline or a life, not both; {no_life} leaves the life out"
            )
        if "node" not in columns.stated:
            self.where["node"] = self._node_column()
        self.units = self._columns_of_units()
        self.used = {*self.where.values(), *self.units.values()}
        self._unused = [at for at, cells in enumerate(self._cells) if cells and at not in self.used]
        for at in self._unused:
            self._check_has_no_role(at)
            self._check_not_the_node(at)

    def count_as_read(self, column: int) -> None:
        """Mark the column with this index as used, so that no note calls it unused."""
        self.used.add(column)
        self._unused = [at for at in self._unused if at != column]

    def notes(self) -> list[str]:
        """Return notes on the columns that were found by another name, and on the unused ones."""
        header, notes = self._table.header, []
        renamed = [
            f"{role} is {header[at]!r}"
            for role, at in self.where.items()
            if role not in (*self._columns.stated, "destination")
            and self._names[at] not in (role, TrafficColumns.ROLES[role][0])
        ]
        if renamed:
            notes.append(f"Of the columns, {', '.join(renamed)}; {option('columns')} names others.")
        for note in unused_notes(self._table, self.used):
            notes.append(f"{note} Every packet takes one slot to send.")
        return notes

    def unused_clock(self) -> str | None:
        """Return the title of an unused column that gives the times of a log, or None."""
        for at in self._unused:
            if self._names[at] in CLOCKS and len(set(filter(is_time, self._cells[at]))) > 1:
                return self._table.header[at]
        return None

    def unused_times(self) -> str | None:
        """Return the title of an unused column whose numbers may be lengths of time, or None."""
        for at in self._unused:
            name = self._names[at]
            is_other = name in _LABELS or _NOT_TIMES.search(name)
            if not is_other and any(cell[0].isdigit() or is_time(cell) for cell in self._cells[at]):
                return self._table.header[at]
        return None

    def unused_dates(self) -> str | None:
        """Return the title of an unused column that gives more than one day, or None."""
        for at in self._unused:
            cells = self._cells[at]
            is_date = self._names[at] in ("date", "day") or _DATE.fullmatch(cells[0])
            if is_date and len({row[at] for _, row in self._table.rows() if row[at]}) > 1:
                return self._table.header[at]
        return None

    def _unique_column(self, role: str, at: int) -> int:
        """Return the index of the column to read as `role`, among those titled like column `at`.

        The caller tells `period (ms)` from `period (slots)` by naming the whole title. If several
        remain, raise `InputError`.
        """
        header = self._table.header
        key = column_key(header[at])[0]
        alike = [column for column, title in enumerate(header) if column_key(title)[0] == key]
        named = [column for column in alike if header[column] == self._columns.named.get(role)]
        if len(named or alike) == 1:
            return (named or alike)[0]
        first, second = header[alike[0]], header[alike[1]]
        if first == second:
            raise self._table.header_error(f"two columns are {first!r}")
        choice = option("columns", {role: first})
        raise self._table.header_error(
            f"two columns are {first!r} and {second!r}; choose one, as in {choice}"
        )

    def _node_column(self) -> int:
        """Return the index of the column of senders, which is `id` if only that names nodes.

        A column such as `tx` may hold a remark, while `id` holds the nodes' names.
        """
        at = self.where["node"]
        if "id" in self._names and not any(map(self._is_node, self._cells[at])):
            ids = self._cells[self._names.index("id")]
            if all(map(self._is_node, ids)) and not all(map(is_number, ids)):
                return self._names.index("id")
        return at

    def _is_node(self, cell: str) -> bool:
        """Return whether a cell holds the id of one of the network's nodes."""
        return as_cell(unguard(cell)) in self._node_ids

    def _columns_of_units(self) -> dict[str, int]:
        """Return, for each time such as "period", the index of any column that gives its unit.

        That is its own, like `period_unit`, or else a column `unit`. The latter is dropped from
        `where` if the caller did not name it and it holds no units of time.
        """
        is_guessed = "unit" in self.where.keys() - self._columns.stated
        if is_guessed and not holds_units(self._cells[self.where["unit"]]):
            del self.where["unit"]
        units = {}
        for role in self.where.keys() & TIME_ROLES:
            name = self._names[self.where[role]]
            own = [
                at for at, key in enumerate(self._names) if key in (f"{name}unit", f"{name}units")
            ]
            if own:
                units[role] = own[0]
            elif "unit" in self.where:
                units[role] = self.where["unit"]
        return units

    def _check_has_no_role(self, at: int) -> None:
        """Raise `InputError` if the unused column `at` seems meant for a time, unit or weight."""
        if role := self._role_it_resembles(at):
            header = self._table.header
            title = header[at]
            title_now = header[self.where[role]] if role in self.where else ""
            as_role = option("columns", {role: title})
            as_now = option("columns", {role: title_now})
            raise self._table.header_error(
                f"{title!r} looks like the column {role!r}, but is not read as it: give "
                f"{as_role}, or {as_now} to leave it out"
            )

    def _role_it_resembles(self, at: int) -> str | None:
        """Return what the unused column `at` seems to hold, such as "period" or "unit", or None.

        Only a value counts that would otherwise get its default, or come from a more vaguely named
        column.
        """
        name, cells, stated = self._names[at], self._cells[at], self._columns.stated
        settled = self.where.keys() | stated
        has_unit = "unit" in settled or bool(self.units)
        if name.endswith(("unit", "units")) and not has_unit and holds_units(cells):
            return "unit"
        if not any(map(is_time, cells)):
            return None
        # A `lifetime` may be a battery's, and a `ttl` may count hops.
        life = self._names[self.where["life"]] if "life" in self.where.keys() - stated else None
        if "deadline" in name and life in ("lifetime", "ttl"):
            return "life"
        for role, stand_ins in _WITH_DEFAULTS.items():
            names = TrafficColumns.ROLES[role]
            is_near = (
                name.startswith(names)
                or difflib.get_close_matches(name, names, n=1, cutoff=_LEAST_LIKENESS)
                or (role == "life" and _ABOUT_DEADLINES.search(name))
            )
            if is_near and not settled & stand_ins:
                return role
        return None

    def _check_not_the_node(self, at: int) -> None:
        """Raise `InputError` if the unused column `at` may hold the senders.

        That is so where they are read from an `id` or a `task`, which may only label the rows.
        """
        node, name, cells = self.where["node"], self._names[at], self._cells[at]
        if "node" in self._columns.stated or self._names[node] not in VAGUE_NODES:
            return
        if self._names[node] == "id" and name not in _LABELS and all(map(is_number, cells)):
            holds = "numbers"
        elif _ABOUT_SENDERS.search(name) and all(map(self._is_node, cells)):
            holds = "nodes' ids"
        else:
            return
        if cells != self._cells[node]:
            header = self._table.header
            as_node = option("columns", {"node": "NAME"})
            raise self._table.header_error(
                f"{header[node]!r} may only number the rows, and {header[at]!r} holds {holds} too: "
                f"say which is the sender with {as_node}"
            )
