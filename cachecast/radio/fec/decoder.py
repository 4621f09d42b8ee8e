"""From soft bits to messages. A soft bit is the logarithm of how much likelier 0 is than 1."""

from collections.abc import Sequence

import numpy as np

from protocol.array_types import BoolArray, ByteArray, SoftBits
from protocol.kernels import Kernels, row_addresses
from protocol.ldpc import LdpcCode

ITERATIONS = 40
_KERNELS = Kernels(__file__)


def decode(code: LdpcCode, parts: Sequence[SoftBits], iterations: int = ITERATIONS) -> tuple[ByteArray, BoolArray]:
    """Each block's message bits, and whether its parity checks hold, from arrays of soft bits by [block, bit]."""
    blocks: list[int] = []
    for soft in parts:
        if soft.shape[1:] != (code.length,) or soft.dtype != np.float32:
            raise ValueError("these soft bits are not of this code")
        blocks += row_addresses(soft)
    messages = np.empty((len(blocks), code.message_bits), dtype=np.uint8)
    is_sound = np.empty(len(blocks), dtype=bool)
    _KERNELS.call(
        "decode",
        code=code.record,
        soft=blocks,
        blocks=len(blocks),
        iterations=iterations,
        messages=messages,
        is_sound=is_sound,
    )
    return messages, is_sound
