"""Where requested files come from: a popularity, or a trace for as long as it lasts."""

from collections.abc import Sequence

import numpy as np

from cachecast.reading.reader import Trace
from controller.popularity.table import Popularity, draw_files, zipf
from protocol.array_types import IntArray

_AHEAD = 1000


class FileSource:
    """Gives the files of the next requests. The same seed and the same changes give the same files."""

    def __init__(self, popularity: Popularity, seed: int) -> None:
        self.popularity = popularity
        self._random = np.random.default_rng(seed)
        self._trace: Trace | None = None
        self._traced = 0
        self._drawn_ahead: list[int] = []

    @property
    def untraced(self) -> int:
        """How many requests of the present trace have not been taken."""
        return max(0, len(self._trace.requests) - self._traced) if self._trace else 0

    def next_name(self) -> str:
        if self._trace and self.untraced:
            self._traced += 1
            return self._trace.names[self._trace.requests.item(self._traced - 1)]
        self._drawn_ahead = self._drawn_ahead or draw_files(self.popularity.weights, _AHEAD, self._random).tolist()
        return self.popularity.names[self._drawn_ahead.pop()]

    def follow(self, trace: Trace) -> None:
        self._trace = trace
        self._traced = 0

    def draw_from(self, popularity: Popularity) -> None:
        self.popularity = popularity
        self._trace = None
        self._drawn_ahead = []

    def set_exponent(self, exponent: float) -> None:
        """Keeps the ranking, and gives it Zipf's law."""
        table = self.popularity
        self.draw_from(Popularity(table.names, zipf(len(table), exponent).weights[table.ranking().argsort()]))

    def shuffle(self) -> None:
        self.draw_from(Popularity(self.popularity.names, self._random.permutation(self.popularity.weights)))

    def take(self, count: int) -> tuple[Sequence[str], IntArray]:
        """Gives some names, and so many requests as positions in them. There are fewer at the very end of a trace."""
        if self._trace and self._traced < len(self._trace.requests):
            files = self._trace.requests[self._traced :][:count]
            self._traced += count
            return self._trace.names, files
        return self.popularity.names, draw_files(self.popularity.weights, count, self._random)
