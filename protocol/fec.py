"""Coded transmission, as both ends know it: bytes to a checked and scrambled codeword, and its bits to symbols."""

import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np
from blake3 import blake3

from protocol.arrays import ByteArray, ComplexArray, FloatArray
from protocol.ldpc import wimax
from protocol.messages import CodeLength, CodeRate

CRC_BYTES = 4
# Files with long runs of one byte would otherwise be sent with other than unit power.
_SCRAMBLER = np.frombuffer(blake3(b"cachecast").digest(256), np.uint8)


@cache
def payload_bytes(rate: CodeRate, length: CodeLength) -> int:
    return wimax(rate, length).message_bits // 8 - CRC_BYTES


def encode(blocks: Sequence[tuple[CodeRate, CodeLength, ByteArray]]) -> list[ByteArray]:
    """Each payload is padded with zeros, given its CRC-32, scrambled and encoded. Those of one code go together."""
    words: dict[int, ByteArray] = {}
    for rate, length in {block[:2] for block in blocks}:
        alike = [at for at, block in enumerate(blocks) if block[:2] == (rate, length)]
        size = payload_bytes(rate, length)
        padded = (blocks[at][2].tobytes().ljust(size, b"\0") for at in alike)
        frames = np.frombuffer(b"".join(data + _crc(data) for data in padded), np.uint8).reshape(len(alike), -1)
        messages = np.unpackbits(frames ^ _SCRAMBLER[: size + CRC_BYTES], axis=1)
        words |= zip(alike, wimax(rate, length).encode(messages), strict=True)
    return [words[at] for at in range(len(blocks))]


def checked_payload(message_bits: ByteArray) -> ByteArray | None:
    """With its padding, or None if it fails its CRC."""
    frame = np.packbits(message_bits) ^ _SCRAMBLER[: len(message_bits) // 8]
    return frame[:-CRC_BYTES] if _crc(frame[:-CRC_BYTES].tobytes()) == frame[-CRC_BYTES:].tobytes() else None


def _crc(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(CRC_BYTES, "big")


@cache
def levels(bits: int) -> FloatArray:
    """For square QAM of so many bits and unit power: one axis's level for each Gray label."""
    count = 1 << bits // 2
    order = np.arange(count)
    found: FloatArray = (2 * order - (count - 1))[np.argsort(order ^ order >> 1)] / np.sqrt(2 * (count**2 - 1) / 3)
    return found


@cache
def _points(bits: int) -> ComplexArray:
    points: ComplexArray = (levels(bits)[:, None] + 1j * levels(bits)).ravel().astype(np.complex64)
    return points


def symbols(word_bits: ByteArray, bits: int, repeat: int, weight: complex = 1) -> ComplexArray:
    """The last symbol is filled up with zeros. Each is sent `repeat` times in a row."""
    if short := -len(word_bits) % bits:
        word_bits = np.append(word_bits, np.zeros(short, np.uint8))
    labels = word_bits[::bits].copy()
    for place in range(1, bits):
        labels += labels
        labels += word_bits[place::bits]
    points: ComplexArray = (_points(bits) * np.complex64(weight)).take(labels)
    return points.repeat(repeat) if repeat > 1 else points
