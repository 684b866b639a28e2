"""What a slot would deliver if each cluster drew its sender on its own, from a *plan*.

A plan is each node's chance of sending: (cluster, node, batch). What a cluster lacks of 1 is
silence. Let hurt[u, v] be the fraction of v's success chance that u takes away by sending: 1 less
its interference factor. Equation (5) is a product over the interferers, so its mean under a plan is
a product too, of one interference factor for each cluster k:

    factor[k, v] = 1 − Σ over the nodes u of cluster k of plan[u] × hurt[u, v]
    success[v] = alone[v] × Π_k factor[k, v]
    harm[u] = Σ_v hurt[u, v] × weight[v] × plan[v] × success[v] / factor[u's cluster, v]
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from tdma_gym.envs.shown import NATS_PER_GAIN
from tdma_training.tensors import gumbel_like

NO_NODE = -40.0  # a log margin under this is that of an empty place, in a smaller cluster
_BARRED = -1e4  # the logit of a node with nothing to send
_JUST_OVER_ONE = 1 + 1e-5  # keeps an interference factor above 0, so that it has a log

# Numbers too small for float32 slow a CPU down badly, so these limits cut them off.
LEAST_LOG_SUCCESS = -20
_LEAST_LOGPROB = -30
_LOG_RATIO_LIMIT = 15  # of an interferer's power over a victim's
_LEAST_ALONE = 1e-6  # a success chance under this counts as 0


class LinkTensors(NamedTuple):
    """The radio's part of a batch of observations, with the batch last."""

    present: Tensor  # (cluster, node, batch): 1 for a node that its sink can hear at all
    alone: Tensor  # (places, batch): the success chance in an otherwise empty slot
    level: Tensor  # (places, batch): `as_level` of the node's margin
    hurt: Tensor  # (cluster, node, places, batch): the fraction it takes of each place's success


class Choice(NamedTuple):
    """The actions that a policy network chose, with what PPO needs to know of them."""

    actions: Tensor  # (batch, clusters), as the environment takes them
    log_prob: Tensor  # (batch)
    entropy: Tensor  # (batch)


class SendingTerms(NamedTuple):
    """The terms of each node's gain from sending: weight × success − harm − penalty.

    Each tensor is (cluster, node, batch).
    """

    weight: Tensor  # what it counts for if its packet arrives
    penalty: Tensor  # what it costs to send, whatever happens
    holds: Tensor  # 1 if the node has a packet; no other node may be picked


def read_links(observation: Mapping[str, Tensor]) -> LinkTensors:
    """Return each node's presence, success alone, level and hurt, from a batch of observations.

    They come from the keys `gain` and `alone`, and have the batch last.
    """
    batch, places = observation["alone"].shape
    clusters = observation["gain"].shape[1] // places
    log_power = observation["gain"].T.contiguous() * NATS_PER_GAIN
    log_power = log_power.view(clusters, -1, clusters, batch)  # (cluster, node, sink, batch)
    log_margin = log_power.diagonal(dim1=0, dim2=2).permute(2, 0, 1).contiguous()
    log_ratio = log_power[:, :, :, None] - log_margin
    hurt = log_ratio.clamp_(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT).sigmoid_()
    other_cluster = 1 - torch.eye(clusters, device=log_power.device)
    hurt *= other_cluster[:, None, :, None, None]
    alone = observation["alone"].T.contiguous()
    return LinkTensors(
        present=(log_margin > NO_NODE).to(log_power.dtype),
        alone=alone * (alone > _LEAST_ALONE),
        level=as_level(log_margin).flatten(0, 1),
        hurt=hurt.flatten(2, 3),
    )


def as_level(log_power: Tensor) -> Tensor:
    """Scale the log of a power ratio into a feature: −1 at about −17 dB, up to 2 at about 35 dB."""
    return log_power.clamp(-4, 8) / 4


