"""What the values of a column show of themselves, whatever its heading says.

The shares and ratios here come from no theory. Each is loose enough for the untidy rows of real exports.
"""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from statistics import median
from typing import Self

from cachecast.reading.columns.cells import CLOCK, Cell, is_date, is_epoch, is_missing, is_number, name_of, number_of

METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "CONNECT", "TRACE", "PURGE", "PROPFIND"}
_OPERATIONS = {*METHODS, "R", "W", "READ", "WRITE", "SET", "GETS", "ADD", "HIT", "MISS"}

# Fewer values than these show nothing by their order, or by their spread.
_ENOUGH = 5
_ENOUGH_TO_FALL = 4
_ENOUGH_FOR_A_SPREAD = 10
# So many must all be times before a column is taken for times.
_TIMES_CHECKED = 50
_MOST = 0.8
NEARLY_ALL = 0.9
ALL_BUT_STRAYS = 0.95
# Parallel writers put a few rows of a log out of order.
_UPS_FOR_EACH_DOWN = 10
# The largest value over the median: for counts, and for durations.
_TAIL_OF_COUNTS = 4
_TAIL_OF_DURATIONS = 10
# Latencies in seconds stay under this, and rounded ones have few distinct values.
_SHORT_SECONDS = 10
_FEW_DISTINCT = 0.3


class Values:
    """The cells of a column's first rows that are not missing."""

    def __init__(self, cells: Sequence[Cell]) -> None:
        self.cells = cells

    @classmethod
    def of_column(cls, rows: Iterable[Sequence[Cell]], at: int) -> Self:
        return cls([row[at] for row in rows if at < len(row) and not is_missing(row[at])])

    def __len__(self) -> int:
        return len(self.cells)

    def mostly(self, pattern: str, share: float = _MOST) -> bool:
        matches = sum(bool(re.match(pattern, name_of(cell))) for cell in self.cells)
        return matches >= share * len(self) > 0

    def distinct_share(self) -> float:
        return len(set(self.cells)) / len(self) if self.cells else 0

    @property
    def repeat(self) -> bool:
        """Whether the values repeat, as the names of a trace do, and those of a table do not."""
        return self.distinct_share() < NEARLY_ALL

    @cached_property
    def is_numeric(self) -> bool:
        return sum(map(is_number, self.cells)) > len(self) / 2

    @cached_property
    def numbers(self) -> list[float]:
        return [number_of(cell, ".") or number_of(cell, ",") or 0.0 for cell in self.cells] if self.is_numeric else []

    @cached_property
    def _steps(self) -> list[float]:
        return [later - earlier for earlier, later in pairwise(self.numbers)] if len(self) >= _ENOUGH else []

    @property
    def has_fractions(self) -> bool:
        return any(0 < number < 1 for number in self.numbers)

    @property
    def has_long_tail(self) -> bool:
        return bool(self.numbers) and max(self.numbers) > _TAIL_OF_COUNTS * median(self.numbers)

    @property
    def never_rises(self) -> bool:
        return bool(self.numbers) and self.numbers == sorted(self.numbers, reverse=True)

    @property
    def falls(self) -> bool:
        return len(self.numbers) >= _ENOUGH_TO_FALL and self.never_rises

    @property
    def rises(self) -> bool:
        """Whether the values rise, as a time does."""
        ups = sum(step > 0 for step in self._steps)
        downs = sum(step < 0 for step in self._steps)
        return ups > 0 and downs <= ups / _UPS_FOR_EACH_DOWN

    @property
    def counts_up(self) -> bool:
        return self.rises and self.distinct_share() > ALL_BUT_STRAYS

    @property
    def are_evenly_spaced(self) -> bool:
        """Whether the numbers go up by one step, as hours do, though they may start again now and then."""
        numbers = Values(list(filter(is_number, self.cells))).numbers
        steps = [later - earlier for earlier, later in pairwise(numbers)]
        return len(steps) > 1 and steps[0] > 0 and steps.count(steps[0]) >= _MOST * len(steps)

    @property
    def is_row_number(self) -> bool:
        return self._steps.count(1) >= NEARLY_ALL * len(self._steps) > 0

    @property
    def are_dates(self) -> bool:
        return bool(self.cells) and all(map(is_date, self.cells[:_TIMES_CHECKED]))

    @property
    def are_days(self) -> bool:
        """Whether the values are dates with no time of day."""
        return self.are_dates and not self.mostly(r".*\d:\d\d")

    @property
    def are_times_of_day(self) -> bool:
        return bool(self.cells) and all(CLOCK.fullmatch(name_of(cell)) for cell in self.cells[:_TIMES_CHECKED])

    @property
    def are_epochs(self) -> bool:
        return bool(self.cells) and all(map(is_epoch, self.cells[:_TIMES_CHECKED]))

    @property
    def are_durations(self) -> bool:
        """Whether the values look like durations: in no order, and either all tiny or with a long tail."""
        if len(self.numbers) < _ENOUGH_FOR_A_SPREAD or self.rises or self.falls or self.are_epochs:
            return False
        are_tiny = self.has_fractions and max(self.numbers) < _SHORT_SECONDS
        has_tail = max(self.numbers) > _TAIL_OF_DURATIONS * median(self.numbers)
        return are_tiny or has_tail or self.distinct_share() < _FEW_DISTINCT

    @property
    def are_operations(self) -> bool:
        return len(self) >= _ENOUGH and {str(cell).strip().upper() for cell in self.cells} <= _OPERATIONS

    @property
    def are_methods(self) -> bool:
        return sum(str(cell).upper() in METHODS for cell in self.cells) >= _MOST * len(self) > 0

    @property
    def are_paths(self) -> bool:
        return self.mostly(r"/|https?://")

    @property
    def are_request_lines(self) -> bool:
        return self.mostly(rf"({'|'.join(METHODS)}) (/|https?://|\*)")

    @property
    def are_addresses(self) -> bool:
        return self.mostly(r"(\d{1,3}(\.\d{1,3}){3}|[\da-f]*:[\da-f]*:[\da-f:.]*)(:\d+)?$")


def follows_name(rows: Sequence[Sequence[Cell]], name: int, column: int) -> bool:
    """Whether a name comes with the same value each time, as a size does and a count does not."""
    last: dict[Cell, Cell] = {}
    same = 0
    repeats = 0
    for row in (row for row in rows if len(row) > max(name, column)):
        if row[name] in last:
            same += last[row[name]] == row[column]
            repeats += 1
        last[row[name]] = row[column]
    return repeats >= _ENOUGH and same >= NEARLY_ALL * repeats
