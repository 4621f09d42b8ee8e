"""Topologies on disk: our own JSON, a table of positions, or a matrix of losses."""

import dataclasses
import json
import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cachecast.reading import contents, degrees, maps, matrices, places
from cachecast.reading.positions import PlaceColumns, in_metres, json_in, places_of, read_positions, table_of
from controller.delivery.topology import Topology, check_fits, record_of
from controller.network import Network
from protocol.control import TopologyRecord
from protocol.errors import InputError

log = logging.getLogger("cachecast.positions")

TopologyLike: TypeAlias = Topology | str | os.PathLike[str]

Losses: TypeAlias = str | os.PathLike[str] | ArrayLike
VERSION = 1
_FORMAT = "cachecast-topology"


def save_topology(topology: Topology, path: str | os.PathLike[str]) -> None:
    """Write a topology as JSON. A name that ends in `.npy` or `.csv` gets only the matrix of losses."""
    suffix = Path(path).suffix.casefold()
    if suffix in (".mat", ".npz"):
        raise InputError(f"A topology cannot be saved as {suffix}. Use .json, or .csv or .npy for the losses alone.")
    if suffix == ".npy":
        with Path(path).open("wb") as file:
            np.save(file, topology.loss_db)
    elif suffix == ".csv":
        np.savetxt(path, topology.loss_db, fmt="%.17g", delimiter=",")
    else:
        Path(path).write_text(json.dumps(_document_of(topology)) + "\n")


def load_topology(
    path: str | os.PathLike[str],
    snr_db: float | None = None,
    *,
    units: str | None = None,
    columns: Mapping[str, str] | str | None = None,
    user_positions: str | os.PathLike[str] | None = None,
) -> Topology:
    """Read a saved topology, a list of positions, or a matrix of losses. `FILE::NAME` picks one matrix or sheet.

    A matrix needs `snr_db`. For the others it replaces their own. For positions, `units` is `degrees` or `metres`,
    `columns` gives the headings of `x`, `y`, `z` and `kind`, and `user_positions` is a second file, of the users.
    """
    layout = PlaceColumns.of(units, columns)
    if user_positions is not None:
        return Topology.from_positions(**read_positions(path, layout, user_positions), snr_db=snr_db)
    with contents.opened(path) as found:
        document = json_in(found)
        if isinstance(document, dict) and not maps.is_map(document):
            return _from_document(document, snr_db, layout)
        is_matrix = isinstance(document, list) and not any(isinstance(row, dict) for row in document)
        losses = _with_infinities(document) if is_matrix else found.array
        if losses is None:
            table = table_of(found, document)
            if listed := places.from_table(table, layout.columns, None, layout.units):
                return Topology.from_positions(**in_metres([listed], layout), snr_db=snr_db)
            losses = matrices.matrix_of(table.rows)
        # Checked first, so that a wrong file is not blamed on a missing option.
        topology = Topology(losses, 0.0 if snr_db is None else snr_db)
        if snr_db is None:
            raise InputError("a matrix of losses needs --snr-db: the total transmit power over the noise, before loss.")
        return topology


def losses_of_one(given: Losses) -> list[float]:
    """A new transmitter's loss to each user, from a file or as numbers."""
    if isinstance(given, str | os.PathLike):
        with contents.opened(given) as found:
            document = json_in(found)
            given = found.array if found.array is not None else document or matrices.matrix_of(matrices.table_in(found))
    try:
        losses = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("--losses holds a value that is not a number. Give one in dB for each user.") from None
    if losses.squeeze().ndim > 1:
        raise InputError(f"--losses has the shape {losses.shape}. Give the new agent's alone: one for each user.")
    return list(map(float, losses.ravel()))


def position_on(topology: Topology | None, given: Sequence[float]) -> list[float]:
    """A new transmitter's position in metres."""
    position = list(map(float, given))
    if topology and topology.origin:
        return degrees.on_the_map(position, topology.origin)
    # Nobody gives metres to a tenth of a millimetre.
    if all(abs(value) <= 180 and value != round(value, 3) for value in position[:2]):
        log.warning("took the position for metres. For degrees, make the topology again from a list in degrees.")
    return position


def topology_for(network: Network, given: TopologyLike | None, snr_db: float | None) -> Topology | None:
    """What a user gave as a topology, checked against the network. `snr_db` replaces its own."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        topology = load_topology(given, snr_db)
    elif isinstance(given, Topology):
        topology = given if snr_db is None else dataclasses.replace(given, snr_db=snr_db)
    else:
        raise InputError("A topology is a file or a Topology. For a matrix, give Topology(loss_db, snr_db).")
    check_fits(topology, network)
    return topology


def fleet_topology(network: Network, given: TopologyLike | None, snr_db: float | None) -> TopologyRecord | None:
    """The same, for a controller."""
    topology = topology_for(network, given, snr_db)
    return record_of(topology) if topology else None


def _document_of(topology: Topology) -> dict[str, Any]:
    # JSON has no infinity.
    losses = [[loss if loss < math.inf else None for loss in row] for row in topology.loss_db.tolist()]
    document = {"format": _FORMAT, "version": VERSION, "snr_db": topology.snr_db, "loss_db": losses}
    for key, points in ("users", topology.user_positions), ("transmitters", topology.transmitter_positions):
        if points is not None:
            document[key] = points.tolist()
    return document | ({"origin": topology.origin} if topology.origin else {})


def _with_infinities(rows: Any) -> Any:
    if not (isinstance(rows, list) and all(isinstance(row, list) for row in rows)):
        raise InputError("its losses are not a list of rows. Give a row for each user.")
    return [[math.inf if loss is None else loss for loss in row] for row in rows]


def _from_document(document: dict[str, Any], snr_db: float | None, layout: PlaceColumns) -> Topology:
    stamp = (document.get("format", _FORMAT), document.get("version", VERSION))
    if stamp != (_FORMAT, VERSION):
        raise InputError(f"it is {stamp[0]!r:.40} version {stamp[1]!r:.20}, and not a topology of version {VERSION}.")
    if snr_db is None:
        snr_db = document.get("snr_db")
    users = document.get("users")
    transmitters = document.get("transmitters")
    if "loss_db" in document:
        if snr_db is None:
            raise InputError("it has no snr_db. Add it, or give --snr-db.")
        return Topology(_with_infinities(document["loss_db"]), snr_db, users, transmitters, document.get("origin"))
    if users is None or transmitters is None:
        raise InputError('it has neither "loss_db" nor the positions of "users" and "transmitters".')
    given = Topology.from_positions(users=users, transmitters=transmitters)
    return Topology.from_positions(**in_metres(places_of(given), layout), snr_db=snr_db)
