"""The critic for traffic: what each held packet is worth keeping, and so the value of a state.

A graph network gives each node a, b and c. With w the worth of its most urgent packet, or 0 in that
packet's last slot,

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

_RADIO_FEATURES = 8  # as `_radio_features` lists them
_OWN_OUTPUTS = 3  # a, b and c
_USUAL_LOAD = 0.8  # a guess at the chance that a cluster sends
_SILENCE_ODDS = 0.3  # a guess at how likely silence is, beside one node that holds a packet


class Appraisal(NamedTuple):
    """The critic's outputs for each node.

    Each tensor ends in (cluster, node, batch), and is in the unit of the `QueueTensors`.
    """

    price: Tensor  # what the value loses if the node's most urgent packet arrives now
    waiting: Tensor  # the node's part of the value if nothing were sent in this slot
    spare: Tensor  # further outputs, for an actor


class Decision(NamedTuple):
    """The output of our policy networks for traffic: the actions, and the critic's view of them."""

    choice: Choice
    waiting: Tensor  # (batch): the value if nothing were sent, up to a term that no action changes
    gain: Tensor  # (batch): what the actor's plan for this slot would add to that
    prices: Tensor  # (batch, clusters): of the packets chosen

    @property
    def value(self) -> Tensor:
        """The value of each state, if the actor follows its plan."""
        return self.waiting + self.gain


class Critic(nn.Module):
    """A graph network that prices each node's most urgent packet, and values a state.

    `hints` and `spare` are the numbers of further inputs and outputs, for each node.
    """

    def __init__(self, hidden: int, layers: int, hints: int = 0, spare: int = 0) -> None:
        """Make the graph network, with `hints` more inputs and `spare` more outputs for a node."""
        super().__init__()
        inputs = QUEUE_FEATURES + _RADIO_FEATURES + hints
        kinds = IN_CLUSTER + ACROSS_CLUSTERS
        self.body = RelationalNetwork(inputs, kinds, hidden, layers, _OWN_OUTPUTS + spare)

    def forward(self, queues: QueueTensors, links: LinkTensors, *hints: Tensor) -> Appraisal:
        """Return each node's price, its value if nothing is sent, and its spare outputs.

        A price is what the value loses if the node's most urgent packet arrives now. Each of
        `hints` has further features: (features, places, batch).
        """
        features = torch.cat([queues.features, _radio_features(queues, links), *hints])
        outputs = self.body(features, all_relations(queues, links))
        outputs = outputs.view(-1, *links.present.shape)
        price_logit, kept_logit, rest = outputs[:_OWN_OUTPUTS]
        lasting_worth = (queues.worth * (queues.left > 1)).view_as(price_logit)
        waiting = lasting_worth * torch.sigmoid(kept_logit - 1) + rest * links.present
        price = lasting_worth * torch.sigmoid(price_logit - 1)
        return Appraisal(price, waiting, outputs[_OWN_OUTPUTS:])


def decision_of(
    choice: Choice, plan: Tensor, appraisal: Appraisal, queues: QueueTensors, links: LinkTensors
) -> Decision:
    """Join a choice and the critic's appraisal into a `Decision`, in the observation's units.

    Its gain is what sending with the chances in `plan` would deliver, less the packets' prices.
    """
    with torch.no_grad():
        net_worth = queues.worth.view_as(plan) - appraisal.price
        success, _ = measure(plan, net_worth, links)
        gain = plan * success * net_worth
    price_by_action = nn.functional.pad(appraisal.price, (0, 0, 1, 0))  # silence costs nothing
    prices = price_by_action.gather(1, choice.actions.T[:, None])[:, 0]
    return Decision(
        choice,
        waiting=appraisal.waiting.sum((0, 1)) * queues.unit,
        gain=gain.sum((0, 1)) * queues.unit,
        prices=(prices * queues.unit).T,
    )


def _radio_features(queues: QueueTensors, links: LinkTensors) -> Tensor:
    """Return the features of each node's radio: (_RADIO_FEATURES, places, batch).

    They include its success and harm beside random senders: any nodes, and those with a packet.
    """
    present = links.present
    holds, worth = queues.holds.view_as(present), queues.worth.view_as(present)
    usual_plan = _USUAL_LOAD * present / present.sum(1, keepdim=True).clamp(min=1)
    usual_success, usual_harm = measure(usual_plan, present, links)
    holders_plan = holds / (holds.sum(1, keepdim=True) + _SILENCE_ODDS)
    success, harm = measure(holders_plan, worth, links)
    rows = torch.stack([usual_success, usual_harm, success, harm, success * worth, present])
    return torch.cat([rows.flatten(1, 2), torch.stack([links.alone, links.level])])
