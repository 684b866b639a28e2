"""The command-line options that set a pattern's parameters and the horizon."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

from tdma_gym.cli.help_headings import option_group
from tdma_gym.cli.network_options import Command, flag
from tdma_gym.errors import InputError, one_of
from tdma_gym.files.traffic_tables.sheet import ANSWERS
from tdma_gym.traffic.patterns import PATTERNS, NodePattern, get_pattern, parameters_of

traffic_option = option_group("Traffic")


class PatternOptions(NamedTuple):
    """What was given on the command line, by the names of a pattern's parameters."""

    episode: dict[str, Any]  # from --horizon and --announced, which a table takes too
    parameters: dict[str, Any]  # from --pattern-option

    def check(self, sources: Sequence[str]) -> None:
        """Refuse an option that none of these `--traffic` takes."""
        if not sources and (self.episode or self.parameters):
            stray = next(iter(self.episode), "pattern_option")
            raise InputError(f"{flag(stray)} describes traffic: give --traffic")
        patterns = [PATTERNS[source] for source in sources if source in PATTERNS]
        if self.parameters and not patterns:
            raise InputError(
                f"--pattern-option goes with a pattern, and not with a table: {sources[0]} is "
                f"not one of {', '.join(PATTERNS)}"
            )
        known = dict.fromkeys(name for pattern in patterns for name in parameters_of(pattern))
        for name in self.parameters:
            one_of("pattern parameter", name, known)

    def pattern(self, name: str, **defaults: Any) -> NodePattern:
        """The named pattern, with those of the options that it has."""
        given, own = defaults | self.parameters | self.episode, parameters_of(PATTERNS[name])
        return cast(NodePattern, get_pattern(name, **{k: given[k] for k in given if k in own}))


def pattern_options(command: Command, usual_horizon: str, usual_lives: str) -> Command:
    """Add the options. The command gets them as its parameter `shape`, which it must `check`.

    The two texts are for `--help`: the defaults of the horizon and of `whole_lives`.
    """

    @functools.wraps(command)
    def with_shape(
        horizon: int | None, announced: bool | None, pattern_option: Sequence[str], **arguments: Any
    ) -> Any:
        chosen = {"horizon": horizon, "announced": announced}
        episode = {name: value for name, value in chosen.items() if value is not None}
        shape = PatternOptions(episode, parse_pattern_options(pattern_option))
        return command(shape=shape, **arguments)

    for option in (
        traffic_option(
            "--pattern-option",
            metavar="NAME=A,B",
            multiple=True,
            help="Set a pattern's parameter; may repeat. periodic has periods=4,8,16, "
            "life_shares=1,0.5 and phases. sporadic has the ranges chance=0.05,0.3 and "
            f"life=2,8. All have weights, and whole_lives={usual_lives}: with yes, no packet is "
            "released whose life the horizon would cut short.",
        ),
        traffic_option(
            "--announced/--hidden",
            default=None,
            help="Whether schedulers see packets before their release.  "
            "[default: hidden for sporadic and for a table of packets]",
        ),
        traffic_option(
            "--horizon", type=int, help=f"Slots in an episode.  [default: {usual_horizon}]"
        ),
    ):
        option(with_shape)
    return with_shape


def parse_pattern_options(texts: Sequence[str]) -> dict[str, Any]:
    return dict(map(_setting, texts))


def options_for(name: str, pattern: NodePattern) -> list[str]:
    """The options that turn `--traffic name` into this pattern, whatever a command's defaults."""
    words = [] if pattern.horizon is None else ["--horizon", str(pattern.horizon)]
    for parameter in parameters_of(pattern):
        value = getattr(pattern, parameter)
        changed = parameter != "horizon" and value != getattr(PATTERNS[name], parameter)
        if changed or parameter == "whole_lives":
            words += ["--pattern-option", f"{parameter}={_spelled(value)}"]
    return words


def _spelled(value: bool | Sequence[float]) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ",".join(map(str, value))


def _setting(text: str) -> tuple[str, Any]:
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
