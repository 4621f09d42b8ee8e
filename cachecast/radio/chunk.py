"""The bytes that a round is working on: the same stretch of every requested file."""

from dataclasses import dataclass, field

from controller.delivery.schedule import Part
from controller.scheduling.pieces import SubfilePiece
from protocol.array_types import ByteArray, IntArray


@dataclass(kw_only=True)
class Chunk:
    """The bytes from `start` to each file's entry in `ends`: the library's version, and each user's."""

    start: int
    ends: dict[bytes, int]
    library: ByteArray
    library_at: dict[bytes, int]
    received: ByteArray
    received_at: IntArray
    # By file, the share of it that receivers cache.
    shares: dict[bytes, float] = field(default_factory=dict)

    def sent_piece(self, piece: SubfilePiece) -> ByteArray:
        return piece.within(self.library, self.library_at[piece.part.digest] - self.start)

    def received_piece(self, piece: SubfilePiece, user: int) -> ByteArray:
        return piece.within(self.received, self.received_at.item(user) - self.start)

    def sent_bytes(self, part: Part) -> ByteArray:
        return self.library[self.library_at[part.digest] + part.start - self.start :][: part.stop - part.start]

    def received_bytes(self, part: Part, user: int) -> ByteArray:
        return self.received[self.received_at[user] + part.start - self.start :][: part.stop - part.start]
