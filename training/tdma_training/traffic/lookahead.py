"""The lookahead: a plan of the next few slots, whose results are features for the critic.

It is not the environment's option `lookahead`, which is how many announced packets are shown.

It keeps two estimates for each node and each slot t ahead. The *plan* is the chance that the node
sends. The *price* is what its packet is worth keeping for later slots, and so what is given up if
the packet arrives in slot t. Each round improves both, in four steps:

1. `_contention`: what each node meets in a slot, if the others keep to the plan.
2. `_price_backwards`: from the last slot to the first, each node's best response and its prices.
3. `_plan_forwards`: from the first slot to the last, the plan that those responses make.
4. The plan and the prices move part of the way to the new ones.

Each step's function has its equations. What is learned is each node's `_Traits`, and each round's
sharpness and step. Tensors are (slots ahead, places, batch) unless noted, and slot 0 is the present
one. A node's *head* packet is its most urgent one.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdma_training.traffic.queues import QUEUE_FEATURES, SLOTS_AHEAD, QueueTensors
from tdma_training.traffic.slots import LEAST_LOG_SUCCESS, LinkTensors

LOOKAHEAD_FEATURES = 12  # as `_features` lists them
_RADIO_INPUTS = 3  # of the traits, beside the queue's features
_TRAIT_DIVISOR, _TRAIT_LIMIT = 4, 3  # tame the linear layer that gives the traits
_PENALTY_DIVISOR = 4  # keeps a penalty under the worth of a usual packet
_SHARPNESS = 16.0  # before training: the logit of sending, for each unit of worth that it gains
_LEAST_LOGIT = -15  # numbers too small for float32 slow a CPU down badly
_TYPICAL_PLAN = 0.6  # between a node that is sure to send and one that rarely does
_OVER_ONE = 1.05  # keeps `rivals` finite beside a node that is sure to send
_SILENCE_ODDS = 0.5  # in the first plan, beside one node that holds a packet
_LEAST_WORTH = 1e-3  # is added to a worth that divides, which is 0 with no packet
_FRACTION_LIMITS = (0.02, 0.98)  # keep the logit of a fraction finite
_LOGIT_DIVISOR = 3  # brings that logit near the size of the other features


class _HeadPackets(NamedTuple):
    """The packet at the head of each queue in each slot, if none were delivered."""

    worth: Tensor
    new: Tensor  # the chance that it has just come to the head
    stays: Tensor  # the chance that it may still be sent in the next slot


class _Traits(NamedTuple):
    """The learned corrections to each node's reasoning: (places, batch)."""

    sharpness: Tensor  # turns what the node gains by sending into a logit
    harm_scale: Tensor  # multiplies the harm that it does to others
    penalty: Tensor  # is added to that harm; it may be negative
    last_price: Tensor  # of a packet that outlives the last slot ahead


class _LookaheadScene(NamedTuple):
    """All that stays the same from round to round."""

    heads: _HeadPackets
    traits: _Traits
    alone: Tensor  # (places, batch): the success chance in an otherwise empty slot
    cost: Tensor  # (batch, interferer, victim): see `_interference_cost`
    by_cluster: tuple[int, ...]  # the shape (slots ahead, cluster, node, batch)


class _Contention(NamedTuple):
    """What each node meets if it sends in a slot, while the others keep to the plan."""

    success: Tensor  # its success chance
    harm: Tensor  # what its interference costs the other clusters
    rivals: Tensor  # what its own cluster would earn without it


class _Response(NamedTuple):
    """Each node's best response to the plan."""

    logit: Tensor  # of sending, if it holds a packet
    sharp_price: Tensor  # its price, times the sharpness
    sharpness: Tensor  # (places, batch)

    def price(self) -> Tensor:
        """Return each node's price in each slot, in units of worth."""
        return self.sharp_price / self.sharpness


