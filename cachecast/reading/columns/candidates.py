"""A table's columns while they are being chosen as the name, the count or the time."""

from collections.abc import Sequence

from cachecast.reading.columns.cells import Cell
from cachecast.reading.columns.evidence import Values

# The share of distinct values above which a column could be a table's names.
_DISTINCT_NAMES = 0.6


class Candidates:
    """The columns of some first rows. `free` are those that are not taken, and `notes` say what was assumed."""

    def __init__(self, headings: list[str], roles: list[str | None], rows: list[Sequence[Cell]]) -> None:
        self.headings = headings
        self.roles = roles
        self.rows = rows
        self.values = [Values.of_column(rows, at) for at in range(len(headings))]
        self.free = [at for at in range(len(headings)) if self.values[at] or roles[at]] or [0]
        self.numeric = {at for at in self.free if self.values[at].is_numeric}
        self.headed = any(heading != f"column {at + 1}" for at, heading in enumerate(headings))
        self.notes: list[str] = []

    def take(self, found: list[int]) -> int | None:
        self.free = [at for at in self.free if at not in found]
        return found[0] if found else None

    def is_distinct(self, at: int, share: float = _DISTINCT_NAMES) -> bool:
        return self.values[at].distinct_share() >= share
