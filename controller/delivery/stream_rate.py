"""The bits a symbol that a stream carries at an SINR: Shannon's, or those of the radio's own ladder of modes."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from protocol import modes
from protocol.array_types import FloatArray, IntArray

# Where a rate is integrated, in deviations around the mean. Deep fades give the long tail below.
_LOG_GAINS = np.linspace(-22, 7, 175)
# The leading bits of a float32 cut each octave into 16 steps, which index a table.
_UNINDEXED_BITS = 19


class StreamRate(ABC):
    @abstractmethod
    def at(self, sinr: NDArray[np.float32]) -> NDArray[np.float32]: ...

    @abstractmethod
    def mean(self, snr: FloatArray, shape: IntArray) -> FloatArray:
        """The mean rate at an SINR of snr · g, for g ~ Gamma(shape)."""


class _Shannon(StreamRate):
    def at(self, sinr: NDArray[np.float32]) -> NDArray[np.float32]:
        rates: NDArray[np.float32] = np.log1p(sinr)
        rates /= math.log(2)
        return rates

    def mean(self, snr: FloatArray, shape: IntArray) -> FloatArray:
        offsets, density = _gamma_in_logs(shape)
        rates = np.log1p(snr[:, None] * shape[:, None] * np.exp(offsets)) / math.log(2)
        mean: FloatArray = (rates * density).sum(axis=1)
        return mean


class _Ladder(StreamRate):
    """The payload of the fastest mode that the SINR allows."""

    @cached_property
    def _steps(self) -> tuple[FloatArray, FloatArray]:
        """Each mode's least SINR, and what it carries more than the one before."""
        thresholds_db, useful = modes.ladder(None)
        return 10 ** (np.array(thresholds_db) / 10), np.diff([mode.payload_efficiency for mode in useful], prepend=0)

    @cached_property
    def _table(self) -> NDArray[np.float32]:
        thresholds, rises = self._steps
        leading = np.arange(1 << (32 - _UNINDEXED_BITS), dtype=np.uint32)
        middles = (leading << _UNINDEXED_BITS | 1 << (_UNINDEXED_BITS - 1)).view(np.float32)
        return ((middles[:, None] >= thresholds.astype(np.float32)) @ rises).astype(np.float32)

    def at(self, sinr: NDArray[np.float32]) -> NDArray[np.float32]:
        return self._table.take(sinr.view(np.uint32) >> _UNINDEXED_BITS)

    def mean(self, snr: FloatArray, shape: IntArray) -> FloatArray:
        thresholds, rises = self._steps
        offsets, density = _gamma_in_logs(shape)
        above = density[:, ::-1].cumsum(axis=1)[:, ::-1] - density / 2
        needed = np.log(thresholds) - np.log((snr * shape).clip(np.finfo(float).tiny))[:, None]
        chances = [np.interp(*row) for row in zip(needed, offsets, above, strict=True)]
        mean: FloatArray = (np.array(chances) @ rises).clip(_LEAST_RATE)
        return mean


# Keeps a time finite where no mode ever works.
_LEAST_RATE = 1e-12


def _gamma_in_logs(shape: IntArray) -> tuple[FloatArray, FloatArray]:
    """A grid of log(g / shape) for each shape, and its weights by the trapezoid rule, which converges fast there."""
    offsets = _LOG_GAINS / np.sqrt(shape)[:, None]
    density = np.exp(shape[:, None] * (offsets - np.expm1(offsets)))
    return offsets, density / density.sum(axis=1, keepdims=True)


SHANNON = _Shannon()
LADDER = _Ladder()
