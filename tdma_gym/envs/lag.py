"""Weights that grow with a node's lag, by which a scheduler for the total serves a fair objective.

They come from the observation's `progress` alone. The idea is *largest debt first*: Hou, Borkar and
Kumar, "A theory of QoS for wireless", 2009.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdma_gym.support.arrays import Floats

# These three were fitted on freshly drawn `near` networks. The scores change little round them.
_STEEPNESS = 22.0  # of the log of a weight, against the lag
_LAST_SPREAD = 0.2  # is added to the root of what is left, so that the end is not too sharp
_LEAST_WEIGHT = 1e-3  # against the worst node's, so that a node far ahead still uses a free slot

_WORTHS = {"queue": (2, 0), "coming": (3, 0), "rates": (3, 2)}  # columns of each, and the worth's


class Progress(NamedTuple):
    """The columns of `progress`, each (..., places)."""

    delivered: Floats
    missed: Floats
    offered: Floats
    target: Floats
    slope: Floats

    @classmethod
    def of(cls, columns: Floats) -> "Progress":
        """From (..., places, 5)."""
        return cls(*np.moveaxis(np.asarray(columns, float), -1, 0))


def lag_weights(progress: Progress) -> Floats:
    """What a unit of each node's worth counts for now. All offered worth still sums to the same.

    With targets, a node's share counts by its lag. Otherwise it counts by the objective's slope.
    """
    offered, has_targets = progress.offered, progress.target.any(-1, keepdims=True)
    by_share = np.where(has_targets, _by_lag(progress), progress.slope) * (offered > 0)
    by_share /= np.maximum(by_share.sum(-1, keepdims=True), 1e-300)
    return by_share * offered.sum(-1, keepdims=True) / np.where(offered > 0, offered, 1)


def _by_lag(progress: Progress) -> Floats:
    """The same lag counts for more and more, as the time to make it up runs out."""
    delivered, missed, offered, target, _ = progress  # only the targets' ratios matter
    counts, due = offered > 0, delivered + missed
    target = np.where(target > 0, target / target.max(-1, keepdims=True).clip(min=1e-9), 1)
    total = functools.partial(np.sum, axis=-1, where=counts, keepdims=True)
    level = (total(delivered) + 0.5) / (total(due * target) + 0.6)  # about 0.8 until much is due
    # Each node's share over its target at the end, if from now on it keeps to that level.
    final = delivered / target + (1 - due) * np.minimum(level, 1 / target)
    lead = np.where(counts, final - final.min(-1, where=counts, initial=np.inf, keepdims=True), 0)
    left = total(1 - due).clip(min=0) / np.maximum(total(counts), 1)
    weight = np.exp(-_STEEPNESS * lead / (np.sqrt(left) + _LAST_SPREAD))
    return np.maximum(weight, _LEAST_WEIGHT) / target


def lag_weighted(observation: Mapping[str, Floats]) -> dict[str, Floats]:
    """The observation with its worths weighted and no `progress`, as if of the total.

    It takes one observation, a batch, or agents' views. Those of the total stay as they are.
    """
    weighted = dict(observation)
    if "progress" not in weighted:
        return weighted
    places = weighted["held"].shape
    weights = lag_weights(Progress.of(weighted.pop("progress").reshape(*places, -1)))
    for key, (columns, worth) in _WORTHS.items():
        table = weighted[key].reshape(*places, -1, columns).copy()
        table[..., worth] *= weights[..., None]
        weighted[key] = table.reshape(weighted[key].shape)
    return weighted
