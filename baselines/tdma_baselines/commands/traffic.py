"""`tdma-gym traffic`, which runs the schedulers on a network file's traffic."""

from pathlib import Path
from typing import Any, cast

import click
import numpy as np

from tdma_baselines.certificates.files import CERTIFICATE_SUFFIX
from tdma_baselines.commands.shared_options import (
    deadline_option,
    error_option,
    form_from,
    format_options,
    parse_policies,
    print_board,
)
from tdma_baselines.scoring.benchmark import benchmark_for
from tdma_baselines.scoring.score import USUAL, evaluate
from tdma_baselines.scoring.scoreboard import SCORE_SUFFIXES
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.traffic.benchmark import TrafficBenchmark
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.schedulers import FOR_HIDDEN_LINKS
from tdma_gym.cli.console import say
from tdma_gym.cli.flags import GroupedCommand, check_outputs, output_option
from tdma_gym.cli.network_options import network_from, network_options, say_notes
from tdma_gym.cli.recipe_options import link_options, objective_options, recipes_from
from tdma_gym.cli.traffic_options import TrafficFlags, traffic_options
from tdma_gym.drawing.figures import PICTURE_SUFFIXES, save_figure
from tdma_gym.drawing.timeline import draw_timeline, episode_text
from tdma_gym.errors import InputError, one_of
from tdma_gym.networks.network import Network
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Episode, Traffic

# Of the time limit. The rest is for starting up, statistics and the picture.
_FRACTION_FOR_SCORING = 0.85
_MOST_ROWS_AS_TEXT = 64
# The busy slots that all schedulers can play once in a second, times the nodes. It is a cautious
# guess, which holds from about `_FEWEST_NODES` up.
_NODE_SLOTS_A_SECOND = 10_000
_FEWEST_NODES = 20
_FEWEST_SLOTS = 480  # so many busy slots are played, however short the time limit


@click.command(cls=GroupedCommand)
@click.argument("network", metavar="FILE", type=Path)
@click.option(
    "--policy",
    "policies",
    multiple=True,
    help="Also run this policy: a shipped one such as ppo-traffic, a run folder, module:attribute "
    "or a Stable-Baselines3 zip, which can run code. May repeat.",
)
@click.option(
    "--episodes",
    type=click.IntRange(1),
    help="Play so many episodes, however long they take.  [default: until the fraction of each "
    "node's deadlines met is known to 2 points, or the time limit]",
)
@deadline_option(
    30.0, _FRACTION_FOR_SCORING, "Seconds for the whole command, less any compiling on first use."
)
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    help="Seeds the fading and drawn packets and links.",
)
@error_option
@output_option("--show", metavar="METHOD", help="Whose timeline to draw.  [default: the best]")
@output_option(
    "--out",
    type=Path,
    multiple=True,
    help="Save the timeline (.png, .svg, .pdf) or the scores (.json, .csv, .md, .tex). May repeat.",
)
@output_option(
    "--certificate",
    type=Path,
    help="Save the prices that prove the bound, as .safetensors, for tdma-gym recheck.",
)
@format_options
@network_options
@objective_options()
@link_options
@traffic_options(default="periodic")
def traffic(
    policies: tuple[str, ...],
    episodes: int | None,
    deadline: Deadline,
    seed: int,
    show: str | None,
    out: tuple[Path, ...],
    certificate: Path | None,
    observation_error_db: float,
    **flags: Any,
) -> None:
    """Run the schedulers on packets with deadlines, on the network in FILE, beside the bound.

    FILE holds positions, measured links or a saved network: docs/networks.md lists the formats.

    \b
    Examples:
      tdma-gym traffic examples/data/office.csv --clusters 3 --traffic sporadic --out timeline.png
      tdma-gym traffic examples/data/office.csv --clusters 3 --certificate bound.safetensors
      tdma-gym traffic examples/data/greenhouse.csv --traffic examples/data/greenhouse-flows.csv
      tdma-gym traffic examples/data/office.csv --clusters 3 --links drift --link-delay 4
    """
    network = network_from(flags)
    (recipe,) = recipes_from(flags, network)
    packets = TrafficFlags.of(flags).traffic(network, seed)
    inputs = [policies, *flags.values()]
    check_outputs(out, SCORE_SUFFIXES, inputs)
    check_outputs([certificate] if certificate else [], [CERTIFICATE_SUFFIX], inputs)
    named = parse_policies(policies)
    if show is not None:
        one_of("method", show, [*named, *TrafficBenchmark.baselines])
    say_notes(network)
    if episodes is None:
        packets = _playable_part(packets, network, deadline.remaining(), bool(certificate))
    say(f"{network} with {packets}")

    settings = Settings(
        episodes=episodes,
        recipe=recipe,
        observation_error_db=observation_error_db,
        deadline=deadline,
        seed=seed,
        progress=True,
    )
    instance = Instance(network, packets, recipe.fair_objective)  # the benchmark adds the links
    benchmark = cast(TrafficBenchmark, benchmark_for(instance)(instance, settings))
    board = evaluate(benchmark, named, USUAL, settings)

    best = next(row.name for row in board.rows if row.name not in FOR_HIDDEN_LINKS)
    shown = show if show in benchmark.examples else best
    title = f"An episode of {shown}"
    episode = benchmark.examples[shown].episode(packets.horizon, network.clusters)
    pictures = [path for path in out if path.suffix.lower() in PICTURE_SUFFIXES]
    form = form_from(flags)
    try:
        print_board(board, form)
        if form == "table" and not pictures and network.nodes <= _MOST_ROWS_AS_TEXT:
            click.echo(f"\n{title}: {episode_text(network, packets, episode)}", nl=False)
        elif not pictures:
            say("To draw the timeline, add --out timeline.png")
    finally:  # a closed pipe must not cost the files
        for path in out:
            if path in pictures:
                _save_timeline(path, instance, episode, title)
            else:
                board.save(path)
            say(f"Saved {path}")
        if certificate:
            benchmark.bounds[0].save(certificate)
            say(f"Saved {certificate}")


def _save_timeline(path: Path, instance: Instance, episode: Episode, title: str) -> None:
    """Draw an episode's releases, tries and misses under a title, and save the picture."""
    figure = draw_timeline(instance.net, instance.traffic, episode)
    figure.suptitle(title, parse_math=False)
    save_figure(path, figure)


def _playable_part(traffic: Traffic, net: Network, seconds: float, is_all_needed: bool) -> Traffic:
    """Return as many of the first packets as can be played in time, each with its whole life.

    What fits in `seconds` is a guess from the number of nodes. If packets are dropped, that is
    printed and noted in the traffic, whose horizon is cut to suit.

    Raises:
        InputError: If that is not all of them, but all are needed for a certificate.
    """
    slots = max(seconds * _NODE_SLOTS_A_SECOND / max(net.nodes, _FEWEST_NODES), _FEWEST_SLOTS)
    releases = np.unique(traffic.release)
    if len(releases) <= slots:
        return traffic
    if is_all_needed:
        raise InputError(
            f"a certificate is for all {traffic.packets:,} packets, which cannot be played within "
            "the time limit: give --episodes 1"
        )
    part = traffic.subset(traffic.release < releases[int(slots)])
    note = (
        f"To keep the time limit, only the first {part.packets:,} of {traffic.packets:,} packets "
        "are played and bounded; --episodes 1 plays them all."
    )
    say(note)
    return part.replace(horizon=int(part.deadline.max()), notes=[*traffic.notes, note])
