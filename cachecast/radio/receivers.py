"""How users decode an uncoded signal: they subtract the streams that they cache, and the rest has been nulled."""

from collections.abc import Sequence

import numpy as np

from cachecast.radio.caches import Cached, Chunk
from controller.delivery.schedule import Lane
from protocol import subfiles
from protocol.arrays import ComplexArray, IntArray
from protocol.modulation import Constellation
from protocol.subfiles import Slots


class Receivers:
    """The users of every state, in one block of slots. What depends only on the slots is laid out once."""

    def __init__(self, slots: Slots, chunk: Chunk, points: Constellation) -> None:
        self.slots, self._points, states = slots, points, slots.layout.states
        # What a state is sent in a slot is cached by all the slot's other states.
        self._cached: list[Cached] = []
        # By listening state: each other state, the rows of their common slots in its list, and in the listener's.
        self._shared: list[list[tuple[int, IntArray, IntArray]]] = [[] for _ in range(states)]
        for state, (where, sent) in enumerate(slots.by_state):
            others = slots.states[where]
            others = others[others != state].reshape(len(where), slots.layout.per_subfile)
            self._cached.append(Cached(slots.layout, chunk, sent, others))
            order = np.argsort(others.ravel().astype(np.int16), kind="stable")
            listeners, starts = np.unique(others.ravel()[order], return_index=True)
            for listener, rows in zip(
                listeners.tolist(), np.split(order // max(1, others.shape[1]), starts[1:]), strict=False
            ):
                self._shared[listener].append((state, rows, np.searchsorted(slots.by_state[listener][0], where[rows])))

    def rebuild(self, state: int, lanes: Sequence[Lane], done: int, length: int) -> ComplexArray | None:
        """The symbols of a state's streams, by [slot, step and symbol, lane], as the other states know them."""
        rows = len(self.slots.by_state[state][0])
        if not (lanes and rows and self.slots.layout.per_subfile):
            return None
        read = [self._cached[state].read(part, offset + done, length) for part, offset in lanes]
        symbols = self._points.modulate(np.stack([content for content, _ in read], axis=-1))
        for lane, (_, exists) in enumerate(read):
            if exists is not None:
                symbols[:, :, lane] *= exists[..., None]
        return np.ascontiguousarray(symbols.swapaxes(2, 3)).reshape(rows, -1, len(lanes))

    def interference(
        self, state: int, rebuilt: Sequence[ComplexArray | None], gains: ComplexArray, symbols: int
    ) -> ComplexArray:
        """By [slot, step and symbol, user]. `gains[state, lane, user]` is how strongly each stream reaches each."""
        total = np.zeros((len(self.slots.by_state[state][0]), symbols, gains.shape[-1]), dtype=np.complex64)
        for other, theirs, ours in self._shared[state]:
            if (streams := rebuilt[other]) is not None:
                lanes, summed = streams.shape[-1], total.take(ours, axis=0)
                summed += (streams.take(theirs, axis=0).reshape(-1, lanes) @ gains[other, :lanes]).reshape(summed.shape)
                subfiles.put_rows(total, ours, summed)
        return total
