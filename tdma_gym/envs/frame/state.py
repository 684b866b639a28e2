"""The arrays that hold a batch of frames under construction.

Every array has the copy as its first axis. A cluster's candidates are its row of
`Network.candidates`, and candidate `place` of `cluster` has the index `cluster * slots + place`.
"""

from typing import NamedTuple

import numpy as np

from tdma_gym.support.arrays import Floats, Ints

FEATURES = ("legal", "success", "harm", "mean_success", "mean_harm", "advantage")


class FrameState(NamedTuple):
    """The true state, from which the rewards come."""

    node: Ints  # (candidates): node index, or -1 for a silence
    power: Floats  # (candidates, clusters): SNR at each sink; at its own, over the threshold
    weight: Floats  # (candidates)
    fixed: Floats  # (clusters): 1 where the cluster's schedule is fixed
    free: Floats  # (candidates): 1 until sent
    chosen: Ints  # (slots, clusters): the candidate sent, or -1 while open
    success: Floats  # (clusters): weighted success chance of each sender in the current slot
    slot: Ints  # the current slot; `slots` when the frame is full
    cluster: Ints  # whose turn it is
    utility: Floats  # of all that has been placed
    illegal: Ints  # actions replaced so far


class FrameView(NamedTuple):
    """What the agent is shown. It comes from the observed channel, which may be in error."""

    gain: Floats  # (candidates × clusters): observed `power`, in hundreds of dB
    alone: Floats  # (candidates): weighted success chance in an otherwise empty slot
    placed: Floats  # (candidates): 1 if it sends in the current slot
    turn: Floats  # (clusters): 1 for those that the next action decides
    features: Floats  # (shown clusters × slots × FEATURES)
    mask: Ints  # (shown clusters × slots)
    heard: Floats  # (clusters, candidates): observed `power`, transposed
    margin: Floats  # (candidates): observed `power` at its own sink
    spared_sum: Floats  # (clusters, candidates): Σ over a cluster's free senders of their factor
    harm_sum: Floats  # (clusters, candidates): Σ over a cluster's free senders of harm to them


def allocate(copies: int, clusters: int, slots: int, shown: int) -> tuple[FrameState, FrameView]:
    """Empty state, whose features and masks cover `shown` clusters: one or all."""
    size = clusters * slots

    def zeros(dtype: type, *shape: int) -> np.ndarray:
        return np.zeros((copies, *shape), dtype)

    single = np.float32
    frame = FrameState(
        node=zeros(np.int32, size),
        power=zeros(float, size, clusters),
        weight=zeros(float, size),
        fixed=zeros(single, clusters),
        free=zeros(single, size),
        chosen=zeros(np.int32, slots, clusters),
        success=zeros(float, clusters),
        slot=zeros(np.int64) + slots,
        cluster=zeros(np.int64),
        utility=zeros(float),
        illegal=zeros(np.int64),
    )
    view = FrameView(
        gain=zeros(single, size * clusters),
        alone=zeros(single, size),
        placed=zeros(single, size),
        turn=zeros(single, clusters),
        features=zeros(single, shown * slots * len(FEATURES)),
        mask=zeros(np.int8, shown * slots),
        heard=zeros(single, clusters, size),
        margin=zeros(single, size),
        spared_sum=zeros(single, clusters, size),
        harm_sum=zeros(single, clusters, size),
    )
    return frame, view
