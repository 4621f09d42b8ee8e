"""How files are cut for the air: into chunks, and each chunk into pieces of subfiles."""

from msgspec import Struct

from controller.delivery.schedule import Part
from protocol.array_types import ByteArray

# All users' chunks together: the size to aim for, and the size never to pass if a chunk can be smaller.
_USUAL_BYTES = 16 << 20
_MOST_BYTES = 512 << 20
# Runs round up to whole bytes, which at this depth costs under half a percent.
_BYTES_PER_SUBFILE = 256


def usual_depth(users: int, subfiles: int) -> int:
    """The bytes of each subfile in a chunk, where memory allows it."""
    return max(_BYTES_PER_SUBFILE, _USUAL_BYTES // (users * subfiles))


def chunk_bytes(users: int, subfiles: int) -> int:
    """The bytes of each file that the radio works on at once."""
    return subfiles * max(1, min(usual_depth(users, subfiles), _MOST_BYTES // (users * subfiles)))


class SubfilePiece(Struct, frozen=True):
    """Some of one subfile, or of a broadcast: `size` bytes of a part, every `stride`-th from its `offset`-th."""

    part: Part
    stride: int
    offset: int
    size: int

    def cut(self, size: int) -> tuple["SubfilePiece", "SubfilePiece"]:
        """The piece's first `size` bytes, and the rest."""
        first = SubfilePiece(self.part, self.stride, self.offset, size)
        rest = SubfilePiece(self.part, self.stride, self.offset + size * self.stride, self.size - size)
        return first, rest

    def within(self, content: ByteArray, file_at: int) -> ByteArray:
        """The piece's bytes in `content`, where byte 0 of its file is, or would be, at `file_at`."""
        first = file_at + self.part.start + self.offset
        return content[first : first + self.size * self.stride : self.stride]
