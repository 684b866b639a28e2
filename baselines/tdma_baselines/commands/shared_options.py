"""The flags that several commands of solving and scoring take, and what they stand for."""

import os
from collections.abc import Callable, Sequence

import click

from tdma_baselines.frames.solvers.solve import METHODS
from tdma_baselines.planning.free_running import USUAL_TRIES
from tdma_baselines.scoring.score import USUAL
from tdma_baselines.scoring.scoreboard import Scoreboard
from tdma_baselines.search.deadline import deadline_after
from tdma_baselines.traffic.schedulers import SCHEDULERS
from tdma_gym.cli.flags import (
    Declaration,
    Flags,
    GroupedOption,
    declare,
    option_group,
    output_option,
    was_given,
)
from tdma_gym.errors import InputError
from tdma_gym.traffic.slotframe import MAX_TRIES

_simulation_option = option_group("Simulating a frame's packets")
_worker_option = option_group("Where the work runs")
_BOARD_FORMS: dict[str, Callable[[Scoreboard], str]] = {
    "table": lambda board: f"{board}\n",
    "markdown": Scoreboard.to_markdown,
    "latex": Scoreboard.to_latex,
    "csv": Scoreboard.to_csv,
    "json": Scoreboard.to_json,
}


class OptionWithOldName(GroupedOption):
    """An option that answers to all its names, but shows only the first in `--help`."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        """Return the option's line in `--help`, with only its first name."""
        record = super().get_help_record(ctx)
        return record and (f"{self.opts[0]} {self.make_metavar(ctx)}", record[1])


def deadline_option(default: float, fraction: float, text: str) -> Declaration:
    """Return the declaration of `--time-limit`, which reaches the command as a `deadline`.

    Args:
        default: The usual limit, in seconds.
        fraction: The part of the limit after which the deadline falls.
        text: The help.
    """
    return click.option(
        "--time-limit",
        "deadline",
        type=click.FloatRange(0),
        default=default,
        # The clock starts here, before any file is read.
        callback=lambda context, option, seconds: deadline_after(fraction * seconds),
        help=text,
    )


simulation_options = declare(
    _simulation_option(
        "--simulate", is_flag=True, help="Check the loss formula by simulating bit errors."
    ),
    _simulation_option(
        "--clock-error",
        type=click.FloatRange(0, 1e9),
        default=0.0,
        help="Simulate clusters whose clocks differ: the standard deviation, in symbols.",
    ),
    _simulation_option(
        "--draws", type=click.IntRange(2), default=1000, help="Simulate so many frames."
    ),
)
format_options = declare(
    output_option(
        "--format",
        "form",
        type=click.Choice(list(_BOARD_FORMS)),
        default="table",
        help="How to print.",
    ),
    output_option("--json", "as_json", is_flag=True, help="Short for --format json."),
)
radio_options = declare(
    click.option(
        "--free-running",
        is_flag=True,
        help="For a plain radio, whose clock runs free of the slotframe and whose queue is first "
        "in, first out. Alarms, and flows with a very long common cycle, get this in any case.",
    ),
    click.option(
        "--tries",
        type=click.IntRange(1, MAX_TRIES),
        help="The most tries that a radio may make of one packet.  "
        f"[default: {USUAL_TRIES} if clocks run free, and else no limit]",
    ),
)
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


def draws_to_simulate(context: click.Context) -> int:
    """Return how many frames to simulate: 0 unless a flag of `simulation_options` is given."""
    flags = context.params
    is_wanted = flags["simulate"] or flags["clock_error"] or was_given(context, "draws")
    return flags["draws"] if is_wanted else 0


def form_from(flags: Flags) -> str:
    """Return the form in which `format_options` ask for a scoreboard, such as "table" or "json"."""
    return "json" if flags["as_json"] else flags["form"]


def print_board(board: Scoreboard, form: str) -> None:
    """Print a scoreboard on standard output, in a form that `--format` takes."""
    click.echo(_BOARD_FORMS[form](board), nl=False)


def parse_policies(texts: Sequence[str]) -> dict[str, list[str]]:
    """Return the policies on a command line as a dict: each method's name, and its seeds.

    NAME=A,B is one method with the seeds A and B. Any other text, or a path that exists, is a
    policy named after itself. A name that is given twice raises `InputError`.
    """
    named: dict[str, list[str]] = {}
    for text in texts:
        name, seeds = text, [text]
        if "=" in text and not os.path.exists(text):
            name, _, listed = text.partition("=")
            seeds = listed.split(",")
        if name in named:
            raise InputError(f"the name {name!r} is given twice")
        named[name] = seeds
    return named
