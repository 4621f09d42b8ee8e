"""Which modulation and code a stream can take at its SINR."""

import math
from bisect import bisect_right
from functools import cache, lru_cache
from typing import get_args

from msgspec import Struct

from protocol import fec
from protocol.messages import MAX_REPEAT, CodeLength, CodeRate, SymbolBits
from protocol.thresholds import PENALTY_DB, THRESHOLDS_DB

RATES: dict[CodeRate, float] = {"1/2": 1 / 2, "2/3": 2 / 3, "3/4": 3 / 4, "5/6": 5 / 6}
LENGTHS: tuple[CodeLength, ...] = get_args(CodeLength)
# How often a codeword is sent before its user is given up.
MAX_ATTEMPTS = 8


class Mode(Struct, frozen=True):
    rate: CodeRate
    bits: SymbolBits
    repeat: int

    @property
    def efficiency(self) -> float:
        return RATES[self.rate] * self.bits / self.repeat

    @property
    def payload_efficiency(self) -> float:
        """The bits of a file in each symbol, in the longest code and without its checksum."""
        return 8 * fec.payload_bytes(self.rate, LENGTHS[-1]) / LENGTHS[-1] * self.bits / self.repeat

    def symbols_for(self, bits: int) -> int:
        return -(-bits // self.bits) * self.repeat

    @property
    def threshold_db(self) -> float:
        return THRESHOLDS_DB[self.rate][self.bits] - 10 * math.log10(self.repeat)


@cache
def ladder(rate: CodeRate | None) -> tuple[list[float], list[Mode]]:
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
    """The fastest mode that this SINR allows, if any.

    A codeword that is under way keeps its `rate`, and follows the channel by its modulation alone.
    """
    thresholds, modes = ladder(rate)
    at = bisect_right(thresholds, sinr_db - PENALTY_DB[length])
    return modes[at - 1] if at else None


@lru_cache(maxsize=4096)
def shortest_code(rate: CodeRate, size: int) -> CodeLength:
    return next((length for length in LENGTHS if fec.payload_bytes(rate, length) >= size), LENGTHS[-1])
