"""The columns of a table of traffic, and their common names."""

import math
from collections.abc import Iterable

from tdma_gym.errors import InputError
from tdma_gym.files.tables.numbers import is_blank, rough_number
from tdma_gym.files.tables.roles import RECEIVERS, SENDERS, ColumnRoles, Spellings, needing
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.files.traffic_tables.units import SLOT_COUNTERS, name_and_unit
from tdma_gym.support.caller import option

RATE_COLUMNS = ("node_chance", "node_life", "node_weight")
TIME_ROLES = ("release", "phase", "deadline", "life", "period", "horizon")
_SAMPLED_ROWS = 1000
NEEDS = "packets need the columns node, release and deadline; flows need node and period"

# These may name a row as well as its sender, so any other name for the node comes first.
VAGUE_NODES = ("id", "deviceid", "deveui", "devaddr", "task", "taskid", "taskname", "name")
# A log's clock, which says nothing about a flow. It needs a unit, unless its name says slots.
CLOCKS = (
    *SLOT_COUNTERS,
    *("time", "timestamp", "datetime", "receivedat", "sentat", "txtime", "sendtime", "gentime"),
)
_ROLES: Spellings = {
    "node": (
        *("node", "nodeid", "src", "source", "sender", "mote", "mac", "device", "sensor"),
        *SENDERS,
        *("moteid", "sensorid", "talker", "publisher", "ecu", *VAGUE_NODES),
    ),
    "destination": (
        *RECEIVERS,
        *("destinationnode", "listener", "subscriber", "endnode", "sink", "sinkid", "gateway"),
        *("destinations", "receivers", "listeners", "subscribers", "targets", "gatewayid"),
    ),
    "release": ("release", "releaseslot", "releasetime", "arrival", "arrivaltime"),
    "phase": ("phase", "offset", "start", "starttime", "startoffset", "initialoffset"),
    "deadline": ("deadline", "absolutedeadline", "due"),
    "life": (
        *("life", "lifetime", "relativedeadline", "ttl", "maxdelay", "maxlatency"),
        *("delaybound", "latencybound", "delaybudget"),
    ),
    "period": ("period", "interval", "cycletime", "periodicity", "genmsgcycletime"),
    "sporadic": (),  # `find_marks` tells such a column by its cells, too
    "weight": ("weight",),
    "target": ("target", "targets", "targetshare", "targetpdr", "reliability", "targetreliability"),
    "unit": ("timeunit", "timeunits", "unit", "units"),
    "horizon": ("horizon",),
    "announced": ("announced",),
    "format": ("format",),
    **{name: (name.replace("_", ""),) for name in RATE_COLUMNS},
}


class TrafficColumns(ColumnRoles):
    """The columns of a table of packets or of periodic flows."""

    ROLES = _ROLES

    def common_names(self, table: Table, roles: Spellings) -> Spellings:
        """Return the titles that each kind of column may have here; a time's may end in its unit.

        A `target` is a delivery ratio or a destination, as its cells show. A log's clock is a
        release only in a table with no period and no phase.
        """
        names = {column_key(title)[0]: name_and_unit(title)[0] for title in table.header}
        found = dict(roles)
        found["target"] = tuple(name for name in roles["target"] if _holds_ratios(table, name))
        found["destination"] = tuple(n for n in roles["destination"] if n not in found["target"])
        if not any(self._has(role, names.values()) for role in ("period", "phase")):
            found["release"] += CLOCKS
        for role in TIME_ROLES:
            found[role] = tuple(
                key for known in found[role] for key, name in names.items() if known in (key, name)
            )
        return found

    def _has(self, role: str, names: Iterable[str]) -> bool:
        """Return whether the caller names a column for a role, or else one of `names` fits it.

        A role is what a column holds, such as "period". It is False if the caller leaves that role
        out.
        """
        if role in self.named:
            return bool(self.named[role])
        return any(name in _ROLES[role] for name in names)

    def missing(self, table: Table) -> list[str]:
        """Return which of the columns "node" and "period" a table lacks.

        A release or a phase will do in place of a period.
        """
        found = self.roles_in(table).keys()
        is_timed = found & {"period", "release", "phase"}
        return [role for role, has in (("node", "node" in found), ("period", is_timed)) if not has]

    def is_header(self, table: Table) -> bool:
        """Return whether a table has the columns of packets or flows, and all that were named."""
        return not self.missing(table) and not self.absent(table)

    def is_header_of_alarms(self, table: Table) -> bool:
        """Return whether the table has a node and a deadline, but no period and no release."""
        has_deadline = bool(self.roles_in(table).keys() & {"deadline", "life"})
        return has_deadline and self.missing(table) == ["period"] and not self.absent(table)

    def lacking(self, table: Table) -> InputError:
        """Return an `InputError` that says which columns a table lacks, and how to name them."""
        missing = self.missing(table)
        if missing == ["node"]:
            return self.refusal(table, needing("packets and flows", missing))
        if missing == ["period"]:
            as_release = option("columns", {"release": "NAME"})
            cause = f"{needing('flows', missing)}, or for packets {as_release}"
            return self.refusal(table, cause)
        names = option("columns", {"node": "NAME", "period": "NAME"})
        return self.refusal(table, f"{NEEDS}; say which they are, as in {names}")


def _holds_ratios(table: Table, name: str) -> bool:
    """Return whether the column of this name holds delivery ratios.

    A `target` may as well be the receiver, whose id may be a whole number.
    """
    at = table.columns({"target": (name,)}).get("target")
    if at is None:
        return False
    cells = [row[at] for row in table.first_rows(_SAMPLED_ROWS) if not is_blank(row[at])]
    numbers = [rough_number(cell.rstrip("% ")) for cell in cells]
    is_percent = any("%" in text for text in [table.header[at], *cells])
    is_clear = is_percent or name not in _ROLES["destination"] or any(n % 1 for n in numbers)
    return bool(cells) and is_clear and not any(map(math.isnan, numbers))
