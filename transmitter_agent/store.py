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
_ROWS_A_STATEMENT, _REMNANTS_AT_ONCE, _BIG_PIECE = 128, 16, 32 << 10


class Damaged(Exception):
    """The disk does not hold what was written to it."""


class _Row(NamedTuple):
    start: int
    stop: int
    hash: bytes
    id: int


def _seal(*values: object) -> int:
    return zlib.crc32(ascii(values).encode())


def _piece(digest: bytes, start: int, content: bytes) -> Piece:
    return Piece(digest, start, blake3(content).digest(), content)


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
            if not self._rows and not self._fleet and not database.execute("SELECT id FROM pieces").fetchone():
                return Stored()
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
            doomed, remnants = [], []
            for digest, gone in ranges.difference(self.holdings(), keep).items():
                changed[digest] = []
                for row in self._rows[digest]:
                    left = ranges.without(((row.start, row.stop),), gone)
                    if left == ((row.start, row.stop),):
                        changed[digest].append(row)
                        continue
                    doomed.append(row.id)
                    content = self._content(row) if left else b""
                    remnants += [_piece(digest, a, content[a - row.start : b - row.start]) for a, b in left]
                if len(remnants) >= _REMNANTS_AT_ONCE:
                    self._replace(doomed, remnants, changed)
                    doomed, remnants = [], []
            self._replace(doomed, remnants, changed)
        self._fleet, self._epoch = fleet, epoch

    def write(self, pieces: list[Piece]) -> list[Span]:
        """Store the pieces that match their hashes, in one synced batch."""
        sound = [piece for piece in pieces if blake3(piece.content).digest() == piece.hash]
        with self._changing() as (_, changed):
            self._replace([], sound, changed)
            for digest, chunk in {(piece.digest, piece.start // CHUNK_BYTES) for piece in sound}:
                if len(changed[digest]) > _PIECES_PER_CHUNK:
                    self._join(digest, chunk, changed)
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
                    others = [key for (key,) in database.execute("SELECT id FROM pieces") if key not in ids]
                    self._replace(others, [], {})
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

    def _replace(self, doomed: list[int], pieces: list[Piece], changed: dict[bytes, list[_Row]]) -> None:
        """Many rows a statement: each statement gives up the interpreter lock, and must win it back."""
        database = self._connect()
        for at in range(0, len(doomed), _ROWS_A_STATEMENT):
            ids = doomed[at : at + _ROWS_A_STATEMENT]
            database.execute(f"DELETE FROM pieces WHERE id IN ({','.join('?' * len(ids))})", ids)
        # SQLite copies the values of a many-row statement once more, which big pieces would feel.
        step = 1 if pieces and len(pieces[0].content) > _BIG_PIECE else _ROWS_A_STATEMENT
        for at in range(0, len(pieces), step):
            batch, values = pieces[at : at + step], list[object]()
            (highest,) = database.execute("SELECT coalesce(max(id), 0) FROM pieces").fetchone()
            for key, piece in enumerate(batch, highest + 1):
                columns = *piece.span, piece.hash
                values += key, *columns, _seal(*columns), piece.content
                if piece.digest not in changed:
                    changed[piece.digest] = list(self._rows.get(piece.digest, ()))
                changed[piece.digest].append(_Row(*columns[1:], key))
            database.execute(f"INSERT INTO pieces VALUES {','.join(['(?,?,?,?,?,?,?)'] * len(batch))}", values)

    def _join(self, digest: bytes, chunk: int, changed: dict[bytes, list[_Row]]) -> None:
        crowd = sorted(row for row in changed[digest] if row.start // CHUNK_BYTES == chunk)
        for start, stop in ranges.merged(row[:2] for row in crowd):
            run = [row for row in crowd if start <= row.start < stop]
            if len(run) > _PIECES_PER_CHUNK:
                changed[digest] = [row for row in changed[digest] if row not in run]
                joined = _piece(digest, start, b"".join(map(self._content, run)))
                self._replace([row.id for row in run], [joined], changed)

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
