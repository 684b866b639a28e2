"""What a slot would deliver if each cluster drew its sender on its own, from a *plan*.

A plan is each node's chance of sending: (cluster, node, batch). What a cluster lacks of 1 is
silence. Equation (5) is a product over the interferers, so its mean under a plan is a product too:

    interference_factors[k, v] = 1 − Σ over the nodes u of cluster k of plan[u] × hurt[u, v]
    success[v] = alone[v] × Π_k interference_factors[k, v]
    harm[u] = Σ_v hurt[u, v] × weight[v] × plan[v] × success[v] / interference_factors[u's cluster, v]
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from tdma_gym.envs.shown import NATS_PER_GAIN

NO_NODE = -40.0  # a log margin under this is that of an empty place, in a smaller cluster
_BARRED = -1e4  # the logit of a node with nothing to send


class LinkTensors(NamedTuple):
    present: Tensor  # (cluster, node, batch): 1 for a node that its sink can hear at all
    alone: Tensor  # (places, batch): success in an otherwise empty slot
    level: Tensor  # (places, batch): `as_level` of the power at the node's sink over the threshold
    hurt: Tensor  # (cluster, node, places, batch): the share of each place's success that it takes


class Choice(NamedTuple):
    actions: Tensor  # (batch, clusters), as the environment takes them
    log_prob: Tensor  # (batch)
    entropy: Tensor  # (batch)


def read_links(observation: Mapping[str, Tensor]) -> LinkTensors:
    batch, places = observation["alone"].shape
    clusters = observation["gain"].shape[1] // places
    gain = (observation["gain"].T.contiguous() * NATS_PER_GAIN).view(clusters, -1, clusters, batch)
    margin = gain.diagonal(dim1=0, dim2=2).permute(2, 0, 1).contiguous()
    # Clamped, since numbers too small for float32 slow a CPU down badly.
    hurt = (gain[:, :, :, None] - margin).clamp_(-15, 15).sigmoid_()
    hurt *= (1 - torch.eye(clusters, device=gain.device))[:, None, :, None, None]
    alone = observation["alone"].T.contiguous()
    present = (margin > NO_NODE).to(gain.dtype)
    level = as_level(margin).flatten(0, 1)
    return LinkTensors(present, alone * (alone > 1e-6), level, hurt.flatten(2, 3))


def as_level(log_power: Tensor) -> Tensor:
    """A log of a power ratio as a feature: from −1 at about −17 dB to 2 at about 35 dB."""
    return log_power.clamp(-4, 8) / 4


def measure(plan: Tensor, weight: Tensor, links: LinkTensors) -> tuple[Tensor, Tensor]:
    """Each node's success beside the plan, and its harm: the weighted success that it spoils."""
    interference_factors = _spared(plan, links.hurt)
    success = links.alone * interference_factors.log().sum(0).clamp(min=-20).exp()
    at_stake = success * (weight * plan).flatten(0, 1) / interference_factors
    return success.view_as(plan), (links.hurt * at_stake[:, None]).sum(2)


def with_silence(logits: Tensor, holds: Tensor) -> Tensor:
    """Logits (..., node, batch) with silence put first, at 0, and the empty nodes barred."""
    return torch.nn.functional.pad(logits + _BARRED * (1 - holds), (0, 0, 1, 0))


def pick(log_probs: Tensor, greedy: bool) -> Tensor:
    """The likeliest choice along the first axis, or a random one by the Gumbel-max trick."""
    if greedy:
        return log_probs.max(0).indices
    return (log_probs - torch.empty_like(log_probs).exponential_().log()).max(0).indices


def choose_in_turn(
    plan: Tensor,
    weight: Tensor,
    fee: Tensor,
    holds: Tensor,
    links: LinkTensors,
    actions: Tensor | None,
    greedy: bool,
) -> Choice:
    """Each cluster picks once, given the picks before it and the plan for those after it.

    A node's logit is weight × success − harm − fee. Given `actions` are judged, and not picked.
    """
    clusters, width, batch = plan.shape
    log_spared = _spared(plan, links.hurt).log()
    log_product, stakes = log_spared.sum(0), list((weight * plan).unbind())
    choices = torch.arange(1, width + 1, device=plan.device)[:, None]
    picks, tables = [], []
    by_cluster = zip(log_spared, weight, fee, holds, links.hurt, strict=True)
    for cluster, (own_log, own_weight, own_fee, own_holds, hurt) in enumerate(by_cluster):
        log_product = log_product - own_log
        success = links.alone * log_product.clamp(min=-20).exp()
        harm = (hurt * (success * torch.cat(stakes))).sum(1)
        gain = own_weight * success.view(clusters, width, batch)[cluster] - harm - own_fee
        table = with_silence(gain, own_holds).log_softmax(0)
        choice = pick(table, greedy) if actions is None else actions[:, cluster]
        sent = (choice == choices).to(plan.dtype)
        log_product = log_product + _spared(sent[None], hurt[None])[0].log()
        stakes[cluster] = own_weight * sent
        picks.append(choice)
        tables.append(table)
    return judged(torch.stack(tables), torch.stack(picks))


def judged(log_probs: Tensor, picks: Tensor) -> Choice:
    """Picks (cluster, batch), from these tables (cluster, choice, batch)."""
    log_prob = log_probs.gather(1, picks[:, None]).sum((0, 1))
    entropy = -(log_probs.clamp(min=-30).exp() * log_probs.clamp(min=-30)).sum((0, 1))
    return Choice(picks.T, log_prob, entropy)


def _spared(plan: Tensor, hurt: Tensor) -> Tensor:
    """(cluster, places, batch): the factor by which each cluster multiplies each success."""
    return (1 + 1e-5) - (plan[:, :, None] * hurt).sum(1)
