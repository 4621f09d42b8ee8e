"""Rounds of requests, and which of them are for the same file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.network import Network
from protocol.array_types import FloatArray, IntArray

NOTHING = -1


@dataclass(frozen=True)
class DistinctRequests:
    """One entry for each file in each round, however many ask for it. They come by round, and then by file."""

    rounds: IntArray
    files: IntArray
    counts: IntArray
    # Entry i's requests are `places[starts[i]:][:counts[i]]`, as positions in the flattened [round, user].
    starts: IntArray
    places: IntArray

    def requests_of(self, repeats: IntArray) -> tuple[IntArray, IntArray]:
        """For each request behind these distinct requests: which of them it belongs to, and its place."""
        counts = self.counts[repeats]
        owners = np.repeat(np.arange(len(repeats)), counts)
        return owners, self.places[np.arange(len(owners)) + (self.starts[repeats] - (counts.cumsum() - counts))[owners]]


@dataclass(frozen=True)
class Requests:
    """Rounds of requests. `files[round, user]` is the file asked for, or NOTHING."""

    network: Network
    files: IntArray
    # By file, in units of the mean request. None where all are equal.
    sizes: FloatArray | None = None
    # Whether a long file was drawn as often as its bytes would be, so that each coded request has the mean size.
    is_by_bytes: bool = False

    def __len__(self) -> int:
        return len(self.files)

    @property
    def own_sizes(self) -> FloatArray | None:
        """The sizes by file where each coded request counts for its own size, and otherwise None."""
        return None if self.is_by_bytes else self.sizes

    def sizes_of(self, files: IntArray) -> FloatArray:
        return np.ones(files.shape) if self.sizes is None else self.sizes[files]

    @cached_property
    def distinct(self) -> DistinctRequests:
        rounds, users = self.files.shape
        # One sort of plain numbers is several times as fast as finding an order.
        ordered, by_user = np.divmod(np.sort(self.files * users + np.arange(users), axis=1), users)
        is_first = np.ones(self.files.shape, dtype=bool)
        is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
        starts = np.flatnonzero(is_first)
        counts = np.diff(starts, append=is_first.size)
        files = ordered.ravel()[starts]
        asks = files != NOTHING
        places = (by_user + users * np.arange(rounds)[:, None]).ravel()
        return DistinctRequests(starts[asks] // users, files[asks], counts[asks], starts[asks], places)
