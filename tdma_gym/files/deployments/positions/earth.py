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
_FRACTION_IN_GROUP = 0.8  # of the points, which may be degrees while the rest are strays
_SPANS_FROM_ZERO = 5  # degrees of one site lie further from 0 than so many times their spread
_ANGLE = re.compile(
    r"(?P<before>[NSEW]?) ?(?P<degrees>[-+\u2212]?[\d.,]+) ?"
    r"(?:[°º] ?(?:(?P<minutes>[\d.,]+) ?['′’] ?(?:(?P<seconds>[\d.,]+) ?(?:[\"″”]|'')? ?)?)?)?"
    r"(?P<after>[NSEW]?)"
)
# For each axis: the letters of its positive and its negative side, and its largest size.
_AXES = {"latitude": ("N", "S", 90), "longitude": ("E", "W", 360)}


def read_angle(cell: str, axis: str, row: int, number: NumberReader) -> float:
    """Return a latitude or longitude in degrees, from a number or a form such as 46°3'4.3"N.

    `axis` is "latitude" or "longitude". Other text, or an angle out of range, raises `InputError`.
    """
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
    """Return the distinct (x, y), less strays, if they look like one site's degrees, or None."""
    spots = np.unique(points[:, :2], axis=0)  # so that a marker for no fix counts once
    spots = spots[~((spots == 0).all(axis=1) | (spots == -1).all(axis=1))]
    valid = spots[(abs(spots).min(axis=1) <= 90) & (abs(spots).max(axis=1) <= 180)]
    if len(valid) < 2 or len(valid) < len(spots) / 2:
        return None
    group = central(valid, math.ceil(_FRACTION_IN_GROUP * len(valid)))
    majority = central(valid, len(valid) // 2 + 1)
    if extent(majority) < _TOUCHING_M:
        group = majority
    span = extent(group)
    # Metres are often written to the centimetre, and degrees seldom so coarsely.
    coarse = np.allclose(group, group.round(2), rtol=0, atol=1e-7)
    if coarse and span >= _TOUCHING_M:
        return None
    return group if abs(group).max() > max(1, _SPANS_FROM_ZERO * span) else None


def central(points: Floats, count: int) -> Floats:
    """Return the `count` points that are nearest to the median of all."""
    from_median = abs(points - np.median(points, axis=0)).max(axis=1)
    return points[np.argsort(from_median, kind="stable")[:count]]


def extent(points: Floats) -> float:
    """Return the longest side of the box that holds all the points."""
    return float(np.ptp(points, axis=0).max())


def project(degrees: Floats, rows: list[int]) -> tuple[Floats, str]:
    """Return metres east and north of the middle radio, from (longitude, latitude), and a note.

    The plane touches the Earth there, so the poles and the date line need no special case. `rows`
    has each radio's row in the file, for the `InputError` about one that is too far away.
    """
    lon, lat = np.radians(degrees).T
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    # On the ellipsoid, a point is at N · up · (1, 1, 1 - e²), with N = a / √(1 - e² sin²lat).
    radius = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    in_space = radius[:, None] * up * [1, 1, 1 - _ECCENTRICITY_SQUARED]
    middle = _middle_radio(in_space, degrees)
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
    north = np.cross(up[middle], east)
    metres = offsets @ np.column_stack([east, north])
    width, depth = np.ptp(metres, axis=0)
    return metres, (
        f"Degrees were projected to metres east and north of latitude {degrees[middle, 1]:.5f}, "
        f"longitude {degrees[middle, 0]:.5f}. The site is {width:,.0f} m by {depth:,.0f} m."
    )


def _middle_radio(in_space: Floats, degrees: Floats) -> int:
    """Return the radio nearest to the median of all. Its degrees, and not its row, break a tie."""
    by_degrees = np.lexsort(degrees.T)
    from_median = np.linalg.norm(in_space - np.median(in_space, axis=0), axis=1)
    return int(by_degrees[from_median[by_degrees].argmin()])
