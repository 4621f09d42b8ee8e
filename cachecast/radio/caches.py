"""Users' caches: the only way for a receiver to touch library bytes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from controller.delivery.schedule import Part
from protocol.arrays import ByteArray, IntArray
from protocol.subfiles import Layout, Places

_SUBFILES_AT_ONCE = 1 << 18


class NotCached(LookupError):
    pass


@dataclass
class Chunk:
    """The same stretch of every wanted file, from byte `start`: the library's version, and each user's."""

    start: int
    library: ByteArray
    library_at: dict[bytes, int]
    received: ByteArray
    received_at: IntArray

    def sent_bytes(self, part: Part) -> ByteArray:
        return self.library[self.library_at[part.digest] + part.start - self.start :][: part.stop - part.start]

    def received_bytes(self, part: Part, user: int) -> ByteArray:
        return self.received[self.received_at[user] + part.start - self.start :][: part.stop - part.start]


class Cached:
    """Some subfiles of every file, as read by states that cache them: `readers[i]` all read `wanted[i]`."""

    def __init__(self, layout: Layout, chunk: Chunk, wanted: IntArray, readers: IntArray) -> None:
        if not (layout.holders(wanted)[:, None, :] == readers[..., None]).any(axis=-1).all():
            raise NotCached("a state does not cache all of the subfiles that it reads")
        self._count, self._chunk, self._wanted = layout.subfiles, chunk, wanted

    def places(self, part: Part, offset: int, length: int) -> Places:
        return Places(self._count, self._wanted, part.start, part.stop, offset, length)

    def read(self, part: Part, places: Places) -> ByteArray:
        """By [subfile, step]. `places` are those of these subfiles, in a part with the same range."""
        return self._chunk.sent_bytes(part).take(places.at, mode="clip")


def recall(layout: Layout, chunk: Chunk, parts: Sequence[Part], chunk_bytes: int) -> None:
    """Users take the subfiles that their state caches from there."""

    def state_of(part: Part) -> int:
        return part.user % layout.states

    end, block = min(layout.subfiles, chunk_bytes), max(1, _SUBFILES_AT_ONCE // (layout.per_subfile + 1))
    for first in range(0, end if layout.per_subfile else 0, block):
        holders = layout.holders(np.arange(first, min(end, first + block)))
        for state, own in groupby(sorted(parts, key=state_of), state_of):
            held = first + np.flatnonzero((holders == state).any(axis=1))
            cached = Cached(layout, chunk, held, np.full((len(held), 1), state))
            for part in own:
                places = cached.places(part, 0, -(-(part.stop - part.start) // layout.subfiles))
                chunk.received_bytes(part, part.user)[places.existing] = places.only_existing(cached.read(part, places))
