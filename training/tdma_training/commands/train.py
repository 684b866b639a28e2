"""`tdma-gym train`, which begins or resumes a training run."""

import shlex
import time
from pathlib import Path
from typing import Any, cast

import click

import tdma_training
from tdma_gym.cli.console import say
from tdma_gym.cli.flags import Flags, GroupedCommand, was_given
from tdma_gym.cli.network_options import network_options, optional_network_from, say_notes
from tdma_gym.cli.recipe_options import RECIPE_FLAGS, link_options, objective_options, recipes_from
from tdma_gym.cli.traffic_options import (
    EPISODE_FLAGS,
    PATTERNS_HELP,
    TrafficFlags,
    flags_of_pattern,
    table_options,
    traffic_option,
)
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network
from tdma_gym.support.caller import flag
from tdma_gym.traffic.instance import InstanceRecipe
from tdma_gym.traffic.patterns import PATTERNS, NodePattern, get_pattern
from tdma_training.commands.training_options import (
    CONFIG_FLAGS,
    training_options,
    training_pattern,
    training_pattern_options,
)
from tdma_training.config import TrainConfig
from tdma_training.mixtures import NAMES
from tdma_training.runs.folder import RunFolder

_LIMITS = ("steps", "minutes")
# The flags that a run has settled, so that they cannot go with --resume.
_SETTLED_FLAGS = (
    *("scenario", "network", "traffic", "out", "overwrite", "seed"),
    *(name for name in CONFIG_FLAGS if name not in _LIMITS),
    *(*EPISODE_FLAGS, "pattern_option"),
    *RECIPE_FLAGS,
)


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
@click.pass_context
def train(context: click.Context, out: Path | None, resume: Path | None, **flags: Any) -> None:
    """Train a PPO scheduler, and keep the run in a folder.

    \b
    Examples:
      tdma-gym train --traffic periodic --minutes 2 --out runs/first
      tdma-gym train --resume runs/first --minutes 5
      tdma-gym train --scenario paper --scenario varied --start-from ppo
    """
    if resume:
        _refuse_settled_flags(context)
    network = optional_network_from(flags)
    recipes = recipes_from(flags, network)
    traffic_flags = TrafficFlags.of(flags)
    if network and was_given(context, "scenario"):
        raise InputError("give either --scenario or --network")
    folder = resume or out or Path("runs", time.strftime("%Y%m%d-%H%M%S"))
    if network:
        say_notes(network)
    try:
        if resume:
            limits = {name: flags[name] for name in _LIMITS}
            tdma_training.resume(folder, device=flags["device"], **limits)
        else:
            _begin_run(folder, network, traffic_flags, recipes, flags)
    except KeyboardInterrupt:
        if RunFolder(folder).config.exists():
            say(f"To continue: tdma-gym train --resume {shlex.quote(str(folder))}")
        raise
    click.echo(_how_to_score(RunFolder(folder)))


def _refuse_settled_flags(context: click.Context) -> None:
    """Raise `InputError` if a flag was typed that would change what a resumed run has settled."""
    for name in _SETTLED_FLAGS:
        if was_given(context, name):
            raise InputError(f"{flag(name)} cannot go with --resume: a run keeps its own settings")


def _begin_run(
    folder: Path,
    network: Network | None,
    traffic_flags: TrafficFlags,
    recipes: list[InstanceRecipe],
    flags: Flags,
) -> None:
    """Train a new run in `folder`, on the network if there is one, or else on the scenarios."""
    scenarios = flags["scenario"]
    source = network or (scenarios if len(scenarios) > 1 else scenarios[0])
    config = TrainConfig(**{name: flags[name] for name in ("seed", *CONFIG_FLAGS)})
    loads = [
        training_pattern(name, traffic_flags)
        if name in PATTERNS
        else traffic_flags.traffic_in_table(name, network)
        for name in traffic_flags.sources
    ]
    recipe_keywords = recipes[0].keywords()
    recipe_keywords["objective"] = [recipe.objective for recipe in recipes]
    tdma_training.train(
        folder,
        source,
        config,
        traffic=loads or None,
        overwrite=flags["overwrite"],
        device=flags["device"],
        **recipe_keywords,
    )


def _how_to_score(files: RunFolder) -> str:
    """Return a line with the `tdma-gym evaluate` that comes nearest to what a run was trained on.

    That is its table of traffic if it has one, or else its first pattern.
    """
    # These import PyTorch, which `--help` must not wait for.
    from tdma_training.runs.trainer import task_of
    from tdma_training.task import ProblemFiles

    problem = files.read_problem()
    # A stored load is a usual pattern's name, a dict with other parameters, or the packets.
    loads = cast(list[Any], problem.traffic or [])
    usual_loads = [load["name"] if isinstance(load, dict) else load for load in loads]
    task = task_of(problem._replace(traffic=usual_loads or None), files.read_config())
    paths = ProblemFiles(str(files.network), str(files.traffic), str(files.links))
    words = task.scoring_options(paths)
    lead = "To score the run"
    if loads and isinstance(loads[0], dict) and not files.traffic.exists():
        name = usual_loads[0]
        if isinstance(problem.source, Network):
            words += flags_of_pattern(name, cast(NodePattern, get_pattern(loads[0])))
        elif problem.recipes[0].fair_objective is None:
            lead += f" on the usual {name} traffic, since no suite has your options"
    run = str(files.path)
    if run == files.path.name:  # a bare name might be that of a shipped policy or a baseline
        run = f"./{run}"
    return f"{lead}: {shlex.join(['tdma-gym', 'evaluate', run, *words])}"
