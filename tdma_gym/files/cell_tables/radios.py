"""Matching the senders and receivers in a table of cells to a network's radios."""

import re

from tdma_gym.files.tables.ids import nodes_by_cell
from tdma_gym.files.tables.table import as_cell
from tdma_gym.networks.network import Network

# IEEE 802.15.4's broadcast address has every bit set, in its short form and in its long one.
_EVERYONE = re.compile(
    rf"(0x)?f{{2,4}}([-:. ]?f{{2,4}})+|(65535|{2**64 - 1}|-1)([.,]0)?|\*|all|any|broadcast|bcast"
)
_LONGEST_ADDRESS = 30  # characters


class Radios:
    """A network's nodes and sinks, under the ids that a table's cells give back."""

    def __init__(self, net: Network) -> None:
        self.net = net
        self._nodes = nodes_by_cell(net.node_ids)
        self._sinks = {as_cell(name): cluster for cluster, name in enumerate(net.sink_ids)}

    def node(self, cell: str) -> int | None:
        """Return the index of the node that a cell names, if it names one."""
        as_written, unguarded = _spellings(cell)
        return self._nodes.get(as_written, self._nodes.get(unguarded))

    def sink(self, cell: str) -> int | None:
        """Return the cluster whose sink a cell names, if it names one."""
        as_written, unguarded = _spellings(cell)
        return self._sinks.get(as_written, self._sinks.get(unguarded))

    def is_sink_of(self, node: int, cell: str) -> bool:
        """Return whether a cell names this node's own sink."""
        return as_cell(self.net.sink_ids[self.net.cluster[node]]) in _spellings(cell)

    def is_radio(self, cell: str) -> bool:
        """Return whether a cell names a node or a sink."""
        return self.node(cell) is not None or self.sink(cell) is not None

    def is_everyone(self, cell: str) -> bool:
        """Return whether a cell holds a broadcast address, which no radio has as its id."""
        address = _spellings(cell)[1].lower()
        is_broadcast = len(address) <= _LONGEST_ADDRESS and _EVERYONE.fullmatch(address)
        return bool(is_broadcast) and not self.is_radio(cell)


def _spellings(cell: str) -> tuple[str, str]:
    """The two ids that a cell may stand for, since an apostrophe before it may be our guard."""
    return as_cell(cell), as_cell(cell.removeprefix("'"))
