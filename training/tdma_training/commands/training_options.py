"""`TrainConfig` as command-line options.

The patterns that `train` and `sweep train` learn, as their options describe them.
"""

from dataclasses import fields

import click

from tdma_gym.cli.console import say
from tdma_gym.cli.help_headings import option_group
from tdma_gym.cli.network_options import Command, flag
from tdma_gym.cli.pattern_options import PatternOptions, pattern_options
from tdma_gym.traffic.patterns import PATTERNS, NodePattern, Periodic, Sporadic
from tdma_training.config import TrainConfig


def training_options(command: Command) -> Command:
    """Every setting but the seed, which a sweep varies."""
    for field in reversed(fields(TrainConfig)):
        name, kind, meaning = flag(field.name), field.metadata["type"], field.metadata["help"]
        if kind is bool:
            name += f"/--no-{name[2:]}"
        if field.name != "seed":
            option = option_group(field.metadata["heading"])
            command = option(name, type=kind, default=field.default, help=meaning)(command)
    devices = "A PyTorch device, such as cuda, or auto. Only cpu is tested."
    return click.option("--device", default="cpu", help=devices)(command)


def training_pattern_options(command: Command) -> Command:
    """Unlike `traffic`, training draws a pattern as the suites do, but for what is given."""
    periodic, sporadic = PATTERNS["periodic"].horizon, PATTERNS["sporadic"].horizon
    horizons = f"{periodic} for periodic, {sporadic} for sporadic, and a frame for retry"
    return pattern_options(command, usual_horizon=horizons, usual_lives="no")


def training_pattern(name: str, shape: PatternOptions) -> NodePattern:
    """The pattern with its options, and a note if those outgrow its horizon."""
    pattern = shape.pattern(name)
    longest = _longest_span(pattern)
    if pattern.horizon and pattern.horizon < longest:
        say(
            f"{name}: an episode has {pattern.horizon:,} slots, but a period or a life has up to "
            f"{longest:,.0f}, and is cut short. --horizon sets a longer episode."
        )
    return pattern


def _longest_span(pattern: NodePattern) -> float:
    if isinstance(pattern, Periodic):
        return max(pattern.periods) * max(1, *pattern.life_shares)
    return max(pattern.life) if isinstance(pattern, Sporadic) else 0
