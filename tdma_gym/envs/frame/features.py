"""Compiled upkeep of what the agent is shown. Nothing here affects a reward."""

import numpy as np

from tdma_gym.envs.frame.state import FEATURES, FrameState, FrameView
from tdma_gym.networks.radio import survives_interferer, survives_noise
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel

# Observed powers are clipped to ±200 dB, where float32 is still safe.
_WEAKEST, _STRONGEST = 1e-20, 1e20
_COLUMNS = len(FEATURES)
_ONE = np.float32(1)


@kernel
def load_view(frame: FrameState, view: FrameView, copies: Ints, errors: Floats) -> None:
    """Set the channel that these copies see. `view.gain` is left linear, for the caller's log.

    `errors[i]` multiplies the powers of copy `copies[i]`. With no rows, they are seen as they are.
    """
    slots, clusters = frame.chosen.shape[1:]
    size = np.uintp(clusters * slots)  # unsigned indices skip the check for negatives
    interference_factors = np.empty(size, np.float32)
    for row, copy in enumerate(copies):
        heaviest = 1e-300
        for index in range(size):
            heaviest = max(heaviest, frame.weight[copy, index])
            for sink in range(np.uintp(clusters)):
                power = frame.power[copy, index, sink]
                power *= errors[row, index, sink] if len(errors) else 1.0
                power = min(max(power, _WEAKEST), _STRONGEST)
                view.heard[copy, sink, index] = power
                view.gain[copy, index * np.uintp(clusters) + sink] = power
                view.harm_sum[copy, sink, index] = 0
        for cluster in range(clusters):
            for index in range(np.uintp(cluster * slots), np.uintp((cluster + 1) * slots)):
                margin, weight = view.heard[copy, cluster, index], frame.weight[copy, index]
                alone = np.float32(weight / heaviest * survives_noise(margin))
                view.margin[copy, index], view.alone[copy, index] = margin, alone
                for other in range(size):
                    interference_factors[other] = survives_interferer(
                        margin, view.heard[copy, cluster, other]
                    )
                    view.harm_sum[copy, cluster, other] += alone * (
                        _ONE - interference_factors[other]
                    )
                for sender in range(clusters):
                    total = np.float32(0)
                    for other in range(np.uintp(sender * slots), np.uintp((sender + 1) * slots)):
                        total += interference_factors[other]
                    view.spared_sum[copy, sender, index] = total


@inline_kernel
def take_out(view: FrameView, copy: int, cluster: int, index: int, slots: int) -> None:
    """Remove a candidate from its cluster's sums over free senders."""
    margin, alone = view.margin[copy, index], view.alone[copy, index]
    for other in range(view.margin.shape[1]):
        interference_factors = survives_interferer(margin, view.heard[copy, cluster, other])
        view.harm_sum[copy, cluster, other] -= alone * (_ONE - interference_factors)
    for sink in range(view.heard.shape[1]):
        power, first = view.heard[copy, sink, index], np.uintp(sink * slots)
        for place in range(np.uintp(slots if sink != cluster else 0)):
            interference_factors = survives_interferer(view.margin[copy, first + place], power)
            view.spared_sum[copy, cluster, first + place] -= interference_factors


@kernel
def refresh_view(frame: FrameState, view: FrameView, copies: Ints) -> None:
    """Write the turn, masks and candidate features of these copies."""
    slots, clusters = frame.chosen.shape[1:]
    shown = view.mask.shape[1] // slots
    success, listed = np.empty(clusters, np.float32), np.empty(slots, np.uintp)
    for copy in copies:
        slot, turn = frame.slot[copy], frame.cluster[copy]
        if slot == slots:
            view.turn[copy] = 0
            view.features[copy] = 0
            view.mask[copy] = 1  # samplers fail on a mask that allows nothing
            continue
        for cluster in range(clusters):
            decides = cluster == turn or (shown > 1 and not frame.fixed[copy, cluster])
            view.turn[copy, cluster] = decides
            sender = frame.chosen[copy, slot, cluster]
            if sender >= 0:
                success[cluster] = _success_now(frame, view, copy, cluster, sender)
        for row in range(shown):
            cluster = row if shown > 1 else turn
            legal = _list_legal(frame, view, copy, cluster, row * slots, listed)
            _describe_cluster(frame, view, copy, cluster, row * slots, listed[:legal], success)


@inline_kernel
def _list_legal(
    frame: FrameState, view: FrameView, copy: int, cluster: int, first_row: int, listed: Ints
) -> int:
    """Write the mask, clear the features, and list the legal places without a branch on each."""
    slots, count = len(listed), 0
    for place in range(slots):
        free = frame.free[copy, cluster * slots + place] > 0
        legal = place == frame.slot[copy] if frame.fixed[copy, cluster] else free
        view.mask[copy, first_row + place], listed[count] = legal, place
        count += legal
    for cell in range(np.uintp(first_row * _COLUMNS), np.uintp((first_row + slots) * _COLUMNS)):
        view.features[copy, cell] = 0
    return count


@inline_kernel
def _success_now(frame: FrameState, view: FrameView, copy: int, cluster: int, index: int) -> float:
    chance, slot = view.alone[copy, index], frame.slot[copy]
    for other in range(frame.chosen.shape[2]):
        sender = frame.chosen[copy, slot, other]
        if sender >= 0 and other != cluster:
            power = view.heard[copy, cluster, sender]
            chance *= survives_interferer(view.margin[copy, index], power)
    return chance


@inline_kernel
def _describe_cluster(
    frame: FrameState,
    view: FrameView,
    copy: int,
    cluster: int,
    first_row: int,
    places: Ints,
    placed_success: Floats,
) -> None:
    slots, clusters = frame.chosen.shape[1:]
    slot, zero = frame.slot[copy], np.float32(0)
    # A cluster has one free candidate for each slot that it has yet to fill.
    share_open, share_placed = _ONE / np.float32(slots - slot), _ONE / max(slots - slot - 1, 1)
    for place in places:
        index = np.uintp(cluster * slots) + place
        cell = (np.uintp(first_row) + place) * np.uintp(_COLUMNS)
        success = mean_success = view.alone[copy, index]
        harm = mean_harm = harm_later = zero
        spared_by_open = _ONE
        for other in range(clusters):
            if other == cluster:
                continue
            sender = frame.chosen[copy, slot, other]
            share = share_open if sender < 0 else np.float32(share_placed)
            mean_factors = min(max(share * view.spared_sum[copy, other, index], zero), _ONE)
            harm_to_free = max(share * view.harm_sum[copy, other, index], zero)
            mean_success *= mean_factors
            mean_harm += harm_to_free
            if sender < 0:
                spared_by_open *= mean_factors
                continue
            power = view.heard[copy, cluster, sender]
            success *= survives_interferer(view.margin[copy, index], power)
            interference_factors = survives_interferer(
                view.margin[copy, sender], view.heard[copy, other, index]
            )
            harm += placed_success[other] * (_ONE - interference_factors)
            harm_later += harm_to_free
        advantage = success * spared_by_open - harm - (mean_success - harm_later)
        values = (_ONE, success, harm, mean_success, mean_harm, advantage)
        for column in range(_COLUMNS):
            view.features[copy, cell + np.uintp(column)] = values[column]
