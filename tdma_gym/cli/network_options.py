"""The flags that describe a network file, and reading the network that they describe."""

import warnings
from collections.abc import Sequence
from typing import Any

import click

from tdma_gym.cli.console import say
from tdma_gym.cli.flags import Flags, declare, given_among, option_group
from tdma_gym.errors import InputError
from tdma_gym.files.deployments.file_options import UNITS
from tdma_gym.files.deployments.forming.checks import WARNING
from tdma_gym.files.networks import read_network
from tdma_gym.files.tables.roles import role_of
from tdma_gym.files.traffic_tables.column_names import TrafficColumns
from tdma_gym.networks.network import Network
from tdma_gym.networks.propagation import LinkBudget
from tdma_gym.support.caller import flag

_USUAL = LinkBudget()
_cluster_option = option_group("The clusters of a network file")
_radio_option = option_group("The radio of a network file")
_format_option = option_group("How a file is written")

network_options = declare(
    _cluster_option(
        "--clusters",
        type=int,
        help="Choose this many of the file's radios as sinks, which only receive.",
    ),
    _cluster_option("--sinks", help="Or name the sinks: their ids, separated by commas."),
    _cluster_option(
        "--slots",
        type=int,
        help="Slots in a frame. Nodes change sinks until no cluster has more nodes than this.  "
        "[default: the size of the largest cluster]",
    ),
    _radio_option(
        "--tx-power-dbm",
        type=float,
        help=f"Every node's transmit power.  [default: {_USUAL.tx_power_dbm:g}, or as measured]",
    ),
    _radio_option(
        "--reference-loss-db",
        type=float,
        help=f"For positions: the path loss at 1 m.  [default: {_USUAL.reference_loss_db:g}]",
    ),
    _radio_option(
        "--exponent",
        type=float,
        help="For positions: power falls as distance to this power.  "
        f"[default: {_USUAL.exponent:g}]",
    ),
    _radio_option(
        "--noise-dbm",
        type=float,
        help=f"The noise power at a sink.  [default: {_USUAL.noise_dbm:g}]",
    ),
    _radio_option(
        "--threshold-db",
        type=float,
        help="A packet arrives if it is this far above noise and interference.  [default: 4.82]",
    ),
    _radio_option(
        "--channel",
        type=int,
        help="For measured links: use only this channel.  [default: all, averaged]",
    ),
    _radio_option(
        "--unheard-dbm",
        type=float,
        help="For measured links: the power of those never heard.  [default: none]",
    ),
    _radio_option(
        "--rssi-only",
        is_flag=True,
        default=None,
        help="For measured links: do not weaken those with a poor delivery ratio.",
    ),
    _format_option(
        "--units",
        type=click.Choice(UNITS),
        help="What x and y are in, where the header does not say.",
    ),
    _format_option(
        "--variable", help="Which variable of a .mat file, or key of a JSON file, to read."
    ),
    _format_option(
        "--encoding", help="The file's encoding, such as cp1250, where it cannot be told."
    ),
    _format_option(
        "--decimal",
        type=click.Choice(".,"),
        help="The file's decimal mark, where it cannot be told.",
    ),
    _format_option(
        "--columns",
        multiple=True,
        help="Say which column has which role, as in x=east,y=north or, in a table of traffic, "
        "node=talker,period=T. With no header, list the roles in order: id,x,y. May repeat.",
    ),
)
# The flags above but --columns. Each is a keyword of `read_network` or of its `LinkBudget`.
_FILE_FLAGS = (
    *("clusters", "sinks", "slots"),
    *("tx_power_dbm", "reference_loss_db", "exponent", "noise_dbm", "threshold_db"),
    *("channel", "unheard_dbm", "rssi_only"),
    *("units", "variable", "encoding", "decimal"),
)
_BUDGET_FLAGS = ("reference_loss_db", "exponent", "noise_dbm")


def network_from(flags: Flags) -> Network:
    """Return the network in the file `flags["network"]`, read as the other flags say.

    The warning that a network makes no physical sense is not issued, but stays in its notes.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", WARNING)  # every command prints the notes, which hold it
        return read_network(flags["network"], **reading_keywords(flags))


def optional_network_from(flags: Flags) -> Network | None:
    """Read the file of `--network`, or return None if there is none.

    Raises:
        InputError: If there is no file, but a flag describes one.
    """
    if flags["network"] is not None:
        return network_from(flags)
    if stray := _given_file_flags(flags):
        raise InputError(f"{flag(next(iter(stray)))} describes a file: give one with --network")
    return None


def say_notes(net: Network) -> None:
    """Print what was assumed or left out when the network's file was read."""
    for note in net.notes:
        say(note)


def reading_keywords(flags: Flags) -> dict[str, Any]:
    """Return the keywords of `read_network` that the flags stand for."""
    keywords = _given_file_flags(flags)
    budget = {name: keywords.pop(name) for name in _BUDGET_FLAGS if name in keywords}
    return keywords | {"budget": LinkBudget(**budget) if budget else None}


def split_columns(texts: Sequence[str]) -> tuple[str | None, str | None]:
    """Split `--columns` into the parts for the network's file and those for the traffic's.

    No role belongs to both. A list of roles in order stays whole, since `-` may be in either. Each
    result is joined by commas, or is None if it has no part.
    """
    for_network: list[str] = []
    for_traffic: list[str] = []
    for text in texts:
        parts = text.split(",") if "=" in text else [text]
        for part in parts:
            if any(role_of(word) in TrafficColumns.ROLES for word in part.split(",")):
                for_traffic.append(part)
            else:
                for_network.append(part)
    return _joined_or_none(for_network), _joined_or_none(for_traffic)


def _given_file_flags(flags: Flags) -> dict[str, Any]:
    """Return the flags that were given to describe the network's file, by name."""
    if "traffic" in flags:  # this command takes the roles of a table of traffic from --columns too
        columns, _ = split_columns(flags["columns"])
    else:
        columns = _joined_or_none(flags["columns"])
    return given_among({**flags, "columns": columns}, [*_FILE_FLAGS, "columns"])


def _joined_or_none(parts: Sequence[str]) -> str | None:
    """Return the parts joined by commas, or None if there are none."""
    return ",".join(parts) if parts else None
