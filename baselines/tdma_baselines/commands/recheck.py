"""`tdma-gym recheck`."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import click

from tdma_baselines.bounds.bound import Bound, check_made_for, check_not_exceeded
from tdma_baselines.bounds.certificate_files import CERTIFICATE_SUFFIX, format_name_of
from tdma_baselines.certificates import PairBound, read_certificate
from tdma_baselines.commands.options import radio_options
from tdma_baselines.commands.plan import NOT_MET
from tdma_baselines.oracle import dual_function, recheck_or_search
from tdma_baselines.planning.conditions import warnings_on
from tdma_baselines.planning.plan import check_cells
from tdma_baselines.planning.proof import NOT_FOR_THIS_SITE, PROOF, Proof
from tdma_baselines.planning.result import MET
from tdma_baselines.planning.site import Site
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.traffic.instances import instances_of, objective_in_words
from tdma_baselines.search.problem import OPTIMALITY
from tdma_gym.cells import Cells
from tdma_gym.cli.console import say
from tdma_gym.cli.flow_options import flows_from
from tdma_gym.cli.groups import GroupedCommand
from tdma_gym.cli.link_options import hopping_over, link_flags, links_from
from tdma_gym.cli.objective_options import objectives_from, parse_targets
from tdma_gym.cli.options import network_options
from tdma_gym.cli.pattern_options import PatternOptions, pattern_options, traffic_option
from tdma_gym.cli.traffic_options import table_options, traffic_from
from tdma_gym.drawing.text import printable_lines
from tdma_gym.errors import InputError
from tdma_gym.files.cells import read_cells
from tdma_gym.files.deployments.links.lists import averages_channels
from tdma_gym.files.schedules import read_schedule
from tdma_gym.instance import Instance
from tdma_gym.links.tables import Links
from tdma_gym.network import Network
from tdma_gym.objectives import Custom
from tdma_gym.support.caller import flag
from tdma_gym.support.paths import naming


class TrafficFlags(NamedTuple):
    """The options that describe traffic. What they stand for depends on the kind of claim."""

    traffic: str
    shape: PatternOptions
    objective: str | None
    target: str | None
    links: dict[str, Any]  # the options of `link_flags`, by name
    seed: int
    free_running: bool
    tries: int | None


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
    "--target", metavar="SHARE[,...]", help="The targets of a plan, or those of worst-node."
)
@functools.partial(pattern_options, usual_horizon="to suit the traffic", usual_lives="yes")
@table_options
@link_flags
def recheck(
    network: Network,
    certificate: Path,
    schedule: Path | None,
    seed: int,
    free_running: bool,
    tries: int | None,
    traffic: str | None,
    shape: PatternOptions,
    objective: str | None,
    target: str | None,
    **links: Any,
) -> None:
    """Work out again what CLAIM proves for the network in FILE, and fail if it does not hold.

    CLAIM is a certificate from `tdma-gym solve` or `tdma-gym traffic`; or a table of cells, or the
    certificate of impossible, from `tdma-gym plan`. Give the same options for the network, the
    traffic, the objective, the links and the radios as you gave there. A plan's file has its own
    hopping.

    \b
    Examples:
      tdma-gym recheck examples/data/office.csv proof.safetensors --clusters 3
      tdma-gym recheck examples/data/office.csv bound.safetensors --clusters 3 --traffic periodic
      tdma-gym recheck examples/data/greenhouse.csv cells.csv \\
        --traffic examples/data/greenhouse-reports.csv --slot-ms 10 --free-running
    """
    shape.check([traffic] if traffic else [])
    is_table = _is_text(certificate) and certificate.suffix.lower() != CERTIFICATE_SUFFIX
    is_plan = is_table or format_name_of(certificate) == PROOF.name
    if not is_plan:
        _refuse_unused({"free_running": free_running or None, "tries": tries}, "is for a plan")
    if traffic is None:
        if is_plan:
            raise InputError("to recheck a plan, give its flows with --traffic")
        _refuse_unused({"objective": objective, "target": target, **links}, "needs --traffic")
        _recheck_frame(network, certificate, schedule)
        return
    if schedule is not None:
        raise InputError("--schedule is for a frame, and not for --traffic")
    for note in network.notes:
        say(note)
    given = TrafficFlags(traffic, shape, objective, target, links, seed, free_running, tries)
    if is_table:
        _recheck_plan(network, read_cells(certificate, network), given)
    elif is_plan:
        _recheck_plan(network, Proof.load(certificate), given)
    else:
        _recheck_bound_on_traffic(network, certificate, given)


def _is_text(path: Path) -> bool:
    """A safetensors file begins with a length of eight bytes, whose last four are zero."""
    with naming(path), path.open("rb") as file:
        return any(file.read(8)[4:])


def _refuse_unused(options: dict[str, Any], why: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{flag(name)} {why}")


def _recheck_frame(network: Network, certificate: Path, schedule: Path | None) -> None:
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


def _recheck_bound_on_traffic(network: Network, certificate: Path, given: TrafficFlags) -> None:
    claim = read_certificate(certificate)
    if isinstance(claim, PairBound) or (
        claim.fingerprints is None and claim.prices.shape == (network.nodes,)
    ):
        raise InputError(f"{certificate} is a bound on a frame: leave out --traffic")
    instance = _instance_from(network, given)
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


def _instance_from(network: Network, given: TrafficFlags) -> Instance:
    """Return the instance that `tdma-gym traffic` scores with the same options."""
    traffic = traffic_from(given.traffic, network, given.shape, given.seed)
    objectives = objectives_from([given.objective] if given.objective else [], given.target)
    instance = Instance(network, traffic, objectives[0] if objectives else None)
    settings = Settings(links=links_from(network, **given.links), seed=given.seed)
    return instances_of(instance, settings)[0]


def _check_claim(claimed: float, proved: float, cause: str) -> None:
    if not proved <= claimed + OPTIMALITY * abs(claimed) + 1e-280:
        raise click.ClickException(
            f"the certificate claims {claimed:.10g}, but here it proves only the weaker "
            f"bound {proved:.10g}: {cause}"
        )


def _recheck_plan(network: Network, claim: Cells | Proof, given: TrafficFlags) -> None:
    others = dict(given.links)
    hopping, offsets = others.pop("hopping"), others.pop("offsets")
    unused = {"objective": given.objective, **given.shape.episode, **others}
    _refuse_unused(unused, "is for a bound from tdma-gym traffic, and not for a plan")
    flows = flows_from(given.traffic, network, given.shape, given.seed)
    target = parse_targets(given.target) if given.target else None
    links = _hopping_of(claim, network, hopping, offsets)
    if isinstance(claim, Proof):
        _recheck_proof(Site.of(network, flows, target, links), claim)
        return
    found = check_cells(
        network,
        flows,
        claim,
        target,
        links=links,
        free_running=given.free_running,
        tries=given.tries,
        seed=given.seed,
    )
    click.echo(printable_lines(str(found)))
    if found.verdict != MET:
        click.get_current_context().exit(NOT_MET)


def _hopping_of(
    claim: Cells | Proof, net: Network, hopping: str | None, offsets: str | None
) -> Links | None:
    """Return the hopping that the options give, or else the one that the claim's file has."""
    hopping = hopping or ",".join(map(str, claim.channels)) or None
    if hopping and not offsets:
        stated = claim.offsets
        if isinstance(claim, Cells):
            stated = claim.stated_offsets(channels_differ=averages_channels(net))
        offsets = ",".join(map(str, stated)) or None
    return hopping_over(net, hopping, offsets)


def _recheck_proof(site: Site, proof: Proof) -> None:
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
