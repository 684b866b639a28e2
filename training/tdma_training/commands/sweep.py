"""`tdma-gym sweep`, which solves, scores or trains for several scenarios and seeds."""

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
from tdma_gym.cli.flags import Flags, GroupedCommand, declare
from tdma_gym.cli.recipe_options import (
    link_options,
    objective_options,
    objectives_from,
    recipes_from,
)
from tdma_gym.cli.traffic_options import TrafficFlags, traffic_option
from tdma_gym.drawing.figures import save_figure
from tdma_gym.errors import InputError
from tdma_gym.networks.scenarios import SCENARIOS
from tdma_gym.traffic.objectives import OBJECTIVES
from tdma_gym.traffic.patterns import PATTERNS
from tdma_training.commands.training_options import (
    CONFIG_FLAGS,
    training_options,
    training_pattern,
    training_pattern_options,
)
from tdma_training.runs.curves import plot_curves
from tdma_training.runs.sweeps import PROBLEM_SETTINGS, baselines_in, run_sweep, runs_in, suite_name
from tdma_training.traffic.sources import describe_load, describe_recipes

_PATTERNS = click.Choice(list(PATTERNS))
_MOST_SEEDS_IN_A_RANGE = 100_000

_sweep_options = declare(
    click.option(
        "--scenario",
        type=click.Choice(list(SCENARIOS)),
        multiple=True,
        default=["paper"],
        help="Random networks; may repeat.",
    ),
    click.option("--seeds", default="0", help="Seeds to run, such as 0,1,2 or 0-9."),
    click.option("--out", type=Path, required=True, help="The folder for all results."),
    jobs_option,
    dask_option,
)


@click.group()
def sweep() -> None:
    """Solve, score or train over scenarios and seeds, here or on a cluster.

    Finished pieces are kept, so the same command continues a sweep that was interrupted.

    \b
    Example:
      tdma-gym sweep train --scenario paper --seeds 0-2 --out runs/seeds
    """


@sweep.command(cls=GroupedCommand)
@_sweep_options
@method_option
@click.option("--count", type=click.IntRange(1), default=100, help="Networks drawn for each seed.")
@click.option(
    "--time-limit", type=click.FloatRange(0, 1e9), default=60.0, help="Seconds for each network."
)
def solve(method: str, count: int, time_limit: float, **flags: Any) -> None:
    """Solve freshly drawn networks.

    \b
    Example:
      tdma-gym sweep solve --scenario small --scenario medium --seeds 0-3 --out runs/solved
    """
    _run("solve", {"method": method, "count": count, "time_limit": time_limit}, flags)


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
def evaluate(traffic: str | None, baselines: list[str], **flags: Any) -> None:
    """Score on the scenarios' suites. {scenario} and {seed} in a POLICY are filled in.

    A POLICY is anything that tdma-gym evaluate takes.

    \b
    Example:
      tdma-gym sweep evaluate "runs/seeds/paper-{seed}" --seeds 0-2 --out runs/scores
    """
    for scenario in flags["scenario"]:  # so that a missing suite is refused before any work
        benchmark = benchmark_for(suite_name(scenario, traffic))
    # A sweep that was begun with the usual baselines goes on with those of that time.
    begun_with = baselines_in(flags["out"])
    added_since = [name for name in NEWER_BASELINES if begun_with and name not in begun_with]
    settings = {name: flags[name] for name in ("policies", "count", "samples", "time_limit")}
    settings["traffic"] = traffic
    settings["baselines"] = baselines_of(benchmark, baselines, unusual=added_since)
    _run("evaluate", settings, flags)


@sweep.command(cls=GroupedCommand)
@_sweep_options
@traffic_option("--traffic", type=_PATTERNS, multiple=True, help="Traffic to learn; may repeat.")
@training_pattern_options
@objective_options(multiple=True)
@link_options
@training_options
def train(**flags: Any) -> None:
    """Train a run for each scenario and seed, and draw their curves. Workers must share the folder.

    \b
    Example:
      tdma-gym sweep train --seeds 0-2 --steps 100000 --out runs/seeds
    """
    settings = describe_recipes(recipes_from(flags, None))
    settings["objective"] = objectives_from(flags)  # as they were typed, and none by default
    traffic_flags = TrafficFlags.of(flags)
    patterns = [training_pattern(name, traffic_flags) for name in traffic_flags.sources]
    settings["traffic"] = [describe_load(pattern) for pattern in patterns]
    settings |= {name: flags[name] for name in ("device", *CONFIG_FLAGS)}
    _run("train", settings, flags)
    out = flags["out"]
    if runs_in(out):  # a sweep goes on from its pieces, even if their runs were moved away
        save_figure(out / "curves.png", plot_curves(out))
        say(f"Saved {out / 'curves.png'}")


def _run(job: str, settings: dict[str, Any], flags: Flags) -> None:
    """Run a job for each scenario and seed that the flags give, and print the summary.

    The results are saved in the folder `--out`.
    """
    stored = {
        name: value for name, value in settings.items() if value or name not in PROBLEM_SETTINGS
    }
    out, seeds = flags["out"], _parse_seeds(flags["seeds"])
    rows = run_sweep(job, out, flags["scenario"], seeds, stored, flags["jobs"], flags["dask"])
    cells = [[_cell_text(value) for value in row.values()] for row in rows]
    click.echo(table_text(list(rows[0]), cells, left=3))
    say(f"Saved {out / 'summary.csv'}")


def _cell_text(value: object) -> str:
    """Return a value as the printed summary shows it: a float has six significant digits."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _parse_seeds(text: str) -> list[int]:
    """Return the seeds in a text such as 0,5-9, whose ranges include both ends.

    A malformed part, or a range that falls or is too long, raises `InputError`.
    """
    seeds: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(r"\s*(?P<first>\d{1,9})(?:-(?P<last>\d{1,9}))?\s*", part)
        span = range(0)
        if ends:
            span = range(int(ends["first"]), int(ends["last"] or ends["first"]) + 1)
        if not 0 < len(span) <= _MOST_SEEDS_IN_A_RANGE:
            raise InputError(
                f"--seeds takes numbers and rising ranges, such as 0,5-9, not {part!r}"
            )
        seeds += span
    return seeds
