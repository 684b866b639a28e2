"""The arrays that hold a batch of frames under construction.

Every array has the copy as its first axis. A cluster's candidates are its row of
`Network.candidates`, and candidate `place` of `cluster` has the index `cluster * slots + place`.
"""

from typing import NamedTuple

import numpy as np

from tdma_gym.support.arrays import Floats, Ints

# The columns of the observation's `candidates`. `features.py` defines them.
FEATURES = ("legal", "success", "harm", "mean_success", "mean_harm", "advantage")


class FrameState(NamedTuple):
    """The true state of a batch of frames, from which the rewards come."""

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
    # Both are (clusters, candidates), and are sums over the free candidates of that cluster:
    factor_sum: Floats  # of their interference factors on this candidate
    harm_sum: Floats  # of this candidate's harm to them, each as if otherwise alone


def allocate(copies: int, clusters: int, slots: int, shown: int) -> tuple[FrameState, FrameView]:
    """Allocate the state and the view of so many frames, with no episode under way.

    The features and the mask cover `shown` clusters: one, or all.
    """
    size = clusters * slots

    def zeros(dtype: type, *shape: int) -> np.ndarray:
        """Return an array of zeros with a row of this `shape` for each copy."""
        return np.zeros((copies, *shape), dtype)

    frame = FrameState(
        node=zeros(np.int32, size),
        power=zeros(float, size, clusters),
        weight=zeros(float, size),
        fixed=zeros(np.float32, clusters),
        free=zeros(np.float32, size),
        chosen=zeros(np.int32, slots, clusters),
        success=zeros(float, clusters),
        slot=zeros(np.int64) + slots,
        cluster=zeros(np.int64),
        utility=zeros(float),
        illegal=zeros(np.int64),
    )
    view = FrameView(
        gain=zeros(np.float32, size * clusters),
        alone=zeros(np.float32, size),
        placed=zeros(np.float32, size),
        turn=zeros(np.float32, clusters),
        features=zeros(np.float32, shown * slots * len(FEATURES)),
        mask=zeros(np.int8, shown * slots),
        heard=zeros(np.float32, clusters, size),
        margin=zeros(np.float32, size),
        factor_sum=zeros(np.float32, clusters, size),
        harm_sum=zeros(np.float32, clusters, size),
    )
    return frame, view
