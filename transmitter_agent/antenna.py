"""One antenna's baseband signal, from this agent's own store and the coefficients that it is sent."""

from collections.abc import Callable

import numpy as np

from protocol import subfiles
from protocol.arrays import ByteArray
from protocol.messages import Stream, Transmit
from protocol.modulation import constellation
from protocol.ranges import Span

MAX_SAMPLES = 4_000_000
_REMEMBERED_BYTES = 64 << 20


class Antenna:
    """Remembers what it has lately read and checked, since many orders in a row use the same bytes."""

    def __init__(self, read: Callable[[bytes, int, int], bytes | None]) -> None:
        self._read = read
        self._recent: dict[Span, ByteArray] = {}
        self._recent_bytes = 0

    def signal(self, order: Transmit) -> bytes:
        """Raises ValueError for an order that it cannot carry out."""
        layout = subfiles.layout(order.states, order.states_per_subfile)
        slots, points = subfiles.slots(layout, order.first, order.last), constellation(order.modulation)
        if max(1, len(slots)) * order.length * points.per_byte > MAX_SAMPLES:
            raise ValueError("too many samples at once")
        samples = np.zeros((len(slots), order.length, points.per_byte), dtype="<c8")
        for stream in order.streams:
            if stream.state >= layout.states or stream.offset * layout.subfiles >= stream.stop - stream.start:
                raise ValueError("a stream is outside its file or its network")
            where, sent = slots.by_state[stream.state]
            offsets = stream.offset + np.arange(order.length)
            at = subfiles.positions(layout.subfiles, sent[:, None], stream.start, offsets)
            content, exists = subfiles.gather(self._content(stream), at)
            weights = exists * np.complex64(complex(stream.real, stream.imaginary))
            samples[where] += points.modulate(content) * weights[..., None]
        return samples.tobytes()

    def _content(self, stream: Stream) -> ByteArray:
        span = stream.digest, stream.start, stream.stop
        if span not in self._recent:
            content = self._read(*span) if stream.stop - stream.start <= 4 * _REMEMBERED_BYTES else None
            if content is None:
                raise ValueError("it does not hold those bytes")
            if self._recent_bytes > _REMEMBERED_BYTES:
                self._recent, self._recent_bytes = {}, 0
            self._recent[span] = np.frombuffer(content, np.uint8)
            self._recent_bytes += len(content)
        return self._recent[span]
