"""`tdma-gym evaluate`."""

from pathlib import Path
from typing import Any

import click

from tdma_baselines.commands.shared_options import (
    BOARD_FORMS,
    baselines_option,
    dask_option,
    error_option,
    format_options,
    jobs_option,
    parse_policies,
    simulation_options,
)
from tdma_baselines.scoring.benchmark import benchmark_for
from tdma_baselines.scoring.policies.resolve import FUNCTION_KINDS
from tdma_baselines.scoring.score import NEWER_BASELINES, score
from tdma_baselines.scoring.scoreboard import SCORE_SUFFIXES
from tdma_baselines.scoring.suites import SUITES, load_suite
from tdma_gym.cli.console import say
from tdma_gym.cli.help_headings import GroupedCommand, option_group, output_option
from tdma_gym.cli.link_options import link_options
from tdma_gym.cli.network_options import check_outputs, network_options, was_given
from tdma_gym.cli.objective_options import objective_options
from tdma_gym.cli.traffic_options import traffic_options
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network
from tdma_gym.traffic.packets import Traffic

_instance_option = option_group("What to score on")


@click.command(cls=GroupedCommand)
@click.argument("policies", metavar="[POLICY]...", nargs=-1)
@baselines_option
@click.option("--time-limit", default=10.0, help="Seconds for each baseline on each network.")
@click.option(
    "--samples",
    multiple=True,
    default=[1],
    help="Let our policies for frames keep the best of so many schedules. Repeat for more rows.",
)
@click.option(
    "--kind",
    type=click.Choice(FUNCTION_KINDS),
    help="What your function's argument is, if that is guessed wrong.",
)
@click.option(
    "--seed", default=0, help="Seeds the fading, drawn packets and links, and random methods."
)
@_instance_option(
    "--suite",
    default="paper",
    help="A frozen set of test networks. Those named after a pattern, an objective or drift have "
    f"traffic, and the rest are for frames. One of {', '.join(SUITES)}; -v1 may be left out.",
)
@_instance_option("--count", type=int, help="Use only the suite's first so many networks.")
@_instance_option(
    "--network", type=Path, metavar="FILE", help="Score on this file of positions or links instead."
)
@_instance_option(
    "--episodes",
    type=int,
    help="Episodes of traffic on each network.  [default: on a suite one, or enough for 48 "
    "announced slots; on a file, until each node's share of deadlines met is known to 2 points]",
)
@error_option
@format_options
@output_option(
    "--out",
    type=Path,
    multiple=True,
    help="Save the scores (.json, .csv, .md, .tex) or their plot (.png, .svg, .pdf). May repeat.",
)
@jobs_option
@dask_option
@simulation_options
@network_options
@objective_options()
@link_options
@traffic_options(default=None)
def evaluate(
    policies: tuple[str, ...],
    suite: str,
    network: Network | None,
    traffic: Traffic | None,
    baselines: list[str],
    form: str,
    out: tuple[Path, ...],
    **settings: Any,
) -> None:
    """Score policies and baselines against the optimum and the bound.

    A POLICY is a shipped one (ppo-traffic, ppo-graph, ppo-fair and ppo-local for traffic; ppo-mixed
    and ppo for frames), a run folder, your own code as module:attribute, a file of schedules or
    cells, or a Stable-Baselines3 zip. A zip, or the run of someone's own network, can run code:
    score only those you trust. NAME=A,B,C scores A, B and C as one method trained with three seeds,
    and a sweep's folder stands for all its seeds. To say how a policy is played, give
    module:attribute of a tdma_baselines.Player.

    \b
    Examples:
      tdma-gym evaluate ppo-traffic --suite paper-periodic --count 20
      tdma-gym evaluate ppo --suite paper --out gaps.png --out scores.tex
      tdma-gym evaluate ppo --network examples/data/office.csv --clusters 3
    """
    check_outputs(out, SCORE_SUFFIXES)
    if network and was_given("suite"):
        raise InputError("give either --suite or --network")
    chosen: Any = network or load_suite(suite)
    if traffic:
        chosen = [(network, traffic)]
    on_disk = {name for name in NEWER_BASELINES if Path(name).exists()}
    known = set(benchmark_for(chosen, settings["objective"]).baselines) - on_disk
    methods = [*baselines, *(name for name in policies if name in known)]
    named = parse_policies([text for text in policies if text not in known])
    if network:
        for note in network.notes:
            say(note)
    board = score(
        named or None,
        chosen,
        baselines=methods,
        progress=True,
        **settings,
    )
    try:
        click.echo(BOARD_FORMS[form](board), nl=False)
    finally:  # a closed pipe must not cost the files
        for path in out:
            board.save(path)
            say(f"Saved {path}")
