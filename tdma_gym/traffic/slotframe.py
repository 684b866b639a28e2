"""`Cells`: the slotframe that real radios repeat, as in IEEE 802.15.4 TSCH."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from tdma_gym.errors import InputError, index_array
from tdma_gym.links.matrices import Links, whole_numbers
from tdma_gym.networks.network import SILENCE, Network, nodes_by_cluster
from tdma_gym.support.arrays import Ints
from tdma_gym.support.caller import on_command_line, option

MAX_LENGTH = 65_535  # slots: TSCH gives a slotframe's size in 16 bits
MAX_TRIES = 255  # of one packet: stacks count them in a byte


@dataclass(frozen=True, eq=False, repr=False)
class Cells:
    """A slotframe: the cells that radios repeat, with their channels and limits on tries.

    In a *cell*, one node may send to its sink. It stays silent there if it holds no packet.

    Attributes:
        table: (slots, clusters): a node's index, or -1. Slot t of an episode uses row t % slots.
        offsets: Each cluster's channel offset. By default none is stated.
        channels: The hopping sequence. By default none is stated.
        tries: Each node's limit on the tries of one packet, from 1 to 255, or 0 for a node that has
            no cell. By default none is stated.
        unsure_senders: The nodes that, in the file that was read, also send to their sink in cells
            that are no sure tries, such as shared ones. They play no part in equality.
        notes: What was assumed in reading it, one sentence each. They play no part in equality.

    Raises:
        InputError: If `table` is not of whole numbers in that shape, with 1 to 65,535 slots, or the
            offsets or tries do not fit it.
    """

    table: Ints
    _: KW_ONLY
    offsets: tuple[int, ...] = ()
    channels: tuple[int, ...] = ()
    tries: tuple[int, ...] = ()
    unsure_senders: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Check the fields, or raise `InputError`, and store them in their settled forms.

        `table` becomes a read-only copy, and the offsets, channels and tries become tuples. A node
        that has no cell gets 0 tries.
        """
        table = index_array("the table", self.table)
        if table.ndim != 2 or not table.size or len(table) > MAX_LENGTH:
            raise InputError(
                f"the table must have the shape (slots, clusters), with 1 to {MAX_LENGTH:,} slots, "
                f"not {table.shape}"
            )
        table.flags.writeable = False
        offsets = whole_numbers("offsets", self.offsets)
        if len(offsets) not in (0, table.shape[1]):
            raise InputError(f"there are {len(offsets)} offsets, for {table.shape[1]} clusters")
        vars(self).update(table=table, offsets=offsets)
        vars(self)["channels"] = whole_numbers("channels", self.channels)
        vars(self)["tries"] = _checked_tries(self.tries, table)

    @property
    def length(self) -> int:
        """The number of slots in the slotframe."""
        return len(self.table)

    def listed(self) -> tuple[Ints, Ints, Ints]:
        """Return three arrays: the slot, the cluster and the node of each cell."""
        slot, cluster = (self.table != SILENCE).nonzero()
        return slot, cluster, self.table[slot, cluster]

    def actions(self, net: Network) -> Ints:
        """Return the action of `TDMATraffic-v0` for each slot, as an array (slots, clusters).

        Args:
            net: The network that the slotframe is for.

        Raises:
            InputError: If the slotframe is not one for that network.
        """
        self.check(net)
        place = np.zeros(net.nodes + 1, np.int64)
        nodes = nodes_by_cluster(net)
        place[nodes] = 1 + np.arange(nodes.shape[1])
        place[SILENCE] = 0
        return place[self.table]

    def stated_offsets(self, channels_differ: bool = False) -> tuple[int, ...]:
        """Return each cluster's channel offset, and never guess one.

        Args:
            channels_differ: Whether the channels have different powers. If not, as by default, a
                single cluster needs no offset.

        Raises:
            InputError: If offsets are needed, and the slotframe states none.
        """
        if not self.offsets and (self.table.shape[1] > 1 or channels_differ):
            offsets = option("offsets", python=self._links_in_python())
            raise InputError(
                f"the slotframe has no column channel_offset: add one, or give {offsets}"
            )
        return self.offsets or (0,)

    def check(self, net: Network) -> None:
        """Raise `InputError` if the slotframe is not one for a network.

        Args:
            net: The network, whose clusters must hold the nodes that the cells give them.
        """
        if self.table.shape[1] != net.clusters:
            raise InputError(
                f"the slotframe has {self.table.shape[1]} clusters, and not {net.clusters}"
            )
        if len(self.tries) not in (0, net.nodes):
            raise InputError(f"there are {len(self.tries)} limits on tries, for {net.nodes} nodes")
        slot, cluster, node = self.listed()
        home = np.where((node >= 0) & (node < net.nodes), net.cluster.take(node, mode="clip"), -1)
        if len(wrong := np.flatnonzero(home != cluster)):
            first = wrong[0]
            raise InputError(
                f"slot {slot[first]}: {node[first]} is no node of the cluster of "
                f"{net.sink_ids[cluster[first]]}"
            )

    def check_hopping(self, links: Links | None) -> None:
        """Raise `InputError` if the links hop on other channels or offsets than the slotframe's.

        Args:
            links: The links that it is to be played on, or None for steady ones on one channel.
        """
        channels = links.channels if links else ()
        used = np.unique(self.listed()[1])  # the clusters that have a cell
        if self.channels and self.channels != channels:
            hopping = option("hopping", self.channels, python=self._links_in_python())
            raise InputError(f"the slotframe is for {hopping}")
        if not self.offsets:
            return
        own = np.array(self.offsets)[used]
        if links and channels:
            if ((own - np.array(links.offsets)[used]) % len(channels)).any():
                offsets = option("offsets", self.offsets, python=self._links_in_python(channels))
                raise InputError(f"the slotframe is for {offsets}")
        elif len(set(own.tolist())) > 1:
            if on_command_line():
                offsets = option("offsets", self.offsets)
                hopping = f"{option('hopping')} with its channels, and {offsets}"
            else:
                hopping = self._links_in_python()
            raise InputError(f"the slotframe has several channel offsets: give {hopping}")

    def _links_in_python(self, played_on: tuple[int, ...] = ()) -> str:
        """Return the `links=` argument that hops as the slotframe does, for an error's advice.

        What the slotframe does not state is shown as `...`.
        """
        channels = self.channels or played_on
        arguments = [
            option("channels", channels or ...),
            option("offsets", self.offsets or ...),
        ]
        return (
            f'links=get_links("hopping", {", ".join(arguments)}); '
            "on a measured trace, give read_hopping the same channels and offsets"
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cells):
            return NotImplemented
        alike = (self.offsets, self.channels) == (other.offsets, other.channels)
        return alike and self.tries == other.tries and np.array_equal(self.table, other.table)

    def __hash__(self) -> int:
        return hash((self.table.tobytes(), self.offsets, self.channels))

    def __repr__(self) -> str:
        return f"Cells({len(self.listed()[0])} cells, {self.length} slots)"


def _checked_tries(given: Sequence[int], table: Ints) -> tuple[int, ...]:
    """Return each node's limit on tries, set to 0 for a node that has no cell in `table`.

    The tuple is empty if none of them has a cell. Raise `InputError` if a node with a cell has a
    limit that is not from 1 to `MAX_TRIES`.
    """
    limits = np.array(whole_numbers("tries", given), np.int64)
    has_cell = np.isin(np.arange(len(limits)), table)
    if len(wrong := np.flatnonzero(has_cell & ((limits < 1) | (limits > MAX_TRIES)))):
        raise InputError(f"node {wrong[0]} has cells, so its tries must be from 1 to {MAX_TRIES}")
    return tuple((limits * has_cell).tolist()) if has_cell.any() else ()
