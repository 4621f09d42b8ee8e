"""Which bytes make a subfile, who caches it, and which slot carries it.

Byte i of a file belongs to subfile i mod C(Λ, t). Subfiles are numbered by the colexicographic rank of
their set of states. A slot is a set of t + 1 states, and is led by the subfile of its t lowest.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from protocol.arrays import BoolArray, ByteArray, IntArray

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


def positions(count: int, subfiles: IntArray, start: int | IntArray, offset: int | IntArray) -> IntArray:
    """Where the `offset`-th byte of each of `count` subfiles lies in a range, counted from its `start`."""
    return np.asarray((subfiles - start) % count + offset * count)


def gather(content: ByteArray, at: IntArray) -> tuple[ByteArray, BoolArray]:
    """The bytes at these positions, and which of them exist: the rest is padding that is never sent."""
    return content.take(at, mode="clip"), at < len(content)
