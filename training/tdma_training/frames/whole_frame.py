"""A policy network that plans the whole frame once, in many rounds with shared weights.

It keeps a plan (see `messages`), a *liking* of each candidate for each slot, and a price on each
candidate. In a round, a small MLP gives each (candidate, slot) a step and a boost, and then

    liking ← liking + pace × step × (boost × edge − liking)
    plan = Sinkhorn(softmax(sharpness × (liking − price) + bias))
    price ← price + log(how much the Sinkhorn steps scaled the candidate down) / sharpness.

The *edge* is what a candidate adds to a slot, success − harm, beyond what it adds to the mean slot.
The prices carry over from round to round: without that, a sharp plan is far from feasible.

Slots have no order unless a cluster is fixed, so an even plan would stay even. The cluster that
interacts most with the rest therefore leans towards sending its candidates in index order.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdma_training.frames.decoding import NETWORK_KEYS, PlanOnce
from tdma_training.frames.messages import (
    JUST_OVER_ONE,
    SuccessTensors,
    read_radio,
    success_and_harm,
)
from tdma_training.tensors import ArrayOrTensor, SizedNetwork, as_tensors

_INPUTS = 8  # as `WholeFramePlanner._round` lists them
_FINER_IN_USE = 8  # in use, the rounds of training are taken in steps this many times finer
_SINKHORN_STEPS = 3
_LEAST_USE = 0.05  # of a candidate; it limits how far one Sinkhorn step scales it up
_LOGIT_RANGE = 25  # within a slot, since numbers too small for float32 slow a CPU down badly
_MOST_EDGE = 1e3
_PACE_CHANGE, _LEAST_PACE = 0.4, 0.02  # see `_next_pace`
_ROUNDS_WITH_GRADIENT = 8  # through many more, it explodes wherever the plan could tip either way
# Pulls towards index order, in logits. With none, groups far from the leader would never choose.
_FIXED, _LEAD, _TIE_BREAK = 1e8, 1.0, 0.01


class _FrameScene(NamedTuple):
    """What stays the same from round to round, for a batch of networks."""

    radio: SuccessTensors
    unit: Tensor  # (batch): what a candidate typically stands to lose
    strength: Tensor  # how much each candidate stands to lose, beside that
    bias: Tensor  # added to every logit


class _Draft(NamedTuple):
    """The planner's state between rounds. Each tensor has the shape of a plan unless noted."""

    plan: Tensor
    last_plan: Tensor
    liking: Tensor
    price: Tensor  # (clusters, 1, candidates, batch)
    pace: Tensor  # (clusters, 1, 1, batch): scales the steps of the likings
    logits: Tensor


class WholeFramePlanner(SizedNetwork):
    """The policy network that maps observations to the logits of every pick of the frame.

    It reads only the network in an observation, and not what has been placed.
    """

    decoder = PlanOnce

    def __init__(self, width: int, rounds: int) -> None:
        """Make the weights that all rounds share: an MLP of `width` units, and a sharpness."""
        super().__init__(width, rounds)
        self.encode = nn.Linear(_INPUTS, width)
        self.drift = nn.Parameter(torch.randn(width) * 0.3)  # how the bias moves over the rounds
        self.revise = nn.Parameter(torch.randn(2, width) * 0.01)  # gives the step and the boost
        self.sharpness = nn.Parameter(torch.zeros(2))  # tenths of its log: at the start, the end

    def forward(
        self, observation: Mapping[str, ArrayOrTensor], noise: ArrayOrTensor | None = None
    ) -> Tensor:
        """Plan a batch of frames, and return the logits: (batch, clusters, slots, candidates).

        `noise` has the shape of the logits, and is added to them in every round.
        """
        scene = self._arrange(observation)
        if noise is not None:
            noise = torch.as_tensor(noise).to(scene.bias).permute(1, 2, 3, 0).contiguous()
            scene = scene._replace(bias=scene.bias + noise)
        rounds = _FINER_IN_USE * self.rounds
        return self._run_rounds(scene, rounds, out_of=rounds)

    def draft(self, observation: Mapping[str, ArrayOrTensor], rounds: int) -> tuple[Tensor, Tensor]:
        """Return the logits after only `rounds` rounds, and each network's typical loss.

        That is what one of its candidates stands to lose to interference. This is for training.
        """
        scene = self._arrange(observation)
        return self._run_rounds(scene, rounds, out_of=self.rounds), scene.unit

    def _arrange(self, observation: Mapping[str, ArrayOrTensor]) -> _FrameScene:
        """Work out from a batch of observations all that the rounds read and never change."""
        seen = as_tensors({key: observation[key] for key in NETWORK_KEYS}, self)
        radio = read_radio(seen)
        coupling = _coupling(radio)
        unit = coupling.mean((0, 1, 2)).sqrt() + 1e-6
        strength = torch.log(coupling / unit**2 + 1e-3) / 4
        bias = _bias(seen["fixed"], coupling)
        return _FrameScene(radio, unit, strength.expand_as(bias), bias)

    def _run_rounds(self, scene: _FrameScene, rounds: int, out_of: int) -> Tensor:
        """Run the first `rounds` of `out_of` rounds from an even plan, and return the logits.

        A plan is each candidate's chance of sending in each slot. Gradients flow through only the
        last `_ROUNDS_WITH_GRADIENT` rounds.
        """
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
        """Return the planner's state after one more round of improving its chances of sending.

        Each candidate's liking for a slot moves towards what it would add there, and its price
        rises if it is overused. After this round, the fraction `done` of all rounds is over.
        """
        plan, liking = draft.plan, draft.liking
        success, harm = success_and_harm(plan, scene.radio)
        edge = (success - harm) / scene.unit
        edge = (edge - edge.mean(1, keepdim=True)).clamp(-_MOST_EDGE, _MOST_EDGE)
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
        """Apply the MLP to every (candidate, slot), and return two logits for each.

        The first sets how far the candidate's liking for the slot moves, and the second scales the
        value that it moves towards. `done` is the fraction of the rounds that is over.
        """
        offset = self.encode.bias + self.drift * (2 * done - 1)
        hidden = torch.addmm(offset[:, None], self.encode.weight, inputs.flatten(1))
        return (self.revise @ hidden.relu_()).view(-1, *inputs.shape[1:])


