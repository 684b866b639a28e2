"""`tdma-gym recheck`."""

from pathlib import Path

import click

from tdma_baselines.certificates import PairBound, read_certificate
from tdma_baselines.oracle import dual_function
from tdma_baselines.search.problem import OPTIMALITY
from tdma_gym.cli.groups import GroupedCommand
from tdma_gym.cli.options import network_options
from tdma_gym.files.schedules import read_schedule
from tdma_gym.network import Network
from tdma_gym.support.paths import naming


@click.command(cls=GroupedCommand)
@click.argument("network", metavar="FILE", type=Path)
@click.argument("certificate", type=Path)
@click.option("--schedule", type=Path, help="A saved schedule, to compare with the bound.")
@network_options
def recheck(network: Network, certificate: Path, schedule: Path | None) -> None:
    """Work out the bound that CERTIFICATE proves for the network in FILE.

    It fails if that is above the bound that the certificate claims. Give FILE the same options as
    you gave it in `tdma-gym solve --certificate`.

    \b
    Example:
      tdma-gym recheck examples/data/office.csv proof.safetensors --clusters 3
    """
    claim = read_certificate(certificate)
    utility = None if schedule is None else network.utility(read_schedule(schedule, network))
    with naming(certificate):
        if isinstance(claim, PairBound):
            proved = claim.recheck(network)
        else:
            proved = dual_function(network, claim.prices, claim.blocks)
    if not proved <= claim.value + OPTIMALITY * abs(claim.value) + 1e-280:
        raise click.ClickException(
            f"the certificate claims {claim.value:.10g}, but on this network it proves only "
            f"{proved:.10g}: it was made for another network, or has been changed"
        )
    click.echo(f"Confirmed: no schedule's utility is above {proved:.10g}.")
    if utility is not None:
        gap = max(1 - utility / proved, 0.0) if proved > 0 else 0.0
        click.echo(f"The schedule's utility is {utility:.10g}: certified within {gap:.3%}.")
