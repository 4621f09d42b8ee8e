"""Which bytes make a subfile, who caches it, and which slot carries it.

Byte i of a file belongs to subfile i mod C(Λ, t). Subfiles are numbered by the colexicographic rank of
their set of states. A slot is a set of t + 1 states, and is led by the subfile of its t lowest.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from protocol.array_types import IntArray

MAX_SUBFILES = 10**12
MAX_SLOT_ENTRIES = 4_000_000


class Layout:
    def __init__(self, states: int, per_subfile: int) -> None:
        if not 0 <= per_subfile < states or math.comb(states, per_subfile) > MAX_SUBFILES:
            raise ValueError(f"delivery handles from 1 to {MAX_SUBFILES:,} subfiles a file")
        self.states = states
        self.per_subfile = per_subfile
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

    def slots_before(self, leader: int) -> int:
        """How many slots the subfiles below this one lead."""
        if not self.per_subfile:
            return leader * self.states
        # By state: the subfiles whose highest state is lower, and then the slots of each whose highest it is.
        lower = np.append(self.binomials[self.per_subfile], self.subfiles).clip(max=leader)
        return int(np.diff(lower) @ np.arange(self.states - 1, -1, -1))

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
        self.layout = layout
        self.first = first
        self.last = last
        self._count = layout.slots_before(last) - layout.slots_before(first)
        if self._count * width > MAX_SLOT_ENTRIES:
            raise ValueError("too many slots at once")

    def __len__(self) -> int:
        return self._count

    @property
    def states(self) -> NDArray[np.int16]:
        return self._tables[0]

    @property
    def subfiles(self) -> IntArray:
        return self._tables[1]

    @cached_property
    def _tables(self) -> tuple[NDArray[np.int16], IntArray]:
        layout = self.layout
        leaders = np.arange(self.first, self.last)
        counts = layout.slots_led_by(leaders)
        highest = np.arange(counts.sum()) + np.repeat(layout.states - counts.cumsum(), counts)
        lowest = layout.holders(leaders)
        places = np.arange(layout.per_subfile)
        states = np.column_stack([np.repeat(lowest.astype(np.int16), counts, axis=0), highest.astype(np.int16)])
        # Leaving one state out keeps the places of those below it, and lowers those above by one.
        below = layout.binomials[places + 1, lowest]
        above = layout.binomials[places, lowest]
        without = below.cumsum(axis=1) - below + above.sum(axis=1, keepdims=True) - above.cumsum(axis=1)
        subfiles = np.repeat(np.column_stack([without, leaders]), counts, axis=0)
        subfiles[:, :-1] += layout.binomials[layout.per_subfile].take(highest)[:, None]
        return np.ascontiguousarray(states), np.ascontiguousarray(subfiles)


layout = lru_cache(maxsize=4)(Layout)
