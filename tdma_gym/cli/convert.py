"""`tdma-gym convert`, which saves a deployment's file as a network."""

from pathlib import Path
from typing import Any

import click

from tdma_gym.cli.console import say
from tdma_gym.cli.flags import GroupedCommand, check_outputs
from tdma_gym.cli.network_options import network_from, network_options, say_notes
from tdma_gym.files.networks import write_network


@click.command(cls=GroupedCommand)
@click.argument("network", metavar="FILE", type=Path)
@click.argument("out", type=Path)
@network_options
def convert(out: Path, **flags: Any) -> None:
    """Save a deployment as a network in JSON, with its clusters settled.

    FILE holds positions or measured links. Every command reads OUT with no further options.

    \b
    Example:
      tdma-gym convert examples/data/office.csv office.json --clusters 3
    """
    network = network_from(flags)
    check_outputs([out], [".json"], flags.values())
    write_network(out, network)
    say_notes(network)
    say(f"Saved {network} to {out}")
