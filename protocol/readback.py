"""Reads bytes out of an agent's cache, by ordering it to send them plainly modulated, to one listener with no noise.

That needs nothing of an agent beyond what delivery does, so every agent of wire version 1 can be read.
"""

import numpy as np

from protocol.messages import Signal, Stream, Transmit
from protocol.modulation import constellation
from protocol.ranges import Span

_SAMPLE_BYTES = 8


def order_for(span: Span) -> Transmit:
    digest, start, stop = span
    stream = Stream(digest=digest, start=start, stop=stop, state=0, offset=0, real=1.0, imaginary=0.0)
    return Transmit(
        states=1, states_per_subfile=0, first=0, last=1, length=stop - start, modulation="256qam", streams=[stream]
    )


def bytes_in(signal: Signal, order: Transmit) -> bytes | None:
    """The bytes that the signal carries, or None if it is not the whole answer."""
    if len(signal.samples) != _SAMPLE_BYTES * order.length:
        return None
    return constellation(order.modulation).demodulate(np.frombuffer(signal.samples, "<c8")[:, None]).tobytes()
