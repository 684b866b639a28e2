"""`tdma-gym train`."""

import shlex
import time
from pathlib import Path
from typing import Any, cast

import click

import tdma_training
from tdma_gym.cli.console import say
from tdma_gym.cli.help_headings import GroupedCommand
from tdma_gym.cli.link_options import LINK_OPTIONS, link_options
from tdma_gym.cli.network_options import flag, network_options, was_given
from tdma_gym.cli.objective_options import objective_options
from tdma_gym.cli.pattern_options import PatternOptions, options_for, traffic_option
from tdma_gym.cli.traffic_options import PATTERNS_HELP, read_traffic_file, table_options
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network
from tdma_gym.traffic.objectives import TOTAL
from tdma_gym.traffic.patterns import PATTERNS, NodePattern, get_pattern
from tdma_training.commands.training_options import (
    training_options,
    training_pattern,
    training_pattern_options,
)
from tdma_training.config import TrainConfig
from tdma_training.mixtures import NAMES
from tdma_training.runs.folder import RunFolder
from tdma_training.traffic.sources import TrainingProblem

_LIMITS = ("steps", "minutes")


@click.command(cls=GroupedCommand)
@click.option(
    "--scenario",
    type=click.Choice(NAMES),
    multiple=True,
    default=["paper"],
    help="The random networks to train on. paper has 4 clusters of 5 nodes, and varied has many "
    "sizes and layouts. May repeat: the scenarios then take turns.",
)
@click.option("--network", type=Path, metavar="FILE", help="Train on this one file instead.")
@traffic_option(
    "--traffic",
    metavar="PATTERN|TABLE",
    multiple=True,
    help=f"Learn to deliver {PATTERNS_HELP}; or, with --network, a file of packets or flows. "
    "May repeat. Without it, the policy learns to fill a frame.",
)
@training_pattern_options
@objective_options(multiple=True)
@click.option("--out", type=Path, help="The run folder.  [default: runs/DATE-TIME]")
@click.option("--resume", type=Path, metavar="FOLDER", help="Continue or extend this run.")
@click.option("--overwrite", is_flag=True, help="Replace the run in --out.")
@click.option("--seed", default=0, help="Seeds the weights, the networks drawn and the actions.")
@training_options
@network_options
@link_options
@table_options
def train(
    scenario: tuple[str, ...],
    network: Network | None,
    traffic: tuple[str, ...],
    shape: PatternOptions,
    objective: list[Any] | None,
    links: Any,
    link_delay: int,
    out: Path | None,
    resume: Path | None,
    overwrite: bool,
    device: str,
    **settings: Any,
) -> None:
    """Train a PPO scheduler, and keep the run in a folder.

    \b
    Examples:
      tdma-gym train --traffic periodic --minutes 2 --out runs/first
      tdma-gym train --resume runs/first --minutes 5
      tdma-gym train --scenario paper --scenario varied --start-from ppo
    """
    if network and was_given("scenario"):
        raise InputError("give either --scenario or --network")
    if resume:
        _refuse_with_resume("scenario", "network", "traffic", "out", "overwrite", *settings)
        _refuse_with_resume("horizon", "announced", "pattern_option", "objective", *LINK_OPTIONS)
    shape.check(traffic)
    folder = resume or out or Path("runs", time.strftime("%Y%m%d-%H%M%S"))
    if network:
        for note in network.notes:
            say(note)
    try:
        if resume:
            limits = {name: settings[name] for name in _LIMITS}
            tdma_training.resume(folder, device=device, **limits)
        else:
            source = network or (scenario if len(scenario) > 1 else scenario[0])
            config = TrainConfig(**settings)
            loads = [
                training_pattern(given, shape)
                if given in PATTERNS
                else read_traffic_file(given, network, **shape.episode)
                for given in traffic
            ]
            problem: dict[str, Any] = {"traffic": loads or None, "objective": objective}
            problem |= {"links": links, "link_delay": link_delay}
            tdma_training.train(
                folder, source, config, overwrite=overwrite, device=device, **problem
            )
    except KeyboardInterrupt:
        if (folder / "config.json").exists():
            say(f"To continue: tdma-gym train --resume {shlex.quote(str(folder))}")
        raise
    click.echo(_how_to_score(RunFolder(folder)))


def _refuse_with_resume(*names: str) -> None:
    given = [name for name in names if was_given(name) and name not in _LIMITS]
    if given:
        raise InputError(f"{flag(given[0])} cannot go with --resume: a run keeps its own settings")


def _how_to_score(files: RunFolder) -> str:
    """The command that comes nearest to what was trained on: the table, or the first pattern."""
    from tdma_training.runs.trainer import task_of  # imports PyTorch

    source, loads = files.read_source(), files.read_traffic() or []
    named = [load["name"] if isinstance(load, dict) else load for load in loads]
    links = files.read_links(), files.read_link_delay()
    problem = TrainingProblem(source, named or None, files.read_objective(), *links)
    task = task_of(problem, files.read_config())
    run = str(files.path)
    if run == files.path.name:  # a bare name might be that of a shipped policy or a baseline
        run = f"./{run}"
    options = task.scoring_options(str(files.network), str(files.traffic), str(files.links))
    lead = "To score the run"
    if loads and isinstance(loads[0], dict) and not files.traffic.exists():
        if isinstance(source, Network):
            options += options_for(named[0], cast(NodePattern, get_pattern(loads[0])))
        elif files.read_objective()[0] == TOTAL:
            lead += f" on the usual {named[0]} traffic, since no suite has your options"
    return f"{lead}: {shlex.join(['tdma-gym', 'evaluate', run, *options])}"
