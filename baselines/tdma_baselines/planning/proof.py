"""The proof that no scheduler at all can meet the targets, and its file.

Take some flows. A *span* is the time after which they and the channels both repeat. Take the
packets that they release in a few spans, each with its whole life. Leave out all others, which can
only help. If each of those flows met its target, each node's delivery ratio x would be at least the
mean of its flows' targets, by their worth. For any scheduler's mean delivery ratios, the
`worst-node` bound for those mean targets is at least c + λ·x, and that would then be at least 1. So
a bound under 1 shows that the targets cannot be met in any such stretch, and so not in the long run
either.

Clocks that run free may happen to have the flows' own phases, and an alarm may release as often as
it is allowed to. So the proof holds for those too. It allows any number of tries.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tdma_baselines.certificates.files import opening_tensors, write_tensors
from tdma_baselines.oracle import bound_on, searched_bound
from tdma_baselines.planning.deployment import Deployment, neg_log_loss
from tdma_baselines.planning.site import Site
from tdma_baselines.search.deadline import Deadline
from tdma_gym.errors import InputError, real_number, whole_number
from tdma_gym.files.stored import Format
from tdma_gym.links.matrices import whole_numbers
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.paths import FilePath, naming
from tdma_gym.traffic.flows import round_down
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import WorstNode
from tdma_gym.traffic.packets import MAX_HORIZON, MAX_PACKETS, check_traffic_size

PROOF = Format("tdma-gym-target-certificate", 2)  # version 1 lacks only `flows`
NOT_FOR_THIS_SITE = "the certificate is not for these flows and clusters"
_USUAL_PRICES, _MOST_PRICES = 200_000, 3_000_000
_SPANS_PER_TAIL = 30  # after the last release the channel is idle, which loosens the bound


@dataclass(frozen=True, eq=False)
class Proof:
    """A bound on the least delivery ratio over its target. Under 1, it proves `impossible`.

    Attributes:
        node_ids, spans: Whose packets are bounded, and in how many spans.
        prices, blocks: As in a `Bound`.
        channels, offsets: The hopping that it is for, if any.
        flows: The indices of the flows that are bounded. With none, they are all of those nodes'.
    """

    value: float
    node_ids: tuple[str, ...]
    spans: int
    prices: Floats = field(repr=False)
    blocks: tuple[tuple[int, ...], ...]
    channels: tuple[int, ...] = ()
    offsets: tuple[int, ...] = ()
    flows: tuple[int, ...] = ()

    def instance_on(self, site: Deployment) -> Instance:
        """Return the instance whose bound this is: the bounded flows' packets, over a few repeats.

        It raises `InputError` if the site lacks the proof's nodes or flows.
        """
        known = {name: node for node, name in enumerate(site.net.node_ids)}
        if unknown := [name for name in self.node_ids if name not in known]:
            raise InputError(f"the network has no node {unknown[0]!r}")
        of_the_nodes = np.flatnonzero(
            np.isin(site.flows.node, [known[one] for one in self.node_ids])
        )
        if not len(of_the_nodes) or not np.isin(self.flows, of_the_nodes).all():
            raise InputError(f"{NOT_FOR_THIS_SITE}, or has the flows in another order")
        if len(set(self.flows)) < len(self.flows):  # that would bound a heavier load
            raise InputError("the certificate lists a flow twice")
        bounded = np.array(self.flows) if self.flows else of_the_nodes
        return _instance(_part(site, bounded), self.spans)

    def recheck(self, site: Deployment) -> float:
        """Return the bound that the prices prove, by exact search, with no trust in `value`.

        It raises `InputError` if the proof does not fit the site.
        """
        instance = self.instance_on(site)
        with naming(NOT_FOR_THIS_SITE):
            return searched_bound(instance, self.prices, self.blocks)

    def save(self, path: FilePath) -> None:
        """Write the proof as a `.safetensors` file, which `tdma-gym recheck` reads."""
        about = {name: value for name, value in vars(self).items() if name != "prices"}
        write_tensors(path, PROOF, about, {"prices": self.prices})

    @classmethod
    def load(cls, path: FilePath) -> "Proof":
        """Open a saved proof. Its `value` is only the file's claim, until a recheck confirms it."""
        with opening_tensors(path, PROOF) as (about, tensors):
            return cls(
                real_number("its value", about["value"]),
                tuple(map(str, about["node_ids"])),
                whole_number("its spans", about["spans"], 1),
                tensors["prices"],
                tuple(whole_numbers("its blocks", block) for block in about["blocks"]),
                whole_numbers("its channels", about["channels"]),
                whole_numbers("its offsets", about["offsets"]),
                whole_numbers("its flows", about.get("flows", [])),
            )


