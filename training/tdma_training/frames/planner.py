"""A policy network that plans the rest of the frame for every pick, by message passing.

Each round measures the plan's success and harm (see `messages`), and then sets

    plan ← Sinkhorn(plan × exp(MLP(inputs))),

with one small MLP for all (candidate, slot) pairs. No weight belongs to a node, cluster or slot, so
the same weights run on any size, and relabelling the nodes relabels the output. See Sinkhorn and
Knopp, "Concerning nonnegative matrices and doubly stochastic matrices", 1967.

Remaining slots have no order, so each is named after its sender in the *anchor* cluster: the
first fixed cluster, or else cluster 0.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdma_training.frames.decoding import PickByPick
from tdma_training.frames.messages import SuccessTensors, read_radio, success_and_harm
from tdma_training.tensors import ArrayOrTensor, SizedNetwork, as_tensors

_INPUTS = 7  # as `_round_inputs` lists them
_ACTOR_EXTRAS = 3  # the actor's further inputs, as `Planner._logits` lists them
_CRITIC_INPUTS = 5  # as `Planner._value` lists them
_LEAST_CHANCE = 1e-3  # is added to a plan, so that a chance of 0 can grow again and has a log
_MOST_CHANGE = 8  # in the log of a chance, in one round
_EDGE_SCALE, _LOGIT_SCALE, _CORRECTION_SCALE = 8, 3, 0.1


class _PickScene(NamedTuple):
    """A batch of observations, arranged for planning. The masks have the shape of a plan."""

    radio: SuccessTensors
    allowed: Tensor  # 1 where the plan may put a candidate
    placed: Tensor  # (batch, clusters × slots): 1 for a candidate that sends in the present slot
    decided: Tensor  # 1 where the plan says "this action": one slot for each candidate in turn


class Planner(SizedNetwork):
    """The policy network of the pretrained `ppo`, for `TDMANode-v0` of any size.

    It is a PyTorch module, which plans the rest of the frame before every pick. `train` builds one
    from `TrainConfig`'s `width` and `rounds`, and `TrainedPolicy` makes a scheduler of one.

    Args:
        width: The hidden units in a round's layer. The actor and the critic have twice as many.
        rounds: The rounds of message passing, each of which improves the plan.

    Example:
        >>> import gymnasium
        >>> from tdma_training import Planner
        >>> observations, _ = gymnasium.make_vec("TDMANode-v0", 3).reset(seed=0)
        >>> logits, values = Planner(width=16, rounds=4)(observations)
        >>> tuple(logits.shape), tuple(values.shape)
        ((3, 6), (3, 1))
    """

    decoder = PickByPick

    def __init__(self, width: int, rounds: int) -> None:
        """Make the layers of the rounds of message passing, the actor and the critic."""
        super().__init__(width, rounds)
        # The rounds share the hidden layer. Each has its own bias, output layer and shortcut.
        self.encode = nn.Linear(_INPUTS, width)
        self.round_bias = nn.Parameter(torch.zeros(rounds, width))
        self.revise = nn.Parameter(torch.randn(rounds, width) * 0.01)
        self.shortcut = nn.Parameter(torch.zeros(rounds, _INPUTS))
        self.actor = _mlp(_INPUTS + _ACTOR_EXTRAS, 2 * width)
        self.critic = _mlp(_CRITIC_INPUTS, 2 * width)

    def forward(self, observation: Mapping[str, ArrayOrTensor]) -> tuple[Tensor, Tensor]:
        """Plan the rest of each frame, and judge the next pick.

        Args:
            observation: Observations of `TDMANode-v0`, as arrays or tensors with the batch first.

        Returns:
            The actions' logits (batch, slots), which are not masked, and the values (batch, 1).
        """
        scene = _arrange(as_tensors(observation, self))
        plan = _balance(scene.allowed)
        inputs = _round_inputs(plan, scene)
        for bias, revise, shortcut in zip(self.round_bias, self.revise, self.shortcut, strict=True):
            flat = inputs.flatten(1)
            hidden = torch.addmm((self.encode.bias + bias)[:, None], self.encode.weight, flat)
            change = (revise[None] @ hidden.relu_() + shortcut[None] @ flat).view_as(plan)
            open_plan = (plan + _LEAST_CHANCE) * scene.allowed
            plan = _balance(open_plan * torch.exp(change.clamp(-_MOST_CHANGE, _MOST_CHANGE)))
            inputs = _round_inputs(plan, scene, inputs)
        return self._logits(inputs, scene), self._value(inputs.detach(), scene)

    def _logits(self, inputs: Tensor, scene: _PickScene) -> Tensor:
        """Return each action's logit: the actor's output for the candidate and slot it settles.

        `inputs` are the features of every (candidate, slot) after the last round of planning.
        """
        plan, *_ = inputs
        doubt = (plan * (1 - plan)).sum((0, 2), keepdim=True).expand_as(plan)  # about a slot
        choices = scene.allowed.sum(1, keepdim=True).expand_as(plan)  # slots open to a candidate
        extras = torch.stack([doubt / len(plan), 1 / (choices + 1), choices.clamp(max=2) - 1])
        by_action = (torch.cat([inputs, extras]) * scene.decided).sum((1, 2)).permute(2, 1, 0)
        return _LOGIT_SCALE * self.actor(by_action)[..., 0]

    def _value(self, inputs: Tensor, scene: _PickScene) -> Tensor:
        """Return the reward still to come if the frame goes as planned, with a learned correction.

        `inputs` are the features of every (candidate, slot) after the last round of planning.
        """
        plan, success, harm, edge, *_ = inputs
        expected = (plan * success).sum(1)
        present = plan.sum(1)
        mean_harm = (plan * harm).sum(1)
        certainty = (plan * plan).sum(1)
        mean_edge = (plan * edge.abs()).sum(1)
        choices = scene.allowed.sum(1)
        summary = [expected, mean_harm, certainty, mean_edge, 1 / (choices + 1)]
        correction = self.critic(torch.stack(summary, -1))[..., 0] * present
        planned = (expected + _CORRECTION_SCALE * correction).sum((0, 1))
        return (planned - _already_paid(scene))[:, None]


def _mlp(inputs: int, width: int) -> nn.Sequential:
    """Build a network with one hidden layer of `width` units and one output, near 0 at first."""
    last = nn.Linear(width, 1, bias=False)
    last.weight.data *= 0.1
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), last)


def _arrange(observation: dict[str, Tensor]) -> _PickScene:
    """Work out from a batch of observations which slots are still open to each candidate."""
    radio = read_radio(observation)
    _, clusters, slots, _ = radio.hurt.shape
    device = radio.hurt.device
    # Each of these broadcasts to the shape of a plan: (cluster, slot, candidate, batch).
    free = observation["free"].T.reshape(clusters, 1, slots, -1)
    placed = observation["placed"].T.reshape(clusters, 1, slots, -1)
    fixed = observation["fixed"].T[:, None, None]
    turn = observation["turn"].T[:, None, None]
    anchor = torch.eye(clusters, device=device)[observation["fixed"].argmax(1)].T[:, None, None]
    present_slot = (placed * anchor).sum(0, keepdim=True).transpose(1, 2)
    later_slot = (free * anchor).sum(0, keepdim=True).transpose(1, 2)
    same_number = torch.eye(slots, device=device)[:, :, None]  # slot i for candidate i

    # A free candidate may take a later slot, or the present one if its cluster has yet to pick.
    yet_to_pick = 1 - placed.sum(2, keepdim=True)
    if_movable = placed * present_slot + free * (later_slot + present_slot * yet_to_pick)
    # The anchor and the fixed clusters send their candidates in the slots of the same number.
    if_pinned = same_number * (free + placed)
    allowed = torch.lerp(if_movable, if_pinned, torch.maximum(anchor, fixed))
    decided = turn * torch.lerp(present_slot, same_number, anchor)
    return _PickScene(radio, allowed.contiguous(), observation["placed"], decided.contiguous())


def _already_paid(scene: _PickScene) -> Tensor:
    """Return what the senders so far in the present slot deliver together: (batch)."""
    alone, hurt = scene.radio
    factors = 1 - (scene.placed.view_as(hurt[..., 0])[..., None] * hurt).sum(2)
    return (scene.placed * alone[:, 0] * factors.prod(1)).sum(1)


def _balance(plan: Tensor) -> Tensor:
    """Scale chances of sending, towards one slot for a candidate and one candidate for a slot.

    These are Sinkhorn steps. Chances that add up to 0 stay 0.
    """
    for axis in (1, 2, 1, 2):  # the last keeps a cluster's harm in a slot under 1
        total = plan.sum(axis, keepdim=True)
        plan = plan * (total + (total == 0)).reciprocal()
    return plan


def _round_inputs(plan: Tensor, scene: _PickScene, before: Tensor | None = None) -> Tensor:
    """Stack the features of every (candidate, slot) that a round of planning reads.

    They are `plan`, which is the chance of sending; success; harm; the edge; the plan's log; and
    the edge and the plan in `before`, the last round's features, or else the present ones. The edge
    is success − harm, less its mean over the slots and then over the candidates.
    """
    success, harm = success_and_harm(plan, scene.radio)
    edge = _EDGE_SCALE * (success - harm)
    edge = edge - (edge * plan).sum(1, keepdim=True)
    edge = edge - (edge * plan).sum(2, keepdim=True)
    if before is None:
        last_plan, last_edge = plan, edge
    else:
        last_plan, _, _, last_edge, *_ = before
    log_plan = torch.log(plan + _LEAST_CHANCE) / 2
    return torch.stack([plan, success, harm, edge, log_plan, last_edge, last_plan])
