"""Finding the rows of numbers in a file with no header, and guessing what each column is.

These are the tables that are understood. For any other, the user is asked.

    src, dst, rssi     two columns of ids, in which a sender comes up again, and received powers
    x, y               two columns of numbers, of which the first does not count packets
    id, x, y (, z)     a first column that can only be ids
    x, y, z            a first column that cannot be ids
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.headerless.clues import (
    column_numbers,
    counts_up,
    looks_like_rssi,
    rough_values,
)
from tdma_gym.files.tables.numbers import is_blank, is_number
from tdma_gym.files.tables.table import Table, is_comment_line, possible_tables, trimmed
from tdma_gym.support.arrays import Floats
from tdma_gym.support.caller import option

_SAMPLED_ROWS = 1000
# A packet counter rises in nearly all of its steps, and by one in most.
_FRACTION_RISING, _FRACTION_BY_ONE = 0.98, 0.5
_USUAL_ORDERS = (("id", "x", "y"), ("x", "y", "z"), ("src", "dst", "rssi"))

Roles = tuple[str, ...]


class Numbers(NamedTuple):
    """The rows of numbers in a text, and what stands above them."""

    table: Table
    above: list[Table]  # each earlier line as a header, once for each delimiter that splits it

    def may_have_header(self) -> bool:
        """Return whether a line above may name the columns, in words that we do not know."""
        return any(map(self._may_be_header, self.above))

    def _may_be_header(self, line: Table) -> bool:
        """Return whether a line above the numbers may name their columns.

        Any line may that is no comment. A comment must be right above, with a word for each column.
        """
        if not is_comment_line(self.table.text, line.header_row):
            return True
        is_right_above = line.header_row == self.table.header_row
        return is_right_above and len(line.header) == len(self.table.header)


def find_numbers(text: str) -> Numbers | None:
    """Return the table that starts at a text's first line of numbers, if that is near the top."""
    above: list[Table] = []
    for row, group in itertools.groupby(possible_tables(text), lambda line: line.header_row):
        splits = list(group)
        line = min(splits, key=_count_words)  # a wrong delimiter runs numbers together into words
        if _is_mostly_numbers(line) and not is_comment_line(text, row):
            return Numbers(Table(text, line.delimiter, row - 1, [""] * len(line.header)), above)
        above += splits
    return None


def table_of_array(values: np.ndarray) -> Table:
    """Return a 2-D array as a table with blank titles. An id such as 7.0 becomes 7."""

    def rows() -> Iterator[list[str]]:
        """Yield each row of the array as text."""
        for row in values:
            yield [str(value).removesuffix(".0") for value in row.tolist()]

    return Table.without_text([""] * values.shape[1], rows)


def _is_mostly_numbers(line: Table) -> bool:
    """Return whether a line has numbers, and at most one word for every two, as in id, x, y."""
    numbers = sum(map(is_number, line.header))
    return numbers > 0 and numbers >= 2 * _count_words(line)


def _count_words(line: Table) -> int:
    """Return how many cells of a line are neither numbers nor blank."""
    return sum(not (is_number(cell) or is_blank(cell)) for cell in line.header)


def guess_columns(table: Table) -> Roles:
    """Return what each column of a table with no header is, such as ("id", "x", "y").

    If that is in doubt, raise `InputError`, which asks the user to say.
    """
    sample = table.first_rows(_SAMPLED_ROWS)
    width = max((len(trimmed(cells)) for cells in sample), default=0)
    others_have_decimals = all("." in cell for cells in sample[1:] for cell in cells[:width])
    if column_numbers(table) and others_have_decimals:
        raise InputError("the first row may number the columns, or be a radio; name them: x,y")
    if len(sample) < 2:
        _refuse_damaged_start(table)
    elif width in (2, 3, 4):
        roles = _likely_roles([cells[0] for cells in sample], rough_values(sample, width))
        if roles is not None:
            return roles
    start = ", ".join(sample[0][:6])[:80] if sample else ""
    orders = " or ".join(option("columns", order) for order in _USUAL_ORDERS)
    raise InputError(
        f"no header found, and {width} columns that begin {start!r} may mean several things: "
        f"say what each column is, as in {orders} (- skips one); "
        "a matrix must be square and in dBm, or have ids and rssi in its corner"
    )


def _refuse_damaged_start(table: Table) -> None:
    """Raise `InputError` if one of the first two rows is damaged, which a sample does not tell."""
    list(itertools.islice(table.rows(), 2))


def _likely_roles(first_cells: list[str], values: Floats) -> Roles | None:
    """Return what each column is, such as ("src", "dst", "rssi"), or None if that is in doubt.

    `first_cells` is the first column as it is written, and `values` has all columns as numbers.
    """
    width = values.shape[1]
    if looks_like_rssi(values[:, -1]):
        if _may_be_ids(values[:, 0]) and _may_be_ids(values[:, 1]):
            # Were no sender to repeat, these could as well be an id, x and a negative y.
            return ("src", "dst", "rssi") if width == 3 and _repeats(first_cells) else None
        if looks_like_rssi(values[:, -2:]):
            return None  # negative coordinates, or the powers at several receivers
    if _looks_like_distances(values):
        return None
    return _roles_of_positions(first_cells, values)


def _roles_of_positions(first_cells: list[str], values: Floats) -> Roles | None:
    """Return what each column of positions is, such as ("id", "x", "y"), or None if in doubt.

    `first_cells` is the first column as it is written, and `values` has all columns as numbers.
    """
    width, first = values.shape[1], values[:, 0]
    if width == 2:
        if _is_text(first) or _is_text(values[:, 1]) or _looks_like_packet_counter(first):
            return None
        return ("x", "y")
    if _must_be_ids(first_cells, values):
        return ("id", "x", "y", "z")[:width]
    if width == 3 and not _may_be_ids(first):
        return ("x", "y", "z")
    return None


def _may_be_ids(column: Floats) -> bool:
    """Return whether a column is all text, or all whole numbers from 0."""
    return _is_text(column) or (_is_whole(column) and bool((column >= 0).all()))


def _must_be_ids(first_cells: list[str], values: Floats) -> bool:
    """Return whether the first column is names, row numbers, or rising integers beside decimals."""
    first = values[:, 0]
    if _repeats(first_cells):
        return False
    if _is_text(first) or counts_up(first_cells):
        return True
    only_digits = all(map(str.isdecimal, first_cells))
    rises = bool((np.diff(first) > 0).all())
    return only_digits and rises and not _is_whole(values[:, 1:3])


def _looks_like_distances(values: Floats) -> bool:
    """Return whether values are a symmetric square with a zero diagonal, as distances are."""
    return np.array_equal(values, values.T) and not np.diagonal(values).any()


def _looks_like_packet_counter(column: Floats) -> bool:
    """Return whether a column counts packets: it may start anywhere, wrap round, and skip some."""
    steps = np.diff(column)
    if len(steps) < 2 or (column % 1).any():
        return False
    return bool(np.mean(steps > 0) > _FRACTION_RISING and np.mean(steps == 1) > _FRACTION_BY_ONE)


def _repeats(cells: list[str]) -> bool:
    """Return whether any cell comes up twice."""
    return len(set(cells)) < len(cells)


def _is_text(column: Floats) -> bool:
    """Return whether no cell of a column was a number, so that all its values are NaN."""
    return bool(np.isnan(column).all())


def _is_whole(values: Floats) -> bool:
    """Return whether all values are whole numbers."""
    return bool((values == values.round()).all())
