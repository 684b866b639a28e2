"""One problem of traffic, as environments, bounds, schedulers, suites and training take it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tdma_gym.errors import InputError, of_type
from tdma_gym.network import Network
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic import Traffic


@dataclass(frozen=True)
class Instance:
    """A network, and traffic that can run on it."""

    net: Network
    traffic: Traffic

    def __post_init__(self) -> None:
        of_type("traffic", self.traffic, Traffic).worth(self.net)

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

    def arguments(self) -> dict[str, Any]:
        """The keywords with which an environment plays this instance in every episode."""
        return {"network": self.net, "traffic": self.traffic}