def _coupling(radio: SuccessTensors) -> Tensor:
    """Return how much each candidate cares whom it sends with: (clusters, 1, candidates, batch).

    A pair's loss is the success chance that two candidates take from each other under an even plan.
    Those losses are centred over both clusters' candidates, which removes what any schedule loses.
    They are then squared, summed over a candidate's partners, and divided by the number of slots.
    """
    batch, clusters, slots, size = radio.hurt.shape
    factors = JUST_OVER_ONE - radio.hurt.mean(2, keepdim=True)  # under an even plan
    success = radio.alone[:, None] * factors.prod(1, keepdim=True)
    loss = (radio.hurt * (success / factors)).view(batch, size, size)
    loss = (loss + loss.transpose(1, 2)).view(batch, clusters, slots, clusters, slots)
    for axis in (2, 4):
        loss = loss - loss.mean(axis, keepdim=True)
    return loss.square().sum((3, 4)).permute(1, 2, 0)[:, None] / slots


def _bias(fixed: Tensor, coupling: Tensor) -> Tensor:
    """Return a bias on the logits that favours sending a cluster's candidates in index order.

    Fixed clusters must send so. If there are none, the cluster that interacts most with the rest
    leans that way. Every cluster has a slight pull, to break ties.
    """
    clusters, _, slots, _ = coupling.shape
    strongest = nn.functional.one_hot(coupling.sum((1, 2)).argmax(0), clusters)
    leads = strongest * (fixed.sum(1, keepdim=True) == 0)
    pull = _TIE_BREAK + _LEAD * leads + _FIXED * fixed
    minus_one_out_of_order = torch.eye(slots, device=fixed.device)[:, :, None] - 1
    return pull.T[:, None, None] * minus_one_out_of_order


@torch.no_grad()
def _next_pace(draft: _Draft, revised: Tensor) -> Tensor:
    """Return each cluster's next step size, which falls while its chances swing to and fro.

    All clusters move at once, so in a dense network they flee a crowded slot together, and return.
    """
    last_move = draft.plan - draft.last_plan
    move = revised - draft.plan
    along = (last_move * move).sum((1, 2), keepdim=True)  # negative if the plan turned back
    length = (last_move * last_move + move * move).sum((1, 2), keepdim=True) + 1e-6
    return (draft.pace * (1 + _PACE_CHANGE * along / length)).clamp(_LEAST_PACE, 1)


def _balance(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return chances of sending that fill each slot once, and the log of each candidate's overuse.

    They are the logits' softmax after Sinkhorn steps. Those divide a candidate's chances by their
    sum over the slots, and its overuse is the product of those divisors.
    """
    plan = logits.clamp(min=logits.detach().amax(2, keepdim=True) - _LOGIT_RANGE).softmax(2)
    overuse = torch.ones_like(plan[:, :1])
    for _ in range(_SINKHORN_STEPS):
        used = plan.sum(1, keepdim=True).clamp(min=_LEAST_USE)
        plan, overuse = plan / used, overuse * used
        plan = plan / plan.sum(2, keepdim=True)
    return plan, torch.log(overuse)
