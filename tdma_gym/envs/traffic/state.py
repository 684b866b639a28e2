"""The arrays that hold a batch of traffic episodes.

Arrays have the copy as their first axis. A *place* is `cluster * width + i`, for the cluster's
i-th node; `width` is the size of the largest cluster. A copy's packets are stored by node, and a
node's by release and then by urgency.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tdma_gym.support.arrays import Bools, Floats, Ints

NONE = -1  # in place of the index of a node or a packet


class Radio(NamedTuple):
    """The true powers of each copy's network, by place."""

    node: Ints  # (places): node index, or NONE
    power: Floats  # (places, clusters): SNR at each sink; at its own, over the threshold
    alone: Floats  # (places): success chance in an otherwise empty slot


# Records, and not an array for each field: they are read out of order, and so take one fetch.
PACKET = np.dtype(
    [
        ("release", np.int32),
        ("deadline", np.int32),
        ("weight", float),
        ("worth", float),
        ("behind", np.int64),  # the next most urgent packet in the same queue, or NONE
    ]
)
Packets = np.ndarray  # (packets) of PACKET, with room to spare


QUEUE = np.dtype(
    [
        ("head", np.int32),  # the most urgent packet held, or NONE
        ("held", np.int32),
        ("coming", np.int32),  # the next packet to be released, unless it is `end`
        ("end", np.int32),
        ("delivered", np.int32),
        ("missed", np.int32),
        ("waited", np.int64),  # slots, summed over the packets delivered
    ]
)
Queues = np.ndarray  # (places) of QUEUE


class Changed(NamedTuple):
    """The queues that need work in a step, so that the others are not touched."""

    due: Ints  # (places): the next slot in which the queue must be looked at
    places: Ints  # (places): a list of the places that the last step may have changed
    listed: Ints  # the length of that list


class EpisodeProgress(NamedTuple):
    """How far each episode has come."""

    slot: Ints  # `horizon` at the end
    horizon: Ints
    announced: Bools  # whether packets are shown before their release
    fading_seed: Ints  # hashed to 64 bits; it fixes every fading draw
    utility: Floats  # expected worth of all sendings so far
    delivered: Floats  # worth that has arrived


SENDING = np.dtype([("success", float), ("packet", np.int32), ("arrived", bool)], align=True)
SendingRows = np.ndarray  # (steps, copies, clusters) of SENDING: a step writes one stretch


class Feedback(NamedTuple):
    """What came of the last slot, in arrays with an entry for each cluster."""

    success: Floats  # the sender's success chance; 0 for silence
    acks: Ints  # 1 if its packet arrived


class TrafficView(NamedTuple):
    """The arrays of the observation that kernels write. `observation.py` describes them."""

    gain: Floats  # (places, clusters)
    alone: Floats  # (places)
    rates: Floats  # (places, 3)
    held: Floats  # (places)
    queue: Floats  # (places, depth, 2)
    coming: Floats  # (places, lookahead, 3)
    time: Floats  # (1)


def rows(copies: int, dtype: DTypeLike, *shape: int) -> np.ndarray:
    """Return an array of zeros with a row of this `shape` for each copy."""
    return np.zeros((copies, *shape), dtype)


def allocate_radio(copies: int, places: int, clusters: int) -> Radio:
    """Allocate a `Radio` of zeros for so many copies."""
    return Radio(
        node=rows(copies, np.int32, places),
        power=rows(copies, float, places, clusters),
        alone=rows(copies, float, places),
    )


def allocate_changed(copies: int, places: int) -> Changed:
    """Allocate a `Changed` of zeros for so many copies."""
    return Changed(
        due=rows(copies, np.int32, places),
        places=rows(copies, np.uint32, places),
        listed=rows(copies, np.uint32),
    )


def allocate_progress(copies: int) -> EpisodeProgress:
    """Allocate an `EpisodeProgress` for so many copies, with no episode under way."""
    return EpisodeProgress(
        slot=rows(copies, np.int64),
        horizon=rows(copies, np.int64),
        announced=rows(copies, bool),
        fading_seed=rows(copies, np.uint64),
        utility=rows(copies, float),
        delivered=rows(copies, float),
    )


def allocate_feedback(copies: int, clusters: int) -> Feedback:
    """Allocate a `Feedback` of zeros for so many copies."""
    return Feedback(success=rows(copies, float, clusters), acks=rows(copies, np.int8, clusters))
