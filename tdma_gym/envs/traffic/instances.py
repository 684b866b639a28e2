"""Which instance each copy of a traffic environment is playing.

The arguments and reset options that describe an instance are all read here. Copies are played
in a batch, so their instances are kept in parts: each part of an `Instance` is an argument of
`EpisodeInstances`, and a sequence with an entry for each copy.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdma_gym.envs.arguments import network_source
from tdma_gym.envs.networks import EpisodeNetworks
from tdma_gym.envs.shells.core import Given
from tdma_gym.envs.traffic.links import ChangingLinks
from tdma_gym.envs.traffic.supply import EpisodeTraffic
from tdma_gym.errors import InputError, of_type
from tdma_gym.links.matrices import Links
from tdma_gym.links.sources import LinksLike, LinkSource, fixed_links, get_links, link_parameters
from tdma_gym.networks.network import Network, nodes_by_cluster
from tdma_gym.networks.scenarios import Scenario
from tdma_gym.support.arrays import Ints
from tdma_gym.traffic.instance import PARTS, Instance, checked_delay
from tdma_gym.traffic.objectives import Objective, ObjectiveLike, get_objective
from tdma_gym.traffic.packets import Traffic, check_carries_traffic
from tdma_gym.traffic.patterns import PatternLike, get_pattern, parameters_of

DEFAULT_PATTERN = "periodic"
_LAYOUTS_TRIED = 100  # draws that tell whether a layout varies the number of nodes


class EpisodeInstances(Sequence[Instance]):
    """The instance of each copy's current episode. `TDMATrafficEnv` documents the arguments.

    An `Instance` is built only when it is asked for, and is then the same object until that copy
    starts again.

    Attributes:
        networks, traffics, objectives: The parts of each copy's instance.
        objective: The objective of any instance that has none of its own. None is the total.
        link_source: The links, or the model of links, of any instance that has none of its own.
        link_delay: The slots by which links are shown late, which is the same for all copies.
        links: Plays each copy's links. The core sets it, when the first of them has any.
        clusters, width: Every network has so many clusters, of at most so many nodes.
        sizes_vary: Whether the networks are seen to differ in their number of nodes.
    """

    # These defaults are on the class, since older pickles lack the attributes.
    objective: Objective | None = None
    link_source: LinkSource = None
    link_delay = 0
    links: ChangingLinks | None = None

    def __init__(
        self,
        copies: int,
        scenario: str | Scenario | Mapping[str, Any] | None = None,
        network: Network | None = None,
        traffic: PatternLike | Traffic = DEFAULT_PATTERN,
        objective: ObjectiveLike = None,
        links: LinksLike = None,
        link_delay: int = 0,
        **overrides: Any,
    ) -> None:
        """Resolve and check where the networks, traffic, objective and links are to come from.

        Each of the `overrides` goes to the pattern, the links or else the scenario. An invalid
        argument raises `InputError`. No copy has an instance yet.
        """
        # The overrides may be the pattern's or the links'. Those that are left are the scenario's.
        if not isinstance(traffic, Traffic):
            pattern = get_pattern(traffic)
            traffic = get_pattern(pattern, **_take_out(overrides, parameters_of(pattern)))
        links = get_links(links)
        self.link_source = get_links(links, **_take_out(overrides, link_parameters(links)))
        self.link_delay = checked_delay(link_delay)
        source = network_source(scenario, network, overrides)
        self.clusters = source.clusters
        self.width, self.sizes_vary = _shape_of(source)
        self.objective = get_objective(objective)
        self.objectives = np.full(copies, self.objective, dtype=object)
        if isinstance(traffic, Traffic) and isinstance(source, Network):
            Instance(source, traffic, self.objective)  # refuses parts that do not fit
        if isinstance(links, Links) and isinstance(source, Network):
            links.check(source)
        self.networks = EpisodeNetworks(source, copies)
        self.traffics = EpisodeTraffic(traffic, copies)
        self._built = np.full(copies, None, dtype=object)

    def __len__(self) -> int:
        """Return the number of copies of the environment, started or not."""
        return len(self._built)

    def __getitem__(self, copy: Any) -> Any:
        """Return the instance that one copy is playing, or a list of those for a slice.

        It is built on first use. A copy that has not started raises `ResetNeeded`.
        """
        if isinstance(copy, slice):
            return [self[index] for index in range(len(self))[copy]]
        if self._built[copy] is None:
            net = self.networks[copy]
            objective = self.objectives[copy] if self.objective else None
            links = self.links.of(copy, net) if self.links else None
            delay = self.link_delay if links else 0
            self._built[copy] = Instance(net, self.traffics[copy], objective, links, delay)
        return self._built[copy]

    def renew(self, copies: Ints, objectives: Sequence[Objective | None] | None) -> None:
        """Forget the instances of the copies that start again, and note their new objectives.

        A copy whose objective is None gets the environment's, as all do if `objectives` is None. If
        the environment has no fair objective, `objectives` is ignored.
        """
        self._built[copies] = None
        if self.objective:
            self.objectives[copies] = [own or self.objective for own in objectives or [None]]

    def check(self, given: Given) -> None:
        """Raise `InputError` if these reset options have a part that cannot be played here."""
        for network in given.get("network", ()):
            if network is not None:
                self._check_network(network)
        for traffic in given.get("traffic", ()):
            if traffic is not None:
                of_type("traffic", traffic, Traffic)
        for delay in given.get("link_delay", ()):
            if delay not in (None, self.link_delay):
                raise InputError(
                    f"to play this instance, make the environment with link_delay={delay}"
                )
        if not self.objective and any(given.get("objective", ())):
            raise InputError(
                "this instance has a fair objective, which changes the observation: make the "
                "environment with objective="
            )

    def _check_network(self, network: Network) -> None:
        """Raise `InputError` unless a network carries traffic and fits the observation's shape."""
        check_carries_traffic(of_type("network", network, Network))
        largest = int(np.bincount(network.cluster).max())
        if network.clusters != self.clusters or largest > self.width:
            raise InputError(
                f"the network has {network.clusters} clusters of up to {largest} nodes, but the "
                f"environment was made for {self.clusters} clusters of up to {self.width}"
            )


