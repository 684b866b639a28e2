"""One problem of traffic, and the recipe by which such problems are drawn.

An `Instance` is what environments, bounds, schedulers, suites and training all take: a network, its
traffic, and some optional parts. An `InstanceRecipe` says how those optional parts are chosen. The
keywords of `score` and `train`, the command line's flags and a run's files all become a recipe,
and the code beneath them passes it on whole.

A new optional part is therefore a field of both classes, with the same name in each.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, of_type, whole_number
from tdma_gym.links.matrices import Links
from tdma_gym.links.sources import LinkSource, draw_links, fixed_links, get_links
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.caller import option
from tdma_gym.traffic.objectives import (
    TOTAL,
    Objective,
    ObjectiveLike,
    delivery_ratios,
    get_objective,
)
from tdma_gym.traffic.packets import MAX_HORIZON, Traffic
from tdma_gym.traffic.patterns import Pattern

IN_OWN_FILE = "table"  # stands in JSON for `Links` or a `Traffic`, which have files of their own


@dataclass(frozen=True)
class Instance:
    """One problem of traffic: a network with its traffic, its objective and its links.

    Attributes:
        net: The network.
        traffic: The packets of one episode, which must fit that network.
        objective: What to make the most of, given as anything that `get_objective` takes. The
            default, None, stands for the total worth delivered.
        links: The SNR matrix of each slot, as `Links` or their array. With the default, None, the
            network's own powers hold throughout.
        link_delay: The slots by which a scheduler is shown each SNR matrix late; 0 by default.

    Raises:
        InputError: If the traffic, the objective's targets or the links do not fit the network;
            if there is a delay but no links; or if a fair objective has no packet of any worth.

    Example:
        >>> import tdma_gym
        >>> net = tdma_gym.get_scenario("small").sample(0)
        >>> traffic = tdma_gym.get_pattern("periodic").sample(net, 0)
        >>> tdma_gym.Instance(net, traffic, "proportional").objective.name
        'proportional'
    """

    net: Network
    traffic: Traffic
    objective: Objective | None = None
    links: Links | None = None
    link_delay: int = 0

    def __post_init__(self) -> None:
        """Resolve the objective and the links into objects, and check that all parts fit.

        The delay is cut to `MAX_HORIZON`. Raise `InputError` if a part does not fit the network, if
        there is a delay but no links, or if a fair objective has no packet of any worth.
        """
        of_type("traffic", self.traffic, Traffic).worth(self.net)  # refuses traffic that cannot fit
        object.__setattr__(self, "objective", get_objective(self.objective))
        object.__setattr__(self, "links", fixed_links(self.links))
        object.__setattr__(self, "link_delay", checked_delay(self.link_delay))
        if self.links:
            self.links.check(self.net)
        elif self.link_delay:
            delay, links = option("link_delay"), option("links")
            raise InputError(f"{delay} needs links that change: give {links} too")
        if self.objective:
            self.objective.targets_of(self.net.nodes)  # refuses a wrong number of targets
            if not self.worth.any():
                raise InputError(
                    f"the traffic has no packet of any worth, so {self.objective.name} has no value"
                )

    @classmethod
    def of(cls, given: "InstanceLike") -> "Instance":
        """Return an instance as it is, or make one from a tuple of its parts.

        Args:
            given: An `Instance`, (network, traffic) or (network, traffic, links).

        Raises:
            InputError: If it is none of those.
        """
        if isinstance(given, Instance):
            return given
        if not (isinstance(given, list | tuple) and len(given) in (2, 3)):
            raise InputError(
                "an instance of traffic must be a pair, (network, traffic), or have links third"
            )
        return cls(given[0], given[1], links=given[2] if len(given) == 3 else None)

    @cached_property
    def changing_links(self) -> Links | None:
        """The links, or None if every slot's SNR matrix is just the network's own."""
        if self.links and (self.links.snr != self.net.snr).any():
            return self.links
        return None

    @cached_property
    def groups(self) -> list[list[int]]:
        """The clusters, in groups that the links keep from ever interfering with each other."""
        links = self.changing_links
        return links.groups(self.net) if links else [list(range(self.net.clusters))]

    @cached_property
    def worth(self) -> Floats:
        """The worth of each packet: its own weight times its node's."""
        return self.traffic.worth(self.net)

    @cached_property
    def offered(self) -> Floats:
        """The worth that each node offers: that of all its packets together."""
        return np.bincount(self.traffic.node, self.worth, self.net.nodes).astype(float)

    def part(self, clusters: list[int]) -> "Instance":
        """Return some of the clusters as an instance of their own, whose objective is the total.

        Args:
            clusters: The numbers of the clusters to keep, in rising order.
        """
        is_kept = np.isin(self.net.cluster, clusters)
        snr = self.net.snr[is_kept][:, clusters]
        new_cluster = np.searchsorted(clusters, self.net.cluster[is_kept])
        weights = self.net.weights[is_kept]
        net = Network(snr, new_cluster, None, self.net.threshold_db, weights=weights)

        new_node = np.cumsum(is_kept) - 1
        traffic = self.traffic.subset(is_kept[self.traffic.node])
        rates = None if traffic.rates is None else traffic.rates[is_kept]
        traffic = traffic.replace(node=new_node[traffic.node], rates=rates)

        links = self.links
        if links:
            links = Links(links.snr[:, is_kept][..., clusters], links.announced, law=links.law)
        return Instance(net, traffic, None, links, self.link_delay)

    def network_in(self, slot: int) -> Network:
        """Return the network with the powers that the links give it in `slot`, counted from 0."""
        links = self.changing_links
        return self.net.with_snr(links.at(slot)) if links else self.net

    def shares(self, arrived: Ints) -> Floats:
        """Return each node's delivery ratio, which is NaN for a node that offers nothing.

        Args:
            arrived: The numbers of the packets that were delivered in time.
        """
        delivered = np.bincount(self.traffic.node[arrived], self.worth[arrived], self.net.nodes)
        return delivery_ratios(delivered.astype(float), self.offered)

    def arguments(self) -> dict[str, Any]:
        """Return the keywords with which an environment plays this instance in every episode."""
        return {"network": self.net, "traffic": self.traffic, **_optional_parts_of(self)}


