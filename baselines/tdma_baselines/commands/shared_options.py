"""Options that several commands take.

Policies as the command line names them.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import click

from tdma_baselines.frames.solvers.solve import METHODS
from tdma_baselines.planning.free_running import USUAL_TRIES
from tdma_baselines.scoring.score import USUAL
from tdma_baselines.scoring.scoreboard import Scoreboard
from tdma_baselines.search.deadline import deadline_after
from tdma_baselines.traffic.schedulers import SCHEDULERS
from tdma_gym.cli.help_headings import GroupedOption, option_group, output_option
from tdma_gym.cli.network_options import Command, was_given
from tdma_gym.errors import InputError
from tdma_gym.traffic.slotframe import MAX_TRIES

_simulation_option = option_group("Simulating a frame's packets")
_worker_option = option_group("Where the work runs")
BOARD_FORMS = {
    "table": lambda board: f"{board}\n",
    "markdown": Scoreboard.to_markdown,
    "latex": Scoreboard.to_latex,
    "csv": Scoreboard.to_csv,
    "json": Scoreboard.to_json,
}


class OptionWithOldName(GroupedOption):
    """Answers to all its names, but shows only the first."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        record = super().get_help_record(ctx)
        return record and (f"{self.opts[0]} {self.make_metavar(ctx)}", record[1])


def deadline_option(default: float, share: float, text: str) -> Callable[[Command], Command]:
    """The command gets a `deadline` after this share of `--time-limit`."""
    return click.option(
        "--time-limit",
        "deadline",
        type=click.FloatRange(0),
        default=default,
        # The clock starts here, before any file is read.
        callback=lambda context, option, seconds: deadline_after(share * seconds),
        help=text,
    )


def simulation_options(command: Command) -> Command:
    """The command gets `clock_error` and `draws`, which is 0 if no option asks to simulate."""

    @functools.wraps(command)
    def with_draws(simulate: bool, clock_error: float, draws: int, **arguments: Any) -> Any:
        wanted = simulate or clock_error or was_given("draws")
        return command(clock_error=clock_error, draws=draws if wanted else 0, **arguments)

    for option in (
        _simulation_option(
            "--draws", type=click.IntRange(2), default=1000, help="Simulate so many frames."
        ),
        _simulation_option(
            "--clock-error",
            type=click.FloatRange(0, 1e9),
            default=0.0,
            help="Simulate clusters whose clocks differ: the standard deviation, in symbols.",
        ),
        _simulation_option(
            "--simulate", is_flag=True, help="Check the loss formula by simulating bit errors."
        ),
    ):
        option(with_draws)
    return with_draws


def format_options(command: Command) -> Command:
    """The command gets `form`, which is a key of `BOARD_FORMS`."""

    @functools.wraps(command)
    def with_form(form: str, as_json: bool, **arguments: Any) -> Any:
        return command(form="json" if as_json else form, **arguments)

    forms = click.Choice(list(BOARD_FORMS))
    output_option("--json", "as_json", is_flag=True, help="Short for --format json.")(with_form)
    output_option("--format", "form", type=forms, default="table", help="How to print.")(with_form)
    return with_form


def radio_options(command: Command) -> Command:
    """Declare the options that say what a radio does with a table: `free_running` and `tries`."""
    click.option(
        "--tries",
        type=click.IntRange(1, MAX_TRIES),
        help="The most tries that a radio may make of one packet.  "
        f"[default: {USUAL_TRIES} if clocks run free, and else no limit]",
    )(command)
    return click.option(
        "--free-running",
        is_flag=True,
        help="For a plain radio, whose clock runs free of the table and whose queue is first in, "
        "first out. Alarms, and flows with a very long common cycle, get this in any case.",
    )(command)


error_option = click.option(
    "--observation-error-db",
    default=0.0,
    help="With traffic: every method knows each link only to this standard deviation.",
)
jobs_option = _worker_option("--jobs", type=int, help="Processes here.  [default: all cores]")
dask_option = _worker_option(
    "--dask",
    "--scheduler",
    "dask",
    cls=OptionWithOldName,
    metavar="ADDRESS",
    help="Use the workers of this Dask cluster instead, such as tcp://127.0.0.1:8786.",
)
baselines_option = click.option(
    "--baselines",
    default=",".join(USUAL),
    callback=lambda _, __, text: [] if text == "none" else text.replace(" ", "").split(","),
    help="Classical methods to score as well, separated by commas; or none; or usual, which is "
    "all but anneal and those made for other objectives or links. "
    f"For traffic: {', '.join(SCHEDULERS)}. For frames: {', '.join(METHODS)}.",
)
method_option = click.option(
    "--method",
    type=click.Choice(list(METHODS)),
    default="optimal",
    help="optimal proves the best schedule where it can, and lagrangian is the paper's scheduler. "
    "The others are heuristics.",
)


def parse_policies(texts: Sequence[str]) -> dict[str, list[str]]:
    """Command-line policies by name. NAME=A,B is one method with several seeds."""
    named: dict[str, list[str]] = {}
    for text in texts:
        name, grouped, members = (text, "", "") if os.path.exists(text) else text.partition("=")
        if name in named:
            raise InputError(f"the name {name!r} is given twice")
        named[name] = members.split(",") if grouped else [text]
    return named
