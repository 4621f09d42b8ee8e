"""The files of map programs, each as a table of places: GeoJSON, Overpass's JSON, KML and columns of WKT points."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cachecast.reading import degrees
from cachecast.reading.contents import Rows
from protocol.errors import InputError

Record = dict[str, Any]

# EPSG's numbers for systems of coordinates.
_WEB_MERCATOR = {3857, 3785, 900913, 102100, 102113}
_IN_DEGREES = range(4000, 5000)
_UTM_ZONES = (range(32601, 32761), range(25828, 25839), range(26901, 26924))
_NUMBER = r"([-+]?[\d.]+(?:e[-+]?\d+)?)"
_SRID = re.compile(r"SRID=(\d+);", re.I)
_WKT_POINT = re.compile(
    rf"(?:SRID=\d+;)?\s*(?:MULTI)?POINT\s*Z?\s*\(+\s*{_NUMBER}\s+{_NUMBER}(?:\s+{_NUMBER})?\s*\)+", re.I
)


@dataclass
class Point:
    coordinates: list[float]
    properties: Record


@dataclass
class MapPoints:
    """Points, and the name of their system of coordinates if the file gives it."""

    points: list[Point]
    system: str = ""
    notes: list[str] = field(default_factory=list)

    def axes(self) -> list[Record]:
        """Each point's first two coordinates, under headings that say what they are."""
        flat = [point.coordinates[:2] for point in self.points]
        code = int(found[1]) if (found := re.search(r"(\d+)$", self.system)) else None
        if code in _WEB_MERCATOR:
            flat = [degrees.of_web_mercator(x, y) for x, y in flat]
        # Older GeoJSON may be in a national grid, whose numbers are far larger.
        elif sum(max(map(abs, point)) > 360 for point in flat) >= len(flat) / 2:
            if not any(code in zones for zones in _UTM_ZONES):
                self.notes.append(
                    f"took the coordinates of {self.system or 'a grid with no name'} for metres; if they are feet or "
                    "of a Mercator map, export them as WGS 84"
                )
            return [{"easting": x, "northing": y} for x, y in flat]
        return [{"longitude": x, "latitude": y} for x, y in flat]


def is_map(document: Any) -> bool:
    is_object = isinstance(document, dict)
    return is_object and (document.get("type") in ("FeatureCollection", "Feature") or "elements" in document)


def of_json(document: Record) -> MapPoints:
    try:
        if "elements" in document:
            return MapPoints(list(_of_overpass(document["elements"])))
        points = [point for feature in document.get("features", [document]) for point in _of_feature(feature)]
        system = (document.get("crs") or {}).get("properties") or {}
        return MapPoints(points, str(system.get("name") or system.get("code") or ""))
    except (TypeError, KeyError, AttributeError, ValueError, OverflowError):
        raise InputError("its features are not all points. Export the sites as GeoJSON points.") from None


def _of_feature(feature: Record) -> Iterator[Point]:
    geometry = feature["geometry"]
    for x, y, *z in {"Point": [geometry["coordinates"]], "MultiPoint": geometry["coordinates"]}[geometry["type"]]:
        yield Point([float(x), float(y), *z[:1]], dict(feature.get("properties") or {}))


def _of_overpass(elements: list[Record]) -> Iterator[Point]:
    """A way stands at its centre. The nodes of its outline are no sites."""
    outlines = {node for element in elements for node in element.get("nodes", ())}
    for element in elements:
        if element.get("type") == "node" and element.get("id") in outlines and not element.get("tags"):
            continue
        place = element.get("center", element)
        if "lat" not in place:
            raise InputError(f"its {element['type']} {element['id']} has no position. End the query with `out center`.")
        height = {key: value for key, value in element.get("tags", {}).items() if key == "height"}
        yield Point([float(place["lon"]), float(place["lat"])], height)


def is_kml(text: str) -> bool:
    return bool(re.match(r"\s*<", text) and re.search(r"<(\w+:)?kml\b", text[:2000]))


def of_kml(text: str) -> MapPoints:
    """The placemarks that are points. An altitude counts only where it is said to be above the ground."""
    if "<!ENTITY" in text:
        raise InputError("it defines entities, which KML has no need of. Export it again.")
    try:
        placemarks = ElementTree.fromstring(text.strip()).findall(".//{*}Placemark")
        points = [point for placemark in placemarks for point in _of_placemark(placemark)]
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"it is not valid KML ({error}). Export it again.") from None
    others = sum(placemark.find(".//{*}Point") is None for placemark in placemarks)
    return MapPoints(points, notes=[f"left out {others:,} placemarks that are no points"] if others else [])


def _of_placemark(placemark: ElementTree.Element) -> Iterator[Point]:
    properties: Record = {"name": placemark.findtext("{*}name", "").strip()}
    for data in (*placemark.iterfind(".//{*}Data"), *placemark.iterfind(".//{*}SimpleData")):
        properties[data.get("name", "")] = data.findtext("{*}value", data.text or "").strip()
    for point in placemark.iterfind(".//{*}Point"):
        x, y, *z = map(float, point.findtext("{*}coordinates", "").split(","))
        is_height = z and point.findtext("{*}altitudeMode", "").strip() == "relativeToGround"
        yield Point([x, y], ({"height": z[0]} if is_height else {}) | properties)


def of_wkt(rows: Rows) -> tuple[MapPoints, list[int]] | None:
    """The points in a table's column of well-known text, and their lines."""
    cells = ((at, column) for at, (_, row) in enumerate(rows) for column, cell in enumerate(row) if _is_point(cell))
    first, column = next(cells, (0, None))
    if column is None:
        return None
    headings = rows[first - 1][1] if first else []
    found = MapPoints([])
    for line, row in rows[first:]:
        point = _WKT_POINT.fullmatch("".join(row[column : column + 1]).strip())
        numbers = point.groups() if point else ("nan", "nan")
        # The semicolon after it may have been taken for the table's delimiter.
        if system := _SRID.search(";".join(row[: column + 1])):
            found.system = system[1]
        try:
            coordinates = [float(number) for number in numbers if number]
        except ValueError:
            raise InputError(f"line {line} has {row[column][:40]!r}, which is no point. Mend it.") from None
        found.points.append(Point(coordinates, dict(zip(headings, row, strict=False))))
    return found, [line for line, _ in rows[first:]]


def _is_point(cell: str) -> bool:
    return bool(_WKT_POINT.fullmatch(cell.strip()))


def could_be_metres(found: MapPoints) -> bool:
    """Well-known text need not say its units, and small numbers may be those of a room."""
    flat = np.array([point.coordinates[:2] for point in found.points if not math.isnan(point.coordinates[0])])
    is_in_degrees = found.system.isdecimal() and int(found.system) in _IN_DEGREES
    near_middle = flat[np.abs(flat - np.median(flat, axis=0)).max(axis=1) <= 1]
    looks_like_degrees = len(near_middle) > len(flat) / 2 and degrees.likeness(near_middle) == "sure"
    return not (is_in_degrees or looks_like_degrees or np.abs(flat).max() > 360)
