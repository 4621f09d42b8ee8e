"""The bytes of the files being served: from a folder, from an origin, or generated from their names."""

import asyncio
import os
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

from blake3 import blake3

from controller.catalog import Catalog, File, generated_bytes
from controller.popularity.names import name_of
from controller.server import folder
from protocol import location
from protocol.host import clock
from protocol.host.process import run_together
from protocol.messages import Piece, Source
from protocol.origin import failures
from protocol.origin.client import Origin
from protocol.ranges import CHUNK_BYTES, Span

_REQUESTS_AT_ONCE = 8
_CHUNKS_KEPT = 64
# An origin's failure is reported for this long, which is longer than an agent waits before it asks again.
_PROBLEM_SECONDS = 10.0
_SECONDS_BETWEEN_FAILURES = 1.0


# A file's path, and the number of one of its chunks.
_Chunk: TypeAlias = tuple[bytes, int]


def library_of(catalog: Catalog) -> "Library":
    if catalog.root is None:
        return _Generated(catalog)
    return _AtOrigin(catalog, catalog.root) if location.is_url(catalog.root) else _InFolder(catalog, catalog.root)


class Library(ABC):
    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog

    def read(self, spans: Sequence[Span]) -> list[Piece]:
        """The pieces that can be had. Only bytes that match the catalog leave here, whatever a path has become."""
        return [piece for span in spans if (piece := self._piece(span))]

    def sources(self, spans: Iterable[Span]) -> list[Source] | None:
        """Where an origin that serves this library has these spans. None if it could not serve them all."""
        sources = []
        for span in spans:
            twins = self._files_with(span)
            servable = (f for f in twins if f.is_servable)
            file = next(servable, None)
            if file:
                sources.append(Source(*span, file.name, file.size, file.chunk_hashes[span[1] // CHUNK_BYTES]))
            elif twins:
                return None
        return sources

    def hash_of(self, span: Span) -> bytes | None:
        twins = self._files_with(span)
        if twins and _is_whole_chunk(twins[0], span):
            return twins[0].chunk_hashes[span[1] // CHUNK_BYTES]
        return self._hash_of_part(span)

    def problems(self) -> list[str]:
        return []

    def verified_problems(self) -> list[str]:
        """The problems that keep the library from vouching for what agents hold."""
        return self.problems()

    def _hash_of_part(self, span: Span) -> bytes | None:
        return next((piece.hash for piece in self.read([span])), None)

    @abstractmethod
    def _content(self, file: File, span: Span) -> bytes | memoryview | None:
        """The span's bytes, if they still match the catalog."""

    def _files_with(self, span: Span) -> list[File]:
        """The files with this content, if the span lies within one of its chunks."""
        digest, start, stop = span
        twins = self.catalog.by_digest.get(digest, [])
        chunk_end = (start // CHUNK_BYTES + 1) * CHUNK_BYTES
        return twins if twins and start < stop <= min(twins[0].size, chunk_end) else []

    def _piece(self, span: Span) -> Piece | None:
        digest, start, _ = span
        for file in self._files_with(span):
            if content := self._content(file, span):
                is_known = _is_whole_chunk(file, span)
                its_hash = file.chunk_hashes[start // CHUNK_BYTES] if is_known else blake3(content).digest()
                return Piece(digest, start, its_hash, memoryview(content))
        return None


class _Generated(Library):
    def sources(self, spans: Iterable[Span]) -> None:
        return None

    def _content(self, file: File, span: Span) -> bytes:
        return generated_bytes(file, *span[1:])


class _InFolder(Library):
    def __init__(self, catalog: Catalog, root: str) -> None:
        super().__init__(catalog)
        self._root = root
        # Files that no longer match their hashes, with the stamp at which each was last tried.
        self._stale: dict[bytes, tuple[int, ...]] = {}

    def problems(self) -> list[str]:
        if not Path(self._root).is_dir():
            return [f"The library folder {self._root} is gone. Put it back: agents can fetch nothing without it."]
        changed = [path for path, stamp in list(self._stale.items()) if self._stamp_of(path) == stamp]
        if not changed:
            return []
        names = ", ".join(repr(name_of(path)) for path in changed[:3])
        return [
            f"{len(changed):,} library file(s) changed or vanished, such as {names}. "
            "Restore them, or run `cachecast update --rescan`."
        ]

    def _content(self, file: File, span: Span) -> bytes | None:
        """A whole chunk of an untouched file is not hashed again: its taker checks it against the scan's hash."""
        if file.path in self._stale and self._stale[file.path] == self._stamp_of(file.path):
            return None
        index, offset = divmod(span[1], CHUNK_BYTES)
        chunk, is_untouched = self._chunk(file, index)
        if (is_untouched and _is_whole_chunk(file, span)) or blake3(chunk).digest() == file.chunk_hashes[index]:
            self._stale.pop(file.path, None)
            return chunk[offset : offset + span[2] - span[1]]
        self._stale[file.path] = self._stamp_of(file.path)
        return None

    def _chunk(self, file: File, index: int) -> tuple[bytes, bool]:
        start = index * CHUNK_BYTES
        try:
            # Without blocking, in case the path is now a pipe.
            descriptor = os.open(self._where(file.path), os.O_RDONLY | os.O_NONBLOCK)
            try:
                chunk = os.pread(descriptor, min(CHUNK_BYTES, file.size - start), start)
                return chunk, folder.stamp_of(descriptor) == file.stamp
            finally:
                os.close(descriptor)
        except OSError:
            return b"", False

    def _where(self, path: bytes) -> bytes:
        return os.fsencode(self._root) + b"/" + path

    def _stamp_of(self, path: bytes) -> tuple[int, ...]:
        try:
            return folder.stamp_of(self._where(path))
        except OSError:
            return ()


class _AtOrigin(Library):
    """A library at a URL. It reads only for agents that have no origin, and for the receivers of a delivery."""

    def __init__(self, catalog: Catalog, url: str) -> None:
        super().__init__(catalog)
        self._origin = Origin(url)
        self._failure: tuple[str, float, _Chunk] | None = None
        self._resume_at = 0.0
        # The one that was used last comes last.
        self._chunks: dict[_Chunk, bytes] = {}
        self._lock = threading.Lock()

    def read(self, spans: Sequence[Span]) -> list[Piece]:
        with self._lock:
            wanted = {
                (file.path, span[1] // CHUNK_BYTES): file for span in spans for file in self._files_with(span)[:1]
            }
            for chunk in wanted.keys() & self._chunks.keys():
                self._chunks[chunk] = self._chunks.pop(chunk)
            if lacking := [(file, chunk[1]) for chunk, file in wanted.items() if chunk not in self._chunks]:
                asyncio.run(self._download(deque(lacking)))
            pieces = super().read(spans)
            for chunk in list(self._chunks)[:-_CHUNKS_KEPT]:
                del self._chunks[chunk]
            return pieces

    def problems(self) -> list[str]:
        if self._failure and clock.now() < max(self._failure[1], self._resume_at) + _PROBLEM_SECONDS:
            return [f"The origin {self._failure[0]}."]
        return []

    def verified_problems(self) -> list[str]:
        return []

    def _hash_of_part(self, span: Span) -> None:
        """Gives no hash, which would take a download.

        The chunk matched the index when it came, and the agent hashed the part.
        """

    def _content(self, file: File, span: Span) -> memoryview | None:
        index, offset = divmod(span[1], CHUNK_BYTES)
        chunk = self._chunks.get((file.path, index))
        return None if chunk is None else memoryview(chunk)[offset : offset + span[2] - span[1]]

    async def _download(self, waiting: deque[tuple[File, int]]) -> None:
        async def work() -> None:
            while waiting and clock.now() >= self._resume_at:
                await self._download_chunk(*waiting.popleft())

        async with self._origin:
            await run_together(*(work() for _ in range(_REQUESTS_AT_ONCE)))

    async def _download_chunk(self, file: File, index: int) -> None:
        chunk = (file.path, index)
        try:
            content = await self._origin.read_chunk(file.name, file.size, index * CHUNK_BYTES)
            if blake3(content).digest() != file.chunk_hashes[index]:
                raise failures.changed(file.name)
        except failures.OriginError as error:
            self._failure = (str(error), clock.now(), chunk)
            if error.is_of_server:
                self._resume_at = clock.now() + max(_SECONDS_BETWEEN_FAILURES, error.retry_after)
        else:
            self._chunks[chunk] = content
            if self._failure and self._failure[2] == chunk:
                self._failure = None


def _is_whole_chunk(file: File, span: Span) -> bool:
    _, start, stop = span
    return start % CHUNK_BYTES == 0 and stop == min(file.size, start + CHUNK_BYTES)
