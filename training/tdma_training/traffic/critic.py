"""The critic for traffic: what each held packet is worth keeping, and so the value of a state.

A graph network gives each node a, b and c. With w the worth of its head, or 0 in its last slot,

    price = w × sigmoid(a − 1)
    value = Σ (w × sigmoid(b − 1) + c) + Σ plan × success × (worth − price).

The first sum is the value of `waiting` through this slot, and the second the `gain` from the plan.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdma_training.traffic.queues import QUEUE_FEATURES, QueueTensors
from tdma_training.traffic.relations import (
    ACROSS_CLUSTERS,
    IN_CLUSTER,
    RelationalNetwork,
    all_relations,
)
from tdma_training.traffic.slots import Choice, LinkTensors, measure

_RADIO_FEATURES = 8
_OWN_OUTPUTS = 3  # a, b and c
_USUAL_LOAD = 0.8  # a guess at the chance that a cluster sends
_SILENCE_ODDS = 0.3  # a guess at how likely silence is, beside one node that holds a packet


class Appraisal(NamedTuple):
    """Each tensor ends in (cluster, node, batch), and is in the unit of the `QueueTensors`."""

    price: Tensor  # what the value loses if the node's most urgent packet arrives now
    waiting: Tensor  # the node's part of the value if nothing were sent in this slot
    spare: Tensor  # further outputs, for an actor


class Decision(NamedTuple):
    """What a policy network for traffic gives."""

    choice: Choice
    waiting: Tensor  # (batch): the value if nothing were sent, up to a term that no action changes
    gain: Tensor  # (batch): what the actor's plan for this slot would add to that
    prices: Tensor  # (batch, clusters): of the packets chosen

    @property
    def value(self) -> Tensor:
        return self.waiting + self.gain


class Critic(nn.Module):
    """`hints` and `spare` are the numbers of further inputs and outputs, for each node."""

    def __init__(self, hidden: int, layers: int, hints: int = 0, spare: int = 0) -> None:
        super().__init__()
        inputs, kinds = QUEUE_FEATURES + _RADIO_FEATURES + hints, IN_CLUSTER + ACROSS_CLUSTERS
        self.body = RelationalNetwork(inputs, kinds, hidden, layers, _OWN_OUTPUTS + spare)

    def forward(self, queues: QueueTensors, links: LinkTensors, *hints: Tensor) -> Appraisal:
        features = torch.cat([queues.features, _radio_features(queues, links), *hints])
        outputs = self.body(features, all_relations(queues, links))
        outputs = outputs.view(-1, *links.present.shape)
        price, kept, rest = outputs[:_OWN_OUTPUTS]
        lasting = (queues.worth * (queues.left > 1)).view_as(price)
        waiting = lasting * torch.sigmoid(kept - 1) + rest * links.present
        return Appraisal(lasting * torch.sigmoid(price - 1), waiting, outputs[_OWN_OUTPUTS:])


def decide(
    choice: Choice, plan: Tensor, appraisal: Appraisal, queues: QueueTensors, links: LinkTensors
) -> Decision:
    """The choice with the critic's view of it, in the observation's own units."""
    with torch.no_grad():
        edge = queues.worth.view_as(plan) - appraisal.price
        gain = plan * measure(plan, edge, links)[0] * edge
    by_action = nn.functional.pad(appraisal.price, (0, 0, 1, 0))
    prices = by_action.gather(1, choice.actions.T[:, None])[:, 0]
    unit = queues.unit
    waiting = appraisal.waiting.sum((0, 1))
    return Decision(choice, waiting * unit, gain.sum((0, 1)) * unit, (prices * unit).T)


def _radio_features(queues: QueueTensors, links: LinkTensors) -> Tensor:
    """Success and harm beside random senders: any nodes, and those that hold a packet."""
    present = links.present
    holds, worth = queues.holds.view_as(present), queues.worth.view_as(present)
    usual_plan = _USUAL_LOAD * present / present.sum(1, keepdim=True).clamp(min=1)
    usual_success, usual_harm = measure(usual_plan, present, links)
    success, harm = measure(holds / (holds.sum(1, keepdim=True) + _SILENCE_ODDS), worth, links)
    rows = torch.stack([usual_success, usual_harm, success, harm, success * worth, present])
    return torch.cat([rows.flatten(1, 2), torch.stack([links.alone, links.level])])
