"""The proof that no scheduler at all can meet the targets, and its file.

Take some nodes. A *span* is the time after which their flows and the channels both repeat. Take the
packets that they release in a few spans, each with its whole life. Leave out all others, which can
only help. For any scheduler's mean shares x, the `worst-node` bound on those packets is at least
c + λ·x. If every node met its target, that would be at least 1. So a bound under 1 shows that they
cannot, in any such stretch, and so not in the long run either.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tdma_baselines.bounds.certificate_files import opening_tensors, write_tensors
from tdma_baselines.oracle import bound_on, searched_bound
from tdma_baselines.planning.site import Site, surety
from tdma_baselines.search.deadline import Deadline
from tdma_gym.errors import InputError, real_number, whole_number
from tdma_gym.files.stored import Format
from tdma_gym.instance import Instance
from tdma_gym.links.tables import whole_numbers
from tdma_gym.objectives import WorstNode
from tdma_gym.support.arrays import Floats
from tdma_gym.support.paths import FilePath, naming
from tdma_gym.traffic import MAX_HORIZON, MAX_PACKETS, check_traffic_size

PROOF = Format("tdma-gym-target-certificate", 1)
_USUAL_PRICES, _MOST_PRICES = 200_000, 3_000_000
_SPANS_PER_TAIL = 30  # after the last release the channel is idle, which loosens the bound


@dataclass(frozen=True, eq=False)
class Proof:
    """A bound on the least share / target. Under 1, it proves the targets impossible.

    Attributes:
        node_ids, spans: Whose packets are bounded, and in how many spans.
        prices, blocks: As in a `Bound`.
        channels, offsets: The hopping that it is for, if any.
    """

    value: float
    node_ids: tuple[str, ...]
    spans: int
    prices: Floats = field(repr=False)
    blocks: tuple[tuple[int, ...], ...]
    channels: tuple[int, ...] = ()
    offsets: tuple[int, ...] = ()

    def instance_on(self, site: Site) -> Instance:
        """Return the instance whose bound this is: some nodes' packets, in a few spans."""
        known = {name: node for node, name in enumerate(site.net.node_ids)}
        if unknown := [name for name in self.node_ids if name not in known]:
            raise InputError(f"the network has no node {unknown[0]!r}")
        return _instance(site.of_nodes([known[name] for name in self.node_ids]), self.spans)

    def recheck(self, site: Site) -> float:
        """Return the bound that the prices prove, by exact search, with no trust in `value`."""
        instance = self.instance_on(site)
        with naming("the certificate is not for these flows and clusters"):
            return searched_bound(instance, self.prices, self.blocks)

    def save(self, path: FilePath) -> None:
        about = {name: value for name, value in vars(self).items() if name != "prices"}
        write_tensors(path, PROOF, about, {"prices": self.prices})

    @classmethod
    def load(cls, path: FilePath) -> "Proof":
        with opening_tensors(path, PROOF) as (about, tensors):
            return cls(
                real_number("its value", about["value"]),
                tuple(map(str, about["node_ids"])),
                whole_number("its spans", about["spans"], 1),
                tensors["prices"],
                tuple(whole_numbers("its blocks", block) for block in about["blocks"]),
                *(whole_numbers(name, about[name]) for name in ("channels", "offsets")),
            )


def lowest_bound(site: Site, deadline: Deadline) -> Proof | None:
    """From one node, one sink or all, whichever first comes under 1. None if all are too large."""
    site = replace(site, beacon_slots=0) if site.beacon_slots else site  # the proof is for anyone
    alone = site.shares_alone() / site.targets
    if np.nanmin(alone) < 1:
        return _of_one_node(site.of_nodes([int(np.nanargmin(alone))]))
    senders, found = np.flatnonzero(~np.isnan(site.targets)), []
    groups = [senders[site.net.cluster[senders] == worst] for worst in site.overloaded[:1]]
    for nodes in [*(group for group in groups if len(group) < len(senders)), senders]:
        limit = deadline if nodes is senders else deadline.part(0.4)
        if proof := _of_all_nodes(site.of_nodes(nodes.tolist()), limit):
            found.append(proof)
            if proof.value < 1:
                break
    return min(found, key=lambda proof: proof.value, default=None)


def _of_all_nodes(site: Site, deadline: Deadline) -> Proof | None:
    tail, prices = _tail_and_prices(site)
    spans = max(min(math.ceil(_SPANS_PER_TAIL * tail / site.span), _USUAL_PRICES // prices), 1)
    if _is_too_large(site, spans):
        return None
    bound = bound_on(_instance(site, spans), deadline.remaining())
    return _proof(site, bound.value, spans, bound.prices, bound.blocks)


def _of_one_node(site: Site) -> Proof | None:
    """Its prices need no search: each is what a try in that slot adds to all the later ones."""
    if _is_too_large(site, 1):
        return None
    node = site.flows.node[0]
    traffic, alone = _instance(site, 1).traffic, site.alone()[:, node]
    slopes, prices = np.zeros(site.net.nodes), []
    slopes[node] = 1 / site.targets[node]
    worths = slopes[node] * traffic.weight / traffic.weight.sum()
    for release, deadline, worth in zip(traffic.release, traffic.deadline, worths, strict=True):
        chances = alone[np.arange(release, deadline) % len(alone)]
        later = np.cumsum(surety(chances)[::-1])[::-1] - surety(chances)
        prices.append(worth * chances * np.exp(-later))
    singles = tuple((cluster,) for cluster in range(site.net.clusters))
    proof = _proof(site, math.inf, 1, np.concatenate([*prices, slopes]), singles)
    return replace(proof, value=proof.recheck(site))


def _tail_and_prices(site: Site) -> tuple[int, int]:
    """How far the last deadline lies beyond a span, and how many prices a span needs."""
    _, slot, life, _ = site.packets
    return int((slot + life).max()) - site.cycle, int(life.sum()) * site.span // site.cycle


def _is_too_large(site: Site, spans: int) -> bool:
    tail, prices = _tail_and_prices(site)
    packets = len(site.packets.node) * site.span // site.cycle
    return prices > _MOST_PRICES or packets > MAX_PACKETS or spans * site.span + tail > MAX_HORIZON


def _proof(site: Site, value: float, spans: int, prices: Floats, blocks: Any) -> Proof:
    node_ids = tuple(site.net.node_ids[node] for node in np.unique(site.flows.node))
    hopping = (site.links.channels, site.links.offsets) if site.links else ((), ())
    return Proof(value, node_ids, spans, prices, blocks, *hopping)


def _instance(site: Site, spans: int) -> Instance:
    check_traffic_size(0, spans * site.span)
    traffic = site.flows.traffic(spans * site.span // site.cycle)
    objective = WorstNode(tuple(np.nan_to_num(site.targets, nan=1).tolist()))
    return Instance(site.net, traffic, objective, site.links)
