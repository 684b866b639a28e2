"""The flags of an `InstanceRecipe`: the objective, the links and their delay.

`recipes_from` goes from the flags to recipes, and `flags_of_recipe` goes back.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tdma_gym.cli.console import say
from tdma_gym.cli.flags import Declaration, Flags, declare, given_among, option_group
from tdma_gym.cli.network_options import reading_keywords
from tdma_gym.cli.traffic_options import traffic_option
from tdma_gym.errors import InputError
from tdma_gym.files.links import read_hopping, read_links
from tdma_gym.links.drift import Drift
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.matrices import Links
from tdma_gym.links.model import LinkModel
from tdma_gym.links.sources import MODELS, LinkSource, get_links
from tdma_gym.networks.network import Network
from tdma_gym.support.caller import flag
from tdma_gym.traffic.instance import InstanceRecipe
from tdma_gym.traffic.objectives import Objective, WorstNode, get_objective

_link_option = option_group("Links that change")

hopping_options = declare(
    _link_option(
        "--hopping",
        metavar="CHANNELS",
        help="Hop over these channels, such as 15,25,26,20. A trace gives each its own powers.",
    ),
    _link_option(
        "--offsets",
        metavar="N,N,...",
        help="For hopping: each cluster's channel offset, in the order of the sinks.  "
        "[default: chosen to keep loud neighbours apart]",
    ),
)
link_options = declare(
    _link_option(
        "--links",
        metavar="MODEL|FILE",
        help="drift, for powers that wander; module:attribute of your own function of (net, "
        "horizon, rng); or a file of SNR matrices, .json, .npy or .mat.",
    ),
    _link_option(
        "--sigma-db",
        type=float,
        metavar="DB",
        help=f"For drift: the standard deviation.  [default: {Drift.sigma_db:g}]",
    ),
    _link_option(
        "--coherence",
        type=float,
        metavar="SLOTS",
        help="For drift: the time in which a link forgets its past.  "
        f"[default: {Drift.coherence:g}]",
    ),
    _link_option(
        "--link-delay",
        type=int,
        metavar="SLOTS",
        help="How late a scheduler sees the powers.  [default: 0]",
    ),
    hopping_options,
)
_DRIFT_FLAGS = ("sigma_db", "coherence")
HOPPING_FLAGS = ("hopping", "offsets")
RECIPE_FLAGS = ("objective", "target", "links", *_DRIFT_FLAGS, "link_delay", *HOPPING_FLAGS)


def objective_options(multiple: bool = False) -> Declaration:
    """Return the declaration of `--objective`, which may repeat if `multiple`, and `--target`."""
    may_repeat = " May repeat." if multiple else ""
    return declare(
        traffic_option(
            "--objective",
            metavar="NAME",
            multiple=multiple,
            help="What to make the most of: total, the worth delivered; proportional, the "
            "geometric mean of the nodes' delivery ratios; worst-node, the least delivery ratio; "
            f"or your own, as module:attribute.{may_repeat}  [default: total]",
        ),
        traffic_option(
            "--target",
            metavar="RATIO[,...]",
            help="For worst-node: the delivery ratio that a node is to reach, such as 0.99. "
            "Give one for all nodes, or one for each in the network's order.  [default: 1]",
        ),
    )


def recipes_from(
    flags: Flags, net: Network | None, on_a_suite: bool = False
) -> list[InstanceRecipe]:
    """Return a recipe for each `--objective`, or one with no objective if none is given.

    Flags that are invalid or contradict each other raise `InputError`.

    Args:
        flags: Those of `objective_options` and `link_options`, and of the network's file if any.
        net: The network from that file, to which a file of links or a trace's channels belong.
        on_a_suite: Whether the recipe is for a suite, which may have links of its own to delay.
    """
    objectives = objectives_from(flags) or [None]
    links = _links_from(flags, net)
    delay = flags["link_delay"]
    if delay is not None and not links and not on_a_suite:
        raise InputError("--link-delay needs links that change: give --links")
    return [
        InstanceRecipe(objective=objective, links=links, link_delay=delay or 0)
        for objective in objectives
    ]


def objectives_from(flags: Flags) -> list[Any]:
    """Return each `--objective` with any `--target`, as JSON that `get_objective` takes.

    An unknown objective, or a target that is bad or has no worst-node objective, raises
    `InputError`.
    """
    given, target = flags["objective"], flags["target"]
    names = [given] if isinstance(given, str) else list(given or ())
    if target is not None and WorstNode.name not in names:
        raise InputError("--target is for --objective worst-node")
    objectives = []
    for name in names:
        objective: Any = name
        if name == WorstNode.name and target is not None:
            objective = {"name": name, "targets": parse_targets(target)}
        get_objective(objective)  # refuses an unknown name or a bad target
        objectives.append(objective)
    return objectives


def parse_targets(text: str) -> float | list[float]:
    """Return the delivery ratio, or the list of them, in a `--target` such as 0.99 or 90%,99%.

    Text that is not numbers raises `InputError`. Their range is not checked.
    """
    try:
        targets = [float(part.replace("%", "e-2")) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--target takes delivery ratios such as 0.99, not {text!r}") from None
    return targets if len(targets) > 1 else targets[0]


def hopping_from(flags: Flags, net: Network) -> Links | None:
    """Return the links of a network file under `--hopping`, or None without that flag.

    The file is read again, since a trace gives each channel its own powers. The links' notes are
    printed. `--offsets` with no `--hopping` raises `InputError`.
    """
    if flags["hopping"] is None and flags["offsets"] is None:
        return None
    channels, offsets = _channels_and_offsets(flags)
    links = read_hopping(flags["network"], net, channels, offsets, **reading_keywords(flags))
    for note in links.notes:
        say(note)
    return links


def _links_from(flags: Flags, net: Network | None) -> LinkSource:
    """Return the links or the model of links that the flags ask for, or None for steady ones.

    Any file is read, and its notes are printed. Flags that contradict each other raise
    `InputError`.
    """
    name = flags["links"]
    drift_parameters = given_among(flags, _DRIFT_FLAGS)
    if drift_parameters and name != "drift":
        raise InputError(f"{flag(next(iter(drift_parameters)))} is for --links drift")
    if given_among(flags, HOPPING_FLAGS):
        if name is not None:
            raise InputError("give either --links or --hopping")
        return Hopping(*_channels_and_offsets(flags)) if net is None else hopping_from(flags, net)
    if name == "hopping":
        raise InputError("for hopping, give the channels, as in --hopping 15,25,26,20")
    if name is None or name in MODELS or (":" in name and not Path(name).exists()):
        return get_links(name, **drift_parameters)
    return _read_links_file(name, net)


def _read_links_file(name: str, net: Network | None) -> Links:
    """Return the links in the file that `--links` names, and print their notes.

    Raise `InputError` if there is no such file, or `net` is None.
    """
    if not Path(name).exists():
        raise InputError(f"--links {name}: no such file, and neither drift nor module:attribute")
    if net is None:
        raise InputError(f"--links {name}: a file of links belongs to one network; give --network")
    links = read_links(name, net)
    for note in links.notes:
        say(f"{Path(name).name}: {note}")
    return links


def _channels_and_offsets(flags: Flags) -> tuple[tuple[int, ...], tuple[int, ...] | None]:
    """Return the numbers in `--hopping`, and those in `--offsets` or None.

    Raise `InputError` if `--hopping` is not given, or either has anything but whole numbers.
    """
    if flags["hopping"] is None:
        raise InputError("--offsets are for --hopping")
    channels = _whole_numbers(flags, "hopping")
    return channels, None if flags["offsets"] is None else _whole_numbers(flags, "offsets")


def _whole_numbers(flags: Flags, name: str) -> tuple[int, ...]:
    """Return the whole numbers between the named flag's commas, or raise `InputError`."""
    try:
        return tuple(int(part) for part in flags[name].split(","))
    except ValueError:
        raise InputError(
            f"{flag(name)} takes whole numbers, separated by commas, not {flags[name]!r}"
        ) from None


