"""Compiled dynamics: placing senders in a frame, and the utility that each placement adds."""

import numpy as np

from tdma_gym.envs.frame.features import refresh_view, take_out
from tdma_gym.envs.frame.state import FrameState, FrameView
from tdma_gym.networks.network import SILENCE
from tdma_gym.networks.radio import link_margin, survives_interferer, survives_noise
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel


@kernel
def load_frames(
    frame: FrameState,
    copies: Ints,
    snr: Floats,
    threshold: float,
    candidates: Ints,
    weights: Floats,
    fixed: Floats,
) -> None:
    """Give copy `copies[i]` the network with the SNR matrix `snr[i]`.

    The threshold, candidates, weights and fixed clusters are common to all these networks.
    `frame.power` gets each candidate's SNR at the other sinks, and its margin at its own.
    """
    clusters, slots = candidates.shape
    for row, copy in enumerate(copies):
        for cluster in range(clusters):
            frame.fixed[copy, cluster] = fixed[cluster]
            for place in range(slots):
                index, node = cluster * slots + place, candidates[cluster, place]
                frame.node[copy, index] = node
                frame.weight[copy, index] = weights[node] if node >= 0 else 0.0
                for sink in range(clusters):
                    frame.power[copy, index, sink] = snr[row, node, sink] if node >= 0 else 0.0
                own = frame.power[copy, index, cluster]
                frame.power[copy, index, cluster] = link_margin(own, threshold)


@kernel
def start_frames(frame: FrameState, view: FrameView, copies: Ints) -> None:
    """Start an empty frame in each of these copies, and write what the agent sees into `view`.

    The utility and the count of illegal actions are reset, and fixed clusters are placed in the
    first slot.
    """
    for copy in copies:
        frame.free[copy] = 1
        frame.chosen[copy] = -1
        frame.slot[copy] = frame.illegal[copy] = 0
        frame.utility[copy] = 0.0
        _open_slot(frame, view, copy)
    refresh_view(frame, view, copies)


@kernel
def step_frames(frame: FrameState, view: FrameView, copies: Ints, actions: Ints) -> None:
    """Place the senders that `actions[copy]` chooses in these copies, and refresh their views.

    An action has one entry, for the cluster in turn, or one for every cluster. A used candidate is
    replaced by its cluster's first free one.
    """
    slots, clusters = frame.chosen.shape[1:]
    whole_slot = actions.shape[1] > 1
    for copy in copies:
        while True:  # one cluster's turn, or all turns until the slot is full
            cluster = frame.cluster[copy]
            index = cluster * slots + actions[copy, cluster if whole_slot else 0]
            legal = frame.free[copy, index] > 0
            first_free = index  # found by going backwards, which needs no branch
            for other in range((cluster + 1) * slots - 1, cluster * slots - 1, -1):
                first_free = other if frame.free[copy, np.uintp(other)] > 0 else first_free
            frame.illegal[copy] += not legal
            _place(frame, view, copy, cluster, index if legal else first_free)

            frame.cluster[copy] = _next_free_cluster(frame, copy, cluster + 1)
            if frame.cluster[copy] == clusters:
                frame.slot[copy] += 1
                _open_slot(frame, view, copy)
                break
            if not whole_slot:
                break
    refresh_view(frame, view, copies)


@kernel
def read_schedules(chosen: Ints, node: Ints, copies: Ints) -> Ints:
    """Return these copies' schedules of node indices, (copies, slots, clusters).

    `chosen` has the candidate that each cluster sends in each slot, or -1, and `node` has each
    candidate's node. Where nothing is chosen yet, there is silence.
    """
    slots, clusters = chosen.shape[1:]
    schedules = np.empty((len(copies), slots, clusters), np.int64)
    for row, copy in enumerate(copies):
        for slot in range(slots):
            for cluster in range(clusters):
                index = chosen[copy, slot, cluster]
                schedules[row, slot, cluster] = node[copy, index] if index >= 0 else SILENCE
    return schedules


@inline_kernel
def _next_free_cluster(frame: FrameState, copy: int, cluster: int) -> int:
    """Return the first cluster from `cluster` on that is not fixed, or else their number."""
    while cluster < frame.fixed.shape[1] and frame.fixed[copy, cluster]:
        cluster += 1
    return cluster


@inline_kernel
def _open_slot(frame: FrameState, view: FrameView, copy: int) -> None:
    """Begin a copy's current slot: place its fixed senders, and pass the turn to the first other.

    Fixed clusters go in first, so that the agent sees them before it chooses.
    """
    slots, clusters = frame.chosen.shape[1:]
    for index in range(clusters * slots):
        view.placed[copy, index] = 0
    frame.cluster[copy] = _next_free_cluster(frame, copy, 0)
    for cluster in range(clusters):
        if frame.fixed[copy, cluster] and frame.slot[copy] < slots:
            _place(frame, view, copy, cluster, cluster * slots + frame.slot[copy])


@inline_kernel
def _place(frame: FrameState, view: FrameView, copy: int, cluster: int, index: int) -> None:
    """Let the candidate `index` send for `cluster` in the current slot, and update the utility.

    By equation (5), a success chance is the chance alone times an interference factor for each
    other sender. So the utility rises by the newcomer's weighted success chance, less its harm:
    what its own factor takes from each sender that is already in the slot. The candidate is marked
    as used, in `frame` and in `view`.
    """
    slots, clusters = frame.chosen.shape[1:]
    slot, margin = frame.slot[copy], frame.power[copy, index, cluster]
    success = frame.weight[copy, index] * survives_noise(margin)
    harm = 0.0
    for other in range(clusters):
        sender = frame.chosen[copy, slot, other]
        if sender >= 0:
            success *= survives_interferer(margin, frame.power[copy, sender, cluster])
            before = frame.success[copy, other]
            frame.success[copy, other] *= survives_interferer(
                frame.power[copy, sender, other], frame.power[copy, index, other]
            )
            harm += before - frame.success[copy, other]
    frame.success[copy, cluster] = success
    frame.utility[copy] += success - harm
    frame.chosen[copy, slot, cluster] = index
    frame.free[copy, index] = 0
    view.placed[copy, index] = 1
    take_out(view, copy, cluster, index, slots)
