"""Compiled dynamics: sending, acknowledging, releasing and dropping packets.

The steps are written out in their loops. Handing a tuple of arrays to a helper there makes Numba
count references to each array, which costs ten times the work.
"""

import numpy as np

from tdma_gym.envs.traffic.state import (
    NONE,
    Changed,
    EpisodeProgress,
    Feedback,
    Packets,
    Queues,
    Radio,
    SendingRows,
)
from tdma_gym.networks.radio import link_margin, survives_interferer, survives_noise
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.support.splitmix import uniform
from tdma_gym.traffic.packets import MAX_HORIZON


@kernel
def load_radios(radio: Radio, copies: Ints, snr: Floats, threshold: float, members: Ints) -> None:
    """Give copy `copies[i]` the network with `snr[i]`; the other arguments are common to all."""
    clusters, width = members.shape
    for row, copy in enumerate(copies):
        for cluster in range(clusters):
            for member in range(width):
                place, node = cluster * width + member, members[cluster, member]
                radio.node[copy, place] = node
                for sink in range(clusters):
                    radio.power[copy, place, sink] = snr[row, node, sink] if node >= 0 else 0.0
                margin = link_margin(radio.power[copy, place, cluster], threshold)
                radio.power[copy, place, cluster] = margin
                radio.alone[copy, place] = survives_noise(margin)


@kernel
def load_packets(
    radio: Radio,
    packets: Packets,
    queues: Queues,
    changed: Changed,
    copies: Ints,
    first: Ints,
    release: Ints,
    deadline: Ints,
    weight: Floats,
    worth: Floats,
) -> None:
    """Give these copies their packets, none of them released yet.

    The packets of node m in `copies[i]` run from `first[i * nodes + m]` to the next entry.
    """
    nodes = (len(first) - 1) // len(copies)
    for row, copy in enumerate(copies):
        start = first[row * nodes]
        for packet in range(first[(row + 1) * nodes] - start):
            packets[copy, packet]["release"] = release[start + packet]
            packets[copy, packet]["deadline"] = deadline[start + packet]
            packets[copy, packet]["weight"] = weight[start + packet]
            packets[copy, packet]["worth"] = worth[start + packet]
        for place in range(radio.node.shape[1]):
            node = radio.node[copy, place]
            queue, changed.due[copy, place] = queues[copy, place], 0
            queue["head"], queue["held"], queue["coming"], queue["end"] = NONE, 0, 0, 0
            queue["delivered"], queue["missed"], queue["waited"] = 0, 0, 0
            if node != NONE:
                queue["coming"] = first[row * nodes + node] - start
                queue["end"] = first[row * nodes + node + 1] - start


@kernel
def send(
    radio: Radio,
    packets: Packets,
    queues: Queues,
    due: Ints,
    progress: EpisodeProgress,
    sendings: SendingRows,
    skipped: Ints,
    feedback: Feedback,
    copies: Ints,
    actions: Ints,
) -> None:
    """Play one slot of these copies: `actions[copy, cluster]` is 0, or 1 + the member to send."""
    clusters = np.uintp(radio.power.shape[2])  # unsigned indices skip the check for negatives
    width = np.uintp(radio.power.shape[1]) // clusters
    sinks, places = np.empty(clusters, np.uintp), np.empty(clusters, np.uintp)
    for signed in copies:
        copy = np.uintp(signed)
        slot, count = np.uintp(progress.slot[copy]), np.uintp(0)
        row = slot - np.uintp(skipped[copy])
        for cluster in range(clusters):
            member = actions[copy, cluster] - 1
            place = cluster * width + np.uintp(max(member, 0))
            feedback.success[copy, cluster], feedback.acks[copy, cluster] = 0, 0
            record = sendings[row, copy, cluster]
            record["packet"], record["success"], record["arrived"] = NONE, 0.0, False
            sinks[count], places[count] = cluster, place
            count += np.uintp((member >= 0) & (queues[copy, place]["head"] != NONE))
        expected = delivered = 0.0
        for sender in range(count):
            sink, place = sinks[sender], places[sender]
            margin, success = radio.power[copy, place, sink], radio.alone[copy, place]
            for other in range(count):  # equation (5)
                power = radio.power[copy, places[other], sink]
                success *= survives_interferer(margin, 0.0 if other == sender else power)
            queue = queues[copy, place]
            head = queue["head"]
            packet = packets[copy, np.uintp(head)]
            arrived = uniform(progress.fading_seed[copy], slot * clusters + sink) < success
            feedback.success[copy, sink], feedback.acks[copy, sink] = success, arrived
            record = sendings[row, copy, sink]
            record["packet"], record["success"], record["arrived"] = head, success, arrived
            # Written without a branch, which the processor could not predict.
            expected += success * packet["worth"]
            delivered += arrived * packet["worth"]
            queue["delivered"] += arrived
            queue["waited"] += arrived * (np.int64(slot) + 1 - packet["release"])
            queue["head"] = packet["behind"] if arrived else head
            queue["held"] -= arrived
            due[copy, place] *= not arrived
        progress.utility[copy] += expected
        progress.delivered[copy] += delivered
        progress.slot[copy] += 1


@kernel
def update_queues(
    packets: Packets, queues: Queues, progress: EpisodeProgress, changed: Changed, copies: Ints
) -> None:
    """Drop the packets that have expired and release the new ones, in the queues that are due."""
    for signed in copies:
        copy = np.uintp(signed)
        slot, count = progress.slot[copy], np.uintp(0)
        for candidate in range(np.uintp(changed.due.shape[1])):
            changed.places[copy, count] = candidate
            count += np.uintp(changed.due[copy, candidate] <= slot)
        changed.listed[copy] = count
        for entry in range(count):
            place = changed.places[copy, entry]
            queue = queues[copy, place]
            head, held = np.int64(queue["head"]), np.int64(queue["held"])
            new, end = np.int64(queue["coming"]), queue["end"]
            missed = 0
            while head != NONE and packets[copy, np.uintp(head)]["deadline"] <= slot:
                head, missed = packets[copy, np.uintp(head)]["behind"], missed + 1
            # A merge: the queue and the slot's new packets are both in order of urgency.
            ahead, behind, due = np.int64(NONE), head, MAX_HORIZON
            while new < end:
                packet = packets[copy, np.uintp(new)]
                if packet["release"] > slot:
                    due = packet["release"]
                    break
                while behind != NONE:
                    rival = packets[copy, np.uintp(behind)]
                    urgency = (packet["deadline"], -packet["weight"])
                    if urgency < (rival["deadline"], -rival["weight"]):
                        break
                    ahead, behind = behind, rival["behind"]
                packet["behind"] = behind
                if ahead == NONE:
                    head = new
                else:
                    packets[copy, np.uintp(ahead)]["behind"] = new
                ahead, new, held = new, new + 1, held + 1
            if head != NONE:
                due = min(due, packets[copy, np.uintp(head)]["deadline"])
            queue["head"], queue["coming"] = head, new
            queue["held"], changed.due[copy, place] = held - missed, due
            queue["missed"] += missed
