"""Finds and hashes the files of a library folder."""

import logging
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from blake3 import blake3
from msgspec import Struct

from protocol.errors import InputError
from protocol.ranges import CHUNK_BYTES

log = logging.getLogger("cachecast.library")


class File(Struct, frozen=True, array_like=True, gc=False):
    """`path` is relative to the folder, and `stamp` changes whenever the file does."""

    path: bytes
    size: int
    stamp: tuple[int, ...]
    chunk_hashes: list[bytes]

    @property
    def name(self) -> str:
        return name_of(self.path)

    @property
    def digest(self) -> bytes:
        if len(self.chunk_hashes) == 1:
            return self.chunk_hashes[0]
        return blake3(b"".join(self.chunk_hashes), derive_key_context="cachecast file of chunks").digest()


def name_of(path: bytes) -> str:
    return path.decode(errors="backslashreplace")


def scan(root: Path, known: Iterable[File], skip: Path | None) -> list[File]:
    """Hash the folder's files, but for the `known` ones whose stamps have not changed."""
    remembered, files = {file.path: file for file in known}, []
    with _readable(root):
        for path, relative in _walk(root, skip):
            old, stamp = remembered.get(relative), stamp_of(path)
            files.append(old if old and old.stamp == stamp else _hashed(path, relative, stamp))
    return files


def names_in(root: Path, skip: Path) -> list[str]:
    """The names that `scan` would find, without reading the files."""
    with _readable(root):
        if not (names := [name_of(relative) for _, relative in _walk(root, skip)]):
            raise InputError(f"The library {root} is empty. Put files in it.")
    return names


@contextmanager
def _readable(root: Path) -> Iterator[None]:
    if not root.is_dir():
        raise InputError(f"The library {root} is not a folder. Check --library.")
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Mend or remove it.") from None


def stamp_of(path: Path | bytes | int) -> tuple[int, ...]:
    status = os.stat(path)  # noqa: PTH116
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def _walk(root: Path, skip: Path | None) -> Iterator[tuple[Path, bytes]]:
    def fail(error: OSError) -> None:
        raise error

    root, skip = root.resolve(), skip and skip.resolve()
    for folder, folders, names in os.walk(root, onerror=fail):
        folders[:] = sorted(name for name in folders if Path(folder, name) != skip)
        for path in (Path(folder, name) for name in sorted(names + folders)):
            mode = path.lstat().st_mode
            if stat.S_ISREG(mode) or (stat.S_ISLNK(mode) and path.is_file() and path.resolve().is_relative_to(root)):
                yield path, os.fsencode(path.relative_to(root))
            elif not stat.S_ISDIR(mode):
                log.warning("left out %s, which is neither a file nor a link to one in the library", path)


def _hashed(path: Path, relative: bytes, stamp: tuple[int, ...]) -> File:
    size, hashes = 0, []
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            size += len(chunk)
            hashes.append(blake3(chunk).digest())
    return File(relative, size, stamp, hashes)
