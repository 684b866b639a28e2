"""Lag weights, by which a scheduler for the total serves a fair objective.

A scheduler for the total serves the packets of most worth. If each node's worths are multiplied by
a weight that grows as the node falls behind, the same scheduler evens out the nodes' delivery
ratios. The idea is *largest debt first*: Hou, Borkar and Kumar, "A theory of QoS for wireless",
2009. The weights come from the observation alone, in three steps:

1. Each node's delivery ratio gets a weight. With targets, it falls exponentially with the node's
   lead over the worst node (`_by_lag`). Without them, it is the objective's gradient.
2. With targets, a node counts for more if it competes with lagging nodes (`_rivalry`).
3. A unit of worth adds 1 / offered to a delivery ratio, so the weight is divided by that.

The rule is a heuristic. In the arrays here, the last axis is that of the places.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdma_gym.envs.shown import linear_power
from tdma_gym.networks.radio import survives_interferer
from tdma_gym.support.arrays import Bools, Floats
from tdma_gym.support.compiled import kernel

# These were fitted on freshly drawn `near` networks. The scores change little round them.
_STEEPNESS = 3.8  # of the log of a weight, against the lag in units of its spread
_LAST_SPREAD = 1.0  # packets that are added to the spread, so that the end is not too sharp
_AT_STAKE = 0.75  # packets that are taken off a node's lead, for the loss that may come next
# The limits on a packet's weight. With the least, a node far ahead still uses a free slot.
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-3, 50.0
_FORESIGHT = 2.2  # of the log of a weight, against the rivalry
# Added to what was delivered and what was due, so that the level is about 0.8 until much is due.
_PRIOR_DELIVERED, _PRIOR_DUE = 0.5, 0.6

# For each key of the observation that shows worths: its number of columns, and the worth's column.
_WORTH_COLUMNS = {"queue": (2, 0), "coming": (3, 0), "rates": (3, 2)}


class NodeProgress(NamedTuple):
    """The columns of the observation's `progress`, each of the shape (..., places).

    Attributes:
        delivered: The fraction of its offered worth that the node has delivered so far.
        missed: The fraction whose deadlines it has missed so far.
        offered: The worth that it offers in the whole episode; an estimate, if packets are hidden.
        target: The delivery ratio that it should reach, or 0 if the objective has no targets.
        slope: The objective's gradient at the nodes' present pace, scaled to a sum of 1.
        packets: How many packets it offers, counted as `offered` is.
    """

    delivered: Floats
    missed: Floats
    offered: Floats
    target: Floats
    slope: Floats
    packets: Floats

    @classmethod
    def of(cls, columns: Floats) -> "NodeProgress":
        """Split an array of the shape (..., places, 6) into its columns, in double precision."""
        return cls(*np.moveaxis(np.asarray(columns, float), -1, 0))


def lag_weights(progress: NodeProgress, gain: Floats | None = None) -> Floats:
    """Return what a unit of each node's worth counts for now, in the shape (..., places).

    The weights are scaled so that the sum of all offered worth stays the same. A node's weight
    grows as its delivery ratio falls behind. With `gain` and targets, it also grows with *rivalry*:
    how far the node competes with lagging ones.

    Args:
        progress: How far each node has come.
        gain: The central observation's `gain`, (..., places, clusters). Without it, as in one
            agent's view, rivalry is left out.
    """
    offered = progress.offered
    has_targets = progress.target.any(-1, keepdims=True)
    ratio_weights = np.where(has_targets, _by_lag(progress), progress.slope)
    ratio_weights = _normalised(ratio_weights * (offered > 0))
    if gain is not None and has_targets.any():
        # A node that competes with lagging ones will find slots scarce later, so it builds a lead.
        rows = ratio_weights.reshape(-1, ratio_weights.shape[-1])
        power = linear_power(gain).reshape(*rows.shape, -1)
        rivalry = _rivalry(rows, power).reshape(ratio_weights.shape)
        ratio_weights = _normalised(ratio_weights * np.exp(_FORESIGHT * has_targets * rivalry))
    return ratio_weights * offered.sum(-1, keepdims=True) / np.where(offered > 0, offered, 1)


def _normalised(weights: Floats) -> Floats:
    """Scale the weights to a sum of 1 along the last axis. All zeros stay zeros."""
    return weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300)


def _by_lag(progress: NodeProgress) -> Floats:
    """Return a weight for each node's delivery ratio, which falls with its lead over the worst.

        weight = packets × exp(−_STEEPNESS × (lead − _AT_STAKE / packets) / spread)
        lead = the node's forecast − the least forecast of any node that offers something

    One packet is about 1 / packets of a node's delivery ratio, so the exponential is the weight of
    one packet. The exponential is kept between `_LEAST_WEIGHT` and `_MOST_WEIGHT`. A *forecast* is
    a node's expected final ratio over its target. The *spread* is how far chance can still move a
    ratio. It shrinks as the episode goes on, so the same lag counts for more as time runs out.
    """
    active = progress.offered > 0
    due = progress.delivered + progress.missed  # the fraction of a node's worth that is settled
    packets = np.maximum(progress.packets, 1)

    forecast = _forecast(progress.delivered, due, _relative_targets(progress.target), active)
    worst = forecast.min(-1, where=active, initial=np.inf, keepdims=True)
    lead = np.where(active, forecast - worst, 0)
    # A node with few packets falls far by losing one, so what counts is its lead after a loss.
    lead_after_loss = lead - _AT_STAKE / packets

    steepness = _STEEPNESS / _spread(due, packets, active)
    log_weight = -steepness * lead_after_loss
    return packets * np.exp(log_weight.clip(np.log(_LEAST_WEIGHT), np.log(_MOST_WEIGHT)))


def _relative_targets(target: Floats) -> Floats:
    """Return each node's target delivery ratio divided by the largest along the last axis.

    Only the proportions between targets matter. A target of 0 means that the node has none, and
    gives 1.
    """
    largest = target.max(-1, keepdims=True).clip(min=1e-9)
    return np.where(target > 0, target / largest, 1)


def _forecast(delivered: Floats, due: Floats, target: Floats, active: Bools) -> Floats:
    """Forecast each node's delivery ratio at the end of the episode, over its target.

    The *level* is how well the active nodes have met their targets so far, taken together. Each
    node is assumed to keep to that level with the rest of its worth, or else to deliver all of it:

        level = (Σ delivered + _PRIOR_DELIVERED) / (Σ (due × target) + _PRIOR_DUE)
        forecast = delivered / target + (1 − due) × min(level, 1 / target)

    `delivered` and `due` are the fractions of a node's worth that have arrived, and that have
    arrived or expired.
    """
    all_delivered = _sum_over(active, delivered) + _PRIOR_DELIVERED
    all_wanted = _sum_over(active, due * target) + _PRIOR_DUE
    level = all_delivered / all_wanted
    return delivered / target + (1 - due) * np.minimum(level, 1 / target)


def _spread(due: Floats, packets: Floats, active: Bools) -> Floats:
    """Estimate how far chance can still move a typical node's delivery ratio, as (..., 1).

    With n packets left, the number delivered varies by about √n, and each moves the ratio by
    `one_packet`. Since n = left / one_packet, where `left` is the fraction that is not yet due:

        spread = (√n + _LAST_SPREAD) × one_packet = √(left × one_packet) + _LAST_SPREAD × one_packet
    """
    nodes = np.maximum(_sum_over(active, active), 1)
    left = _sum_over(active, 1 - due).clip(min=0) / nodes
    one_packet = _sum_over(active, 1 / packets).clip(min=1e-9) / nodes
    return np.sqrt(left * one_packet) + _LAST_SPREAD * one_packet


def _sum_over(active: Bools, values: np.ndarray) -> Floats:
    """Sum `values` over the nodes that are `active`, into the shape (..., 1)."""
    return np.sum(values, axis=-1, where=active, keepdims=True)


@kernel
def _rivalry(weights: Floats, power: Floats) -> Floats:
    """Return for each node the sum of all nodes' weights, each times how far it is in the way.

    A node of the same cluster is in the way by 1. For any other, it is the fractions that the two
    take of each other's success chance, added. `weights` and the result are (rows, places), and
    `power` is (rows, places, clusters), with the margin at a node's own sink.
    """
    rows, places, clusters = power.shape
    sink = np.arange(places) * clusters // places
    rivalry = np.zeros((rows, places))
    for row in range(rows):
        for u in range(places):
            for v in range(places):
                factor_on_u = survives_interferer(power[row, u, sink[u]], power[row, v, sink[u]])
                factor_on_v = survives_interferer(power[row, v, sink[v]], power[row, u, sink[v]])
                in_the_way = 1.0 if sink[u] == sink[v] else 2 - factor_on_u - factor_on_v
                rivalry[row, u] += weights[row, v] * in_the_way
    return rivalry


def lag_weighted(observation: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the observation with each worth times its node's lag weight, and no `progress`.

    The result looks like an observation under the total objective, and one that already is so stays
    as it is. It takes one observation, a batch, or agents' views. A *lag weight* grows as a node's
    delivery ratio falls behind the others'.
    """
    weighted = dict(observation)
    if "progress" not in weighted:
        return weighted
    places = weighted["held"].shape  # with any axes of a batch
    gain = weighted["gain"]
    is_central = gain.ndim == len(places)  # an agent's `gain` is not flat, and has one more axis
    progress = NodeProgress.of(weighted.pop("progress").reshape(*places, -1))
    weights = lag_weights(progress, gain if is_central else None)
    for key, (columns, worth) in _WORTH_COLUMNS.items():
        packets = weighted[key].reshape(*places, -1, columns).copy()
        packets[..., worth] *= weights[..., None]
        weighted[key] = packets.reshape(weighted[key].shape)
    return weighted