def flags_of_recipe(recipe: InstanceRecipe, links_file: str) -> list[str]:
    """Return the words of a command line that ask for this recipe.

    Args:
        links_file: The file that holds the recipe's links, if they are fixed and not a model.
    """
    words = _flags_of_objective(recipe.fair_objective) + _flags_of_links(recipe.links, links_file)
    if recipe.links and recipe.link_delay:
        words += ["--link-delay", str(recipe.link_delay)]
    return words


def _flags_of_objective(objective: Objective | None) -> list[str]:
    """Return the words of a command line that ask for this objective. The total needs none."""
    if objective is None:
        return []
    words = ["--objective", objective.name]
    if isinstance(objective, WorstNode) and objective.targets != 1:
        words += ["--target", _with_commas(list(np.atleast_1d(objective.targets)))]
    return words


def _flags_of_links(links: LinkSource, links_file: str) -> list[str]:
    """Return the words of a command line that ask for these links. Steady ones need none.

    `links_file` is the file to name for links that are fixed matrices, and not a model.
    """
    if links is None:
        return []
    if isinstance(links, Drift):
        parameters = [f"{flag(name)}={value:g}" for name, value in links.law._asdict().items()]
        return ["--links", "drift", *parameters]
    if isinstance(links, Hopping):
        lists = {"--hopping": links.channels, "--offsets": links.offsets}
        return [f"{name}={_with_commas(numbers)}" for name, numbers in lists.items() if numbers]
    return ["--links", str(links.described()) if isinstance(links, LinkModel) else links_file]


def _with_commas(numbers: Sequence[float]) -> str:
    """Return numbers as a flag lists them, such as 15,25,26."""
    return ",".join(map(str, numbers))
