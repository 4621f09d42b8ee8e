"""What the journal and the agents' stores share: a locked folder and a versioned SQLite file."""

import contextlib
import errno
import fcntl
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from protocol.errors import InputError, Unavailable
from protocol.host import clock


class FolderLock:
    """Keeps a second process out of a folder. The kernel lets go however the first one ends."""

    def __init__(self, folder: Path, holder: str) -> None:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._descriptor: int | None = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise Unavailable(f"Cannot use the folder {folder}: {error.strerror}. Pick another.") from None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise InputError(f"{holder} is already running in {folder}. Stop it, or pick another --state.") from None

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def is_locked(folder: Path) -> bool:
    """Whether some process holds a `FolderLock` on it."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False


def open_database(path: Path, version: int, schema: str) -> sqlite3.Connection:
    """Opens or creates a database.

    Each commit is on the disk when it returns. The caller uses it from one thread at a time.
    """
    database = sqlite3.connect(path, check_same_thread=False, cached_statements=0)
    try:
        # A rollback journal writes new content once, where a write-ahead log would write it twice.
        database.executescript(
            "PRAGMA journal_mode=TRUNCATE; PRAGMA synchronous=FULL; PRAGMA secure_delete=OFF;"
            "PRAGMA cell_size_check=ON; PRAGMA trusted_schema=OFF;"
            # A service may have no temporary folder, and on macOS an ordinary sync stops at the drive's cache.
            "PRAGMA temp_store=MEMORY; PRAGMA fullfsync=ON;"
            # Little is read twice, but spilling in mid-transaction costs a sync.
            "PRAGMA page_size=16384; PRAGMA cache_size=12; PRAGMA cache_spill=128;"
        )
        if clock.virtual.get():
            # On a virtual clock no crash is real, and waiting for the disk would be most of the work.
            database.execute("PRAGMA synchronous=OFF")
        # The version is written twice, so that a flipped bit cannot pass for a later format.
        found, again = database.execute("SELECT * FROM pragma_user_version, pragma_application_id").fetchone()
        if found != again:
            raise sqlite3.DatabaseError("its header is damaged")
        if found == 0:
            stamp = f"PRAGMA user_version={version}; PRAGMA application_id={version}"
            database.executescript(f"BEGIN; {schema}; {stamp}; COMMIT;")
        elif found != version:
            raise InputError(f"{path} has format {found}, but this release reads {version}. Upgrade cachecast.")
    except BaseException:
        database.close()
        raise
    return database


def sync(descriptor: int) -> None:
    """Puts a file's writes on the disk.

    On macOS only F_FULLFSYNC makes the drive write its cache out. Not every file system has it.
    """
    if clock.virtual.get():
        return
    try:
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined, unused-ignore]
    except (AttributeError, OSError):
        os.fsync(descriptor)


def sync_file(path: Path) -> None:
    """Puts a file's content on the disk, or a folder's names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def is_lack_of_room(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return getattr(error, "sqlite_errorcode", 0) in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)


def is_damage(error: Exception, path: Path) -> bool:
    """Whether the file itself is ruined or gone, as opposed to the disk being full or busy."""
    if isinstance(error, OSError | InputError):
        return False
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
    if code & 0xFF == sqlite3.SQLITE_READONLY:
        # A writable file is called read-only if it was moved away, or its header is damaged.
        return code == sqlite3.SQLITE_READONLY_DBMOVED or (os.access(path, os.W_OK) and code == sqlite3.SQLITE_READONLY)
    return code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


@contextlib.contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[Path]:
    """Where to write a file that takes this one's place only once it is whole.

    A `durable` one is on the disk before it does. A device or a pipe is written as it is.
    """
    if path.exists() and not path.is_file():
        yield path
        return
    real = path.resolve()
    draft = real.with_name(f".cachecast-{os.urandom(8).hex()}.part")
    try:
        yield draft
        if durable:
            sync_file(draft)
        draft.replace(real)
        if durable:
            sync_file(real.parent)
    except OSError as error:
        error.filename = error.filename and str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
