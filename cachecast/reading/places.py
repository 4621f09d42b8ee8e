"""Lists of sites and users: tables under any usual headings, the points of a map, and bare arrays."""

import dataclasses
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cachecast.reading import degrees, maps, matrices
from cachecast.reading.columns.headings import MAX_TITLE_ROWS, words_of
from cachecast.reading.columns.picking import position_of
from cachecast.reading.contents import Rows
from protocol.array_types import FloatArray
from protocol.errors import InputError

TRANSMITTERS = "transmitters"
USERS = "users"
ROLES = ("x", "y", "z", "kind")
# The second pair is tried only where the first says nothing, since a site's name may hold such a word.
_KINDS = [
    {
        TRANSMITTERS: re.compile(rf"({transmitters})s?([-_ ]?(\d+))?", re.I),
        USERS: re.compile(rf"({users})s?([-_ ]?(\d+))?", re.I),
    }
    for transmitters, users in (
        ("tx|transmitter|ap|bs", "user|ue|rx|receiver"),
        (
            "mast|site|tower|cell|antenna|[eg]nb|[eg]nodeb|rru|base[-_ ]?station|access[-_ ]?point",
            "client|device|terminal|mobile|subscriber|household|home|viewer",
        ),
    )
]
# For each kind of position, the words of its two columns. The first pair that a table has is used.
_PAIRS = [
    ("metres", {"x"}, {"y"}),
    ("degrees", {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}),
    ("metres", {"easting", "eastings", "east"}, {"northing", "northings", "north"}),
]
_HEIGHT = {"z", "height", "agl"}
_METRES_IN = {
    "m": 1.0,
    "metres": 1.0,
    "meters": 1.0,
    "km": 1000.0,
    "cm": 0.01,
    "mm": 0.001,
    "ft": 0.3048,
    "feet": 0.3048,
}
_LENGTH = re.compile(rf"(.*?\d)\s*({'|'.join(_METRES_IN)}|')\.?", re.I)
_NOT_GIVEN = ("", "na", "n/a", "nan", "null", "-")
# A grid is in metres if its distances are within this share of those that the degrees beside it give.
_GRID_TOLERANCE = 0.02
# Up to this share of a list's rows may be left out for having no sound position.
_STRAY_SHARE = 0.05
_FEWEST_TO_OUTVOTE = 3
_LINES_LISTED = 5
_DEGREE_WORDS = {"deg", "degree", "degrees", "dd"}
_FILLERS = {"pos", "position", "coord", "coordinate", "loc", "location", "utm", "in", "site", "antenna", "mast", "gps"}
_FILLERS |= {
    "decimal",
    "wgs",
    "wgs84",
    "point",
    "grid",
    "tx",
    "user",
    "ue",
    "above",
    "ground",
    *_METRES_IN,
    *_DEGREE_WORDS,
}
_MATTERING = {"alt", "altitude", "elevation", "elev", "floor", "h", "power", "eirp", "erp", "dbm", "gain", "azimuth"}
_MATTERING |= {"tilt", "freq", "frequency", "mhz", "ghz", *_HEIGHT, *(word for _, x, y in _PAIRS for word in x | y)}


@dataclass
class Places:
    """The places in a file. `points` has x, y and perhaps z, which is NaN where none is given.

    `units` is None where the file does not say.
    """

    points: FloatArray
    kinds: list[str]
    units: str | None
    notes: list[str] = field(default_factory=list)
    # By place, where the file has it.
    lines: list[int] = field(default_factory=list)
    line_word: str = "line"
    # Whether z is a map's third coordinate, which may be over the sea and not the ground.
    may_be_elevation: bool = False

    def without_strays(self) -> "Places":
        """These places in degrees, less any few that lie far from the rest."""
        is_stray = degrees.strays(self.points)
        if not (self.lines and 0 < is_stray.sum() < len(is_stray) / 2):
            return self
        lines = _listed(self.line_word, [self.lines[at] for at in np.flatnonzero(is_stray)])
        kept = np.flatnonzero(~is_stray).tolist()
        if len(kept) < _FEWEST_TO_OUTVOTE or is_stray.sum() > max(1, _STRAY_SHARE * len(is_stray)):
            raise InputError(f"{lines}: over 1,000 km from the other places. Check for 0, 0, or for swapped degrees.")
        notes = [*self.notes, f"left out {lines}, over 1,000 km from the other places"]
        return dataclasses.replace(self, points=self.points[kept], kinds=[self.kinds[at] for at in kept], notes=notes)


