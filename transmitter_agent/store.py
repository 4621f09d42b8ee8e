"""An agent's cache on disk: one SQLite file of hashed pieces. Nothing in a message becomes a path."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from protocol import ranges
from protocol.messages import Piece
from protocol.ranges import CHUNK_BYTES, Holdings, Span
from protocol.storage import FolderLock, is_damage, open_database
from transmitter_agent.state import Stored

FILE_NAME = "store.sqlite"
VERSION = 1
# A seal is a checksum of the other small columns, which SQLite itself would not notice changing.
_SCHEMA = """
CREATE TABLE identity (id INTEGER PRIMARY KEY, fleet TEXT, epoch INTEGER, session TEXT, seal INTEGER);
CREATE TABLE pieces (
    id INTEGER PRIMARY KEY, digest BLOB, start INTEGER, stop INTEGER, hash BLOB, seal INTEGER, content BLOB
)
"""
# Touching pieces are joined once a chunk has more than this, so that small changes rewrite nothing.
_PIECES_PER_CHUNK = 3


class Damaged(Exception):
    """The disk does not hold what was written to it."""


class _Row(NamedTuple):
    start: int
    stop: int
    hash: bytes
    id: int


def _seal(*values: object) -> int:
    return zlib.crc32(ascii(values).encode())


class Store:
    def __init__(self, folder: Path, session: str) -> None:
        self._folder, self._session = folder, session
        self._lock = FolderLock(folder, "An agent")
        self._database: sqlite3.Connection | None = None
        self._rows: dict[bytes, list[_Row]] = {}
        self._fleet, self._epoch = "", 0

    def open(self) -> Stored:
        """Pick up what is there. Contents are checked when they are used or scrubbed."""
        previous = ""
        try:
            database = self._connect()
            for fleet, epoch, session, seal in database.execute("SELECT fleet, epoch, session, seal FROM identity"):
                if seal == _seal(fleet, epoch, session):
                    self._fleet, self._epoch, previous = fleet, epoch, session
            self._rows = self._list(database)
        except (sqlite3.Error, UnicodeError) as error:
            if not is_damage(error, self._folder / FILE_NAME):
                raise
        self._forget_all_but(self._rows)
        return Stored(self._fleet, self._epoch, previous, self.holdings())

    def close(self) -> None:
        self._disconnect()
        self._lock.release()

    def holdings(self) -> Holdings:
        return {digest: ranges.merged(row[:2] for row in rows) for digest, rows in self._rows.items()}

    def commit(self, fleet: str, epoch: int, keep: Holdings) -> None:
        with self._changing() as (database, changed):
            self._write_identity(database, fleet, epoch)
            for digest, gone in ranges.difference(self.holdings(), keep).items():
                rows = changed[digest] = []
                for row in self._rows[digest]:
                    left = ranges.without(((row.start, row.stop),), gone)
                    if left == ((row.start, row.stop),):
                        rows.append(row)
                        continue
                    content = self._content(row) if left else b""
                    database.execute("DELETE FROM pieces WHERE id = ?", (row.id,))
                    rows += [self._insert(digest, a, content[a - row.start : b - row.start]) for a, b in left]
        self._fleet, self._epoch = fleet, epoch

    def write(self, pieces: list[Piece]) -> list[Span]:
        """Store the pieces that match their hashes, in one synced batch."""
        sound = [piece for piece in pieces if blake3(piece.content).digest() == piece.hash]
        with self._changing() as (_, changed):
            for piece in sound:
                rows = changed.setdefault(piece.digest, list(self._rows.get(piece.digest, ())))
                rows.append(self._insert(piece.digest, piece.start, piece.content, piece.hash))
                if len(rows) > _PIECES_PER_CHUNK:
                    self._join(piece.digest, rows, piece.start // CHUNK_BYTES)
        return [piece.span for piece in sound]

    def read(self, digest: bytes, start: int, stop: int) -> bytes | None:
        """Checked bytes, or None if some of them are not held."""
        rows = sorted(row for row in self._rows.get(digest, ()) if row.start < stop and start < row.stop)
        if sum(min(stop, row.stop) - max(start, row.start) for row in rows) != stop - start:
            return None
        with self._as_damage():
            return b"".join(self._content(row)[max(0, start - row.start) : stop - row.start] for row in rows)

    def audit(self, repair: bool) -> tuple[list[tuple[bytes, int, int, bytes]], list[str]]:
        """Re-read everything through a fresh handle. Returns the sound pieces, and what is wrong."""
        sound: dict[bytes, list[_Row]] = {}
        problems = []
        try:
            with self._as_damage():
                self._disconnect()
                if not (self._folder / FILE_NAME).exists():
                    raise Damaged("the store is gone")
                database = self._connect()
                if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                    raise Damaged(f"the store is malformed ({verdict!a:.200})")
                listed = self._list(database)
                for digest, rows in self._rows.items():
                    if good := [row for row in rows if row in listed.get(digest, ()) and self._is_sound(row)]:
                        sound[digest] = good
        except Damaged as error:
            sound, problems = {}, [str(error)]
        if lost := sum(map(len, self._rows.values())) - sum(map(len, sound.values())):
            problems.append(f"{lost:,} stored piece{'s are' if lost > 1 else ' is'} damaged or gone")
        if problems and repair:
            self._forget_all_but(sound)
        return [(digest, *row[:3]) for digest, rows in sound.items() for row in rows], problems

    def _forget_all_but(self, kept: dict[bytes, list[_Row]]) -> None:
        self._rows = kept
        if kept:
            ids = {row.id for rows in kept.values() for row in rows}
            try:
                with self._changing() as (database, _):
                    others = [key for key in database.execute("SELECT id FROM pieces") if key[0] not in ids]
                    database.executemany("DELETE FROM pieces WHERE id = ?", others)
                    self._write_identity(database, self._fleet, self._epoch)
                return
            except Damaged:
                self._rows = {}
        self._disconnect()
        self._lock.release()
        self._lock = FolderLock(self._folder, "An agent")
        for name in FILE_NAME, FILE_NAME + "-journal":
            (self._folder / name).unlink(missing_ok=True)
        if self._fleet:
            self.commit(self._fleet, self._epoch, {})

    def _connect(self) -> sqlite3.Connection:
        if self._database is None:
            if not self._folder.is_dir():
                raise Damaged("the store is gone")
            self._database = open_database(self._folder / FILE_NAME, VERSION, _SCHEMA)
        return self._database

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    @contextmanager
    def _changing(self) -> Iterator[tuple[sqlite3.Connection, dict[bytes, list[_Row]]]]:
        """A transaction. The rows put in the dictionary enter the index only if it commits."""
        changed: dict[bytes, list[_Row]] = {}
        with self._as_damage(), self._connect() as database:
            yield database, changed
        for digest, rows in changed.items():
            self._rows[digest] = rows
            if not rows:
                del self._rows[digest]

    def _list(self, database: sqlite3.Connection) -> dict[bytes, list[_Row]]:
        listed: dict[bytes, list[_Row]] = {}
        for key, *columns, seal in database.execute("SELECT id, digest, start, stop, hash, seal FROM pieces"):
            if seal == _seal(*columns):
                listed.setdefault(columns[0], []).append(_Row(columns[1], columns[2], columns[3], key))
        return listed

    def _write_identity(self, database: sqlite3.Connection, fleet: str, epoch: int) -> None:
        values = fleet, epoch, self._session
        database.execute("REPLACE INTO identity VALUES (1, ?, ?, ?, ?)", (*values, _seal(*values)))

    def _insert(self, digest: bytes, start: int, content: bytes, known_hash: bytes | None = None) -> _Row:
        columns = digest, start, start + len(content), known_hash or blake3(content).digest()
        cursor = self._connect().execute(
            "INSERT INTO pieces VALUES (NULL, ?, ?, ?, ?, ?, ?)", (*columns, _seal(*columns), content)
        )
        return _Row(*columns[1:], cursor.lastrowid or 0)

    def _join(self, digest: bytes, rows: list[_Row], chunk: int) -> None:
        crowd = sorted(row for row in rows if row.start // CHUNK_BYTES == chunk)
        for start, stop in ranges.merged(row[:2] for row in crowd):
            run = [row for row in crowd if start <= row.start < stop]
            if len(run) > _PIECES_PER_CHUNK:
                content = b"".join(map(self._content, run))
                self._connect().executemany("DELETE FROM pieces WHERE id = ?", [(row.id,) for row in run])
                rows[:] = [row for row in rows if row not in run] + [self._insert(digest, start, content)]

    def _content(self, row: _Row) -> bytes:
        found = self._connect().execute("SELECT content FROM pieces WHERE id = ?", (row.id,)).fetchone()
        if not found or not isinstance(found[0], bytes) or blake3(found[0]).digest() != row.hash:
            raise Damaged("a stored piece does not match its hash")
        return found[0]

    def _is_sound(self, row: _Row) -> bool:
        try:
            with self._as_damage():
                return bool(self._content(row))
        except Damaged:
            return False

    @contextmanager
    def _as_damage(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeError) as error:
            if is_damage(error, self._folder / FILE_NAME):
                raise Damaged(f"the store is unreadable ({str(error)!a:.200})") from None
            raise
