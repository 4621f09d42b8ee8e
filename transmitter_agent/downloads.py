"""What an agent knows of its downloads from the origin, with no I/O."""

import zlib
from dataclasses import dataclass

from blake3 import blake3

from protocol.messages import Piece, Source

_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 8.0
_SLOW_SECONDS = 5.0


@dataclass(frozen=True)
class Download:
    """Get these from the origin, and answer with those pieces that `checked_piece` passes."""

    id: int
    sources: list[Source]


def checked_piece(source: Source, chunk: bytes | memoryview) -> Piece | None:
    """The wanted part of a chunk, unless the chunk differs from what the controller vouches for."""
    if blake3(chunk).digest() != source.hash:
        return None
    content = memoryview(chunk)[source.start - source.chunk_start : source.stop - source.chunk_start]
    if len(content) != source.stop - source.start or not content:
        return None
    its_hash = source.hash if len(content) == len(chunk) else blake3(content).digest()
    return Piece(source.digest, source.start, its_hash, content)


class Downloads:
    """After a failure the next ones wait, twice as long each time. `problem` says why."""

    def __init__(self, name: str) -> None:
        self.under_way: dict[int, Download] = {}
        self.bytes = 0
        self.problem = ""
        self.resume_at = 0.0
        self._pause = 0.0
        self._progress_at = 0.0
        # Agents that failed together do not come back together.
        self._share_of_pause = 0.5 + zlib.crc32(name.encode()) / 2**33

    def begin(self, download: Download, now: float) -> Download:
        if not self.under_way:
            self._progress_at = now
        self.under_way[download.id] = download
        return download

    def end(self, number: int, pieces: list[Piece], failure: str, now: float) -> None:
        del self.under_way[number]
        self.bytes += sum(len(piece.content) for piece in pieces)
        self._progress_at = now
        if not failure:
            self._pause = 0.0
            self.problem = ""
            return
        self.problem = f"the origin {failure}"
        # Those that were under way together fail together, which counts as once.
        if now >= self.resume_at:
            self._pause = min(_LONGEST_PAUSE, max(_FIRST_PAUSE, 2 * self._pause))
            self.resume_at = now + self._pause * self._share_of_pause

    def note_time(self, now: float) -> None:
        if now >= self.resume_at:
            self.resume_at = 0.0
        if self.under_way and now >= self._progress_at + _SLOW_SECONDS and not self.problem:
            self.problem = f"the origin is slow, and has finished no download in {_SLOW_SECONDS:g} s"
