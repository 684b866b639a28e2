"""Checks on a network that can be read, but may not be what its owner meant."""

import re
from collections import defaultdict

import numpy as np

from tdma_gym.files.deployments.file_options import noise_option
from tdma_gym.files.deployments.positions.earth import central, extent
from tdma_gym.files.deployments.survey import likeness
from tdma_gym.files.tables.wording import some
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.caller import option

WARNING = "Warning: this network makes no physical sense"
_LEAST_EXTENT_M = 0.3


def id_notes(ids: list[str]) -> list[str]:
    """Return notes on ids that may be mistakes: comments, rounded addresses, or near twins."""
    notes, spellings = [], defaultdict(list)
    if hashed := [name for name in ids if name[0] == "#"]:
        notes.append(f"{hashed[0]!r} was read as an id; a comment starts with '#' and a space.")
    if rounded := [name for name in ids if re.fullmatch(r"\d[.,]\d+[eE]\+\d\d", name)]:
        notes.append(
            f"The id {rounded[0]!r} looks like a long address that was rounded, which may have "
            "merged radios. Save ids as text or as integers."
        )
    for name in ids:
        spellings[likeness(name)].append(repr(name))
    if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        notes.append(f"Ids that differ only in case or form are separate radios: {some(alike)}.")
    return notes


def reach_notes(reaches: Bools, cluster: Ints, ids: np.ndarray) -> list[str]:
    """Return notes that name the nodes that reach no sink, or not their own.

    `reaches` is (nodes, sinks): whether the mean SNR is at least the threshold.
    """
    nowhere = ~reaches.any(axis=1)
    misplaced = ~reaches[np.arange(len(cluster)), cluster] & ~nowhere
    return [
        f"{what} (mean SNR under the threshold), yet given a slot: {', '.join(ids[which])}."
        for what, which in (
            ("Nodes that reach no sink", nowhere),
            ("Nodes that reach a sink, but not their own", misplaced),
        )
        if which.any()
    ]


def warnings_about(positions: Floats | None, reaches: Bools, cluster: Ints) -> list[str]:
    """Return a warning if the radios are implausibly close, and one if no node reaches its sink.

    `reaches` is (nodes, sinks): whether the mean SNR is at least the threshold.
    """
    found = []
    if positions is not None and (crowding := _crowding(positions)):
        found.append(f"{WARNING}: {crowding}. Check {option('units')}.")
    if not reaches[np.arange(len(cluster)), cluster].any():
        if positions is None:
            suspects = "which column is the sender"
        else:
            suspects = f"{option('units')}, {option('tx_power_dbm')}"
        found.append(f"{WARNING}: no node reaches its sink. Check {suspects} and {noise_option()}.")
    return found


def _crowding(positions: Floats) -> str | None:
    """Return words that say that all or most radios lie within 30 cm, or None if they do not.

    For most radios, heights are ignored, and radios on one mast count once.
    """
    if extent(positions) < _LEAST_EXTENT_M:
        return f"all radios lie within {100 * extent(positions):.2g} cm"
    spots = np.unique(positions[:, :2], axis=0)  # radios on one mast share a spot
    most = central(spots, max(len(spots) // 2 + 1, 3))
    if len(most) > 1 and extent(most) < _LEAST_EXTENT_M:
        return f"seen from above, most radios lie within {100 * extent(most):.2g} cm"
    return None
