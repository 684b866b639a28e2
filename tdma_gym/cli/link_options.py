"""The command-line options for links that change."""

import functools
from pathlib import Path
from typing import Any

import click

from tdma_gym.cli.console import say
from tdma_gym.cli.help_headings import option_group
from tdma_gym.cli.network_options import Command, flag, reading_arguments
from tdma_gym.errors import InputError
from tdma_gym.files.links import read_hopping, read_links
from tdma_gym.links.drift import Drift
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.model import LinkModel
from tdma_gym.links.sources import MODELS, LinkSource, get_links
from tdma_gym.networks.network import Network

_link_option = option_group("Links that change")
_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "links": (
        str,
        "MODEL|FILE",
        "drift, for powers that wander; module:attribute of your own function of (net, horizon, "
        "rng); or a file of tables, .json, .npy or .mat.",
    ),
    "sigma_db": (float, "DB", f"For drift: the standard deviation.  [default: {Drift.sigma_db:g}]"),
    "coherence": (
        float,
        "SLOTS",
        f"For drift: the time in which a link forgets its past.  [default: {Drift.coherence:g}]",
    ),
    "link_delay": (int, "SLOTS", "How late a scheduler sees the powers.  [default: 0]"),
    "hopping": (
        str,
        "CHANNELS",
        "Hop over these channels, such as 15,25,26,20. A trace gives each its own powers.",
    ),
    "offsets": (
        str,
        "N,N,...",
        "For hopping: each cluster's channel offset, in the order of the sinks.  "
        "[default: chosen to keep loud neighbours apart]",
    ),
}
LINK_OPTIONS = tuple(_OPTIONS)


def link_options(command: Command) -> Command:
    """Goes beneath `network_options`. The command gets `links`, or None, and `link_delay`."""

    @functools.wraps(command)
    def with_links(**arguments: Any) -> Any:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        delay = given["link_delay"] or 0
        if "suite" in arguments and arguments["network"] is None:
            given["link_delay"] = None  # a suite may have links of its own to delay
        links = links_from(arguments.get("network"), **given)
        return command(links=links, link_delay=delay, **arguments)

    return link_flags(with_links)


def link_flags(command: Command) -> Command:
    """Declare the options of links. The command gets them as they were written."""
    return _with_options(command, LINK_OPTIONS)


def links_from(net: Network | None, link_delay: int | None, **given: Any) -> LinkSource:
    """Return the links, or the model of links, that the options of `link_flags` describe."""
    links = _source(net, **given)
    if link_delay is not None and not links:
        raise InputError("--link-delay needs links that change: give --links")
    return links


def hopping_options(command: Command) -> Command:
    """The command gets `hopping` and `offsets` as they were written, for `hopping_over`."""
    return _with_options(command, ("hopping", "offsets"))


def _with_options(command: Command, names: tuple[str, ...]) -> Command:
    for name in reversed(names):
        kind, metavar, text = _OPTIONS[name]
        _link_option(flag(name), type=kind, metavar=metavar, help=text)(command)
    return command


def hopping_over(net: Network | None, channels: str | None, offsets: str | None) -> Any:
    """`Links` on the command's network file, or else the model. None with no channels."""
    if channels is None:
        if offsets is not None:
            raise InputError("--offsets are for --hopping")
        return None
    numbers = (
        _numbers("hopping", channels),
        None if offsets is None else _numbers("offsets", offsets),
    )
    if net is None:
        return Hopping(*numbers)
    options = click.get_current_context().params
    links = read_hopping(options["network"], net, *numbers, **reading_arguments(options))
    for note in links.notes:
        say(note)
    return links


def options_for_links(links: LinkSource, delay: int, file: str) -> list[str]:
    """Those that choose these links. `file` has them, if they are tables."""
    options = ["--link-delay", str(delay)] if delay else []
    if isinstance(links, Drift):
        law = [f"{flag(name)}={value:g}" for name, value in links.law._asdict().items()]
        return ["--links", "drift", *law, *options]
    if isinstance(links, Hopping):
        chosen = {"--hopping": links.channels, "--offsets": links.offsets}
        return [
            f"{name}={','.join(map(str, one))}" for name, one in chosen.items() if one
        ] + options
    if isinstance(links, LinkModel):
        return ["--links", links.described(), *options]
    return ["--links", file, *options] if links else []


def _source(
    net: Network | None, links: str | None, hopping: str | None, offsets: str | None, **law: Any
) -> LinkSource:
    law = {name: value for name, value in law.items() if value is not None}
    if law and links != "drift":
        raise InputError(f"{flag(next(iter(law)))} is for --links drift")
    if hopping is not None or offsets is not None:
        if links is not None:
            raise InputError("give either --links or --hopping")
        return hopping_over(net, hopping, offsets)
    if links == "hopping":
        raise InputError("for hopping, give the channels, as in --hopping 15,25,26,20")
    if links is None or links in MODELS or (":" in links and not Path(links).exists()):
        return get_links(links, **law)
    if not Path(links).exists():
        raise InputError(f"--links {links}: no such file, and neither drift nor module:attribute")
    if net is None:
        raise InputError(f"--links {links}: a file of links belongs to one network; give --network")
    tables = read_links(links, net)
    for note in tables.notes:
        say(f"{Path(links).name}: {note}")
    return tables


def _numbers(name: str, text: str) -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in text.split(","))
    except ValueError:
        raise InputError(
            f"{flag(name)} takes whole numbers, separated by commas, not {text!r}"
        ) from None
