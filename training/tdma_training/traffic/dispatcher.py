"""The policy network for traffic that sees every cluster.

Sending a packet gains its worth but uses up its price, so this is MaxWeight on the difference:

1. The lookahead feeds the critic, which gives each node a price, a bonus, a penalty for sending and
   a first logit.
2. weight = worth × (1 + bonus) − price, and gain = weight × success − harm − penalty.
3. Each round takes plan = softmax(logits) in each cluster, measures its success and harm as in
   `slots`, and sets logits ← memory × logits + pace × gain / the slot's typical weight.
4. The clusters pick in turn, from softmax(sharpness × gain).
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from tdma_training.tensors import ArrayOrTensor, SizedNetwork, as_tensors
from tdma_training.traffic.critic import Critic, Decision, decision_of
from tdma_training.traffic.lookahead import LOOKAHEAD_FEATURES, Lookahead
from tdma_training.traffic.queues import read_queues
from tdma_training.traffic.slots import (
    LinkTensors,
    SendingTerms,
    choose_in_turn,
    measure,
    read_links,
    with_silence,
)

_CORRECTION = 0.1  # scales the critic's outputs into a bonus and a penalty
_PACE, _SHARPNESS = 3.0, 20.0  # before training; the logs of their factors are learned
_LEAST_WEIGHT = 0.02  # is added to a slot's typical weight, which may be 0


class Dispatcher(SizedNetwork):
    """The central policy network, from a batch of `TDMATraffic-v0` observations to a `Decision`.

    Of its `rounds`, the lookahead has a third, the critic a sixth, and the slot's plan a half.
    """

    def __init__(self, width: int, rounds: int) -> None:
        """Make the lookahead, the critic and the weights of the slot's plan, sharing `rounds`."""
        super().__init__(width, rounds)
        self.outlook = Lookahead(max(rounds // 3, 1))  # stored weights have it by this name
        self.critic = Critic(2 * width, layers_in(rounds), LOOKAHEAD_FEATURES, spare=3)
        self.pace = nn.Parameter(torch.zeros(max(rounds // 2, 1)))
        self.forgetting = nn.Parameter(torch.zeros_like(self.pace))  # 1 − memory
        self.sharpness = nn.Parameter(torch.zeros(1))

    def forward(
        self,
        observation: Mapping[str, ArrayOrTensor],
        actions: Tensor | None = None,
        greedy: bool = False,
    ) -> Decision:
        """Decide a slot for each observation, by sampling unless `actions` or `greedy` is given."""
        tensors = as_tensors(observation, self)
        queues, links = read_queues(tensors), read_links(tensors)
        holds = queues.holds.view_as(links.present)
        worth = queues.worth.view_as(links.present)

        appraisal = self.critic(queues, links, self.outlook(queues, links))
        bonus, penalty, first_logits = appraisal.spare
        weight = worth * (1 + _CORRECTION * bonus) - appraisal.price.detach()
        penalty = _CORRECTION * penalty
        plan = self._make_plan(first_logits, SendingTerms(weight, penalty, holds), links)

        sharpness = _SHARPNESS * self.sharpness.exp()
        sharp_terms = SendingTerms(sharpness * weight, sharpness * penalty, holds)
        choice = choose_in_turn(plan, sharp_terms, links, actions, greedy)
        return decision_of(choice, plan, appraisal, queues, links)

    def _make_plan(self, logits: Tensor, terms: SendingTerms, links: LinkTensors) -> Tensor:
        """Return each node's chance of sending, after rounds that favour those that gain most."""
        earned_alone = terms.weight.detach() * links.alone.view_as(terms.weight)
        best_of_cluster = earned_alone.amax(1).clamp(min=0)
        typical_weight = best_of_cluster.mean(0) + _LEAST_WEIGHT
        weight = terms.weight / typical_weight
        penalty = terms.penalty / typical_weight
        for pace, memory in zip(_PACE * self.pace.exp(), 1 - self.forgetting, strict=True):
            success, harm = measure(_plan_of(logits, terms.holds), weight, links)
            logits = memory * logits + pace * (weight * success - harm - penalty)
        return _plan_of(logits, terms.holds)


def layers_in(rounds: int) -> int:
    """Return how many layers the graph networks have, in a policy network of so many rounds."""
    return max(rounds // 6, 1)


def _plan_of(logits: Tensor, holds: Tensor) -> Tensor:
    """Return each node's chance of sending: the softmax over its cluster's nodes and silence."""
    return with_silence(logits, holds).softmax(1)[:, 1:]
