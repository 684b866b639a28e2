"""`read_cells` and `write_cells`: a slotframe on disk, under the network's own ids."""

import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, of_type, one_of
from tdma_gym.files.cell_tables.header import (
    CELL_ROLES,
    CellColumns,
    RadioIds,
    is_header,
    is_sure_header,
)
from tdma_gym.files.cell_tables.sure_cells import SureCell, SureCells
from tdma_gym.files.stored import Format, as_json, csv_text
from tdma_gym.files.tables.numbers import is_blank, is_number, rough_number, slot_number
from tdma_gym.files.tables.records import cell_of, lists_in, table_of_records
from tdma_gym.files.tables.table import Table, column_key, find_table
from tdma_gym.files.tables.text import read_text
from tdma_gym.files.tables.wording import some
from tdma_gym.networks.network import SILENCE, Network
from tdma_gym.support.paths import FilePath, naming, write_atomically
from tdma_gym.traffic.slotframe import MAX_LENGTH, MAX_TRIES, Cells

CELLS = Format("tdma-gym-cells", 2)  # version 2 adds the column tries
CELLS_SUFFIXES = (".csv", ".json")
_SHARED = ("slotframe_length", "hopping")  # the roles that have one value for all rows
# What a spreadsheet would take for a date, a time, a percentage or a truth value.
_CONVERTED = re.compile(
    r"\d[\d.,]*%|\d{1,4}([-/:.]\d{1,4}){1,2}|true|false"
    r"|(\d+[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*([- ]?\d+)?",
    re.IGNORECASE,
)


def write_cells(path: FilePath, net: Network, cells: Cells) -> None:
    """Save a slotframe, so that `read_cells` gives an equal one.

    Args:
        path: The file to write, which ends in .csv or .json.
        net: The network, whose ids name the nodes and sinks.
        cells: The slotframe.

    Raises:
        InputError: If the file's type is unknown, or the slotframe does not fit the network.
    """
    of_type("cells", cells, Cells).check(net)
    offsets = cells.offsets or (0,) * net.clusters
    names = ["slot", "channel_offset", "node", "sink", *(["tries"] if cells.tries else [])]
    rows = []
    for slot, cluster, node in np.column_stack(cells.listed()).tolist():
        row = [slot, offsets[cluster], net.node_ids[node], net.sink_ids[cluster]]
        rows.append([*row, cells.tries[node]] if cells.tries else row)
    if one_of("file type", Path(path).suffix.lower(), CELLS_SUFFIXES) == ".json":
        listed = [dict(zip(names, row, strict=True)) for row in rows]
        CELLS.write(
            path, {"slotframe_length": cells.length, "hopping": cells.channels, "cells": listed}
        )
        return
    header = [*names, "slotframe_length", "hopping", "format"]
    shared = cells.length, " ".join(map(str, cells.channels)), CELLS
    lines = [[*row, *shared] for row in rows or [[""] * len(names)]]
    write_atomically(path, csv_text([header, *lines], is_converted=_is_converted))


def read_cells(path: FilePath, net: Network, cycle: int | None = None) -> Cells:
    """Read a slotframe: from our CSV or JSON, or anyone's table with the columns slot and node.

    Only dedicated cells in which a node sends to its sink are kept.

    Args:
        path: The file to read.
        net: The network, whose ids the file uses.
        cycle: The traffic's cycle in slots, for a file with no `slotframe_length`. The slotframe is
            then the shortest that holds all rows and divides this, or is a multiple of it. By
            default such a file is refused.

    Returns:
        The slotframe. Its `notes` list the rows that are left out, such as those for listening and
        for beacons, the unused columns, and any length that was assumed.

    Raises:
        InputError: If the file is not understood, or its cells do not fit the network or each
            other.
    """
    with naming(path):
        table, shared = _table_in(read_text(path)[0])
        radios = RadioIds(net)
        columns = CellColumns(table, radios)
        slotframe, sure = (
            _SlotframeBuilder(net, shared),
            SureCells(radios, columns.lists_neighbours),
        )
        for row, texts in table.rows():
            values = {role: texts[at] for role, at in columns.where.items()}
            with naming(f"row {row}"):
                slotframe.add_shared(values)
                if values["node"]:
                    sure.add(row, values, columns.options_of(texts))
                elif values["slot"]:
                    sure.add_row_without_node()
        kept, left_out = sure.finish()
        for cell in kept:
            with naming(f"row {cell.row}"):
                slotframe.add(cell)
        cells = slotframe.cells(sure.last_slot + 1, cycle)
    notes = (*cells.notes, *left_out, *columns.notes)
    return replace(cells, unsure_senders=tuple(sorted(sure.unsure_senders)), notes=notes)