InstanceLike = Instance | tuple[Network, Traffic] | tuple[Network, Traffic, Links | None]


@dataclass(frozen=True, kw_only=True)
class InstanceRecipe:
    """How an instance is drawn, once it has a network and a source of traffic.

    Each field has the name of a public keyword, and takes what that keyword takes. A field that is
    left at its default was not given: scoring then keeps what an instance has of its own.

    Attributes:
        objective: A fair objective, or `TOTAL` if the total was asked for by name.
        links: The very links of one network, or a model that draws links for any.
        link_delay: The slots by which a scheduler is shown each SNR matrix late.
    """

    objective: Objective | str | None = None
    links: LinkSource = None
    link_delay: int = 0

    def __post_init__(self) -> None:
        """Resolve the objective and the links into objects, and check the delay.

        An objective that names the total is kept as `TOTAL`, so that it differs from none being
        given. An invalid part raises `InputError`.
        """
        if self.objective is not None:
            object.__setattr__(self, "objective", get_objective(self.objective) or TOTAL)
        object.__setattr__(self, "links", get_links(self.links))
        object.__setattr__(self, "link_delay", whole_number("link_delay", self.link_delay))

    @property
    def fair_objective(self) -> Objective | None:
        """The objective as an `Instance` has it, which is None for the total."""
        return get_objective(self.objective)

    def sample(
        self, net: Network, traffic: Pattern | Traffic, rng: np.random.Generator
    ) -> Instance:
        """Draw an instance on a network: first its packets, if given a pattern, then its links."""
        packets = traffic if isinstance(traffic, Traffic) else traffic.sample(net, rng)
        links = draw_links(self.links, net, packets.horizon, rng)
        return Instance(net, packets, self.fair_objective, links, self.link_delay)

    def keywords(self) -> dict[str, Any]:
        """Return whichever of `objective`, `links` and `link_delay` are set, as keywords."""
        return _optional_parts_of(self)

    def described(self) -> dict[str, Any]:
        """Return the objective, links and delay as a dict for JSON, which the constructor takes.

        Fixed links are only marked `IN_OWN_FILE`, and a user's function is only named.
        """
        objective, links = self.fair_objective, self.links
        return {
            "objective": objective.described() if objective else TOTAL,
            "links": IN_OWN_FILE if isinstance(links, Links) else links and links.described(),
            "link_delay": self.link_delay,
        }

    def check_for_frames(self) -> None:
        """Raise `InputError` if there is a fair objective, links or a delay: those need traffic."""
        check_for_frames(self.objective, self.links, self.link_delay)


OPTIONAL_PARTS = tuple(field.name for field in fields(InstanceRecipe))
PARTS = ("network", "traffic", *OPTIONAL_PARTS)  # the keywords of `Instance.arguments`


def _optional_parts_of(record: Instance | InstanceRecipe) -> dict[str, Any]:
    """Return by name those of `objective`, `links` and `link_delay` that are not None or 0."""
    return {name: part for name in OPTIONAL_PARTS if (part := getattr(record, name))}


def check_for_frames(objective: ObjectiveLike, links: object = None, link_delay: int = 0) -> None:
    """Raise `InputError` if a frame is given a fair objective, links or a delay of links."""
    if found := get_objective(objective):
        raise InputError(f"the objective {found.name} needs traffic: a frame has only the total")
    if links is not None or link_delay:
        raise InputError("links that change need traffic: a frame has only the network's powers")


def checked_delay(link_delay: int) -> int:
    """Return a delay of links as a whole number of slots, cut to the longest episode's length."""
    return min(whole_number("link_delay", link_delay), MAX_HORIZON)


def hides_chances(link_delay: int) -> bool:
    """Return whether `link_delay` is over 1 slot, so that success chances must be kept hidden.

    The chances of slot t are reported after it, with the observation of slot t + 1. With a delay of
    0 or 1, the SNR matrix of slot t has been shown by then. With a longer one it has not, and the
    chances would give it away early.
    """
    return link_delay > 1
