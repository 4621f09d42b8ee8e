"""What the controller believes about demand for its library, in a form that outlives a restart."""

import logging
from itertools import repeat

import numpy as np
from msgspec import Struct

from controller.popularity.estimator import Estimator
from controller.popularity.table import Popularity
from controller.server.library import Library
from protocol.errors import InputError

log = logging.getLogger("cachecast.library")


def warn_of_unknown(examples: list[str], count: int) -> None:
    if count:
        shown = ", ".join(map(repr, examples[:10]))
        log.warning("left out %s name(s) with no file in the library: %s", f"{count:,}", shown)


class Weights(Struct, frozen=True):
    """Kept by name, so that they survive a change of library."""

    names: list[str]
    weights: bytes

    @classmethod
    def of(cls, popularity: Popularity) -> "Weights":
        return cls(list(popularity.names), popularity.weights.astype("<f8").tobytes())

    def popularity(self) -> Popularity:
        return Popularity(self.names, np.frombuffer(self.weights, "<f8"))


class Observed(Struct, frozen=True):
    counts: Weights | None
    seen: int


class Demand:
    """The latest table and the requests reported since, matched to a library."""

    def __init__(self, library: Library, table: Popularity, half_life: float) -> None:
        self.library, self.table = library, table
        weights, self.unknown = library.weigh(table)
        if not weights.any():
            raise InputError(
                f"No name with a count matches a file of the library. The names are like {table.names[0]!r}, "
                f"and its files like {library.names[0]!r}."
            )
        self.estimator = Estimator(weights, half_life)

    def restore(self, past: Observed) -> None:
        if past.counts:
            self.estimator.resume(self.library.weigh(past.counts.popularity())[0], past.seen)

    def succeed(self, old: "Demand") -> None:
        """Take over what still applies. A new table wipes the slate of requests, but a new library does not."""
        if self.table is old.table:
            self.restore(old.observed())
        if self.library is old.library:
            self.estimator.placed_on = old.estimator.placed_on

    def records(self, *, with_files: bool = True) -> dict[str, object]:
        """For the journal. A generated library's files need no record."""
        files = {"files": self.library.files if self.library.root else []} if with_files else {}
        return {"table": Weights.of(self.table), "observed": self.observed(), **files}

    def observe(self, names: list[str]) -> int:
        """Returns how many of the requests were for files of the library."""
        index = self.library.index
        files = np.fromiter(map(index.exact.get, names, repeat(-1)), np.int64, len(names))
        if len(unmatched := np.flatnonzero(files < 0)):
            found = {name: index.find(name) for name in {names[at] for at in unmatched.tolist()}}
            files[unmatched] = [-1 if (file := found[names[at]]) is None else file for at in unmatched.tolist()]
        known = files[files >= 0]
        self.estimator.observe(known[known < len(self.library)])
        return len(known)

    def observed(self) -> Observed:
        estimator = self.estimator
        counts = Weights.of(Popularity(self.library.names, estimator.settle())) if estimator.seen else None
        return Observed(counts, estimator.seen)
