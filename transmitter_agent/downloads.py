"""What an agent knows of its downloads from the origin, with no I/O."""

import heapq
import zlib
from dataclasses import dataclass, field

from blake3 import blake3

from protocol.messages import Piece, Source
from protocol.origin.failures import OriginError
from protocol.ranges import Holdings

_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 8.0
_SLOW_SECONDS = 5.0
_NAMES_SHOWN = 10


@dataclass(frozen=True)
class Download:
    """Get these from the origin, and answer with those pieces that `checked_piece` passes."""

    id: int
    sources: list[Source]


@dataclass
class Progress:
    """What a download has brought since it last said so."""

    id: int
    pieces: list[Piece] = field(default_factory=list)
    failures: list[tuple[Source, OriginError]] = field(default_factory=list)
    is_last: bool = False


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
    """What an agent has yet to get from its origin.

    A file that fails is tried again after all the others. Pauses double for as long as nothing arrives.
    """

    def __init__(self, name: str) -> None:
        self.under_way: dict[int, Download] = {}
        self.bytes = 0
        self.resume_at = 0.0
        # By digest, the latest last: the file's name, and why it failed.
        self.failed: dict[bytes, tuple[str, str]] = {}
        self._server_problem = ""
        self._pause = 0.0
        self._progress_at = 0.0
        self._fruitful: set[int] = set()
        # Agents that failed together do not come back together.
        self._share_of_pause = 0.5 + zlib.crc32(name.encode()) / 2**33

    @property
    def problem(self) -> str:
        if self._server_problem or not self.failed:
            return self._server_problem and f"the origin {self._server_problem}"
        (_, cause), *others = heapq.nsmallest(_NAMES_SHOWN, self.failed.values())
        names = ", ".join(f"{name!r:.60}" for name, _ in others)
        more = f"; {len(self.failed) - 1:,} more file(s) fail, such as {names}" if others else ""
        return f"the origin {cause}{more}"

    def begin(self, download: Download, now: float) -> Download:
        if not self.under_way:
            self._progress_at = now
        self.under_way[download.id] = download
        return download

    def note(self, progress: Progress, now: float) -> None:
        self.bytes += sum(len(piece.content) for piece in progress.pieces)
        self._progress_at = now
        self._server_problem = ""
        for piece in progress.pieces:
            self.failed.pop(piece.digest, None)
            self._fruitful.add(progress.id)
            self._pause = 0.0
        for source, error in progress.failures:
            if error.is_of_server:
                self._server_problem = str(error)
                self._back_off(now, at_least=error.retry_after)
            else:
                self.failed.pop(source.digest, None)
                self.failed[source.digest] = (source.name, str(error))
        if progress.is_last:
            del self.under_way[progress.id]
            if progress.id not in self._fruitful:
                self._back_off(now)
            self._fruitful.discard(progress.id)

    def forget_all_but(self, wanted: Holdings) -> None:
        self.failed = {digest: failure for digest, failure in self.failed.items() if digest in wanted}

    def note_time(self, now: float) -> None:
        if now >= self.resume_at:
            self.resume_at = 0.0
        if self.under_way and now >= self._progress_at + _SLOW_SECONDS and not self.problem:
            self._server_problem = f"is slow, and has finished no download in {_SLOW_SECONDS:g} s"

    def _back_off(self, now: float, *, at_least: float = 0.0) -> None:
        # Those that were under way together fail together, which counts as once.
        if now >= self.resume_at:
            self._pause = min(_LONGEST_PAUSE, max(_FIRST_PAUSE, 2 * self._pause))
            self.resume_at = now + self._pause * self._share_of_pause
        self.resume_at = max(self.resume_at, now + at_least)
