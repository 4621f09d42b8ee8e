"""From soft bits to messages. A soft bit is the logarithm of how much likelier 0 is than 1."""

import numpy as np
from numpy.typing import NDArray

from protocol.array_types import BoolArray, ByteArray
from protocol.kernels import Kernels
from protocol.ldpc import Code

SoftBits = NDArray[np.float32]

ITERATIONS = 40
_KERNELS = Kernels(__file__)


def decode(code: Code, soft: SoftBits, iterations: int = ITERATIONS) -> tuple[ByteArray, BoolArray]:
    """From soft bits by [block, bit] to each block's message bits, and whether all its parity checks hold."""
    if soft.shape[1] != code.length or soft.dtype != np.float32:
        raise ValueError("these soft bits are not of this code")
    messages = np.empty((len(soft), code.message_bits), dtype=np.uint8)
    is_sound = np.empty(len(soft), dtype=bool)
    _KERNELS.call("decode", code.record, soft, len(soft), iterations, messages, is_sound)
    return messages, is_sound
