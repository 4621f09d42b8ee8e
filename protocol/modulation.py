"""Bytes to Gray-coded constellation points of unit mean power, and back."""

from functools import cache

import numpy as np

from protocol.array_types import ByteArray, ComplexArray
from protocol.messages import Modulation

BITS: dict[Modulation, int] = {"bpsk": 1, "qpsk": 2, "16qam": 4, "256qam": 8}


class Constellation:
    """A grid of `columns` by `rows`, whose neighbours are 2 / `scale` apart."""

    def __init__(self, modulation: Modulation) -> None:
        bits = BITS[modulation]
        self.bits = bits
        self.per_byte = 8 // bits
        self.columns = 1 << (bits + 1) // 2
        self.rows = 1 << bits // 2
        column, row = np.divmod(np.arange(1 << bits), self.rows)
        grid = 2 * column - (self.columns - 1) + 1j * (2 * row - (self.rows - 1))
        self.scale = float(np.sqrt(np.mean(np.abs(grid) ** 2)))
        # By [column, row], flattened.
        self.grid_labels: ByteArray = ((column ^ column >> 1) * self.rows + (row ^ row >> 1)).astype(np.uint8)
        self._shifts = np.arange(8 - bits, -1, -bits, dtype=np.uint8)
        by_label = grid[np.argsort(self.grid_labels)] / self.scale
        # By [byte, symbol].
        self.points: ComplexArray = by_label[self.labels(np.arange(256, dtype=np.uint8))].astype(np.complex64)

    def labels(self, content: ByteArray) -> ByteArray:
        """The bits that each symbol of a byte carries, along a new last axis."""
        return content[..., None] >> self._shifts & np.uint8((1 << self.bits) - 1)

    def modulate(self, content: ByteArray) -> ComplexArray:
        symbols: ComplexArray = self.points.take(content, axis=0, mode="clip")
        return symbols

    def demodulate(self, symbols: ComplexArray) -> ByteArray:
        """The nearest points' bytes. The last axis is the symbols of one byte."""
        column = (symbols.real * (self.scale / 2) + self.columns / 2).clip(0, self.columns - 1)
        row = (symbols.imag * (self.scale / 2) + self.rows / 2).clip(0, self.rows - 1)
        labels = self.grid_labels.take(
            column.astype(np.uint8) * np.uint8(self.rows) + row.astype(np.uint8), mode="clip"
        )
        content: ByteArray = labels[..., 0] if self.bits == 8 else np.bitwise_or.reduce(labels << self._shifts, axis=-1)
        return content


constellation = cache(Constellation)
