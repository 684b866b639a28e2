"""`tdma-gym evaluate`, which scores policies and baselines on a suite or on a network file."""

from pathlib import Path
from typing import Any

import click

from tdma_baselines.commands.shared_options import (
    baselines_option,
    dask_option,
    draws_to_simulate,
    error_option,
    form_from,
    format_options,
    jobs_option,
    parse_policies,
    print_board,
    simulation_options,
)
from tdma_baselines.scoring.benchmark import SuiteLike, benchmark_for
from tdma_baselines.scoring.policies.resolve import FUNCTION_KINDS
from tdma_baselines.scoring.score import NEWER_BASELINES, score
from tdma_baselines.scoring.scoreboard import SCORE_SUFFIXES
from tdma_baselines.scoring.suites import SUITES, load_suite
from tdma_gym.cli.console import say
from tdma_gym.cli.flags import GroupedCommand, check_outputs, option_group, output_option, was_given
from tdma_gym.cli.network_options import network_options, optional_network_from, say_notes
from tdma_gym.cli.recipe_options import link_options, objective_options, recipes_from
from tdma_gym.cli.traffic_options import TrafficFlags, traffic_options
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network
from tdma_gym.traffic.packets import Traffic

# The flags that go to `score` as they are, as its keywords of the same names.
_FLAGS_OF_SCORE = (
    *("time_limit", "samples", "kind", "seed", "count", "episodes"),
    *("observation_error_db", "clock_error", "jobs", "dask"),
)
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
    "announced slots; on a file, until the fraction of each node's deadlines met is known to 2 "
    "points]",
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
@click.pass_context
def evaluate(
    context: click.Context,
    policies: tuple[str, ...],
    suite: str,
    baselines: list[str],
    out: tuple[Path, ...],
    **flags: Any,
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
    network = optional_network_from(flags)
    (recipe,) = recipes_from(flags, network, on_a_suite=network is None)
    traffic = _traffic_on(network, TrafficFlags.of(flags), flags["seed"])
    check_outputs(out, SCORE_SUFFIXES, [policies, *flags.values()])
    if network and was_given(context, "suite"):
        raise InputError("give either --suite or --network")
    scored_on: SuiteLike = network or load_suite(suite)
    if network and traffic:
        scored_on = [(network, traffic)]

    # A POLICY may name a baseline, unless that is a newer name which a user's file has too.
    on_disk = {name for name in NEWER_BASELINES if Path(name).exists()}
    known_baselines = set(benchmark_for(scored_on, recipe.objective).baselines) - on_disk
    named = parse_policies([text for text in policies if text not in known_baselines])
    if network:
        say_notes(network)
    board = score(
        named or None,
        scored_on,
        baselines=[*baselines, *(name for name in policies if name in known_baselines)],
        draws=draws_to_simulate(context),
        progress=True,
        **recipe.keywords(),
        **{name: flags[name] for name in _FLAGS_OF_SCORE},
    )
    try:
        print_board(board, form_from(flags))
    finally:  # a closed pipe must not cost the files
        for path in out:
            board.save(path)
            say(f"Saved {path}")


def _traffic_on(network: Network | None, given: TrafficFlags, seed: int) -> Traffic | None:
    """Return the packets that `--traffic` puts on the network file, or None without that flag.

    With that flag but no network, this raises `InputError`.
    """
    if not given.sources:
        return None
    if network is None:
        raise InputError("--traffic goes on a file: give --network, or a traffic --suite")
    return given.traffic(network, seed)
