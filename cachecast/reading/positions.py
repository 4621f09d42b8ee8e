"""From one or two lists of places to the positions of transmitters and users, in metres."""

import dataclasses
import json
import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cachecast.reading import contents, degrees, maps, matrices, places
from cachecast.reading.columns.headings import MAX_TITLE_ROWS
from cachecast.reading.contents import Contents
from cachecast.reading.places import ROLES, TRANSMITTERS, USERS, Places, Table
from controller.delivery.topology import HEIGHT_METRES, Topology, check_size
from protocol.array_types import FloatArray
from protocol.errors import InputError

log = logging.getLogger("cachecast.positions")

UNITS = ("degrees", "metres")
_WAY_OUT = "Say which with `cachecast topology --units degrees` or `--units metres`."
# Users that are drawn at random reach this far beyond the outermost transmitters.
_MARGIN_METRES = 100.0
# A map's third coordinate is taken for a height above the ground only up to this.
_TALLEST_USUAL_MAST = 100.0
_NAME_THE_HEIGHT = "`cachecast topology --columns z=z` takes it for the height"


@dataclass(frozen=True)
class PlaceColumns:
    """What a user says of a list of places."""

    units: str | None
    columns: dict[str, str]

    @classmethod
    def of(cls, units: str | None, columns: Mapping[str, str] | str | None) -> Self:
        units = units and units.casefold().replace("meters", "metres")
        if units not in (None, *UNITS):
            raise InputError(f"--units is degrees or metres, not {units!r}.")
        if isinstance(columns, str):
            columns = {role: name for role, _, name in (part.partition("=") for part in columns.split(","))}
        named = {role.strip().casefold(): str(name).strip() for role, name in (columns or {}).items()}
        if not (named.keys() <= set(ROLES) and all(named.values())):
            raise InputError("--columns names the headings of x, y, z and kind. Write it like x=east,y=north.")
        return cls(units, named)


def json_in(found: Contents) -> Any:
    """The JSON value in a file, or None if it is not JSON."""
    if not (found.text or "").lstrip().startswith(("{", "[")):
        return None
    try:
        return json.loads(found.text or "")
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error}). Make a topology with `cachecast topology`.") from None


def table_of(found: Contents, document: Any) -> Table:
    if maps.is_map(document):
        return places.table_of_map(maps.of_json(document))
    if found.text and maps.is_kml(found.text):
        return places.table_of_map(maps.of_kml(found.text))
    table = Table(matrices.table_in(found)) if document is None else places.table_of_records(document)
    if table is None:
        raise InputError("it has no positions. Give a table with the headings kind, x and y, or GeoJSON points.")
    return table


def places_of(topology: Topology) -> list[Places]:
    both = (TRANSMITTERS, topology.transmitter_positions), (USERS, topology.user_positions)
    return [Places(points, [kind] * len(points), None) for kind, points in both if points is not None]


