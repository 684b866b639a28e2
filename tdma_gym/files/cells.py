"""`read_cells` and `write_cells`: a slotframe on disk, under the network's own ids."""

import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tdma_gym.cells import MAX_LENGTH, MAX_TRIES, Cells
from tdma_gym.errors import InputError, of_type, one_of
from tdma_gym.files.cell_tables.header import CELL_ROLES, CellColumns, is_header, is_sure_header
from tdma_gym.files.cell_tables.radios import Radios
from tdma_gym.files.cell_tables.sure_cells import SureCell, SureCells
from tdma_gym.files.stored import Format, as_json, csv_text
from tdma_gym.files.tables.numbers import is_blank, is_number, rough_number, slot_number
from tdma_gym.files.tables.records import cell_of, lists_in, table_of_records
from tdma_gym.files.tables.table import Table, column_key, find_table
from tdma_gym.files.tables.text import read_text
from tdma_gym.files.tables.wording import some
from tdma_gym.network import SILENCE, Network
from tdma_gym.support.paths import FilePath, naming, write_atomically

CELLS = Format("tdma-gym-cells", 2)  # version 2 adds the column tries
CELLS_SUFFIXES = (".csv", ".json")
_SHARED = ("slotframe_length", "hopping")  # by all rows
# What a spreadsheet would take for a date, a time, a percentage or a truth value.
_CONVERTED = re.compile(
    r"\d[\d.,]*%|\d{1,4}([-/:.]\d{1,4}){1,2}|true|false"
    r"|(\d+[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*([- ]?\d+)?",
    re.IGNORECASE,
)


def write_cells(path: FilePath, net: Network, cells: Cells) -> None:
    """Save cells as .csv or .json, from which `read_cells` gives the same table."""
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
    """Read our CSV or JSON, or anyone's table with the columns slot and node.

    Only dedicated cells in which a node sends to its sink are kept. The result's `notes` list the
    other rows, such as those for listening and for beacons, and the columns that are left out.

    Args:
        cycle: The traffic's. A table with no `slotframe_length` is taken to be the shortest that
            divides this, or is a multiple of it, and the result's `notes` say so.
    """
    with naming(path):
        table, shared = _table_in(read_text(path)[0])
        radios = Radios(net)
        columns = CellColumns(table, radios)
        slotframe, sure = _Slotframe(net, shared), SureCells(radios, columns.lists_neighbours)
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
    """Whether a file has cells, and not a frame's schedule."""
    if Path(path).suffix.lower() == ".npy":
        return False
    with naming(path):
        text = read_text(path)[0][:10_000]
    start = re.sub(r"[\W_]", "", text.lower())
    if any(word in start for word in ("channeloffset", "slotoffset", "slotframe")):
        return True
    is_json = text.lstrip().startswith(("[", "{"))
    return not is_json and find_table(text, _is_header_of_no_frame) is not None


def _is_header_of_no_frame(table: Table) -> bool:
    """Return whether a table has a channel offset, and not the very columns of a schedule."""
    is_schedule = len(table.columns({"slot": ("slot",), "node": ("node",)})) == 2
    return is_header(table) and "channel_offset" in table.columns(CELL_ROLES) and not is_schedule


def _is_converted(text: str) -> bool:
    """A short whole number comes back from a spreadsheet as it was, and so can stay bare."""
    if re.fullmatch(r"0|[1-9]\d{0,10}", text):
        return False
    return is_number(text) or bool(_CONVERTED.fullmatch(text))


def _table_in(text: str) -> tuple[Table, dict[str, str]]:
    """The rows, and what JSON says once for all of them."""
    document, shared = as_json(text), {}
    if document is None:
        table = find_table(text, is_sure_header) or find_table(text, is_header)
    else:
        if isinstance(document, dict):
            if "format" in document:
                with CELLS.opening(document):
                    pass
            values = {column_key(key)[0]: cell_of(value) for key, value in document.items()}
            shared = {role: values[n] for role in _SHARED for n in CELL_ROLES[role] if n in values}
            if document.get("cells") == []:
                return Table("", "", 0, ["slot", "node"], records=list), shared
        lists = (items for items in lists_in(document).values() if isinstance(items[0], dict))
        tables = [table for table in map(table_of_records, lists) if is_header(table)]
        table = max(tables, key=is_sure_header, default=None)
    if table is None:
        raise InputError("no cells found: they need the columns slot and node")
    return table, shared


class _Slotframe:
    """Gathers a table's cells, and checks that they fit together."""

    def __init__(self, net: Network, shared: dict[str, str]) -> None:
        self._net, self._shared = net, {name: text for name, text in shared.items() if text}
        self._node_in: dict[tuple[int, int], int] = {}  # by slot and cluster
        self._offsets: dict[int, int] = {}
        self._limits: dict[int, int] = {}  # on the tries of one packet, by node

    def add_shared(self, row: dict[str, str]) -> None:
        """Take what a row says of the whole table."""
        CELLS.check_stamp(row.get("format", ""))
        for name in _SHARED:
            if row.get(name) and self._shared.setdefault(name, row[name]) != row[name]:
                raise InputError(f"{name} differs from an earlier row's")

    def add(self, cell: SureCell) -> None:
        """Take one cell, with its channel offset and its node's limit on tries."""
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

    def _add_limit(self, node: int, limit: float, cell: str) -> None:
        if limit not in range(1, MAX_TRIES + 1):
            raise InputError(
                f"tries must be a whole number from 1 to {MAX_TRIES}, not {cell[:40]!r}"
            )
        if self._limits.setdefault(node, int(limit)) != limit:
            raise InputError(
                f"tries is {limit:g}, but {self._limits[node]} in an earlier row of node "
                f"{self._net.node_ids[node]!r}: a node has one limit for all its cells"
            )

    def _tries(self) -> tuple[int, ...]:
        """Return each node's limit on tries, or nothing if the table gives no limit."""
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
        """Return the table, whose rows take up the first `used` slots. See `read_cells`."""
        notes = []
        if "slotframe_length" in self._shared:
            length = slot_number(
                "slotframe_length", self._shared["slotframe_length"], MAX_LENGTH + 1
            )
            if length < used:
                raise InputError(
                    f"there is a cell in slot {used - 1}, but slotframe_length is {length}"
                )
        elif cycle is None:
            raise InputError("the table's length is not given: add a column slotframe_length")
        else:
            length = next(n for n in itertools.count(used) if not (cycle % n and n % cycle))
            notes.append(
                f"With no column slotframe_length, the table was taken to repeat after {length:,} "
                "slots, to suit the traffic."
            )
        table = np.full((min(length, MAX_LENGTH + 1), self._net.clusters), SILENCE)
        for place, node in self._node_in.items():
            table[place] = node
        words = re.findall(r"[^\s,;\[\]]+", self._shared.get("hopping", ""))
        channels = tuple(slot_number("a channel", word, MAX_LENGTH) for word in words)
        offsets: Any = [self._offsets.get(k, 0) for k in range(self._net.clusters)]
        return Cells(
            table,
            offsets=offsets if self._offsets else (),
            channels=channels,
            tries=self._tries(),
            notes=tuple(notes),
        )
