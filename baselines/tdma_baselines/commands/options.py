"""Options that several commands take."""

import functools
from typing import Any

import click

from tdma_baselines.scoring.score import USUAL
from tdma_gym.cli.options import Command, was_given


class OptionWithOldName(click.Option):
    """Answers to all its names, but shows only the first."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        record = super().get_help_record(ctx)
        return record and (f"{self.opts[0]} {self.make_metavar(ctx)}", record[1])


def simulation_options(command: Command) -> Command:
    """The command gets `clock_error` and `draws`, which is 0 if no option asks to simulate."""

    @functools.wraps(command)
    def with_draws(simulate: bool, clock_error: float, draws: int, **arguments: Any) -> Any:
        wanted = simulate or clock_error or was_given("draws")
        return command(clock_error=clock_error, draws=draws if wanted else 0, **arguments)

    for option in (
        click.option(
            "--draws", type=click.IntRange(2), default=1000, help="Frames of fading to simulate."
        ),
        click.option(
            "--clock-error",
            type=click.FloatRange(0, 1e9),
            default=0.0,
            help="Simulate with this standard deviation of each cluster's offset, in symbols.",
        ),
        click.option("--simulate", is_flag=True, help="Add the throughput at packet level."),
    ):
        option(with_draws)
    return with_draws


jobs_option = click.option("--jobs", type=int, help="Local processes.  [default: all cores]")
dask_option = click.option(
    "--dask",
    "--scheduler",
    "dask",
    cls=OptionWithOldName,
    metavar="ADDRESS",
    help="Use the workers of this Dask scheduler.",
)
baselines_option = click.option(
    "--baselines",
    default=",".join(USUAL),
    callback=lambda _, __, text: [] if text == "none" else text.replace(" ", "").split(","),
    help="Reference methods to run as well, separated by commas; or 'none'.",
)
