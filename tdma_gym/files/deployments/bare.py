"""Numbers with no header. They are read only where their shape allows one meaning."""

import itertools
from collections.abc import Iterator

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.links.matrices import checked_ids, read_rssi, survey_of_matrix
from tdma_gym.files.deployments.links.readings import MARKERS
from tdma_gym.files.deployments.options import Options
from tdma_gym.files.deployments.survey import Survey
from tdma_gym.files.tables.numbers import NumberReader, is_blank, is_number, rough_number
from tdma_gym.files.tables.table import Table, is_comment_line, possible_tables, trimmed
from tdma_gym.support.arrays import Floats
from tdma_gym.support.limits import MAX_RADIOS, check_radios

_SAMPLED_ROWS = 1000
_HOW_TO_SAY = (
    "say what each column is, as in --columns id,x,y or x,y,z or src,dst,rssi (- skips one); "
    "a matrix must be square and in dBm, or have ids and rssi in its corner"
)


def find_numbers(text: str) -> tuple[Table, list[Table]] | None:
    """The table from the first row of numbers on, and the ways to split the lines above it."""
    above: list[Table] = []
    for row, group in itertools.groupby(possible_tables(text), lambda line: line.header_row):
        splits = list(group)
        line = min(splits, key=_words)
        numbers = sum(map(is_number, line.header))
        if numbers >= max(1, 2 * _words(line)) and not is_comment_line(text, row):
            return Table(text, line.delimiter, row - 1, [""] * len(line.header)), above
        above += splits
    return None


def _words(line: Table) -> int:
    return sum(not (is_number(cell) or is_blank(cell)) for cell in line.header)


def read_square(table: Table, above: list[Table], options: Options) -> Survey | None:
    """A square matrix of RSSI with no ids down its side, or None if the table is not one."""
    heading = None
    if labels := _numbered_header(table):
        heading = table = Table(table.text, table.delimiter, next(table.rows())[0], labels)
    sample = table.first_rows(5)
    if not sample or not _holds_rssi(_rough(sample, len(table.header)), square=True):
        return None
    size = sum(1 for _ in itertools.islice(table.rows(), MAX_RADIOS + 1))
    widest = max(len(trimmed(cells)) for cells in sample)
    if size < 2 or not widest <= size <= len(table.header):
        return None
    check_radios(size)
    heading = heading or next((line for line in above if _names_radios(line, table, size)), None)
    across = None if heading is None else checked_ids(trimmed(heading.header), heading)
    number, rows, dbm = NumberReader(table.delimiter, options.decimal), [], []
    for index, (row, cells) in enumerate(table.rows()):
        if any(cells[size:]):
            raise InputError(f"row {row}: {len(trimmed(cells))} values, in a matrix of {size} rows")
        cells[index] = ""
        rows.append(row)
        dbm.append(read_rssi(cells[:size], row, number))
    number.finish()
    return _survey_of_square(np.array(dbm), rows, across, options)


def _numbered_header(table: Table) -> list[str] | None:
    """The first row, if it counts the columns as a data frame does."""
    first = [cell for cells in table.first_rows(1) for cell in trimmed(cells)]
    counts = first in (_numbers_from(0, len(first)), _numbers_from(1, len(first)))
    return first if first and counts and table.records is None else None


def _names_radios(line: Table, table: Table, size: int) -> bool:
    """Words between spaces, and comments, are more likely a title."""
    return (
        line.header_row == table.header_row
        and line.delimiter == table.delimiter != " "
        and len(trimmed(line.header)) == size
        and not is_comment_line(table.text, line.header_row)
    )


def read_square_array(values: np.ndarray, options: Options) -> Survey | None:
    """As `read_square`, from an array."""
    size = len(values)
    if size < 2 or values.shape != (size, size):
        return None
    check_radios(size)
    dbm = values.astype(float)
    if not _holds_rssi(dbm, square=True):
        return None
    np.fill_diagonal(dbm, np.nan)
    dbm[dbm == -np.inf] = np.nan
    return _survey_of_square(dbm, list(range(1, size + 1)), None, options)


