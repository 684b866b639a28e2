"""`tdma-gym convert`."""

from pathlib import Path

import click

from tdma_gym.cli.console import say
from tdma_gym.cli.help_headings import GroupedCommand
from tdma_gym.cli.network_options import check_outputs, network_options
from tdma_gym.files.networks import write_network
from tdma_gym.networks.network import Network


@click.command(cls=GroupedCommand)
@click.argument("network", metavar="FILE", type=Path)
@click.argument("out", type=Path)
@network_options
def convert(network: Network, out: Path) -> None:
    """Save a deployment as a network in JSON, with its clusters settled.

    FILE holds positions or measured links. Every command reads OUT with no further options.

    \b
    Example:
      tdma-gym convert examples/data/office.csv office.json --clusters 3
    """
    check_outputs([out], [".json"])
    write_network(out, network)
    for note in network.notes:
        say(note)
    say(f"Saved {network} to {out}")
