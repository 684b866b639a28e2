"""The lookahead: a plan of the next few slots, whose results are features for the critic.

It is not the environment's option `lookahead`, which is how many announced packets are shown.
A round works these out for each node and slot t, and moves the plan and prices part way to them:

    success = alone × exp(−Σ over the other nodes of their plan × their cost to this one)
    harm = fee + care × Σ over the others of plan × success × (worth − price) × the cost to them
    gain = success × worth − harm − rivals, the last being what its cluster would earn without it
    logit = boldness × (gain − success × price)
    price[t] = stays[t] × (price[t + 1] + softplus(logit[t + 1]) / boldness)
    holds[t + 1] = new[t + 1] + holds[t] × stays[t] × (1 − sigmoid(logit[t]) × success[t])
    plan = holds × sigmoid(logit), scaled down to at most 1 in each cluster

Tensors are (slots ahead, places, batch), and slot 0 is the present one.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdma_training.traffic.queues import QUEUE_FEATURES, SLOTS_AHEAD, QueueTensors
from tdma_training.traffic.slots import LinkTensors

LOOKAHEAD_FEATURES = 12
_BOLDNESS = 16.0  # before training: the logit of sending, for each unit of worth that it gains
_TYPICAL_PLAN = 0.6  # between a node that is sure to send and one that rarely does
_OVER_ONE = 1.05  # keeps `rivals` finite beside a node that is sure to send
_SILENCE_ODDS = 0.5  # in the first plan, beside one node that holds a packet


class _HeadPackets(NamedTuple):
    """The packet at the head of each queue, if none were delivered."""

    worth: Tensor
    new: Tensor  # the chance that it has just come to the head
    stays: Tensor  # the chance that it may still be sent in the next slot


class Lookahead(nn.Module):
    def __init__(self, rounds: int) -> None:
        super().__init__()
        self.temper = nn.Parameter(torch.zeros(4, QUEUE_FEATURES + 3))  # features to `_traits`
        self.boldness = nn.Parameter(torch.zeros(rounds))  # the log of each round's factor
        self.step = nn.Parameter(torch.zeros(rounds))  # the logit of how far each round moves

    def forward(self, queues: QueueTensors, links: LinkTensors) -> Tensor:
        """(LOOKAHEAD_FEATURES, places, batch)."""
        worth, new, stays = _timeline(queues)
        own_boldness, care, fee, last_share = self._traits(queues, links)
        last_price = last_share * links.alone * worth[-1]
        # The cost for which exp(−plan × cost) = 1 − plan × hurt, at a typical plan.
        cost = torch.log1p(-_TYPICAL_PLAN * links.hurt.flatten(0, 1)).div_(-_TYPICAL_PLAN)
        cost = cost.permute(2, 0, 1).contiguous()
        by_cluster = (SLOTS_AHEAD, *links.present.shape)
        live = (worth > 0).view(by_cluster).to(cost.dtype)
        plan = (live / (live.sum(2, keepdim=True) + _SILENCE_ODDS)).flatten(1, 2)
        price = worth * stays / 2

        for factor, step in zip(self.boldness.exp(), self.step.sigmoid(), strict=True):
            success = links.alone * torch.exp(-_spread(plan, cost).clamp(max=20))
            stake = success * (worth - price)
            harm = care * _spread(plan * stake, cost.transpose(1, 2)) + fee
            shares, earned = plan.view(by_cluster), (plan * (stake - harm).relu()).view(by_cluster)
            rivals = ((earned.sum(2, keepdim=True) - earned) / (_OVER_ONE - shares)).flatten(1, 2)
            boldness = factor * own_boldness
            gain = success * worth - harm - rivals
            bold_price, logit = _backwards(boldness * gain, success, stays, boldness * last_price)
            sends = logit.sigmoid()
            wanted = (sends * _forwards(new, stays * (1 - sends * success))).view(by_cluster)
            wanted = (wanted / wanted.sum(2, keepdim=True).clamp(min=1)).flatten(1, 2)
            plan, price = plan.lerp(wanted, step), price.lerp(bold_price / boldness, step)

        latest = bold_price / boldness  # the last round's prices, taken all the way
        share = (latest[0] / (worth[0] + 1e-3)).clamp(0.02, 0.98)  # of the head's worth
        of_price = [latest[0], latest[1], price[0], share, share.logit() / 3 * queues.holds]
        of_plan = [plan[0], plan[1], (plan * success).sum(0)]  # the last is the expected arrivals
        return torch.stack([*of_price, *of_plan, success[1], rivals[0], rivals[1], harm[1]])

    def _traits(
        self, queues: QueueTensors, links: LinkTensors
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each node's boldness, care and fee, and its price past the last slot as a share."""
        radio = torch.stack([links.alone, links.level, links.present.flatten(0, 1)])
        traits = torch.tensordot(self.temper, torch.cat([queues.features, radio]), 1).float()
        boldness, care, fee, last_share = (traits / 4).clamp(-3, 3)
        return _BOLDNESS * boldness.exp(), care.exp(), fee / 4, last_share.sigmoid()


def _timeline(queues: QueueTensors) -> _HeadPackets:
    """The known packets come to the head one after another. Hidden ones fill the free slots."""
    slot = torch.arange(SLOTS_AHEAD + 1.0, device=queues.unit.device)[:, None, None]
    busy_until = torch.zeros_like(queues.left)
    worth = new = stays = torch.zeros_like(slot[1:])
    for packet_worth, release, deadline in zip(*queues.known, strict=True):
        begun = (slot + 1 - torch.maximum(release, busy_until)).clamp_(0, 1)
        live = begun * (deadline - slot).clamp_(0, 1)
        both = live[:-1] * live[1:]
        worth, stays = worth + live[:-1] * packet_worth, stays + both
        new = new + live[:-1] - nn.functional.pad(both[:-1], (0, 0, 0, 0, 1, 0))
        busy_until = torch.maximum(busy_until, deadline)
    hidden, in_episode = queues.hidden, (queues.slots_left - slot).clamp_(0, 1)
    free = (slot + 1 - busy_until.clamp(min=1)).clamp_(0, 1) * in_episode * hidden.chance.sign()
    return _HeadPackets(
        worth + free[:-1] * hidden.worth,
        new + free[:-1] * hidden.chance,
        stays + free[:-1] * free[1:] * (1 - hidden.brevity),
    )


def _spread(values: Tensor, table: Tensor) -> Tensor:
    """For each place, the sum over the others of their values × `table` (batch, other, place)."""
    return (values.permute(2, 0, 1).contiguous() @ table).float().permute(1, 2, 0).contiguous()


def _backwards(
    gain: Tensor, success: Tensor, stays: Tensor, price: Tensor
) -> tuple[Tensor, Tensor]:
    """Each slot's price and logit, from the last price. Gains and prices are times boldness."""
    prices, logits = [], []
    for its_gain, its_success, its_stay in reversed(list(zip(gain, success, stays, strict=True))):
        price = price * its_stay
        logit = torch.addcmul(its_gain, its_success, price, value=-1).clamp(min=-15)
        prices.append(price)
        logits.append(logit)
        price = price + nn.functional.softplus(logit)
    return torch.stack(prices[::-1]), torch.stack(logits[::-1])


def _forwards(new: Tensor, remains: Tensor) -> Tensor:
    """The chance that a node holds a packet in each slot."""
    holds = [new[0]]
    for its_new, remained in zip(new[1:], remains[:-1], strict=True):
        holds.append(torch.addcmul(its_new, holds[-1], remained))
    return torch.stack(holds).clamp(max=1)
