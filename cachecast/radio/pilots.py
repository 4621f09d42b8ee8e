"""Pilots, from which receivers learn how strongly each stream reaches them, and how much noise there is.

Each stream has a tone of its own, and all are sent at once through their beams. The other tones carry only noise.
"""

from functools import lru_cache

import numpy as np

from protocol.array_types import ComplexArray, FloatArray, IntArray

# With fewer tones to spare, the noise is too uncertain to act on.
_SPARE_TONES = 32
# Free pilots are long enough for their error to cost about 0.1 dB.
_FREE_A_STREAM = 32
_FEWEST_FREE = 512
_MOST_FREE = 4096


def free_length(streams: int) -> int:
    return max(_FEWEST_FREE, min(_FREE_A_STREAM * streams, _MOST_FREE), 2 * streams)


def samples(weights: ComplexArray, length: int) -> ComplexArray:
    """The pilots' samples by [transmitter, time], for `weights[stream, transmitter]`."""
    tones, scrambler = _pattern(length)
    spectrum = np.zeros((weights.shape[1], length), dtype=np.complex64)
    spectrum[:, tones[: len(weights)]] = weights.T
    sent: ComplexArray = (np.fft.ifft(spectrum, norm="forward") * scrambler).astype(np.complex64)
    return sent


def learn(heard: ComplexArray, streams: int) -> tuple[ComplexArray, FloatArray | None]:
    """The gains by [stream, user], and each user's noise power if there are tones enough to tell."""
    length = heard.shape[1]
    tones, scrambler = _pattern(length)
    spectrum = np.fft.fft(heard * scrambler.conj(), norm="forward")[:, tones]
    gains = np.ascontiguousarray(spectrum[:, :streams].T, dtype=np.complex64)
    if length < streams + _SPARE_TONES:
        return gains, None
    return gains, length * (np.abs(spectrum[:, streams:]).astype(float) ** 2).mean(axis=1)


@lru_cache(maxsize=64)
def _pattern(length: int) -> tuple[IntArray, ComplexArray]:
    """Tones in random order, so that distortion spreads over all of them, and phases that whiten the whole."""
    random = np.random.default_rng(0)
    return random.permutation(length), (1j ** random.integers(4, size=length)).astype(np.complex64)
