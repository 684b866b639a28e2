"""Matrices of RSSI: senders down, receivers across."""

import math
import re

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.file_options import LINK_ROLES, NetworkFileOptions, refuse_channel
from tdma_gym.files.deployments.links import readings
from tdma_gym.files.deployments.links.lists import check_no_power
from tdma_gym.files.deployments.survey import Survey, natural_key
from tdma_gym.files.tables.numbers import NumberReader, is_blank, rough_number
from tdma_gym.files.tables.table import Table, column_key, trimmed
from tdma_gym.files.tables.wording import refuse
from tdma_gym.support.arrays import Floats
from tdma_gym.support.limits import MAX_RADIOS, check_radios

_SAMPLED_ROWS = 20
_NEGATIVE_NUMBER = re.compile(r"[-\u2212\u2013]\d")


def is_matrix(table: Table) -> bool:
    """Return whether a table is a matrix: with RSSI in its corner, or one set of ids both ways."""
    if _header_shift(table) is not None:
        return True
    # A title may begin with "RSSI" too, but then the next row does not fit it.
    return has_rssi_corner(table) and bool(table.first_rows(1))


def has_rssi_corner(table: Table) -> bool:
    """Return whether a header begins with a name for RSSI, and has only filled cells after it."""
    names = trimmed(table.header)[1:]
    corner = column_key(table.header[0])[0]
    return corner in ("dbm", *LINK_ROLES["rssi"]) and bool(names) and all(names)


def read_matrix(table: Table, options: NetworkFileOptions) -> Survey:
    """Return the radios and their powers from a matrix of RSSI: senders down, receivers across.

    A radio's value for itself is ignored. A missing or repeated id, or a bad value, raises
    `InputError`.
    """
    shift, number = _header_shift(table) or 0, NumberReader(table.delimiter, options.decimal)
    across = trimmed(table.header)[1 - shift :]
    check_radios(len(across), table.header_row)
    # A header in another case than the rows still names the same radios.
    down = [cells[0] for cells in table.first_rows(MAX_RADIOS, shift)]
    exact, folded = set(down), {name.casefold(): name for name in down}
    across = [name if name in exact else folded.get(name.casefold(), name) for name in across]
    across = checked_ids(across, table)
    rows: dict[str, int] = {}
    dbm = []
    for row, (name, *cells) in table.rows(spare=shift):
        if not name:
            raise InputError(f"row {row}: an id is missing")
        if rows.setdefault(name, row) != row:
            raise InputError(f"row {row}: duplicate id {name!r}, first in row {rows[name]}")
        check_radios(len(rows), row)
        own = ["" if name == other else cell for other, cell in zip(across, cells, strict=False)]
        dbm.append(read_rssi(own, row, number))
    number.finish()
    return survey_of_matrix(np.array(dbm).reshape(len(rows), len(across)), rows, across, options)


def read_rssi(cells: list[str], row: int, number: NumberReader) -> Floats:
    """Return the dBm in the cells of one row, with NaN for a blank."""
    return np.array([math.nan if is_blank(cell) else number(cell, "RSSI", row) for cell in cells])


def checked_ids(across: list[str], table: Table) -> list[str]:
    """Return the ids in a header, or raise `InputError` if one is empty or stands twice."""
    if not all(across):
        raise table.header_error("an id is missing")
    if len(set(across)) < len(across):
        twice = next(name for name in across if across.count(name) > 1)
        raise table.header_error(f"duplicate id {twice!r}")
    return across


def survey_of_matrix(
    dbm: Floats, rows: dict[str, int], across: list[str], options: NetworkFileOptions
) -> Survey:
    """Return the radios, and the powers that they hear, from a matrix of RSSI.

    If only some radios have a column, they are the sinks. Codes for no reading, such as 127, are
    dropped. An impossible power, no power at all, or an option that does not suit a matrix raises
    `InputError`.

    Args:
        dbm: (senders, receivers), with NaN where nothing was heard.
        rows: Each sender's id, with its row in the file.
        across: Each receiver's id.
        options: What the caller says about the file.
    """
    refuse_channel("a matrix", options.channel)
    refuse("a matrix", units=options.units)
    check_no_power(options.tx_power_dbm)
    ids = sorted({*rows, *across}, key=natural_key)
    check_radios(len(ids))
    marked = readings.find_markers(dbm, options.sensitivity_mw)
    audible = ~np.isnan(dbm) & ~marked
    wrong = audible & ~readings.is_possible(dbm)
    if wrong.any():
        sender, receiver = np.unravel_index(wrong.argmax(), wrong.shape)
        cause = readings.impossible_cause(dbm[sender, receiver])
        raise InputError(f"row {list(rows.values())[sender]}: {cause}")
    if not audible.any():
        raise InputError("no link was heard: the table holds no RSSI value")
    index_of = {name: index for index, name in enumerate(ids)}
    senders = np.array([index_of[name] for name in rows])
    heard = {
        index_of[name]: (senders[hears], readings.milliwatts(column[hears]))
        for name, column, hears in zip(across, dbm.T, audible.T, strict=True)
    }
    survey = Survey(ids, heard=heard, notes=readings.marker_notes(dbm[marked]))
    if len(across) < len(ids):  # only some radios listen: those are the sinks
        others = {name: index for index, name in enumerate(rows) if index_of[name] not in heard}
        if len(ids) == len(rows) and not audible[list(others.values())].any():
            name = next(iter(others))
            raise InputError(f"row {rows[name]}: {name!r} has no column and no value; remove it")
        survey.sinks = [index_of[name] for name in across]
        survey.notes.append("Only some radios have a column, so those are the sinks.")
    return survey


def _header_shift(table: Table) -> int | None:
    """Return how many cells a matrix's header lacks: 0 with a corner, and 1 with none.

    The result is None unless the header's ids all head rows too, and the values may be RSSI.
    """
    header = [name.casefold() for name in trimmed(table.header)]
    if any(rough_number(name) < 0 for name in header):  # these are readings, not ids
        return None
    for shift in (0, 1) if table.delimiter == " " else (0,):
        across = set(header[1 - shift :])
        if len(across) < 2 or _is_positive(table, shift) or not _heads_rows(across, table, shift):
            continue
        # Between spaces, a missing corner and a blank diagonal would move every value by one.
        if table.delimiter == " " and header[0] not in across and _heads_rows({header[0]}, table):
            return 1
        if _NEGATIVE_NUMBER.search(table.text):
            return shift
    return None


def _is_positive(table: Table, shift: int) -> bool:
    """Return whether the first rows have more positive values than negative ones, unlike RSSI.

    Positions with no header can match ids by chance. The first column, and codes for no reading
    such as 127, are not counted. Rows have `shift` more cells than the header.
    """
    values = np.array(
        [rough_number(c) for cells in table.first_rows(_SAMPLED_ROWS, shift) for c in cells[1:]]
    )
    positive = np.count_nonzero((values > 0) & ~np.isin(values, readings.MARKERS))
    return bool(positive > np.count_nonzero(values < 0))


def _heads_rows(names: set[str], table: Table, shift: int = 0) -> bool:
    """Return whether each of these names, in lower case, is the first cell of some row.

    Rows have `shift` more cells than the header. It is False if a damaged row comes first.
    """
    missing = set(names)
    try:
        for count, (_, cells) in enumerate(table.rows(spare=shift)):
            missing.discard(cells[0].casefold())
            if not missing or count > MAX_RADIOS:
                break
    except InputError:
        return False
    return not missing
