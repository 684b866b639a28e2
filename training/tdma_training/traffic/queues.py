"""Observations of traffic, arranged for a policy network.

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
QUEUE_FEATURES = 2 * HELD + 3 * ANNOUNCED + 2 * SLOTS_AHEAD + 10
_RATE_SCALE = 3  # brings a usual chance of a release near 1


class Known(NamedTuple):
    """(packets, places, batch): each node's first two held packets, and then its announced ones."""

    worth: Tensor
    release: Tensor  # in slots from now, as is the deadline; both are 0 for no packet
    deadline: Tensor


class Hidden(NamedTuple):
    """(places, batch): the rates of packets that are not announced."""

    chance: Tensor  # of a release in a slot
    brevity: Tensor  # 1 / life
    worth: Tensor


class QueueTensors(NamedTuple):
    """Each tensor is (places, batch) unless noted. *Head* is a node's most urgent packet."""

    unit: Tensor  # (batch): the mean worth in sight
    holds: Tensor  # 1 if the node has a packet
    worth: Tensor  # of the head
    left: Tensor  # slots in which the head may still be sent, with this one; else 0
    slots_left: Tensor  # (batch): in the episode
    known: Known
    hidden: Hidden
    features: Tensor  # (QUEUE_FEATURES, places, batch)


def read_queues(observation: Mapping[str, Tensor]) -> QueueTensors:
    held = observation["held"].T
    places = len(held)
    worths, urgency = _table(observation["queue"], places, HELD, 2)
    later_worths, ending, starting = _table(observation["coming"], places, ANNOUNCED, 3)
    chance, brevity, usual_worth = _table(observation["rates"], places, 1, 3)[:, 0]
    seen = torch.maximum(torch.maximum(worths[0], later_worths[0]), usual_worth)
    unit = seen.sum(0) / (seen > 0).sum(0).clamp(min=1)
    unit = torch.where(unit > 0, unit, 1)
    worths, later_worths, usual_worth = worths / unit, later_worths / unit, usual_worth / unit

    left, release, deadline = _slots(urgency), _slots(starting), _slots(ending)
    ahead = torch.arange(1, SLOTS_AHEAD + 1, device=held.device)[:, None, None]
    head_worth_ahead = worths[0] * (left[0] - ahead).clamp(0, 1)
    live = (deadline[:, None] - ahead).clamp(0, 1) - (release[:, None] - ahead).clamp(0, 1)
    announced_worth_ahead = (later_worths[:, None] * live).sum(0)
    holds, backlog, head_life = held.clamp(max=1), held.clamp(max=16).log1p(), left[0].clamp(max=32)
    time = observation["time"].T.expand_as(held)
    hidden = chance * (ending[0].sum(0) == 0)  # the rates count only if nothing is announced
    rate, hidden_rate = _RATE_SCALE * chance, _RATE_SCALE * hidden
    rows = [
        *(worths, urgency),  # of each held packet; urgency is 1 / slots to the deadline
        *(later_worths, ending, starting),  # of each announced one; the last two are 1 / slots
        *(head_worth_ahead, announced_worth_ahead),  # what could be sent in each later slot
        torch.stack([holds, backlog, head_life / 8, time]),
        torch.stack([rate, hidden_rate, hidden_rate * usual_worth, brevity, usual_worth]),
        worths[:1] * urgency[:1],
    ]
    known = Known(
        torch.cat([worths[:2], later_worths]),
        torch.cat([0 * left[:2], release]),
        torch.cat([left[:2], deadline]),
    )
    rates = Hidden(hidden, brevity, usual_worth)
    return QueueTensors(
        unit, holds, worths[0], left[0], _slots(time[0]), known, rates, torch.cat(rows)
    )


def _table(flat: Tensor, places: int, rows: int, columns: int) -> Tensor:
    """(columns, rows, places, batch), with the rows cut or padded to this many."""
    table = flat.view(len(flat), places, -1, columns)[:, :, :rows].permute(3, 2, 1, 0)
    if table.shape[1] < rows:
        return torch.nn.functional.pad(table, (0, 0, 0, 0, 0, rows - table.shape[1]))
    return table.contiguous()


def _slots(inverse: Tensor) -> Tensor:
    """A count of slots from its inverse, which is 0 where there is no packet."""
    return inverse.reciprocal().nan_to_num(posinf=0).round()
