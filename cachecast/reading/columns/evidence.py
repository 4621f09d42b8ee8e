"""What the values of a column show of themselves, whatever its heading says."""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from statistics import median, quantiles

from cachecast.reading.columns.cells import Cell, is_date, is_epoch, is_number, name_of, number_of
from cachecast.reading.counting.served import METHODS

# Fewer values than this show nothing by their order.
_ENOUGH = 5
_OPERATIONS = {*METHODS, "R", "W", "READ", "WRITE", "SET", "GETS", "ADD", "HIT", "MISS"}


class Values:
    """The cells of a column's first rows that are not missing."""

    def __init__(self, cells: Sequence[Cell]) -> None:
        self.cells = cells

    def __len__(self) -> int:
        return len(self.cells)

    def mostly(self, pattern: str, share: float = 0.8) -> bool:
        matches = sum(bool(re.match(pattern, name_of(cell))) for cell in self.cells)
        return matches >= share * len(self) > 0

    def distinct_share(self) -> float:
        return len(set(self.cells)) / len(self) if self.cells else 0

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
        return bool(self.numbers) and max(self.numbers) > 4 * median(self.numbers)

    @property
    def has_tail_of_counts(self) -> bool:
        """A few stand far above the rest. Requested ids end at the library's size, or else spread far wider."""
        if len(self.numbers) < _ENOUGH:
            return False
        high = max(1.0, quantiles(self.numbers, n=10, method="inclusive")[-1])
        return max(self.numbers) > 3 * high and high < 15 * max(1.0, median(self.numbers))

    @property
    def falls(self) -> bool:
        return len(self.numbers) > 3 and self.numbers == sorted(self.numbers, reverse=True)

    @property
    def rises(self) -> bool:
        """As a time does. Parallel writers put a few rows out of order."""
        ups, downs = sum(step > 0 for step in self._steps), sum(step < 0 for step in self._steps)
        return ups > 0 and downs <= ups / 10

    @property
    def counts_up(self) -> bool:
        return self.rises and self.distinct_share() > 0.95

    @property
    def is_row_number(self) -> bool:
        return self._steps.count(1) >= 0.9 * len(self._steps) > 0

    @property
    def is_constant(self) -> bool:
        return len(self) >= _ENOUGH and len(set(self.cells)) == 1

    @property
    def are_dates(self) -> bool:
        return bool(self.cells) and all(map(is_date, self.cells[:50]))

    @property
    def are_epochs(self) -> bool:
        return bool(self.cells) and all(map(is_epoch, self.cells[:50]))

    @property
    def are_durations(self) -> bool:
        """In no order, and either all tiny or with a long tail, as times of day never are."""
        if len(self._steps) < 9 or self.rises or self.falls or self.are_epochs:
            return False
        tiny = self.has_fractions and max(self.numbers) < 10
        return tiny or max(self.numbers) > 10 * median(self.numbers) or self.distinct_share() < 0.3

    @property
    def are_operations(self) -> bool:
        return len(self) >= _ENOUGH and {str(cell).strip().upper() for cell in self.cells} <= _OPERATIONS

    @property
    def are_methods(self) -> bool:
        return sum(str(cell).upper() in METHODS for cell in self.cells) >= 0.8 * len(self) > 0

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
    same = repeats = 0
    for row in (row for row in rows if len(row) > max(name, column)):
        if row[name] in last:
            same, repeats = same + (last[row[name]] == row[column]), repeats + 1
        last[row[name]] = row[column]
    return repeats >= _ENOUGH and same >= 0.9 * repeats
