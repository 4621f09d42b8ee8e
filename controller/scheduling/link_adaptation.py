"""What the transmitters expect of the channel, which they correct by what the receivers tell them."""

import math
import statistics
from collections import deque

import numpy as np

from controller.delivery.link import Link
from protocol.array_types import FloatArray
from protocol.thresholds import THRESHOLDS_DB

_LEAST_SINR = 1e-12
_MOST_SINR = 1e6
_REPORTS_KEPT = 400
# A smaller shortfall is within the error of the pilots.
_LEAST_SHORTFALL_DB = 0.3
_MOST_SHORTFALL_DB = 300.0


class LinkAdaptation:
    def __init__(self, link: Link, pilots_a_stream: int) -> None:
        self.link = link
        # How much worse than `link` the pilots show a user's own channel to be.
        self.shortfall_db = 0.0
        # Taken off every SINR, where blocks fail all the same.
        self.caution_db = 0.0
        self.pilots = pilots_a_stream
        self._reports: deque[float] = deque(maxlen=_REPORTS_KEPT)

    @property
    def snr_db(self) -> float:
        return self.link.snr_db - self.shortfall_db

    @property
    def noise(self) -> float:
        return 1 / float(10 ** (self.snr_db / 10))

    def sinr(self, signal: FloatArray, interference: FloatArray | float) -> FloatArray:
        sinr = signal / (self.noise + interference)
        if self.pilots:
            # The error of an estimate adds to the noise, and repeating a symbol does not average it out.
            lowest_code = 10 ** (THRESHOLDS_DB["1/2"][2] / 10)
            sinr = np.minimum(sinr / (1 + 1 / self.pilots), sinr - lowest_code / self.pilots)
        return bounded(sinr)

    def report(self, signal: FloatArray, interference: FloatArray | float, measured_sinr: FloatArray) -> None:
        """Takes note, for each stream, of the noise that would explain its measured SINR."""
        noise = signal / measured_sinr - interference
        shortfalls = 10 * np.log10((noise * self.link.snr).clip(1))
        self._reports.extend(shortfalls[signal > 0].tolist())

    def learn(self) -> None:
        """Sets the shortfall to the median report, so that a burst of interference does not slow all that follows."""
        shortfall = statistics.median(self._reports) if self._reports else 0.0
        self.shortfall_db = min(shortfall, _MOST_SHORTFALL_DB) if shortfall > _LEAST_SHORTFALL_DB else 0.0


def bounded(sinr: FloatArray) -> FloatArray:
    """Soft bits then stay within what the decoder can hold."""
    return np.minimum(np.maximum(sinr, _LEAST_SINR), _MOST_SINR)


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf
