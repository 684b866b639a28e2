"""Picking the rows of a table that are sure tries: dedicated cells from a node to its sink."""

from collections import Counter
from typing import NamedTuple

from tdma_gym.cells import MAX_LENGTH
from tdma_gym.errors import InputError
from tdma_gym.files.cell_tables.link_options import LinkOptions
from tdma_gym.files.cell_tables.radios import Radios
from tdma_gym.files.tables.numbers import slot_number
from tdma_gym.files.tables.wording import counted

# Why a row is left out. Each goes after "1 row" or "2 rows".
_NO_NODE = "with no node"
_BROADCAST = "for beacons or broadcasts"
_SHARED = "for a shared cell"
_LISTENING = "for listening"
_NOT_SENDING = "not marked for sending to a sink"
_FROM_SINK = "sent by a sink"
_TO_NODE = "sent to another node"
_SINK_IS_BUSY = "in a slot in which the sink may send"


class SureCell(NamedTuple):
    """A cell in which a node sends to its sink, with the text of its row by role."""

    row: int
    slot: int
    node: int
    values: dict[str, str]


class SureCells:
    """Takes a table's rows one by one, keeps the sure tries, and counts the others.

    Attributes:
        last_slot: The latest slot of any cell, whether it is kept or not.
        unsure_senders: After `finish`, the nodes that also send to their sink in a cell that is
            left out. Such a cell uses up a try.
    """

    def __init__(self, radios: Radios, lists_neighbours: bool) -> None:
        self.last_slot = 0
        self.unsure_senders: set[int] = set()
        self._radios, self._net, self._lists_neighbours = radios, radios.net, lists_neighbours
        self._sent: list[SureCell] = []  # by the nodes' own rows
        self._awaited: list[SureCell] = []  # by the rows in which a sink listens to one node
        # By cluster and slot, the row of each dedicated cell in which a sink listens.
        self._listening: dict[int, dict[int, dict[str, str]]] = {}
        self._nodes_with_rows: set[int] = set()
        self._sinks_sending: set[tuple[int, int]] = set()  # the slot and the cluster
        self._slots_with_other_senders: set[int] = set()
        self._left_out: Counter[str] = Counter()

    def add(self, row: int, values: dict[str, str], options: LinkOptions) -> None:
        """Sort one row, given its text by role and what it says that its cell is for."""
        slot = slot_number("slot", values["slot"], MAX_LENGTH)
        self.last_slot = max(self.last_slot, slot)
        name = values["node"]
        if (node := self._radios.node(name)) is not None:
            self._add_row_of_node(SureCell(row, slot, node, values), options)
        elif (cluster := self._radios.sink(name)) is not None:
            self._add_row_of_sink(row, slot, cluster, values, options)
        elif self._radios.is_everyone(name):
            self._leave_out_sender(slot, _SHARED)
        else:
            raise InputError(f"the network has no node {name!r}")

    def add_row_without_node(self) -> None:
        """Count a row that gives a slot, but nobody to use it."""
        self._left_out[_NO_NODE] += 1

    def finish(self) -> tuple[list[SureCell], list[str]]:
        """Return the sure tries in the table's order, and notes on the rows that are left out."""
        # A sink that listens makes no node send. So where a node has rows, only those count.
        awaited = [cell for cell in self._awaited if cell.node not in self._nodes_with_rows]
        listed = sorted([*self._sent, *awaited], key=lambda cell: cell.row)
        kept = [cell for cell in listed if not self._is_sink_busy(cell)]
        self.unsure_senders |= {cell.node for cell in listed if self._is_sink_busy(cell)}
        for cell in kept:
            self._check_sink_listens(cell)
        left_out = self._left_out + Counter(
            {_LISTENING: len(self._awaited) - len(awaited), _SINK_IS_BUSY: len(listed) - len(kept)}
        )
        notes = []
        if left_out:
            reasons = ", ".join(f"{counted(n, 'row')} {why}" for why, n in left_out.items())
            notes.append(
                f"Only dedicated cells from a node to its sink count as tries. Left out: {reasons}."
            )
        if awaited:
            notes.append(
                f"In {counted(len(awaited), 'row')}, a sink listens to a node that has no rows of "
                "its own. That node was taken to send there."
            )
        if crowded := self._slots_with_other_senders & {cell.slot for cell in kept}:
            notes.append(
                f"In {counted(len(crowded), 'slot')}, first in slot {min(crowded)}, a row that is "
                "left out may send beside a try. Its interference is not counted."
            )
        return kept, notes

    def _add_row_of_node(self, cell: SureCell, options: LinkOptions) -> None:
        self._nodes_with_rows.add(cell.node)
        receiver = cell.values.get("sink", "")
        if _only_listens(options):
            self._left_out[_LISTENING] += 1
        elif why := self._why_not_dedicated(options, receiver):
            self._leave_out_sender(cell.slot, why)
            is_only_sending = not receiver and LinkOptions.RX not in options
            if why == _SHARED and (is_only_sending or self._radios.is_sink_of(cell.node, receiver)):
                self.unsure_senders.add(cell.node)
        elif LinkOptions.NOT_FOR_SENDING in options:
            self._left_out[_NOT_SENDING] += 1
        elif not receiver or self._radios.is_sink_of(cell.node, receiver):
            self._sent.append(cell)
        elif self._radios.node(receiver) is not None:
            self._leave_out_sender(cell.slot, _TO_NODE)
        else:
            raise self._wrong_sink(cell.node, receiver)

    def _add_row_of_sink(
        self, row: int, slot: int, cluster: int, values: dict[str, str], options: LinkOptions
    ) -> None:
        other = values.get("sink", "")
        why = self._why_not_dedicated(options, other)
        is_receiver = self._radios.sink(other) == cluster
        may_listen = is_receiver or bool(options & (LinkOptions.RX | LinkOptions.UPLINK))
        if not _only_listens(options) and (why or not may_listen):
            self._sinks_sending.add((slot, cluster))
            self._leave_out_sender(slot, why or _FROM_SINK)
            return
        if not why and (self._lists_neighbours or not other):  # and not the end of a downlink
            self._listening.setdefault(cluster, {})[slot] = values
        node = self._radios.node(other)
        if why or node is None or not self._lists_neighbours:
            self._left_out[_LISTENING] += 1
        elif self._net.cluster[node] != cluster:
            raise self._wrong_sink(node, values["node"])
        else:
            # A limit on tries in this row would be the sink's own.
            self._awaited.append(SureCell(row, slot, node, values | {"tries": "", "retries": ""}))

    def _why_not_dedicated(self, options: LinkOptions, other: str) -> str | None:
        """Return why a cell is not one between just two radios, or None if it is."""
        if LinkOptions.ADVERTISING in options or self._radios.is_everyone(other):
            return _BROADCAST
        is_open_to_all = (LinkOptions.TX | LinkOptions.RX) in options and not other
        return _SHARED if LinkOptions.SHARED in options or is_open_to_all else None

    def _leave_out_sender(self, slot: int, why: str) -> None:
        self._left_out[why] += 1
        self._slots_with_other_senders.add(slot)

    def _is_sink_busy(self, cell: SureCell) -> bool:
        """Return whether the cell's sink may send in its slot, and would then hear nothing."""
        return (cell.slot, int(self._net.cluster[cell.node])) in self._sinks_sending

    def _check_sink_listens(self, cell: SureCell) -> None:
        """Refuse a node's cell that its sink's own rows contradict, if the sink has such rows."""
        listening = self._listening.get(int(self._net.cluster[cell.node]))
        if listening is None:
            return
        theirs = listening.get(cell.slot)
        if theirs is None:
            fault = "has no row for listening there"
        elif self._radios.node(theirs.get("sink", "")) not in (None, cell.node):
            fault = f"listens to {theirs['sink']!r} there"
        elif _offset_in(theirs) != _offset_in(cell.values):
            fault = "listens there at another channel offset"
        else:
            return
        raise InputError(
            f"row {cell.row}: node {self._net.node_ids[cell.node]!r} sends in slot {cell.slot}, "
            f"but its sink {fault}"
        )

    def _wrong_sink(self, node: int, named: str) -> InputError:
        sink = self._net.sink_ids[self._net.cluster[node]]
        return InputError(
            f"node {self._net.node_ids[node]!r} belongs to the sink {sink!r}, and not to "
            f"{named!r}: was the table made for other clusters?"
        )


def _offset_in(values: dict[str, str]) -> int:
    """Return a row's channel offset, or 0 if the table has none."""
    return slot_number("channel_offset", values.get("channel_offset", "0"), MAX_LENGTH)


def _only_listens(options: LinkOptions) -> bool:
    return LinkOptions.RX in options and LinkOptions.TX not in options
