"""What a plan implies for each candidate: the messages that every frame planner reads.

A *plan* is each candidate's chance of sending in each slot: (cluster, slot, candidate, batch), as
PyTorch is slow at sums over a short last axis. Let hurt[u, v] be the fraction of v's success chance
that u takes away by sending with it: 1 less its interference factor. In each slot, the mean of
equation (5) under the plan has one interference factor for each cluster k:

    factor[k, v] = 1 − Σ over the candidates u of cluster k of plan[u] × hurt[u, v]
    success[v] = alone[v] × Π_k factor[k, v]
    harm[u] = Σ_v hurt[u, v] × plan[v] × success[v] / factor[u's cluster, v]
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from tdma_gym.envs.shown import NATS_PER_GAIN

JUST_OVER_ONE = 1 + 1e-4  # keeps an interference factor above 0, so that it can divide

# Numbers too small for float32 slow a CPU down badly, so these limits cut them off.
_LEAST_LOG_SUCCESS = -20
_LOG_RATIO_LIMIT = 20  # of an interferer's power over a victim's
_LEAST_ALONE = 1e-9  # a success under this counts as 0


class SuccessTensors(NamedTuple):
    """The terms of equation (5) for a batch of networks."""

    alone: Tensor  # (batch, 1, clusters × slots): weighted success in an otherwise empty slot
    hurt: Tensor  # (batch, cluster, candidate, clusters × slots): the fraction of success it takes


def read_radio(observation: Mapping[str, Tensor]) -> SuccessTensors:
    """Return each candidate's weighted success alone, and its hurt to others, from observations.

    Hurt is the fraction of another's success chance that it takes by sending in the same slot.
    """
    batch, clusters = observation["fixed"].shape
    log_power = observation["gain"].reshape(batch, clusters, -1, clusters) * NATS_PER_GAIN
    log_margin = log_power.diagonal(dim1=1, dim2=3).transpose(1, 2)
    log_ratio = log_power[..., None] - log_margin[:, None, None]
    hurt = torch.sigmoid(log_ratio.clamp(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT))
    other_cluster = 1 - torch.eye(clusters, device=log_power.device)
    hurt = hurt * other_cluster[:, None, :, None]
    alone = observation["alone"][:, None]
    return SuccessTensors(alone * (alone > _LEAST_ALONE), hurt.flatten(3))


def success_and_harm(plan: Tensor, radio: SuccessTensors) -> tuple[Tensor, Tensor]:
    """Return what each candidate would deliver in each slot, and what it would spoil there.

    `plan` is each candidate's chance of sending: (cluster, slot, candidate, batch). Both results
    have that shape. A cluster's chances in a slot must not add up to more than 1.
    """
    clusters, slots, _, batch = plan.shape
    chances = plan.permute(3, 0, 1, 2).contiguous()  # (batch, cluster, slot, candidate)
    factors = JUST_OVER_ONE - chances @ radio.hurt  # (batch, cluster, slot, victim)
    success = radio.alone * factors.log().sum(1).clamp(min=_LEAST_LOG_SUCCESS).exp()
    at_stake = success * chances.transpose(1, 2).reshape(batch, slots, -1)
    harm = (at_stake[:, None] / factors) @ radio.hurt.transpose(2, 3)
    harm = harm.permute(1, 2, 3, 0)
    success = success.view(batch, slots, clusters, slots).permute(2, 1, 3, 0)
    return success.contiguous(), harm.contiguous()
