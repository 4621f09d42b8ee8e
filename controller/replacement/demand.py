"""What the controller believes about demand for its library, in a form that outlives a restart."""

from itertools import repeat

import numpy as np
from msgspec import Struct

from controller.catalog import Catalog
from controller.popularity.estimator import Estimator
from controller.popularity.table import Popularity
from protocol.control import Observation
from protocol.errors import InputError


def unknown_names_warning(examples: list[str], count: int, what: str = "name(s)") -> str:
    return f"left out {count:,} {what} with no file in the library: {', '.join(map(repr, examples[:10]))}"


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
    """The latest table and the requests reported since, matched to a library."""

    def __init__(self, catalog: Catalog, table: Popularity, half_life: float) -> None:
        self.catalog, self.table = catalog, table
        weights, self.unknown = catalog.weigh(table)
        if not weights.any():
            raise InputError(
                f"No name with a count matches a file of the library. The names are like {table.names[0]!r}, "
                f"and its files like {catalog.names[0]!r}."
            )
        self.estimator = Estimator(weights, half_life)

    def restore(self, past: Observed) -> None:
        if past.counts:
            self.estimator.resume(self.catalog.weigh(past.counts.popularity())[0], past.seen)

    def succeed(self, old: "Demand") -> None:
        """Take over what still applies. A new table wipes the slate of requests, but a new library does not."""
        if self.table is old.table:
            self.restore(old.observed())
        if self.catalog is old.catalog:
            self.estimator.placed_on = old.estimator.placed_on

    def records(self, *, with_files: bool = True) -> dict[str, object]:
        """For the journal. A generated file is known by its name and size alone."""
        records: dict[str, object] = {"table": Weights.of(self.table), "observed": self.observed()}
        if with_files and self.catalog.root:
            records |= {"files": self.catalog.files, "generated": []}
        elif with_files:
            records |= {"files": [], "generated": [(file.name, file.size) for file in self.catalog.files]}
        return records

    def observe(self, names: list[str]) -> Observation:
        index, unknown = self.catalog.index, []
        files = np.fromiter(map(index.exact.get, names, repeat(-1)), np.int64, len(names))
        if len(unmatched := np.flatnonzero(files < 0)):
            found = {name: index.find(name) for name in dict.fromkeys(names[at] for at in unmatched.tolist())}
            files[unmatched] = [-1 if (file := found[names[at]]) is None else file for at in unmatched.tolist()]
            unknown = [name for name, file in found.items() if file is None]
        known = files[files >= 0]
        self.estimator.observe(known[known < len(self.catalog)])
        return Observation(len(known), unknown[:10])

    def observed(self) -> Observed:
        estimator = self.estimator
        counts = Weights.of(Popularity(self.catalog.names, estimator.settle())) if estimator.seen else None
        return Observed(counts, estimator.seen)
