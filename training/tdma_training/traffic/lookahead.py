"""Message passing along the next few slots, as the frame's planner does along a frame.

The outlook is a soft plan of who sends when. Each round measures the success and harm that it
implies, passes back in time what waiting would bring each packet, and passes forward in time its
chance of still being there. How boldly each node plans, and what it makes of harm, is learned. The
result decides nothing: it is an input to the critic.

Tensors are (slots ahead, places, batch), and slot 0 is the present one.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdma_training.traffic.queues import QUEUE_FEATURES, SLOTS_AHEAD, Queues
from tdma_training.traffic.slots import Links

OUTLOOK_FEATURES = 12
_BOLDNESS = 16.0  # at the start: the logit of sending, for each unit of worth that it gains


class _Timeline(NamedTuple):
    """The packet at the head of each queue, if none were delivered."""

    worth: Tensor
    new: Tensor  # the chance that it has just come to the head
    stays: Tensor  # the chance that it may still be sent in the next slot


class Outlook(nn.Module):
    def __init__(self, rounds: int) -> None:
        super().__init__()
        self.temper = nn.Parameter(torch.zeros(4, QUEUE_FEATURES + 3))
        self.boldness = nn.Parameter(torch.zeros(rounds))
        self.step = nn.Parameter(torch.zeros(rounds))

    def forward(self, queues: Queues, links: Links) -> Tensor:
        """(OUTLOOK_FEATURES, places, batch)."""
        line = _timeline(queues)
        radio = torch.stack(
            [links.alone, links.margin.clamp(-4, 8) / 4, links.present.flatten(0, 1)]
        )
        traits = torch.tensordot(self.temper, torch.cat([queues.features, radio]), 1).float()
        own_boldness, care, fee, beyond = (traits / 4).clamp(-3, 3)
        own_boldness, care, fee = _BOLDNESS * own_boldness.exp(), care.exp(), fee / 4
        last_price = torch.sigmoid(beyond) * links.alone * line.worth[-1]
        # Success is taken to be exp(−Σ cost × plan): between the laws for sure and rare senders.
        cost = torch.log1p(-0.6 * links.hurt.flatten(0, 1)).div_(-0.6).permute(2, 0, 1).contiguous()

        by_cluster = (SLOTS_AHEAD, *links.present.shape)
        live = (line.worth > 0).view(by_cluster).to(cost.dtype)
        plan, price = (
            (live / (live.sum(2, keepdim=True) + 0.5)).flatten(1, 2),
            line.worth * line.stays / 2,
        )
        for boldness, step in zip(self.boldness.exp(), self.step.sigmoid(), strict=True):
            success = links.alone * torch.exp(-_spread(plan, cost).clamp(max=20))
            stake = success * (line.worth - price)
            harm = care * _spread(plan * stake, cost.transpose(1, 2)) + fee
            shares, earned = plan.view(by_cluster), (plan * (stake - harm).relu()).view(by_cluster)
            rivals = ((earned.sum(2, keepdim=True) - earned) / (1.05 - shares)).flatten(1, 2)
            bold = boldness * own_boldness
            margin = success * line.worth - harm - rivals
            prices, urge = _backwards(bold * margin, success, line.stays, bold * last_price)
            sends = urge.sigmoid()
            wanted = (sends * _forwards(line.new, line.stays * (1 - sends * success))).view(
                by_cluster
            )
            wanted = (wanted / wanted.sum(2, keepdim=True).clamp(min=1)).flatten(1, 2)
            plan, price = plan.lerp(wanted, step), price.lerp(prices / bold, step)
        found = prices / bold
        share = (found[0] / (line.worth[0] + 1e-3)).clamp(0.02, 0.98)
        rows = [
            found[0],
            found[1],
            price[0],
            share,
            share.logit() / 3 * queues.holds,
            plan[0],
            plan[1],
        ]
        rows += [(plan * success).sum(0), success[1], rivals[0], rivals[1], harm[1]]
        return torch.stack(rows)


def _timeline(queues: Queues) -> _Timeline:
    known, hidden = queues.known, queues.hidden
    slot = torch.arange(SLOTS_AHEAD + 1.0, device=queues.unit.device)[:, None, None]
    busy_until = torch.zeros_like(queues.left)
    worth = new = stays = torch.zeros_like(slot[1:])
    for packet_worth, release, deadline in zip(*known, strict=True):
        begun = (slot + 1 - torch.maximum(release, busy_until)).clamp_(0, 1)
        live = begun * (deadline - slot).clamp_(0, 1)
        both = live[:-1] * live[1:]
        worth, stays = worth + live[:-1] * packet_worth, stays + both
        new = new + live[:-1] - nn.functional.pad(both[:-1], (0, 0, 0, 0, 1, 0))
        busy_until = torch.maximum(busy_until, deadline)
    free = (slot + 1 - busy_until.clamp(min=1)).clamp_(0, 1) * (queues.slots_left - slot).clamp_(
        0, 1
    )
    free = free * hidden.chance.sign()
    return _Timeline(
        worth + free[:-1] * hidden.worth,
        new + free[:-1] * hidden.chance,
        stays + free[:-1] * free[1:] * (1 - hidden.brevity),
    )


def _spread(values: Tensor, table: Tensor) -> Tensor:
    """For each place, the sum over the others of their values × `table` (batch, other, place)."""
    return (values.permute(2, 0, 1).contiguous() @ table).float().permute(1, 2, 0).contiguous()


def _backwards(
    margin: Tensor, success: Tensor, stays: Tensor, price: Tensor
) -> tuple[Tensor, Tensor]:
    """A packet's price in each slot, which is what later slots would add, and its urge to go."""
    prices, urges = [], []
    for its_margin, its_success, its_stay in reversed(
        list(zip(margin, success, stays, strict=True))
    ):
        price = price * its_stay
        urge = torch.addcmul(its_margin, its_success, price, value=-1).clamp(min=-15)
        prices.append(price)
        urges.append(urge)
        price = price + nn.functional.softplus(urge)
    return torch.stack(prices[::-1]), torch.stack(urges[::-1])


def _forwards(new: Tensor, remains: Tensor) -> Tensor:
    """The chance that a node holds a packet in each slot."""
    holds = [new[0]]
    for its_new, remained in zip(new[1:], remains[:-1], strict=True):
        holds.append(torch.addcmul(its_new, holds[-1], remained))
    return torch.stack(holds).clamp(max=1)