def lowest_bound(site: Deployment, deadline: Deadline) -> Proof | None:
    """Return a bound on the least delivery ratio over its target that any scheduler could reach.

    If a flow fails even alone, the bound is on that flow. Otherwise it tries the most overloaded
    sink's flows, and then all that can be bounded. It returns the first bound under 1, or else the
    lowest, or None if all are too large to bound.
    """
    if (weakest := _flow_that_fails_alone(site)) is not None:
        return _of_one_flow(site, np.array([weakest]))
    flows = _flows_to_bound(site)
    if not len(flows):
        return None
    whole = _part(site, flows)
    clusters, found = site.net.cluster[site.flows.node[flows]], []
    at_worst_sink = [flows[clusters == worst] for worst in whole.overloaded[:1]]
    for some in [*(some for some in at_worst_sink if len(some) < len(flows)), flows]:
        limit = deadline if some is flows else deadline.part(0.4)
        if proof := _of_several_flows(site, some, limit):
            found.append(proof)
            if proof.value < 1:
                break
    return min(found, key=lambda proof: proof.value, default=None)


def _flow_that_fails_alone(site: Deployment) -> int | None:
    """Return the flow that is furthest from its target with every slot to itself, if any fails."""
    suspects = (site.lacking_db[site.flows.node] > 0) & _has_a_slot(site)
    ratios: dict[int, float] = {}
    for period in np.unique(site.flows.period[suspects]):
        flows = np.flatnonzero(suspects & (site.flows.period == period))
        part = _part(site, flows)
        if part.flows.has_short_cycle():
            ratios |= dict(
                zip(flows.tolist(), part.ratios_alone() / part.flow_targets, strict=True)
            )
    return min((flow for flow in ratios if ratios[flow] < 1), key=ratios.__getitem__, default=None)


def _has_a_slot(site: Deployment) -> Bools:
    """Return for each flow whether, at its own phase, each of its packets has a whole slot."""
    flows = site.flows
    are_whole = (flows.period % 1 == 0) & (flows.phase % 1 == 0)
    return isinstance(site, Site) | are_whole | (round_down(flows.life) >= 2)


def _flows_to_bound(site: Deployment) -> Ints:
    """Return the indices of all flows, or with free-running clocks of the quickest few.

    Those are as many as have a cycle that is short enough to bound.
    """
    flows = site.flows
    if isinstance(site, Site):
        return np.arange(len(flows.node))
    has_a_slot = _has_a_slot(site)
    chosen = np.zeros(len(flows.node), bool)
    for period in np.unique(flows.period[has_a_slot]):
        with_these = chosen | (has_a_slot & (flows.period == period))
        more = flows.select(with_these)
        if (
            more.has_short_cycle()
            and (more.life / more.period).sum() * more.cycle() < _USUAL_PRICES
        ):
            chosen = with_these
    return np.flatnonzero(chosen)


def _part(site: Deployment, flows: Ints) -> Site:
    """Return a `Site` of these flows alone, at their phases, with no beacons or limit on tries."""
    chosen = replace(site.flows, target=site.flow_targets).select(flows)
    return Site(site.net, chosen, site.targets, site.links)


