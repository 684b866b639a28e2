"""Tables of positions, with optional cluster and sink columns."""

import itertools
from typing import NamedTuple

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.doubts import names_parents, tells_of_delivery, unused_delivery_note
from tdma_gym.files.deployments.file_options import (
    METRES,
    POSITION_ROLES,
    NetworkFileOptions,
    refuse_channel,
)
from tdma_gym.files.deployments.positions.earth import extent, group_of_degrees, project, read_angle
from tdma_gym.files.deployments.survey import Survey, check_not_a_summary
from tdma_gym.files.tables.numbers import NumberReader, is_blank
from tdma_gym.files.tables.roles import unused_notes
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.files.tables.wording import refuse
from tdma_gym.support.arrays import Floats
from tdma_gym.support.caller import option
from tdma_gym.support.limits import MAX_RADIOS, check_radios

Rows = dict[int, list[str]]  # each row's cells, by its number in the file
_DEGREES = ("deg", "degree", "degrees")
_UNITS_OF_ANGLES = (None, "wgs84", "dd", "n", "e", *_DEGREES)  # in a title such as `lat (N)`
# Where x and y look like degrees, a site narrower than the first is refused, and one narrower
# than the second gets a note.
_SURELY_DEGREES_SPAN, _PERHAPS_DEGREES_SPAN = 1, 5
_ADDRESSES = ("networkaddress", "deviceid", "deveui", "eui64", "uid", "hostname", "address")
_YES = {"1", "1.0", "true", "yes", "y", "x", "sink", "head", "gateway", "wahr", "vrai"}
_NO = {"", "0", "0.0", "false", "no", "n", "node", "sensor", "falsch", "faux"}


class _RadioRows(NamedTuple):
    """A table of positions, with the index of each role's column and the row of each radio."""

    table: Table
    where: dict[str, int]
    rows: Rows


def read_positions(table: Table, options: NetworkFileOptions) -> Survey:
    """Return the radios in a table of positions, in metres, with any sinks and clusters marked.

    A bad row, or an option that applies only to measured links, raises `InputError`.
    """
    refuse_channel("a table without channels", options.channel)
    refuse("a table of positions", rssi_only=options.rssi_only)
    where = _columns(table, options)
    rows = dict(itertools.islice(table.rows(), MAX_RADIOS + 1))
    if not rows:
        raise table.header_error("there are no rows under the header")
    check_radios(len(rows), max(rows))
    notes: list[str] = []
    radios = _RadioRows(table, where, rows)
    ids = _ids(radios, notes)
    number = NumberReader(table.delimiter, options.decimal)
    read_metres = _positions_on_earth if "lat" in where else _positions_on_plane
    positions = read_metres(radios, number, options.units, notes)
    number.finish()
    survey = Survey(ids, positions, rows=list(rows), notes=notes)
    columns = {role: [cells[at] for cells in rows.values()] for role, at in where.items()}
    overruled = _read_sinks_and_clusters(survey, columns)
    used = {at for role, at in where.items() if role not in overruled}
    if "id" not in where and (stand_in := _stand_in_for_id(radios)) is not None:
        used.add(stand_in)
    _note_unused(survey, table, used, rows)
    return survey


def _note_unused(survey: Survey, table: Table, used: set[int], rows: Rows) -> None:
    """Add notes to `survey` on the columns that are not `used`.

    A column of parents or next hops is also stored in `survey.parents`, to compare with the sinks.
    """
    survey.notes += unused_notes(table, used)
    for at, title in enumerate(table.header):
        if at in used:
            continue
        cells = [row[at] for row in rows.values()]
        if names_parents(title):
            pairs = zip(survey.ids, cells, strict=True)
            survey.parents[title] = [(name, cell) for name, cell in pairs if not is_blank(cell)]
        elif tells_of_delivery(title, cells):
            remedy = "a list of links can give delivery ratios, but a table of positions cannot"
            survey.notes.append(unused_delivery_note(title, remedy))


def _columns(table: Table, options: NetworkFileOptions) -> dict[str, int]:
    """Return the index of each column of a table of positions, under "id", "x", "lat" and so on.

    Of x, y and lon, lat one pair is kept, and x and y in degrees become lon and lat. Beside lon and
    lat, a column of altitudes is z. A title that stands twice raises `InputError`.
    """
    spellings = options.columns.spellings(table, POSITION_ROLES)
    found, named = table.columns(spellings).keys(), options.columns.named
    wants_degrees = options.units == "degrees" or any(map(named.get, ("lat", "lon")))
    if found >= {"lat", "lon"} and (wants_degrees or not found >= {"x", "y"}):
        spellings |= {"x": (), "y": (), "z": spellings["z"] + spellings["alt"], "alt": ()}
        return table.unique_columns(spellings)
    where = table.unique_columns(spellings | {"lat": (), "lon": (), "alt": ()})
    units = {column_key(table.header[where[axis]])[1] or options.units for axis in "xy"}
    if units <= set(_DEGREES):
        where["lon"], where["lat"] = where.pop("x"), where.pop("y")
    return where


