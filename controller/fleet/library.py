"""The files being served: a folder, or content generated from names."""

import logging
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from blake3 import blake3
from msgspec import Struct

from controller.popularity.names import NameIndex
from controller.popularity.table import Popularity
from protocol.arrays import FloatArray
from protocol.errors import InputError
from protocol.messages import Piece
from protocol.ranges import CHUNK_BYTES, Span

log = logging.getLogger("cachecast.library")


class File(Struct, frozen=True, array_like=True, gc=False):
    """`path` is relative to the folder, and `stamp` changes whenever the file does."""

    path: bytes
    size: int
    stamp: tuple[int, ...]
    chunk_hashes: list[bytes]

    @property
    def name(self) -> str:
        return self.path.decode(errors="backslashreplace")

    @property
    def digest(self) -> bytes:
        if len(self.chunk_hashes) == 1:
            return self.chunk_hashes[0]
        return blake3(b"".join(self.chunk_hashes), derive_key_context="cachecast file of chunks").digest()


def generated_bytes(name: bytes, start: int, stop: int) -> bytes:
    """A generated file is the extendable BLAKE3 output of its name, so it needs no disk."""
    return blake3(name).digest(stop - start, seek=start)


class Library:
    """Files with equal content are one file to the planner, and empty files are none.

    The distinct contents are numbered from 0, and every empty file has the number after the last.
    """

    def __init__(self, root: Path | None, files: list[File]) -> None:
        self.root, self.files = root, files
        self.total_bytes = sum(file.size for file in files)
        self.copies: dict[bytes, list[File]] = {}
        for file in files:
            if file.size:
                self.copies.setdefault(file.digest, []).append(file)
        if not self.copies:
            raise InputError(f"The library {root} is empty: it has no file with any content. Put files in it.")
        self.digests = list(self.copies)
        self.names = [same[0].name for same in self.copies.values()]
        self.sizes = np.array([same[0].size for same in self.copies.values()], dtype=np.int64)
        numbers = [(file.name, n) for n, same in enumerate(self.copies.values()) for file in same]
        self.index = NameIndex(numbers + [(file.name, len(self)) for file in files if not file.size])
        # Files that no longer match their hashes, with the stamp at which each was last tried.
        self._stale: dict[bytes, tuple[int, ...]] = {}

    def __len__(self) -> int:
        return len(self.digests)

    @classmethod
    def generate(cls, names: Sequence[str], size: int) -> "Library":
        def hashes(path: bytes) -> list[bytes]:
            starts = range(0, size, CHUNK_BYTES)
            return [blake3(generated_bytes(path, at, min(size, at + CHUNK_BYTES))).digest() for at in starts]

        return cls(None, [File(path, size, (), hashes(path)) for path in map(str.encode, names)])

    @classmethod
    def scan(cls, root: Path, known: Iterable[File] = (), skip: Path | None = None) -> "Library":
        """Hash the folder's files, but for the `known` ones whose stamps have not changed."""
        if not root.is_dir():
            raise InputError(f"The library {root} is not a folder. Check --library.")
        root, remembered, files = root.resolve(), {file.path: file for file in known}, []
        try:
            for path in _walk(root, skip and skip.resolve()):
                relative = os.fsencode(path.relative_to(root))
                old, stamp = remembered.get(relative), _stamp(path)
                files.append(old if old and old.stamp == stamp else _hashed(path, relative, stamp))
        except OSError as error:
            raise InputError(f"Cannot read {error.filename}: {error.strerror}. Mend or remove it.") from None
        return cls(root, files)

    @staticmethod
    def names_in(root: Path, skip: Path) -> list[str]:
        """The names that `scan` would find, without reading the files."""
        paths = _walk(root.resolve(), skip.resolve()) if root.is_dir() else ()
        if not (names := [File(os.fsencode(p.relative_to(root.resolve())), 0, (), []).name for p in paths]):
            raise InputError(f"The library {root} is empty, or is not a folder. Check --library.")
        return names

    def number_of(self, name: str) -> int:
        if (number := self.index.find(name)) is None:
            raise InputError(f"The library has no file named {name!r}. Check the requests.")
        return number

    def weigh(self, popularity: Popularity) -> tuple[FloatArray, list[str]]:
        """The weight of each distinct file, and the names that have none."""
        found = [self.index.find(name) for name in popularity.names]
        unknown = [name for name, number in zip(popularity.names, found, strict=True) if number is None]
        numbers = np.array([len(self) if number is None else number for number in found])
        return np.bincount(numbers, popularity.weights, len(self) + 1)[:-1].astype(float), unknown

    def read(self, spans: Iterable[Span]) -> list[Piece]:
        """The pieces that can be had. Only bytes that match the scan leave here, whatever a path has become."""
        pieces = []
        for digest, start, stop in spans:
            same = self.copies.get(digest, ())
            index, offset = divmod(start, CHUNK_BYTES)
            if not same or not start < stop <= min(same[0].size, (index + 1) * CHUNK_BYTES):
                continue
            whole = offset == 0 and stop == min(same[0].size, start + CHUNK_BYTES)
            if self.root is None:
                content: bytes | None = generated_bytes(same[0].path, start, stop)
            else:
                chunk = next(filter(None, (self._chunk(file, index, whole) for file in same)), None)
                content = chunk and chunk[offset : offset + stop - start]
            if content:
                digest_of_piece = same[0].chunk_hashes[index] if whole else blake3(content).digest()
                pieces.append(Piece(digest, start, digest_of_piece, memoryview(content)))
        return pieces

    def hash_of(self, span: Span) -> bytes | None:
        digest, start, stop = span
        same = self.copies.get(digest)
        if same and start % CHUNK_BYTES == 0 and start < stop == min(same[0].size, start + CHUNK_BYTES):
            return same[0].chunk_hashes[start // CHUNK_BYTES]
        return next((piece.hash for piece in self.read([span])), None)

    def problems(self) -> list[str]:
        changed = [path for path, stamp in list(self._stale.items()) if self._stamp_of(path) == stamp]
        if not changed:
            return []
        names = ", ".join(repr(path.decode(errors="backslashreplace")) for path in changed[:3])
        return [
            f"{len(changed):,} library file(s) changed or vanished, such as {names}. "
            "Restore them, or run `cachecast update --rescan`."
        ]

    def _stamp_of(self, path: bytes) -> tuple[int, ...]:
        try:
            return _stamp(os.fsencode(self.root or "") + b"/" + path)
        except OSError:
            return ()

    def _chunk(self, file: File, index: int, goes_whole: bool) -> bytes | None:
        """A whole chunk of an untouched file is not hashed again: its taker checks it against the scan's hash."""
        if file.path in self._stale and self._stale[file.path] == self._stamp_of(file.path):
            return None
        try:
            # Without blocking, in case the path is now a pipe.
            descriptor = os.open(os.fsencode(self.root or "") + b"/" + file.path, os.O_RDONLY | os.O_NONBLOCK)
            try:
                chunk = os.pread(descriptor, min(CHUNK_BYTES, file.size - index * CHUNK_BYTES), index * CHUNK_BYTES)
                untouched = _stamp(descriptor) == file.stamp
            finally:
                os.close(descriptor)
        except OSError:
            chunk, untouched = b"", False
        if (goes_whole and untouched) or blake3(chunk).digest() == file.chunk_hashes[index]:
            self._stale.pop(file.path, None)
            return chunk
        self._stale[file.path] = self._stamp_of(file.path)
        return None


def _stamp(path: Path | bytes | int) -> tuple[int, ...]:
    status = os.stat(path)  # noqa: PTH116
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def _walk(root: Path, skip: Path | None) -> Iterator[Path]:
    def fail(error: OSError) -> None:
        raise error

    for folder, folders, names in os.walk(root, onerror=fail):
        folders[:] = sorted(name for name in folders if Path(folder, name) != skip)
        for path in (Path(folder, name) for name in sorted(names + folders)):
            mode = path.lstat().st_mode
            if stat.S_ISREG(mode) or (stat.S_ISLNK(mode) and path.is_file() and path.resolve().is_relative_to(root)):
                yield path
            elif not stat.S_ISDIR(mode):
                log.warning("left out %s, which is neither a file nor a link to one in the library", path)


def _hashed(path: Path, relative: bytes, stamp: tuple[int, ...]) -> File:
    size, hashes = 0, []
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            size += len(chunk)
            hashes.append(blake3(chunk).digest())
    return File(relative, size, stamp, hashes)
