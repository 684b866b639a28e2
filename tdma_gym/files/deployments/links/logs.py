"""The rows of a list of links, as numbers: a packet log, a K7 trace or a table of means."""

import functools
import math
import re
from array import array
from collections import Counter

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.doubts import names_parents
from tdma_gym.files.deployments.file_options import NetworkFileOptions
from tdma_gym.files.deployments.links.log_columns import BAD, COUNTS, PASSES, find_columns
from tdma_gym.files.deployments.links.readings import UNKNOWN_CHANNEL
from tdma_gym.files.deployments.survey import check_not_a_summary, natural_key
from tdma_gym.files.tables.numbers import NumberReader, is_blank, is_number, rough_number
from tdma_gym.files.tables.table import Table
from tdma_gym.files.tables.wording import counted, some
from tdma_gym.support.arrays import Floats
from tdma_gym.support.caller import option
from tdma_gym.support.limits import check_radios

_UNITS = {"rssi": "dBm", "tx_power": "dBm", "pdr": "%", "per": "%"} | dict.fromkeys(COUNTS, "")


class LogReader:
    """A reader of a list of links into columns of numbers, which counts the rows it leaves out.

    Attributes:
        where: The index of each role's column.
        radios: A number for each id that has been read, in the order of the file.
        channels: A number for each channel, likewise in the order of the file.
        parents: By the title of each column of parents, its pairs of a sender and a parent, as an
            ordered set.
        notes: What was left out or assumed.
    """

    def __init__(self, table: Table, options: NetworkFileOptions, is_k7: bool) -> None:
        """Find the columns of a list of links, and note the unused ones. `read` reads the rows.

        `is_k7` is whether it is a K7 trace. Columns that are unclear raise `InputError`.
        """
        self.notes: list[str] = []
        self.radios: dict[str, int] = {}
        self.channels: dict[str, int] = {}
        self.parents: dict[str, dict[tuple[str, str], None]] = {}
        self._table, self._is_k7 = table, is_k7
        self._channel = None if options.channel is None else channel_name(str(options.channel))
        self._number = NumberReader(table.delimiter, options.decimal)
        self._dropped: Counter[str] = Counter()
        self._failed: Counter[str] = Counter()
        self._rows, self._stated = 0, options.columns.stated
        self.where = find_columns(table, options, self.notes)
        self._receiver = options.columns.receiver or ""
        if "dst" not in self.where:
            self._check_one_receiver()
        per = table.header[self.where["per"]] if "per" in self.where else ""
        self._per_in_percent = bool(re.search("%|percent|pct", per.lower()))

    def read(self) -> dict[str, Floats]:
        """Read all rows, and return the columns row, src, dst, channel and each measure by name.

        The measures are such as rssi and pdr; radios and channels are numbered. Rows that failed
        the CRC, lack an id or go from a radio to itself are dropped with a note, and those on an
        unwanted channel without. A bad value, or no row left, raises `InputError`.
        """
        where, values = self.where, array("d")
        judges = {role: where[role] for role in PASSES if role in where}
        measures = {role: (where[role], unit) for role, unit in _UNITS.items() if role in where}
        of_parents = self._columns_of_parents()
        for row, cells in self._table.rows():
            self._rows += 1
            if judges and not self._passes(cells, judges, row):
                continue  # before its ids are read, since they may be corrupt too
            src, dst = cells[where["src"]], self._receiver_of(cells)
            if (_is_no_id(src) or _is_no_id(dst)) and (why := self._why_no_id(cells)):
                self._dropped[f"with no src or dst, {why}"] += 1
                continue
            sender, receiver = self._radio(src, row), self._radio(dst, row)
            for column, title in of_parents.items():
                if not is_blank(cells[column]):
                    self.parents.setdefault(title, {})[src, cells[column]] = None
            channel = self._channel_of(cells[where["channel"]]) if "channel" in where else 0
            if channel is None:
                continue
            if sender == receiver:
                self._dropped["from a radio to itself"] += 1
                continue
            values.extend((row, sender, receiver, channel))
            for role, (column, unit) in measures.items():
                values.append(self._measure(cells[column], role, unit, row))
        self._number.finish()
        self._check_polarity()
        self.notes += [f"Dropped {counted(n, 'row')} {why}." for why, n in self._dropped.items()]
        if not values:
            raise InputError(self._why_nothing_is_left())
        names = ["row", "src", "dst", "channel", *measures]
        return dict(zip(names, np.frombuffer(values).reshape(-1, len(names)).T, strict=True))

    def _columns_of_parents(self) -> dict[int, str]:
        """Return the index and the title of each unused column that names the sender's parent."""
        titles = enumerate(self._table.header)
        used = self.where.values()
        return {at: title for at, title in titles if at not in used and names_parents(title)}

    def _check_one_receiver(self) -> None:
        """Note that the one sink is taken to receive every row, or refuse if a column has its id.

        Such a column is likely the receiver's, under an unknown name.
        """
        table, sink = self._table, self._receiver
        by_name = option("columns", {"dst": "NAME"})
        self.notes.append(
            f"No column is dst, so the sink {sink!r} is taken to have received every row; "
            f"{by_name} names the column of receivers."
        )
        if "dst" in self._stated:
            return
        unused = [at for at in range(len(table.header)) if at not in self.where.values()]
        for _, cells in table.rows():
            if holders := [table.header[at] for at in unused if cells[at] == sink]:
                as_dst = option("columns", {"dst": holders[0]})
                no_dst = option("columns", {"dst": ""})
                raise table.header_error(
                    f"no column is dst, but {holders[0]!r} holds the sink's id: give {as_dst}, "
                    f"or {no_dst} if {sink!r} received it all"
                )

    def _receiver_of(self, cells: list[str]) -> str:
        """Return the id of a row's receiver, from the column dst.

        With no such column it is the one sink that the caller names, or "" if the row measures
        nothing.
        """
        if "dst" in self.where:
            return cells[self.where["dst"]]
        return "" if self._is_unmeasured(cells) else self._receiver

    def _why_no_id(self, cells: list[str]) -> str | None:
        """Return why a row with no id may be dropped, or None if a measurement would be lost."""
        if self._is_k7:
            return "which K7 writes for a mean over links"
        if self._is_unmeasured(cells):
            return "and no RSSI: such a lost packet counts against no link"
        return None

    def _is_unmeasured(self, cells: list[str]) -> bool:
        """Return whether a row gives no RSSI, no ratio and no count of packets."""
        measures = self.where.keys() & {"rssi", "pdr", "per", *COUNTS}
        return all(is_blank(cells[self.where[role]]) for role in measures)

    def _check_polarity(self) -> None:
        """Raise `InputError` if most rows fail the CRC, whose column may then mean the opposite.

        Some radios write 0 for a sound packet. A column whose meaning the caller has stated is not
        checked.
        """
        for role, other in (("crc", "crc_error"), ("crc_error", "crc")):
            if role not in self._stated and self._failed[role] > self._rows / 2:
                name, failed = self._table.header[self.where[role]], self._failed[role]
                how_many = (
                    "every row" if failed == self._rows else f"{failed:,} of {self._rows:,} rows"
                )
                as_opposite = option("columns", {other: name})
                as_now = option("columns", {role: name})
                raise InputError(
                    f"{how_many} failed the CRC, so {name} may mean the opposite. If it does, give "
                    f"{as_opposite}; if so many did fail, {as_now}"
                )

    def _passes(self, cells: list[str], judges: dict[str, int], row: int) -> bool:
        """Return whether a row's packet is sound and our own, and count it as dropped if not.

        `judges` has the index of each column that says so, such as crc. A value there that is
        neither yes nor no raises `InputError`.
        """
        for role, column in judges.items():
            cell, name = cells[column].lower(), self._table.header[column]
            passes = PASSES[role].get(cell)
            if passes is None and not is_blank(cell):
                left_out = option("columns", {role: ""})
                raise InputError(
                    f"row {row}: {name} is {cell[:40]!r}, neither yes nor no; "
                    f"{left_out} leaves the column out"
                )
            if passes is False:
                what = "of foreign packets" if role == "expected" else "that failed the CRC"
                self._dropped[f"{what} ({name} is {cell})"] += 1
                if cell not in BAD:  # those words can mean only one thing
                    self._failed[role] += 1
                return False
        return True

    def _radio(self, name: str, row: int) -> int:
        """Return the number of the radio with this id, giving the next number to a new one.

        Raise `InputError` for a blank id, for too many radios, or, in a log with no column dst, for
        a word such as "Total".
        """
        if name not in self.radios:
            if _is_no_id(name):
                raise InputError(f"row {row}: an id is missing")
            if "dst" not in self.where:  # elsewhere, such a row lacks its receiver
                check_not_a_summary(name, row)
            check_radios(len(self.radios) + 1, row)
            self.radios[name] = len(self.radios)
        return self.radios[name]

    def _channel_of(self, cell: str) -> int | None:
        """Return the index of a cell's channel, numbering a new one; None if another is wanted.

        A blank or a list of several gives `UNKNOWN_CHANNEL`. If one channel is wanted, it gives
        None instead, and the row is counted as dropped.
        """
        name = channel_name(cell)
        if name is not None:
            index = self.channels.setdefault(name, len(self.channels))
            return index if self._channel in (None, name) else None
        if self._channel is None:
            return UNKNOWN_CHANNEL
        self._dropped["whose channel is unknown, or is a list of several"] += 1
        return None

    def _measure(self, cell: str, role: str, unit: str, row: int) -> float:
        """Return a cell's number without its unit, or NaN for a blank. Percent becomes a ratio.

        Anything else raises `InputError`, which cites `role`, the column's meaning, and the `row`.
        """
        if is_blank(cell):
            return math.nan
        number = self._number(
            cell.removesuffix(unit).rstrip(), "RSSI" if role == "rssi" else role, row
        )
        # An error rate in percent is often under 1, so only its column's name can tell.
        in_percent = cell.endswith("%") or (role == "per" and self._per_in_percent)
        return number / 100 if in_percent else number

    def _why_nothing_is_left(self) -> str:
        """Word the refusal of a table in which no row could be used."""
        cause = "no link was heard: the table holds no RSSI value"
        if self._channel is not None:
            listed = some(sorted(self.channels, key=natural_key), 32) or "no single channel"
            cause = f"nothing was heard on channel {self._channel}; the file has {listed}"
        return " ".join([f"{cause}.", *self.notes]) if self.notes else cause


@functools.lru_cache(maxsize=1024)
def channel_name(cell: str) -> str | None:
    """Return one name for a channel written as 11, 11.0 or K7's [11].

    A blank, and a list of several such as [11;12], give None.
    """
    name = cell.strip("[] ")
    if is_number(name):
        return f"{rough_number(name):.12g}"
    return None if is_blank(name) or re.fullmatch(r"\d+([;, ]+\d+)+", name) else name


def _is_no_id(cell: str) -> bool:
    """Return whether a cell is blank, where "NA" and "None" count as names of radios."""
    return is_blank(cell) and cell.lower() not in ("na", "none")  # a radio may be called so
