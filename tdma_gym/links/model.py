"""Link models, which draw the links of an episode: their base class, and a user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, of_type, whole_number
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network

CUSTOM = "custom"  # in JSON, for a function that has no importable name


class LinkModel:
    """A way to draw the links of an episode. `get_links` returns one for a name or a function."""

    def sample(
        self, net: Network, horizon: int, seed: int | np.random.Generator | None = None
    ) -> Links:
        """Draw the links of one episode.

        Args:
            net: The network whose powers are to change.
            horizon: Slots in the episode.
            seed: A whole number or a generator. The default, None, draws afresh each time.

        Raises:
            InputError: If an argument is not valid, or the links do not fit the network.
        """
        net, horizon = of_type("net", net, Network), whole_number("horizon", horizon, 1)
        links = self.generate(net, horizon, np.random.default_rng(seed))
        links.check(net)
        return links

    def generate(self, net: Network, horizon: int, rng: np.random.Generator) -> Links:
        """Draw the links for `sample`, which checks the arguments and the result."""
        raise NotImplementedError

    def described(self) -> str | dict[str, Any]:
        """Return this model as a name or a dict for JSON, in the form that `get_links` takes."""
        raise NotImplementedError


@dataclass(frozen=True)
class OwnModel(LinkModel):
    """A link model made of a user's function.

    Attributes:
        function: It takes (net, horizon, rng), and returns `Links` or their array.
        name: Its `module:attribute`, or "custom" if it was not given by such a name.
    """

    function: Callable[[Network, int, np.random.Generator], Any]
    name: str = CUSTOM

    def generate(self, net: Network, horizon: int, rng: np.random.Generator) -> Links:
        """Return what the user's function draws, as `Links`. None raises `InputError`."""
        drawn = self.function(net, horizon, rng)
        if drawn is None:
            raise InputError("the function of links returned None: it must return SNR matrices")
        return drawn if isinstance(drawn, Links) else Links(drawn)

    def described(self) -> str:
        """Return the function's `module:attribute` for JSON, or "custom" if that is not known."""
        return self.name
