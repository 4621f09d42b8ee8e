"""The last step: adds up what one file says, and remembers what was skipped and why."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from cachecast.reading.columns.cells import Cell, is_missing, number_of
from cachecast.reading.columns.times import Clock
from cachecast.reading.counting import totals
from cachecast.reading.counting.signs import Signs
from cachecast.reading.counting.viewings import Viewings
from cachecast.reading.options import Options
from controller.popularity.table import MAX_NAMES
from protocol.errors import InputError

MAX_NAME = 8192
_LINES_REMEMBERED = 5
_HOSTS_REMEMBERED = 1000
_TOTALS_REMEMBERED = 1000

NO_MATCH = "no match for --name-pattern"
UNREADABLE_TIME = "the time cannot be read; --time-format says how, and --time-column none ignores times"
NEEDS_CLIENTS = (
    "--viewings needs one request a row, each with its client and its time. "
    "Name them with --client-column and --time-column, or with groups in --line-pattern."
)


class RequestBatch(NamedTuple):
    """Requests in file order, with their times, repeats and clients where those are known."""

    names: list[str]
    times: list[float] | None = None
    repeats: list[int] | None = None
    clients: list[str] | None = None


RequestSink = Callable[[RequestBatch], None]


@dataclass
class Skipped:
    count: int = 0
    lines: list[int] = field(default_factory=list)


@dataclass
class Reading:
    """How a file was read."""

    format: str = ""
    encoding: str = ""
    is_trace: bool = False
    is_log: bool = False
    files: int = 1
    unit: str = "line"
    columns: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, Skipped] = field(default_factory=lambda: defaultdict(Skipped))
    notes: list[str] = field(default_factory=list)
    hosts: Counter[str] = field(default_factory=Counter)

    def remarks(self) -> list[str]:
        """What was skipped or assumed, a line each."""
        skips = [
            f"skipped {entry.count:,} ({reason})"
            + (f": {self.unit} {', '.join(map(str, entry.lines))}" if entry.lines else "")
            + (", …" if entry.count > len(entry.lines) > 0 else "")
            for reason, entry in self.skipped.items()
        ]
        return skips + self.notes


class Shared:
    """What carries over from one file to the next."""

    def __init__(self, options: Options, clock: Clock | None = None) -> None:
        self.clock = clock or Clock(options.time_format)
        self.viewings = Viewings(options.viewings) if options.viewings else None
        self.signs = Signs()


class Size(NamedTuple):
    """A whole answer is believed before any sum of partial ones, and otherwise the largest."""

    is_whole: bool
    bytes: float


class Snapshot(NamedTuple):
    """A row of running totals. Of two with one date, or none, the larger is the later."""

    time: float
    value: float
    line: int
    cell: Cell


class Tally(Reading):
    """Counts the names in one file. With a `sink`, requests go there in order and are not counted."""

    def __init__(self, options: Options, sink: RequestSink | None = None, shared: Shared | None = None) -> None:
        super().__init__()
        self.options = options
        self.sink = sink
        self.shared = shared or Shared(options)
        self.clock = self.shared.clock
        self.needs_times = bool(sink or options.viewings or options.running_totals)
        self._name_pattern = re.compile(options.name_pattern) if options.name_pattern else None
        self.snapshots: dict[str, Snapshot] = {}
        # How a table with this delimiter would mean 1.234 and 1,234, where it does so by custom.
        self.customary_marks = {".": ".", ",": "."}
        # By name and piece. A name has several pieces where --name-pattern joins them.
        self.sizes: dict[tuple[str, str], Size] = {}
        self._plain: dict[str, float] = {}
        # Counts that depend on the decimal mark are added up both ways, until some row rules one out.
        self._by_mark: dict[str, dict[str, float]] = {mark: {} for mark in options.decimal or ".,"}
        self._doubtful: tuple[int, str] | None = None
        # Rows that may be totals wait until the end, each with its position.
        self._rows = 0
        self._held: list[tuple[int, int, str, Cell]] = []
        self._only_held: set[str] = set()

    def skip(self, line: int, reason: str) -> None:
        entry = self.skipped[reason]
        entry.count += 1
        if len(entry.lines) < _LINES_REMEMBERED:
            entry.lines.append(line)

    def is_wanted(self, line: int, value: str) -> bool:
        """Whether a row passes --only."""
        is_wanted = value.strip().casefold() == self.options.only_value
        if not is_wanted:
            self.skip(line, f"not {self.options.only}")
        return is_wanted

    @property
    def has_a_name_twice(self) -> bool:
        """Whether two rows of a table of counts have the same name."""
        return self._rows > len(self._plain) + len(self._held)

    def note_host(self, host: str) -> None:
        if host in self.hosts or len(self.hosts) < _HOSTS_REMEMBERED:
            self.hosts[host] += 1

    def name_from(self, written: str) -> str:
        """The name by --name-pattern: its group `name`, or else its first that matched, or else all that it matched."""
        if not self._name_pattern:
            return written
        found = self._name_pattern.search(written)
        if not found:
            return ""
        return found.groupdict().get("name") or next(filter(None, found.groups()), found[0])

    def add_size(self, written: str, size: float) -> None:
        self.add_size_of_piece(self.name_from(written), written, size)

    def add_size_of_piece(self, name: str, piece: str, size: float, *, is_whole: bool = True) -> None:
        key = name, piece if self._name_pattern else ""
        self.sizes[key] = max(Size(is_whole, size), self.sizes.get(key, Size(False, 0)))

    def add_requests(
        self, names: list[str], times: list[float] | None = None, repeats: list[int] | None = None
    ) -> None:
        """Requests of no known client, under their names as the file has them."""
        if self.options.viewings:
            raise InputError(NEEDS_CLIENTS)
        if self._name_pattern:
            names = list(map(self.name_from, names))
            kept = [at for at, name in enumerate(names) if name]
            self._skip_unmatched(len(names) - len(kept))
            names = [names[at] for at in kept]
            times = times and [times[at] for at in kept]
            repeats = repeats and [repeats[at] for at in kept]
        self.add_named(RequestBatch(names, times, repeats))

    def add_counted(self, counts: Iterable[tuple[str, float]]) -> None:
        """The same, where a format has already counted them."""
        if self.options.viewings:
            raise InputError(NEEDS_CLIENTS)
        if self._name_pattern:
            renamed = [(self.name_from(written), count) for written, count in counts]
            self._skip_unmatched(int(sum(count for name, count in renamed if not name)))
            counts = ((name, count) for name, count in renamed if name)
        self._add(counts)

    def _skip_unmatched(self, count: int) -> None:
        if count:
            self.skipped[NO_MATCH].count += count

    def add_named(self, batch: RequestBatch) -> None:
        """Adds requests whose names are final."""
        if self.sink:
            self.sink(batch)
        elif batch.repeats is None:
            self._add(Counter(batch.names).items())
        else:
            self._add(zip(batch.names, batch.repeats, strict=True))

    def _add(self, counts: Iterable[tuple[str, float]]) -> None:
        plain = self._plain
        for name, count in counts:
            if name in plain:
                plain[name] += count
            else:
                check_room(name, len(plain))
                plain[name] = count

    def add_row(self, line: int, written: str, count: Cell, *, time: Cell = "") -> None:
        """A row of a table of counts."""
        if self.options.viewings:
            raise InputError(NEEDS_CLIENTS)
        if is_missing(count):
            self.skip(line, "no count")
        elif self.options.running_totals:
            self._add_snapshot(line, written, count, time)
        else:
            self.shared.signs.on_row(written, time, count)
            self._count_row(line, written, count)

    def _add_snapshot(self, line: int, written: str, count: Cell, time: Cell) -> None:
        seconds = -math.inf if time == "" else self.clock.seconds(time)
        if seconds is None:
            raise InputError(f"{self.unit} {line} has the time {str(time)[:40]!r}: {UNREADABLE_TIME}.")
        check_room(written, len(self.snapshots))
        snapshot = Snapshot(seconds, max(self._values(line, count).values()), line, count)
        self.snapshots[written] = max(snapshot, self.snapshots.get(written, snapshot))

    def _count_row(self, line: int, written: str, count: Cell) -> None:
        name = self.name_from(written)
        if written and not name:
            self.skip(line, NO_MATCH)
            return
        self._rows += 1
        if totals.may_be_total(name) and len(self._held) < _TOTALS_REMEMBERED:
            self._held.append((self._rows, line, name, count))
            if name and name not in self._plain:
                self._only_held.add(name)
                self._add([(name, 0.0)])
        else:
            self._add_row(line, name, count)

    def repeats_of(self, line: int, cell: Cell) -> int:
        """How many requests a row of a trace stands for."""
        whole = [value for value in self._values(line, cell).values() if value.is_integer()]
        if not whole:
            raise InputError(f"{self.unit} {line}: {str(cell)[:40]!r} is not a whole number of requests. Mend the row.")
        return int(max(whole))

    def counts(self) -> dict[str, float]:
        """The counts by name, once the whole file has been read."""
        for written, snapshot in self.snapshots.items():
            self._count_row(snapshot.line, written, snapshot.cell)
        self._settle_totals()
        counts = self._plain
        marked = self._by_mark[self._decimal_mark()]
        if marked or not all(map(str.isascii, counts)):
            counts = defaultdict(float)
            for name, count in self._plain.items():
                counts[unicodedata.normalize("NFC", name)] += count + marked.get(name, 0)
        return counts

    def _settle_totals(self) -> None:
        held = self._held
        self._held = []
        dropped: set[int] = set()
        if held:
            rounded = not all(float(count).is_integer() for count in self._plain.values())
            values = [self._values(line, cell) if name else self._lenient_values(cell) for _, line, name, cell in held]
            for mark, marked in self._by_mark.items():
                rows = [
                    totals.CountedRow(at, name, its_value.get(mark, math.nan))
                    for (at, _, name, _), its_value in zip(held, values, strict=True)
                ]
                rest = sum(self._plain.values()) + sum(marked.values())
                dropped = dropped or totals.find(rows, self._rows, rest, rounded or bool(marked))
        for at, line, name, cell in held:
            if at in dropped:
                self.notes.append(f"{self.unit} {line} is a total, not a file")
                continue
            if totals.is_plainly_total(name) and at in (1, self._rows):
                self.notes.append(f"{self.unit} {line} looks like a total but is not the sum of the others")
            self._only_held.discard(name)
            self._add_row(line, name, cell)
        for name in self._only_held:
            if not self._plain[name]:
                del self._plain[name]
        self._only_held = set()

    def _lenient_values(self, cell: Cell) -> dict[str, float]:
        return {mark: value for mark in self._by_mark if (value := number_of(cell, mark)) is not None}

    def _add_row(self, line: int, name: str, cell: Cell) -> None:
        if not name:
            self.skip(line, "no name")
        elif isinstance(cell, str) and cell.isdecimal():
            self._add([(name, float(cell))])
        else:
            values = self._values(line, cell)
            self._by_mark = {mark: self._by_mark[mark] for mark in values}
            if len(set(values.values())) == 1:
                self._add([(name, values.popitem()[1])])
                return
            self._add([(name, 0.0)])
            self._doubtful = self._doubtful or (line, str(cell).strip())
            for mark, value in values.items():
                self._by_mark[mark][name] = self._by_mark[mark].get(name, 0) + value

    def _values(self, line: int, cell: Cell) -> dict[str, float]:
        values = self._lenient_values(cell)
        where = f"{self.unit} {line}: the count {str(cell)[:40]!r}"
        if not values:
            spelling = "" if len(self._by_mark) == 2 else f" with the decimal mark {next(iter(self._by_mark))!r}"
            raise InputError(f"{where} is not a number{spelling}. Mend the row, or pick another --count-column.")
        if not all(0 <= value < math.inf for value in values.values()):
            raise InputError(f"{where} is negative or infinite. Mend the row or leave it out.")
        return values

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
