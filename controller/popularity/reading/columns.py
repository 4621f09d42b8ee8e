"""Finds which columns of a table hold the name, the count and the time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from controller.popularity.reading.cells import Cell, is_date, is_epoch, is_missing, is_number, name_of, number_of
from controller.popularity.reading.headings import find_header, is_position, role_of
from controller.popularity.reading.tally import Options
from protocol.errors import InputError

Row: TypeAlias = tuple[int, Sequence[Cell]]


@dataclass(frozen=True)
class Columns:
    """Positions in a row. With no `count` the rows are requests; with no `name` they are numbered."""

    headings: list[str]
    header: Sequence[Cell] | None
    first_row: int
    name: int | None
    count: int | None
    time: int | None

    def described(self) -> dict[str, str]:
        chosen = {"name": self.name, "count": self.count, "time": self.time}
        return {role: self.headings[at] for role, at in chosen.items() if at is not None}


def choose(sample: Sequence[Row], options: Options, *, has_header: bool = False, trace: bool = False) -> Columns:
    """`sample` is the first rows that are not blank. `trace` says that the caller needs requests."""
    rows = [cells for _, cells in sample]
    at = 0 if has_header else find_header(rows, options)
    header, first_row = (None, 0) if at is None else (rows[at], at + 1)
    body = rows[first_row:]
    width = len(header) if header is not None else Counter(map(len, body)).most_common(1)[0][0]
    headings = [(name_of(header[i]) if header else "") or f"column {i + 1}" for i in range(width)]
    values = [[row[i] for row in body if len(row) > i and not is_missing(row[i])] for i in range(width)]
    roles = [role_of(header[at]) if header else None for at in range(width)]
    return Columns(headings, header, first_row, *_Chooser(headings, roles, values, options, trace).choose())


class _Chooser:
    def __init__(
        self, headings: list[str], roles: list[str | None], values: list[list[Cell]], options: Options, trace: bool
    ) -> None:
        self.headings, self.roles, self.values, self.options = headings, roles, values, options
        self.trace = trace or (options.count_column or "").casefold() == "none"
        self.free = [at for at in range(len(headings)) if values[at] or roles[at]] or [0]
        self.numeric = {at for at in self.free if sum(map(is_number, values[at])) > len(values[at]) / 2}
        self.headed = any(heading != f"column {at + 1}" for at, heading in enumerate(headings))

    def choose(self) -> tuple[int | None, int | None, int | None]:
        options, alone = self.options, len(self.free) == 1
        name = self._flagged("--name-column", options.name_column)
        time = self._flagged("--time-column", options.time_column)
        count = self._flagged("--count-column", options.count_column)
        if alone and name is None:
            return self._bare_column() if count is None else (None, count, None)
        if time is None and options.time_column is None:
            time = self._take(self._times()[:1])
        if name is None:
            name = self._only(self._names(time is not None), "name", "--name-column")
        if count is None and (options.count_column or "").casefold() != "none":
            count = self._count(name, time is not None)
        return name, count, time

    def _flagged(self, flag: str, wanted: str | None) -> int | None:
        if wanted is None or (wanted.casefold() == "none" and flag != "--name-column"):
            return None
        found = [at for at, heading in enumerate(self.headings) if heading.casefold() == wanted.casefold()]
        if not found and is_position(wanted) and 1 <= int(wanted) <= len(self.headings):
            found = [int(wanted) - 1]
        if len(found) != 1:
            trouble = "fits several columns" if found else "is not a column"
            columns = self._listed(range(len(self.headings)))
            raise InputError(f"{flag} {wanted!r} {trouble}. Give one of {columns}, or a position from 1.")
        return self._take(found)

    def _bare_column(self) -> tuple[int | None, int | None, int | None]:
        (at,) = self.free
        if self.trace or at not in self.numeric or self.roles[at] in ("name", "thing", "id"):
            return at, None, None
        if self.roles[at] == "count" or self._has_fractions(at):
            return None, at, None
        raise InputError(
            "a bare column of numbers could be counts, or the names of requested files. "
            "Say which with --format counts or --format lines."
        )

    def _times(self) -> list[int]:
        def fits(at: int) -> bool:
            values = self.values[at]
            if values and all(map(is_date, values[:50])):
                return self.roles[at] in ("time", None) and len(self.free) > 1
            if self.headed:
                return self.roles[at] == "time"
            if not values or not all(map(is_epoch, values[:50])):
                return False
            if at > 0 and not self.trace and len(self.free) == 2 and self._is_distinct(self.free[0]):
                raise InputError(
                    f"{self.headings[at]} could be counts or times. "
                    f"Say which with --count-column {at + 1} or --time-column {at + 1}."
                )
            return True

        return [at for at in self.free if fits(at)]

    def _names(self, timed: bool) -> list[int]:
        for role in "name", "thing", "id":
            if found := [at for at in self.free if self.roles[at] == role]:
                texts = [at for at in self.free if self.roles[at] is None and at not in self.numeric]
                return found + texts if role == "id" and not timed else found
        unknown = [at for at in self.free if self.roles[at] is None]
        texts = [at for at in unknown if at not in self.numeric]
        if len(texts) == 1 and (len(unknown) <= 2 or self._is_distinct(texts[0])):
            return texts
        # Two columns of numbers are a name and a count, unless the first falls as sorted counts do.
        pair = not texts and len(unknown) == 2 == len(self.free) and self._is_distinct(unknown[0])
        if pair and (self.headed or not self._is_distinct(unknown[1]) or not self._falls(unknown[0])):
            return unknown[:1]
        # A column of numbers is not a name just because the others look less like one.
        others = [at for at in self.free if self.roles[at] != "count"]
        return unknown if len(unknown) > 1 else [] if timed and not unknown else others

    def _count(self, name: int, timed: bool) -> int | None:
        named = [at for at in self.free if self.roles[at] == "count"]
        if named:
            return self._only([at for at in named if at in self.numeric] or named, "count", "--count-column")
        if self.trace:
            return None
        unknown = [at for at in self.free if at in self.numeric and self.roles[at] is None]
        if len(unknown) == 1 and not timed and (self._is_distinct(name, 0.5) or len(self.headings) == 2):
            return self._take(unknown)
        if not unknown and not timed and self._is_distinct(name, 1):
            unknown = self.free
        if unknown:
            raise InputError(
                f"the count could be {self._listed(unknown)}, or each row one request. "
                "Pick a column with --count-column, or say --count-column none."
            )
        return None

    def _only(self, candidates: list[int], role: str, flag: str) -> int:
        if len(candidates) != 1:
            choices = self._listed(candidates or range(len(self.headings)))
            raise InputError(f"the {role} could be {choices}. Pick one with {flag}.")
        self._take(candidates)
        return candidates[0]

    def _take(self, found: list[int]) -> int | None:
        self.free = [at for at in self.free if at not in found]
        return found[0] if found else None

    def _is_distinct(self, at: int, share: float = 0.6) -> bool:
        return bool(self.values[at]) and len(set(self.values[at])) >= share * len(self.values[at])

    def _numbers(self, at: int) -> list[float]:
        return [number_of(cell, ".") or number_of(cell, ",") or 0.0 for cell in self.values[at]]

    def _has_fractions(self, at: int) -> bool:
        return any(0 < number < 1 for number in self._numbers(at))

    def _falls(self, at: int) -> bool:
        numbers = self._numbers(at)
        return len(numbers) > 3 and numbers == sorted(numbers, reverse=True)

    def _listed(self, positions: Sequence[int]) -> str:
        return " or ".join(repr(self.headings[at][:40]) for at in positions[:12])
