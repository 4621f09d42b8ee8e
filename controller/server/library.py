"""The files being served: a folder, or content generated from names."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from blake3 import blake3

from controller.popularity.names import NameIndex
from controller.popularity.table import Popularity
from controller.server import folder
from controller.server.folder import File
from protocol.arrays import FloatArray
from protocol.errors import InputError
from protocol.messages import Piece
from protocol.ranges import CHUNK_BYTES, Span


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
        self.by_digest: dict[bytes, list[File]] = {}
        for file in files:
            if file.size:
                self.by_digest.setdefault(file.digest, []).append(file)
        if not self.by_digest:
            raise InputError(f"The library {root} is empty: it has no file with any content. Put files in it.")
        self.digests = list(self.by_digest)
        self.names = [same[0].name for same in self.by_digest.values()]
        self.sizes = np.array([same[0].size for same in self.by_digest.values()], dtype=np.int64)
        numbers = [(file.name, n) for n, same in enumerate(self.by_digest.values()) for file in same]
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
        return cls(root.resolve(), folder.scan(root, known, skip))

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
            same = self.by_digest.get(digest, ())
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
        same = self.by_digest.get(digest)
        if same and start % CHUNK_BYTES == 0 and start < stop == min(same[0].size, start + CHUNK_BYTES):
            return same[0].chunk_hashes[start // CHUNK_BYTES]
        return next((piece.hash for piece in self.read([span])), None)

    def problems(self) -> list[str]:
        changed = [path for path, stamp in list(self._stale.items()) if self._stamp_of(path) == stamp]
        if not changed:
            return []
        names = ", ".join(repr(folder.name_of(path)) for path in changed[:3])
        return [
            f"{len(changed):,} library file(s) changed or vanished, such as {names}. "
            "Restore them, or run `cachecast update --rescan`."
        ]

    def _where(self, path: bytes) -> bytes:
        return os.fsencode(self.root or "") + b"/" + path

    def _stamp_of(self, path: bytes) -> tuple[int, ...]:
        try:
            return folder.stamp_of(self._where(path))
        except OSError:
            return ()

    def _chunk(self, file: File, index: int, goes_whole: bool) -> bytes | None:
        """A whole chunk of an untouched file is not hashed again: its taker checks it against the scan's hash."""
        if file.path in self._stale and self._stale[file.path] == self._stamp_of(file.path):
            return None
        try:
            # Without blocking, in case the path is now a pipe.
            descriptor = os.open(self._where(file.path), os.O_RDONLY | os.O_NONBLOCK)
            try:
                chunk = os.pread(descriptor, min(CHUNK_BYTES, file.size - index * CHUNK_BYTES), index * CHUNK_BYTES)
                untouched = folder.stamp_of(descriptor) == file.stamp
            finally:
                os.close(descriptor)
        except OSError:
            chunk, untouched = b"", False
        if (goes_whole and untouched) or blake3(chunk).digest() == file.chunk_hashes[index]:
            self._stale.pop(file.path, None)
            return chunk
        self._stale[file.path] = self._stamp_of(file.path)
        return None
