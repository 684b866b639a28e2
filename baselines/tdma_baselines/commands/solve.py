"""`tdma-gym solve`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import tdma_baselines
import tdma_gym
from tdma_baselines.commands.shared_options import method_option, simulation_options
from tdma_baselines.frames.solvers.solve import Solution, with_tight_bound
from tdma_baselines.search.climbing import shuffled
from tdma_gym.cli.console import say, table_text
from tdma_gym.cli.help_headings import GroupedCommand, output_option
from tdma_gym.cli.network_options import check_outputs, network_options
from tdma_gym.drawing.text import printable
from tdma_gym.errors import InputError
from tdma_gym.files.schedules import SCHEDULE, SCHEDULE_SUFFIXES, describe_schedule
from tdma_gym.networks.network import SILENCE, Network, jain_index, worst_loss

_RANDOM_SCHEDULES = 200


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
def solve(
    network: Network,
    method: str,
    time_limit: float,
    seed: int,
    out: tuple[Path, ...],
    certificate: Path | None,
    as_json: bool,
    clock_error: float,
    draws: int,
) -> None:
    """Schedule one frame for the network in FILE, with a bound on any schedule.

    In a frame every node sends once.
    FILE holds positions, measured links or a saved network: docs/networks.md lists the formats.

    \b
    Example:
      tdma-gym solve examples/data/office.csv --clusters 3 --out schedule.csv
    """
    check_outputs(out, SCHEDULE_SUFFIXES)
    if certificate and certificate.suffix.lower() != ".safetensors":
        raise InputError(f"{certificate}: the name must end in .safetensors")
    solution = tdma_baselines.solve(network, method, time_limit, seed)
    if solution.bound_kind == "interference-free" and not (solution.optimal or solution.stopped):
        solution = with_tight_bound(network, solution, time_limit - solution.seconds)
    report = _report(network, solution)
    try:
        if draws:
            run = tdma_gym.simulate(
                network, solution.schedule, draws, seed, clock_error=clock_error
            )
            report["simulated"] = {
                "throughput": run.throughput,
                "standard_error": run.throughput_se,
                "draws": draws,
                "clock_error": clock_error,
            }
        click.echo(
            SCHEDULE.dumps(report) if as_json else _text(network, solution, report), nl=False
        )
    finally:  # neither Ctrl-C nor a closed pipe may cost the files
        for path in out:
            tdma_gym.write_schedule(path, network, solution.schedule)
        if certificate:
            (solution.pairs or solution.relaxation).save(certificate)
    if certificate and solution.bound_kind == "search":
        say(f"The certificate proves {solution.relaxation.value:.4f}, the bound before the search.")


def _report(net: Network, solution: Solution) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    shuffles = (shuffled(net.candidates, net.is_fixed, rng) for _ in range(_RANDOM_SCHEDULES))
    random = float(np.mean([net.utility(schedule) for schedule in shuffles]))
    return describe_schedule(net, solution.schedule) | {
        "method": solution.method,
        "bound": solution.bound,
        "bound_kind": solution.bound_kind,
        "gap": solution.gap,
        "optimal": solution.optimal,
        "stopped": solution.stopped,
        "throughput": solution.utility / (float(net.weights.sum()) or 1),
        "random_utility": random,
        "gain_over_random": solution.utility / random - 1 if random else 0.0,
        "worst_loss": worst_loss(net, solution.schedule),
        "fairness": jain_index(net, solution.schedule),
        "notes": net.notes,
    }


def _text(net: Network, solution: Solution, report: dict[str, Any]) -> str:
    loss = net.loss(solution.schedule)
    cells = [
        ["-" if node == SILENCE else f"{net.node_ids[node]} ({loss[node]:.1%})" for node in slot]
        for slot in solution.schedule
    ]
    table = table_text(["slot", *net.sink_ids], [[str(w), *row] for w, row in enumerate(cells)])
    heading = "A column for each sink; each cell is a node and its loss, and - is silence."
    if max(map(len, table.splitlines())) > 120:
        heading = "Clusters are silent in the slots where they are not listed."
        rows = [
            [str(slot), net.sink_ids[sink], net.node_ids[node], f"{loss[node]:.1%}"]
            for (slot, sink), node in np.ndenumerate(solution.schedule)
            if node != SILENCE
        ]
        table = table_text(["slot", "sink", "node", "loss"], rows, left=3)
    verdict = "proved optimal" if report["optimal"] else f"certified within {report['gap']:.3%}"
    if report["stopped"]:
        verdict += f"; stopped by {report['stopped']}"
    lines = [
        f"{net.nodes} nodes, {net.clusters} clusters, {net.slots} slots.",
        *map(printable, net.notes),
        f"\n{heading}\n{table}\n",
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
