"""Where a network's file says something that the model does not follow.

A reader words each such doubt as one of the network's notes, so that a saved network keeps it.
`doubts_about` finds those notes again by how they start. Their starts must stay as they are.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tdma_gym.files.deployments.survey import Survey, likeness
from tdma_gym.files.tables.numbers import rough_number
from tdma_gym.files.tables.table import column_key
from tdma_gym.files.tables.wording import counted
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network
from tdma_gym.networks.radio import chances_alone
from tdma_gym.support.arrays import Floats

SIGNIFICANCE = 0.01  # a loss with a smaller chance than this is not put down to luck
# This begins a note of links in which each channel has its own SNR matrix.
OWN_MATRICES = "Hopping uses each channel's own measured table"

_MORE_LOSS = "The file shows more loss than the model"
_OTHER_ROUTES = "The file gives other routes than the model"
_UNUSED_DELIVERY = re.compile(r"The column .+ is unused\. If it tells how many packets", re.DOTALL)

_PARENT = re.compile(
    r"(preferred|pref|rpl|routing|best|default)?(parent|nexthop)s?"
    r"(id|node|nodeid|addr|address|mac|name|eui64|\d)?|via"
)
_DELIVERY = re.compile(
    r"(?<!path)loss|lost|^etx|etx$|deliver|success|received$|pdr|prr|reliab|dropped|retries|retrans"
    r"|^(per|plr|psr|acked|packeterrorrate)$"
)
_QUALITY = re.compile(r"quality$|^lq$")
_TIMES_THE_LOSS = 2  # of the model's, from which a ratio with no count of packets is doubted


def doubts_about(net: Network, links: Links | None = None) -> list[str]:
    """Return the warnings that a verdict on this network must repeat, each in whole sentences.

    They say that the network's file shows more loss than the model, names parents that are not
    the nodes' sinks, or has an unused column that seems to tell of delivery.

    Args:
        net: The network, whose notes hold the warnings.
        links: The links that the verdict is on. If `read_hopping` gave them a measured SNR matrix
            for each channel, their warning of loss replaces the one about the mean over channels.
    """
    notes, of_links = list(net.notes), list(links.notes) if links is not None else []
    if any(note.startswith(OWN_MATRICES) for note in of_links):
        notes = [note for note in notes if not note.startswith(_MORE_LOSS)]
    return [
        note
        for note in [*notes, *of_links]
        if note.startswith((_MORE_LOSS, _OTHER_ROUTES)) or _UNUSED_DELIVERY.match(note)
    ]


class OwnDelivery(NamedTuple):
    """The delivery ratio of each node's link to its sink, in the file and in the model.

    Attributes:
        measured: The file's ratio, or 0 where `sent` is 0.
        modelled: The model's ratio for a node that sends alone, at the power of the measurement.
        sent: The packets behind the file's ratio, or 0 where the file gives no ratio.
        is_counted: Whether the file gives those counts. Otherwise they are only assumed.
    """

    measured: Floats
    modelled: Floats
    sent: Floats
    is_counted: bool


def own_delivery(survey: Survey, net: Network, snr: Floats) -> OwnDelivery:
    """Return each node's delivery ratio to its sink: as the file measured it, and from `snr`."""
    measured, sent, gain = np.zeros(net.nodes), np.zeros(net.nodes), np.ones(net.nodes)
    for node, cluster in enumerate(net.cluster):
        link = net.node_ids[node], net.sink_ids[cluster]
        if link in survey.delivery:
            measured[node], sent[node], gain[node] = survey.delivery[link]
    own_snr = snr[np.arange(net.nodes), net.cluster] / gain
    modelled = chances_alone(own_snr / net.threshold) if sent.any() else np.zeros(net.nodes)
    return OwnDelivery(measured, modelled, sent, survey.counts_packets)


def chance_of_so_few(ratio: Floats, sent: Floats, modelled: Floats) -> Floats:
    """Return the chance that at most `ratio` of `sent` packets arrive, at the `modelled` ratio.

    For X ~ Binomial(n, p), P(X ≤ k) = I(1 - p; n - k, k + 1), the regularised incomplete beta.
    """
    from scipy.special import betainc  # slow to import, and seldom needed

    arrived = ratio * sent
    return betainc(np.maximum(sent - arrived, 1e-9), arrived + 1, 1 - modelled)


def loss_notes(net: Network, delivery: OwnDelivery) -> list[str]:
    """Return a note on the nodes that delivered significantly less than the model gives, if any."""
    shortfall = _significant_shortfall(delivery)
    if not shortfall.any():
        return []
    worst, nodes = int(shortfall.argmax()), int(np.count_nonzero(shortfall))
    return [_loss_in_words(net, nodes, delivery, worst, "")]


