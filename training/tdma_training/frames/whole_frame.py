"""A policy network that plans the whole frame once, in many rounds with shared weights.

It keeps a plan (see `messages`), a *liking* of each candidate for each slot, and a price on each
candidate. In a round, a small MLP gives each (candidate, slot) a step and a boost, and then

    liking ← liking + pace × step × (boost × edge − liking)
    plan = Sinkhorn(softmax(sharpness × (liking − price) + bias))
    price ← price + log(how much the Sinkhorn steps scaled the candidate down) / sharpness.

The prices carry over from round to round: without that, a sharp plan is far from feasible.

Slots have no order unless a cluster is fixed, so an even plan would stay even. The cluster that
interacts most with the rest therefore leans towards sending its candidates in index order.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tdma_training.frames.decoding import READS, PlanOnce
from tdma_training.frames.messages import SuccessTensors, channel_of, success_and_harm
from tdma_training.tensors import SizedNetwork, as_tensors

_INPUTS = 8
_PATIENCE = 8  # in use, the rounds of training are taken in steps this many times finer
_SINKHORN_STEPS = 3
_PACE_CHANGE, _LEAST_PACE = 0.4, 0.02  # see `_next_pace`
_ROUNDS_WITH_GRADIENT = 8  # through many more, it explodes wherever the plan could tip either way
# Pulls towards index order, in logits. With none, groups far from the leader would never choose.
_FIXED, _LEAD, _TIE_BREAK = 1e8, 1.0, 0.01


class _FrameScene(NamedTuple):
    channel: SuccessTensors
    unit: Tensor  # (batch): what a candidate typically stands to lose
    strength: Tensor  # how much each candidate stands to lose, beside that
    bias: Tensor  # added to every logit


class _Draft(NamedTuple):
    """The state between rounds."""

    plan: Tensor
    last_plan: Tensor
    liking: Tensor
    price: Tensor  # (clusters, 1, candidates, batch)
    pace: Tensor  # (clusters, 1, 1, batch): scales the steps of the likings
    logits: Tensor


class WholeFramePlanner(SizedNetwork):
    """Maps observations to the logits of every pick: (batch, clusters, slots, candidates).

    It reads only the network in an observation, and not what has been placed.
    """

    decoder = PlanOnce

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__(width, rounds)
        self.encode = nn.Linear(_INPUTS, width)
        self.drift = nn.Parameter(torch.randn(width) * 0.3)
        self.revise = nn.Parameter(torch.randn(2, width) * 0.01)
        self.sharpness = nn.Parameter(torch.zeros(2))  # tenths of its log: at the start, the end

    def forward(self, observation: Mapping[str, Any], noise: Any = None) -> Tensor:
        """Takes arrays or tensors with the batch first, as a vector environment gives them.

        `noise` has the shape of the logits, and is added to them in every round.
        """
        scene = self._arrange(observation)
        if noise is not None:
            noise = torch.as_tensor(noise).to(scene.bias).permute(1, 2, 3, 0).contiguous()
            scene = scene._replace(bias=scene.bias + noise)
        return self._run_rounds(scene, _PATIENCE * self.rounds, _PATIENCE * self.rounds)

    def draft(self, observation: Mapping[str, Any], rounds: int) -> tuple[Tensor, Tensor]:
        """For training: the logits after so many of its rounds, and each network's unit of loss."""
        scene = self._arrange(observation)
        return self._run_rounds(scene, rounds, self.rounds), scene.unit

    def _arrange(self, observation: Mapping[str, Any]) -> _FrameScene:
        seen = as_tensors({key: observation[key] for key in READS}, self)
        channel = channel_of(seen)
        coupling = _coupling(channel)
        unit = coupling.mean((0, 1, 2)).sqrt() + 1e-6
        strength, bias = torch.log(coupling / unit**2 + 1e-3) / 4, _bias(seen["fixed"], coupling)
        return _FrameScene(channel, unit, strength.expand_as(bias), bias)

    def _run_rounds(self, scene: _FrameScene, rounds: int, out_of: int) -> Tensor:
        even, zero = scene.bias.softmax(2), torch.zeros_like(scene.bias)
        draft = _Draft(
            even, even, liking=zero, price=zero[:, :1], pace=zero[:, :1, :1] + 1, logits=scene.bias
        )
        for count in range(1, rounds + 1):
            recent = count > rounds - _ROUNDS_WITH_GRADIENT
            with torch.set_grad_enabled(recent and torch.is_grad_enabled()):
                draft = self._round(draft, scene, count / out_of)
        return draft.logits.permute(3, 0, 1, 2)

    def _round(self, draft: _Draft, scene: _FrameScene, done: float) -> _Draft:
        plan, liking = draft.plan, draft.liking
        success, harm = success_and_harm(plan, scene.channel)
        # The edge is what a candidate adds to a slot, beyond what it adds to the mean one.
        edge = (success - harm) / scene.unit
        edge = (edge - edge.mean(1, keepdim=True)).clamp(-1e3, 1e3)
        doubt = (plan * (1 - plan)).sum(1, keepdim=True).expand_as(plan)
        inputs = [plan, draft.last_plan, doubt, scene.strength]
        inputs += [success, harm, edge.tanh(), (edge - liking).tanh()]
        step, boost = self._revise(torch.stack(inputs), done)
        liking = torch.lerp(liking, 2 * boost.sigmoid() * edge, draft.pace * step.sigmoid())
        first, last = self.sharpness
        sharpness = torch.exp(10 * torch.lerp(first, last, done))
        logits = sharpness * (liking - draft.price) + scene.bias
        revised, overuse = _balance(logits)
        price = draft.price + overuse / sharpness
        return _Draft(revised, plan, liking, price, _next_pace(draft, revised), logits - overuse)

    def _revise(self, inputs: Tensor, done: float) -> Tensor:
        offset = self.encode.bias + self.drift * (2 * done - 1)
        hidden = torch.addmm(offset[:, None], self.encode.weight, inputs.flatten(1))
        return (self.revise @ hidden.relu_()).view(-1, *inputs.shape[1:])


