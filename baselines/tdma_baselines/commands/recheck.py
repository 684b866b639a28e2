"""`tdma-gym recheck`, which works out again what a saved claim proves.

There are four kinds of claim: a bound on a frame, a bound on traffic, a slotframe that meets its
targets, and a proof that none can. The claim's file tells which it is, and so what the flags mean.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from tdma_baselines.certificates.bound import Bound, check_made_for, check_not_exceeded
from tdma_baselines.certificates.files import CERTIFICATE_SUFFIX, format_name_of
from tdma_baselines.commands.plan import NOT_MET
from tdma_baselines.commands.shared_options import radio_options
from tdma_baselines.frames.pair_bound import PairBound, read_certificate
from tdma_baselines.oracle import dual_function, recheck_or_search
from tdma_baselines.planning.conditions import warnings_on
from tdma_baselines.planning.plan import check_cells
from tdma_baselines.planning.proof import NOT_FOR_THIS_SITE, PROOF, Proof
from tdma_baselines.planning.result import MET
from tdma_baselines.planning.site import Site
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.traffic.instances import instances_of, objective_in_words
from tdma_baselines.search.problem import OPTIMALITY
from tdma_gym.cli.flags import Flags, GroupedCommand, given_among
from tdma_gym.cli.network_options import network_from, network_options, say_notes
from tdma_gym.cli.recipe_options import (
    HOPPING_FLAGS,
    RECIPE_FLAGS,
    hopping_from,
    link_options,
    parse_targets,
    recipes_from,
)
from tdma_gym.cli.traffic_options import (
    EPISODE_FLAGS,
    TrafficFlags,
    pattern_options,
    table_options,
    traffic_option,
)
from tdma_gym.drawing.text import printable_lines
from tdma_gym.errors import InputError
from tdma_gym.files.deployments.links.lists import averages_channels
from tdma_gym.files.schedules import read_schedule
from tdma_gym.files.slotframes import read_cells
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network
from tdma_gym.support.caller import flag
from tdma_gym.support.paths import naming
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import Custom
from tdma_gym.traffic.slotframe import Cells

# The flags that describe an instance of traffic, and that a plan has no use for.
_NOT_FOR_PLANS = [
    name for name in (*RECIPE_FLAGS, *EPISODE_FLAGS) if name not in ("target", *HOPPING_FLAGS)
]
_TINY = 1e-280  # a bound that is off by less is the same, even if its claim is 0


@click.command(cls=GroupedCommand)
@click.argument("network", metavar="FILE", type=Path)
@click.argument("certificate", metavar="CLAIM", type=Path)
@click.option("--schedule", type=Path, help="A frame's saved schedule, to compare with its bound.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="Seeds a simulation, a pattern and links."
)
@radio_options
@network_options
@traffic_option(
    "--traffic", metavar="PATTERN|TABLE", help="The packets or the flows that the claim is about."
)
@traffic_option("--objective", metavar="NAME", help="For a bound on traffic: its objective.")
@traffic_option(
    "--target", metavar="RATIO[,...]", help="The targets of a plan, or those of worst-node."
)
@pattern_options()
@table_options
@link_options
def recheck(certificate: Path, schedule: Path | None, **flags: Any) -> None:
    """Work out again what CLAIM proves for the network in FILE, and fail if it does not hold.

    CLAIM is a certificate from `tdma-gym solve` or `tdma-gym traffic`; or a slotframe, or the
    certificate of impossible, from `tdma-gym plan`. Give the same options for the network, the
    traffic, the objective, the links and the radios as you gave there. A plan's file has its own
    hopping.

    \b
    Examples:
      tdma-gym recheck examples/data/office.csv proof.safetensors --clusters 3
      tdma-gym recheck examples/data/office.csv bound.safetensors --clusters 3 --traffic periodic
      tdma-gym recheck network.json bound.safetensors --traffic traffic.json --links links.json \\
        --objective worst-node --target 0.9
      tdma-gym recheck examples/data/greenhouse.csv cells.csv \\
        --traffic examples/data/greenhouse-reports.csv --slot-ms 10 --free-running
    """
    network = network_from(flags)
    traffic_flags = TrafficFlags.of(flags)
    is_slotframe = _is_text(certificate) and certificate.suffix.lower() != CERTIFICATE_SUFFIX
    is_plan = is_slotframe or format_name_of(certificate) == PROOF.name
    if not is_plan:
        radio_flags = {"free_running": flags["free_running"] or None, "tries": flags["tries"]}
        _refuse_flags(radio_flags, radio_flags, "is for a plan")
    if not traffic_flags.sources:
        if is_plan:
            raise InputError("to recheck a plan, give its flows with --traffic")
        _refuse_flags(flags, RECIPE_FLAGS, "needs --traffic")
        _recheck_frame(network, certificate, schedule)
        return
    if schedule is not None:
        raise InputError("--schedule is for a frame, and not for --traffic")
    say_notes(network)
    if is_slotframe:
        _recheck_plan(network, read_cells(certificate, network), flags)
    elif is_plan:
        _recheck_plan(network, Proof.load(certificate), flags)
    else:
        _recheck_bound_on_traffic(network, certificate, flags)


def _is_text(path: Path) -> bool:
    """Return whether a file is text, as a saved slotframe is, and not safetensors.

    A safetensors file begins with a length of eight bytes, whose last four are zero.
    """
    with naming(path), path.open("rb") as file:
        return any(file.read(8)[4:])


def _refuse_flags(flags: Flags, names: Iterable[str], why: str) -> None:
    """Raise `InputError` if one of the named flags is given. The message is that flag and `why`."""
    if given := given_among(flags, names):
        raise InputError(f"{flag(next(iter(given)))} {why}")


def _recheck_frame(network: Network, certificate: Path, schedule: Path | None) -> None:
    """Confirm a certificate's bound on a frame, and print how near any saved schedule comes.

    This fails if the certificate is for traffic, or proves less than it claims.
    """
    claim = read_certificate(certificate)
    if isinstance(claim, Bound) and claim.fingerprints is not None:
        raise InputError(f"{certificate} is a bound on traffic: give that traffic with --traffic")
    utility = None if schedule is None else network.utility(read_schedule(schedule, network))
    with naming(certificate):
        if isinstance(claim, PairBound):
            proved = claim.recheck(network)
        else:
            proved = dual_function(network, claim.prices, claim.blocks)
    _check_claim(claim.value, proved, "it was made for another network, or has been changed")
    click.echo(f"Confirmed: no schedule's utility is above {proved:.10g}.")
    if utility is not None:
        check_not_exceeded(proved, utility, "the schedule")
        gap = max(1 - utility / proved, 0.0) if proved > 0 else 0.0
        click.echo(f"The schedule's utility is {utility:.10g}: certified within {gap:.3%}.")


def _recheck_bound_on_traffic(network: Network, certificate: Path, flags: Flags) -> None:
    """Print that a certificate's bound holds on the traffic that the flags describe, or fail."""
    claim = read_certificate(certificate)
    if isinstance(claim, PairBound) or (
        claim.fingerprints is None and claim.prices.shape == (network.nodes,)
    ):
        raise InputError(f"{certificate} is a bound on a frame: leave out --traffic")
    instance = _instance_from(network, flags)
    with naming(certificate):
        check_made_for(claim, instance)
        proved, method = recheck_or_search(instance, claim.prices, claim.blocks)
    cause = "it has been changed, or is wrong"
    if isinstance(instance.objective, Custom):  # which no fingerprint tells from another
        cause = f"it was made for another objective, or {cause}"
    _check_claim(claim.value, proved, cause)
    if objective := objective_in_words([instance]):
        limit = f"more than {proved:.10g} of the objective {objective}"
    else:
        limit = f"to deliver a worth above {proved:.10g}, of the {instance.worth.sum():g} offered"
    click.echo(printable_lines(f"Confirmed: no policy can expect {limit}.\n{method}"))


