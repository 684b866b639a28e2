"""A square matrix of RSSI with no ids down its side: senders down, receivers across."""

import itertools

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.file_options import NetworkFileOptions
from tdma_gym.files.deployments.headerless.clues import (
    column_numbers,
    is_reading,
    looks_like_rssi,
    numbers_from,
    rough_values,
)
from tdma_gym.files.deployments.links.matrices import checked_ids, read_rssi, survey_of_matrix
from tdma_gym.files.deployments.survey import Survey
from tdma_gym.files.tables.numbers import NumberReader
from tdma_gym.files.tables.table import Table, is_comment_line, trimmed
from tdma_gym.support.arrays import Floats
from tdma_gym.support.limits import MAX_RADIOS, check_radios

_SAMPLED_ROWS = 5


def read_square(table: Table, above: list[Table], options: NetworkFileOptions) -> Survey | None:
    """Return the powers between radios if a table with no header is a square of RSSI, or None.

    The radios' ids come from a first row that numbers the columns, or from a line right above the
    matrix. Otherwise they count from 1. `above` has the lines over the table. A square with a bad
    value or id raises `InputError`.
    """
    numbering = column_numbers(table)
    if numbering:
        first_row, _ = next(table.rows())
        table = Table(table.text, table.delimiter, first_row, numbering)
    size = _size_of_square(table)
    if size is None:
        return None
    check_radios(size)
    heading = table if numbering else _line_of_ids(table, above, size)
    ids = None if heading is None else checked_ids(trimmed(heading.header), heading)
    dbm, rows = _read_powers(table, size, options)
    return _survey(dbm, rows, ids, options)


def read_square_array(values: np.ndarray, options: NetworkFileOptions) -> Survey | None:
    """Return the powers between radios if an array is a square of RSSI, and otherwise None.

    Senders go down and receivers across, numbered from 1, and the diagonal is ignored. Too many
    radios, or an impossible power, raise `InputError`.
    """
    size = len(values)
    if size < 2 or values.shape != (size, size):
        return None
    check_radios(size)
    dbm = values.astype(float)
    if not _looks_like_matrix(dbm):
        return None
    np.fill_diagonal(dbm, np.nan)
    dbm[dbm == -np.inf] = np.nan  # no power at all: the link was not heard
    return _survey(dbm, list(range(1, size + 1)), None, options)


def _size_of_square(table: Table) -> int | None:
    """Return the number of radios if a table is a square of received powers, and otherwise None."""
    sample = table.first_rows(_SAMPLED_ROWS)
    if not sample or not _looks_like_matrix(rough_values(sample, len(table.header))):
        return None
    size = sum(1 for _ in itertools.islice(table.rows(), MAX_RADIOS + 1))
    # Empty cells at the end of a row may be links that were not heard, or no columns at all.
    least_columns, most_columns = max(len(trimmed(cells)) for cells in sample), len(table.header)
    return size if size >= 2 and least_columns <= size <= most_columns else None


def _looks_like_matrix(values: Floats) -> bool:
    """Return whether these first rows hold received powers, apart from the diagonal."""
    diagonal = np.diagonal(values)
    # The positions of two or three radios are square too, and may be negative. But a matrix has
    # one filler all along its diagonal.
    if len(values) <= 3 and len(set(diagonal[is_reading(diagonal)])) > 1:
        return False
    is_link = np.eye(len(values), values.shape[1]) == 0
    return looks_like_rssi(values[is_link])


def _line_of_ids(table: Table, above: list[Table], size: int) -> Table | None:
    """Return the line right above the matrix if it has a name for each radio, and otherwise None.

    Words between spaces, and comments, are more likely a title.
    """
    if table.delimiter == " ":
        return None
    for line in above:
        is_right_above = line.header_row == table.header_row
        fits = line.delimiter == table.delimiter and len(trimmed(line.header)) == size
        if is_right_above and fits and not is_comment_line(table.text, line.header_row):
            return line
    return None


def _read_powers(table: Table, size: int, options: NetworkFileOptions) -> tuple[Floats, list[int]]:
    """Return the matrix in dBm, with NaN for no reading, and each sender's row in the file.

    The diagonal is ignored. A row with over `size` values, or a bad number, raises `InputError`.
    """
    number = NumberReader(table.delimiter, options.decimal)
    dbm, rows = [], []
    for sender, (row, cells) in enumerate(table.rows()):
        if any(cells[size:]):
            raise InputError(f"row {row}: {len(trimmed(cells))} values, in a matrix of {size} rows")
        cells[sender] = ""  # a radio does not hear itself, whatever the diagonal says
        dbm.append(read_rssi(cells[:size], row, number))
        rows.append(row)
    number.finish()
    return np.array(dbm), rows


def _survey(
    dbm: Floats, rows: list[int], given_ids: list[str] | None, options: NetworkFileOptions
) -> Survey:
    """Return the radios and the powers that they hear, from a square matrix in dBm.

    They have the given ids, or count from 1. `rows` has each sender's row in the file, for errors.
    """
    ids = given_ids or numbers_from(1, len(dbm))
    survey = survey_of_matrix(dbm, dict(zip(ids, rows, strict=True)), ids, options)
    named = "radios numbered from 1" if given_ids is None else "rows in the order of the columns"
    survey.notes.insert(0, f"Read as a matrix of RSSI: senders down, receivers across, {named}.")
    return survey