@dataclass
class Table:
    """A file's rows, and what is known of them from its format."""

    rows: Rows
    notes: list[str] = field(default_factory=list)
    line_word: str = "line"
    has_third_coordinate: bool = False


def _listed(word: str, lines: list[int]) -> str:
    more = f" and {len(lines) - _LINES_LISTED:,} more" if len(lines) > _LINES_LISTED else ""
    return ", ".join(f"{word} {line}" for line in sorted(lines)[:_LINES_LISTED]) + more


def from_array(array: Any, kind: str) -> Places:
    """A row for each, or complex numbers."""
    if array.dtype.kind == "c" and array.squeeze().ndim <= 1:
        array = np.column_stack([array.real.ravel(), array.imag.ravel()])
    if array.dtype.kind not in "iuf" or array.ndim != 2 or array.shape[1] not in (2, 3):
        raise InputError(f"it has no headings, and the shape {array.shape}. Give a row of x, y and perhaps z for each.")
    return Places(array.astype(float), [kind] * len(array), None)


def table_of_records(records: Any) -> Table | None:
    """A list of records as a table. None for any other JSON."""
    if not (isinstance(records, list) and records and all(isinstance(record, dict) for record in records)):
        return None
    headings = list(dict.fromkeys(key for record in records for key in record))
    cells = (["" if record.get(key) is None else str(record[key]) for key in headings] for record in records)
    return Table(list(enumerate([headings, *cells])), line_word="record")


def table_of_map(found: maps.MapPoints, axes: list[maps.Record] | None = None) -> Table:
    records = []
    has_third_coordinate = False
    for point, record in zip(found.points, axes or found.axes(), strict=True):
        properties = {key: value for key, value in point.properties.items() if not _is_axis(key)}
        if point.coordinates[2:] and not any(_means(key, _HEIGHT) for key in properties):
            record["z"] = point.coordinates[2]
            has_third_coordinate = True
        records.append(record | properties)
    if not (table := table_of_records(records)):
        raise InputError("it has no points. Export the sites as points.")
    return Table(table.rows, found.notes, "point", has_third_coordinate)


def _is_axis(heading: str) -> bool:
    return any(_means(heading, x | y) for _, x, y in _PAIRS)


def _means(heading: str, words: set[str]) -> bool:
    own = words_of(heading) - _FILLERS
    return bool(own) and own <= words


def from_table(table: Table, named: Mapping[str, str], kind: str | None, units: str | None) -> Places | None:
    """The places in a table, or None if no row heads two axes. Without a `kind` for all, each row must say its own."""
    rows = table.rows
    for at, (_, headings) in enumerate(rows[:MAX_TITLE_ROWS]):
        if _heads_axes(headings, named):
            return _PlaceTable(headings, dataclasses.replace(table, rows=rows[at + 1 :]), named, units).places(kind)
    if {"x", "y"} <= named.keys() and all(column.isdecimal() for column in named.values()):
        has_headings = matrices.number_in(rows[0][1][position_of(rows[0][1], named["x"], "--columns")]) is None
        headings = [f"column {at + 1}" for at in range(len(rows[0][1]))]
        return _PlaceTable(headings, dataclasses.replace(table, rows=rows[has_headings:]), named, units).places(kind)
    if named.keys() & {"x", "y"}:
        widest = max((row for _, row in rows[:MAX_TITLE_ROWS]), key=lambda row: sum(map(bool, row)))
        raise InputError(f"--columns names no x and y of this table, whose headings are {', '.join(widest[:20])}.")
    points = _table_of_wkt(rows)
    return from_table(points, named, kind, units) if points else None


