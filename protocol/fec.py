"""Coded transmission, as both ends know it: bytes to a checked and scrambled codeword, and its bits to symbols."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, get_args

import numpy as np
from blake3 import blake3

from protocol.array_types import BoolArray, ByteArray, ComplexArray, FloatArray
from protocol.kernels import Kernels
from protocol.ldpc import wimax
from protocol.messages import CodeLength, CodeRate, SymbolBits

CRC_BYTES = 4
_KERNELS = Kernels(__file__)
_FIELDS_OF_A_BURST = 6
# The kernel reads eight bytes at a time, so it may look this far past a codeword's end.
SPARE_BYTES = 7
LONGEST: CodeLength = max(get_args(CodeLength))
# Files with long runs of one byte would otherwise be sent with other than unit power.
_SCRAMBLER = np.frombuffer(blake3(b"cachecast").digest(256), np.uint8)


@cache
def payload_bytes(rate: CodeRate, length: CodeLength) -> int:
    return wimax(rate, length).message_bits // 8 - CRC_BYTES


class Encoded(NamedTuple):
    """Codewords, end to end. Those of block i begin at byte `starts[i]`, and have `bits[i]` in all."""

    content: ByteArray
    starts: list[int]
    bits: list[int]


def encode(blocks: Sequence[tuple[CodeRate, CodeLength, ByteArray]]) -> Encoded:
    """Encodes blocks, each in as many codewords as its bytes need.

    Each payload is padded with zeros, given its CRC-32, scrambled and encoded.
    """
    by_code: dict[tuple[CodeRate, CodeLength], list[int]] = {}
    for at, (rate, length, _) in enumerate(blocks):
        by_code.setdefault((rate, length), []).append(at)
    parts = []
    starts = [0] * len(blocks)
    bits = [0] * len(blocks)
    filled = 0
    for (rate, length), places in by_code.items():
        size = payload_bytes(rate, length)
        padded = []
        for at in places:
            content = np.ascontiguousarray(blocks[at][2]).tobytes()
            words = -(-len(content) // size) or 1
            padded.append(content.ljust(words * size, b"\0"))
            starts[at] = filled
            bits[at] = words * length
            filled += words * length // 8
        payloads = np.frombuffer(b"".join(padded), np.uint8).reshape(-1, size)
        frames = np.hstack([payloads, _crcs(payloads, size)])
        parts.append(wimax(rate, length).encode(frames ^ _SCRAMBLER[: size + CRC_BYTES]).ravel())
    return Encoded(np.concatenate([*parts, np.zeros(SPARE_BYTES, dtype=np.uint8)]), starts, bits)


def checked_payloads(messages: ByteArray) -> tuple[ByteArray, BoolArray]:
    """Each codeword's payload with its padding, and whether it passes its CRC, from bits by [codeword, bit]."""
    frames = np.packbits(messages, axis=1) ^ _SCRAMBLER[: messages.shape[1] // 8]
    size = frames.shape[1] - CRC_BYTES
    return frames[:, :size], (_crcs(frames, size) == frames[:, size:]).all(axis=1)


def _crcs(rows: ByteArray, size: int) -> ByteArray:
    """The bytes of the CRC-32 of each row's first `size` bytes."""
    crcs = np.empty(len(rows), dtype=np.uint32)
    _KERNELS.call("checksums", crcs=crcs, rows=rows, count=len(rows), width=rows.shape[1], size=size)
    return crcs.astype(">u4").view(np.uint8).reshape(-1, CRC_BYTES)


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
    """The sum of some bursts, which must fit their words and `length`.

    Each has the six integers of a `CodeBurst`, but names its block by the byte of `words` at which that begins.
    """
    samples = np.zeros(length, dtype=np.complex64)
    _KERNELS.call(
        "modulate",
        samples=samples,
        words=words,
        bursts=bursts,
        count=len(bursts) // _FIELDS_OF_A_BURST,
        weights=weights,
        points=_points(),
    )
    return samples
