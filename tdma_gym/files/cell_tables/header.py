"""Which column of a table of cells holds what."""

import re

from tdma_gym.files.cell_tables.link_options import (
    ANSWER_TITLES,
    DIRECTION_TITLES,
    MASK_TITLES,
    VAGUE_TITLES,
    LinkOptions,
    OptionColumn,
    is_answer,
    options_in,
    title_key,
)
from tdma_gym.files.cell_tables.radios import Radios
from tdma_gym.files.tables.columns import SENDERS, Spellings, unused_notes
from tdma_gym.files.tables.numbers import is_blank, is_number
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.files.traffic_tables.columns import VAGUE_NODES, TrafficColumns

_PLAIN_RECEIVERS = ("sink", "receiver", "dst", "rx")
_NEIGHBOURS = (
    *("neighbor", "neighbour", "nbr", "peer", "neighborid", "neighbourid", "peerid"),
    *("neighboraddr", "neighbouraddr", "neighboraddress", "neighbouraddress"),
)
# Each role's names, the preferred ones first.
CELL_ROLES: Spellings = {
    "slot": ("slot", "slotoffset", "timeslot", "slotoff", "timeslotoffset", "tsoffset"),
    "channel_offset": (
        *("channeloffset", "choffset", "chanoffset", "chnoffset", "channeloff", "chanoff"),
        *("choff", "channelofs", "chofs", "coffset", "choffs"),
    ),
    "node": ("node", "sender", "src", "tx", *TrafficColumns.ROLES["node"]),
    "sink": (
        *(*_PLAIN_RECEIVERS, *_NEIGHBOURS, "nexthop"),
        *(*TrafficColumns.ROLES["destination"], "parent"),
    ),
    "tries": ("tries", "maxtries", "maxattempts", "maxtransmissions", "maxmactransmissions"),
    "retries": ("maxretries", "maxframeretries", "macmaxframeretries", "retrylimit"),
    "slotframe_length": ("slotframelength", "slotframesize"),
    "hopping": ("hopping", "hoppingsequence"),
    "format": ("format",),
}
_LISTENING_OR_SHARED = re.compile("rx|shared", re.IGNORECASE)
_SURE_NODES = tuple(name for name in CELL_ROLES["node"] if name not in VAGUE_NODES)


def is_header(table: Table) -> bool:
    """Return whether a table has a slot, and a column that may be the node."""
    return {"slot", "node"} <= table.columns(CELL_ROLES).keys()


def is_sure_header(table: Table) -> bool:
    """Return whether a table has a slot and a node, which is not just an `id` or a `name`."""
    return is_header(table) and bool(table.columns({"node": _SURE_NODES}))


class CellColumns:
    """The columns of one table of cells.

    Attributes:
        where: The place of each role that the table has.
        notes: On the columns that are left out, or that were taken on a vague name.
    """

    def __init__(self, table: Table, radios: Radios) -> None:
        self._table, self._radios = table, radios
        self._keys = [column_key(title)[0] for title in table.header]
        self._rows = [cells for _, cells in table.rows()]
        self.where = table.unique_columns(self._spellings())
        self._options = [
            OptionColumn(at, title, self._marks_senders(at))
            for at, title in enumerate(table.header)
            if at not in self.where.values() and self._holds_options(at)
        ]
        used = [*self.where.values(), *(column.place for column in self._options)]
        self.notes = unused_notes(table, used, "Ignored in the table of cells")
        if self._keys[self.where["node"]] in VAGUE_NODES:
            title = table.header[self.where["node"]]
            self.notes.append(f"In the table of cells, {title!r} was taken to name the node.")

    @property
    def lists_neighbours(self) -> bool:
        """Whether a row is a radio's own cell with a neighbour, and not a sender and a receiver."""
        if "sink" not in self.where:
            return False
        node, sink = self._keys[self.where["node"]], self._keys[self.where["sink"]]
        return sink in _NEIGHBOURS or node not in SENDERS

    def options_of(self, cells: list[str]) -> LinkOptions:
        """Return all that a row says of what its cell is for."""
        options = LinkOptions.PLAIN
        for column in self._options:
            options |= column.read(cells[column.place])
        return options

    def _spellings(self) -> Spellings:
        """Return the roles' names, without those whose column here holds something else."""
        answers = self._answers_named_like_radios()
        nodes = tuple(name for name in CELL_ROLES["node"] if name not in answers)
        sinks = tuple(
            name
            for name in CELL_ROLES["sink"]
            if name not in answers and (name in _PLAIN_RECEIVERS or self._names_radios(name))
        )
        return CELL_ROLES | {"node": nodes, "sink": sinks}

    def _answers_named_like_radios(self) -> set[str]:
        """Return those of the columns tx and rx that say yes or no, and do not name a radio."""
        sending, receiving = self._cells_under("tx"), self._cells_under("rx")
        has_other_node = any(key in _SURE_NODES and key != "tx" for key in self._keys)
        found = set()
        if sending and has_other_node and all(map(is_answer, sending)):
            found.add("tx")
        names_sinks = all(self._radios.sink(cell) is not None for cell in receiving if cell)
        if receiving and all(map(is_answer, receiving)) and (found or not names_sinks):
            found.add("rx")
        return found

    def _names_radios(self, key: str) -> bool:
        """Return whether a column names any receiver. A `target` may as well be a share."""
        cells = self._cells_under(key)
        return any(self._radios.is_radio(cell) or self._radios.is_everyone(cell) for cell in cells)

    def _holds_options(self, at: int) -> bool:
        """Return whether a column says what the cells are for."""
        title, cells = self._table.header[at], self._cells_at(at)
        name = title_key(title)
        if all(map(is_blank, cells)):
            return False
        if name in ANSWER_TITLES:
            # Beside a column for the node, a `tx` may repeat the sender.
            names_radios = all(self._radios.is_radio(cell) for cell in cells if cell)
            return all(map(is_answer, cells)) or not names_radios
        if name in VAGUE_TITLES:
            return not self._describes_nodes(at)
        if name in MASK_TITLES or name in DIRECTION_TITLES:
            return True
        # Under any other title, only these words leave no doubt.
        return any(
            _LISTENING_OR_SHARED.search(cell) and options_in(title, cell) is not None
            for cell in cells
        )

    def _describes_nodes(self, at: int) -> bool:
        """Return whether a column has one unknown word for each node, as a sensor's type does."""
        title = self._table.header[at]
        words = {cell for cell in self._cells_at(at) if not is_blank(cell)}
        if any(is_number(word) or options_in(title, word) is not None for word in words):
            return False
        pairs = {(cells[self.where["node"]], cells[at]) for cells in self._rows}
        return len(pairs) == len({node for node, _ in pairs})

    def _marks_senders(self, at: int) -> bool:
        """Return whether a column says in any row that its cell is for sending."""
        said = (options_in(self._table.header[at], cell) for cell in self._cells_at(at))
        return any(options is not None and LinkOptions.TX in options for options in said)

    def _cells_under(self, key: str) -> set[str]:
        return self._cells_at(self._keys.index(key)) if key in self._keys else set()

    def _cells_at(self, at: int) -> set[str]:
        return {cells[at] for cells in self._rows}
