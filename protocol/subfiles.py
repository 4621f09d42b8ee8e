"""Which bytes make a subfile, who caches it, and which slot carries it.

Byte i of a file belongs to subfile i mod C(Λ, t). Subfiles are numbered by the colexicographic rank of
their set of states. A slot is a set of t + 1 states, and is led by the subfile of its t lowest.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from protocol.arrays import BoolArray, ByteArray, ComplexArray, IntArray

MAX_SUBFILES = 10**12
MAX_SLOT_ENTRIES = 4_000_000


class Layout:
    def __init__(self, states: int, per_subfile: int) -> None:
        if not 0 <= per_subfile < states or math.comb(states, per_subfile) > MAX_SUBFILES:
            raise ValueError(f"delivery handles from 1 to {MAX_SUBFILES:,} subfiles a file")
        self.states, self.per_subfile = states, per_subfile
        self.subfiles = math.comb(states, per_subfile)
        # C(n, k) at [k, n] by Pascal's rule, cut off above any rank.
        self.binomials = np.ones((per_subfile + 2, states), dtype=np.int64)
        for k in range(1, per_subfile + 2):
            self.binomials[k] = np.append(0, self.binomials[k - 1, :-1].cumsum()).clip(max=2 * MAX_SUBFILES)

    def holders(self, subfiles: IntArray) -> IntArray:
        """The states that cache each subfile, rising along a new last axis."""
        states = np.empty((*subfiles.shape, self.per_subfile), dtype=np.int64)
        rest = subfiles
        for k in range(self.per_subfile, 0, -1):
            states[..., k - 1] = np.searchsorted(self.binomials[k], rest, side="right") - 1
            rest = rest - self.binomials[k][states[..., k - 1]]
        return states

    def slots_led_by(self, subfiles: IntArray) -> IntArray:
        """How many slots each subfile leads: one for every state above its own."""
        highest: IntArray = self.holders(subfiles).max(axis=-1, initial=-1)
        return self.states - 1 - highest

    def each_slot(self, leaders: int) -> Iterator[tuple[tuple[int, ...], list[int]]]:
        """The states of each slot that the first so many subfiles lead, and the subfile that each is sent."""
        step = max(1, MAX_SLOT_ENTRIES // 100 // self.states // (self.per_subfile + 1))
        for first in range(0, leaders, step):
            block = Slots(self, first, min(leaders, first + step))
            yield from zip(map(tuple, block.states.tolist()), block.subfiles.tolist(), strict=True)


class Slots:
    """The slots led by a range of subfiles. In slot i, state `states[i, p]` is sent `subfiles[i, p]`."""

    def __init__(self, layout: Layout, first: int, last: int) -> None:
        width = layout.per_subfile + 1
        if not 0 <= first < last <= min(layout.subfiles, first + MAX_SLOT_ENTRIES // width):
            raise ValueError("no such range of subfiles")
        self.layout, self.first, self.last = layout, first, last
        leaders = np.arange(first, last)
        counts = layout.slots_led_by(leaders)
        if counts.sum() * width > MAX_SLOT_ENTRIES:
            raise ValueError("too many slots at once")
        highest = np.arange(counts.sum()) + np.repeat(layout.states - counts.cumsum(), counts)
        self.states = np.column_stack([np.repeat(layout.holders(leaders), counts, axis=0), highest])
        # Leaving one state out keeps the places of those below it, and lowers those above by one.
        places = np.arange(width)
        below, above = layout.binomials[places + 1, self.states], layout.binomials[places, self.states]
        self.subfiles = below.cumsum(axis=1) - below + above.sum(axis=1, keepdims=True) - above.cumsum(axis=1)

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def by_state(self) -> list[tuple[IntArray, IntArray]]:
        """For each state, the slots that it is in and the subfile that it is sent in each."""
        order = np.argsort(self.states.ravel().astype(np.int16), kind="stable")
        ends = np.bincount(self.states.ravel(), minlength=self.layout.states).cumsum()[:-1]
        slots, subfiles = order // self.states.shape[1], self.subfiles.ravel()[order]
        return list(zip(np.split(slots, ends), np.split(subfiles, ends), strict=True))


layout = lru_cache(maxsize=4)(Layout)
slots = lru_cache(maxsize=2)(Slots)


def _positions(count: int, subfiles: IntArray, start: int, length: int) -> IntArray:
    """By [subfile, step]: where each subfile's first bytes lie in a range, counted from its `start`."""
    first = (subfiles - start % count) % count if start % count else subfiles
    return first[:, None] + np.arange(0, length * count, count) if length > 1 else first[:, None]


def existing(size: int, count: int, subfiles: IntArray, start: int, offset: int, length: int) -> BoolArray | None:
    """Which of these bytes a range of `size` has, or None for all. The rest is padding that is never sent."""
    return (
        None
        if (offset + length) * count <= size
        else _positions(count, subfiles, start, length) < size - offset * count
    )


def gather(
    content: ByteArray, count: int, subfiles: IntArray, start: int, offset: int, length: int
) -> tuple[ByteArray, BoolArray | None]:
    """`length` bytes of each subfile, from its `offset`-th in a range that begins at `start`, and which exist."""
    at, rest = _positions(count, subfiles, start, length), content[offset * count :]
    return rest.take(at, mode="clip"), None if length * count <= len(rest) else at < len(rest)


def scatter(
    target: ByteArray,
    count: int,
    subfiles: IntArray,
    start: int,
    offset: int,
    content: ByteArray,
    exists: BoolArray | None,
) -> None:
    """The inverse of `gather`."""
    at, rest = _positions(count, subfiles, start, content.shape[1]), target[offset * count :]
    if exists is None:
        rest[at[:, 0] if content.shape[1] == 1 else at] = content[:, 0] if content.shape[1] == 1 else content
    else:
        rest[at[exists]] = content[exists]


def put_rows(target: ComplexArray, rows: IntArray, values: ComplexArray) -> None:
    """`target[rows] = values`, with each row copied as one item, which is several times as fast for short rows."""
    if len(rows):
        row = np.dtype((np.void, values[0].nbytes))
        target.reshape(-1).view(row).put(rows, values.reshape(-1).view(row))
