"""Users: their caches, and how they decode what they hear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from controller.delivery.schedule import Part, Tick
from protocol import subfiles
from protocol.arrays import ByteArray, ComplexArray, IntArray
from protocol.modulation import Constellation
from protocol.subfiles import Layout, Slots

Index: TypeAlias = int | IntArray
Reader: TypeAlias = Callable[[IntArray, Index, Index, IntArray], tuple[ByteArray, IntArray]]


class NotCached(LookupError):
    pass


class StateCache:
    """A state's share of the library. It is the only way for a receiver to touch library bytes."""

    def __init__(self, state: int, layout: Layout, library: ByteArray) -> None:
        self.state, self._layout, self._library = state, layout, library

    def open(self, wanted: IntArray) -> Reader:
        """A reader of just these subfiles. Raises NotCached unless the state holds them all.

        The reader takes rows of `wanted`, and for each of their subfiles some ranges: where they begin in
        the library, where in their file, and the offsets to read. It gives the bytes and their positions.
        """
        if not (self._layout.holders(wanted) == self.state).any(axis=-1).all():
            raise NotCached(f"state {self.state} does not cache all of these subfiles")

        def read(rows: IntArray, base: Index, start: Index, offsets: IntArray) -> tuple[ByteArray, IntArray]:
            at = subfiles.positions(self._layout.subfiles, wanted[rows][:, None, :, None], start, offsets)
            return self._library.take(at + base, mode="clip"), at

        return read


@dataclass(frozen=True)
class Lanes:
    """A tick as arrays by [state, lane]. An idle lane has size 0."""

    user: IntArray
    base: IntArray
    start: IntArray
    size: IntArray
    offset: IntArray

    @classmethod
    def of(cls, tick: Tick, base_of: Callable[[Part], int]) -> "Lanes":
        table = np.zeros((5, len(tick.lanes), max(map(len, tick.lanes))), dtype=np.int64)
        for state, lanes in enumerate(tick.lanes):
            for index, (part, offset) in enumerate(lanes):
                table[:, state, index] = part.user, base_of(part), part.start, part.stop - part.start, offset
        return cls(*table)


class StateReceivers:
    """The users of one state, in one block of slots."""

    def __init__(self, cache: StateCache, slots: Slots, points: Constellation) -> None:
        self.state, self._points = cache.state, points
        self.slots, self.subfiles = slots.by_state[cache.state]
        others = slots.states[self.slots] != cache.state
        shape = len(self.slots), slots.layout.per_subfile
        self._other_states = slots.states[self.slots][others].reshape(shape)
        self._read_cached = cache.open(slots.subfiles[self.slots][others].reshape(shape))

    def decode(
        self, heard: ComplexArray, gains: ComplexArray, lanes: Lanes, rows: IntArray, steps: IntArray
    ) -> ByteArray:
        """Bytes by [slot, step, user], from samples by [slot, step and symbol, user].

        `gains[state, lane, user]` is how strongly each stream reaches each of these users. The streams of
        other states are rebuilt from the cache and subtracted. Those of this state should have been nulled.
        """
        others, users = self._other_states[rows], heard.shape[-1]
        if others.size:
            offsets = lanes.offset[others][:, None] + steps[:, None, None]
            content, at = self._read_cached(rows, lanes.base[others][:, None], lanes.start[others][:, None], offsets)
            symbols = self._points.modulate(content)
            symbols *= (at < lanes.size[others][:, None])[..., None]
            by_time = np.moveaxis(symbols, -1, 2).reshape(*heard.shape[:2], -1)
            heard = heard - by_time @ gains[others].reshape(len(rows), -1, users)
        equalised = heard * (1 / gains[self.state].diagonal())
        return self._points.demodulate(equalised.reshape(len(rows), len(steps), -1, users).swapaxes(2, 3))
