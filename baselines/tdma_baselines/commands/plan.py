"""`tdma-gym plan`, which plans a slotframe for real radios and gives a verdict on it."""

from pathlib import Path
from typing import Any

import click

import tdma_baselines
from tdma_baselines.certificates.files import CERTIFICATE_SUFFIX
from tdma_baselines.commands.shared_options import deadline_option, radio_options
from tdma_baselines.planning.result import IMPOSSIBLE, MET, PLAN_SUFFIXES, Plan
from tdma_baselines.search.deadline import Deadline
from tdma_gym.cli.console import say
from tdma_gym.cli.flags import GroupedCommand, check_outputs, output_option
from tdma_gym.cli.network_options import network_from, network_options, say_notes
from tdma_gym.cli.recipe_options import hopping_from, hopping_options, parse_targets
from tdma_gym.cli.traffic_options import TrafficFlags, flow_options
from tdma_gym.drawing.figures import PICTURE_SUFFIXES
from tdma_gym.drawing.slotframe import cells_text
from tdma_gym.drawing.text import printable_lines
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network

_FRACTION_FOR_PLANNING = 0.9  # of the time limit; the rest is for starting up and for the files
_MOST_ROWS_AS_TEXT, _MOST_SLOTS_AS_TEXT = 64, 120
NOT_MET = 3  # the exit status, which differs from those of bad input


@click.command(cls=GroupedCommand)
@click.argument("network", metavar="FILE", type=Path)
@radio_options
@click.option(
    "--beacon-slots",
    type=click.IntRange(0),
    default=0,
    help="Keep so many slots at the start of the slotframe free. Many TSCH stacks need 1.",
)
@deadline_option(
    60.0,
    _FRACTION_FOR_PLANNING,
    "Seconds for the whole command, less any compiling on first use. Files are read whole.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the search and a pattern.")
@output_option(
    "--out",
    type=Path,
    multiple=True,
    help="Save the cells (.csv, .json) or their picture (.png, .svg, .pdf). May repeat.",
)
@output_option(
    "--certificate",
    type=Path,
    help="If the verdict is impossible, save its proof here, as .safetensors.",
)
@network_options
@hopping_options
@flow_options
def plan(
    target: str | None,
    free_running: bool,
    tries: int | None,
    beacon_slots: int,
    deadline: Deadline,
    seed: int,
    out: tuple[Path, ...],
    certificate: Path | None,
    **flags: Any,
) -> None:
    """Plan a slotframe for the deployment in FILE, and say if every flow meets its target.

    The verdict is met, impossible or not found. The exit status is 0 for met, and 3 for the others.
    docs/plan.md says what a verdict assumes.

    \b
    Example:
      tdma-gym plan examples/data/greenhouse.csv --traffic examples/data/greenhouse-reports.csv \\
        --slot-ms 10 --free-running --hopping 15,25,26,20 --out cells.csv --out cells.png
    """
    network = network_from(flags)
    traffic_flags = TrafficFlags.of(flags)
    flows = traffic_flags.flows(network, seed) if traffic_flags.sources else None
    targets = None if target is None else parse_targets(target)
    check_outputs(out, PLAN_SUFFIXES, flags.values())
    check_outputs([certificate] if certificate else [], [CERTIFICATE_SUFFIX], flags.values())
    if flows is None:
        raise InputError("give the flows to plan for, as --traffic flows.csv")
    say_notes(network)
    links = hopping_from(flags, network)
    found = tdma_baselines.plan(
        network,
        flows,
        targets,
        links=links,
        free_running=free_running,
        tries=tries,
        beacon_slots=beacon_slots,
        time_limit=deadline.remaining(),
        seed=seed,
        progress=True,
    )
    try:
        if not any(path.suffix.lower() in PICTURE_SUFFIXES for path in out):
            _print_slotframe(network, found)
        click.echo(printable_lines(str(found)))
    finally:  # a closed pipe must not cost the files
        _save(found, out, certificate)
    if found.verdict == IMPOSSIBLE and not certificate:
        say("To save the proof for tdma-gym recheck, add --certificate proof.safetensors")
    elif certificate and found.verdict != IMPOSSIBLE:
        say(f"{certificate} was not written: only impossible has a certificate.")
    if found.verdict != MET:
        raise click.exceptions.Exit(NOT_MET)


def _print_slotframe(network: Network, found: Plan) -> None:
    """Print a plan's slotframe as text, or say how to draw it if it is too large for that."""
    if network.nodes <= _MOST_ROWS_AS_TEXT and found.cells.length <= _MOST_SLOTS_AS_TEXT:
        click.echo(f"{cells_text(network, found.cells)}\n")
    else:
        say("To draw the slotframe, add --out cells.png")


def _save(found: Plan, out: tuple[Path, ...], certificate: Path | None) -> None:
    """Save a plan to each `--out`, and to `--certificate` if it has a proof of impossible."""
    paths = list(out)
    if certificate and found.verdict == IMPOSSIBLE:
        paths.append(certificate)
    for path in paths:
        found.save(path)
        say(f"Saved {path}")
