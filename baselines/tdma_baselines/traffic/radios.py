"""Each slot's radio, for the search for prices.

A `AssignmentProblem` has (items × items) factors, which is too many to keep for every slot. So one `AssignmentProblem`
is kept, and is *tuned* to a slot's table of powers when the search comes to that slot.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.problem import AssignmentProblem
from tdma_baselines.traffic.lives import Lives, radio_of
from tdma_gym.networks.network import SILENCE, Network, members_of
from tdma_gym.networks.radio import chances_alone, survives_interferer
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.traffic.instance import Instance

_UNHARMED = 1e300  # the margin of a silence, which has nothing to lose


class SnrMatrices(NamedTuple):
    """SNR matrices, by cluster and by node within it, as an observation has them."""

    alone: Floats  # (tables, clusters, width)
    power: Floats  # (tables, clusters, width, clusters): at its own sink, over the threshold

    @classmethod
    def of(cls, net: Network, snr: Floats, clusters: Sequence[int] | None = None) -> "SnrMatrices":
        """From (tables, nodes, clusters), for these clusters alone."""
        chosen = np.arange(net.clusters) if clusters is None else np.array(clusters)
        members, own = members_of(net)[chosen], np.arange(len(chosen))
        power = snr[:, members[..., None], chosen] * (members != SILENCE)[..., None]
        power[:, own, :, own] = np.maximum(power[:, own, :, own] / net.threshold, 1 / _UNHARMED)
        return cls.at(power)

    @classmethod
    def at(cls, power: Floats) -> "SnrMatrices":
        margin = np.ascontiguousarray(power.diagonal(axis1=1, axis2=3).swapaxes(1, 2))
        return cls(chances_alone(margin.ravel()).reshape(margin.shape), power)


class SlotRadios(NamedTuple):
    now: AssignmentProblem  # with unit weights, as from `radio_of`
    tuned: Ints  # (1): the table that it is tuned to
    table: Ints  # (slots): that of each slot
    alone: Floats  # (tables, items)
    margin: Floats  # (tables, items)
    interference: Floats  # (tables, items, clusters): 0 at the item's own sink

    def alone_by_entry(self, lives: Lives) -> Floats:
        """Each entry's success chance in an otherwise empty slot."""
        table = np.append(self.table.repeat(np.diff(lives.first)), 0)
        return self.alone[table, lives.item]


def steady_radios(radio: AssignmentProblem, slots: int) -> SlotRadios:
    """The same in every slot, so it is never tuned."""
    first, every = np.zeros(1, np.int64), np.zeros(slots, np.int64)
    return SlotRadios(radio, first, every, radio.alone[None], np.empty((0, 0)), np.empty((0, 0, 0)))


def changing_radios(
    like: AssignmentProblem, tables: SnrMatrices, table_of_slot: Ints
) -> SlotRadios:
    """`like` gives the items."""
    count, clusters, width = tables.alone.shape
    own, shape = np.arange(clusters), (count, clusters, width + 1)
    alone, margin = np.zeros(shape), np.full(shape, _UNHARMED)
    interference = np.zeros((*shape, clusters))
    alone[..., :-1], interference[:, :, :-1] = tables
    margin[..., :-1] = interference[:, own, :-1, own].swapaxes(0, 1)
    interference[:, own, :, own] = 0
    now = like._replace(
        alone=np.empty_like(like.alone),
        interference_factors=np.empty_like(like.interference_factors),
    )
    by_item = alone.reshape(count, -1), margin.reshape(count, -1)
    return SlotRadios(
        now, np.full(1, -1), table_of_slot, *by_item, interference.reshape(count, -1, clusters)
    )


def radios_of(
    instance: Instance, lives: Lives, clusters: Sequence[int] | None = None
) -> SlotRadios:
    """For the slots of these lives, and for these clusters alone."""
    radio, links = radio_of(instance.net, clusters), instance.changing_links
    if links is None:
        return steady_radios(radio, len(lives.slot))
    used, table_of_slot = np.unique(lives.slot % links.slots, return_inverse=True)
    return changing_radios(
        radio, SnrMatrices.of(instance.net, links.snr[used], clusters), table_of_slot
    )


@kernel
def tune(radios: SlotRadios, slot: int) -> None:
    """Make `radios.now` that of this slot."""
    table = radios.table[slot]
    if table == radios.tuned[0]:
        return
    radios.tuned[0] = table
    alone, interference_factors, margin = (
        radios.now.alone,
        radios.now.interference_factors,
        radios.margin[table],
    )
    clusters, places = radios.now.items.shape
    for sender in range(len(alone)):
        alone[sender] = radios.alone[table, sender]
        for sink in range(clusters):
            power = radios.interference[table, sender, sink]
            for victim in range(np.uintp(sink * places), np.uintp((sink + 1) * places)):
                interference_factors[sender, victim] = survives_interferer(margin[victim], power)
