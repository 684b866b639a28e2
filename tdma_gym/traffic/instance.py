"""One problem of traffic, as environments, bounds, schedulers, suites and training take it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, of_type, whole_number
from tdma_gym.links.matrices import Links
from tdma_gym.links.sources import fixed_links
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.caller import option
from tdma_gym.traffic.objectives import Objective, get_objective, shares_of
from tdma_gym.traffic.packets import MAX_HORIZON, Traffic


@dataclass(frozen=True)
class Instance:
    """A network, traffic that can run on it, and what is to be made of that.

    Attributes:
        objective: Given as anything that `get_objective` takes. None stands for the total.
        links: Each slot's table, or None if the network's own powers hold throughout.
        link_delay: Slots by which the table that a scheduler is shown is late.
    """

    net: Network
    traffic: Traffic
    objective: Objective | None = None
    links: Links | None = None
    link_delay: int = 0

    def __post_init__(self) -> None:
        of_type("traffic", self.traffic, Traffic).worth(self.net)
        object.__setattr__(self, "objective", get_objective(self.objective))
        object.__setattr__(self, "links", fixed_links(self.links))
        object.__setattr__(self, "link_delay", checked_delay(self.link_delay))
        if self.links:
            self.links.check(self.net)
        elif self.link_delay:
            delay, links = option("link_delay"), option("links")
            raise InputError(f"{delay} needs links that change: give {links} too")
        if self.objective:
            self.objective.targets_of(self.net.nodes)
            if not self.worth.any():
                raise InputError(
                    f"the traffic has no packet of any worth, so {self.objective.name} has no value"
                )

    @classmethod
    def of(cls, given: Any) -> "Instance":
        """From an instance, or from a tuple of its parts."""
        if isinstance(given, Instance):
            return given
        if not (isinstance(given, list | tuple) and len(given) in (2, 3)):
            raise InputError(
                "an instance of traffic must be a pair, (network, traffic), or have links third"
            )
        return cls(given[0], given[1], links=given[2] if given[2:] else None)

    @cached_property
    def changing_links(self) -> Links | None:
        """The links, unless every table is the network's own."""
        return self.links if self.links and (self.links.snr != self.net.snr).any() else None

    @cached_property
    def groups(self) -> list[list[int]]:
        """Of clusters, which the links keep from ever interfering with each other."""
        links = self.changing_links
        return links.groups(self.net) if links else [list(range(self.net.clusters))]

    def part(self, clusters: list[int]) -> "Instance":
        """Some clusters, in rising order, as an instance of their own. Its objective is total."""
        net, traffic, links = self.net, self.traffic, self.links
        kept = np.isin(net.cluster, clusters)
        snr, homes = net.snr[kept][:, clusters], np.searchsorted(clusters, net.cluster[kept])
        net = Network(snr, homes, None, net.threshold_db, weights=net.weights[kept])
        traffic = traffic.subset(kept[traffic.node])
        rates = None if traffic.rates is None else traffic.rates[kept]
        traffic = traffic.replace(node=(np.cumsum(kept) - 1)[traffic.node], rates=rates)
        if links:
            links = Links(links.snr[:, kept][..., clusters], links.announced, law=links.law)
        return Instance(net, traffic, None, links, self.link_delay)

    def network_in(self, slot: int) -> Network:
        """With the powers of this slot."""
        links = self.changing_links
        return self.net.with_snr(links.at(slot)) if links else self.net

    @cached_property
    def worth(self) -> Floats:
        """Of each packet."""
        return self.traffic.worth(self.net)

    @cached_property
    def offered(self) -> Floats:
        """The worth of all of each node's packets."""
        return np.bincount(self.traffic.node, self.worth, self.net.nodes).astype(float)

    def shares(self, arrived: Ints) -> Floats:
        """Each node's share, if these packets arrive. It is NaN for a node that offers nothing."""
        delivered = np.bincount(self.traffic.node[arrived], self.worth[arrived], self.net.nodes)
        return shares_of(delivered.astype(float), self.offered)

    def arguments(self) -> dict[str, Any]:
        """The keywords with which an environment plays this instance in every episode."""
        optional = {"objective": self.objective, "links": self.links, "link_delay": self.link_delay}
        given = {name: part for name, part in optional.items() if part}
        return {"network": self.net, "traffic": self.traffic, **given}


def check_for_frames(objective: Any, links: Any = None, link_delay: Any = 0) -> None:
    """Refuse what only traffic has."""
    if found := get_objective(objective):
        raise InputError(f"the objective {found.name} needs traffic: a frame has only the total")
    if links is not None or link_delay:
        raise InputError("links that change need traffic: a frame has only the network's powers")


def checked_delay(link_delay: Any) -> int:
    """No episode is longer than the greatest delay."""
    return min(whole_number("link_delay", link_delay), MAX_HORIZON)


def hides_chances(link_delay: int) -> bool:
    """Whether a slot's success chances would give away its table before that is shown."""
    return link_delay > 1
