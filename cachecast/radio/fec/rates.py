"""Which modulation and code a stream can take at its SINR."""

import math
from bisect import bisect_right
from functools import cache, lru_cache
from typing import get_args

import numpy as np
from msgspec import Struct

from protocol import fec
from protocol.array_types import FloatArray
from protocol.messages import MAX_REPEAT, CodeLength, CodeRate, SymbolBits

RATES: dict[CodeRate, float] = {"1/2": 1 / 2, "2/3": 2 / 3, "3/4": 3 / 4, "5/6": 5 / 6}
LENGTHS: tuple[CodeLength, ...] = get_args(CodeLength)
# The SINR in dB at which the longest code of each rate loses about one block in fifty, by bits a symbol.
# The tests check each entry by simulation.
THRESHOLDS_DB: dict[CodeRate, dict[SymbolBits, float]] = {
    "1/2": {2: 1.7, 4: 6.9, 6: 11.3, 8: 15.7},
    "2/3": {2: 3.6, 4: 9.4, 6: 14.5, 8: 19.4},
    "3/4": {2: 4.5, 4: 10.7, 6: 16.0, 8: 21.1},
    "5/6": {2: 5.6, 4: 11.9, 6: 17.5, 8: 22.9},
}
# Shorter codes need this much more.
_PENALTY_DB: dict[CodeLength, float] = {576: 0.6, 1152: 0.25, 2304: 0.0}


class Mode(Struct, frozen=True):
    rate: CodeRate
    bits: SymbolBits
    repeat: int

    @property
    def efficiency(self) -> float:
        return RATES[self.rate] * self.bits / self.repeat

    def symbols_for(self, bits: int) -> int:
        return -(-bits // self.bits) * self.repeat

    @property
    def threshold_db(self) -> float:
        return THRESHOLDS_DB[self.rate][self.bits] - 10 * math.log10(self.repeat)


@cache
def _ladder(rate: CodeRate | None) -> tuple[list[float], list[Mode]]:
    """The modes that are worth having, slowest first, and their thresholds."""
    rates = [rate] if rate else list(RATES)
    modes = [Mode(its_rate, bits, 1) for its_rate in rates for bits in THRESHOLDS_DB[its_rate]]
    modes += [Mode(its_rate, 2, repeat) for its_rate in rates for repeat in range(2, MAX_REPEAT + 1)]
    useful: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: mode.threshold_db):
        if not useful or mode.efficiency > useful[-1].efficiency:
            useful.append(mode)
    return [mode.threshold_db for mode in useful], useful


def fastest(sinr_db: float, rate: CodeRate | None = None, length: CodeLength = 2304) -> Mode | None:
    """A codeword that is under way keeps its `rate`, and follows the channel by its modulation alone."""
    thresholds, modes = _ladder(rate)
    at = bisect_right(thresholds, sinr_db - _PENALTY_DB[length])
    return modes[at - 1] if at else None


@lru_cache(maxsize=4096)
def shortest_code(rate: CodeRate, size: int) -> CodeLength:
    return next((length for length in LENGTHS if fec.payload_bytes(rate, length) >= size), LENGTHS[-1])


@lru_cache(maxsize=256)
def for_broadcast(snr_db: float, users: int, bits: int, coherence: int, rate: CodeRate | None = None) -> Mode:
    """The mode that reaches the weakest of so many users soonest, for `bits` that are interleaved together.

    No one rate suits them all in one fading block. Over the many blocks that a codeword is spread on, though,
    each user gets about the mean information, and the weakest not much less.
    """
    random = np.random.default_rng(0)

    def expected_time(mode: Mode) -> float:
        blocks = min(SLICES, max(1, round(bits / mode.efficiency / coherence)))
        sinr_db = snr_db + 10 * np.log10(random.exponential(size=(40, min(users, 200), blocks)) * mode.repeat)
        weakest = _information(sinr_db, mode.bits).mean(axis=-1).min(axis=-1)
        needed = _information(np.array(THRESHOLDS_DB[mode.rate][mode.bits]), mode.bits) + _FADING_MARGIN
        missed = float(np.mean(weakest < needed))
        return (1 + missed) / mode.efficiency if missed < 0.5 else math.inf

    # A code of a higher rate has too little to spare for the slices that fade.
    modes = _ladder(rate)[1] if rate else [*_ladder("1/2")[1], *_ladder("2/3")[1]]
    return min(modes, key=expected_time)


# A broadcast's codewords are cut into so many slices, each sent in another stretch of time.
SLICES = 24
_FADING_MARGIN = 0.03


def _information(sinr_db: FloatArray, bits: SymbolBits) -> FloatArray:
    grid, curve = _information_curve(bits)
    found: FloatArray = np.interp(sinr_db, grid, curve)
    return found


@cache
def _information_curve(bits: SymbolBits) -> tuple[FloatArray, FloatArray]:
    """What a demapped bit tells of the bit that was sent, against the SINR in dB."""
    grid = np.arange(-30.0, 36)
    levels = fec.levels(bits)
    noise, weights = np.polynomial.hermite.hermgauss(16)
    gaps = (levels[:, None] - levels) * 10 ** (grid[:, None, None, None] / 20)
    likelihoods = np.exp(-((gaps + noise[:, None, None]) ** 2) + noise[:, None, None] ** 2)
    labels = np.arange(len(levels))
    lost = np.zeros(len(grid))
    for place in range(bits // 2):
        alike = (labels[:, None] ^ labels) >> place & 1 == 0
        lost += np.log2(likelihoods.sum(axis=-1) / (likelihoods * alike).sum(axis=-1)).mean(axis=-1) @ weights
    return grid, 1 - lost / weights.sum() / (bits // 2)
