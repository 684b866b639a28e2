"""The command-line options that describe a network file, shared by every command."""

import functools
import os
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import click

from tdma_gym.cli.help_headings import option_group
from tdma_gym.errors import InputError
from tdma_gym.files.deployments.file_options import UNITS
from tdma_gym.files.deployments.forming.checks import WARNING
from tdma_gym.files.networks import read_network
from tdma_gym.files.tables.roles import role_of
from tdma_gym.files.traffic_tables.column_names import TrafficColumns
from tdma_gym.networks.network import Network
from tdma_gym.networks.propagation import LinkBudget
from tdma_gym.support.caller import flag

Command = Callable[..., Any]
_BUDGET = LinkBudget()
_CLUSTER_OPTIONS: dict[str, tuple[Any, str]] = {
    "clusters": (int, "Choose this many of the file's radios as sinks, which only receive."),
    "sinks": (str, "Or name the sinks: their ids, separated by commas."),
    "slots": (
        int,
        "Slots in a frame. Nodes change sinks until no cluster has more nodes than this.  "
        "[default: the size of the largest cluster]",
    ),
}
_RADIO_OPTIONS: dict[str, tuple[Any, str]] = {
    "tx_power_dbm": (
        float,
        f"Every node's transmit power.  [default: {_BUDGET.tx_power_dbm:g}, or as measured]",
    ),
    "reference_loss_db": (
        float,
        f"For positions: the path loss at 1 m.  [default: {_BUDGET.reference_loss_db:g}]",
    ),
    "exponent": (
        float,
        f"For positions: power falls as distance to this power.  [default: {_BUDGET.exponent:g}]",
    ),
    "noise_dbm": (float, f"The noise power at a sink.  [default: {_BUDGET.noise_dbm:g}]"),
    "threshold_db": (
        float,
        "A packet arrives if it is this far above noise and interference.  [default: 4.82]",
    ),
    "channel": (int, "For measured links: use only this channel.  [default: all, averaged]"),
    "unheard_dbm": (float, "For measured links: the power of those never heard.  [default: none]"),
    "rssi_only": (bool, "For measured links: do not weaken those with a poor delivery ratio."),
}
_FORMAT_OPTIONS: dict[str, tuple[Any, str]] = {
    "units": (click.Choice(UNITS), "What x and y are in, where the header does not say."),
    "variable": (str, "Which variable of a .mat file, or key of a JSON file, to read."),
    "encoding": (str, "The file's encoding, such as cp1250, where it cannot be told."),
    "decimal": (click.Choice(".,"), "The file's decimal mark, where it cannot be told."),
}
_FILE_OPTIONS = _CLUSTER_OPTIONS | _RADIO_OPTIONS | _FORMAT_OPTIONS
_COLUMNS_HELP = (
    "Say which column has which role, as in x=east,y=north or, in a table of traffic, "
    "node=talker,period=T. With no header, list the roles in order: id,x,y. May repeat."
)


def network_options(command: Command) -> Command:
    """Add the file options. The command's parameter `network` arrives read, or as None."""

    @functools.wraps(command)
    def with_network(network: Path | None, columns: tuple[str, ...], **arguments: Any) -> Any:
        given = _file_options(arguments | {"columns": columns})
        arguments = {name: value for name, value in arguments.items() if name not in _FILE_OPTIONS}
        if network is not None:
            return command(network=_read(network, _with_budget(given)), **arguments)
        if given:
            raise InputError(f"{flag(next(iter(given)))} describes a file: give one with --network")
        return command(network=None, **arguments)

    format_option = option_group("How a file is written")
    format_option("--columns", multiple=True, help=_COLUMNS_HELP)(with_network)
    for option, listed in (
        (format_option, _FORMAT_OPTIONS),
        (option_group("The radio of a network file"), _RADIO_OPTIONS),
        (option_group("The clusters of a network file"), _CLUSTER_OPTIONS),
    ):
        for name, (kind, text) in reversed(listed.items()):
            how: dict[str, Any] = {"is_flag": True} if kind is bool else {"type": kind}
            option(flag(name), default=None, help=text, **how)(with_network)
    return with_network


def split_columns(given: Sequence[str]) -> tuple[str | None, str | None]:
    """What `--columns` says of the network's file, and of the table of traffic.

    No role belongs to both. A list of roles in order stays whole, since `-` may be in either.
    """
    for_network: list[str] = []
    for_traffic: list[str] = []
    for text in given:
        for part in text.split(",") if "=" in text else [text]:
            is_traffic = any(role_of(one) in TrafficColumns.ROLES for one in part.split(","))
            (for_traffic if is_traffic else for_network).append(part)
    return _joined(for_network), _joined(for_traffic)


def _joined(parts: Sequence[str]) -> str | None:
    return ",".join(parts) if parts else None


def was_given(name: str) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.COMMANDLINE


def check_outputs(outputs: Collection[Path], suffixes: Collection[str]) -> None:
    """Refuse a bad output before the work is done, and never write over an input."""
    inputs = []
    for name, given in click.get_current_context().params.items():
        listed = given if isinstance(given, tuple) else [given]
        texts = [
            str(p)
            for p in listed
            if name not in ("out", "certificate") and isinstance(p, Path | str)
        ]
        inputs += texts + [part for text in texts for part in re.split("[=,]", text)]  # NAME=A,B
    for path in outputs:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
        if path.exists() and any(
            os.path.exists(other) and path.samefile(other) for other in inputs
        ):
            raise InputError(f"{path}: this is an input, and would be overwritten")


def reading_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `read_network`, from all of a command's options."""
    return _with_budget(_file_options(options))


def _file_options(options: dict[str, Any]) -> dict[str, Any]:
    values, columns = {name: options[name] for name in _FILE_OPTIONS}, options["columns"]
    # A command that reads traffic takes the roles of a table from the same option.
    values["columns"] = split_columns(columns)[0] if "traffic" in options else _joined(columns)
    return {name: value for name, value in values.items() if value is not None}


def _with_budget(given: dict[str, Any]) -> dict[str, Any]:
    in_budget = given.keys() & {"reference_loss_db", "exponent", "noise_dbm"}
    radio = {name: given.pop(name) for name in in_budget}
    return given | {"budget": LinkBudget(**radio) if radio else None}


def _read(path: Path, arguments: dict[str, Any]) -> Network:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", WARNING)  # every command prints the notes, which hold it
        return read_network(path, **arguments)
