"""The policy network for traffic that sees every cluster.

Sending a packet gains its worth but uses up its price, so this is MaxWeight on the difference:

1. The lookahead feeds the critic, which gives each node a price, a bonus, a fee and a first logit.
2. weight = worth × (1 + bonus) − price.
3. Each round takes plan = softmax(logits) in each cluster, measures it as in `slots`, and sets
   logits ← memory × logits + pace × (weight × success − harm − fee) / the slot's typical weight.
4. The clusters pick in turn, from softmax(sharpness × (weight × success − harm − fee)).
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tdma_training.tensors import SizedNetwork, as_tensors
from tdma_training.traffic.critic import Critic, Decision, decide
from tdma_training.traffic.lookahead import LOOKAHEAD_FEATURES, Lookahead
from tdma_training.traffic.queues import read_queues
from tdma_training.traffic.slots import (
    LinkTensors,
    choose_in_turn,
    measure,
    read_links,
    with_silence,
)

_CORRECTION = 0.1  # scales the critic's outputs into a bonus and a fee
_PACE, _SHARPNESS = 3.0, 20.0  # before training; the logs of their factors are learned
_LEAST_WEIGHT = 0.02  # is added to a slot's typical weight, which may be 0


class Dispatcher(SizedNetwork):
    """Maps a batch of `TDMATraffic-v0` observations to a `Decision`."""

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__(width, rounds)
        self.outlook = Lookahead(max(rounds // 3, 1))  # stored weights have it by this name
        self.critic = Critic(2 * width, layers_in(rounds), LOOKAHEAD_FEATURES, spare=3)
        self.pace = nn.Parameter(torch.zeros(max(rounds // 2, 1)))
        self.forgetting = nn.Parameter(torch.zeros_like(self.pace))
        self.sharpness = nn.Parameter(torch.zeros(1))

    def forward(
        self, observation: Mapping[str, Any], actions: Tensor | None = None, greedy: bool = False
    ) -> Decision:
        """Samples the actions, unless they are given or `greedy`."""
        observation = as_tensors(observation, self)
        queues, links = read_queues(observation), read_links(observation)
        holds, worth = queues.holds.view_as(links.present), queues.worth.view_as(links.present)
        appraisal = self.critic(queues, links, self.outlook(queues, links))
        bonus, fee, logits = appraisal.spare
        weight = worth * (1 + _CORRECTION * bonus) - appraisal.price.detach()
        fee = _CORRECTION * fee
        plan = self._make_plan(logits, weight, fee, holds, links)
        sharp = _SHARPNESS * self.sharpness.exp()
        choice = choose_in_turn(plan, sharp * weight, sharp * fee, holds, links, actions, greedy)
        return decide(choice, plan, appraisal, queues, links)

    def _make_plan(
        self, logits: Tensor, weight: Tensor, fee: Tensor, holds: Tensor, links: LinkTensors
    ) -> Tensor:
        """Each round moves the plan towards the nodes that add most to the slot."""
        best_alone = (weight.detach() * links.alone.view_as(weight)).amax(1).clamp(min=0)
        typical = best_alone.mean(0) + _LEAST_WEIGHT
        weight, fee = weight / typical, fee / typical
        for pace, memory in zip(_PACE * self.pace.exp(), 1 - self.forgetting, strict=True):
            success, harm = measure(with_silence(logits, holds).softmax(1)[:, 1:], weight, links)
            logits = memory * logits + pace * (weight * success - harm - fee)
        return with_silence(logits, holds).softmax(1)[:, 1:]


def layers_in(rounds: int) -> int:
    """A sixth of the rounds are the critic's. The lookahead has a third, and the plan a half."""
    return max(rounds // 6, 1)