def _instance_from(network: Network, flags: Flags) -> Instance:
    """Return the instance that `tdma-gym traffic` scores with the same flags."""
    traffic = TrafficFlags.of(flags).traffic(network, flags["seed"])
    (recipe,) = recipes_from(flags, network)
    without_links = Instance(network, traffic, recipe.fair_objective)
    return instances_of(without_links, Settings(recipe=recipe, seed=flags["seed"]))[0]


def _check_claim(claimed: float, proved: float, cause: str) -> None:
    """Fail, and name the likely `cause`, if the proved bound is above the claimed one."""
    if not proved <= claimed + OPTIMALITY * abs(claimed) + _TINY:
        raise click.ClickException(
            f"the certificate claims {claimed:.10g}, but here it proves only the weaker "
            f"bound {proved:.10g}: {cause}"
        )


def _recheck_plan(network: Network, claim: Cells | Proof, flags: Flags) -> None:
    """Print the verdict on a saved slotframe, or confirm a proof that the targets are impossible.

    A slotframe that misses its targets ends the command with the status `NOT_MET`. A proof that
    does not hold, or a flag that is not for plans, raises an error.
    """
    _refuse_flags(flags, _NOT_FOR_PLANS, "is for a bound from tdma-gym traffic, and not for a plan")
    flows = TrafficFlags.of(flags).flows(network, flags["seed"])
    target = parse_targets(flags["target"]) if flags["target"] else None
    links = _hopping_of(claim, network, flags)
    if isinstance(claim, Proof):
        _recheck_proof(Site.of(network, flows, target, links), claim)
        return
    found = check_cells(
        network,
        flows,
        claim,
        target,
        links=links,
        free_running=flags["free_running"],
        tries=flags["tries"],
        seed=flags["seed"],
    )
    click.echo(printable_lines(str(found)))
    if found.verdict != MET:
        raise click.exceptions.Exit(NOT_MET)


def _hopping_of(claim: Cells | Proof, net: Network, flags: Flags) -> Links | None:
    """Return the links of the hopping that the flags give, or else that the claim's file has."""
    hopping = flags["hopping"] or ",".join(map(str, claim.channels)) or None
    offsets = flags["offsets"]
    if hopping and not offsets:
        stated = claim.offsets
        if isinstance(claim, Cells):
            stated = claim.stated_offsets(channels_differ=averages_channels(net))
        offsets = ",".join(map(str, stated)) or None
    return hopping_from({**flags, "hopping": hopping, "offsets": offsets}, net)


def _recheck_proof(site: Site, proof: Proof) -> None:
    """Print that a proof's prices show a deployment's targets to be impossible, or else fail."""
    instance = proof.instance_on(site)
    with naming(NOT_FOR_THIS_SITE):
        proved, method = recheck_or_search(instance, proof.prices, proof.blocks)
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
        f"{proved:.10g} of its target.\n{method}"
    )
    for warning in warnings_on(site):
        click.echo(printable_lines(warning))