class Lookahead(nn.Module):
    """A module that plans the next few slots in `rounds` rounds, and gives features of the plan."""

    def __init__(self, rounds: int) -> None:
        """Make zeroed weights: a linear layer of nodes' corrections, and two for each round."""
        super().__init__()
        # Stored weights have these three names. They are: the linear layer that gives the traits;
        # the log of each round's factor on the sharpness; and the logit of each round's step.
        inputs = QUEUE_FEATURES + _RADIO_INPUTS
        self.temper = nn.Parameter(torch.zeros(len(_Traits._fields), inputs))
        self.boldness = nn.Parameter(torch.zeros(rounds))
        self.step = nn.Parameter(torch.zeros(rounds))

    def forward(self, queues: QueueTensors, links: LinkTensors) -> Tensor:
        """Plan the slots ahead, and return features: (LOOKAHEAD_FEATURES, places, batch)."""
        heads = _head_packets(queues)
        scene = _LookaheadScene(
            heads=heads,
            traits=self._traits(queues, links, heads),
            alone=links.alone,
            cost=_interference_cost(links),
            by_cluster=(SLOTS_AHEAD, *links.present.shape),
        )
        plan = _first_plan(scene)
        price = heads.worth * heads.stays / 2  # half its worth, if it can wait

        sharpness_factors, steps = self.boldness.exp(), self.step.sigmoid()
        for factor, step in zip(sharpness_factors, steps, strict=True):
            contention = _contention(plan, price, scene)
            response = _price_backwards(contention, factor * scene.traits.sharpness, scene)
            new_plan = _plan_forwards(response.logit, contention.success, scene)
            plan = plan.lerp(new_plan, step)
            price = price.lerp(response.price(), step)

        return _features(plan, price, response.price(), contention, heads, queues.holds)

    def _traits(self, queues: QueueTensors, links: LinkTensors, heads: _HeadPackets) -> _Traits:
        """Return each node's learned sharpness, scale of harm, penalty and last price.

        They come from one linear layer on its queue's and its radio's features. The last price is a
        fraction of what its most urgent packet in the last slot ahead would earn alone.
        """
        radio = torch.stack([links.alone, links.level, links.present.flatten(0, 1)])
        outputs = torch.tensordot(self.temper, torch.cat([queues.features, radio]), 1).float()
        outputs = (outputs / _TRAIT_DIVISOR).clamp(-_TRAIT_LIMIT, _TRAIT_LIMIT)
        log_sharpness, log_harm_scale, penalty, last_price_logit = outputs
        return _Traits(
            sharpness=_SHARPNESS * log_sharpness.exp(),
            harm_scale=log_harm_scale.exp(),
            penalty=penalty / _PENALTY_DIVISOR,
            last_price=last_price_logit.sigmoid() * links.alone * heads.worth[-1],
        )


def _head_packets(queues: QueueTensors) -> _HeadPackets:
    """Return the packet at the head of each queue in each slot ahead, if none were delivered.

    The known packets come to the head one after another, each when the last has expired. Hidden
    ones, of which only the rates are known, fill the slots after those.
    """
    # One slot more than is planned, to see which packets stay after the last.
    slot = torch.arange(SLOTS_AHEAD + 1.0, device=queues.unit.device)[:, None, None]
    busy_until = torch.zeros_like(queues.left)  # the latest deadline of the packets so far
    worth = new = stays = torch.zeros_like(slot[1:])
    for packet_worth, release, deadline in zip(*queues.known, strict=True):
        at_head = _from(torch.maximum(release, busy_until), slot) * _before(deadline, slot)
        now, next_slot = at_head[:-1], at_head[1:]
        now_and_next = now * next_slot
        now_and_last = nn.functional.pad(now_and_next[:-1], (0, 0, 0, 0, 1, 0))  # a slot later
        worth = worth + now * packet_worth
        stays = stays + now_and_next
        new = new + now - now_and_last
        busy_until = torch.maximum(busy_until, deadline)

    hidden = queues.hidden
    after_known = _from(busy_until.clamp(min=1), slot)  # nothing is hidden in the present slot
    free = after_known * _before(queues.slots_left, slot) * hidden.chance.sign()
    now, next_slot = free[:-1], free[1:]
    return _HeadPackets(
        worth=worth + now * hidden.worth,
        new=new + now * hidden.chance,
        stays=stays + now * next_slot * (1 - hidden.inverse_life),
    )


def _from(first: Tensor, slot: Tensor) -> Tensor:
    """Return 1 where `slot` ≥ `first`, and else 0. Both hold whole numbers."""
    return (slot + 1 - first).clamp_(0, 1)


def _before(end: Tensor, slot: Tensor) -> Tensor:
    """Return 1 where `slot` < `end`, and else 0. Both hold whole numbers."""
    return (end - slot).clamp_(0, 1)


def _interference_cost(links: LinkTensors) -> Tensor:
    """Return what an interferer takes off a victim's log success, for each unit of its plan.

    A node's plan is its chance of sending.

    The shape is (batch, interferer, victim). An interferer multiplies the victim's success chance
    by 1 − plan × hurt, where *hurt* is the fraction of that chance which its sending takes. We use
    exp(−plan × cost) in its place, so that the product over interferers is one matrix product. The
    two are equal at a typical plan.
    """
    cost = torch.log1p(-_TYPICAL_PLAN * links.hurt.flatten(0, 1)).div_(-_TYPICAL_PLAN)
    return cost.permute(2, 0, 1).contiguous()


def _first_plan(scene: _LookaheadScene) -> Tensor:
    """Return first chances of sending in each slot ahead: equal for a cluster's nodes with packets.

    Some chance is left for silence.
    """
    has_packet = (scene.heads.worth > 0).view(scene.by_cluster).to(scene.cost.dtype)
    plan = has_packet / (has_packet.sum(2, keepdim=True) + _SILENCE_ODDS)
    return plan.flatten(1, 2)