def _ids(radios: _RadioRows, notes: list[str]) -> list[str]:
    """Return the radios' ids: from the column id, another that names them, or counted from 1.

    With no column id, `notes` gains where they come from. An id that is missing, repeated or a word
    such as "Total" raises `InputError`.
    """
    table, where, rows = radios
    column = where.get("id")
    if column is None:
        column = _stand_in_for_id(radios)
        if column is None:
            notes.append("No column is named id, so ids come from the rows' order, from 1.")
            return [str(index + 1) for index in range(len(rows))]
        notes.append(
            f"No column is named id, so ids come from the column {table.header[column]!r}."
        )
    first_in: dict[str, int] = {}
    for row, cells in rows.items():
        name = cells[column]
        if not name:
            raise InputError(f"row {row}: the id is missing")
        check_not_a_summary(name, row)
        if first_in.setdefault(name, row) != row:
            by_name = option("columns", {"id": "NAME"})
            hint = "" if "id" in where else f"; {by_name} names the column of ids"
            raise InputError(
                f"row {row}: duplicate id {name!r}, first in row {first_in[name]}{hint}"
            )
    return list(first_in)


def _stand_in_for_id(radios: _RadioRows) -> int | None:
    """Return the index of the column that names the radios where none is called id, or None.

    It is the first column if that has a title and no other use, but one of addresses if the first
    repeats. In JSON, it can only be one of addresses.
    """
    table, where, rows = radios
    address = table.columns({"id": _ADDRESSES}).get("id")
    if table.records is not None:  # JSON's fields have no order
        return address
    if table.header[0] in ("", "-") or 0 in where.values():
        return None
    repeats = len({cells[0] for cells in rows.values()}) < len(rows)
    return address if repeats and address is not None else 0


def _positions_on_plane(
    radios: _RadioRows, number: NumberReader, units: str | None, notes: list[str]
) -> Floats:
    """Return the positions in metres from the columns x, y and any z.

    Raise `InputError` if the units disagree, or x and y have none and look like degrees. A milder
    doubt about that is added to `notes`.
    """
    table, where, rows = radios
    stated = {axis: _unit(table, where[axis], units) for axis in "xyz" if axis in where}
    scales = [METRES[unit or "m"] for unit in stated.values()]
    bare = [axis for axis, unit in stated.items() if unit is None]
    if bare and set(scales) != {1.0}:
        raise table.header_error(f"{bare[0]} has no unit, but another axis has one")
    points = np.array(
        [[number(cells[where[axis]], axis, row) for axis in stated] for row, cells in rows.items()]
    )
    group = group_of_degrees(points) if "x" in bare and "y" in bare else None
    if group is None:
        return points * scales
    span, (x, y) = extent(group), group[0]
    in_degrees = option("units", "degrees")
    if span < _SURELY_DEGREES_SPAN:
        swapped = option("columns", {"lat": "x", "lon": "y"})
        raise InputError(
            f"x and y look like degrees: most lie within {span:.2g} of {x:g}, {y:g}. "
            f"Give {in_degrees} if x is the longitude and y the latitude "
            f"({swapped} for the other way round), or {option('units', 'm')} if they are metres"
        )
    if span < _PERHAPS_DEGREES_SPAN:
        notes.append(f"x and y were read as metres; if they are degrees, give {in_degrees}.")
    return points * scales


