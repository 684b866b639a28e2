"""The queues in observations of traffic, arranged for a policy network.

A *place* is a (cluster, node) pair. Tensors here have the batch last, since PyTorch is slow at
work along a short last axis. Worths are in units of the mean worth in sight, so that scaling all
weights changes no decision.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

HELD, ANNOUNCED = 4, 2  # held and announced packets of a node that are read
SLOTS_AHEAD = 8  # that a node's features and the lookahead reach
QUEUE_FEATURES = 2 * HELD + 3 * ANNOUNCED + 2 * SLOTS_AHEAD + 10  # as `read_queues` lists them
_HELD_AHEAD = 2  # held packets of a node that the lookahead follows
_RATE_SCALE = 3  # brings a usual chance of a release near 1
_MOST_BACKLOG = 16  # packets; a longer queue looks the same
_MOST_LIFE, _LIFE_DIVISOR = 32, 8  # slots; they bring the slots left into a feature's range


class KnownPackets(NamedTuple):
    """Each node's first two held packets, and then its announced ones: (packets, places, batch)."""

    worth: Tensor
    release: Tensor  # in slots from now, as is the deadline; both are 0 for no packet
    deadline: Tensor


class Hidden(NamedTuple):
    """The rates of each node's packets that are not announced: (places, batch)."""

    chance: Tensor  # of a release in a slot
    inverse_life: Tensor  # 1 / slots
    worth: Tensor


class QueueTensors(NamedTuple):
    """The traffic's part of a batch of observations.

    Each tensor is (places, batch) unless noted. A node's *head* is its most urgent packet.
    """

    unit: Tensor  # (batch): the mean worth in sight
    holds: Tensor  # 1 if the node has a packet
    worth: Tensor  # of the head
    left: Tensor  # slots in which the head may still be sent, with this one; else 0
    slots_left: Tensor  # (batch): in the episode
    known: KnownPackets
    hidden: Hidden
    features: Tensor  # (QUEUE_FEATURES, places, batch)


def read_queues(observation: Mapping[str, Tensor]) -> QueueTensors:
    """Arrange the held, announced and expected packets of a batch of observations as features."""
    held = observation["held"].T
    places = len(held)
    time = observation["time"].T.expand_as(held)
    # The observation shows each count of slots as its inverse: the urgency is 1 / slots left.
    held_worth, urgency = _unpack(observation["queue"], places, HELD, 2)
    coming = _unpack(observation["coming"], places, ANNOUNCED, 3)
    coming_worth, inverse_deadline, inverse_release = coming
    chance, inverse_life, usual_worth = _unpack(observation["rates"], places, 1, 3)[:, 0]
    left = _slots_from_inverse(urgency)
    release = _slots_from_inverse(inverse_release)
    deadline = _slots_from_inverse(inverse_deadline)

    unit = _mean_worth(held_worth[0], coming_worth[0], usual_worth)
    held_worth = held_worth / unit
    coming_worth = coming_worth / unit
    usual_worth = usual_worth / unit

    # The worth that could be sent in each later slot.
    ahead = torch.arange(1, SLOTS_AHEAD + 1, device=held.device)[:, None, None]
    head_worth_ahead = held_worth[0] * (left[0] - ahead).clamp(0, 1)
    live = (deadline[:, None] - ahead).clamp(0, 1) - (release[:, None] - ahead).clamp(0, 1)
    coming_worth_ahead = (coming_worth[:, None] * live).sum(0)

    holds = held.clamp(max=1)
    backlog = held.clamp(max=_MOST_BACKLOG).log1p()
    head_life = left[0].clamp(max=_MOST_LIFE) / _LIFE_DIVISOR
    nothing_announced = inverse_deadline[0].sum(0) == 0  # only then do the rates count
    hidden_chance = chance * nothing_announced
    rate = _RATE_SCALE * chance
    hidden_rate = _RATE_SCALE * hidden_chance
    features = [
        held_worth,
        urgency,
        coming_worth,
        inverse_deadline,
        inverse_release,
        head_worth_ahead,
        coming_worth_ahead,
        torch.stack([holds, backlog, head_life, time]),
        torch.stack([rate, hidden_rate, hidden_rate * usual_worth, inverse_life, usual_worth]),
        held_worth[:1] * urgency[:1],
    ]
    known = KnownPackets(
        worth=torch.cat([held_worth[:_HELD_AHEAD], coming_worth]),
        release=torch.cat([0 * left[:_HELD_AHEAD], release]),
        deadline=torch.cat([left[:_HELD_AHEAD], deadline]),
    )
    return QueueTensors(
        unit=unit,
        holds=holds,
        worth=held_worth[0],
        left=left[0],
        slots_left=_slots_from_inverse(time[0]),
        known=known,
        hidden=Hidden(hidden_chance, inverse_life, usual_worth),
        features=torch.cat(features),
    )


def _mean_worth(held: Tensor, coming: Tensor, usual: Tensor) -> Tensor:
    """Return the mean of each node's largest worth, over the nodes that have any; or else 1."""
    largest = torch.maximum(torch.maximum(held, coming), usual)
    mean = largest.sum(0) / (largest > 0).sum(0).clamp(min=1)
    return torch.where(mean > 0, mean, 1)


def _unpack(flat: Tensor, places: int, packets: int, fields: int) -> Tensor:
    """Reshape a flat key of the observation to (fields, packets, places, batch).

    Each node's packets are cut off, or padded with zeros, to make `packets` of them.
    """
    unpacked = flat.view(len(flat), places, -1, fields)[:, :, :packets].permute(3, 2, 1, 0)
    missing = packets - unpacked.shape[1]
    if missing > 0:
        return torch.nn.functional.pad(unpacked, (0, 0, 0, 0, 0, missing))
    return unpacked.contiguous()


def _slots_from_inverse(inverse: Tensor) -> Tensor:
    """Return a count of slots from its inverse. Both are 0 where there is no packet."""
    return inverse.reciprocal().nan_to_num(posinf=0).round()
