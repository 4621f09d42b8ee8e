"""An agent's cache on disk: hashed pieces, indexed in SQLite. Nothing in a message becomes a path.

A small piece lies in its row, so that thousands cost one sync. A large one lies in the bulk file.
"""

import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

import msgspec
from blake3 import blake3

from protocol import ranges
from protocol.host.storage import FolderLock, is_damage, is_lack_of_room, open_database
from protocol.messages import CANNOT_WRITE, Piece, Reuse
from protocol.ranges import CHUNK_BYTES, Holdings, Span
from transmitter_agent.bulk import BulkFile, Extents, part_of
from transmitter_agent.state import Stored

FILE_NAME = "store.sqlite"
BULK_NAME = "store.bulk"
VERSION = 1
# A seal is a checksum of the other small columns, which SQLite itself would not notice changing.
_SCHEMA = """
CREATE TABLE identity (id INTEGER PRIMARY KEY, fleet TEXT, epoch INTEGER, session TEXT, seal INTEGER);
CREATE TABLE pieces (
    id INTEGER PRIMARY KEY, digest BLOB, start INTEGER, stop INTEGER, hash BLOB, extents TEXT, seal INTEGER,
    content BLOB
)
"""
# Touching pieces are joined once a chunk has more than this, so that small changes rewrite nothing.
_PIECES_PER_CHUNK = 3
# Eight variables a row, where SQLite before 3.32 allows 999 in a statement.
_ROWS_A_STATEMENT = 124
_LARGE_PIECE = 8 << 10
# Free space that a store may keep for later: this much, and this share of its content.
_FREE_BYTES_TOLERATED = 1 << 20
_FREE_SHARE_TOLERATED = 0.1
_PIECES_MOVED_AT_ONCE = 32
_WRONG_HASH = "a stored piece does not match its hash"


class Damaged(Exception):
    """The disk does not hold what was written to it."""


class _Row(msgspec.Struct, frozen=True, order=True, gc=False):
    start: int
    stop: int
    hash: bytes
    id: int
    # Empty where the content is in the row.
    extents: Extents

    @property
    def range(self) -> tuple[int, int]:
        return self.start, self.stop


# By file. Tuples, which the garbage collector learns to pass over.
_Index: TypeAlias = dict[bytes, tuple[_Row, ...]]


class _NewRow(msgspec.Struct, frozen=True, gc=False):
    """A row that is yet to be inserted."""

    span: Span
    hash: bytes
    extents: Extents = ()
    content: bytes | memoryview | None = None


def cannot_write(error: Exception) -> str:
    return f"{CANNOT_WRITE}, so check its disk and free space: {error}"


def _seal(*values: object) -> int:
    return zlib.crc32(ascii(values).encode())