def rows_of(values: np.ndarray) -> Table:
    """A table with a blank header. Whole numbers lose their .0, since they may be ids."""

    def rows() -> Iterator[list[str]]:
        for row in values:
            yield [str(value).removesuffix(".0") for value in row.tolist()]

    return Table("", "", 0, [""] * values.shape[1], rows)


def guess_columns(table: Table) -> tuple[str, ...]:
    """The role of each column, or an error that asks."""
    sample = table.first_rows(_SAMPLED_ROWS)
    width = max((len(trimmed(cells)) for cells in sample), default=0)
    only_first_is_whole = all("." in cell for cells in sample[1:] for cell in cells[:width])
    if _numbered_header(table) and only_first_is_whole:
        raise InputError("the first row may number the columns, or be a radio; name them: x,y")
    if len(sample) < 2:
        list(itertools.islice(table.rows(), 2))  # a damaged row has its own message
    elif width in (2, 3, 4):
        values = _rough(sample, width)
        roles = _roles([cells[0] for cells in sample], values)
        if roles is not None:
            return roles
    start = ", ".join(sample[0][:6])[:80] if sample else ""
    raise InputError(
        f"no header found, and {width} columns that begin {start!r} may mean several things: "
        + _HOW_TO_SAY
    )


def _roles(first: list[str], values: Floats) -> tuple[str, ...] | None:
    count, width = values.shape
    is_text = np.array([np.isnan(column).all() for column in values.T])
    is_whole = np.array([(column == column.round()).all() for column in values.T])
    may_be_ids = is_text | (is_whole & (values >= 0).all(axis=0))
    distinct = len(set(first)) == count
    if _holds_rssi(values[:, -1:], square=False):
        if width == 3 and may_be_ids[:2].all() and not distinct:
            return ("src", "dst", "rssi")
        if may_be_ids[:2].all() or _holds_rssi(values[:, -2:], square=False):
            return None
    if count == width and not np.diagonal(values).any() and np.array_equal(values, values.T):
        return None  # distances, or path losses
    if width == 2:
        return None if is_text.any() or _counts_rows(values[:, 0]) else ("x", "y")
    counts_up = first in (_numbers_from(0, count), _numbers_from(1, count))
    stands_out = may_be_ids[0] and not is_whole[1:3].all() and (np.diff(values[:, 0]) > 0).all()
    if distinct and (is_text[0] or counts_up or (stands_out and all(map(str.isdecimal, first)))):
        return ("id", "x", "y", "z")[:width]
    if width == 3 and not may_be_ids[0]:
        return ("x", "y", "z")
    return None


def _counts_rows(column: Floats) -> bool:
    """Like the numbers of packets, which may start anywhere, wrap round, and skip the lost."""
    steps = np.diff(column)
    if len(steps) < 2 or (column % 1).any():
        return False
    rises, by_one = np.mean(steps > 0), np.mean(steps == 1)
    return bool(rises > 0.98 and by_one > 0.5)


def _rough(sample: list[list[str]], width: int) -> Floats:
    return np.array([[rough_number(cell) for cell in cells[:width]] for cells in sample])


def _holds_rssi(values: Floats, square: bool) -> bool:
    """Whether the values are mostly received powers. A square's diagonal does not count."""
    given = np.isfinite(values) & ~np.isin(values, MARKERS)
    if square:
        if len(values) <= 3 and len(set(np.diagonal(values)[np.diagonal(given)])) > 1:
            return False  # a few negative coordinates
        np.fill_diagonal(given, False)
    return np.count_nonzero(given & (values <= -20) & (values >= -250)) > 0.7 * given.sum()


def _numbers_from(start: int, count: int) -> list[str]:
    return [str(number) for number in range(start, start + count)]


def _survey_of_square(
    dbm: Floats, rows: list[int], across: list[str] | None, options: Options
) -> Survey:
    ids = across or _numbers_from(1, len(dbm))
    survey = survey_of_matrix(dbm, dict(zip(ids, rows, strict=True)), ids, options)
    named = "radios numbered from 1" if across is None else "rows in the order of the columns"
    survey.notes.insert(0, f"Read as a matrix of RSSI: senders down, receivers across, {named}.")
    return survey
