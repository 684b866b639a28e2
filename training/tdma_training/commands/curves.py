"""`tdma-gym curves`, which draws the learning curves of runs."""

from pathlib import Path

import click

from tdma_baselines.commands.shared_options import parse_policies
from tdma_gym.cli.console import say
from tdma_gym.cli.flags import check_outputs
from tdma_gym.drawing.figures import PICTURE_SUFFIXES, save_figure
from tdma_training.runs.curves import plot_curves
from tdma_training.runs.folder import AXES


@click.command()
@click.argument("runs", metavar="RUN...", nargs=-1, required=True)
@click.option(
    "--against",
    type=click.Choice(list(AXES)),
    default="steps",
    help="The horizontal axis. Seconds are those of training, by the clock.",
)
@click.option(
    "--out",
    type=Path,
    multiple=True,
    required=True,
    help="Save the figure as .png, .svg or .pdf. May repeat.",
)
def curves(runs: tuple[str, ...], against: str, out: tuple[Path, ...]) -> None:
    """Draw the learning curves of several runs in one figure.

    A RUN is a run folder, or the folder of a sweep, whose seeds are one method. NAME=A,B,C names
    a method and its seeds. Several seeds get their mean, in a band from the best to the worst.

    \b
    Examples:
      tdma-gym curves runs/first runs/seeds --out curves.png
      tdma-gym curves mine=runs/a,runs/b theirs=runs/seeds --against seconds --out curves.pdf
    """
    check_outputs(out, PICTURE_SUFFIXES, runs)
    figure = plot_curves(parse_policies(runs), against)
    for path in out:
        save_figure(path, figure)
        say(f"Saved {path}")
