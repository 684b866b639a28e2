"""The traffic that a run trains on. A *load* is a pattern, or one fixed list of packets."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.links.matrices import Links
from tdma_gym.links.sources import LinkSource, draw_links
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import Objective, get_objective
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import PATTERNS, Pattern, describe_pattern, get_pattern
from tdma_training.mixtures import Part, Source, network_of

Load = Pattern | Traffic
CUSTOM, TABLE = "custom", "table"  # in config.json, for code, and for a `Traffic` or `Links`


class TrainingProblem(NamedTuple):
    """What a run learns, as `train` is given it."""

    source: Source
    traffic: Any = None
    objective: Any = None
    links: Any = None
    link_delay: int = 0


def loads_of(traffic: Any) -> list[Load]:
    """From a `Traffic`, anything that `get_pattern` takes, or a list of those."""
    listed = list(traffic) if isinstance(traffic, list | tuple) else [traffic]
    if not listed:
        raise InputError("the list of traffic patterns is empty")
    if sum(isinstance(given, Traffic) for given in listed) > 1:
        raise InputError("a run takes one list of packets: for more, write a pattern of your own")
    return [given if isinstance(given, Traffic) else get_pattern(given) for given in listed]


def objectives_of(objective: Any) -> list[Objective | None]:
    """From anything that `get_objective` takes, or a list of those."""
    listed = objective if isinstance(objective, list) else [objective]
    if not listed:
        raise InputError("the list of objectives is empty")
    return list(map(get_objective, listed))


def draw_instance(
    part: Part, load: Load, links: LinkSource, delay: int, rng: np.random.Generator
) -> Instance:
    net = network_of(part, rng)
    traffic = load if isinstance(load, Traffic) else load.sample(net, rng)
    return Instance(net, traffic, None, draw_links(links, net, traffic.horizon, rng), delay)


def excerpt(instance: Instance, slots: int, rng: np.random.Generator) -> Instance:
    """The packets released in a random run of so many busy slots, so that all get their turn."""
    traffic = instance.traffic
    if traffic.horizon <= slots or not traffic.packets:
        return instance
    releases = np.unique(traffic.release)
    first = rng.integers(len(releases))
    kept = np.isin(traffic.release, releases[first : first + slots])
    return replace(instance, traffic=traffic.subset(kept))


def describe_links(links: LinkSource) -> Any:
    """For JSON. `Links` have a file of their own."""
    return TABLE if isinstance(links, Links) else links and links.described()


def describe_load(load: Any) -> Any:
    """For JSON. A `Traffic` has a file of its own, and code cannot be stored."""
    for name, named in PATTERNS.items():
        if type(load) is type(named):
            return name if load == named else describe_pattern(load)
    return TABLE if isinstance(load, Traffic) else CUSTOM
