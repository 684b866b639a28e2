"""`tdma-gym recheck`."""

from pathlib import Path
from typing import Any

import click

from tdma_baselines.certificates import PairBound, read_certificate
from tdma_baselines.commands.plan import NOT_MET
from tdma_baselines.oracle import dual_function
from tdma_baselines.planning.plan import check_cells
from tdma_baselines.planning.proof import Proof
from tdma_baselines.planning.result import AVERAGED, MET, PROOF_SUFFIX, Plan
from tdma_baselines.planning.site import Site
from tdma_baselines.search.problem import OPTIMALITY
from tdma_gym.cells import Cells
from tdma_gym.cli.console import say
from tdma_gym.cli.flow_options import flow_options
from tdma_gym.cli.groups import GroupedCommand
from tdma_gym.cli.link_options import hopping_options, hopping_over
from tdma_gym.cli.options import network_options
from tdma_gym.drawing.text import printable_lines
from tdma_gym.errors import InputError
from tdma_gym.files.cells import read_cells
from tdma_gym.files.schedules import read_schedule
from tdma_gym.flows import Flows
from tdma_gym.links.tables import Links
from tdma_gym.network import Network
from tdma_gym.support.paths import naming


@click.command(cls=GroupedCommand)
@click.argument("network", metavar="FILE", type=Path)
@click.argument("certificate", metavar="CLAIM", type=Path)
@click.option("--schedule", type=Path, help="A frame's saved schedule, to compare with its bound.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds a simulation and a pattern.")
@network_options
@hopping_options
@flow_options
def recheck(
    network: Network,
    certificate: Path,
    schedule: Path | None,
    flows: Flows | None,
    target: Any,
    seed: int,
    **hopping: str | None,
) -> None:
    """Work out again what CLAIM proves for the network in FILE, and fail if it does not hold.

    CLAIM is a certificate from `tdma-gym solve`; or, with --traffic, a table of cells or the
    certificate of impossible from `tdma-gym plan`. Give the same options for the network, the
    traffic and the targets as you gave there. Hopping and offsets are in the file.

    \b
    Examples:
      tdma-gym recheck examples/data/office.csv proof.safetensors --clusters 3
      tdma-gym recheck examples/data/greenhouse.csv cells.csv \\
        --traffic examples/data/greenhouse-reports.csv --slot-ms 10
    """
    is_table = certificate.suffix.lower() != PROOF_SUFFIX and _is_text(certificate)
    if flows is None:
        if is_table or target is not None or any(hopping.values()):
            raise InputError("to recheck a plan, give its flows with --traffic")
        _recheck_frame(network, certificate, schedule)
        return
    if schedule is not None:
        raise InputError("--schedule is for a frame, and not for --traffic")
    for note in network.notes:
        say(note)
    claim = read_cells(certificate, network) if is_table else Proof.load(certificate)
    links = _hopping_of(claim, network, **hopping)
    if isinstance(claim, Cells):
        _recheck_cells(check_cells(network, flows, claim, target, links=links, seed=seed))
    else:
        _recheck_proof(Site.of(network, flows, target, links), claim)


def _is_text(path: Path) -> bool:
    """A safetensors file begins with a length of eight bytes, whose last four are zero."""
    with naming(path), path.open("rb") as file:
        return any(file.read(8)[4:])


def _hopping_of(
    claim: Cells | Proof, net: Network, hopping: str | None, offsets: str | None
) -> Links | None:
    """As the options say, or else as the file does."""
    hopping = hopping or ",".join(map(str, claim.channels)) or None
    if hopping and not offsets:
        stated = claim.stated_offsets() if isinstance(claim, Cells) else claim.offsets
        offsets = ",".join(map(str, stated)) or None
    return hopping_over(net, hopping, offsets)


def _recheck_cells(found: Plan) -> None:
    click.echo(printable_lines(str(found)))
    if found.verdict != MET:
        click.get_current_context().exit(NOT_MET)


def _recheck_proof(site: Site, proof: Proof) -> None:
    proved = proof.recheck(site)
    if not proved < 1:
        raise click.ClickException(
            f"the certificate claims {proof.value:.10g}, but here it proves only {proved:.10g}, "
            "which is not under 1: it was made for something else, or has been changed"
        )
    links, where = site.links, "On one channel"
    if links:
        where = f"With the channels {list(links.channels)} and the offsets {list(links.offsets)}"
    click.echo(
        f"Confirmed: impossible. {where}, any scheduler leaves some node with at most "
        f"{proved:.10g} of its target."
    )
    if site.is_averaged:
        click.echo(AVERAGED)


def _recheck_frame(network: Network, certificate: Path, schedule: Path | None) -> None:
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
