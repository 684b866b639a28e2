"""The columns of a table of traffic: their common names, and what to say of those left over."""

import difflib
import re
import shlex
from collections.abc import Iterable

from tdma_gym.errors import InputError
from tdma_gym.files.tables.columns import RECEIVERS, SENDERS, Columns, Spellings, needing
from tdma_gym.files.tables.numbers import is_number
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.files.tables.wording import some
from tdma_gym.files.traffic_tables.times import SLOT_COUNTERS, UNIT_OF, is_time, name_and_unit

RATE_COLUMNS = ("node_chance", "node_life", "node_weight")
TIME_ROLES = ("release", "phase", "deadline", "life", "period", "horizon")
NEEDS = "packets need the columns node, release and deadline; flows need node and period"

# These may name a row as well as its sender, so any other name for the node comes first.
_VAGUE_NODES = ("id", "deviceid", "deveui", "devaddr", "task", "taskid", "taskname", "name")
# A log's clock, which says nothing about a flow. It needs a unit, unless its name says slots.
CLOCKS = (
    *SLOT_COUNTERS,
    *("time", "timestamp", "datetime", "receivedat", "sentat", "txtime", "sendtime", "gentime"),
)
_ROLES: Spellings = {
    "node": (
        *("node", "nodeid", "src", "source", "sender", "mote", "mac", "device", "sensor"),
        *SENDERS,
        *("moteid", "sensorid", "talker", "publisher", "ecu", *_VAGUE_NODES),
    ),
    "destination": (*RECEIVERS, "destinationnode", "listener", "sink", "sinkid", "gateway"),
    "release": ("release", "releaseslot", "releasetime", "arrival", "arrivaltime"),
    "phase": ("phase", "offset", "start", "starttime", "startoffset", "initialoffset"),
    "deadline": ("deadline", "absolutedeadline", "due"),
    "life": (
        *("life", "lifetime", "relativedeadline", "ttl", "maxdelay", "maxlatency"),
        *("delaybound", "latencybound", "delaybudget"),
    ),
    "period": ("period", "interval", "cycletime", "periodicity", "genmsgcycletime"),
    "weight": ("weight",),
    "unit": ("timeunit", "unit", "units"),
    "horizon": ("horizon",),
    "announced": ("announced",),
    "format": ("format",),
    **{name: (name.replace("_", ""),) for name in RATE_COLUMNS},
}
_LABELS = ("", "id", "index", "row", "packet", "packetid", "flow", "flowid", "seq")
_ABOUT_DEADLINES = re.compile("deadline|delay|latency|expir|timeout")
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


class TrafficColumns(Columns):
    """The columns of a table of packets or of periodic flows."""

    ROLES = _ROLES

    def common_names(self, table: Table, roles: Spellings) -> Spellings:
        """A time's name may end in its unit."""
        names = {column_key(title)[0]: name_and_unit(title)[0] for title in table.header}
        found = dict(roles)
        if not any(self._has(role, names.values()) for role in ("period", "phase")):
            found["release"] += CLOCKS
        for role in TIME_ROLES:
            found[role] = tuple(
                key for known in found[role] for key, name in names.items() if known in (key, name)
            )
        return found

    def _has(self, role: str, names: Iterable[str]) -> bool:
        if role in self.named:
            return bool(self.named[role])
        return any(name in _ROLES[role] for name in names)

    def missing(self, table: Table) -> list[str]:
        """The roles that the table lacks to be one of packets or of flows."""
        found = self.roles_in(table).keys()
        is_timed = found & {"period", "release", "phase"}
        return [role for role, has in (("node", "node" in found), ("period", is_timed)) if not has]

    def is_header(self, table: Table) -> bool:
        return not self.missing(table) and not self.absent(table)

    def lacking(self, table: Table) -> InputError:
        missing = self.missing(table)
        if missing == ["node"]:
            return self.refusal(table, needing("packets and flows", missing))
        if missing == ["period"]:
            cause = f"{needing('flows', missing)}, or for packets release=NAME"
            return self.refusal(table, cause)
        return self.refusal(
            table, f"{NEEDS}; say which they are, as in --columns node=NAME,period=NAME"
        )


def find_columns(table: Table, columns: TrafficColumns, notes: list[str]) -> dict[str, int]:
    """Where each role is. A column that may have been meant for one is not passed over."""
    where = table.unique_columns(columns.spellings(table, _ROLES))
    sample = table.first_rows(_SAMPLED_ROWS)
    cells = [[row[at] for row in sample if row[at]] for at in range(len(table.header))]
    if "unit" in where.keys() - columns.stated and not _holds_units(cells[where["unit"]]):
        del where["unit"]
    if {"deadline", "life"} <= where.keys():
        raise table.header_error(
            "give either a deadline or a life, not both; --columns life= leaves the life out"
        )
    unused = [at for at in range(len(table.header)) if at not in where.values()]
    settled = where.keys() | columns.stated
    for at in unused:
        title = table.header[at]
        if role := _role_it_resembles(title, cells[at], settled):
            raise table.header_error(
                f"{title!r} looks like the column {role!r}, but is not read as it: give "
                f"--columns {role}={shlex.quote(title)}, or --columns {role}= to leave it out"
            )
        if "node" not in columns.stated:
            _check_not_the_node(table, where["node"], title, cells[at])
    renamed = [
        f"{role} is {table.header[at]!r}"
        for role, at in where.items()
        if role not in columns.stated and name_and_unit(table.header[at])[0] != _ROLES[role][0]
        if role != "destination"
    ]
    if renamed:
        notes.append(f"Of the columns, {', '.join(renamed)}; --columns names others.")
    if titles := [repr(table.header[at]) for at in unused if cells[at] and table.header[at] != "-"]:
        notes.append(f"Unused columns: {some(titles, 32)}. Every packet takes one slot to send.")
    return where


def _holds_units(cells: list[str]) -> bool:
    """Units of time, and not those of the sensors' readings."""
    return sum(cell.lower() in UNIT_OF for cell in cells) > len(cells) / 2


def _role_it_resembles(title: str, cells: list[str], settled: set[str]) -> str | None:
    """A role that would get its default, though this column seems to hold it."""
    key = column_key(title)[0]
    for role, stand_ins in _WITH_DEFAULTS.items():
        names = _ROLES[role]
        is_near = key.startswith(names) or difflib.get_close_matches(key, names, 1, 0.8)
        if role == "life" and _ABOUT_DEADLINES.search(key):
            is_near = True
        if is_near and not settled & stand_ins and any(map(is_time, cells)):
            return role
    return None


def _check_not_the_node(table: Table, node: int, title: str, cells: list[str]) -> None:
    """Beside a column `id`, which may only count the rows, numbers may be the senders."""
    is_vague = column_key(table.header[node])[0] == "id"
    if is_vague and cells and all(map(is_number, cells)) and column_key(title)[0] not in _LABELS:
        raise table.header_error(
            f"{table.header[node]!r} may only number the rows, and {title!r} holds numbers too: "
            "say which is the sender with --columns node=NAME"
        )