def _table_of_wkt(rows: Rows) -> Table | None:
    if not (written := maps.of_wkt(rows)):
        return None
    found, lines = written
    plain_axes = [dict(zip("xy", point.coordinates, strict=False)) for point in found.points]
    table = table_of_map(found, plain_axes if maps.could_be_metres(found) else None)
    table.rows = [(line, row) for line, (_, row) in zip([0, *lines], table.rows, strict=True)]
    table.line_word = "line"
    return table


def _heads_axes(headings: list[str], named: Mapping[str, str]) -> bool:
    def has(role: str, words: set[str]) -> bool:
        if role in named:
            return named[role].casefold() in map(str.casefold, headings)
        return any(_means(heading, words) for heading in headings)

    return any(has("x", x) and has("y", y) for _, x, y in _PAIRS)


class _PlaceTable:
    def __init__(self, headings: list[str], table: Table, named: Mapping[str, str], units: str | None) -> None:
        rows = table.rows
        self._table = table
        self._notes = list(table.notes)
        self._may_choose_axes = units != "metres" and not named.keys() & {"x", "y"}
        self._has_named_height = "z" in named
        self._passed_over: list[int] = []
        self._headings = headings
        self._columns = {role: position_of(headings, wanted, "--columns") for role, wanted in named.items()}
        pair = next((pair for pair in _PAIRS if self._find(pair[1]) and self._find(pair[2])), _PAIRS[0])
        for role, words in ("x", pair[1]), ("y", pair[2]), ("z", _HEIGHT):
            if role not in self._columns and (found := self._find(words)):
                if len(found) > 1:
                    choices = " or ".join(repr(headings[at]) for at in found)
                    raise InputError(f"{role} could be {choices}. Pick one, as --columns {role}={headings[found[0]]}.")
                self._columns[role] = found[0]
        if not {"x", "y"} <= self._columns.keys():
            raise InputError("only one axis is named. Give both, as --columns x=A,y=B.")
        has_units = rows and len(rows[0][1]) == len(headings) and self._is_unit(rows[0][1][self._columns["x"]])
        self._labels = [" ".join(cells) for cells in zip(headings, rows[0][1], strict=True)] if has_units else headings
        self._rows = rows[1:] if has_units else rows

    def _find(self, words: set[str]) -> list[int]:
        """A plain `z` comes before a `height`."""
        found = [at for at, heading in enumerate(self._headings) if _means(heading, words)]
        return [at for at in found if _means(self._headings[at], {"z"})] or found

    @staticmethod
    def _is_unit(cell: str) -> bool:
        return cell.strip("[]() ") == "°" or bool(
            words_of(cell) & {*_METRES_IN, *_DEGREE_WORDS} and not re.search(r"\d", cell)
        )

    def _units(self) -> str | None:
        label = self._labels[self._columns["x"]]
        words = words_of(label)
        if "°" in label or words & {*_DEGREE_WORDS, *_PAIRS[1][1], *_PAIRS[1][2]}:
            return "degrees"
        return "metres" if words & _METRES_IN.keys() else None

    def places(self, kind: str | None) -> Places:
        if not self._rows:
            raise InputError("it has headings, but no places below them.")
        for line, row in self._rows:
            if len(row) != len(self._headings):
                raise InputError(f"line {line} has {len(row)} fields, and the heading {len(self._headings)}. Mend it.")
        if self._may_choose_axes and self._units() != "degrees":
            self._prefer_degrees_to_another_grid()
        self._drop_unplaced()
        units = self._units()
        points = np.column_stack([self._axis(role) for role in "xyz" if role in self._columns])
        labels = [self._label_of(line, row, kind) for line, row in self._rows]
        # Where all of a kind are numbered, they go in that order.
        unnumbered = {its_kind for its_kind, number in labels if number < 0}
        order = np.argsort([0 if its_kind in unnumbered else number for its_kind, number in labels], kind="stable")
        return Places(
            points=points[order],
            kinds=[labels[at][0] for at in order],
            units=units,
            notes=self._notes + self._notes_on_unused(),
            lines=[self._rows[at][0] for at in order],
            line_word=self._table.line_word,
            may_be_elevation=self._table.has_third_coordinate and not self._has_named_height,
        )

    def _prefer_degrees_to_another_grid(self) -> None:
        """A grid beside degrees is used only if it is in metres, which the degrees show."""
        beside = [self._find(words)[:1] for words in _PAIRS[1][1:]]
        columns = [self._columns["x"], self._columns["y"], *beside[0], *beside[1]]
        parsed = [[degrees.degrees_in(row[at]) for at in columns] for _, row in self._rows]
        values = np.array([row for row in parsed if None not in row], dtype=float).reshape(-1, len(columns))
        if not all(beside) or len(values) < max(2, (1 - _STRAY_SHARE) * len(parsed)):
            return
        values = values[np.isfinite(values).all(axis=1) & ~degrees.strays(values[:, 2:])]
        if len(values) < 2:
            return
        on_grid, on_earth = (
            np.linalg.norm(points - points[0], axis=1)
            for points in (values[:, :2] * self._scale(columns[0]), degrees.laid_flat(values[:, 2:]))
        )
        if not on_earth.any():
            return
        ratio = np.median(on_grid[on_earth > 0] / on_earth[on_earth > 0])
        if abs(ratio - 1) > _GRID_TOLERANCE:
            x, y, longitude, latitude = (repr(self._headings[at]) for at in columns)
            what = "feet" if abs(ratio * _METRES_IN["ft"] - 1) < _GRID_TOLERANCE else "not metres"
            self._notes.append(f"used {longitude} and {latitude}, since by them {x} and {y} are {what}")
            self._columns |= {"x": columns[2], "y": columns[3]}
            self._passed_over = columns[:2]

    def _drop_unplaced(self) -> None:
        axes = self._columns["x"], self._columns["y"]
        blank = {line for line, row in self._rows if any(row[at].casefold() in _NOT_GIVEN for at in axes)}
        lines = _listed(self._table.line_word, list(blank))
        if len(blank) > _STRAY_SHARE * len(self._rows):
            raise InputError(f"{lines}: a position is missing, or is not a number. Mend it.")
        if blank:
            self._notes.append(f"left out {lines}, with no position")
            self._rows = [(line, row) for line, row in self._rows if line not in blank]

    def _scale(self, at: int) -> float:
        return next((_METRES_IN[word] for word in words_of(self._labels[at]) if word in _METRES_IN), 1.0)

    def _axis(self, role: str) -> FloatArray:
        at = self._columns[role]
        scale = self._scale(at)
        is_angle = role != "z" and self._units() == "degrees"

        def value_in(cell: str, line: int) -> float:
            if cell.casefold() in _NOT_GIVEN:
                return math.nan
            if is_angle and (angle := degrees.degrees_in(cell)) is not None:
                return angle
            if not is_angle and (length := _LENGTH.fullmatch(cell)):
                return matrices.checked_number(length[1], line) * _METRES_IN[length[2].casefold().replace("'", "ft")]
            return matrices.checked_number(cell, line) * scale

        return np.array([value_in(row[at], line) for line, row in self._rows])

    def _label_of(self, line: int, row: list[str], kind: str | None) -> tuple[str, int]:
        """The kind of place that a row is, and its number or -1."""
        cells = [row[self._columns["kind"]]] if "kind" in self._columns else row
        for forms in _KINDS[: 1 if kind else None]:
            labels = [
                (said, found) for cell in cells for said, form in forms.items() if (found := form.fullmatch(cell))
            ]
            if len({said for said, _ in labels}) == 1:
                return labels[0][0], max(int(found[3] or -1) for _, found in labels)
        if kind:
            return kind, -1
        raise InputError(
            f"line {line} does not say what is there. Give each row a kind, `tx` or `user`, or give the users with "
            "`cachecast topology --user-positions FILE` or --users N."
        )

    def _notes_on_unused(self) -> list[str]:
        unused = [
            heading
            for at, heading in enumerate(self._headings)
            if at not in (*self._columns.values(), *self._passed_over) and words_of(heading) & _MATTERING
        ]
        listed = ", ".join(map(repr, unused))
        return [f"did not use {listed}; `cachecast topology --columns x=A,y=B,z=C` says which to use"] if unused else []