def _of_several_flows(whole: Deployment, flows: Ints, deadline: Deadline) -> Proof | None:
    """Return the proof that a search for prices gives on these flows, or None if too large."""
    site = _part(whole, flows)
    tail, prices = _tail_and_prices(site)
    spans = max(min(math.ceil(_SPANS_PER_TAIL * tail / site.span), _USUAL_PRICES // prices), 1)
    if _is_too_large(site, spans):
        return None
    bound = bound_on(_instance(site, spans), deadline.remaining())
    return _proof(whole, flows, bound.value, spans, bound.prices, bound.blocks)


def _of_one_flow(whole: Deployment, flows: Ints) -> Proof | None:
    """Return the proof on a single flow, or None if it is too large.

    Its prices need no search: each is what a try in that slot adds to all the later ones.
    """
    site = _part(whole, flows)
    if _is_too_large(site, 1):
        return None
    node = site.flows.node[0]
    traffic, alone = _instance(site, 1).traffic, site.alone()[:, node]
    slopes, prices = np.zeros(site.net.nodes), []
    slopes[node] = 1 / site.flow_targets[0]
    worths = slopes[node] * traffic.weight / traffic.weight.sum()
    for release, deadline, worth in zip(traffic.release, traffic.deadline, worths, strict=True):
        chances = alone[np.arange(release, deadline) % len(alone)]
        later = np.cumsum(neg_log_loss(chances)[::-1])[::-1] - neg_log_loss(chances)
        prices.append(worth * chances * np.exp(-later))
    singles = tuple((cluster,) for cluster in range(site.net.clusters))
    proof = _proof(whole, flows, math.inf, 1, np.concatenate([*prices, slopes]), singles)
    return replace(proof, value=proof.recheck(whole))


def _tail_and_prices(site: Site) -> tuple[int, int]:
    """Return how far the last deadline lies beyond the cycle, and how many prices a span needs.

    A span is the time after which the flows and the powers both repeat. Each of its packets needs a
    price for each slot of its life.
    """
    _, slot, life, _ = site.packets
    return int((slot + life).max()) - site.cycle, int(life.sum()) * site.span // site.cycle


def _is_too_large(site: Site, spans: int) -> bool:
    """Return whether the site's traffic is too large to bound over so many spans.

    A span is the time after which the flows and the powers both repeat. The prices and the packets
    are counted for one span, and the slots for all.
    """
    tail, prices = _tail_and_prices(site)
    packets = len(site.packets.node) * site.span // site.cycle
    return prices > _MOST_PRICES or packets > MAX_PACKETS or spans * site.span + tail > MAX_HORIZON


def _proof(
    site: Deployment, flows: Ints, value: float, spans: int, prices: Floats, blocks: Any
) -> Proof:
    """Return the `Proof` with this value and these prices, on some of the site's flows."""
    nodes = np.unique(site.flows.node[flows])
    node_ids = tuple(site.net.node_ids[node] for node in nodes)
    hopping = (site.links.channels, site.links.offsets) if site.links else ((), ())
    has_all_their_flows = np.isin(site.flows.node, nodes).sum() == len(flows)
    listed = () if has_all_their_flows else tuple(flows.tolist())
    return Proof(value, node_ids, spans, prices, blocks, *hopping, flows=listed)


def _instance(site: Site, spans: int) -> Instance:
    """Return so many spans of the site's flows, with `worst-node` on their mean targets.

    A span is the time after which the flows and the powers both repeat. It raises `InputError` if
    the traffic would be too large.
    """
    check_traffic_size(0, spans * site.span)
    flows, nodes = site.flows, site.net.nodes
    worth = flows.weight / flows.period
    offered = np.bincount(flows.node, worth, nodes)
    wanted = np.bincount(flows.node, worth * site.flow_targets, nodes)
    mean_targets = np.divide(wanted, offered, out=np.ones(nodes), where=offered > 0)
    traffic = flows.traffic(spans * site.span // site.cycle)
    return Instance(site.net, traffic, WorstNode(tuple(mean_targets.tolist())), site.links)