def _positions_on_earth(
    radios: _RadioRows, number: NumberReader, units: str | None, notes: list[str]
) -> Floats:
    """Return the positions in metres from longitude and latitude, with heights if all have one.

    The metres are east and north of the middle radio, and a note says so. Raise `InputError` for a
    unit other than degrees, a bad angle, or a radio over 500 km from the middle.
    """
    table, where, rows = radios
    if units not in (None, "degrees"):
        raise InputError(f"{option('units', units)} does not apply to latitude and longitude")
    for axis in ("lon", "lat"):
        if column_key(table.header[where[axis]])[1] not in _UNITS_OF_ANGLES:
            raise table.header_error(f"{table.header[where[axis]]!r} must be in degrees")
    axes = {"longitude": where["lon"], "latitude": where["lat"]}
    degrees = [
        [read_angle(cells[column], axis, row, number) for axis, column in axes.items()]
        for row, cells in rows.items()
    ]
    positions, note = project(np.array(degrees), list(rows))
    notes.append(note)
    if "z" not in where:
        return positions
    heights = {row: cells[where["z"]] for row, cells in rows.items()}
    if missing := sum(map(is_blank, heights.values())):
        notes.append(f"Heights are left out, since {missing} of the {len(rows)} radios have none.")
        return positions
    notes.append(f"Heights come from the column {table.header[where['z']]!r}.")
    scale = METRES[_unit(table, where["z"], None) or "m"]
    return np.column_stack([positions, [number(h, "z", row) * scale for row, h in heights.items()]])


def _unit(table: Table, column: int, given: str | None) -> str | None:
    """Return a column's unit of length, from its title or the caller, or None if neither says.

    An unknown unit, or a title that contradicts the `given` one, raises `InputError`.
    """
    name = table.header[column]
    unit = column_key(name)[1] or given
    if unit is not None and unit not in METRES:
        raise table.header_error(f"unknown unit in {name!r}")
    if unit is not None and given is not None and METRES.get(given) != METRES[unit]:
        raise table.header_error(f"{option('units', given)} contradicts the column {name!r}")
    return unit


def _read_sinks_and_clusters(survey: Survey, columns: dict[str, list[str]]) -> set[str]:
    """Set `survey.sinks` and `survey.labels`, each radio's cluster, from a table's columns.

    `columns` has the cells under "cluster", "is_sink", "sink_id" and "sink"; the last is also
    added to `columns` under what it turns out to mean. Return those of these names that are to be
    ignored, present or not. Unclear or unknown sinks raise `InputError`.
    """
    overruled = set()
    if "sink" in columns:
        meaning = _meaning_of_sink(survey, columns["sink"])
        if meaning in columns:
            overruled.add("sink")
        columns.setdefault(meaning, columns["sink"])
    if any(columns.get("cluster", ())):
        survey.labels = columns["cluster"]
    sinks = _flagged_sinks(survey, columns.get("is_sink", []))
    if any(named := columns.get("sink_id", [])):
        sinks |= _named_sinks(survey, named)
        survey.labels = [survey.ids[i] if i in sinks else name for i, name in enumerate(named)]
        overruled.add("cluster")
    survey.sinks = sorted(sinks)
    return overruled


def _flagged_sinks(survey: Survey, flags: list[str]) -> set[int]:
    """Return the radios that a column of yes and no marks as sinks.

    They are given by index. A value that is neither raises `InputError`.
    """
    sinks = set()
    for index, flag in enumerate(flags):
        if flag.lower() in _YES:
            sinks.add(index)
        elif flag.lower() not in _NO:
            raise InputError(
                f"row {survey.rows[index]}: {flag!r} is neither sink nor node (yes, no)"
            )
    return sinks


def _named_sinks(survey: Survey, named: list[str]) -> set[int]:
    """Return the radios whose ids stand in a column that names each node's sink.

    They are given by index. An unknown id, or a sink with a sink of its own, raises `InputError`.
    """
    index_of = {name: index for index, name in enumerate(survey.ids)}
    for row, name in zip(survey.rows, named, strict=True):
        if name and name not in index_of:
            raise InputError(f"row {row}: unknown sink {name!r}: no row has that id")
        if name and named[index_of[name]] not in ("", name):
            raise InputError(f"row {row}: the sink {name!r} has a sink of its own")
    return {index_of[name] for name in named if name}


def _meaning_of_sink(survey: Survey, cells: list[str]) -> str:
    """Return "is_sink" if a column called sink marks the sinks, or "sink_id" if it names them.

    Cells that fit both meanings raise `InputError`.
    """
    if not all(cell.lower() in _YES | _NO for cell in cells):
        flags = sum(cell.lower() in _YES | _NO and cell not in ("", *"01") for cell in cells)
        return "is_sink" if flags > len(cells) / 2 else "sink_id"
    own = dict(zip(survey.ids, cells, strict=True))
    names = set(cells) - {""}
    all_name_sinks = all(own.get(name) in ("", name) for name in names)
    only_sinks_are_blank = all(cell or name in names for name, cell in own.items())
    if all_name_sinks and only_sinks_are_blank:
        raise InputError(
            f"row {survey.rows[0]}: the column sink may mark sinks or hold their ids; "
            "name it is_sink or sink_id"
        )
    return "is_sink"
