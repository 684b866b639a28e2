"""The command-line options that describe a network file, shared by every command."""

import functools
import os
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import click

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.forming.checks import WARNING
from tdma_gym.files.deployments.options import UNITS
from tdma_gym.files.networks import read_network
from tdma_gym.files.tables.columns import role_of
from tdma_gym.files.traffic_tables.columns import TrafficColumns
from tdma_gym.network import Network
from tdma_gym.propagation import LinkBudget

Command = Callable[..., Any]
_BUDGET = LinkBudget()
_FILE_OPTIONS: dict[str, tuple[Any, str]] = {
    "clusters": (int, "Choose this many of the file's radios as sinks."),
    "sinks": (str, "The sinks' ids, separated by commas."),
    "slots": (int, "Slots in a frame.  [default: the largest cluster]"),
    "tx_power_dbm": (float, f"Transmit power.  [default: {_BUDGET.tx_power_dbm:g}]"),
    "reference_loss_db": (float, f"Path loss at 1 m.  [default: {_BUDGET.reference_loss_db:g}]"),
    "exponent": (float, f"Path-loss exponent.  [default: {_BUDGET.exponent:g}]"),
    "noise_dbm": (float, f"Noise at a sink.  [default: {_BUDGET.noise_dbm:g}]"),
    "threshold_db": (float, "SINR threshold.  [default: 4.82]"),
    "channel": (int, "Use only this channel of a trace.  [default: all, averaged]"),
    "unheard_dbm": (float, "Power on links never heard.  [default: none]"),
    "rssi_only": (bool, "Keep RSSI as measured, whatever the file's delivery ratios."),
    "units": (click.Choice(UNITS), "What x and y are in, where the header does not say."),
    "variable": (str, "Which variable of a .mat file, or key of a JSON file, to read."),
    "encoding": (str, "The file's encoding, where it cannot be told."),
    "decimal": (click.Choice(".,"), "The file's decimal mark, where it cannot be told."),
}
_COLUMNS_HELP = (
    "Name columns, as in x=east,y=north or, in a table of traffic, node=talker,period=T. "
    "With no header, list them: id,x,y. May repeat."
)


def network_options(command: Command) -> Command:
    """Add the file options. The command's parameter `network` arrives read, or as None."""

    @functools.wraps(command)
    def with_network(network: Path | None, columns: tuple[str, ...], **arguments: Any) -> Any:
        values = {name: arguments.pop(name) for name in _FILE_OPTIONS}
        # A command that reads traffic takes the roles of a table from the same option.
        has_traffic = "traffic" in arguments
        values["columns"] = split_columns(columns)[0] if has_traffic else _joined(columns)
        given = {name: value for name, value in values.items() if value is not None}
        if network is not None:
            return command(network=_read(network, given), **arguments)
        if given:
            raise InputError(f"{flag(next(iter(given)))} describes a file: give one with --network")
        return command(network=None, **arguments)

    for name, (kind, text) in reversed(_FILE_OPTIONS.items()):
        how: dict[str, Any] = {"is_flag": True} if kind is bool else {"type": kind}
        click.option(flag(name), default=None, help=text, **how)(with_network)
    click.option("--columns", multiple=True, help=_COLUMNS_HELP)(with_network)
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


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def was_given(name: str) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.COMMANDLINE


def check_outputs(outputs: Collection[Path], suffixes: Collection[str]) -> None:
    """Refuse a bad output before the work is done, and never write over an input."""
    inputs = []
    for name, given in click.get_current_context().params.items():
        listed = given if isinstance(given, tuple) else [given]
        texts = [str(p) for p in listed if name != "out" and isinstance(p, Path | str)]
        inputs += texts + [part for text in texts for part in re.split("[=,]", text)]  # NAME=A,B
    for path in outputs:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
        if path.exists() and any(
            os.path.exists(other) and path.samefile(other) for other in inputs
        ):
            raise InputError(f"{path}: this is an input, and would be overwritten")


def _read(path: Path, given: dict[str, Any]) -> Network:
    in_budget = given.keys() & {"reference_loss_db", "exponent", "noise_dbm"}
    radio = {name: given.pop(name) for name in in_budget}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", WARNING)  # every command prints the notes, which hold it
        return read_network(path, budget=LinkBudget(**radio) if radio else None, **given)
