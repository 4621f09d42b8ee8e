"""From noisy symbols to bits: a soft demapper, and a layered normalised min-sum LDPC decoder.

A soft bit is the logarithm of how much likelier 0 is than 1.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from protocol import fec
from protocol.arrays import BoolArray, ByteArray, ComplexArray
from protocol.ldpc import Code

SoftBits = NDArray[np.float32]

ITERATIONS = 40
_NORMALISER = 0.825
_BLOCKS_AT_ONCE = 192
_AMPLITUDE = 4.0
_STEPS = 4096
_SIGN = np.uint32(1 << 31)


@cache
def _soft_table(bits: int) -> SoftBits:
    """By [amplitude on one axis, bit]: the squared distance to the nearest level with a 1, less that with a 0."""
    amplitudes = (np.arange(_STEPS) + 0.5) * (2 * _AMPLITUDE / _STEPS) - _AMPLITUDE
    distances = (amplitudes[:, None] - fec.levels(bits)) ** 2
    labels = np.arange(1 << bits // 2)
    is_one = [labels >> place & 1 == 1 for place in reversed(range(bits // 2))]
    return np.column_stack([distances[:, one].min(axis=1) - distances[:, ~one].min(axis=1) for one in is_one]).astype(
        np.float32
    )


def demap(symbols: ComplexArray, bits: int, repeat: int, sinr: SoftBits) -> SoftBits:
    """From equalised symbols by [user, time] to soft bits by [user, bit]."""
    if repeat > 1:
        symbols = (symbols.reshape(-1, repeat) @ np.full(repeat, 1 / repeat, np.complex64)).reshape(len(symbols), -1)
    steps = np.ascontiguousarray(symbols).view(np.float32) * np.float32(_STEPS / 2 / _AMPLITUDE) + np.float32(
        _STEPS / 2
    )
    soft: SoftBits = _soft_table(bits).take(steps.clip(0, _STEPS - 1).astype(np.intp), axis=0).reshape(len(symbols), -1)
    soft *= (sinr * repeat)[:, None]
    return soft


def decode(code: Code, soft: SoftBits, iterations: int = ITERATIONS) -> tuple[ByteArray, BoolArray]:
    """From soft bits by [block, bit] to each block's message bits, and whether all its parity checks hold.

    Blocks leave as they finish and others take their place, so that a slow one holds up no more than itself.
    """
    messages = np.zeros((len(soft), code.message_bits), dtype=np.uint8)
    sound = np.zeros(len(soft), dtype=bool)
    blocks = np.arange(taken := min(len(soft), _BLOCKS_AT_ONCE))
    beliefs = np.ascontiguousarray(soft[:taken].T)
    ages = np.zeros(taken, dtype=int)
    replies = [np.zeros((*layer.shape, taken), dtype=np.float32) for layer in code.layers]
    while len(blocks):
        for layer, reply in zip(code.layers, replies, strict=True):
            beliefs[layer] = _update(beliefs.take(layer, axis=0), reply)
        ages += 1
        ones = beliefs < 0
        broken = np.any(
            [np.logical_xor.reduce(ones.take(layer, axis=0), axis=0).any(axis=0) for layer in code.layers], axis=0
        )
        ended = np.flatnonzero(~broken | (ages >= iterations))
        messages[blocks[ended]] = ones[: code.message_bits, ended].T
        sound[blocks[ended]] = ~broken[ended]
        refilled = ended[: len(soft) - taken]
        emptied = ended[len(soft) - taken :]
        if len(refilled):
            blocks[refilled] = np.arange(taken, taken := taken + len(refilled))
            ages[refilled] = 0
            beliefs[:, refilled] = soft[blocks[refilled]].T
            for reply in replies:
                reply *= ages > 0
        if len(emptied):
            kept = np.delete(np.arange(len(blocks)), emptied)
            blocks = blocks[kept]
            ages = ages[kept]
            beliefs = beliefs.take(kept, axis=-1)
            replies = [reply.take(kept, axis=-1) for reply in replies]
    return messages, sound


def _update(beliefs: SoftBits, reply: SoftBits) -> SoftBits:
    """One layer of checks. Each tells a bit the others' joint sign, with the least of their certainties."""
    beliefs -= reply
    certainty = np.abs(beliefs)
    signs = beliefs.view(np.uint32) & _SIGN
    least = certainty[0].copy()
    second = np.full_like(certainty[0], np.inf)
    for other in certainty[1:]:
        np.minimum(second, np.maximum(least, other), out=second)
        np.minimum(least, other, out=least)
    np.multiply(certainty == least, (second - least) * _NORMALISER, out=reply)
    reply += least * _NORMALISER
    signs ^= np.bitwise_xor.reduce(signs, axis=0)
    np.bitwise_or(reply.view(np.uint32), signs, out=reply.view(np.uint32))
    beliefs += reply
    return beliefs