def _coupling(channel: SuccessTensors) -> Tensor:
    """How much each candidate cares whom it sends with: (clusters, 1, candidates, batch).

    It is the sum of squared pair losses, beyond those that any schedule has.
    """
    batch, clusters, slots, size = channel.hurt.shape
    interference_factors = (1 + 1e-4) - channel.hurt.mean(2, keepdim=True)
    success = channel.alone[:, None] * interference_factors.prod(1, keepdim=True)
    loss = (channel.hurt * (success / interference_factors)).view(batch, size, size)
    loss = (loss + loss.transpose(1, 2)).view(batch, clusters, slots, clusters, slots)
    for axis in (2, 4):
        loss = loss - loss.mean(axis, keepdim=True)
    return loss.square().sum((3, 4)).permute(1, 2, 0)[:, None] / slots


def _bias(fixed: Tensor, coupling: Tensor) -> Tensor:
    """What is added to every logit. It favours index order, in which fixed clusters must send."""
    clusters, _, slots, _ = coupling.shape
    strongest = nn.functional.one_hot(coupling.sum((1, 2)).argmax(0), clusters)
    leads = strongest * (fixed.sum(1, keepdim=True) == 0)
    pull = _TIE_BREAK + _LEAD * leads + _FIXED * fixed
    return pull.T[:, None, None] * (torch.eye(slots, device=fixed.device)[:, :, None] - 1)


@torch.no_grad()
def _next_pace(draft: _Draft, revised: Tensor) -> Tensor:
    """Slow a cluster down while its plan swings to and fro.

    All clusters move at once, so in a dense network they flee a crowded slot together, and return.
    """
    before, now = draft.plan - draft.last_plan, revised - draft.plan
    along = (before * now).sum((1, 2), keepdim=True)
    length = (before * before + now * now).sum((1, 2), keepdim=True) + 1e-6
    return (draft.pace * (1 + _PACE_CHANGE * along / length)).clamp(_LEAST_PACE, 1)


def _balance(logits: Tensor) -> tuple[Tensor, Tensor]:
    """A plan that fills each slot once, and the log of how much each candidate was overused."""
    # Clamped, since numbers too small for float32 slow a CPU down badly.
    plan = logits.clamp(min=logits.detach().amax(2, keepdim=True) - 25).softmax(2)
    overuse = torch.ones_like(plan[:, :1])
    for _ in range(_SINKHORN_STEPS):
        used = plan.sum(1, keepdim=True).clamp(min=0.05)
        plan, overuse = plan / used, overuse * used
        plan = plan / plan.sum(2, keepdim=True)
    return plan, torch.log(overuse)