class Store:
    def __init__(self, folder: Path, session: str) -> None:
        self._folder = folder
        self._session = session
        self._lock = FolderLock(folder, "An agent")
        self._database: sqlite3.Connection | None = None
        self._rows: _Index = {}
        self._bulk = BulkFile(folder / BULK_NAME)
        self._fleet = ""
        self._epoch = 0

    def open(self) -> Stored:
        """Pick up what is there. Contents are checked when they are used or scrubbed."""
        previous = ""
        try:
            database = self._connect()
            for fleet, epoch, session, seal in database.execute("SELECT fleet, epoch, session, seal FROM identity"):
                if seal == _seal(fleet, epoch, session):
                    self._fleet = fleet
                    self._epoch = epoch
                    previous = session
            self._rows = self._list(database)
            if not self._rows and not self._fleet and not database.execute("SELECT id FROM pieces").fetchone():
                self._free_unused()
                return Stored()
        except (sqlite3.Error, UnicodeError) as error:
            if is_lack_of_room(error) and not (self._folder / FILE_NAME).stat().st_size:
                return Stored(trouble=cannot_write(error))
            if not is_damage(error, self._folder / FILE_NAME):
                raise
        try:
            self._forget_all_but(self._rows)
        except (sqlite3.Error, OSError) as error:
            # What it holds can still be served from a disk that takes no more.
            return Stored(self._fleet, self._epoch, previous, self.holdings(), cannot_write(error))
        return Stored(self._fleet, self._epoch, previous, self.holdings())

    def close(self) -> None:
        self._disconnect()
        self._lock.release()

    def holdings(self) -> Holdings:
        return {digest: ranges.merged(row.range for row in rows) for digest, rows in self._rows.items()}

    def commit(self, fleet: str, epoch: int, keep: Holdings, reused: Sequence[Reuse] = ()) -> None:
        with self._changing() as (database, changed):
            self._write_identity(database, fleet, epoch)
            for reuse in reused:
                self._replace([], list(self._taken_over(reuse)), changed)
            doomed: list[int] = []
            remnants: list[_NewRow] = []
            for digest, rows in self._rows.items():
                kept = keep.get(digest, ())
                left_of = {row: ranges.within((row.range,), kept) for row in rows}
                cut = {row: left for row, left in left_of.items() if left != (row.range,)}
                if cut:
                    changed[digest] = tuple(row for row in changed.get(digest, rows) if row not in cut)
                    for row, left in cut.items():
                        doomed.append(row.id)
                        remnants += self._remnants(digest, row, left)
                if len(remnants) >= _ROWS_A_STATEMENT:
                    self._replace(doomed, remnants, changed)
                    doomed = []
                    remnants = []
            self._replace(doomed, remnants, changed)
        self._fleet = fleet
        self._epoch = epoch
        # The commit stands even if the disk has no room for this. Damage is found by the next read or scrub.
        with suppress(sqlite3.Error, OSError, Damaged):
            self._give_back_room(ranges.total(keep))

    def _taken_over(self, reuse: Reuse) -> Iterator[_NewRow]:
        """Rows for the new file. A large piece is not copied, since two rows can name the same place in the bulk."""
        for row in self._rows.get(reuse.old, ()):
            shared = ranges.within((row.range,), reuse.same)
            if shared == (row.range,) and row.extents:
                yield _NewRow((reuse.new, *row.range), row.hash, row.extents)
            else:
                yield from self._remnants(reuse.new, row, shared)

    def _give_back_room(self, content_bytes: int) -> None:
        """Shrinks files that are far larger than all that the store is to hold. Otherwise free space is reused."""
        database = self._connect()
        free_pages, page_size = database.execute("SELECT * FROM pragma_freelist_count, pragma_page_size").fetchone()
        bulk_bytes = sum(high - low for rows in self._rows.values() for row in rows for low, high in row.extents)
        free_in_bulk = self._bulk.size - bulk_bytes
        still_to_come = content_bytes - ranges.total(self.holdings())
        tolerated = _FREE_BYTES_TOLERATED + content_bytes * _FREE_SHARE_TOLERATED
        if free_pages * page_size + free_in_bulk - still_to_come <= tolerated:
            return
        self._move_bulk_below(bulk_bytes + int(tolerated) // 2)
        database.execute("VACUUM")

    def _move_bulk_below(self, end: int) -> None:
        """Rewrites the pieces that lie past `end`, which puts them in the lowest free blocks."""
        high = [
            (digest, row)
            for digest, rows in self._rows.items()
            for row in rows
            if any(stop > end for _, stop in row.extents)
        ]
        for at in range(0, len(high), _PIECES_MOVED_AT_ONCE):
            batch = high[at : at + _PIECES_MOVED_AT_ONCE]
            pieces = [Piece(digest, row.start, row.hash, memoryview(self._content(row))) for digest, row in batch]
            with self._changing() as (_, changed):
                for digest, moved in batch:
                    changed[digest] = tuple(row for row in changed.get(digest, self._rows[digest]) if row != moved)
                self._replace([row.id for _, row in batch], self._lay_out(pieces), changed)

    def write(self, pieces: list[Piece]) -> list[Span]:
        """Store the pieces that match their hashes, in one synced batch."""
        sound = [piece for piece in pieces if blake3(piece.content).digest() == piece.hash]
        with self._changing() as (_, changed):
            self._replace([], self._lay_out(sound), changed)
            for digest, chunk in {(piece.digest, piece.start // CHUNK_BYTES) for piece in sound}:
                if len(changed[digest]) > _PIECES_PER_CHUNK:
                    self._join(digest, chunk, changed)
        return [piece.span for piece in sound]

    def read(self, digest: bytes, start: int, stop: int) -> bytes | None:
        """Checked bytes, or None if some of them are not held."""
        rows = self._rows_covering(digest, start, stop)
        if rows is None:
            return None
        with self._as_damage():
            return b"".join(self._content(row)[max(0, start - row.start) : stop - row.start] for row in rows)

    def widened(self, span: Span) -> Span:
        """The span with the rest of the stored pieces that it begins and ends in, if all of it is held."""
        rows = self._rows_covering(*span)
        return (span[0], rows[0].start, rows[-1].stop) if rows else span

    def _rows_covering(self, digest: bytes, start: int, stop: int) -> list[_Row] | None:
        rows = sorted(row for row in self._rows.get(digest, ()) if row.start < stop and start < row.stop)
        covered = sum(min(stop, row.stop) - max(start, row.start) for row in rows)
        return rows if covered == stop - start else None

    def audit(self, repair: bool) -> tuple[list[tuple[bytes, int, int, bytes]], list[str]]:
        """Re-read everything through a fresh handle. Returns the sound pieces, and what is wrong."""
        sound: _Index = {}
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
                        sound[digest] = tuple(good)
        except Damaged as error:
            sound = {}
            problems = [str(error)]
        if lost := sum(map(len, self._rows.values())) - sum(map(len, sound.values())):
            problems.append(f"{lost:,} stored piece{'s are' if lost > 1 else ' is'} damaged or gone")
        if problems and repair:
            self._forget_all_but(sound)
        return [(digest, *row.range, row.hash) for digest, rows in sound.items() for row in rows], problems

    def _forget_all_but(self, kept: _Index) -> None:
        self._rows = kept
        if kept:
            ids = {row.id for rows in kept.values() for row in rows}
            try:
                with self._changing() as (database, _):
                    others = [key for (key,) in database.execute("SELECT id FROM pieces") if key not in ids]
                    self._replace(others, [], {})
                    self._write_identity(database, self._fleet, self._epoch)
                self._free_unused()
                return
            except Damaged:
                self._rows = {}
        self._disconnect()
        self._lock.release()
        self._lock = FolderLock(self._folder, "An agent")
        for name in FILE_NAME, FILE_NAME + "-journal":
            (self._folder / name).unlink(missing_ok=True)
        self._free_unused()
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
    def _changing(self) -> Iterator[tuple[sqlite3.Connection, _Index]]:
        """A transaction. The rows put in the dictionary enter the index only if it commits."""
        changed: _Index = {}
        try:
            with self._as_damage(), self._connect() as database:
                yield database, changed
        except BaseException:
            self._free_unused()
            raise
        dropped_bulk = False
        for digest, rows in changed.items():
            if old := self._rows.pop(digest, None):
                dropped_bulk = dropped_bulk or any(row.extents for row in set(old).difference(rows))
            if rows:
                self._rows[digest] = rows
        if dropped_bulk:
            self._free_unused()

    def _free_unused(self) -> None:
        self._bulk.keep_only(extent for rows in self._rows.values() for row in rows for extent in row.extents)

    def _list(self, database: sqlite3.Connection) -> _Index:
        listed: _Index = {}
        for key, *columns, seal in database.execute("SELECT id, digest, start, stop, hash, extents, seal FROM pieces"):
            if seal == _seal(*columns):
                digest, start, stop, own_hash, text = columns
                extents = msgspec.json.decode(text, type=Extents) if text else ()
                listed[digest] = (*listed.get(digest, ()), _Row(start, stop, own_hash, key, extents))
        return listed

    def _write_identity(self, database: sqlite3.Connection, fleet: str, epoch: int) -> None:
        values = fleet, epoch, self._session
        database.execute("REPLACE INTO identity VALUES (1, ?, ?, ?, ?)", (*values, _seal(*values)))

    def _lay_out(self, pieces: list[Piece]) -> list[_NewRow]:
        """Puts the large ones in the bulk file."""
        large = [piece for piece in pieces if len(piece.content) >= _LARGE_PIECE]
        places = self._bulk.write([piece.content for piece in large])
        entries = [_NewRow(piece.span, piece.hash, extents) for piece, extents in zip(large, places, strict=True)]
        return entries + [_NewRow(p.span, p.hash, (), p.content) for p in pieces if len(p.content) < _LARGE_PIECE]

    def _remnants(self, digest: bytes, row: _Row, left: ranges.Ranges) -> Iterator[_NewRow]:
        """What is left of a piece. A large part stays where it lies."""
        if not left:
            return
        # What is left is usually the head, whose hash comes free on the way to checking the whole.
        content = memoryview(self._unchecked_content(row))
        head = left[0][1] - row.start
        hasher = blake3(content[:head])
        head_hash = hasher.digest()
        if hasher.update(content[head:]).digest() != row.hash:
            raise Damaged(_WRONG_HASH)
        for start, stop in left:
            low = start - row.start
            high = stop - row.start
            span = (digest, start, stop)
            own_hash = blake3(content[low:high]).digest() if low else head_hash
            if row.extents and high - low >= _LARGE_PIECE:
                yield _NewRow(span, own_hash, part_of(row.extents, low, high))
            else:
                yield _NewRow(span, own_hash, (), content[low:high])

    def _replace(self, doomed: list[int], entries: list[_NewRow], changed: _Index) -> None:
        """Many rows a statement: each statement gives up the interpreter lock, and must win it back."""
        database = self._connect()
        for at in range(0, len(doomed), _ROWS_A_STATEMENT):
            ids = doomed[at : at + _ROWS_A_STATEMENT]
            database.execute(f"DELETE FROM pieces WHERE id IN ({','.join('?' * len(ids))})", ids)
        for at in range(0, len(entries), _ROWS_A_STATEMENT):
            batch = entries[at : at + _ROWS_A_STATEMENT]
            values: list[object] = []
            (highest,) = database.execute("SELECT coalesce(max(id), 0) FROM pieces").fetchone()
            for key, entry in enumerate(batch, highest + 1):
                digest, start, stop = entry.span
                columns = (
                    *entry.span,
                    entry.hash,
                    msgspec.json.encode(entry.extents).decode() if entry.extents else None,
                )
                values += key, *columns, _seal(*columns), entry.content
                rows = changed[digest] if digest in changed else self._rows.get(digest, ())
                changed[digest] = (*rows, _Row(start, stop, entry.hash, key, entry.extents))
            database.execute(f"INSERT INTO pieces VALUES {','.join(['(?,?,?,?,?,?,?,?)'] * len(batch))}", values)

    def _join(self, digest: bytes, chunk: int, changed: _Index) -> None:
        crowd = sorted(row for row in changed[digest] if row.start // CHUNK_BYTES == chunk)
        for start, stop in ranges.merged(row.range for row in crowd):
            run = [row for row in crowd if start <= row.start < stop]
            if len(run) > _PIECES_PER_CHUNK:
                changed[digest] = tuple(row for row in changed[digest] if row not in run)
                content = b"".join(map(self._content, run))
                joined = Piece(digest, start, blake3(content).digest(), memoryview(content))
                self._replace([row.id for row in run], self._lay_out([joined]), changed)

    def _content(self, row: _Row) -> bytes:
        content = self._unchecked_content(row)
        if blake3(content).digest() != row.hash:
            raise Damaged(_WRONG_HASH)
        return content

    def _unchecked_content(self, row: _Row) -> bytes:
        if row.extents:
            return self._bulk.read(row.extents)
        found = self._connect().execute("SELECT content FROM pieces WHERE id = ?", (row.id,)).fetchone()
        return found[0] if found and isinstance(found[0], bytes) else b""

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