def hopping_loss_notes(net: Network, by_channel: Mapping[int, OwnDelivery]) -> list[str]:
    """Return a note on significant loss on the worst channel, or else on all together, if any."""
    channels = sorted(by_channel)
    shortfall = np.array([_significant_shortfall(by_channel[channel]) for channel in channels])
    if not shortfall.any():
        # A small loss on every channel may be significant only in their sum.
        return loss_notes(net, _pooled(list(by_channel.values())))
    channel_index, worst = divmod(int(shortfall.argmax()), net.nodes)
    channel, nodes = channels[channel_index], int(np.count_nonzero(shortfall.any(axis=0)))
    return [_loss_in_words(net, nodes, by_channel[channel], worst, f" on channel {channel}")]


def names_parents(title: str) -> bool:
    """Return whether a column's title says that it holds each radio's parent or next hop."""
    return bool(_PARENT.fullmatch(column_key(title)[0]))


def route_notes(survey: Survey, net: Network) -> list[str]:
    """Return a note for each column of parents that names something other than a node's sink."""
    sink_of = {name: net.sink_ids[k] for name, k in zip(net.node_ids, net.cluster, strict=True)}
    radios, notes = set(survey.ids), []
    for title, pairs in survey.parents.items():
        others = {
            node: parent
            for node, parent in pairs
            if node in sink_of and not _names(sink_of[node], parent, radios)
        }
        if others:
            node, parent = next(iter(others.items()))
            notes.append(
                f"{_OTHER_ROUTES}, in which every node sends straight to its sink. For "
                f"{counted(len(others), 'node')}, the column {title!r} names something else: "
                f"{node!r} has {parent[:40]!r} there, but its sink is {sink_of[node]!r}."
            )
    return notes


def tells_of_delivery(title: str, cells: Sequence[str] = ()) -> bool:
    """Return whether a column with this title, and these first cells, seems to tell of delivery."""
    key, unit = column_key(title)
    if _QUALITY.search(key) and not key.startswith(("air", "water", "gps", "fix")):
        # A quality of up to 255 is a radio's LQI, which describes only packets that arrived.
        return not any(rough_number(cell) > 100 for cell in cells)
    return unit != "db" and bool(_DELIVERY.search(key))


def unused_delivery_note(title: str, remedy: str) -> str:
    """Return the note on an unused column that seems to tell of delivery."""
    return (
        f"The column {title!r} is unused. If it tells how many packets arrived, links may lose "
        f"more than the model says; {remedy}."
    )


def _significant_shortfall(delivery: OwnDelivery) -> Floats:
    """Return how far each measured ratio is below the model's, or 0 if luck may explain it.

    Luck explains what has a chance of 1% or more. If the file counts no packets, over twice the
    model's loss is never put down to luck.
    """
    measured, modelled, sent, is_counted = delivery
    is_short = (sent > 0) & (measured < modelled)
    if not is_short.any():
        return np.zeros(len(sent))
    is_significant = chance_of_so_few(measured, sent, modelled) < SIGNIFICANCE
    if not is_counted:
        # A ratio such as 0.995 rests on more packets than are assumed, and may be no luck at all.
        is_significant |= 1 - measured > _TIMES_THE_LOSS * (1 - modelled)
    return np.where(is_short & is_significant, modelled - measured, 0)


def _pooled(deliveries: list[OwnDelivery]) -> OwnDelivery:
    """Return the delivery ratios over all the packets of several channels."""
    sent = np.sum([one.sent for one in deliveries], axis=0)
    arrived = np.sum([one.measured * one.sent for one in deliveries], axis=0)
    expected = np.sum([one.modelled * one.sent for one in deliveries], axis=0)
    divisor = np.where(sent > 0, sent, 1)
    return OwnDelivery(arrived / divisor, expected / divisor, sent, deliveries[0].is_counted)


def _loss_in_words(net: Network, nodes: int, delivery: OwnDelivery, worst: int, where: str) -> str:
    """Return the note that so many `nodes` lose more than the model says, quoting node `worst`.

    `where` follows that node's id, as in " on channel 11".
    """
    measured, modelled = _percent(delivery.measured[worst]), _percent(delivery.modelled[worst])
    return (
        f"{_MORE_LOSS} on {counted(nodes, 'link')} from a node to its sink. The worst is that of "
        f"{net.node_ids[worst]!r}{where}: its measured delivery ratio is {measured}, and the model "
        f"gives {modelled}."
    )


def _percent(ratio: float) -> str:
    """Return a ratio in percent, with enough digits to show two of its loss, as in 99.987%."""
    decimals = 1 - math.floor(math.log10(max(100 * (1 - ratio), 1e-3)))
    return f"{round(100 * ratio, max(decimals, 1)):g}%"


def _names(radio: str, cell: str, radios: set[str]) -> bool:
    """Return whether a cell names this radio, also as a spreadsheet writes it: 1.0 for 1.

    If the cell is exactly the id of one of `radios`, it names only that one. Otherwise case is
    ignored.
    """
    if cell in radios:
        return cell == radio
    return likeness(cell.removesuffix(",0")) == likeness(radio)
