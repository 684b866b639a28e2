"""What a plan implies for each candidate: the messages that every frame planner reads.

A *plan* is each candidate's chance of sending in each slot: (cluster, slot, candidate, batch), as
PyTorch is slow at sums over a short last axis. In each slot, the mean of equation (5) gives

    interference_factors[k, v] = 1 − Σ over the candidates u of cluster k of plan[u] × hurt[u, v]
    success[v] = alone[v] × Π_k interference_factors[k, v]
    harm[u] = Σ_v hurt[u, v] × plan[v] × success[v] / interference_factors[u's cluster, v]
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from tdma_gym.envs.shown import NATS_PER_GAIN


class SuccessTensors(NamedTuple):
    alone: Tensor  # (batch, 1, clusters × slots): weighted success in an otherwise empty slot
    hurt: Tensor  # (batch, cluster, candidate, clusters × slots): share of success it takes away


def channel_of(observation: Mapping[str, Tensor]) -> SuccessTensors:
    batch, clusters = observation["fixed"].shape
    gain = observation["gain"].reshape(batch, clusters, -1, clusters) * NATS_PER_GAIN
    own = gain.diagonal(dim1=1, dim2=3).transpose(1, 2)
    # Clamped, since numbers too small for float32 slow a CPU down badly.
    hurt = torch.sigmoid((gain[..., None] - own[:, None, None]).clamp(-20, 20))
    hurt = hurt * (1 - torch.eye(clusters, device=gain.device))[:, None, :, None]
    alone = observation["alone"][:, None]
    return SuccessTensors(alone * (alone > 1e-9), hurt.flatten(3))


def success_and_harm(plan: Tensor, channel: SuccessTensors) -> tuple[Tensor, Tensor]:
    """For every (candidate, slot), what it would deliver there and what it would spoil.

    A cluster's shares of a slot must not add up to more than 1.
    """
    clusters, slots, _, batch = plan.shape
    shares = plan.permute(3, 0, 1, 2).contiguous()
    interference_factors = (1 + 1e-4) - shares @ channel.hurt
    success = channel.alone * interference_factors.log().sum(1).clamp(min=-20).exp()
    at_stake = success * shares.transpose(1, 2).reshape(batch, slots, -1)
    harm = ((at_stake[:, None] / interference_factors) @ channel.hurt.transpose(2, 3)).permute(
        1, 2, 3, 0
    )
    success = success.view(batch, slots, clusters, slots).permute(2, 1, 3, 0)
    return success.contiguous(), harm.contiguous()
