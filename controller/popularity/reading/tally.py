"""Adds up what a file says, and remembers what was skipped and why."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from controller.popularity.reading.cells import Cell, is_missing, number_of
from controller.popularity.table import MAX_NAMES, Popularity
from protocol.errors import InputError

MAX_NAME = 8192
_TOTAL = re.compile(r"((grand|overall) )?(totals?|sum|summe|gesamt|totale|totaal|合計|总计|итого):?|", re.I)
_LINES_REMEMBERED = 5

# Takes a batch of requests in file order, and their times if they have any.
RequestSink = Callable[[list[str], list[float] | None], None]


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a user may say about a file where it does not speak for itself."""

    name_column: str | None = None
    count_column: str | None = None
    time_column: str | None = None
    format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass
class Skipped:
    count: int = 0
    lines: list[int] = field(default_factory=list)


class Tally:
    """One file being read. With a `sink`, requests go there in order and are not counted."""

    def __init__(self, options: Options, sink: RequestSink | None = None) -> None:
        self.options, self.sink = options, sink
        self.format, self.encoding, self.is_trace = "", "", False
        self.columns: dict[str, str] = {}
        self.skipped: dict[str, Skipped] = defaultdict(Skipped)
        self.notes: list[str] = []
        self.unit = "line"
        # How a table with this delimiter would mean 1.234 and 1,234, where it does so by custom.
        self.customary_marks = {".": ".", ",": "."}
        self._plain: dict[str, float] = {}
        # Counts that depend on the decimal mark are added up both ways, until some row rules one out.
        self._by_mark: dict[str, dict[str, float]] = {mark: {} for mark in options.decimal or ".,"}
        self._doubtful: tuple[int, str] | None = None
        self._last: tuple[int, str, Cell] | None = None

    def skip(self, line: int, reason: str) -> None:
        entry = self.skipped[reason]
        entry.count += 1
        if len(entry.lines) < _LINES_REMEMBERED:
            entry.lines.append(line)

    def remarks(self) -> list[str]:
        """What was skipped or assumed, a line each."""
        skips = [
            f"skipped {entry.count:,} ({reason}): {self.unit} {', '.join(map(str, entry.lines))}"
            + (", …" if entry.count > len(entry.lines) else "")
            for reason, entry in self.skipped.items()
        ]
        return skips + self.notes

    def add_requests(self, names: list[str], times: list[float] | None = None) -> None:
        if self.sink:
            self.sink(names, times)
        else:
            self.add_counted(Counter(names).items())

    def add_counted(self, counts: Iterable[tuple[str, float]]) -> None:
        plain = self._plain
        for name, count in counts:
            if name in plain:
                plain[name] += count
            else:
                check_room(name, len(plain))
                plain[name] = count

    def add_row(self, line: int, name: str, count: Cell) -> None:
        if self.sink:
            raise InputError("this is a table of counts, but a trace is needed, with one request a row.")
        if is_missing(count):
            self.skip(line, "no count")
            return
        # Held back by one, because the last row may be a total.
        if self._last:
            self._add_row(*self._last)
        self._last = (line, name, count)

    def popularity(self) -> Popularity:
        if self._last and not self._is_total(*self._last):
            self._add_row(*self._last)
        self._last = None
        totals, marked = self._plain, self._by_mark[self._decimal_mark()]
        if marked or not all(map(str.isascii, totals)):
            totals = defaultdict(float)
            for name, count in self._plain.items():
                totals[unicodedata.normalize("NFC", name)] += count + marked.get(name, 0)
        if not totals:
            why = "".join(f"; {remark}" for remark in self.remarks())
            raise InputError(f"it is empty or has no usable row{why}. Give names and counts, or requests.")
        return Popularity(list(totals), np.fromiter(totals.values(), float, len(totals)))

    def _add_row(self, line: int, name: str, cell: Cell) -> None:
        if not name:
            self.skip(line, "no name")
        elif isinstance(cell, str) and cell.isdecimal():
            self.add_counted([(name, float(cell))])
        else:
            values = self._values(line, cell)
            self._by_mark = {mark: self._by_mark[mark] for mark in values}
            if len(set(values.values())) == 1:
                self.add_counted([(name, values.popitem()[1])])
                return
            self.add_counted([(name, 0.0)])
            self._doubtful = self._doubtful or (line, str(cell).strip())
            for mark, value in values.items():
                self._by_mark[mark][name] = self._by_mark[mark].get(name, 0) + value

    def _values(self, line: int, cell: Cell) -> dict[str, float]:
        values = {mark: value for mark in self._by_mark if (value := number_of(cell, mark)) is not None}
        where = f"{self.unit} {line}: the count {str(cell)[:40]!r}"
        if not values:
            spelling = "" if len(self._by_mark) == 2 else f" with the decimal mark {next(iter(self._by_mark))!r}"
            raise InputError(f"{where} is not a number{spelling}. Mend the row, or pick another --count-column.")
        if not all(0 <= value < math.inf for value in values.values()):
            raise InputError(f"{where} is negative, NaN or infinite. Mend the row or leave it out.")
        return values

    def _is_total(self, line: int, name: str, cell: Cell) -> bool:
        if not self._plain or not _TOTAL.fullmatch(name):
            return False
        plain = sum(self._plain.values())
        for mark, value in self._values(line, cell).items():
            total = plain + sum(self._by_mark[mark].values())
            rounded = not all(float(count).is_integer() for count in self._plain.values())
            if math.isclose(value, total, rel_tol=0.01 if rounded else 1e-9):
                self.notes.append(f"{self.unit} {line} is the total of the others, not a file")
                return True
        self.notes.append(f"{self.unit} {line} looks like a total but is not the sum of the others")
        return False

    def _decimal_mark(self) -> str:
        if len(self._by_mark) == 1 or not self._doubtful:
            return next(iter(self._by_mark))
        line, text = self._doubtful
        mark = self.customary_marks.get("," if "," in text else ".")
        if mark is None:
            raise InputError(
                f"{self.unit} {line}: {text!r} could be thousands or a fraction. "
                "Name the decimal mark with --decimal . or --decimal ,"
            )
        self.notes.append(f"read {text!r} as {number_of(text, mark):g}; --decimal changes that")
        return mark


def check_room(name: str, known: int) -> None:
    """Refuse a new name that is past a limit."""
    if len(name) > MAX_NAME:
        raise InputError(f"the name {name[:30]!r}… is over the limit of {MAX_NAME:,} characters.")
    if known >= MAX_NAMES:
        raise InputError(f"it has over the limit of {MAX_NAMES:,} distinct names. Leave out the rarest.")
