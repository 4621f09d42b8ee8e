"""The mode of a broadcast with a real code, and the time that it takes.

No one rate suits all listeners in one fading block. So a codeword is cut into slices that go out in different blocks.
Each listener then gets about the mean information, and the weakest not much less.
"""

import math
import sys
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from protocol import fec, modes
from protocol.array_types import FloatArray, IntArray
from protocol.messages import CodeRate, SymbolBits
from protocol.modes import Mode
from protocol.quantities import DEFAULT_COHERENCE
from protocol.thresholds import THRESHOLDS_DB

# The most slices of a codeword.
SLICES = 24
# Listeners who are this much stronger than the weakest do not hold a broadcast back.
WEAK_WITHIN_DB = 3.0
# A mode is chosen to leave this much information to spare in each bit.
_MARGIN = 0.03
_LIKELIEST_MISS = 0.5
_GRID_DB = np.arange(-40.0, 60, 0.25)
_FADES = 400
# Over so few blocks, the mean information is far from normal, and is drawn at these SNRs.
_MOST_DRAWN_BLOCKS = 6
_DRAWN_DB = np.arange(-10.0, 51)
_STEPS_A_DB = 4
_BINARY_DIGITS = 5
# From here on, a file has all its slices and no padding to speak of.
_LONG_BITS = 1 << 19


class _Candidates(NamedTuple):
    modes: list[Mode]
    efficiencies: FloatArray
    # The information that each bit needs, and by [SNR of the grid, mode] its mean and deviation over the fading.
    needed: FloatArray
    means: FloatArray
    deviations: FloatArray


def best_mode(
    snr_db: float, listeners: int, *, bits: float, coherence: int = DEFAULT_COHERENCE, rate: CodeRate | None = None
) -> tuple[Mode, float]:
    """The mode that reaches so many listeners at this mean SNR soonest, and the chance that a codeword is missed.

    `bits` are interleaved together. A codeword that is sent again keeps its `rate`.
    """
    candidates = _candidates(rate)
    at = int(np.searchsorted(_GRID_DB, snr_db, side="right").clip(1)) - 1
    blocks = np.round(bits / candidates.efficiencies / coherence).clip(1, SLICES)

    def chance_of_a_miss(number: int, margin: float) -> float:
        mode = candidates.modes[number]
        needed = candidates.needed.item(number) + margin
        its_blocks = round(blocks.item(number))
        if its_blocks <= _MOST_DRAWN_BLOCKS:
            curve = _drawn_chances(mode.bits, needed)[its_blocks - 1]
            heard = float(np.interp(snr_db + 10 * math.log10(mode.repeat), _DRAWN_DB, curve))
        else:
            # The mean information over so many blocks is about normal.
            error = max(candidates.deviations.item(at, number) * math.sqrt(2 / its_blocks), sys.float_info.min)
            heard = math.erfc((needed - candidates.means.item(at, number)) / error) / 2
        return 1 - heard**listeners

    missed = np.array([chance_of_a_miss(number, _MARGIN) for number in range(len(blocks))])
    best = int(np.where(missed < _LIKELIEST_MISS, (1 + missed) / candidates.efficiencies, math.inf).argmin())
    return candidates.modes[best], chance_of_a_miss(best, margin=0.0)


@cache
def _drawn_chances(bits: SymbolBits, needed: float) -> FloatArray:
    """The chance that one listener gets this mean information, by [blocks less one, mean SNR]."""
    powers = -np.log((np.arange(_FADES) + 0.5) / _FADES)
    fades_db = 10 * np.log10(np.random.default_rng(0).permuted(np.tile(powers, (_MOST_DRAWN_BLOCKS, 1)), axis=1))
    information = np.interp(_DRAWN_DB[:, None] + fades_db[:, None], _GRID_DB, _information(bits))
    blocks = np.arange(1, _MOST_DRAWN_BLOCKS + 1)[:, None, None]
    chances: FloatArray = (information.cumsum(axis=0) >= needed * blocks).mean(axis=-1)
    return chances


def costs(snr: FloatArray, listeners: IntArray, bits: FloatArray | float) -> FloatArray:
    """The symbols a bit, with padding and repeats, of broadcasts to so many listeners at a mean SNR."""
    steps = np.floor(_STEPS_A_DB * 10 * np.log10(snr.clip(10 ** (_GRID_DB[0] / 10), 10 ** (_GRID_DB[-1] / 10))))
    cases = np.broadcast_arrays(
        steps, _rounded(listeners), np.where(np.less(bits, _LONG_BITS), _rounded(bits), math.inf)
    )
    found = map(_cost, *(values.ravel().tolist() for values in cases))
    return np.fromiter(found, float, cases[0].size).reshape(cases[0].shape)


def _rounded(values: FloatArray | IntArray | float) -> FloatArray:
    """The values to a few binary digits, so that few cases have to be worked out."""
    fractions, exponents = np.frexp(values)
    rounded: FloatArray = np.ldexp(np.round(np.ldexp(fractions, _BINARY_DIGITS)), exponents - _BINARY_DIGITS)
    return rounded


@lru_cache(maxsize=1 << 14)
def _cost(step: float, listeners: int, bits: float) -> float:
    mode, missed = best_mode(step / _STEPS_A_DB, listeners, bits=bits)
    sendings = sum(missed**attempt for attempt in range(modes.MAX_ATTEMPTS))
    if bits == math.inf:
        return sendings / mode.payload_efficiency
    full_words, rest = divmod(math.ceil(bits / 8), fec.payload_bytes(mode.rate, modes.LENGTHS[-1]))
    coded_bits = full_words * modes.LENGTHS[-1] + (modes.shortest_code(mode.rate, rest) if rest else 0)
    return sendings * mode.symbols_for(coded_bits) / bits


@cache
def _candidates(rate: CodeRate | None) -> _Candidates:
    # A code of a higher rate has too little to spare for the slices that fade.
    usable = modes.ladder(rate)[1] if rate else [*modes.ladder("1/2")[1], *modes.ladder("2/3")[1]]
    needed = [np.interp(THRESHOLDS_DB[mode.rate][mode.bits], _GRID_DB, _information(mode.bits)) for mode in usable]
    moments = np.array(
        [
            [np.interp(_GRID_DB + 10 * math.log10(mode.repeat), _GRID_DB, moment) for moment in _faded(mode.bits)]
            for mode in usable
        ]
    )
    efficiencies = np.array([mode.efficiency for mode in usable])
    return _Candidates(usable, efficiencies, np.array(needed), means=moments[:, 0].T, deviations=moments[:, 1].T)


@cache
def _faded(bits: SymbolBits) -> tuple[FloatArray, FloatArray]:
    """The mean and the deviation of a bit's information under Rayleigh fading, by the mean SNR of the grid."""
    fades_db = 10 * np.log10(-np.log((np.arange(_FADES) + 0.5) / _FADES))
    information = np.interp(_GRID_DB[:, None] + fades_db, _GRID_DB, _information(bits))
    return information.mean(axis=1), information.std(axis=1)


@cache
def _information(bits: SymbolBits) -> FloatArray:
    """What a demapped bit tells of the bit that was sent, by the SINR of the grid."""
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
    found: FloatArray = np.interp(_GRID_DB, grid, 1 - lost / weights.sum() / (bits // 2))
    return found