def holds_cells(path: FilePath) -> bool:
    """Return whether a file seems to hold a slotframe, and not a frame's schedule.

    This goes by words such as "channel offset" or "slotframe" in its first 10,000 characters.
    """
    if Path(path).suffix.lower() == ".npy":
        return False
    with naming(path):
        text = read_text(path)[0][:10_000]
    start = re.sub(r"[\W_]", "", text.lower())
    if any(word in start for word in ("channeloffset", "slotoffset", "slotframe")):
        return True
    is_json = text.lstrip().startswith(("[", "{"))
    return not is_json and find_table(text, _is_header_of_slotframe) is not None


def _is_header_of_slotframe(table: Table) -> bool:
    """Return whether a table has columns for a slot, a node and a channel offset.

    It is False if the first two are titled just "slot" and "node", as in a frame's schedule.
    """
    is_schedule = len(table.columns({"slot": ("slot",), "node": ("node",)})) == 2
    return is_header(table) and "channel_offset" in table.columns(CELL_ROLES) and not is_schedule


def _is_converted(text: str) -> bool:
    """Return whether a spreadsheet may change this text, by taking it for a number or a date.

    A short whole number comes back as it was, and so does not count.
    """
    if re.fullmatch(r"0|[1-9]\d{0,10}", text):
        return False
    return is_number(text) or bool(_CONVERTED.fullmatch(text))


def _table_in(text: str) -> tuple[Table, dict[str, str]]:
    """Return the table of a slotframe's cells in CSV or JSON, and what holds for all its rows.

    The latter is any length and hopping sequence that a JSON object gives. A text with no columns
    for a slot and a node raises `InputError`.
    """
    document = as_json(text)
    if document is None:
        table = find_table(text, is_sure_header) or find_table(text, is_header)
        shared = {}
    else:
        shared = _shared_values(document) if isinstance(document, dict) else {}
        table = _table_in_json(document)
    if table is None:
        raise InputError("no cells found: they need the columns slot and node")
    return table, shared


def _shared_values(document: dict[str, Any]) -> dict[str, str]:
    """Return any slotframe length and hopping sequence that a JSON object gives, as text.

    Raise `InputError` if the object names another format than ours, or a version that is unknown.
    """
    if "format" in document:
        with CELLS.opening(document):
            pass
    values = {column_key(key)[0]: cell_of(value) for key, value in document.items()}
    return {role: values[name] for role in _SHARED for name in CELL_ROLES[role] if name in values}


def _table_in_json(document: object) -> Table | None:
    """Return a table of the JSON records that have a slot and a node, or None if none have.

    Of several lists, one whose node is not just an `id` or a `name` is preferred.
    """
    if isinstance(document, dict) and document.get("cells") == []:
        return Table.without_text(["slot", "node"], records=list)
    lists = (items for items in lists_in(document).values() if isinstance(items[0], dict))
    tables = [table for table in map(table_of_records, lists) if is_header(table)]
    return max(tables, key=is_sure_header, default=None)


