"""`tdma-gym solve`, which schedules one frame for a network file."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import tdma_baselines
import tdma_gym
from tdma_baselines.certificates.files import CERTIFICATE_SUFFIX
from tdma_baselines.commands.shared_options import (
    draws_to_simulate,
    method_option,
    simulation_options,
)
from tdma_baselines.frames.solvers.solve import Solution, with_tight_bound
from tdma_baselines.search.climbing import shuffled
from tdma_gym.cli.console import say, table_text
from tdma_gym.cli.flags import GroupedCommand, check_outputs, output_option
from tdma_gym.cli.network_options import network_from, network_options
from tdma_gym.drawing.text import printable
from tdma_gym.errors import InputError
from tdma_gym.files.schedules import SCHEDULE, SCHEDULE_SUFFIXES, describe_schedule
from tdma_gym.networks.network import SILENCE, Network, jain_index, worst_loss
from tdma_gym.support.arrays import Ints

_RANDOM_SCHEDULES = 200  # whose mean utility the gain is measured from
_WIDEST_GRID = 120  # characters; a wider schedule is printed as a list


@click.command(cls=GroupedCommand)
@click.argument("network", metavar="FILE", type=Path)
@method_option
@click.option(
    "--time-limit", default=30.0, help="Seconds. Then, or at Ctrl-C, the best so far is kept."
)
@click.option("--seed", default=0, help="Seeds the search and the simulation.")
@output_option(
    "--out",
    type=Path,
    multiple=True,
    help="Save the schedule as .csv or .json, or draw it as .png, .svg or .pdf. May repeat.",
)
@output_option(
    "--certificate",
    type=Path,
    help="Save the proof of the bound, as .safetensors, for tdma-gym recheck.",
)
@output_option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@simulation_options
@network_options
@click.pass_context
def solve(
    context: click.Context,
    method: str,
    time_limit: float,
    seed: int,
    out: tuple[Path, ...],
    certificate: Path | None,
    as_json: bool,
    clock_error: float,
    **flags: Any,
) -> None:
    """Schedule one frame for the network in FILE, with a bound on any schedule.

    In a frame every node sends once.
    FILE holds positions, measured links or a saved network: docs/networks.md lists the formats.

    \b
    Example:
      tdma-gym solve examples/data/office.csv --clusters 3 --out schedule.csv
    """
    network = network_from(flags)
    check_outputs(out, SCHEDULE_SUFFIXES, flags.values())
    if certificate and certificate.suffix.lower() != CERTIFICATE_SUFFIX:
        raise InputError(f"{certificate}: the name must end in {CERTIFICATE_SUFFIX}")
    solution = tdma_baselines.solve(network, method, time_limit, seed)
    if solution.bound_kind == "interference-free" and not (solution.optimal or solution.stopped):
        solution = with_tight_bound(network, solution, time_limit - solution.seconds)
    report = _report(network, solution)
    try:
        if draws := draws_to_simulate(context):
            report["simulated"] = _simulated(network, solution.schedule, draws, seed, clock_error)
        text = SCHEDULE.dumps(report) if as_json else _report_text(network, solution, report)
        click.echo(text, nl=False)
    finally:  # neither Ctrl-C nor a closed pipe may cost the files
        for path in out:
            tdma_gym.write_schedule(path, network, solution.schedule)
        if certificate:
            (solution.pairs or solution.relaxation).save(certificate)
    if certificate and solution.bound_kind == "search":
        say(f"The certificate proves {solution.relaxation.value:.4f}, the bound before the search.")


def _report(net: Network, solution: Solution) -> dict[str, Any]:
    """Return what `--json` prints: the schedule, its bound, its gain and its fairness."""
    rng = np.random.default_rng(0)
    shuffles = (shuffled(net.candidates, net.is_fixed, rng) for _ in range(_RANDOM_SCHEDULES))
    random_utility = float(np.mean([net.utility(schedule) for schedule in shuffles]))
    return describe_schedule(net, solution.schedule) | {
        "method": solution.method,
        "bound": solution.bound,
        "bound_kind": solution.bound_kind,
        "gap": solution.gap,
        "optimal": solution.optimal,
        "stopped": solution.stopped,
        "throughput": solution.utility / (float(net.weights.sum()) or 1),
        "random_utility": random_utility,
        "gain_over_random": solution.utility / random_utility - 1 if random_utility else 0.0,
        "worst_loss": worst_loss(net, solution.schedule),
        "fairness": jain_index(net, solution.schedule),
        "notes": net.notes,
    }


def _simulated(
    net: Network, schedule: Ints, draws: int, seed: int, clock_error: float
) -> dict[str, float]:
    """Simulate a schedule's packets, and return the report's entry on their throughput."""
    run = tdma_gym.simulate(net, schedule, draws, seed, clock_error=clock_error)
    return {
        "throughput": run.throughput,
        "standard_error": run.throughput_se,
        "draws": draws,
        "clock_error": clock_error,
    }


def _schedule_text(net: Network, schedule: Ints) -> str:
    """Return a schedule with each node's loss as a grid, or as a list if a grid is too wide."""
    loss = net.loss(schedule)
    rows = []
    for slot, nodes in enumerate(schedule):
        cells = ["-" if n == SILENCE else f"{net.node_ids[n]} ({loss[n]:.1%})" for n in nodes]
        rows.append([str(slot), *cells])
    grid = table_text(["slot", *net.sink_ids], rows)
    if max(map(len, grid.splitlines())) <= _WIDEST_GRID:
        heading = "A column for each sink; each cell is a node and its loss, and - is silence."
        return f"{heading}\n{grid}"
    rows = [
        [str(slot), net.sink_ids[sink], net.node_ids[node], f"{loss[node]:.1%}"]
        for (slot, sink), node in np.ndenumerate(schedule)
        if node != SILENCE
    ]
    listing = table_text(["slot", "sink", "node", "loss"], rows, left=3)
    return f"Clusters are silent in the slots where they are not listed.\n{listing}"


def _report_text(net: Network, solution: Solution, report: dict[str, Any]) -> str:
    """Return the report on a solution as the text that the command prints for people."""
    verdict = "proved optimal" if report["optimal"] else f"certified within {report['gap']:.3%}"
    if report["stopped"]:
        verdict += f"; stopped by {report['stopped']}"
    lines = [
        f"{net.nodes} nodes, {net.clusters} clusters, {net.slots} slots.",
        *map(printable, net.notes),
        f"\n{_schedule_text(net, solution.schedule)}\n",
        f"Utility    {solution.utility:.4f} packets a frame, throughput {report['throughput']:.4f}",
        f"Bound      {report['bound']:.4f} ({report['bound_kind']}): {verdict}",
        f"Gain       {report['gain_over_random']:+.1%} over a random schedule "
        f"(mean of {_RANDOM_SCHEDULES}: {report['random_utility']:.4f})",
        f"Fairness   worst node's loss {report['worst_loss']:.1%}, "
        f"Jain's index {report['fairness']:.3f}",
    ]
    if run := report.get("simulated"):
        lines.append(
            f"Simulated  throughput {run['throughput']:.4f} ± {run['standard_error']:.4f} "
            f"({run['draws']} draws, clock error {run['clock_error']:g} symbols)"
        )
    return "\n".join(lines) + "\n"
