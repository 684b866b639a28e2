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
from tdma_gym.envs.traffic.supply import PacketBatch
from tdma_gym.networks.radio import link_margin, survives_interferer, survives_noise
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.support.splitmix import uniform
from tdma_gym.traffic.packets import MAX_HORIZON


@kernel
def load_radios(radio: Radio, copies: Ints, snr: Floats, threshold: float, nodes: Ints) -> None:
    """Give copy `copies[i]` the network with the SNR matrix `snr[i]`.

    All these networks have the same threshold, and the same `nodes`: the node at each place, in the
    shape (clusters, width).
    """
    clusters, width = nodes.shape
    for row, copy in enumerate(copies):
        for cluster in range(clusters):
            for in_cluster in range(width):
                place, node = cluster * width + in_cluster, nodes[cluster, in_cluster]
                radio.node[copy, place] = node
                for sink in range(clusters):
                    radio.power[copy, place, sink] = snr[row, node, sink] if node >= 0 else 0.0
                margin = link_margin(radio.power[copy, place, cluster], threshold)
                radio.power[copy, place, cluster] = margin
                radio.alone[copy, place] = survives_noise(margin)


@kernel
def load_packets(
    radio: Radio, packets: Packets, queues: Queues, changed: Changed, batch: PacketBatch
) -> None:
    """Give the copies of `batch` their packets, none of them released yet, and empty queues."""
    copies, first = batch.copies, batch.first
    nodes = (len(first) - 1) // len(copies)
    for row, copy in enumerate(copies):
        start = first[row * nodes]
        for packet in range(first[(row + 1) * nodes] - start):
            packets[copy, packet]["release"] = batch.release[start + packet]
            packets[copy, packet]["deadline"] = batch.deadline[start + packet]
            packets[copy, packet]["weight"] = batch.weight[start + packet]
            packets[copy, packet]["worth"] = batch.worth[start + packet]
        for place in range(radio.node.shape[1]):
            node, queue = radio.node[copy, place], queues[copy, place]
            changed.due[copy, place] = 0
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
    """Play one slot of these copies: send the chosen packets, and draw which of them arrive.

    `actions[copy, cluster]` is 0 for silence, or i for the cluster's i-th node. What came of it is
    written to `feedback`, and to the row of `sendings` that is the slot less those `skipped`. A
    packet that arrives leaves its queue, which is then `due` for an update.
    """
    clusters = np.uintp(radio.power.shape[2])  # unsigned indices skip the check for negatives
    width = np.uintp(radio.power.shape[1]) // clusters
    sinks, places = np.empty(clusters, np.uintp), np.empty(clusters, np.uintp)
    for signed in copies:
        copy = np.uintp(signed)
        slot, count = np.uintp(progress.slot[copy]), np.uintp(0)
        row = slot - np.uintp(skipped[copy])

        # Clear the slot's results, and list in `sinks` and `places` the chosen nodes that hold a
        # packet. Each cluster writes an entry, but only a sender moves `count` past it.
        for cluster in range(clusters):
            in_cluster = actions[copy, cluster] - 1
            place = cluster * width + np.uintp(max(in_cluster, 0))
            feedback.success[copy, cluster], feedback.acks[copy, cluster] = 0, 0
            record = sendings[row, copy, cluster]
            record["packet"], record["success"], record["arrived"] = NONE, 0.0, False
            sinks[count], places[count] = cluster, place
            count += np.uintp((in_cluster >= 0) & (queues[copy, place]["head"] != NONE))

        expected = delivered = 0.0
        for sender in range(count):
            # Equation (5): the chance alone, times each other sender's interference factor.
            sink, place = sinks[sender], places[sender]
            margin, success = radio.power[copy, place, sink], radio.alone[copy, place]
            for other in range(count):
                power = radio.power[copy, places[other], sink]
                success *= survives_interferer(margin, 0.0 if other == sender else power)

            # Try the most urgent packet. The draw depends only on the seed, slot and cluster.
            queue = queues[copy, place]
            head = queue["head"]
            packet = packets[copy, np.uintp(head)]
            arrived = uniform(progress.fading_seed[copy], slot * clusters + sink) < success
            feedback.success[copy, sink], feedback.acks[copy, sink] = success, arrived
            record = sendings[row, copy, sink]
            record["packet"], record["success"], record["arrived"] = head, success, arrived

            # If it arrived, count it and take it off the queue. This is written without a branch,
            # which the processor could not predict.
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
    """Drop the packets that have expired and release the new ones, in the queues that are due.

    A queue is a linked list, from its `head` through each packet's `behind`. It is in order of
    urgency: earliest deadline, then heaviest, then oldest. `changed` gets the list of the queues
    that were looked at, and the slot in which each is next due.
    """
    for signed in copies:
        copy = np.uintp(signed)
        slot = progress.slot[copy]

        # List the queues that are due. Each writes an entry, but only those move `count` past it.
        count = np.uintp(0)
        for any_place in range(np.uintp(changed.due.shape[1])):
            changed.places[copy, count] = any_place
            count += np.uintp(changed.due[copy, any_place] <= slot)
        changed.listed[copy] = count

        for entry in range(count):
            place = changed.places[copy, entry]
            queue = queues[copy, place]
            head, held = np.int64(queue["head"]), np.int64(queue["held"])
            new, end = np.int64(queue["coming"]), queue["end"]

            # Drop the expired packets, which are all at the front.
            missed = 0
            while head != NONE and packets[copy, np.uintp(head)]["deadline"] <= slot:
                head = packets[copy, np.uintp(head)]["behind"]
                missed += 1

            # Link in each new packet between `ahead` and `behind`. One pass is enough, since the
            # slot's new packets are in order of urgency too.
            ahead, behind = np.int64(NONE), head
            due = MAX_HORIZON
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
                ahead = new
                new += 1
                held += 1

            # The queue is next due at its next release or its first deadline.
            if head != NONE:
                due = min(due, packets[copy, np.uintp(head)]["deadline"])
            queue["head"], queue["coming"] = head, new
            queue["held"] = held - missed
            changed.due[copy, place] = due
            queue["missed"] += missed
