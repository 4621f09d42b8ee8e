"""Finds and hashes the files of a library folder."""

import os
import stat
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from blake3 import blake3

from controller.catalog import Catalog, File
from protocol.errors import FleetError, Unavailable
from protocol.host.logs import MemberLogger
from protocol.location import INDEX_NAME
from protocol.ranges import CHUNK_BYTES

log = MemberLogger("cachecast.library")

UNFINISHED_INDEX = f".{INDEX_NAME}.part"
# What file systems keep at the root of a volume, for themselves.
_SYSTEM_FOLDERS = {
    "lost+found",
    "System Volume Information",
    "$RECYCLE.BIN",
    ".Trashes",
    ".Spotlight-V100",
    ".fseventsd",
}


def scan(
    root: Path, known: Iterable[File] = (), skip: Path | None = None, stop: threading.Event | None = None
) -> Catalog:
    """Hash the folder's files, but for the `known` ones whose stamps have not changed."""
    remembered = {file.path: file for file in known}
    files = []
    with _readable(root):
        for path, relative in _walk(root, skip):
            old = remembered.get(relative)
            stamp = stamp_of(path)
            files.append(old if old and old.stamp == stamp else _hashed(path, relative, stamp, stop))
    return Catalog(str(root.resolve()), files)


@contextmanager
def _readable(root: Path) -> Iterator[None]:
    if not root.is_dir():
        raise Unavailable(f"The library {root} is not a folder. Check --library.")
    try:
        yield
    except OSError as error:
        raise Unavailable(f"Cannot read {error.filename}: {error.strerror}. Mend or remove it.") from None


def stamp_of(path: Path | bytes | int) -> tuple[int, ...]:
    status = os.stat(path)  # noqa: PTH116
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def _walk(root: Path, skip: Path | None) -> Iterator[tuple[Path, bytes]]:
    def fail(error: OSError) -> None:
        if Path(error.filename).name not in _SYSTEM_FOLDERS:
            raise error

    root = root.resolve()
    skip = skip and skip.resolve()
    for folder, folders, names in os.walk(root, onerror=fail):
        folders[:] = sorted(name for name in folders if Path(folder, name) != skip)
        for path in (Path(folder, name) for name in sorted(names + folders)):
            if path.name in (INDEX_NAME, UNFINISHED_INDEX):
                continue
            mode = path.lstat().st_mode
            if stat.S_ISREG(mode) or (stat.S_ISLNK(mode) and path.is_file() and path.resolve().is_relative_to(root)):
                yield path, os.fsencode(path.relative_to(root))
            elif not stat.S_ISDIR(mode):
                log.warning("left out %s, which is neither a file nor a link to one in the library", path)


def _hashed(path: Path, relative: bytes, stamp: tuple[int, ...], stop: threading.Event | None) -> File:
    size = 0
    hashes = []
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            if stop and stop.is_set():
                raise FleetError("The scan of the library was stopped.")
            size += len(chunk)
            hashes.append(blake3(chunk).digest())
    return File(relative, size, stamp, hashes)
