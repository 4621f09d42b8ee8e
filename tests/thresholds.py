"""Measures the SINR that each code and modulation needs, and writes protocol/thresholds.py: `make thresholds`."""

import statistics
from bisect import bisect_left
from typing import get_args

import numpy as np

from cachecast.radio.fec import decoder
from cachecast.radio.fec.demapper import Heard, demap
from controller.scheduling.backlog import Burst, Codeword
from protocol import fec, modes
from protocol.ldpc import wimax
from protocol.messages import SymbolBits
from tests.helpers import ROOT

LOST_SHARE = 0.02
_FRAMES = 2000
# A few frames are enough to show that an SINR is far too low.
_FIRST_FRAMES = 20
_TENTHS_OF_A_DB = range(300)
_MODULE = '''"""The SINR that each code needs. `make thresholds` measures these tables, and writes this file."""

from protocol.messages import CodeLength, CodeRate, SymbolBits

# The least SINR in dB at which the longest code of each rate loses at most one block in fifty, by bits a symbol.
THRESHOLDS_DB: dict[CodeRate, dict[SymbolBits, float]] = {thresholds}
# On average, a shorter code needs this much more.
PENALTY_DB: dict[CodeLength, float] = {penalties}
'''


def frame_error_rate(code, bits, sinr_db, frames, iterations=decoder.ITERATIONS):
    random = np.random.default_rng(0)
    # These codes are linear and the noise is symmetric, so one whose message is no whole number of bytes sends 0.
    words = np.zeros((frames, code.length), dtype=np.uint8)
    if code.message_bits % 8 == 0:
        words = np.unpackbits(code.encode(random.integers(0, 256, (frames, code.message_bits // 8), np.uint8)), axis=1)
    messages = words[:, : code.message_bits]
    row = np.pad(np.packbits(words), (0, fec.SPARE_BYTES))
    sent = fec.modulate(row, [0, 0, words.size, bits, 1, 0], words.size // bits)
    noise = random.standard_normal(2 * len(sent), np.float32).view(np.complex64)
    noise *= np.float32(10 ** (-sinr_db / 20) / 2**0.5)
    as_one_word = Codeword(None, "1/2", words.size, users=[0])
    burst = Burst(as_one_word, 0, words.size, modes.Mode("1/2", bits, 1), 0, len(sent))
    demap([Heard((sent + noise)[None], gains=np.ones(1), sinr=np.array([10 ** (sinr_db / 10)]), bursts=[[burst]])])
    decoded, sound = decoder.decode(code, [as_one_word.soft.reshape(frames, -1)], iterations)
    return np.mean(~sound | (decoded != messages).any(axis=1))


def threshold_db(code, bits):
    def works(tenths):
        is_hopeless = frame_error_rate(code, bits, tenths / 10, _FIRST_FRAMES) > 0.5
        return not is_hopeless and frame_error_rate(code, bits, tenths / 10, _FRAMES) <= LOST_SHARE

    return bisect_left(_TENTHS_OF_A_DB, True, key=works) / 10


def main():
    cases = [(rate, bits) for rate in modes.RATES for bits in get_args(SymbolBits)]
    needs = {length: [threshold_db(wimax(rate, length), bits) for rate, bits in cases] for length in modes.LENGTHS}
    longest = needs[modes.LENGTHS[-1]]
    thresholds = {rate: {} for rate in modes.RATES}
    for (rate, bits), threshold in zip(cases, longest, strict=True):
        thresholds[rate][bits] = threshold
    penalties = {length: round(statistics.mean(its) - statistics.mean(longest), 2) for length, its in needs.items()}
    (ROOT / "protocol/thresholds.py").write_text(_MODULE.format(thresholds=thresholds, penalties=penalties))


if __name__ == "__main__":
    main()
