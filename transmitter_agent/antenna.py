"""One antenna's baseband signal, from this agent's own store and the coefficients that it is sent."""

from collections.abc import Callable

import numpy as np
from msgspec.structs import astuple

from protocol import fec
from protocol.array_types import ByteArray, ComplexArray
from protocol.messages import CodeBlock, Stream, Transmit, TransmitCoded
from protocol.ranges import CHUNK_BYTES, Span
from transmitter_agent import uncoded

MAX_SAMPLES = 4_000_000
_MOST_PAYLOAD_BYTES = 32 << 20
_REMEMBERED_BYTES = 64 << 20
# Whole pieces are remembered only for ranges of this size, or the many small ranges of one round would not fit.
_LEAST_BYTES_TO_WIDEN = CHUNK_BYTES // 5


class Antenna:
    """Remembers what it has lately read and checked, since many orders in a row use the same bytes.

    `widened` gives the span that must be read anyway to check a span. A viewer's next segments are in it too.
    """

    def __init__(
        self, read: Callable[[bytes, int, int], bytes | None], widened: Callable[[Span], Span] = lambda span: span
    ) -> None:
        self._read = read
        self._widened = widened
        self._recent: dict[Span, ByteArray] = {}
        self._recent_bytes = 0

    def signal(self, order: Transmit | TransmitCoded) -> memoryview:
        """Raises ValueError for an order that it cannot carry out."""
        if isinstance(order, Transmit):
            samples = uncoded.samples_of(order, self._content, MAX_SAMPLES)
        else:
            samples = self._coded(order)
        return samples.astype("<c8", copy=False).view(np.uint8).data

    def _coded(self, order: TransmitCoded) -> ComplexArray:
        if order.length > MAX_SAMPLES:
            raise ValueError("too many samples at once")
        if sum(block.count for block in order.blocks) > _MOST_PAYLOAD_BYTES:
            raise ValueError("too many bytes at once")
        words = fec.encode([(block.rate, block.length, self._payload(block)) for block in order.blocks])
        rows: list[int] = []
        weights: list[float] = []
        for burst in order.bursts:
            block, start, stop, bits, repeat, at, real, imaginary = astuple(burst)
            is_in_word = block < len(order.blocks) and start < stop <= words.bits[block]
            if not is_in_word or at + -(-(stop - start) // bits) * repeat > order.length:
                raise ValueError("a burst is outside its codeword or its order")
            rows += words.starts[block], start, stop, bits, repeat, at
            weights += real, imaginary
        return fec.modulate(words.content, rows, order.length, np.array(weights, dtype=np.float32).view(np.complex64))

    def _payload(self, block: CodeBlock) -> ByteArray:
        last = block.first + (block.count - 1) * block.stride
        is_inside = block.start <= block.first <= last < block.stop
        fits_code = block.length == fec.LONGEST or block.count <= fec.payload_bytes(block.rate, block.length)
        if not (is_inside and fits_code):
            raise ValueError("a block is outside its file or too long for its code")
        return self._content(block)[block.first - block.start : last - block.start + 1 : block.stride]

    def _content(self, wanted: Stream | CodeBlock) -> ByteArray:
        span = wanted.digest, wanted.start, wanted.stop
        if span not in self._recent:
            size = wanted.stop - wanted.start
            around = self._widened(span) if size >= _LEAST_BYTES_TO_WIDEN else span
            content = self._remembered(around)
            self._recent[span] = content[wanted.start - around[1] :][:size]
        return self._recent[span]

    def _remembered(self, span: Span) -> ByteArray:
        if span not in self._recent:
            _, start, stop = span
            content = self._read(*span) if stop - start <= 4 * _REMEMBERED_BYTES else None
            if content is None:
                raise ValueError("it does not hold those bytes")
            if self._recent_bytes > _REMEMBERED_BYTES:
                self._recent = {}
                self._recent_bytes = 0
            self._recent[span] = np.frombuffer(content, np.uint8)
            self._recent_bytes += len(content)
        return self._recent[span]
