"""Latitude and longitude: reading them, telling them from metres, and laying them flat."""

import math
import re
from collections.abc import Sequence

import numpy as np

from cachecast.reading.matrices import number_in
from protocol.array_types import BoolArray, FloatArray
from protocol.errors import InputError

# Of WGS 84.
_EQUATOR_METRES = 6_378_137.0
_ECCENTRICITY_SQUARED = 0.00669437999
_LARGEST = np.array([180, 90])
# Some lists count longitude eastward all the way round.
_LARGEST_WRITTEN = np.array([360, 90])
# Over so wide an area, a flat map is wrong by a thousandth.
_WIDEST_METRES = 1_000_000
# A new place is taken for degrees if it is within so many of a topology's origin.
_NEAR_ORIGIN = 1.0
_SURE_SPREAD = 5
_POSSIBLE_SPREAD = 30
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+−-]?)\s*{_NUMBER}(?:[°º:d\s]+{_NUMBER}(?:['′’:m\s]+{_NUMBER})?)?[°º'′’\"″”\s]*([NSEW]?)", re.I
)


def degrees_in(cell: str) -> float | None:
    """A decimal number, or degrees, minutes and seconds, perhaps with a hemisphere."""
    if (number := number_in(cell)) is not None:
        return number
    if not (found := _ANGLE.fullmatch(cell.strip())):
        return None
    before, *parts, after = found.groups()
    size = sum(float((part or "0").replace(",", ".")) / 60**place for place, part in enumerate(parts))
    return -size if (before or after).upper() in ("S", "W", "-", "−") else size


def likeness(points: FloatArray) -> str | None:
    """How much these x and y look like degrees: `sure`, `possible` or None."""
    flat = points[:, :2]
    largest = np.abs(flat).max(axis=0)
    spread = np.ptp(flat, axis=0).max()
    distance = np.hypot(*flat.mean(axis=0))
    if largest.max() > _LARGEST[0] or largest.min() > _LARGEST[1] or (flat == flat.round()).all():
        return None
    if spread < _SURE_SPREAD and distance > 3 * spread:
        return "sure"
    has_many_digits = (flat != flat.round(3)).mean() > 0.5
    return "possible" if has_many_digits and spread < min(_POSSIBLE_SPREAD, distance) else None


def of_web_mercator(x: float, y: float) -> list[float]:
    return [math.degrees(x / _EQUATOR_METRES), math.degrees(math.atan(math.sinh(y / _EQUATOR_METRES)))]


def strays(points: FloatArray) -> BoolArray:
    """Which places are not on Earth, or are too far from most of the others for one flat map."""
    in_space = _in_space(points)
    is_far: BoolArray = np.linalg.norm(in_space - np.median(in_space, axis=0), axis=1) > _WIDEST_METRES
    return is_far | (np.abs(points[:, :2]) > _LARGEST_WRITTEN).any(axis=1)


def origin_of(points: FloatArray) -> tuple[float, float]:
    """The longitude and latitude of their middle."""
    x, y, z = _normals(points).mean(axis=0).tolist()
    return math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))


def laid_flat(points: FloatArray) -> FloatArray:
    """Longitude and latitude as metres east and north of their middle. A third column stays as it is."""
    if not (np.abs(points[:, :2]) <= _LARGEST_WRITTEN).all():
        raise InputError("a latitude is over 90 degrees. If x and y are the other way round, say so with --columns.")
    in_space = _in_space(points)
    offsets = in_space - in_space.mean(axis=0)
    if np.linalg.norm(offsets, axis=1).max() > _WIDEST_METRES:
        raise InputError("its places are over 1,000 km apart. Check for a row at 0, 0, or with its degrees swapped.")
    return np.column_stack([*_east_and_north(offsets, _normals(points).mean(axis=0)), points[:, 2:]])


def on_the_map(position: Sequence[float], origin: Sequence[float]) -> list[float]:
    """A position in metres from an origin. It is taken for degrees, in either order, if it is near that origin."""
    x, y, *height = position
    nearest = min([(x, y), (y, x)], key=lambda point: math.dist(point, origin))
    if math.dist(nearest, origin) > _NEAR_ORIGIN:
        return list(position)
    both = np.array([nearest, origin])
    flat = _east_and_north(np.diff(_in_space(both)[::-1], axis=0), _normals(both)[1])
    return [*(axis.item() for axis in flat), *height]


def _normals(points: FloatArray) -> FloatArray:
    longitude, latitude = np.radians(points[:, :2]).T
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def _in_space(points: FloatArray) -> FloatArray:
    normals = _normals(points)
    radii = _EQUATOR_METRES / np.sqrt(1 - _ECCENTRICITY_SQUARED * normals[:, 2:] ** 2)
    in_space: FloatArray = normals * radii * [1, 1, 1 - _ECCENTRICITY_SQUARED]
    return in_space


def _east_and_north(offsets: FloatArray, upward: FloatArray) -> tuple[FloatArray, FloatArray]:
    up = upward / np.linalg.norm(upward)
    meridian = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0])
    return offsets @ east, offsets @ np.cross(up, east)
