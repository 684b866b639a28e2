"""`tdma-gym reproduce`, which redraws the source paper's figures."""

from pathlib import Path

import click

from tdma_baselines.commands.shared_options import jobs_option
from tdma_baselines.paper.experiments import measure_claims, run_experiments
from tdma_baselines.paper.figures import draw_convergence, draw_figure
from tdma_baselines.scoring.policies.resolve import opened
from tdma_gym.cli.console import say, table_text
from tdma_gym.cli.flags import GroupedCommand
from tdma_gym.drawing.figures import save_figure
from tdma_gym.errors import InputError
from tdma_gym.files.stored import Format
from tdma_gym.networks.scenarios import get_scenario

FIGURE_DATA = Format("tdma-gym-figure-data", 1)


@click.command(cls=GroupedCommand)
@click.option("--out", type=Path, default="figures", help="Folder for the figures and their data.")
@click.option("--quick", is_flag=True, help="Use a tenth of the networks, and 200 fading draws.")
@click.option("--policy", default="ppo", help="A policy for frames to simulate too, or none.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="Seeds the networks and the fading."
)
@jobs_option
def reproduce(out: Path, quick: bool, policy: str, seed: int, jobs: int | None) -> None:
    """Redraw the paper's figures 1 and 4 to 8, and measure its claims.

    \b
    Example:
      tdma-gym reproduce --quick --out figures
    """
    trained = None if policy == "none" else policy
    if trained and not hasattr(opened(trained), "schedule"):
        raise InputError(f"{policy} is not a policy trained with tdma-gym")
    settings = {"quick": quick, "seed": seed, "policy": trained}
    data = run_experiments(quick, seed, trained, jobs)
    for number, values in data.items():
        listed = {name: array.tolist() for name, array in values.items()}
        FIGURE_DATA.write(out / f"figure-{number}.json", {"settings": settings, "values": listed})
        save_figure(out / f"figure-{number}.png", draw_figure(number, values))
    save_figure(out / "convergence.png", draw_convergence(get_scenario("paper").sample(seed)))
    claims = dict(measure_claims(data))
    FIGURE_DATA.write(out / "claims.json", {"settings": settings, "values": claims})
    click.echo(table_text(["measured", "value"], claims.items(), left=2))
    say(f"Saved the figures and their data in {out}")
