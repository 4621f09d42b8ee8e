"""One antenna's samples for an order without a code."""

from collections.abc import Callable
from functools import cache
from operator import attrgetter

import numpy as np

from protocol import subfiles
from protocol.array_types import ByteArray, ComplexArray
from protocol.kernels import Kernels, address_of
from protocol.messages import Modulation, Stream, Transmit
from protocol.modulation import constellation

_KERNELS = Kernels(__file__)


def samples_of(order: Transmit, content_of: Callable[[Stream], ByteArray], most_samples: int) -> ComplexArray:
    """The samples for an order. `content_of` gives all the bytes of a stream's range."""
    layout = subfiles.layout(order.states, order.states_per_subfile)
    slots = len(subfiles.Slots(layout, order.first, order.last))
    per_byte = constellation(order.modulation).per_byte
    width = order.length * per_byte
    if max(1, slots) * width > most_samples:
        raise ValueError("too many samples at once")
    if any(s.state >= layout.states or s.offset * layout.subfiles >= s.stop - s.start for s in order.streams):
        raise ValueError("a stream is outside its file or its network")
    if order.only and len(order.only) != -(-slots // 8):
        raise ValueError("its choice of slots has another length than the slots")
    is_sent = np.unpackbits(np.frombuffer(order.only, np.uint8), count=slots) if order.only else None
    sent = slots if is_sent is None else np.count_nonzero(is_sent)

    streams = sorted(order.streams, key=attrgetter("state"))
    # The table below has only their addresses.
    contents = list(map(content_of, streams))
    rows = [_row_of(*pair, layout.subfiles) for pair in zip(streams, contents, strict=True)]
    record = _KERNELS.record(
        "Order",
        states=layout.states,
        per_subfile=layout.per_subfile,
        subfiles=layout.subfiles,
        length=order.length,
        per_byte=per_byte,
        binomials=layout.binomials,
        streams=np.array(rows, dtype=_KERNELS.dtype_of("Stream")),
        first_stream=np.searchsorted([stream.state for stream in streams], np.arange(layout.states + 1)),
        points=_points(order.modulation),
    )
    samples = np.empty(slots * width, dtype=np.complex64)
    _KERNELS.call(
        "transmit",
        samples=samples,
        order=record,
        first=order.first,
        last=order.last,
        holders=layout.holders(np.array(order.first)),
        is_sent=is_sent,
    )
    return samples[: sent * width]


def _row_of(stream: Stream, content: ByteArray, subfiles: int) -> tuple[int, int, int, int, float, float]:
    skipped = stream.offset * subfiles
    address = address_of(content) + skipped
    leading = stream.start % subfiles
    return address, len(content) - skipped, leading, stream.state, stream.real, stream.imaginary


@cache
def _points(modulation: Modulation) -> ComplexArray:
    points = constellation(modulation).points
    return np.stack([points, points * np.complex64(1j)], axis=-1)
