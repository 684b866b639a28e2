"""Compiled upkeep of what the agent is shown of traffic. Nothing here affects a reward."""

import numpy as np

from tdma_gym.envs.traffic.state import NONE, Changed, EpisodeProgress, Packets, Queues, TrafficView
from tdma_gym.networks.radio import survives_noise
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import kernel

_NEVER = np.float32(np.inf)  # stored in place of a slot's number, and shown as 0


@kernel
def load_channel(view: TrafficView, copies: Ints, power: Floats) -> None:
    """Write the success chances in an empty slot, from the `power[i]` that `copies[i]` observes."""
    places, clusters = power.shape[1:]
    width = places // clusters
    for row, copy in enumerate(copies):
        for cluster in range(clusters):
            for place in range(cluster * width, (cluster + 1) * width):
                view.alone[copy, place] = survives_noise(power[row, place, cluster])


@kernel
def refresh_view(
    packets: Packets,
    queues: Queues,
    progress: EpisodeProgress,
    changed: Changed,
    view: TrafficView,
    mask: Ints,
    copies: Ints,
) -> None:
    """Bring `view` and the action `mask` up to date, for these copies.

    Only the queues that have changed are written: how many packets each holds, the first of those,
    and its next announced ones. `view.time[:, 0]` gets the horizon, or `_NEVER` once it is reached.
    """
    places, depth = view.queue.shape[1:3]
    lookahead, width = view.coming.shape[2], np.uint32(mask.shape[2] - 1)
    # Flat arrays and unsigned indices: working out an address would cost more than the rest.
    shown_queue, shown_coming = view.queue.reshape(-1), view.coming.reshape(-1)
    one, two = np.uintp(1), np.uintp(2)
    for signed in copies:
        copy = np.uintp(signed)
        announced, horizon = progress.announced[copy], progress.horizon[copy]
        view.time[copy, 0] = horizon if progress.slot[copy] < horizon else _NEVER
        for entry in range(changed.listed[copy]):
            place = changed.places[copy, entry]
            queue, row = queues[copy, place], signed * places + place

            # The held packets, as (worth, deadline). Entries that were and stay empty are skipped.
            index = np.int64(queue["head"])
            at = np.uintp(2 * depth * row)
            stale = min(max(queue["held"], int(view.held[copy, place])), depth)
            view.held[copy, place] = queue["held"]
            mask[copy, place // width, place % width + np.uint32(1)] = index != NONE
            for _ in range(stale):
                worth, deadline = np.float32(0), _NEVER
                if index != NONE:
                    packet = packets[copy, np.uintp(index)]
                    worth, deadline = np.float32(packet["worth"]), np.float32(packet["deadline"])
                    index = packet["behind"]
                shown_queue[at], shown_queue[at + one] = worth, deadline
                at += two

            # The next announced packets, as (worth, deadline, release).
            at = np.uintp(3 * lookahead * row)
            end = queue["end"] if announced else 0
            for ahead in range(lookahead):
                worth, deadline, release = np.float32(0), _NEVER, _NEVER
                if queue["coming"] + ahead < end:
                    packet = packets[copy, np.uintp(queue["coming"] + ahead)]
                    worth, deadline = np.float32(packet["worth"]), np.float32(packet["deadline"])
                    release = np.float32(packet["release"])
                shown_coming[at], shown_coming[at + one] = worth, deadline
                shown_coming[at + two] = release
                at += one + two


@kernel
def count_down(stored: Floats, is_slot: Bools, now: Ints, shown: Floats) -> None:
    """Copy `stored` into `shown`, turning each slot's number into 1 / the slots until then.

    Both are (copies, entries). `is_slot` marks the entries that are slots, and `now` has each
    copy's current slot.
    """
    for copy in range(len(stored)):
        slot = np.float32(now[copy])
        for entry in range(np.uintp(stored.shape[1])):
            value = stored[copy, entry]
            shown[copy, entry] = np.float32(1) / (value - slot) if is_slot[entry] else value
