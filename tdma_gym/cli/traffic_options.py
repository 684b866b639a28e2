"""The flags that describe traffic, and making the packets or the flows that they describe.

`--traffic` names either a pattern, which is drawn, or a table, which is read. The other flags here
give that pattern its parameters, or say how that table is written.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import click
import numpy as np

from tdma_gym.cli.console import say
from tdma_gym.cli.flags import Declaration, Flags, declare, given_among, option_group
from tdma_gym.cli.network_options import split_columns
from tdma_gym.errors import InputError, one_of
from tdma_gym.files.tables.wording import counted
from tdma_gym.files.traffic import read_flows, read_traffic
from tdma_gym.files.traffic_tables.sheet import ANSWERS, WARNING
from tdma_gym.files.traffic_tables.times import TIME_UNITS
from tdma_gym.networks.network import Network
from tdma_gym.support.caller import flag
from tdma_gym.traffic.flows import Flows
from tdma_gym.traffic.horizons import pattern_horizon
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import PATTERNS, NodePattern, Periodic, get_pattern, parameters_of

PacketsOrFlows = TypeVar("PacketsOrFlows", Traffic, Flows)
ParameterValue = bool | float | list[float]

PATTERNS_HELP = (
    "periodic (each node releases a packet once a period), sporadic (at random, unannounced) "
    "or retry (one packet each, at the start)"
)
EPISODE_FLAGS = ("horizon", "announced")
_TIME_FLAGS = ("slot_ms", "time_unit", "life")
traffic_option = option_group("Traffic")

table_options = declare(
    traffic_option(
        "--slot-ms",
        type=float,
        help="The length of a slot, for a table whose times do not count slots.",
    ),
    traffic_option(
        "--time-unit",
        type=click.Choice(TIME_UNITS),
        help="What a table's times are in, where it does not say.",
    ),
    traffic_option(
        "--life", help="Time from release to deadline, where a table has none, such as 5 or 30s."
    ),
)
flow_options = declare(
    traffic_option(
        "--traffic",
        metavar="TABLE|periodic",
        help="A table of periodic flows, with the columns node and period, and maybe phase, "
        "life and target. A row with no period is an alarm. Or the pattern periodic, which "
        "draws a flow for each node.",
    ),
    traffic_option(
        "--target",
        metavar="RATIO[,...]",
        help="The delivery ratio that a flow is to reach, where the table has no target: one for "
        "all nodes, or one for each in the network's order.  [default: 0.99]",
    ),
    traffic_option(
        "--pattern-option",
        metavar="NAME=A,B",
        multiple=True,
        help="For periodic: periods=4,8,16, life_shares=1,0.5 or phases; may repeat.",
    ),
    table_options,
)


def pattern_options(
    usual_horizon: str = "to suit the traffic", usual_lives: str = "yes"
) -> Declaration:
    """Return the declaration of the flags that set an episode and a pattern's parameters.

    Args:
        usual_horizon, usual_lives: What `--help` gives as the defaults of the horizon and of
            `whole_lives`.
    """
    return declare(
        traffic_option(
            "--horizon", type=int, help=f"Slots in an episode.  [default: {usual_horizon}]"
        ),
        traffic_option(
            "--announced/--hidden",
            default=None,
            help="Whether schedulers see packets before their release.  "
            "[default: hidden for sporadic and for a table of packets]",
        ),
        traffic_option(
            "--pattern-option",
            metavar="NAME=A,B",
            multiple=True,
            help="Set a pattern's parameter; may repeat. periodic has periods=4,8,16, "
            "life_shares=1,0.5 and phases. sporadic has the ranges chance=0.05,0.3 and "
            f"life=2,8. All have weights, and whole_lives={usual_lives}: with yes, no packet is "
            "released whose life the horizon would cut short.",
        ),
    )


def traffic_options(default: str | None) -> Declaration:
    """Return the declaration of `--traffic`, with this default, and of all that describes it."""
    return declare(
        traffic_option(
            "--traffic",
            metavar="PATTERN|TABLE",
            default=default,
            help=f"The packets on the network file: {PATTERNS_HELP}; or a file that lists "
            "packets or periodic flows.",
        ),
        pattern_options(),
        table_options,
    )


@dataclass(frozen=True)
class TrafficFlags:
    """What a command line says of traffic, parsed and checked.

    Attributes:
        sources: Each `--traffic`: a pattern's name or a table's path. Only training takes several.
        episode: The `horizon` and `announced` that were given, which suit a pattern or a table.
        parameters: A pattern's parameters from `--pattern-option`, by name.
        table_keywords: The keywords that say how a table is written.
    """

    sources: tuple[str, ...]
    episode: dict[str, Any]
    parameters: dict[str, ParameterValue]
    table_keywords: dict[str, Any]

    @classmethod
    def of(cls, flags: Flags) -> "TrafficFlags":
        """Return what a command's flags say of traffic: its sources, and how to draw or read it.

        Raises:
            InputError: If a flag is given that no `--traffic` takes.
        """
        given = flags["traffic"]
        sources = (given,) if isinstance(given, str) else tuple(given or ())
        parameters = dict(map(_parse_pattern_option, flags["pattern_option"]))
        _, columns = split_columns(flags.get("columns", ()))
        table_keywords = given_among({**flags, "columns": columns}, [*_TIME_FLAGS, "columns"])
        if table_keywords and all(source in PATTERNS for source in sources):
            stray = next(iter(table_keywords))
            raise InputError(f"{flag(stray)} describes a table: give one with --traffic")
        table_keywords |= given_among(flags, ["encoding", "decimal"])  # the network's file's too
        gathered = cls(sources, given_among(flags, EPISODE_FLAGS), parameters, table_keywords)
        gathered._check_pattern_flags()
        return gathered

    def pattern(self, name: str, **defaults: ParameterValue) -> NodePattern:
        """Return the named pattern, with those of its parameters that a flag or a default sets."""
        given = defaults | self.parameters | self.episode
        own = parameters_of(PATTERNS[name])
        overrides = {key: value for key, value in given.items() if key in own}
        return cast(NodePattern, get_pattern(name, **overrides))

    def traffic(self, net: Network, seed: int) -> Traffic:
        """Return the packets of the one `--traffic`: drawn with this seed, or read from a table.

        Notes on what was assumed or cut short are printed.
        """
        (source,) = self.sources
        if source in PATTERNS:
            return self._draw_traffic(source, net, seed)
        return self.traffic_in_table(source, net)

    def flows(self, net: Network, seed: int) -> Flows:
        """Return the flows of the one `--traffic`: drawn with this seed, or read from a table.

        A table's notes are printed. A pattern other than periodic raises `InputError`.
        """
        (source,) = self.sources
        if source in PATTERNS:
            return self._draw_flows(source, net, seed)
        return _read_table(read_flows, source, net, self.table_keywords)

    def traffic_in_table(self, path: str, net: Network | None) -> Traffic:
        """Read the packets of a `--traffic` that is not a pattern, and print the table's notes.

        Raise `InputError` if there is no such file, or `net` is None.
        """
        return _read_table(read_traffic, path, net, self.table_keywords | self.episode)

    def _check_pattern_flags(self) -> None:
        """Raise `InputError` for a `--pattern-option` that no pattern in `--traffic` has.

        With no `--traffic` at all, `--horizon` and `--announced` are refused too.
        """
        if not self.sources and (self.episode or self.parameters):
            stray = next(iter(self.episode), "pattern_option")
            raise InputError(f"{flag(stray)} describes traffic: give --traffic")
        patterns = [PATTERNS[source] for source in self.sources if source in PATTERNS]
        if self.parameters and not patterns:
            raise InputError(
                f"--pattern-option goes with a pattern, and not with a table: {self.sources[0]} is "
                f"not one of {', '.join(PATTERNS)}"
            )
        known = dict.fromkeys(name for pattern in patterns for name in parameters_of(pattern))
        for name in self.parameters:
            one_of("pattern parameter", name, known)

    def _draw_traffic(self, name: str, net: Network, seed: int) -> Traffic:
        """Draw packets from the named pattern, and print what the horizon did to them.

        By default the horizon is chosen to suit the pattern, and packets whose lives it would cut
        short are left out. If that leaves none, raise `InputError`.
        """
        pattern = self.pattern(name, whole_lives=True)
        has_horizon = "horizon" in self.episode | self.parameters
        notes: list[str] = []
        if not has_horizon:
            pattern = replace(pattern, horizon=pattern_horizon(pattern, net, notes))
        every_packet = replace(pattern, whole_lives=False).sample(net, seed)
        with_whole_lives = replace(pattern, whole_lives=True).sample(net, seed)
        traffic = with_whole_lives if pattern.whole_lives else every_packet
        cut_short = every_packet.packets - with_whole_lives.packets

        horizon = f"horizon of {counted(traffic.horizon, 'slot')}"
        if cut_short and not traffic.packets:
            raise InputError(
                f"no packet's whole life fits the {horizon}: give a longer --horizon, "
                "or --pattern-option whole_lives=no"
            )
        lives = f"the lives of {cut_short:,} of {counted(every_packet.packets, 'packet')}"
        if cut_short and not pattern.whole_lives:
            notes.append(f"The {horizon} cuts short {lives}.")
        elif cut_short and has_horizon:
            notes.append(f"The {horizon} would cut short {lives}, so those are not released.")
        for note in notes:
            say(note)
        return traffic.replace(notes=notes)

    def _draw_flows(self, name: str, net: Network, seed: int) -> Flows:
        """Draw a periodic flow for each node, as the pattern's packets have it with this seed.

        Raise `InputError` if `name` is not "periodic", or a parameter that only suits an episode is
        set.
        """
        if name != "periodic":
            raise InputError(f"a slotframe is planned for periodic flows, and {name} has none")
        if unused := self.parameters.keys() & {*EPISODE_FLAGS, "whole_lives"}:
            raise InputError(f"{unused.pop()} does not apply here: the flows go on for ever")
        pattern = cast(Periodic, self.pattern(name))
        # Within the longest period or life, every node releases its first packet.
        horizon = math.ceil(max(pattern.periods) * max(*pattern.life_shares, 1))
        traffic = replace(pattern, horizon=horizon).sample(net, seed)
        assert traffic.rates is not None
        chance, life, weight = traffic.rates.T
        node, first_packet = np.unique(traffic.node, return_index=True)
        period, phase = np.rint(1 / chance), traffic.release[first_packet]
        return Flows(node, period, phase, life, weight)


def _read_table(
    reader: Callable[..., PacketsOrFlows], path: str, net: Network | None, keywords: dict[str, Any]
) -> PacketsOrFlows:
    """Read a `--traffic` table with `read_traffic` or `read_flows`, and print its notes.

    Its warnings are only printed, and not issued. Raise `InputError` if there is no such file, or
    `net` is None.
    """
    if not Path(path).exists():
        raise InputError(f"--traffic {path}: no such file, and not one of {', '.join(PATTERNS)}")
    if net is None:
        raise InputError(f"--traffic {path}: a table belongs to one network; give --network")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", WARNING)  # the notes hold it
        content = reader(path, net, **keywords)
    for note in content.notes:
        say(f"{Path(path).name}: {note}")
    return content


def _parse_pattern_option(text: str) -> tuple[str, ParameterValue]:
    """Return the name and the value in one `--pattern-option`, such as periods=4,8.

    The value is a number, a list of them, or a bool for `announced` and `whole_lives`. Anything
    else raises `InputError`.
    """
    name, _, listed = text.partition("=")
    name = name.replace("-", "_")
    if name in ("announced", "whole_lives"):
        if listed.lower() not in ANSWERS:
            raise InputError(f"--pattern-option takes {name}=yes or {name}=no, not {text!r}")
        return name, ANSWERS[listed.lower()]
    try:
        values = [int(part) if part.isdecimal() else float(part) for part in listed.split(",")]
    except ValueError:
        raise InputError(f"--pattern-option takes NAME=NUMBER,NUMBER..., not {text!r}") from None
    return name, values[0] if len(values) == 1 else values


def flags_of_pattern(name: str, pattern: NodePattern) -> list[str]:
    """Return the words of a command line that turn `--traffic name` into this pattern.

    The horizon and `whole_lives` are spelled out even if usual, since commands differ in those.
    """
    words = [] if pattern.horizon is None else ["--horizon", str(pattern.horizon)]
    for parameter in parameters_of(pattern):
        value = getattr(pattern, parameter)
        is_changed = parameter != "horizon" and value != getattr(PATTERNS[name], parameter)
        if is_changed or parameter == "whole_lives":
            words += ["--pattern-option", f"{parameter}={_spell_parameter(value)}"]
    return words


def _spell_parameter(value: bool | Sequence[float]) -> str:
    """Return a parameter's value as `--pattern-option` takes it: yes, no, or numbers."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ",".join(map(str, value))
