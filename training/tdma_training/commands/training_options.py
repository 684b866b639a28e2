"""The flags that `train` and `sweep train` share: the fields of `TrainConfig`, and patterns."""

from dataclasses import Field, fields
from typing import Any

import click

from tdma_gym.cli.console import say
from tdma_gym.cli.flags import Declaration, declare, option_group
from tdma_gym.cli.traffic_options import TrafficFlags, pattern_options
from tdma_gym.support.caller import flag
from tdma_gym.traffic.patterns import PATTERNS, NodePattern, Periodic, Sporadic
from tdma_training.config import TrainConfig

# A sweep varies the seed, so each command declares that for itself.
_FIELDS = [field for field in fields(TrainConfig) if field.name != "seed"]
CONFIG_FLAGS = tuple(field.name for field in _FIELDS)


def _option_of(field: Field[Any]) -> Declaration:
    """Return the declaration of the flag that sets one field of `TrainConfig`."""
    name, kind = flag(field.name), field.metadata["type"]
    if kind is bool:
        name += f"/{flag('no_' + field.name)}"
    option = option_group(field.metadata["heading"])
    return option(name, type=kind, default=field.default, help=field.metadata["help"])


training_options = declare(
    click.option(
        "--device",
        default="cpu",
        help="A PyTorch device, such as cuda, or auto. Only cpu is tested.",
    ),
    *map(_option_of, _FIELDS),
)
# Unlike `tdma-gym traffic`, training draws a pattern as the suites do, but for what is given.
training_pattern_options = pattern_options(
    usual_horizon=f"{PATTERNS['periodic'].horizon} for periodic, "
    f"{PATTERNS['sporadic'].horizon} for sporadic, and a frame for retry",
    usual_lives="no",
)


def training_pattern(name: str, given: TrafficFlags) -> NodePattern:
    """Return the named pattern as the flags set it, and print a note if it outgrows its horizon."""
    pattern = given.pattern(name)
    longest = _longest_span(pattern)
    if pattern.horizon and pattern.horizon < longest:
        say(
            f"{name}: an episode has {pattern.horizon:,} slots, but a period or a life has up to "
            f"{longest:,.0f}, and is cut short. --horizon sets a longer episode."
        )
    return pattern


def _longest_span(pattern: NodePattern) -> float:
    """Return the slots in the longest period or life that a pattern can draw, or 0 for retry."""
    if isinstance(pattern, Periodic):
        return max(pattern.periods) * max(1, *pattern.life_shares)
    return max(pattern.life) if isinstance(pattern, Sporadic) else 0
