"""What draws the links of an episode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, of_type, whole_number
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network

CUSTOM = "custom"  # in JSON, for a function that has no importable name


class LinkModel:
    """What `get_links` gives for a name or a function."""

    def sample(
        self, net: Network, horizon: int, seed: int | np.random.Generator | None = None
    ) -> Links:
        """The links of one episode of so many slots."""
        net, horizon = of_type("net", net, Network), whole_number("horizon", horizon, 1)
        links = self.generate(net, horizon, np.random.default_rng(seed))
        links.check(net)
        return links

    def generate(self, net: Network, horizon: int, rng: np.random.Generator) -> Links:
        raise NotImplementedError

    def described(self) -> Any:
        """For JSON, as `get_links` takes it."""
        raise NotImplementedError


@dataclass(frozen=True)
class OwnModel(LinkModel):
    """A user's function of (net, horizon, rng), which returns `Links` or their array."""

    function: Callable[[Network, int, np.random.Generator], Any]
    name: str = CUSTOM

    def generate(self, net: Network, horizon: int, rng: np.random.Generator) -> Links:
        drawn = self.function(net, horizon, rng)
        if drawn is None:
            raise InputError("the function of links returned None: it must return the tables")
        return drawn if isinstance(drawn, Links) else Links(drawn)

    def described(self) -> str:
        return self.name
