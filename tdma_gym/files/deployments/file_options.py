"""What the caller says about a file, and the names under which its columns are known."""

from dataclasses import dataclass

from tdma_gym.errors import InputError
from tdma_gym.files.tables.roles import RECEIVERS, SENDERS, ColumnRoles, Spellings
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.support.caller import option

METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "km": 1e3, "ft": 0.3048}
UNITS = (*METRES, "degrees")

_AXIS = (
    *("{}", "{}location", "{}pos", "{}position", "{}coord", "{}coordinate", "pos{}", "loc{}"),
    *("position{}", "location{}", "coord{}"),
)
POSITION_ROLES: Spellings = {
    "id": ("id", "nodeid", "moteid", "sensorid", "node", "mote", "sensor", "mac", "name", "label"),
    "x": (*(name.format("x") for name in _AXIS), "easting"),
    "y": (*(name.format("y") for name in _AXIS), "northing"),
    "z": tuple(name.format("z") for name in _AXIS),
    "lat": ("lat", "latitude", "gpslat", "latdeg"),
    "lon": ("lon", "longitude", "lng", "long", "gpslon", "gpslng", "londeg"),
    "alt": ("alt", "altitude", "elevation", "ele", "height"),
    "cluster": ("cluster", "clusterid"),
    "is_sink": ("issink", "role"),
    "sink_id": ("sinkid",),
    "sink": ("sink",),
}
_COUNT = ("{}", "{}count", "num{}", "n{}", "packets{}", "{}packets", "pkts{}", "{}pkts")
LINK_ROLES: Spellings = {
    "src": SENDERS,
    "dst": RECEIVERS,
    "rssi": (
        *("rssi", "meanrssi", "rssimean", "avgrssi", "rss", "rxpower"),
        *("rssiavg", "averagerssi", "rssidbm", "rssimine"),
    ),
    "channel": ("channel", "chan", "ch", "channels", "frequency"),
    "pdr": ("pdr", "prr", "deliveryratio", "meanpdr", "avgpdr", "pdrpercent", "pdrpct"),
    "per": (
        *("per", "plr", "packeterrorrate", "packetloss", "packetlossrate", "lossrate", "lossratio"),
        *("meanper", "avgper", "perpercent", "perpct"),
    ),
    "tx_count": ("txcount", "numtx", "ntx", "txpackets", *(n.format("sent") for n in _COUNT)),
    "rx_count": (
        *("rxcount", "numrx", "nrx", "rxpackets"),
        *(n.format(word) for word in ("received", "recv", "rcvd", "delivered") for n in _COUNT),
    ),
    "lost_count": tuple(name.format("lost") for name in _COUNT),
    "tx_power": ("txpower", "txpwr", "txpow", "transmitpower", "ptx"),
    "crc": ("crc", "crcok", "crcvalid", "crcpass", "crcstatus", "fcsok"),
    "crc_error": ("crcerror", "crcerr", "crcfail", "crcfailed", "badcrc"),
    "expected": ("expected", "mine"),
}
# Mercator's logs name the sender so, and call the receiver just `mac`.
_SENDERS_BESIDE_MAC = {"srcmac", "sourcemac"}
# For each kind of table, the sets of roles of which it needs one.
NEEDED: dict[str, list[tuple[str, ...]]] = {
    "links": [("src", "dst", "rssi")],
    "positions": [("x", "y"), ("lat", "lon")],
}


class NoChannelsError(InputError):
    """The error when one channel is asked of a file that does not tell channels apart."""


def refuse_channel(what: str, channel: int | None) -> None:
    """Raise `NoChannelsError` if a channel is given, for a kind of file that has none."""
    if channel is not None:
        raise NoChannelsError(f"channel does not apply to {what}")


def noise_option(dbm: float | None = None) -> str:
    """Return how the user sets the noise, for a message: a flag, or a `LinkBudget` in Python."""
    return option("noise_dbm", dbm, python="budget=LinkBudget(noise_dbm={})")


@dataclass(frozen=True)
class DeploymentColumns(ColumnRoles):
    """The columns of a table of positions or of links."""

    ROLES = POSITION_ROLES | LINK_ROLES
    receiver: str | None = None  # of every row, in a log with no column for it

    def common_names(self, table: Table, roles: Spellings) -> Spellings:
        """Return the titles that each kind of column, such as "dst", may have in this table.

        To `roles` it adds `mac` as the receiver beside `src_mac`, and `power` as the transmit power
        beside `tx_node`.
        """
        found = dict(roles)
        if "dst" in found and any(column_key(c)[0] in _SENDERS_BESIDE_MAC for c in table.header):
            found["dst"] += ("mac",)
        # A bare `power` may be anything. Beside `tx_node` it is FIT IoT-LAB's transmit power.
        if "tx_power" in found and table.columns({"src": ("txnode",)}):
            found["tx_power"] += ("power",)
        return found

    def kind_of(self, table: Table) -> str | None:
        """Return "links" or "positions" if a table has all that such a one needs, or else None.

        It must also have every column that the caller names.
        """
        found = self.roles_in(table).keys()
        for kind, roles in (("links", LINK_ROLES), ("positions", POSITION_ROLES)):
            complete = any(found >= set(needed) for needed in NEEDED[kind])
            if complete and self.named.keys() <= roles.keys() and not self.absent(table):
                return kind
        is_log = found >= {"src", "rssi"} and self.named.keys() <= LINK_ROLES.keys()
        return "links" if is_log and self.receiver and not self.absent(table) else None


@dataclass(frozen=True)
class NetworkFileOptions:
    """The arguments of `read_network` that a reader needs."""

    columns: DeploymentColumns
    decimal: str | None
    units: str | None
    variable: str | None
    channel: int | None
    tx_power_dbm: float | None
    rssi_only: bool
    sensitivity_mw: float  # the noise times the threshold Θ
