"""`tdma-gym sweep`."""

import re
from pathlib import Path
from typing import Any

import click

from tdma_baselines.commands.shared_options import (
    baselines_option,
    dask_option,
    jobs_option,
    method_option,
)
from tdma_baselines.scoring.benchmark import benchmark_for
from tdma_baselines.scoring.score import NEWER_BASELINES, baselines_of
from tdma_gym.cli.console import say, table_text
from tdma_gym.cli.help_headings import GroupedCommand
from tdma_gym.cli.link_options import link_options
from tdma_gym.cli.network_options import Command
from tdma_gym.cli.objective_options import objective_options
from tdma_gym.cli.pattern_options import PatternOptions, traffic_option
from tdma_gym.drawing.figures import save_figure
from tdma_gym.errors import InputError
from tdma_gym.networks.scenarios import SCENARIOS
from tdma_gym.traffic.objectives import OBJECTIVES
from tdma_gym.traffic.patterns import PATTERNS
from tdma_training.commands.training_options import (
    training_options,
    training_pattern,
    training_pattern_options,
)
from tdma_training.runs.curves import plot_curves
from tdma_training.runs.sweeps import PROBLEM, baselines_in, run_sweep, runs_in, suite_name
from tdma_training.traffic.sources import describe_links, describe_load

_PATTERNS = click.Choice(list(PATTERNS))


@click.group()
def sweep() -> None:
    """Solve, score or train over scenarios and seeds, here or on a cluster.

    Finished pieces are kept, so the same command continues a sweep that was interrupted.

    \b
    Example:
      tdma-gym sweep train --scenario paper --seeds 0-2 --out runs/seeds
    """


def _sweep_options(command: Command) -> Command:
    names = click.Choice(list(SCENARIOS))
    for option in (
        dask_option,
        jobs_option,
        click.option("--out", type=Path, required=True, help="The folder for all results."),
        click.option("--seeds", default="0", help="Seeds to run, such as 0,1,2 or 0-9."),
        click.option(
            "--scenario",
            type=names,
            multiple=True,
            default=["paper"],
            help="Random networks; may repeat.",
        ),
    ):
        command = option(command)
    return command


@sweep.command(cls=GroupedCommand)
@_sweep_options
@method_option
@click.option("--count", type=click.IntRange(1), default=100, help="Networks drawn for each seed.")
@click.option(
    "--time-limit", type=click.FloatRange(0, 1e9), default=60.0, help="Seconds for each network."
)
def solve(**arguments: Any) -> None:
    """Solve freshly drawn networks.

    \b
    Example:
      tdma-gym sweep solve --scenario small --scenario medium --seeds 0-3 --out runs/solved
    """
    _run("solve", **arguments)


@sweep.command(cls=GroupedCommand)
@click.argument("policies", metavar="[POLICY]...", nargs=-1)
@_sweep_options
@click.option(
    "--traffic",
    type=click.Choice([*PATTERNS, *OBJECTIVES[1:], "drift", "drift-late"]),
    help="Score on the suite of this pattern, fair objective or drift, and not on frames.",
)
@baselines_option
@click.option("--count", type=int, help="Use only each suite's first so many networks.")
@click.option("--samples", default=1, help="For frames, keep the best of so many schedules.")
@click.option(
    "--time-limit",
    type=click.FloatRange(0, 1e9),
    default=10.0,
    help="Seconds for each baseline on each network.",
)
def evaluate(**arguments: Any) -> None:
    """Score on the scenarios' suites. {scenario} and {seed} in a POLICY are filled in.

    A POLICY is anything that tdma-gym evaluate takes.

    \b
    Example:
      tdma-gym sweep evaluate "runs/seeds/paper-{seed}" --seeds 0-2 --out runs/scores
    """
    for scenario in arguments["scenario"]:  # so that a missing suite is refused before any work
        benchmark = benchmark_for(suite_name(scenario, arguments["traffic"]))
    # A sweep that was begun with the usual baselines goes on with those of that time.
    begun = baselines_in(arguments["out"])
    added = [name for name in NEWER_BASELINES if begun and name not in begun]
    arguments["baselines"] = baselines_of(benchmark, arguments["baselines"], added)
    _run("evaluate", **arguments)


@sweep.command(cls=GroupedCommand)
@_sweep_options
@traffic_option("--traffic", type=_PATTERNS, multiple=True, help="Traffic to learn; may repeat.")
@training_pattern_options
@objective_options(multiple=True)
@link_options
@training_options
def train(out: Path, traffic: tuple[str, ...], shape: PatternOptions, **arguments: Any) -> None:
    """Train a run for each scenario and seed, and draw their curves. Workers must share the folder.

    \b
    Example:
      tdma-gym sweep train --seeds 0-2 --steps 100000 --out runs/seeds
    """
    shape.check(traffic)
    described = [describe_load(training_pattern(name, shape)) for name in traffic]
    arguments["links"] = describe_links(arguments["links"])
    _run("train", out, traffic=described, **arguments)
    if runs_in(out):  # a sweep goes on from its pieces, even if their runs were moved away
        save_figure(out / "curves.png", plot_curves(out))
        say(f"Saved {out / 'curves.png'}")


def _run(
    job: str,
    out: Path,
    scenario: tuple[str, ...],
    seeds: str,
    jobs: int | None,
    dask: str | None,
    **settings: Any,
) -> None:
    for name in PROBLEM:
        if not settings.get(name):
            settings.pop(name, None)
    rows = run_sweep(job, out, scenario, _parse_seeds(seeds), settings, jobs, dask)
    cells = [[f"{v:.6g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    click.echo(table_text(list(rows[0]), cells, left=3))
    say(f"Saved {out / 'summary.csv'}")


def _parse_seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(r"\s*(?P<first>\d{1,9})(?:-(?P<last>\d{1,9}))?\s*", part)
        span = range(0)
        if ends:
            span = range(int(ends["first"]), int(ends["last"] or ends["first"]) + 1)
        if not 0 < len(span) <= 100_000:
            raise InputError(
                f"--seeds takes numbers and rising ranges, such as 0,5-9, not {part!r}"
            )
        seeds += span
    return seeds
