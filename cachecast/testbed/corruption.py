"""Damages an agent's store behind its back, to see the fleet find and mend it."""

import contextlib
import json
import os
import sqlite3
from pathlib import Path
from typing import NamedTuple

from cachecast.fleet.client import Client
from cachecast.fleet.rpc import NoController
from protocol.control import GetHoldings
from protocol.errors import FleetError, InputError
from protocol.host.storage import is_locked
from transmitter_agent import store


class Corruption(NamedTuple):
    """What `corrupt` hit.

    Attributes:
        name: The file. With the controller down the name is not known, and the file's hash stands in for it.
        byte: The position in it of the byte that had a bit flipped.
    """

    name: str
    byte: int


def corrupt(client: Client, agent: str, folder: Path, name: str | None) -> Corruption:
    if not (folder / store.FILE_NAME).exists() or (_is_online(client, agent) and not is_locked(folder)):
        raise FleetError(
            f"{agent} does not use a store of cachecast's own in {folder}, so there is nothing to corrupt."
        )
    wanted = None if name is None else bytes.fromhex(client.where([name])[name].digest)
    with contextlib.closing(sqlite3.connect(folder / store.FILE_NAME, timeout=30)) as database, database:
        query = "SELECT id, digest, start, content, extents FROM pieces WHERE digest = coalesce(?, digest)"
        # Ids follow the timing of fetches. This order has the same holdings take the same hit.
        if not (row := database.execute(query + " ORDER BY digest, start LIMIT 1", (wanted,)).fetchone()):
            if name is not None:
                raise InputError(f"{agent} holds nothing of {name!r}. Ask `where` for its holders.")
            raise FleetError(f"{agent} holds nothing to corrupt.")
        key, digest, start, content, extents = row
        if content:
            database.execute("UPDATE pieces SET content = ? WHERE id = ?", (_flipped(content), key))
    if not content:
        with (folder / store.BULK_NAME).open("r+b", buffering=0) as bulk:
            at = json.loads(extents)[0][0]
            os.pwrite(bulk.fileno(), _flipped(os.pread(bulk.fileno(), 1, at)), at)
    return Corruption(name or _name_of(client, agent, digest.hex()), start)


def _is_online(client: Client, agent: str) -> bool:
    try:
        return any(status.name == agent and status.online for status in client.status().agents)
    except (NoController, FleetError):
        return False


def _flipped(content: bytes) -> bytes:
    return bytes([content[0] ^ 1]) + content[1:]


def _name_of(client: Client, agent: str, digest: str) -> str:
    try:
        held = client.where(list(client.call(GetHoldings()).get(agent, ())))
    except (NoController, FleetError):
        return digest
    return next((name for name, file in held.items() if file.digest == digest), digest)
