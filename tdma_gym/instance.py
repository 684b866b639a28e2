"""One problem of traffic, as environments, bounds, schedulers, suites and training take it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, of_type
from tdma_gym.network import Network
from tdma_gym.objectives import Objective, get_objective, shares_of
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic import Traffic


@dataclass(frozen=True)
class Instance:
    """A network, traffic that can run on it, and what is to be made of that.

    Attributes:
        objective: Given as anything that `get_objective` takes. None stands for the total.
    """

    net: Network
    traffic: Traffic
    objective: Objective | None = None

    def __post_init__(self) -> None:
        of_type("traffic", self.traffic, Traffic).worth(self.net)
        object.__setattr__(self, "objective", get_objective(self.objective))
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
        if not (isinstance(given, list | tuple) and len(given) == 2):
            raise InputError("an instance of traffic must be a pair, (network, traffic)")
        return cls(*given)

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
        fair = {"objective": self.objective} if self.objective else {}
        return {"network": self.net, "traffic": self.traffic, **fair}
