"""What the controller must not forget, in SQLite. Records are replaced, and the history is bounded."""

import contextlib
import sqlite3
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_type_hints

import msgspec
from blake3 import blake3

from controller.replacement.actions import WriteJournal
from controller.replacement.deployment import Deployment
from controller.replacement.records import Records
from controller.server import history
from protocol.control import GetHistory
from protocol.errors import FleetError
from protocol.host.logs import MemberLogger
from protocol.host.storage import is_damage, open_database
from protocol.results import Decision, History

log = MemberLogger("cachecast.journal")

FILE_NAME = "journal.sqlite"
VERSION = 1
DECISIONS_KEPT = 500
RECENT_EVENTS = 10_000
# Records whose name in the file is not that of their field.
_STORED_NAMES = {"started_on": "origin"}

_SCHEMA = """
CREATE TABLE records (name TEXT PRIMARY KEY, hash BLOB, value BLOB);
CREATE TABLE decisions (id INTEGER PRIMARY KEY, value BLOB)
"""


class Journal:
    """The controller's state on disk.

    A journal that fails its checks is set aside whole, and the controller starts as if it were lost.
    """

    def __init__(self, folder: Path, *, sets_damage_aside: bool = True) -> None:
        self._path = folder / FILE_NAME
        self._lock = threading.Lock()
        self._records: dict[str, bytes] = {}
        self.decisions: list[Decision] = []
        try:
            self._load()
        except (sqlite3.Error, msgspec.DecodeError, UnicodeError) as error:
            if not (sets_damage_aside and is_damage(error, self._path)):
                raise FleetError(f"Cannot open {self._path}: {error}.") from None
            log.warning("%s is damaged (%s); it is kept as *.damaged", self._path, error)
            self._path.replace(self._path.with_suffix(".damaged"))
            self._records = {}
            self.decisions = []
            self._load()

    def _load(self) -> None:
        self._database = open_database(self._path, VERSION, _SCHEMA)
        try:
            for name, digest, value in self._database.execute("SELECT name, hash, value FROM records"):
                if not isinstance(value, bytes) or blake3(value).digest() != digest:
                    raise sqlite3.DatabaseError("a record does not match its hash")
                self._records[name] = value
            rows = self._database.execute("SELECT CAST(value AS BLOB) FROM decisions ORDER BY id")
            self.decisions = [msgspec.msgpack.decode(value or b"", type=Decision) for (value,) in rows]
            with self._database as database:
                history.create(database, self.decisions)
            self.recent_events = history.read(database, GetHistory(latest=RECENT_EVENTS)).events
        except BaseException:
            self._database.close()
            raise

    def take(self, name: str, kind: Any) -> Any:
        """A record as it was when the journal was opened, or None."""
        value = self._records.pop(name, None)
        return None if value is None else msgspec.msgpack.decode(value, type=kind)

    def take_records(self) -> Records:
        kinds = get_type_hints(Records)
        found = {name: self.take(_STORED_NAMES.get(name, name), kind) for name, kind in kinds.items()}
        return Records(**{name: record for name, record in found.items() if record is not None})

    def commit(self, write: WriteJournal) -> None:
        """Writes records and decisions. All of them are on the disk when this returns, or none."""
        encoded = {
            _STORED_NAMES.get(name, name): msgspec.msgpack.encode(record) for name, record in write.records.items()
        }
        deployment = write.records.get("deployment")
        with self.transaction() as database:
            for name, value in encoded.items():
                database.execute("REPLACE INTO records VALUES (?, ?, ?)", (name, blake3(value).digest(), value))
            for decision in write.decisions:
                row = database.execute("INSERT INTO decisions VALUES (NULL, ?)", (msgspec.msgpack.encode(decision),))
                database.execute("DELETE FROM decisions WHERE id <= ?", ((row.lastrowid or 0) - DECISIONS_KEPT,))
                is_its_own = isinstance(deployment, Deployment) and deployment.target.epoch == decision.epoch
                history.add_decision(database, decision, getattr(deployment, "plan", None) if is_its_own else None)
        self.decisions = [*self.decisions, *write.decisions][-DECISIONS_KEPT:]

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database as database:
                yield database
        except sqlite3.Error as error:
            raise FleetError(f"Cannot write to {self._path} ({error}). Check its disk and free space.") from None

    def history(self, question: GetHistory) -> History:
        with self.transaction() as database:
            return history.read(database, question)

    @property
    def has_placement(self) -> bool:
        with self.transaction() as database:
            return bool(database.execute("SELECT 1 FROM records WHERE name = 'deployment'").fetchone())

    def image(self) -> bytes:
        """The whole file, between two writes. The copy is made beside it, as a service may have no other folder."""
        with tempfile.TemporaryDirectory(dir=self._path.parent) as folder, self.transaction() as database:
            path = Path(folder, FILE_NAME)
            with contextlib.closing(sqlite3.connect(path)) as copy:
                database.backup(copy)
            return path.read_bytes()

    def close(self) -> None:
        with self._lock:
            self._database.close()
