"""A bound with the prices that prove it, as users get it."""

from dataclasses import dataclass

from tdma_baselines.bounds.blocks import Relaxed
from tdma_baselines.search.problem import node_prices
from tdma_gym.network import Network
from tdma_gym.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Bound:
    """No schedule's utility is above `value`; with traffic, no policy's expected worth delivered.

    Attributes:
        prices: One for each node; silence costs nothing. `dual_function(net, prices, blocks)`
            gives `value` again, or a lower bound if the search for prices was cut short. With
            traffic there is one for each slot of each packet's life, packet by packet.
        kind: `"dual"` for equation (11) on the whole network, `"blocks"` for its sum over groups
            of clusters, or `"interference-free"` when each cluster stands alone. Where links keep
            groups of clusters apart, the sum over those leaves nothing out, and is `"dual"`.
        blocks: Those groups.
        slopes, intercept: With a fair objective, the plane above it: λ for each node, and c.
            `prices` then ends with the slopes, and `dual_function` works out c again.
    """

    value: float
    prices: Floats
    kind: str
    blocks: tuple[tuple[int, ...], ...]
    slopes: Floats | None = None
    intercept: float = 0.0


def bound_kind(relaxed: Relaxed) -> str:
    if len(relaxed.blocks) == 1:
        return "dual"
    return "blocks" if max(map(len, relaxed.blocks)) > 1 else "interference-free"


def bound_of(net: Network, relaxed: Relaxed) -> Bound:
    prices = node_prices(relaxed.prices, net.candidates, net.nodes)
    return Bound(relaxed.value, prices, bound_kind(relaxed), tuple(map(tuple, relaxed.blocks)))
