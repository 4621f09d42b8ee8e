"""The bytes of the files being served: from a folder, or generated from their names."""

import os
from collections.abc import Iterable
from pathlib import Path

from blake3 import blake3

from controller.catalog import Catalog, File, generated_bytes, name_of
from controller.server import folder
from protocol.messages import Piece
from protocol.ranges import CHUNK_BYTES, Span


class Library:
    def __init__(self, catalog: Catalog) -> None:
        self.catalog, self.root, self.by_digest = catalog, catalog.root, catalog.by_digest
        # Files that no longer match their hashes, with the stamp at which each was last tried.
        self._stale: dict[bytes, tuple[int, ...]] = {}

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
        if self.root and not Path(self.root).is_dir():
            return [f"The library folder {self.root} is gone. Put it back: agents can fetch nothing without it."]
        changed = [path for path, stamp in list(self._stale.items()) if self._stamp_of(path) == stamp]
        if not changed:
            return []
        names = ", ".join(repr(name_of(path)) for path in changed[:3])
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