def arguments_in_parts(instance: Instance | None = None, **arguments: Any) -> dict[str, Any]:
    """Return an environment's arguments, with any `instance` replaced by its parts.

    Those are its network, its traffic, and any objective, links and delay. Raise `InputError` if
    one of them, or a scenario, is given as well.
    """
    if instance is None:
        return arguments
    parts = of_type("instance", instance, Instance).arguments()
    if arguments.get("traffic") == DEFAULT_PATTERN:  # the environment's id always passes it
        del arguments["traffic"]
    for name in ("scenario", *parts):
        if arguments.get(name) is not None:
            raise _given_twice(name)
    return arguments | parts


def options_in_parts(given: Given) -> Given:
    """Return the reset options, with the parts of each copy's `instance` listed by name.

    Those are its network, traffic, objective, links and delay. Any `links` are converted to
    `Links`. A part that is given both in an instance and beside it raises `InputError`.
    """
    if "links" in given:
        given = {**given, "links": list(map(fixed_links, given["links"]))}
    if "instance" not in given:
        return given
    instances = given["instance"]
    parts = {name: list(given.get(name, [None] * len(instances))) for name in PARTS}
    for index, instance in enumerate(instances):
        if instance is None:
            continue
        for name, part in of_type("instance", instance, Instance).arguments().items():
            if parts[name][index] is not None:
                raise _given_twice(name)
            parts[name][index] = part
    return {**given, **parts}


def _take_out(keywords: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Remove the keywords that have one of these names from the dict, and return them."""
    return {name: keywords.pop(name) for name in names if name in keywords}


def _given_twice(name: str) -> InputError:
    """Return the error for a part that is given both in an instance and beside it."""
    return InputError(f"give either instance or {name}, not both: an instance has all its parts")


def _shape_of(source: Scenario | Network) -> tuple[int, bool]:
    """Return the most nodes that a cluster can have, and whether networks differ in their nodes.

    Only a scenario with a random layout can vary the number of nodes, so a few of those are drawn.
    For a scenario with a layout, the most is taken to be its `slots`. Fixed clusters raise
    `InputError`.
    """
    rng = np.random.default_rng(0)
    state_before = rng.bit_generator.state
    example = source if isinstance(source, Network) else source.sample(rng)
    check_carries_traffic(example)
    if isinstance(source, Network) or source.layout is None:
        return nodes_by_cluster(example).shape[1], False
    if rng.bit_generator.state == state_before:
        # A layout that draws nothing may go through a list, which more calls would use up.
        return source.slots, False
    sizes = (np.size(source.layout(rng)[2]) for _ in range(_LAYOUTS_TRIED))
    return source.slots, any(size != example.nodes for size in sizes)
