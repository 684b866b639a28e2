"""Each slot's radio, for the search for prices.

A *radio* is the `AssignmentProblem` of one slot, with unit weights. It has (items × items)
interference factors, which is too many to keep for every slot. So only one is kept, and is *tuned*
to a slot's SNR matrix when the search comes to that slot.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.problem import AssignmentProblem
from tdma_baselines.traffic.lives import Lives, radio_of
from tdma_gym.networks.network import SILENCE, Network, nodes_by_cluster
from tdma_gym.networks.radio import chances_alone, normalised_powers, survives_interferer
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic.instance import Instance

_UNHARMED = 1e300  # the margin of a silence, which has nothing to lose


def powers_by_place(net: Network, snr: Floats, clusters: Sequence[int] | None = None) -> Floats:
    """Rearrange SNR matrices as an observation has them, with each node's margin at its own sink.

    Args:
        snr: (matrices, nodes, clusters).
        clusters: The only clusters to keep, as senders and as sinks. By default all are kept.

    Returns:
        (matrices, clusters, width, clusters). An empty place has no power.
    """
    chosen = np.arange(net.clusters) if clusters is None else np.array(clusters)
    node_at = nodes_by_cluster(net)[chosen]
    nodes = node_at.reshape(-1, 1)  # one row for each place
    own_sink = np.arange(len(chosen)).repeat(node_at.shape[1])
    power = normalised_powers(snr[:, nodes, chosen] * (nodes != SILENCE), own_sink, net.threshold)
    return power.reshape(len(snr), *node_at.shape, len(chosen))


class SnrMatrices(NamedTuple):
    """SNR matrices by cluster and by place, as an observation has them, with the chances alone."""

    alone: Floats  # (matrices, clusters, width): the success chance in an otherwise empty slot
    power: Floats  # (matrices, clusters, width, clusters): at a node's own sink, its margin

    @classmethod
    def of(cls, net: Network, snr: Floats, clusters: Sequence[int] | None = None) -> "SnrMatrices":
        """Arrange `snr`, which is (matrices, nodes, clusters), by place, in these clusters or all.

        It adds each node's success chance in an otherwise empty slot.
        """
        return cls.at(powers_by_place(net, snr, clusters))

    @classmethod
    def at(cls, power: Floats) -> "SnrMatrices":
        """Return the matrices for powers that are by place already, adding the chances alone."""
        margin = np.ascontiguousarray(power.diagonal(axis1=1, axis2=3).swapaxes(1, 2))
        return cls(chances_alone(margin.ravel()).reshape(margin.shape), power)


class SlotRadios(NamedTuple):
    """One radio, and all that `tune` needs to make it that of any slot."""

    now: AssignmentProblem  # with unit weights, as from `radio_of`
    tuned: Ints  # (1): the SNR matrix that `now` is tuned to
    matrix: Ints  # (slots): the SNR matrix of each slot
    alone: Floats  # (matrices, items)
    margin: Floats  # (matrices, items)
    interference: Floats  # (matrices, items, clusters): 0 at the item's own sink

    def alone_by_entry(self, lives: Lives) -> Floats:
        """Return each packet's success chance alone in each slot of its life, in `lives`' order."""
        matrix_of_entry = np.append(self.matrix.repeat(np.diff(lives.first)), 0)
        return self.alone[matrix_of_entry, lives.item]


def steady_radios(radio: AssignmentProblem, slots: int) -> SlotRadios:
    """Return `SlotRadios` in which every slot has the success chances of this one problem."""
    return SlotRadios(
        now=radio,
        tuned=np.zeros(1, np.int64),
        matrix=np.zeros(slots, np.int64),
        alone=radio.alone[None],
        margin=np.empty((0, 0)),
        interference=np.empty((0, 0, 0)),
    )


def changing_radios(
    like: AssignmentProblem, matrices: SnrMatrices, matrix_of_slot: Ints
) -> SlotRadios:
    """Return `SlotRadios` in which each slot has one of these SNR matrices, and `like`'s items.

    Their `now` is unfilled until `tune` is called.
    """
    count, clusters, width = matrices.alone.shape
    own = np.arange(clusters)
    shape = (count, clusters, width + 1)  # each cluster's last item is its silence
    alone, margin = np.zeros(shape), np.full(shape, _UNHARMED)
    interference = np.zeros((*shape, clusters))
    alone[..., :-1] = matrices.alone
    interference[:, :, :-1] = matrices.power
    margin[..., :-1] = interference[:, own, :-1, own].swapaxes(0, 1)
    interference[:, own, :, own] = 0
    untuned = like._replace(
        alone=np.empty_like(like.alone),
        interference_factors=np.empty_like(like.interference_factors),
    )
    return SlotRadios(
        now=untuned,
        tuned=np.full(1, -1),
        matrix=matrix_of_slot,
        alone=alone.reshape(count, -1),
        margin=margin.reshape(count, -1),
        interference=interference.reshape(count, -1, clusters),
    )


def radios_of(
    instance: Instance, lives: Lives, clusters: Sequence[int] | None = None
) -> SlotRadios:
    """Return the success chances and interference in each slot of `lives`, as `SlotRadios`.

    They are for these clusters, or else for all.
    """
    radio, links = radio_of(instance.net, clusters), instance.changing_links
    if links is None:
        return steady_radios(radio, len(lives.slot))
    used, matrix_of_slot = np.unique(lives.slot % links.slots, return_inverse=True)
    matrices = SnrMatrices.of(instance.net, links.snr[used], clusters)
    return changing_radios(radio, matrices, matrix_of_slot)


@kernel
def tune(radios: SlotRadios, slot: int) -> None:
    """Give `radios.now` the success chances and interference factors of this slot."""
    matrix = radios.matrix[slot]
    if matrix == radios.tuned[0]:
        return
    radios.tuned[0] = matrix
    alone, factors = radios.now.alone, radios.now.interference_factors
    margin = radios.margin[matrix]
    clusters, places = radios.now.items.shape
    for sender in range(len(alone)):
        alone[sender] = radios.alone[matrix, sender]
        for sink in range(clusters):
            power = radios.interference[matrix, sender, sink]
            for victim in range(np.uintp(sink * places), np.uintp((sink + 1) * places)):
                factors[sender, victim] = survives_interferer(margin[victim], power)
