"""What a slot would deliver if each cluster drew its sender on its own, from a soft *plan*.

Equation (5) is a product over the interferers, so its mean under such a plan is a product too.
Plans are (cluster, node, batch), and what is missing from 1 in a cluster is silence.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from tdma_training.traffic.queues import NATS_PER_GAIN

NO_NODE = -40.0  # a margin under this is that of an empty place, in a smaller cluster
_BARRED = -1e4  # the logit of a node with nothing to send


class Links(NamedTuple):
    present: Tensor  # (cluster, node, batch): 1 for a node that its sink can hear at all
    alone: Tensor  # (places, batch): success in an otherwise empty slot
    margin: Tensor  # (places, batch): the log of the power at the node's sink, over the threshold
    hurt: Tensor  # (cluster, node, places, batch): the share of each place's success that it takes


class Choice(NamedTuple):
    actions: Tensor  # (batch, clusters), as the environment takes them
    log_chance: Tensor  # (batch)
    entropy: Tensor  # (batch)


def read_links(observation: Mapping[str, Tensor]) -> Links:
    batch, places = observation["alone"].shape
    clusters = observation["gain"].shape[1] // places
    gain = (observation["gain"].T.contiguous() * NATS_PER_GAIN).view(clusters, -1, clusters, batch)
    margin = gain.diagonal(dim1=0, dim2=2).permute(2, 0, 1).contiguous()
    # Clamped, since numbers too small for float32 slow a CPU down badly.
    hurt = (gain[:, :, :, None] - margin).clamp_(-15, 15).sigmoid_()
    hurt *= (1 - torch.eye(clusters, device=gain.device))[:, None, :, None, None]
    alone = observation["alone"].T.contiguous()
    present = (margin > NO_NODE).to(gain.dtype)
    return Links(present, alone * (alone > 1e-6), margin.flatten(0, 1), hurt.flatten(2, 3))


def measure(plan: Tensor, weight: Tensor, links: Links) -> tuple[Tensor, Tensor]:
    """Each node's success beside the plan, and the weighted success that it would spoil."""
    spared = _spared(plan, links.hurt)
    success = links.alone * spared.log().sum(0).clamp(min=-20).exp()
    at_stake = success * (weight * plan).flatten(0, 1) / spared
    return success.view_as(plan), (links.hurt * at_stake[:, None]).sum(2)


def with_silence(logits: Tensor, holds: Tensor) -> Tensor:
    """Logits (..., node, batch) with silence put first, at 0, and the empty nodes barred."""
    return torch.nn.functional.pad(logits + _BARRED * (1 - holds), (0, 0, 1, 0))


def pick(log_chances: Tensor, greedy: bool) -> Tensor:
    """The likeliest choice along the first axis, or a random one."""
    if greedy:
        return log_chances.max(0).indices
    return (log_chances - torch.empty_like(log_chances).exponential_().log()).max(0).indices


def choose_in_turn(
    plan: Tensor,
    weight: Tensor,
    fee: Tensor,
    holds: Tensor,
    links: Links,
    actions: Tensor | None,
    greedy: bool,
) -> Choice:
    """Each cluster picks once, given the picks before it and the plan for those after it.

    A node's logit is what it would add to the slot's weighted success, less its fee.

    Args:
        actions: If given, they are not picked but judged.
    """
    clusters, width, batch = plan.shape
    logs = _spared(plan, links.hurt).log()
    total, stakes = logs.sum(0), list((weight * plan).unbind())
    choices = torch.arange(1, width + 1, device=plan.device)[:, None]
    picks, tables = [], []
    by_cluster = zip(logs, weight, fee, holds, links.hurt, strict=True)
    for cluster, (own_log, own_weight, own_fee, own_holds, hurt) in enumerate(by_cluster):
        total = total - own_log
        success = links.alone * total.clamp(min=-20).exp()
        harm = (hurt * (success * torch.cat(stakes))).sum(1)
        gain = own_weight * success.view(clusters, width, batch)[cluster] - harm - own_fee
        table = with_silence(gain, own_holds).log_softmax(0)
        choice = pick(table, greedy) if actions is None else actions[:, cluster]
        sent = (choice == choices).to(plan.dtype)
        total = total + _spared(sent[None], hurt[None])[0].log()
        stakes[cluster] = own_weight * sent
        picks.append(choice)
        tables.append(table)
    return judged(torch.stack(tables), torch.stack(picks))


def judged(log_chances: Tensor, picks: Tensor) -> Choice:
    """Picks (cluster, batch), from these tables (cluster, choice, batch)."""
    log_chance = log_chances.gather(1, picks[:, None]).sum((0, 1))
    entropy = -(log_chances.clamp(min=-30).exp() * log_chances.clamp(min=-30)).sum((0, 1))
    return Choice(picks.T, log_chance, entropy)


def _spared(plan: Tensor, hurt: Tensor) -> Tensor:
    """(cluster, places, batch): the factor by which each cluster multiplies each success."""
    return (1 + 1e-5) - (plan[:, :, None] * hurt).sum(1)
