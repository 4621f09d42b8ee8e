"""What the controller believes about demand for its library, in a form that outlives a restart."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
from msgspec import Struct

from controller.catalog import Catalog
from controller.popularity.estimator import Estimator
from controller.popularity.table import Popularity
from protocol.array_types import FloatArray, IntArray
from protocol.control import Observation
from protocol.errors import InputError


class Weights(Struct, frozen=True, omit_defaults=True):
    """Kept by name, so that they survive a change of library."""

    names: list[str]
    weights: bytes
    sizes: bytes = b""

    @classmethod
    def of(cls, popularity: Popularity) -> "Weights":
        sizes = b"" if popularity.sizes is None else popularity.sizes.astype("<i8").tobytes()
        return cls(list(popularity.names), popularity.weights.astype("<f8").tobytes(), sizes)

    def popularity(self) -> Popularity:
        sizes = np.frombuffer(self.sizes, "<i8") if self.sizes else None
        return Popularity(self.names, np.frombuffer(self.weights, "<f8"), sizes)


class Observed(Struct, frozen=True):
    counts: Weights | None
    seen: int


class Demand:
    """The latest table and the requests reported since, matched to a library.

    With no table, or one whose files have all left the library, the library's files are taken to be equal.
    """

    def __init__(self, catalog: Catalog, table: Popularity | None, half_life: float) -> None:
        self.catalog = catalog
        self.table = table
        weights, self.unknown = catalog.weigh(table or catalog.equal_popularity())
        self._is_matched = bool(weights.any())
        if not self._is_matched:
            weights = catalog.weigh(catalog.equal_popularity())[0]
        self.estimator = Estimator(weights, half_life)

    def check_matched(self) -> None:
        if self.table and not self._is_matched:
            raise InputError(
                f"No name with a count matches a file of the library. The names are like {self.table.names[0]!r}, "
                f"and its files like {self.catalog.names[0]!r}."
            )

    def remark_on_sizes(self) -> str:
        """A remark for a table whose sizes are not those of a generated library."""
        if self.catalog.root is not None or not self.table or not (resized := self.catalog.resized_by(self.table)):
            return ""
        return f"; the sizes of {len(resized):,} file(s) differ from the library's, and only --grow takes them"

    def restore(self, past: Observed) -> None:
        """Takes up the counts from a record that was written for this very library."""
        if past.counts:
            files = [self.catalog.index.find(name) for name in past.counts.names]
            self._resume_counts(files, np.frombuffer(past.counts.weights, "<f8"), past.seen)

    def succeed(self, old: "Demand") -> None:
        """Take over what still applies. A new table drops the reported requests, but a new library does not."""
        if self.table is old.table and old.estimator.seen:
            self._resume_counts(self.catalog.successors_of(old.catalog), old.estimator.settle(), old.estimator.seen)
        if self.catalog is old.catalog:
            self.estimator.placed_on = old.estimator.placed_on

    def _resume_counts(self, files: Sequence[int | None], counts: FloatArray, seen: int) -> None:
        gone = len(self.catalog)
        numbers = np.array([gone if file is None else file for file in files])
        self.estimator.resume(np.bincount(numbers, counts, gone + 1)[:gone].astype(float), seen)

    def records(self, *, with_files: bool = True) -> dict[str, object]:
        """The journal's records of the demand. A generated file is known by its name, its size and its edits alone."""
        records: dict[str, object] = {
            "table": Weights.of(self.table or self.catalog.equal_popularity()),
            "is_stand_in": self.table is None,
            "observed": self.observed(),
        }
        if with_files and self.catalog.root is not None:
            records |= {"files": self.catalog.files, "generated": [], "edits": {}}
        elif with_files:
            records |= {"files": [], "generated": [(file.name, file.size) for file in self.catalog.files]}
            records["edits"] = {file.name: sum(file.stamp) for file in self.catalog.files if file.stamp}
        return records

    def observe(self, names: list[str]) -> tuple[Observation, IntArray]:
        """Counts reported requests, and gives what was seen and the files that were counted."""
        index = self.catalog.index
        unknown = []
        files = np.fromiter(map(index.exact.get, names, repeat(-1)), np.int64, len(names))
        unmatched = np.flatnonzero(files < 0)
        if len(unmatched):
            found = {name: index.find(name) for name in dict.fromkeys(names[at] for at in unmatched.tolist())}
            numbers = (found[names[at]] for at in unmatched.tolist())
            files[unmatched] = [-1 if number is None else number for number in numbers]
            unknown = [name for name, file in found.items() if file is None]
        known = files[files >= 0]
        counted = known[known < len(self.catalog)]
        self.estimator.observe(counted)
        return Observation(len(known), unknown[:10]), counted

    def observed(self) -> Observed:
        if not self.estimator.seen:
            return Observed(None, 0)
        counts = self.estimator.settle().astype("<f8").tobytes()
        return Observed(Weights(self.catalog.names, counts), self.estimator.seen)
