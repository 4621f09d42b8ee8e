"""The bytes that a round is working on: the same stretch of every requested file."""

from dataclasses import dataclass, field

from msgspec import Struct

from controller.delivery.schedule import Part
from protocol.array_types import ByteArray, IntArray


class Piece(Struct, frozen=True):
    """`size` bytes of a part, every `stride`-th from its `offset`-th: some of one subfile, or of a broadcast."""

    part: Part
    stride: int
    offset: int
    size: int

    def cut(self, size: int) -> tuple["Piece", "Piece"]:
        """Its first so many bytes, and the rest."""
        first = Piece(self.part, self.stride, self.offset, size)
        rest = Piece(self.part, self.stride, self.offset + size * self.stride, self.size - size)
        return first, rest

    def within(self, content: ByteArray, file_at: int) -> ByteArray:
        """Its bytes, where byte 0 of its file is, or would be, at this place."""
        first = file_at + self.part.start + self.offset
        return content[first : first + self.size * self.stride : self.stride]


@dataclass(kw_only=True)
class Chunk:
    """From byte `start` to each file's entry in `ends`: the library's version, and each user's."""

    start: int
    ends: dict[bytes, int]
    library: ByteArray
    library_at: dict[bytes, int]
    received: ByteArray
    received_at: IntArray
    # By file, the share of it that receivers cache.
    shares: dict[bytes, float] = field(default_factory=dict)

    def sent_piece(self, piece: Piece) -> ByteArray:
        return piece.within(self.library, self.library_at[piece.part.digest] - self.start)

    def received_piece(self, piece: Piece, user: int) -> ByteArray:
        return piece.within(self.received, self.received_at.item(user) - self.start)

    def sent_bytes(self, part: Part) -> ByteArray:
        return self.library[self.library_at[part.digest] + part.start - self.start :][: part.stop - part.start]

    def received_bytes(self, part: Part, user: int) -> ByteArray:
        return self.received[self.received_at[user] + part.start - self.start :][: part.stop - part.start]