class _SlotframeBuilder:
    """A slotframe that is being gathered from a table's rows, which must fit together."""

    def __init__(self, net: Network, shared: dict[str, str]) -> None:
        """Start with no cells, and with any length and hopping sequence that `shared` gives."""
        self._net, self._shared = net, {name: text for name, text in shared.items() if text}
        self._node_in: dict[tuple[int, int], int] = {}  # by slot and cluster
        self._offsets: dict[int, int] = {}
        self._limits: dict[int, int] = {}  # on the tries of one packet, by node

    def add_shared(self, row: dict[str, str]) -> None:
        """Record any slotframe length and hopping sequence in a row's text.

        Raise `InputError` if they differ from earlier ones, or the format's version is unknown.
        """
        CELLS.check_stamp(row.get("format", ""))
        for name in _SHARED:
            if row.get(name) and self._shared.setdefault(name, row[name]) != row[name]:
                raise InputError(f"{name} differs from an earlier row's")

    def add(self, cell: SureCell) -> None:
        """Add one cell to the slotframe, with its channel offset and its node's limit on tries.

        Raise `InputError` if another node of its cluster has the slot, or if the offset or the
        limit is invalid or differs from an earlier row's.
        """
        slot, node, row = cell.slot, cell.node, cell.values
        cluster = int(self._net.cluster[node])
        sink = self._net.sink_ids[cluster]
        if self._node_in.setdefault((slot, cluster), node) != node:
            raise InputError(f"the sink {sink!r} has two cells in slot {slot}, but hears only one")
        if "channel_offset" in row:
            offset = slot_number("channel_offset", row["channel_offset"], MAX_LENGTH)
            if self._offsets.setdefault(cluster, offset) != offset:
                raise InputError(
                    f"the sink {sink!r} has a second channel offset, but here each cluster has one"
                )
        if not is_blank(row.get("tries", "")):
            self._add_limit(node, rough_number(row["tries"]), row["tries"])
        elif not is_blank(row.get("retries", "")):
            self._add_limit(node, 1 + rough_number(row["retries"]), f"1 + {row['retries']}")

    def _add_limit(self, node: int, limit: float, written: str) -> None:
        """Record a node's limit on the tries of one packet.

        Raise `InputError` if it differs from the node's earlier one, or is no whole number from 1
        to `MAX_TRIES`. The error quotes `written`, the table's text.
        """
        if limit not in range(1, MAX_TRIES + 1):
            raise InputError(
                f"tries must be a whole number from 1 to {MAX_TRIES}, not {written[:40]!r}"
            )
        if self._limits.setdefault(node, int(limit)) != limit:
            raise InputError(
                f"tries is {limit:g}, but {self._limits[node]} in an earlier row of node "
                f"{self._net.node_ids[node]!r}: a node has one limit for all its cells"
            )

    def _tries(self) -> tuple[int, ...]:
        """Return each node's limit on tries, 0 for one with no cell; or () if there are no limits.

        Raise `InputError` if only some of the nodes that have cells have a limit.
        """
        if not self._limits:
            return ()
        if lacking := sorted(set(self._node_in.values()) - self._limits.keys()):
            names = some([repr(self._net.node_ids[node]) for node in lacking])
            raise InputError(
                f"the column tries gives no limit for {names}: give one for every node that has "
                "a cell, or for none"
            )
        return tuple(self._limits.get(node, 0) for node in range(self._net.nodes))

    def cells(self, used: int, cycle: int | None) -> Cells:
        """Return the finished slotframe, whose rows take up the first `used` slots.

        `cycle` is the traffic's, which sets the length if the file does not. Raise `InputError` if
        neither does, or the length, the channels or the limits on tries are invalid.
        """
        length, notes = self._length(used, cycle)
        senders = np.full((min(length, MAX_LENGTH + 1), self._net.clusters), SILENCE)
        for (slot, cluster), node in self._node_in.items():
            senders[slot, cluster] = node
        words = re.findall(r"[^\s,;\[\]]+", self._shared.get("hopping", ""))
        channels = tuple(slot_number("a channel", word, MAX_LENGTH) for word in words)
        offsets = tuple(self._offsets.get(cluster, 0) for cluster in range(self._net.clusters))
        return Cells(
            senders,
            offsets=offsets if self._offsets else (),
            channels=channels,
            tries=self._tries(),
            notes=notes,
        )

    def _length(self, used: int, cycle: int | None) -> tuple[int, tuple[str, ...]]:
        """Return the slotframe's length, with a note if the file does not state it.

        It is then the least length from `used` slots that divides the traffic's `cycle`, or is a
        multiple of it. Raise `InputError` if there is no cycle either, or a stated length is under
        `used`.
        """
        if "slotframe_length" in self._shared:
            stated = self._shared["slotframe_length"]
            length = slot_number("slotframe_length", stated, MAX_LENGTH + 1)
            if length < used:
                raise InputError(
                    f"there is a cell in slot {used - 1}, but slotframe_length is {length}"
                )
            return length, ()
        if cycle is None:
            raise InputError("the slotframe's length is not given: add a column slotframe_length")
        length = next(n for n in itertools.count(used) if cycle % n == 0 or n % cycle == 0)
        note = (
            "With no column slotframe_length, the slotframe was taken to repeat after "
            f"{length:,} slots, to suit the traffic."
        )
        return length, (note,)
