"""The policy network: message passing over a plan of the rest of the frame.

Each round measures the plan's success and harm (see `messages`), and then sets

    plan ← Sinkhorn(plan × exp(MLP(inputs))),

with one small MLP for all (candidate, slot) pairs. No weight belongs to a node, cluster or slot, so
the same weights run on any size, and relabelling the nodes relabels the output. See Sinkhorn and
Knopp, "Concerning nonnegative matrices and doubly stochastic matrices", 1967.

Remaining slots have no order, so each is named after its sender in the *anchor* cluster: the
first fixed cluster, or else cluster 0.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tdma_training.frames.decoding import PickByPick
from tdma_training.frames.messages import SuccessTensors, channel_of, success_and_harm
from tdma_training.tensors import SizedNetwork, as_tensors

_INPUTS = 7  # those of `_measure`
_FLOOR = 1e-3  # is added to a plan, so that a chance of 0 can grow again and has a log
_EDGE_SCALE, _LOGIT_SCALE, _CORRECTION_SCALE = 8, 3, 0.1


class _Scene(NamedTuple):
    """An observation, arranged for planning."""

    channel: SuccessTensors
    allowed: Tensor  # 1 where the plan may put a candidate
    placed: Tensor  # (batch, clusters × slots)
    decided: Tensor  # 1 where the plan says "this action": one slot for each candidate in turn


class Planner(SizedNetwork):
    """Maps `TDMANode-v0` observations to action logits (batch, slots) and values (batch, 1)."""

    decoder = PickByPick

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__(width, rounds)
        self.encode = nn.Linear(_INPUTS, width)
        self.round_bias = nn.Parameter(torch.zeros(rounds, width))
        self.revise = nn.Parameter(torch.randn(rounds, width) * 0.01)
        self.shortcut = nn.Parameter(torch.zeros(rounds, _INPUTS))
        self.actor = _mlp(_INPUTS + 3, 2 * width)
        self.critic = _mlp(5, 2 * width)

    def forward(self, observation: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
        """Takes arrays or tensors with the batch first, as a vector environment gives them."""
        scene = _arrange(as_tensors(observation, self))
        plan = _balance(scene.allowed)
        inputs = _measure(plan, scene)
        for bias, revise, shortcut in zip(self.round_bias, self.revise, self.shortcut, strict=True):
            flat = inputs.flatten(1)
            hidden = torch.addmm((self.encode.bias + bias)[:, None], self.encode.weight, flat)
            change = (revise[None] @ hidden.relu_() + shortcut[None] @ flat).view_as(plan)
            plan = _balance((plan + _FLOOR) * scene.allowed * torch.exp(change.clamp(-8, 8)))
            inputs = _measure(plan, scene, inputs)
        return self._act(inputs, scene), self._value(inputs.detach(), scene)

    def _act(self, inputs: Tensor, scene: _Scene) -> Tensor:
        plan, *_ = inputs
        doubt = (plan * (1 - plan)).sum((0, 2), keepdim=True).expand_as(plan)
        choices = scene.allowed.sum(1, keepdim=True).expand_as(plan)
        extra = torch.stack([doubt / len(plan), 1 / (choices + 1), choices.clamp(max=2) - 1])
        rows = (torch.cat([inputs, extra]) * scene.decided).sum((1, 2)).permute(2, 1, 0)
        return _LOGIT_SCALE * self.actor(rows)[..., 0]

    def _value(self, inputs: Tensor, scene: _Scene) -> Tensor:
        """What the plan would still earn, with a learned correction for each sender."""
        plan, success, harm, edge, *_ = inputs
        expected = (plan * success).sum(1)
        present = plan.sum(1)
        mean_harm, certainty = (plan * harm).sum(1), (plan * plan).sum(1)
        mean_edge, choices = (plan * edge.abs()).sum(1), scene.allowed.sum(1)
        summary = [expected, mean_harm, certainty, mean_edge, 1 / (choices + 1)]
        correction = self.critic(torch.stack(summary, -1))[..., 0] * present
        alone, hurt = scene.channel
        interference_factors = 1 - (scene.placed.view_as(hurt[..., 0])[..., None] * hurt).sum(2)
        already_paid = (scene.placed * alone[:, 0] * interference_factors.prod(1)).sum(1)
        return ((expected + _CORRECTION_SCALE * correction).sum((0, 1)) - already_paid)[:, None]


def _mlp(inputs: int, width: int) -> nn.Sequential:
    last = nn.Linear(width, 1, bias=False)
    last.weight.data *= 0.1
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), last)


def _arrange(observation: dict[str, Tensor]) -> _Scene:
    channel = channel_of(observation)
    _, clusters, slots, _ = channel.hurt.shape
    device = channel.hurt.device
    free, placed = (
        observation[key].T.reshape(clusters, 1, slots, -1) for key in ("free", "placed")
    )
    fixed, turn = (observation[key].T[:, None, None] for key in ("fixed", "turn"))
    anchor = torch.eye(clusters, device=device)[observation["fixed"].argmax(1)].T[:, None, None]
    now = (placed * anchor).sum(0, keepdim=True).transpose(1, 2)
    later = (free * anchor).sum(0, keepdim=True).transpose(1, 2)
    same = torch.eye(slots, device=device)[:, :, None]
    movable = placed * now + free * (later + now * (1 - placed.sum(2, keepdim=True)))
    allowed = torch.lerp(movable, same * (free + placed), torch.maximum(anchor, fixed))
    return _Scene(
        channel=channel,
        allowed=allowed.contiguous(),
        placed=observation["placed"],
        decided=(turn * torch.lerp(now, same, anchor)).contiguous(),
    )


def _balance(plan: Tensor) -> Tensor:
    """Sinkhorn steps: each candidate gets one slot, and each slot one candidate a cluster."""
    for axis in (1, 2, 1, 2):  # the last keeps a cluster's harm in a slot under 1
        total = plan.sum(axis, keepdim=True)
        plan = plan * (total + (total == 0)).reciprocal()
    return plan


def _measure(plan: Tensor, scene: _Scene, before: Tensor | None = None) -> Tensor:
    """The inputs of a round, for every (candidate, slot). `before` are those of the last."""
    success, harm = success_and_harm(plan, scene.channel)
    edge = _EDGE_SCALE * (success - harm)  # then less its mean over slots, and over candidates
    edge = edge - (edge * plan).sum(1, keepdim=True)
    edge = edge - (edge * plan).sum(2, keepdim=True)
    last_plan, _, _, last_edge, *_ = (plan, success, harm, edge) if before is None else before
    log_plan = torch.log(plan + _FLOOR) / 2
    return torch.stack([plan, success, harm, edge, log_plan, last_edge, last_plan])
