"""The policy network for traffic that sees every cluster.

Sending a packet gains its worth but uses up its price, which the critic has learned. So the actor
gives each node that difference as a weight, with learned corrections and a fee for sending. It
sharpens a soft plan of the slot for a fixed number of rounds, and then the clusters pick in turn.
No slot is ever tried out or compared with another.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tdma_training.tensors import as_tensors
from tdma_training.traffic.critic import Critic, Decision, decide
from tdma_training.traffic.lookahead import OUTLOOK_FEATURES, Outlook
from tdma_training.traffic.queues import read_queues
from tdma_training.traffic.slots import Links, choose_in_turn, measure, read_links, with_silence

# Starting values, or scales, of what is learned.
_CORRECTION, _PACE, _SHARPNESS = 0.1, 3.0, 20.0


class Dispatcher(nn.Module):
    """Maps a batch of `TDMATraffic-v0` observations to a `Decision`."""

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__()
        self.width, self.rounds = width, rounds
        self.outlook = Outlook(max(rounds // 3, 1))
        self.critic = Critic(2 * width, layers_in(rounds), OUTLOOK_FEATURES, spare=3)
        self.pace = nn.Parameter(torch.zeros(max(rounds // 2, 1)))
        self.forgetting = nn.Parameter(torch.zeros_like(self.pace))
        self.sharpness = nn.Parameter(torch.zeros(1))

    @property
    def architecture(self) -> dict[str, int]:
        return {"width": self.width, "rounds": self.rounds}

    def forward(
        self, observation: Mapping[str, Any], actions: Tensor | None = None, greedy: bool = False
    ) -> Decision:
        """Samples the actions, unless they are given or `greedy`."""
        observation = as_tensors(observation, self)
        queues, links = read_queues(observation), read_links(observation)
        holds, worth = queues.holds.view_as(links.present), queues.worth.view_as(links.present)
        appraisal = self.critic(queues, links, self.outlook(queues, links))
        bonus, fee, leaning = appraisal.spare
        weight = worth * (1 + _CORRECTION * bonus) - appraisal.price.detach()
        fee = _CORRECTION * fee
        plan = self._plan(leaning, weight, fee, holds, links)
        sharp = _SHARPNESS * self.sharpness.exp()
        choice = choose_in_turn(plan, sharp * weight, sharp * fee, holds, links, actions, greedy)
        return decide(choice, plan, appraisal, queues, links)

    def _plan(
        self, logits: Tensor, weight: Tensor, fee: Tensor, holds: Tensor, links: Links
    ) -> Tensor:
        """Each round moves the plan towards the nodes that add most to the slot."""
        best_alone = (weight.detach() * links.alone.view_as(weight)).amax(1).clamp(min=0)
        size = best_alone.mean(0) + 0.02
        weight, fee = weight / size, fee / size
        for pace, memory in zip(_PACE * self.pace.exp(), 1 - self.forgetting, strict=True):
            success, harm = measure(with_silence(logits, holds).softmax(1)[:, 1:], weight, links)
            logits = memory * logits + pace * (weight * success - harm - fee)
        return with_silence(logits, holds).softmax(1)[:, 1:]


def layers_in(rounds: int) -> int:
    """A sixth of the rounds are the critic's. The outlook has a third, and the plan a half."""
    return max(rounds // 6, 1)