def _contention(plan: Tensor, price: Tensor, scene: _LookaheadScene) -> _Contention:
    """Return each node's success, harm and rivals in each slot, if others send as in `plan`.

    `plan` holds chances of sending. Rivals is what the node's own cluster would earn without it.

    success[v] = alone[v] × exp(−Σ_u plan[u] × cost[u, v])
    stake[v] = success[v] × (worth[v] − price[v])
    harm[u] = harm_scale[u] × Σ_v plan[v] × stake[v] × cost[u, v] + penalty[u]
    rivals[u] = Σ_w plan[w] × max(stake[w] − harm[w], 0) / (_OVER_ONE − plan[u])

    The last sum is over the other nodes w of u's cluster. Its divisor is about the chance that u
    does not send, and so gives the turns of u to those others.
    """
    total_cost = _weighted_sums(plan, scene.cost).clamp(max=-LEAST_LOG_SUCCESS)
    success = scene.alone * torch.exp(-total_cost)
    stake = success * (scene.heads.worth - price)
    spoiled = _weighted_sums(plan * stake, scene.cost.transpose(1, 2))
    harm = scene.traits.harm_scale * spoiled + scene.traits.penalty

    plan_by_cluster = plan.view(scene.by_cluster)
    earned = (plan * (stake - harm).relu()).view(scene.by_cluster)
    earned_by_others = earned.sum(2, keepdim=True) - earned
    rivals = earned_by_others / (_OVER_ONE - plan_by_cluster)
    return _Contention(success, harm, rivals.flatten(1, 2))


def _weighted_sums(values: Tensor, matrix: Tensor) -> Tensor:
    """Return, for each slot and place v, Σ over the places u of values[u] × matrix[batch, u, v]."""
    batch_first = values.permute(2, 0, 1).contiguous()
    return (batch_first @ matrix).float().permute(1, 2, 0).contiguous()


def _price_backwards(
    contention: _Contention, sharpness: Tensor, scene: _LookaheadScene
) -> _Response:
    """Work out each node's prices and logits of sending, from the last slot back to the first.

    A price is what the node's most urgent packet is worth keeping for later slots.

    gain[t] = success[t] × worth[t] − harm[t] − rivals[t]
    logit[t] = sharpness × (gain[t] − success[t] × price[t])
    price[t] = stays[t] × (price[t + 1] + softplus(logit[t + 1]) / sharpness)
    price[last] = stays[last] × last_price

    The softplus is a soft max(logit, 0): what the option to send in slot t + 1 adds to keeping the
    packet. The loop works on gains and prices times the sharpness, and so never divides.
    """
    success, harm, rivals = contention
    gain = success * scene.heads.worth - harm - rivals
    sharp_gain = sharpness * gain
    kept = sharpness * scene.traits.last_price  # what a packet is worth at the next slot's start
    prices, logits = [], []
    slots = list(zip(sharp_gain, success, scene.heads.stays, strict=True))
    for gain_now, success_now, stays_now in reversed(slots):
        price = kept * stays_now
        logit = torch.addcmul(gain_now, success_now, price, value=-1)  # gain − success × price
        logit = logit.clamp(min=_LEAST_LOGIT)
        prices.append(price)
        logits.append(logit)
        kept = price + nn.functional.softplus(logit)
    sharp_price = torch.stack(prices[::-1])
    return _Response(torch.stack(logits[::-1]), sharp_price, sharpness)


def _plan_forwards(logit: Tensor, success: Tensor, scene: _LookaheadScene) -> Tensor:
    """Return each node's chance of sending in each slot ahead, from its logits, slot by slot.

    sends[t] = sigmoid(logit[t]), the chance that a node sends if it holds a packet
    holds[0] = new[0]
    holds[t + 1] = new[t + 1] + holds[t] × stays[t] × (1 − sends[t] × success[t])
    plan[t] = sends[t] × min(holds[t], 1), scaled down to at most 1 in each cluster
    """
    sends = logit.sigmoid()
    remains = scene.heads.stays * (1 - sends * success)
    new = scene.heads.new
    holds = [new[0]]
    for new_now, remained in zip(new[1:], remains[:-1], strict=True):
        holds.append(torch.addcmul(new_now, holds[-1], remained))  # new + holds × remained
    plan = (sends * torch.stack(holds).clamp(max=1)).view(scene.by_cluster)
    plan = plan / plan.sum(2, keepdim=True).clamp(min=1)
    return plan.flatten(1, 2)


def _features(
    plan: Tensor,
    price: Tensor,
    newest_price: Tensor,
    contention: _Contention,
    heads: _HeadPackets,
    holds: Tensor,
) -> Tensor:
    """Stack the critic's features of the planned sending and prices, mostly now and a slot on.

    `price` has moved only part of the way in the last round, and `newest_price` all the way.
    `contention` is that of the plan before the last round's step.
    """
    price_fraction = (newest_price[0] / (heads.worth[0] + _LEAST_WORTH)).clamp(*_FRACTION_LIMITS)
    return torch.stack(
        [
            newest_price[0],
            newest_price[1],
            price[0],
            price_fraction,
            price_fraction.logit() / _LOGIT_DIVISOR * holds,
            plan[0],
            plan[1],
            (plan * contention.success).sum(0),  # the expected arrivals in all the slots ahead
            contention.success[1],
            contention.rivals[0],
            contention.rivals[1],
            contention.harm[1],
        ]
    )
