"""What numbers look like: received powers, or a plain count of rows or columns."""

import numpy as np

from tdma_gym.files.deployments.links.readings import MARKERS
from tdma_gym.files.tables.numbers import rough_number
from tdma_gym.files.tables.table import Table, trimmed
from tdma_gym.support.arrays import Bools, Floats

_WEAKEST_DBM, _STRONGEST_DBM = -250, -20
_FRACTION_IN_RANGE = 0.7  # values are received powers if more than this fraction could be


def rough_values(rows: list[list[str]], width: int) -> Floats:
    """Return the first `width` cells of each row as numbers, with NaN for each that is none."""
    return np.array([[rough_number(cell) for cell in cells[:width]] for cells in rows])


def is_reading(values: Floats) -> Bools:
    """Return which values are numbers, and not what a radio writes when it has heard nothing."""
    return np.isfinite(values) & ~np.isin(values, MARKERS)


def looks_like_rssi(values: Floats) -> bool:
    """Return whether over 70% of the values lie from -250 to -20, as powers in dBm do.

    NaN, and the 0, -1 and 127 that radios write for no reading, are not counted.
    """
    readings = values[is_reading(values)]
    in_range = (readings >= _WEAKEST_DBM) & (readings <= _STRONGEST_DBM)
    return int(in_range.sum()) > _FRACTION_IN_RANGE * len(readings)


def numbers_from(start: int, count: int) -> list[str]:
    """Return `count` successive whole numbers from `start`, as text."""
    return [str(number) for number in range(start, start + count)]


def counts_up(cells: list[str]) -> bool:
    """Return whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return cells in (numbers_from(0, len(cells)), numbers_from(1, len(cells)))


def column_numbers(table: Table) -> list[str] | None:
    """Return a text's first row if it numbers the columns, as in a saved data frame, or None."""
    rows = table.first_rows(1)
    first = trimmed(rows[0]) if rows else []
    is_text = table.records is None
    return first if is_text and first and counts_up(first) else None
