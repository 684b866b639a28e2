"""The command-line options that describe traffic on a network file."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from tdma_gym.cli.console import say
from tdma_gym.cli.network_options import Command, flag, split_columns
from tdma_gym.cli.pattern_options import (
    PatternOptions,
    pattern_options,
    traffic_option,
)
from tdma_gym.errors import InputError
from tdma_gym.files.tables.wording import counted
from tdma_gym.files.traffic import read_traffic
from tdma_gym.files.traffic_tables.sheet import WARNING
from tdma_gym.files.traffic_tables.times import TIME_UNITS
from tdma_gym.networks.network import Network
from tdma_gym.traffic.horizons import pattern_horizon
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import PATTERNS

PATTERNS_HELP = (
    "periodic (each node releases a packet once a period), sporadic (at random, unannounced) "
    "or retry (one packet each, at the start)"
)
_TABLE_OPTIONS: dict[str, tuple[Any, str]] = {
    "slot_ms": (float, "The length of a slot, for a table whose times do not count slots."),
    "time_unit": (click.Choice(TIME_UNITS), "What a table's times are in, where it does not say."),
    "life": (str, "Time from release to deadline, where a table has none, such as 5 or 30s."),
}


def table_options(command: Command) -> Command:
    """Add the options that `read_traffic_file` uses. The command does not get them."""

    @functools.wraps(command)
    def without_them(**arguments: Any) -> Any:
        if all(source in PATTERNS for source in _sources()):
            stray = [name for name, value in _table_arguments().items() if value is not None]
            if stray:
                raise InputError(f"{flag(stray[0])} describes a table: give one with --traffic")
        return command(**{k: v for k, v in arguments.items() if k not in _TABLE_OPTIONS})

    for name, (kind, text) in reversed(_TABLE_OPTIONS.items()):
        traffic_option(flag(name), type=kind, help=text)(without_them)
    return without_them


def read_traffic_file(
    source: str, net: Network | None, reader: Callable[..., Any] = read_traffic, **given: Any
) -> Any:
    """Read a `--traffic` that is not a pattern, as the options describe it, and print its notes."""
    if not Path(source).exists():
        raise InputError(f"--traffic {source}: no such file, and not one of {', '.join(PATTERNS)}")
    if net is None:
        raise InputError(f"--traffic {source}: a table belongs to one network; give --network")
    options = click.get_current_context().params
    given |= {name: options[name] for name in ("encoding", "decimal")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", WARNING)  # the notes hold it
        traffic = reader(source, net, **_table_arguments(), **given)
    for note in traffic.notes:
        say(f"{Path(source).name}: {note}")
    return traffic


def traffic_options(default: str | None) -> Callable[[Command], Command]:
    """Goes beneath `network_options`. The command's parameter `traffic` arrives made, or as None.

    A pattern is drawn with the command's `seed`.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_traffic(traffic: str | None, shape: PatternOptions, **arguments: Any) -> Any:
            shape.check(_sources())
            if traffic is None:
                return command(traffic=None, **arguments)
            net = arguments["network"]
            if net is None:
                raise InputError("--traffic goes on a file: give --network, or a traffic --suite")
            made = traffic_from(traffic, net, shape, arguments["seed"])
            return command(traffic=made, **arguments)

        decorated = pattern_options(
            table_options(with_traffic), usual_horizon="to suit the traffic", usual_lives="yes"
        )
        return traffic_option(
            "--traffic",
            metavar="PATTERN|TABLE",
            default=default,
            help=f"The packets on the network file: {PATTERNS_HELP}; or a file that lists "
            "packets or periodic flows.",
        )(decorated)

    return decorate


def traffic_from(source: str, net: Network, shape: PatternOptions, seed: int) -> Traffic:
    """Return the traffic that `--traffic` names: drawn from a pattern, or read from a file."""
    if source in PATTERNS:
        return _draw(source, net, shape, seed)
    return read_traffic_file(source, net, **shape.episode)


def _sources() -> tuple[str, ...]:
    """Each `--traffic` that was given; `train` takes several."""
    given = click.get_current_context().params["traffic"]
    return (given,) if isinstance(given, str) else given or ()


def _table_arguments() -> dict[str, Any]:
    options = click.get_current_context().params
    columns = split_columns(options["columns"])[1]
    return {name: options[name] for name in _TABLE_OPTIONS} | {"columns": columns}


def _draw(name: str, net: Network, shape: PatternOptions, seed: int) -> Traffic:
    """Draw from a pattern, and print what the horizon did to it."""
    pattern = shape.pattern(name, whole_lives=True)
    has_horizon = "horizon" in shape.episode | shape.parameters
    notes: list[str] = []
    if not has_horizon:
        pattern = replace(pattern, horizon=pattern_horizon(pattern, net, notes))
    every, whole = (replace(pattern, whole_lives=on).sample(net, seed) for on in (False, True))
    traffic, cut = whole if pattern.whole_lives else every, every.packets - whole.packets
    ends = f"horizon of {counted(traffic.horizon, 'slot')}"
    if cut and not traffic.packets:
        raise InputError(
            f"no packet's whole life fits the {ends}: give a longer --horizon, "
            "or --pattern-option whole_lives=no"
        )
    share = f"the lives of {cut:,} of {counted(every.packets, 'packet')}"
    if cut and not pattern.whole_lives:
        notes.append(f"The {ends} cuts short {share}.")
    elif cut and has_horizon:
        notes.append(f"The {ends} would cut short {share}, so those are not released.")
    for note in notes:
        say(note)
    return traffic.replace(notes=notes)
