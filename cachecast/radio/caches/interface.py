"""What a delivery needs to know of the receivers' caches."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from cachecast.radio.chunk import Chunk
from controller.delivery.ideal import IdealTime
from controller.delivery.schedule import Job, Part
from controller.network import Network
from controller.scheduling.pieces import SubfilePiece
from protocol.array_types import BoolArray, ByteArray
from protocol.control import Location

# Lets 0.333333 stand for a third.
_SAME_SHARE = 1e-5


class NotCached(LookupError):
    pass


class Need(NamedTuple):
    """What a user is sent in a slot. Users of one `group` take turns, as far as their holders' antennas require."""

    user: int
    group: int
    subfile: int
    pieces: list[SubfilePiece]


class Slot(NamedTuple):
    name: Hashable
    needs: list[Need]


class UncodedEngines(Protocol):
    """The two ways to send without a code. Each kind of cache takes the one that suits its subfiles."""

    def by_timetable(self, network: Network, passes: Sequence[Sequence[Job]]) -> None:
        """Sends passes whose subfiles are interleaved byte by byte, and whose slots all follow one timetable."""

    def by_slot(self, caches: "Caches", slots: Iterable[Slot]) -> None:
        """Sends slots whose subfiles are plain runs of bytes, and whose users are all served at once."""


class Caches(ABC):
    """What receivers hold of the files that are cached in one way."""

    subfiles: int
    # The most groups that a slot has.
    groups_at_once: int
    # Whether the slots say who is served together, so that a scheduler has no choice.
    fixes_runs: bool
    # The share of a file that a receiver holds, where files may differ in that.
    share: float | None = None

    @abstractmethod
    def pass_of(self, pass_number: int, file: Location, first_byte: int) -> Hashable:
        """Which pass serves the bytes from there."""

    @abstractmethod
    def send_uncoded(self, engines: UncodedEngines, passes: Sequence[Sequence[Job]], chunk_start: int) -> None: ...

    @abstractmethod
    def cached_by(self, subfile: int) -> BoolArray:
        """Whether each user caches this subfile."""

    @abstractmethod
    def slots(self, jobs: Sequence[Job], chunk_start: int) -> Iterator[Slot]:
        """The slots of one pass."""

    @abstractmethod
    def recall(self, chunk: Chunk, jobs: Sequence[Job]) -> None:
        """Users take from their caches the subfiles that they have of their own files."""

    @abstractmethod
    def _lies_in(self, piece: SubfilePiece, subfile: int, chunk: Chunk) -> bool: ...

    @abstractmethod
    def airtime(self, jobs: Sequence[Job]) -> float:
        """The closed form for one pass, in bytes' time."""

    @abstractmethod
    def ideal_symbols(self, jobs: Sequence[Job], chunk_start: int, ideal: IdealTime) -> float: ...

    def read(self, chunk: Chunk, piece: SubfilePiece, subfile: int, readers: list[int]) -> ByteArray:
        if not (all(map(self.cached_by(subfile).item, readers)) and self._lies_in(piece, subfile, chunk)):
            raise NotCached("a user does not cache the bytes that it reads")
        check_cached(chunk, piece.part, self.share)
        return chunk.sent_piece(piece)


def check_cached(chunk: Chunk, part: Part, share: float | None) -> None:
    """Raises `NotCached` unless users cache this share of the part's file.

    A file that is cached in another share has other subfiles, or none.
    """
    if share is not None and not math.isclose(chunk.shares.get(part.digest, share), share, abs_tol=_SAME_SHARE):
        raise NotCached("users do not cache this file in the way that it is read")


def recall_whole(chunk: Chunk, part: Part) -> None:
    if chunk.shares.get(part.digest) != 1:
        raise NotCached("a user does not cache all of the file that it reads")
    chunk.received_bytes(part, part.user)[:] = chunk.sent_bytes(part)
