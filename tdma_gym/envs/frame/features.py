"""Compiled upkeep of what the agent is shown of a frame. Nothing here affects a reward.

A legal candidate has six features. All chances in them are weighted, as `FrameView.alone` is.

    legal         1
    success       alone × the interference factors of the senders in the slot
    harm          Σ over those senders of their success × (1 − the candidate's factor on them)
    mean_success  alone × Π over the other clusters of the mean factor of their free candidates
    mean_harm     Σ over the other clusters of the mean harm to their free candidates
    advantage     what it adds now, less what it would add in a later slot

For the advantage, it adds now its success, times the mean factors of the clusters that are still to
choose, less its harm. Later it would add `mean_success`, less the mean harm to the clusters that
have chosen. The harm to the others is the same in both, and is left out.

The means come from `FrameView.factor_sum` and `harm_sum`. `load_view` works those out once, and
`take_out` subtracts each candidate as it is used.
"""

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
    """Write the powers that these copies observe, and all that follows from them, into `view`.

    `errors[i]` multiplies the powers of copy `copies[i]`. With no rows, they are seen as they are.
    `view.gain` is left as a ratio of powers, for the caller to take its logarithm.
    """
    slots, clusters = frame.chosen.shape[1:]
    size = np.uintp(clusters * slots)  # unsigned indices skip the check for negatives
    factors = np.empty(size, np.float32)  # of every candidate's interference, on the one in hand
    for row, copy in enumerate(copies):
        # The observed powers, and the largest weight.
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
                # This candidate's chance alone.
                margin, weight = view.heard[copy, cluster, index], frame.weight[copy, index]
                alone = np.float32(weight / heaviest * survives_noise(margin))
                view.margin[copy, index], view.alone[copy, index] = margin, alone
                # Every candidate's interference factor on it, and harm to it.
                for other in range(size):
                    factors[other] = survives_interferer(margin, view.heard[copy, cluster, other])
                    view.harm_sum[copy, cluster, other] += alone * (_ONE - factors[other])
                # Those factors, summed by cluster.
                for source in range(clusters):
                    total = np.float32(0)
                    for other in range(np.uintp(source * slots), np.uintp((source + 1) * slots)):
                        total += factors[other]
                    view.factor_sum[copy, source, index] = total


@inline_kernel
def take_out(view: FrameView, copy: int, cluster: int, index: int, slots: int) -> None:
    """Remove the used candidate `index` from the sums that `view` keeps over unused candidates.

    For its cluster, `factor_sum` adds up their interference factors on each other candidate, and
    `harm_sum` adds up the success chance that each other candidate would take from them.
    """
    margin, alone = view.margin[copy, index], view.alone[copy, index]
    for other in range(view.margin.shape[1]):
        factor = survives_interferer(margin, view.heard[copy, cluster, other])
        view.harm_sum[copy, cluster, other] -= alone * (_ONE - factor)
    for sink in range(view.heard.shape[1]):
        power, first = view.heard[copy, sink, index], np.uintp(sink * slots)
        for place in range(np.uintp(slots if sink != cluster else 0)):
            factor = survives_interferer(view.margin[copy, first + place], power)
            view.factor_sum[copy, cluster, first + place] -= factor


@kernel
def refresh_view(frame: FrameState, view: FrameView, copies: Ints) -> None:
    """Write the turn, masks and candidate features of these copies."""
    slots, clusters = frame.chosen.shape[1:]
    shown = view.mask.shape[1] // slots
    success = np.empty(clusters, np.float32)  # of the senders in the slot
    listed = np.empty(slots, np.uintp)  # the legal places of the cluster in hand
    for copy in copies:
        slot, turn = frame.slot[copy], frame.cluster[copy]
        if slot == slots:  # the frame is full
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
    """Put a cluster's legal places at the start of `listed`, and return how many there are.

    It also writes the cluster's mask and clears its features, which begin at `first_row` of the
    view. No place costs a branch.
    """
    slots, count = len(listed), 0
    for place in range(slots):
        free = frame.free[copy, cluster * slots + place] > 0
        legal = place == frame.slot[copy] if frame.fixed[copy, cluster] else free
        view.mask[copy, first_row + place], listed[count] = legal, place
        count += legal
    for entry in range(np.uintp(first_row * _COLUMNS), np.uintp((first_row + slots) * _COLUMNS)):
        view.features[copy, entry] = 0
    return count


@inline_kernel
def _success_now(frame: FrameState, view: FrameView, copy: int, cluster: int, index: int) -> float:
    """Return the observed, weighted success chance of the sender `index` in the current slot."""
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
    """Write the six features of the candidates at these `places` of a cluster.

    The cluster's features begin at `first_row` of the view. `placed_success` has the success chance
    of each cluster's sender in the current slot. The features are: 1 for legal; the candidate's
    success chance and its harm beside those senders; the same two beside random unused candidates;
    and its advantage over a later slot.
    """
    slots, clusters = frame.chosen.shape[1:]
    slot, zero = frame.slot[copy], np.float32(0)
    # These turn a sum over a cluster's free candidates into a mean. It has one for each slot that
    # it has yet to fill, which includes this slot only while it is open.
    scale_if_open = _ONE / np.float32(slots - slot)
    scale_if_placed = _ONE / max(slots - slot - 1, 1)
    for place in places:
        index = np.uintp(cluster * slots) + place
        first_entry = (np.uintp(first_row) + place) * np.uintp(_COLUMNS)
        success = mean_success = view.alone[copy, index]
        harm = mean_harm = harm_later = zero
        factor_of_open = _ONE  # the product of the mean factors of the clusters still to choose
        for other in range(clusters):
            if other == cluster:
                continue
            # Beside a random free candidate of the other cluster.
            sender = frame.chosen[copy, slot, other]
            scale = scale_if_open if sender < 0 else np.float32(scale_if_placed)
            mean_factor = min(max(scale * view.factor_sum[copy, other, index], zero), _ONE)
            harm_to_free = max(scale * view.harm_sum[copy, other, index], zero)
            mean_success *= mean_factor
            mean_harm += harm_to_free
            if sender < 0:
                factor_of_open *= mean_factor
                continue
            # Beside the sender that it has in this slot.
            power = view.heard[copy, cluster, sender]
            success *= survives_interferer(view.margin[copy, index], power)
            factor = survives_interferer(view.margin[copy, sender], view.heard[copy, other, index])
            harm += placed_success[other] * (_ONE - factor)
            harm_later += harm_to_free
        adds_now = success * factor_of_open - harm
        adds_later = mean_success - harm_later
        values = (_ONE, success, harm, mean_success, mean_harm, adds_now - adds_later)
        for column in range(_COLUMNS):
            view.features[copy, first_entry + np.uintp(column)] = values[column]
