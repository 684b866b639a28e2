"""Weights that grow with a node's lag, by which a scheduler for the total serves a fair objective.

They come from the observation alone. The idea is *largest debt first*: Hou, Borkar and Kumar,
"A theory of QoS for wireless", 2009.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdma_gym.envs.shown import linear_power
from tdma_gym.networks.radio import survives_interferer
from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import kernel

# These were fitted on freshly drawn `near` networks. The scores change little round them.
_STEEPNESS = 3.8  # of the log of a weight, against the lag in units of its spread
_LAST_SPREAD = 1.0  # packets that are added to the spread, so that the end is not too sharp
_AT_STAKE = 0.75  # of one packet's share, which is taken off a node's lead
# Of a packet, against 1 at no lead. With the least, a node far ahead still uses a free slot.
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-3, 50.0
_FORESIGHT = 2.2  # of the log of a weight, against the rivalry

_WORTHS = {"queue": (2, 0), "coming": (3, 0), "rates": (3, 2)}  # columns of each, and the worth's


class NodeProgress(NamedTuple):
    """The columns of `progress`, each (..., places)."""

    delivered: Floats
    missed: Floats
    offered: Floats
    target: Floats
    slope: Floats
    packets: Floats

    @classmethod
    def of(cls, columns: Floats) -> "NodeProgress":
        """From (..., places, 6)."""
        return cls(*np.moveaxis(np.asarray(columns, float), -1, 0))


def lag_weights(progress: NodeProgress, gain: Floats | None = None) -> Floats:
    """What a unit of each node's worth counts for now. All offered worth still sums to the same.

    With targets, a node's share counts by its lag. Otherwise it counts by the objective's slope.
    `gain` is the central observation's, (..., places, clusters). One agent has none.
    """
    offered, has_targets = progress.offered, progress.target.any(-1, keepdims=True)
    by_share = _as_parts(np.where(has_targets, _by_lag(progress), progress.slope) * (offered > 0))
    if gain is not None and has_targets.any():
        # A node that competes with lagging ones will find slots scarce later, so it builds a lead.
        rows = by_share.reshape(-1, by_share.shape[-1])
        rivalry = _rivalry(rows, linear_power(gain).reshape(*rows.shape, -1))
        foresight = _FORESIGHT * has_targets * rivalry.reshape(by_share.shape)
        by_share = _as_parts(by_share * np.exp(foresight))
    return by_share * offered.sum(-1, keepdims=True) / np.where(offered > 0, offered, 1)


def _as_parts(weights: Floats) -> Floats:
    return weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300)


def _by_lag(progress: NodeProgress) -> Floats:
    """The same lag counts for more and more, as the time to make it up runs out."""
    delivered, missed, offered, target, _, packets = progress  # only the targets' ratios matter
    counts, due, packets = offered > 0, delivered + missed, np.maximum(packets, 1)
    target = np.where(target > 0, target / target.max(-1, keepdims=True).clip(min=1e-9), 1)
    total = functools.partial(np.sum, axis=-1, where=counts, keepdims=True)
    level = (total(delivered) + 0.5) / (total(due * target) + 0.6)  # about 0.8 until much is due
    # Each node's share over its target at the end, if from now on it keeps to that level.
    final = delivered / target + (1 - due) * np.minimum(level, 1 / target)
    lead = np.where(counts, final - final.min(-1, where=counts, initial=np.inf, keepdims=True), 0)
    # Chance still moves a share by about the root of the packets left, times one packet's share.
    nodes = np.maximum(total(counts), 1)
    left, one_packet = total(1 - due).clip(min=0) / nodes, total(1 / packets).clip(1e-9) / nodes
    steepness = _STEEPNESS / (np.sqrt(left * one_packet) + _LAST_SPREAD * one_packet)
    # What counts is the lead after a loss, since a node with few packets falls far by losing one.
    logs = -steepness * (lead - _AT_STAKE / packets)
    return packets * np.exp(logs.clip(np.log(_LEAST_WEIGHT), np.log(_MOST_WEIGHT)))


@kernel
def _rivalry(weights: Floats, power: Floats) -> Floats:
    """(rows, places): the weight of all nodes, each counted by how far it is in this one's way.

    That is 1 in its own cluster. Otherwise it is what the two take of each other's success.
    """
    rows, places, clusters = power.shape
    sink, rivalry = np.arange(places) * clusters // places, np.zeros((rows, places))
    for row in range(rows):
        for u in range(places):
            for v in range(places):
                spares_u = survives_interferer(power[row, u, sink[u]], power[row, v, sink[u]])
                spares_v = survives_interferer(power[row, v, sink[v]], power[row, u, sink[v]])
                in_the_way = 1.0 if sink[u] == sink[v] else 2 - spares_u - spares_v
                rivalry[row, u] += weights[row, v] * in_the_way
    return rivalry


def lag_weighted(observation: Mapping[str, Floats]) -> dict[str, Floats]:
    """The observation with its worths weighted and no `progress`, as if of the total.

    It takes one observation, a batch, or agents' views. Those of the total stay as they are.
    """
    weighted = dict(observation)
    if "progress" not in weighted:
        return weighted
    places, gain = weighted["held"].shape, weighted["gain"]
    is_central = gain.ndim == len(places)
    progress = NodeProgress.of(weighted.pop("progress").reshape(*places, -1))
    weights = lag_weights(progress, gain if is_central else None)
    for key, (columns, worth) in _WORTHS.items():
        table = weighted[key].reshape(*places, -1, columns).copy()
        table[..., worth] *= weights[..., None]
        weighted[key] = table.reshape(weighted[key].shape)
    return weighted