def read_positions(
    path: str | os.PathLike[str],
    layout: PlaceColumns,
    user_positions: str | os.PathLike[str] | None = None,
    random_users: int | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """The keywords of `Topology.from_positions`. With users from elsewhere, a row with no kind is a transmitter."""
    lists = _read(path, layout, TRANSMITTERS if user_positions or random_users else None)
    if user_positions is not None:
        if any(USERS in listed.kinds for listed in lists):
            raise InputError(f"{path} has users of its own. Leave --user-positions out, or take them out of it.")
        lists += _read(user_positions, layout, USERS)
    try:
        return in_metres(lists, layout, random_users, seed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: str | os.PathLike[str], layout: PlaceColumns, kind: str | None) -> list[Places]:
    columns = layout.columns
    with contents.opened(path) as found:
        document = json_in(found)
        if isinstance(document, dict) and {USERS, TRANSMITTERS} <= document.keys():
            saved = places_of(Topology.from_positions(users=document[USERS], transmitters=document[TRANSMITTERS]))
            return [dataclasses.replace(part, units="metres" if "loss_db" in document else None) for part in saved]
        array = found.array
        if array is None:
            table = table_of(found, document)
            rows = table.rows
            if kind == USERS:
                # The users' file need not have every column that the sites' has.
                headings = {cell.casefold() for _, row in rows[:MAX_TITLE_ROWS] for cell in row}
                columns = {
                    role: name for role, name in columns.items() if name.casefold() in headings or name.isdecimal()
                }
            if listed := places.from_table(table, columns, kind, layout.units):
                return [listed]
            is_bare = all(matrices.number_in(cell) is not None for cell in rows[0][1])
            array = matrices.matrix_of(rows) if is_bare else None
        if array is None or kind is None:
            raise InputError(
                "it has no positions under headings such as x and y, or lat and lon. Name them with --columns x=A,y=B, "
                "and give each row a kind or the users with --user-positions."
            )
        return [places.from_array(array, kind)]


def in_metres(
    lists: list[Places], layout: PlaceColumns, random_users: int | None = None, seed: int = 0
) -> dict[str, Any]:
    """The keywords of `Topology.from_positions`."""
    if not np.isfinite(_stacked(lists)[:, :2]).all():
        raise InputError("a position is not a number. Mend it.")
    is_in_degrees = _units_of(lists, _stacked(lists), layout.units) == "degrees"
    if is_in_degrees:
        lists = [listed.without_strays() for listed in lists]
    if _kinds_with_height(lists) != {TRANSMITTERS, USERS}:
        lists = list(map(_without_elevation, lists))
    for note in dict.fromkeys(note for listed in lists for note in listed.notes):
        log.warning("%s", note)
    points = _stacked(lists)
    found = _by_kind(degrees.laid_flat(points) if is_in_degrees else points, lists)
    sites = found[TRANSMITTERS][:, :2]
    if random_users and len(sites) and not len(found[USERS]):
        check_size(random_users, len(sites))
        corners = sites.min(axis=0) - _MARGIN_METRES, sites.max(axis=0) + _MARGIN_METRES
        found[USERS] = np.random.default_rng(seed).uniform(*corners, (random_users, 2))
    for kind, its_points in found.items():
        if not len(its_points):
            other_ways = ", or give --user-positions FILE or --users N" if kind == USERS else ""
            raise InputError(f"it has no {kind}. Give each row a kind, `tx` or `user`{other_ways}.")
    if (distinct := len(np.unique(sites, axis=0))) < len(sites):
        log.warning(
            "its %d transmitters stand at %d places. If a site has a row for each band or sector, keep one of them.",
            len(sites),
            distinct,
        )
    return {**found, "origin": degrees.origin_of(points) if is_in_degrees else None}


def _stacked(lists: list[Places]) -> FloatArray:
    width = max(listed.points.shape[1] for listed in lists)
    padding = ([(0, 0), (0, width - listed.points.shape[1])] for listed in lists)
    return np.vstack(
        [np.pad(each.points, pad, constant_values=np.nan) for each, pad in zip(lists, padding, strict=True)]
    )


def _by_kind(points: FloatArray, lists: list[Places]) -> dict[str, FloatArray]:
    kinds = np.array([kind for listed in lists for kind in listed.kinds])
    found = {}
    for kind, height in (TRANSMITTERS, HEIGHT_METRES), (USERS, 0.0):
        its_points = points[kinds == kind]
        has_no_height = np.isnan(its_points[:, 2:]).all()
        found[kind] = its_points[:, :2] if has_no_height else np.nan_to_num(its_points, nan=height)
    return found


def _kinds_with_height(lists: list[Places]) -> set[str]:
    pairs = (pair for listed in lists for pair in zip(listed.kinds, listed.points, strict=True))
    return {kind for kind, point in pairs if np.isfinite(point[2:]).any()}


def _without_elevation(listed: Places) -> Places:
    """A map's third coordinate is over the sea by right. That does no harm only where everyone has one."""
    heights = listed.points[:, 2:]
    if not listed.may_be_elevation:
        return listed
    if np.nanmin(heights) >= 0 and 0 < np.nanmax(heights) <= _TALLEST_USUAL_MAST:
        note = "took the third coordinate for a height above the ground; if it is over the sea, give each a `height`"
        return dataclasses.replace(listed, notes=[*listed.notes, note])
    note = f"took the third coordinate for an elevation, and left it out; {_NAME_THE_HEIGHT}"
    return dataclasses.replace(listed, points=listed.points[:, :2], notes=[*listed.notes, note])


def _units_of(lists: list[Places], points: Any, given: str | None) -> str:
    """Positions that look like degrees are never taken for metres in silence."""
    said = {listed.units for listed in lists}
    if given:
        return given
    if len(said - {None}) > 1:
        raise InputError("one list is in degrees, and the other in metres. Give both in the same units.")
    if said - {None}:
        return next(units for units in said if units)
    likenesses = {
        degrees.likeness(points),
        *(degrees.likeness(p.points) for p in lists if len(set(map(tuple, p.points))) > 2),
    }
    if "sure" in likenesses:
        raise InputError(f"its x and y look like degrees, and not like metres. {_WAY_OUT}")
    if "possible" in likenesses:
        log.warning("took x and y for metres, though they could be degrees. %s", _WAY_OUT)
    return "metres"