def measure(plan: Tensor, weight: Tensor, links: LinkTensors) -> tuple[Tensor, Tensor]:
    """Return each node's success chance and harm, if others send with the chances in `plan`.

    The harm is the others' success, times `weight`, that the node would spoil by sending. All
    tensors are (cluster, node, batch).
    """
    factors = _interference_factors(plan, links.hurt)
    success = _success(links.alone, factors.log().sum(0))
    at_stake = success * (weight * plan).flatten(0, 1) / factors
    return success.view_as(plan), (links.hurt * at_stake[:, None]).sum(2)


def with_silence(logits: Tensor, holds: Tensor) -> Tensor:
    """Put silence, with the logit 0, before logits (..., node, batch); bar nodes with no packet."""
    return torch.nn.functional.pad(logits + _BARRED * (1 - holds), (0, 0, 1, 0))


def pick(logprobs: Tensor, greedy: bool) -> Tensor:
    """Return the likeliest choice along the first axis, or a draw by the Gumbel-max trick."""
    if greedy:
        return logprobs.max(0).indices
    return (logprobs + gumbel_like(logprobs)).max(0).indices


def choose_in_turn(
    plan: Tensor, terms: SendingTerms, links: LinkTensors, actions: Tensor | None, greedy: bool
) -> Choice:
    """Have each cluster in turn pick its sender or silence, and return the `Choice`.

    Each sees the picks before it, and for later clusters the chances of sending in `plan`. A node's
    logit is weight × success − harm − penalty. Picks are drawn, unless `greedy`. If `actions` are
    given, nothing is picked, and the choice has their logprob.
    """
    clusters, width, batch = plan.shape
    # These two cover all clusters. Each pick takes the place of its cluster's plan in them.
    log_factors = _interference_factors(plan, links.hurt).log()
    log_product = log_factors.sum(0)
    stakes = list((terms.weight * plan).unbind())

    node_actions = torch.arange(1, width + 1, device=plan.device)[:, None]
    picks, all_logprobs = [], []
    by_cluster = zip(log_factors, *terms, links.hurt, strict=True)
    for cluster, (log_factor, weight, penalty, holds, hurt) in enumerate(by_cluster):
        log_product = log_product - log_factor
        success = _success(links.alone, log_product)
        harm = (hurt * (success * torch.cat(stakes))).sum(1)
        own_success = success.view(clusters, width, batch)[cluster]
        gain = weight * own_success - harm - penalty
        logprobs = with_silence(gain, holds).log_softmax(0)
        action = pick(logprobs, greedy) if actions is None else actions[:, cluster]

        sent = (action == node_actions).to(plan.dtype)
        log_product = log_product + _interference_factors(sent[None], hurt[None])[0].log()
        stakes[cluster] = weight * sent
        picks.append(action)
        all_logprobs.append(logprobs)
    return choice_of(torch.stack(all_logprobs), torch.stack(picks))


def choice_of(logprobs: Tensor, picks: Tensor) -> Choice:
    """Return the `Choice` of picks (cluster, batch) from logprobs (cluster, candidate, batch)."""
    logprob = logprobs.gather(1, picks[:, None]).sum((0, 1))
    chances = logprobs.clamp(min=_LEAST_LOGPROB).exp()
    entropy = -(chances * logprobs.clamp(min=_LEAST_LOGPROB)).sum((0, 1))
    return Choice(picks.T, logprob, entropy)


def _interference_factors(plan: Tensor, hurt: Tensor) -> Tensor:
    """Return what each cluster multiplies each node's success by: (cluster, places, batch).

    It is the mean factor, if the cluster's nodes send with the chances in `plan`.
    """
    return _JUST_OVER_ONE - (plan[:, :, None] * hurt).sum(1)


def _success(alone: Tensor, log_product: Tensor) -> Tensor:
    """Return the success chances, given the log of the product of the interference factors."""
    return alone * log_product.clamp(min=LEAST_LOG_SUCCESS).exp()
