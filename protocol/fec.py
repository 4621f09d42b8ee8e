"""Coded transmission, as both ends know it: bytes to a checked and scrambled codeword, and its bits to symbols."""

import zlib
from collections.abc import Sequence
from functools import cache
from typing import get_args

import numpy as np
from blake3 import blake3

from protocol.array_types import ByteArray, ComplexArray, FloatArray
from protocol.kernels import Kernels
from protocol.ldpc import wimax
from protocol.messages import CodeLength, CodeRate, SymbolBits

CRC_BYTES = 4
_KERNELS = Kernels(__file__)
_FIELDS_OF_A_BURST = 6
# The kernel reads eight bytes at a time, so it may look this far past a codeword's end.
SPARE_BYTES = 7
_WORD_BYTES = max(get_args(CodeLength)) // 8 + SPARE_BYTES
# Files with long runs of one byte would otherwise be sent with other than unit power.
_SCRAMBLER = np.frombuffer(blake3(b"cachecast").digest(256), np.uint8)


@cache
def payload_bytes(rate: CodeRate, length: CodeLength) -> int:
    return wimax(rate, length).message_bits // 8 - CRC_BYTES


def encode(blocks: Sequence[tuple[CodeRate, CodeLength, ByteArray]]) -> ByteArray:
    """Encodes blocks.

    Each payload is padded with zeros, given its CRC-32, scrambled and encoded. Each row begins with a codeword.
    """
    by_code: dict[tuple[CodeRate, CodeLength], list[int]] = {}
    for at, (rate, length, _) in enumerate(blocks):
        by_code.setdefault((rate, length), []).append(at)
    words = np.zeros((len(blocks), _WORD_BYTES), dtype=np.uint8)
    for (rate, length), places in by_code.items():
        size = payload_bytes(rate, length)
        padded = [blocks[at][2].tobytes().ljust(size, b"\0") for at in places]
        frames = np.frombuffer(b"".join([data + _crc(data) for data in padded]), np.uint8).reshape(len(places), -1)
        words[places, : length // 8] = wimax(rate, length).encode(frames ^ _SCRAMBLER[: size + CRC_BYTES])
    return words


def checked_payloads(messages: ByteArray) -> list[ByteArray | None]:
    """Each block's payload with its padding, or None if it fails its CRC, from bits by [block, bit]."""
    frames = np.packbits(messages, axis=1) ^ _SCRAMBLER[: messages.shape[1] // 8]
    payloads = frames[:, :-CRC_BYTES]
    crcs = np.ascontiguousarray(frames[:, -CRC_BYTES:]).view(">u4")[:, 0].tolist()
    return [payload if zlib.crc32(payload.data) == crc else None for payload, crc in zip(payloads, crcs, strict=True)]


def _crc(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(CRC_BYTES, "big")


@cache
def levels(bits: int) -> FloatArray:
    """One axis's level for each Gray label, in square QAM of so many bits and unit power."""
    count = 1 << bits // 2
    order = np.arange(count)
    found: FloatArray = (2 * order - (count - 1))[np.argsort(order ^ order >> 1)] / np.sqrt(2 * (count**2 - 1) / 3)
    return found


@cache
def _points() -> ComplexArray:
    """The constellation points by [bits a symbol, label]."""
    points = np.zeros((9, 256), dtype=np.complex64)
    for bits in get_args(SymbolBits):
        points[bits, : 1 << bits] = (levels(bits)[:, None] + 1j * levels(bits)).ravel()
    return points


def modulate(words: ByteArray, bursts: list[int], length: int, weights: ComplexArray | None = None) -> ComplexArray:
    """The sum of some bursts, which must fit their words and `length`. Each has the six integers of a `CodeBurst`."""
    samples = np.zeros(length, dtype=np.complex64)
    _KERNELS.call(
        "modulate",
        samples=samples,
        words=words,
        word_bytes=words.shape[1],
        bursts=bursts,
        count=len(bursts) // _FIELDS_OF_A_BURST,
        weights=weights,
        points=_points(),
    )
    return samples
