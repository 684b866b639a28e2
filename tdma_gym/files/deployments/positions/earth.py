"""Latitude and longitude: reading them, telling them from metres, and projecting them."""

import math
import re

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.tables.numbers import NumberReader
from tdma_gym.support.arrays import Floats
from tdma_gym.support.caller import option

# The WGS 84 ellipsoid.
_EQUATOR_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3
# Out to here, the plane shortens no distance by more than about 0.3%.
_FARTHEST_M = 500e3
# No site has most of its radios so close together.
_TOUCHING_M = 0.1
_ANGLE = re.compile(
    r"(?P<before>[NSEW]?) ?(?P<degrees>[-+\u2212]?[\d.,]+) ?"
    r"(?:[°º] ?(?:(?P<minutes>[\d.,]+) ?['′’] ?(?:(?P<seconds>[\d.,]+) ?(?:[\"″”]|'')? ?)?)?)?"
    r"(?P<after>[NSEW]?)"
)
_AXES = {"latitude": ("N", "S", 90), "longitude": ("E", "W", 360)}


def read_angle(cell: str, axis: str, row: int, number: NumberReader) -> float:
    """Degrees, from a plain number or from a form such as 46°3'4.3"N."""
    positive, negative, most = _AXES[axis]
    parts = _ANGLE.fullmatch(cell[:100])
    if parts is None:
        degrees = number(cell, axis, row)
    else:
        side, signed = parts["before"] + parts["after"], parts["degrees"][0] in "-\u2212"
        minutes, seconds = (number(parts[key] or "0", axis, row) for key in ("minutes", "seconds"))
        if side not in ("", positive, negative) or (side and signed) or max(minutes, seconds) > 60:
            raise InputError(f"row {row}: {cell!r} is not a {axis}")
        size = abs(number(parts["degrees"], axis, row)) + minutes / 60 + seconds / 3600
        degrees = -size if signed or side == negative else size
    if abs(degrees) > most:
        by_name = option("columns", {"lat": "NAME", "lon": "NAME"})
        raise InputError(
            f"row {row}: the {axis} {cell} is not in degrees; remove a radio that had no fix. "
            f"{by_name} says which column is which, and {option('units', 'm')} reads x and y "
            "as metres"
        )
    return degrees


def group_of_degrees(points: Floats) -> Floats | None:
    """The places without their strays, if they are a tight group of valid degrees."""
    places = np.unique(points[:, :2], axis=0)  # so that a marker for no fix counts once
    places = places[~((places == 0).all(axis=1) | (places == -1).all(axis=1))]
    valid = places[(abs(places).min(axis=1) <= 90) & (abs(places).max(axis=1) <= 180)]
    if len(valid) < 2 or len(valid) < len(places) / 2:
        return None
    group = central(valid, math.ceil(0.8 * len(valid)))
    majority = central(valid, len(valid) // 2 + 1)
    if extent(majority) < _TOUCHING_M:
        group = majority
    span = extent(group)
    # Metres are often written to the centimetre, and degrees seldom so coarsely.
    coarse = np.allclose(group, group.round(2), rtol=0, atol=1e-7)
    if coarse and span >= _TOUCHING_M:
        return None
    return group if abs(group).max() > max(1, 5 * span) else None


def central(points: Floats, count: int) -> Floats:
    """So many of the points, nearest to their median."""
    from_median = abs(points - np.median(points, axis=0)).max(axis=1)
    return points[np.argsort(from_median, kind="stable")[:count]]


def extent(points: Floats) -> float:
    return float(np.ptp(points, axis=0).max())


def project(degrees: Floats, rows: list[int]) -> tuple[Floats, str]:
    """Metres east and north of the middle radio, from (longitude, latitude), and a note.

    The plane touches the Earth there, so the poles and the date line need no special case.
    """
    lon, lat = np.radians(degrees).T
    radius = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    in_space = radius[:, None] * up * [1, 1, 1 - _ECCENTRICITY_SQUARED]
    by_place = np.lexsort(degrees.T)  # so that row order does not break a tie
    from_median = np.linalg.norm(in_space - np.median(in_space, axis=0), axis=1)
    middle = by_place[from_median[by_place].argmin()]
    offsets = in_space - in_space[middle]
    away = np.linalg.norm(offsets, axis=1)
    if away.max() > _FARTHEST_M:
        far_lon, far_lat = degrees[away.argmax()]
        raise InputError(
            f"row {rows[away.argmax()]}: latitude {far_lat:g}, longitude {far_lon:g} is "
            f"{away.max() / 1e3:,.0f} km from the radio in row {rows[middle]}; remove a radio "
            "that had no fix, and keep one site to a file"
        )
    east = np.array([-np.sin(lon[middle]), np.cos(lon[middle]), 0])
    metres = offsets @ np.column_stack([east, np.cross(up[middle], east)])
    width, depth = np.ptp(metres, axis=0)
    return metres, (
        f"Degrees were projected to metres east and north of latitude {degrees[middle, 1]:.5f}, "
        f"longitude {degrees[middle, 0]:.5f}. The site is {width:,.0f} m by {depth:,.0f} m."
    )
