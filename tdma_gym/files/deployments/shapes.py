"""Which shape a deployment's file has, and which reader takes it.

Where no reader does, the refusal says what was found, what is missing, and which option helps.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.doubts import names_parents, tells_of_delivery
from tdma_gym.files.deployments.file_options import NEEDED, DeploymentColumns, NetworkFileOptions
from tdma_gym.files.deployments.headerless.guessing import (
    find_numbers,
    guess_columns,
    table_of_array,
)
from tdma_gym.files.deployments.headerless.matrix import read_square, read_square_array
from tdma_gym.files.deployments.links.lists import read_link_list
from tdma_gym.files.deployments.links.matrices import has_rssi_corner, is_matrix, read_matrix
from tdma_gym.files.deployments.links.tossim import is_tossim, read_tossim
from tdma_gym.files.deployments.positions.table import read_positions
from tdma_gym.files.deployments.survey import Survey
from tdma_gym.files.tables import records
from tdma_gym.files.tables.roles import needing
from tdma_gym.files.tables.table import Table, find_table, possible_tables
from tdma_gym.files.tables.wording import beginning, refuse, some
from tdma_gym.support.caller import option

_NEEDS = "positions need x, y or lat, lon; links need src, dst, rssi"
_MOST_UNNAMED_COLUMNS = 4  # id, x, y and z. An array of 2 or 3 longer rows lies on its side
_SAMPLED_LINES = 20  # under a header, among which its first row is sought


def survey_of_text(text: str, options: NetworkFileOptions) -> Survey:
    """Return the radios that a text describes, with their positions or measured powers.

    It may be a table of positions or links, a matrix, or TOSSIM's gains. Anything else raises
    `InputError`.
    """
    refuse("a table", variable=options.variable)
    columns = options.columns
    if columns.order:
        return _read_in_order(text, options)
    if table := _find_header(text, columns):
        return _read_table(table, options)
    if table := find_table(text, is_tossim):
        return read_tossim(table, options)
    if columns.named:
        raise _no_table_error(text, columns)
    if table := find_table(text, is_matrix):
        return read_matrix(table, options)
    if numbers := find_numbers(text):
        if survey := read_square(numbers.table, numbers.above, options):
            return survey
        if not numbers.may_have_header():
            return _read_unnamed(numbers.table, options)
    raise _no_table_error(text, columns)


def survey_of_json(document: Any, options: NetworkFileOptions) -> Survey:
    """Return the radios' positions or powers in GeoJSON, or in JSON's list of records or rows.

    Raise `InputError` if there is no such list, or there are several and `options` picks none.
    """
    if records.is_geojson(document):
        refuse("GeoJSON", variable=options.variable)
        units = options.units or "degrees"
        table, notes = records.table_of_points(document, units == "degrees")
        survey = _read_table(table, dataclasses.replace(options, units=units))
        survey.notes += notes
        return survey
    lists = records.lists_in(document)
    if not lists:
        keys = f", only the keys {some(list(document))}" if isinstance(document, dict) else ""
        raise InputError(f'this JSON has no "format" key and no list of records or rows{keys}')
    readable = [
        name
        for name, items in lists.items()
        if isinstance(items[0], list) or options.columns.kind_of(records.table_of_records(items))
    ]
    name, notes = _choose_part(lists, readable, options.variable)
    items = lists[name]
    if isinstance(items[0], dict):
        survey = _read_table(records.table_of_records(items), options)
    else:
        survey = _read_json_rows(items, options)
    survey.notes += notes
    return survey


def survey_of_variables(variables: dict[str, np.ndarray], options: NetworkFileOptions) -> Survey:
    """Return the radios' positions or powers in a .mat file's variables.

    They are in vectors that are named like columns, or in one array. Raise `InputError` if there is
    no array, or there are several and `options` picks none.
    """
    arrays = {name: array for name, array in variables.items() if array.size > 1}
    if not arrays:
        raise InputError(
            "the .mat file has no plain array of numbers; cells and structs are unread"
        )
    vectors = {name: array.ravel() for name, array in arrays.items() if array.size in array.shape}
    if options.variable is None and options.columns.kind_of(Table.without_text(list(vectors))):
        return _read_vectors(vectors, list(variables), options)
    matrices = [name for name in arrays if name not in vectors]
    name, notes = _choose_part(arrays, matrices, options.variable)
    survey = survey_of_array(arrays[name], options)
    survey.notes += notes
    return survey


def survey_of_array(array: np.ndarray, options: NetworkFileOptions) -> Survey:
    """Return the radios' positions or powers in an array, or raise `InputError`.

    It may have named fields, be a square of RSSI, or have columns with no names. An array of 2 or 3
    long rows is transposed.
    """
    if array.dtype.names and array.ndim == 1:
        table = Table.without_text(list(array.dtype.names), lambda: map(_cells_of_record, array))
        return _read_table(table, options)
    if array.ndim != 2 or array.dtype.kind not in "iuf" or not array.size:
        raise InputError(
            f"the array holds {array.dtype} in the shape {array.shape}; positions need numbers in "
            "the shape (radios, 2 or 3), and RSSI in the shape (radios, radios)"
        )
    if not options.columns.order and (survey := read_square_array(array, options)):
        return survey
    most_columns = max(_MOST_UNNAMED_COLUMNS, len(options.columns.order))
    is_transposed = len(array) in (2, 3) and array.shape[1] > most_columns
    survey = _read_unnamed(table_of_array(array.T if is_transposed else array), options)
    if is_transposed:
        survey.notes.append("The array was transposed, to give each radio a row.")
    return survey


def _read_vectors(
    vectors: dict[str, np.ndarray], all_names: list[str], options: NetworkFileOptions
) -> Survey:
    """Return the radios' positions or powers in vectors that are named like a table's columns.

    A note lists which of `all_names` are left out. Vectors that differ in length raise
    `InputError`.
    """
    named = Table.without_text(list(vectors))
    used = [named.header[index] for index in options.columns.roles_in(named).values()]
    if len({len(vectors[name]) for name in used}) > 1:
        raise InputError(f"the variables {some(used)} differ in length")
    # These give no power, but the reader compares them with the network that it makes.
    doubted = [
        name
        for name, vector in vectors.items()
        if name not in used and len(vector) == len(vectors[used[0]])
        if names_parents(name) or tells_of_delivery(name)
    ]
    header = [*used, *doubted]
    # As objects, since one array of floats would round ids of 64 bits.
    values = np.column_stack([vectors[name].astype(object) for name in header])
    survey = _read_table(Table.without_text(header, table_of_array(values).records), options)
    others = [name for name in all_names if name not in used]
    left_out = f", and not from {some(others)}" if others else ""
    survey.notes.append(f"Read from the variables {some(used)}{left_out}.")
    return survey


def _cells_of_record(record: np.void) -> list[str]:
    """Return one record of a structured array as the cells of a row."""
    values = (v.decode("latin-1") if isinstance(v, bytes) else v for v in record.tolist())
    return [records.cell_of(value) for value in values]


def _choose_part(
    parts: Mapping[str, object], readable: list[str], wanted: str | None
) -> tuple[str, list[str]]:
    """Return the name of the variable or JSON list to read among `parts`, and a note on the rest.

    It is the `wanted` one, or else the only `readable` one. Any doubt raises `InputError`.
    """
    names = list(parts)
    if wanted is not None and wanted not in names:
        raise InputError(f"it has nothing under {wanted!r}, only {some(names)}")
    if wanted is None:
        possible = readable or names
        if len(possible) > 1:
            raise InputError(f"it holds {some(possible)}; {option('variable', 'NAME')} picks one")
        wanted = possible[0]
    others = [name for name in names if name != wanted]
    return wanted, [f"Read from {wanted!r}, and not from {some(others)}."] if others else []


def _read_json_rows(rows: list[list[Any]], options: NetworkFileOptions) -> Survey:
    """Return the radios' positions or powers in JSON's list of lists.

    That is a square of RSSI, or columns with no names. Rows of unequal length raise `InputError`.
    """
    width = len(rows[0])
    uneven = [number for number, row in enumerate(rows, 1) if len(row) != width]
    if uneven:
        raise InputError(f"row {uneven[0]}: it does not have {width} values, as the first row has")
    table = Table.without_text([""] * width, lambda: (list(map(records.cell_of, r)) for r in rows))
    if not options.columns.order and (survey := read_square(table, [], options)):
        return survey
    return _read_unnamed(table, options)


def _read_table(table: Table, options: NetworkFileOptions) -> Survey:
    """Return the radios' positions or measured links in a table, as its header shows.

    Raise `InputError` if it lacks the columns for either, or the caller lists them by position.
    """
    if options.columns.order and table.header != list(options.columns.order):
        by_name = option("columns", {"x": "NAME", "y": "NAME"})
        raise InputError(f"the columns have names; give their roles, as in {by_name}")
    kind = options.columns.kind_of(table)
    if kind is None:
        raise _lacking_columns_error(table, options.columns)
    return read_link_list(table, options) if kind == "links" else read_positions(table, options)


def _read_unnamed(table: Table, options: NetworkFileOptions) -> Survey:
    """Return the radios' positions or links in a table with no header.

    The caller lists what each column is, or else that is guessed and noted. Raise `InputError` if
    the guess is in doubt, the list has the wrong length, or the caller gives titles.
    """
    if options.columns.named:
        in_order = option("columns", ["id", "x", "y"])
        raise InputError(f"the columns have no names; list their roles, as in {in_order}")
    roles, width = options.columns.order, len(table.header)
    if roles and len(roles) != width:
        raise InputError(f"{option('columns')} lists {len(roles)} columns, but there are {width}")
    header = list(roles or guess_columns(table))
    notes = []
    if not roles:
        notes.append(
            f"With no header, the columns were read as {', '.join(header)} ({option('columns')})."
        )
    header += [""] * (width - len(header))
    named = Table(table.text, table.delimiter, table.header_row, header, table.records)
    survey = _read_table(named, options)
    survey.notes[:0] = notes
    return survey


def _read_in_order(text: str, options: NetworkFileOptions) -> Survey:
    """Return the radios' positions or links in a text whose columns the caller lists in order.

    An example is id, x, y. A list with no coordinate and no rssi raises `InputError`.
    """
    measures = ("x", "y", "lat", "lon", "rssi")
    if not options.columns.stated.intersection(measures):
        raise InputError(
            f"{option('columns')} must list x and y, lat and lon, or src, dst and rssi"
        )
    table, notes = options.columns.rows_in_order(text, measures)
    survey = _read_unnamed(table, options)
    survey.notes += notes
    return survey


def _find_header(text: str, columns: DeploymentColumns) -> Table | None:
    """Return the table of positions or links in a text, found by its header, or None.

    A title such as "Positions as x and y" has the names too, but no numbers under it.
    """
    doubtful = []
    for table in filter(columns.kind_of, possible_tables(text)):
        if _has_digit("".join(cell for cells in table.first_rows(1) for cell in cells)):
            return table
        doubtful.append(table)
    for table in doubtful:  # its first row is at fault, and reading it will say how
        end = table.header_row + _SAMPLED_LINES
        below = text.split("\n", end)[table.header_row : end]
        first = next((line for line in below if line.strip() and line[0] != "#"), "0")
        if table.delimiter != " " or _has_digit(first):
            return table
    return None


def _has_digit(text: str) -> bool:
    """Return whether any character of the text is a digit."""
    return any(map(str.isdigit, text))


def _no_table_error(text: str, columns: DeploymentColumns) -> InputError:
    """Return the `InputError` for a text that no reader takes, about its likeliest header."""
    for line in possible_tables(text):
        if line.delimiter == " " and has_rssi_corner(line) and not columns.named:
            try:
                next(line.rows(), None)
            except InputError as error:
                return error
    if header := columns.likeliest_header(text):
        return _lacking_columns_error(header, columns)
    in_order = option("columns", ["id", "x", "y"])
    return InputError(
        f"no header found in the first rows, which begin {beginning(text)!r}: {_NEEDS}; a matrix "
        f"needs rssi in its corner; {in_order} says what columns with no header are"
    )


def _lacking_columns_error(table: Table, columns: DeploymentColumns) -> InputError:
    """Return the `InputError` that says which columns a table lacks, and how to name them."""
    roles = columns.roles_in(table).keys()
    choices = [(kind, needed) for kind, sets in NEEDED.items() for needed in sets]
    kind, needed = max(choices, key=lambda choice: len(roles & set(choice[1])) / len(choice[1]))
    missing = [role for role in needed if role not in roles]
    if not missing:
        mixed = f"{option('columns')} mixes the roles of positions with those of links"
        cause = mixed if columns.named else "no numbers right under them"
    elif len(missing) == len(needed):
        by_name = option("columns", {"x": "NAME", "y": "NAME"})
        cause = f"{_NEEDS}; say which they are, as in {by_name}"
    else:
        cause = needing(kind, missing)
    if "dst" in missing:
        sinks = option("sinks", python='sinks=["ID"]')
        cause += f". The log of one receiver needs no dst: name that receiver with {sinks}"
    return columns.refusal(table, cause)
