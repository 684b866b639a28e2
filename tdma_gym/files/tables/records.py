"""Tables from other programs' JSON: lists of records, and GeoJSON."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from tdma_gym.errors import InputError
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.support import limits
from tdma_gym.support.caller import option

_DEEPEST = 4  # levels of nesting that are searched
_POINT_KEYS = ("pos", "position", "xy", "xyz")
_IN_DEGREES = re.compile(r"(CRS:?84h?|\b(4326|4979|4258|4269))\b")


def lists_in(document: object, path: str = "", depth: int = 0) -> dict[str, list[Any]]:
    """Return each list of records or of rows in a JSON document, by its keys joined with dots.

    An object whose values are all records counts as a list too, with its keys as their ids. `path`
    and `depth` say where in the whole document this part is.
    """
    if isinstance(document, list):
        kinds = set(map(type, document))
        return {path: document} if kinds in ({dict}, {list}) else {}
    if not isinstance(document, dict) or depth == _DEEPEST:
        return {}
    found: dict[str, list[Any]] = {}
    for key, value in document.items():
        found |= lists_in(value, f"{path}.{key}" if path else key, depth + 1)
    if not found and len(document) > 1 and set(map(type, document.values())) == {dict}:
        return {path: [{"id": key, **record} for key, record in document.items()]}
    return found


def table_of_records(records: list[dict[str, Any]]) -> Table:
    """Return a table with a row for each record, and a column for each field, nested ones too.

    A column is named after its own key, or after its dotted path if several have that key. Too many
    different fields raise `InputError`.
    """
    paths: dict[tuple[str, ...], None] = {}
    for record in records:
        paths |= dict.fromkeys(path for path, _ in _fields(record))
        if len(paths) > limits.MAX_JSON_FIELDS:
            raise InputError(f"the records have over {limits.MAX_JSON_FIELDS:,} different fields")
    keys = [path[-1] for path in paths]
    header = [path[-1] if keys.count(path[-1]) == 1 else ".".join(path) for path in paths]

    def rows() -> Iterator[list[str]]:
        """Yield each record's cells in the order of the header."""
        for record in records:
            fields = dict(_fields(record))
            yield [cell_of(fields.get(path)) for path in paths]

    return Table.without_text(header, rows)


def cell_of(value: object) -> str:
    """Return a JSON value as the text of a table's cell, which is empty for null."""
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def _fields(
    record: dict[str, Any], above: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], object]]:
    """Yield the path of keys to each of a record's values, and that value.

    A list such as `"pos": [1, 2]` gives the fields x and y. `above` is the path to the record.
    Objects that are nested more than four deep are left out.
    """
    for key, value in record.items():
        path = (*above, key.strip())
        if isinstance(value, dict):
            if len(path) < _DEEPEST:
                yield from _fields(value, path)
        elif isinstance(value, list) and key.lower() in _POINT_KEYS:
            yield from zip([(*path, axis) for axis in "xyz"], value, strict=False)
        else:
            yield path, value


def is_geojson(document: object) -> bool:
    """Return whether a JSON document is a collection of GeoJSON features."""
    return isinstance(document, dict) and document.get("type") == "FeatureCollection"


def table_of_points(document: dict[str, Any], in_degrees: bool) -> tuple[Table, list[str]]:
    """Return a table of GeoJSON's points with their properties, and a note on other features.

    The coordinates become lon, lat and alt if `in_degrees`, and otherwise x, y and z. Damage, no
    points, or another coordinate system where degrees are expected raises `InputError`.
    """
    if in_degrees and document.get("crs") and not _IN_DEGREES.search(str(document["crs"])):
        raise InputError(
            f"its coordinate system is {str(document['crs'])[:120]}, not longitude and latitude; "
            f"export it as WGS 84, or give {option('units', 'm')} if it is in true metres"
        )
    features = document.get("features")
    if not isinstance(features, list):
        raise InputError('damaged GeoJSON: it has no list of "features"')
    axes = ("lon", "lat", "alt") if in_degrees else ("x", "y", "z")
    records = []
    for number, feature in enumerate(features, 1):
        match feature:
            case {"geometry": {"type": "Point", "coordinates": [_, _, *_] as point}}:
                records.append(_properties(feature) | dict(zip(axes, point, strict=False)))
            case {"geometry": {"type": "MultiPoint", "coordinates": [[_, _, *_] as point]}}:
                records.append(_properties(feature) | dict(zip(axes, point, strict=False)))
            case {"geometry": {"type": str(kind)}} if not kind.endswith("Point"):
                pass
            case _:
                raise InputError(f"feature {number} needs one point, with two or three coordinates")
    if not records:
        raise InputError("the GeoJSON has no Point features")
    others = len(features) - len(records)
    notes = [f"Features left out because they are not points: {others:,}."] if others else []
    return table_of_records(records), notes


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    """Return a GeoJSON feature's properties and id, without any named x, y, lon or lat."""
    given = feature.get("properties")
    axes = ("x", "y", "lon", "lat")
    pairs = given.items() if isinstance(given, dict) else []
    kept = {key: value for key, value in pairs if column_key(key)[0] not in axes}
    if "id" in feature and not any(column_key(key)[0] == "id" for key in kept):
        kept["id"] = feature["id"]
    return kept
