"""Finds which columns of a table hold the name, the count, the time and the size."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from cachecast.reading.columns import log_columns
from cachecast.reading.columns.candidates import Candidates
from cachecast.reading.columns.cells import Cell, name_of, number_of
from cachecast.reading.columns.digit_times import Spelling
from cachecast.reading.columns.evidence import follows_name
from cachecast.reading.columns.headings import NAME_ROLES, find_header, is_weak_count, names_a_moment, role_of, words_of
from cachecast.reading.columns.log_columns import LogColumns
from cachecast.reading.columns.picking import position_of
from cachecast.reading.columns.time_choice import TimeChooser
from cachecast.reading.columns.time_parts import Unit
from cachecast.reading.columns.times import Clock
from cachecast.reading.options import Options
from protocol.errors import InputError

Row: TypeAlias = tuple[int, Sequence[Cell]]

# The share of distinct values above which known names are a table's, and a bare column is a vector of counts.
_DISTINCT_KNOWN_NAMES = 0.5
_DISTINCT_COUNTS = 0.8
_CLIENT_WORDS = "session", "viewer", "client", "clientip", "user", "userid", "ip", "remote", "addr"
_COLUMNS_LISTED = 12
# With so many columns of numbers, a table may be a wide one.
_WIDE_COLUMNS = 3


@dataclass(frozen=True)
class Columns:
    """Positions in a row. With no `count` the rows are requests; with no `name` they are numbered."""

    headings: list[str]
    header: Sequence[Cell] | None
    first_row: int
    name: int | None
    count: int | None
    time: int | None
    size: int | None = None
    log: LogColumns | None = None
    # Whether rows with a count come in an order, as a trace's do, and are not totals by name.
    is_ordered: bool = False
    notes: list[str] = field(default_factory=list)
    # Where `time` is only the date.
    time_of_day: int | None = None
    client: int | None = None
    # The column of --only.
    only: int | None = None
    # Where `time` is only the year.
    month_and_day: Sequence[int] = ()
    # Columns that count a unit of the time, such as its hour. `time` may be one of them.
    time_units: dict[int, Unit] = field(default_factory=dict)
    # Where the time is local, and its zone has a column of its own.
    zone: int | None = None
    # For the columns of the time that are written as bare digits.
    spellings: dict[int, Spelling] = field(default_factory=dict)

    @property
    def is_plain_trace(self) -> bool:
        """Whether counting its names is all that there is to do."""
        return self.count is None and self.size is None and self.only is None and not self.log

    def time_in(self, cells: Sequence[Cell]) -> Cell:
        """A row's time as one cell, which is empty if the row lacks its date or has digits that are no time."""
        parts = []
        for at in self._time_columns:
            part = cells[at] if at < len(cells) else ""
            if at in self.spellings and not (part := self.spellings[at](part)):
                return ""
            parts.append(part)
        if len(parts) == 1:
            return parts[0]
        return " ".join(map(name_of, parts)) if parts and name_of(parts[0]) else ""

    @cached_property
    def _time_columns(self) -> list[int]:
        return [at for at in (self.time, *self.month_and_day, self.time_of_day, self.zone) if at is not None]

    def seconds_in(self, cells: Sequence[Cell], clock: Clock) -> float | None:
        seconds = 0 if self.time in self.time_units else clock.seconds(self.time_in(cells))
        for at, unit in self.time_units.items():
            count = number_of(cells[at], ".") if at < len(cells) else None
            if seconds is None or count is None or not math.isfinite(count):
                return None
            seconds += count * unit.seconds
        return seconds

    def described(self) -> dict[str, str]:
        chosen = {"name": self.name, "count": self.count, "time": self.time, "size": self.size}
        chosen |= dict(zip(("time's month", "time's day"), self.month_and_day, strict=False))
        chosen |= {"time of day": self.time_of_day, "time zone": self.zone, "client": self.client, "only": self.only}
        chosen |= {f"time's {unit.name}": at for at, unit in self.time_units.items() if at != self.time}
        chosen |= {"method": self.log.method, "status": self.log.status, "host": self.log.host} if self.log else {}
        return {role: self.headings[at] for role, at in chosen.items() if at is not None}


def choose(
    sample: Sequence[Row], options: Options, *, has_header: bool = False, trace: bool = False, wary: bool = False
) -> Columns:
    """Chooses the columns of a table.

    `sample` is the first rows that are not blank. `trace` says that the caller needs requests.

    `wary` is for columns that were cut at spaces, and so may be no columns at all.
    """
    rows = [cells for _, cells in sample]
    at = 0 if has_header else find_header(rows, options)
    header, first_row = (None, 0) if at is None else (rows[at], at + 1)
    body = rows[first_row:]
    width = len(header) if header is not None else Counter(map(len, body)).most_common(1)[0][0]
    headings = [(name_of(header[i]) if header else "") or f"column {i + 1}" for i in range(width)]
    roles = [role_of(header[at]) if header else None for at in range(width)]
    chooser = _Chooser(headings, roles, body, options, trace, wary)
    name, count, time = chooser.choose()
    return Columns(
        headings=headings,
        header=header,
        first_row=first_row,
        name=name,
        count=count,
        time=time,
        size=chooser.size,
        log=chooser.log,
        is_ordered=time is not None or (name is not None and chooser.values[name].repeat),
        notes=chooser.notes,
        time_of_day=chooser.times.time_of_day,
        client=chooser.client,
        only=chooser.only,
        month_and_day=chooser.times.month_and_day,
        time_units=chooser.times.time_units,
        zone=chooser.times.zone,
        spellings=chooser.times.spellings,
    )


class _Chooser(Candidates):
    def __init__(
        self,
        headings: list[str],
        roles: list[str | None],
        rows: list[Sequence[Cell]],
        options: Options,
        trace: bool,
        wary: bool,
    ) -> None:
        super().__init__(headings, roles, rows)
        self.options = options
        self.wary = wary
        self.trace = trace or (options.count_column or "").casefold() == "none"
        self.size: int | None = None
        self.times = TimeChooser(self, options, trace=self.trace)
        self.client: int | None = None
        self.only: int | None = None
        # pandas and R leave the heading of an index blank.
        self.has_index = self.headed and headings[0] == "column 1"
        self.log: LogColumns | None = None
        for at in self.free if len(self.free) > 2 else ():
            self.roles[at] = self.roles[at] or ("other" if self.values[at].are_operations else None)
        self._recognise_times_among_counts()

    def _recognise_times_among_counts(self) -> None:
        """Gives the role of a time to columns like `watched_at`, unless they stand beside a table's counts."""
        counts = [at for at in self.free if self.roles[at] == "count"]
        moments = [at for at in counts if self.values[at].are_epochs and names_a_moment(self.headings[at])]
        times = moments + [at for at in counts if self.values[at].are_dates]
        has_distinct_names = any(self.roles[at] in NAME_ROLES and not self.values[at].repeat for at in self.free)
        if not (has_distinct_names and len(counts) > len(times)):
            for at in times:
                self.roles[at] = "time"

    def choose(self) -> tuple[int | None, int | None, int | None]:
        options = self.options
        self.size = self._flagged("--size-column", options.size_column)
        if options.only:
            self._take_filter()
        alone = len(self.free) == 1
        name = self._flagged("--name-column", options.name_column)
        time = self._flagged("--time-column", options.time_column)
        count = self._flagged("--count-column", options.count_column)
        self.client = self._flagged("--client-column", options.client_column)
        log = log_columns.find(self.headings, self.values, name) if self.headed else None
        if alone and name is None and not log:
            return self._bare_column() if count is None else (None, count, None)
        if log and log.target is not None and name is None and self._is_log(log.target):
            name = self.take([log.target])
        likely_names = self._headed_names(timed=True)[:1] if name is None else [name]
        clients = self._clients() if self.trace else []
        time = self.times.choose(time, name, likely_names=likely_names, clients=clients)
        if name is None and count is None and self._is_counts_by_index():
            return 0, 1, None
        if name is None:
            name = self._only(self._names(time is not None), "name", "--name-column")
        if self.client is None:
            self.client = self._client()
        if count is None:
            count = self._count_unless_log(name, log, timed=time is not None)
        return name, count, time

    def _take_filter(self) -> None:
        """The column of --only may hold the names too, and then stays free."""
        self.only = position_of(self.headings, self.options.only_column, "--only")
        if len(self.free) > 1 and self.roles[self.only] not in NAME_ROLES:
            self.take([self.only])

    def _count_unless_log(self, name: int, log: LogColumns | None, *, timed: bool) -> int | None:
        if log and self._is_log(name):
            self.log = log
            return None
        return None if (self.options.count_column or "").casefold() == "none" else self._count(name, timed)

    def _is_log(self, name: int) -> bool:
        """A table of hits for each path and status is a summary, and not a log."""
        counts = [at for at in self.free if self.roles[at] == "count" and at in self.numeric]
        hits = [at for at in counts if self.headings[at].casefold() in ("count", "hits", "views", "requests")]
        return self.options.count_column == "none" or all(self._is_counter(at, name) for at in hits)

    def _is_counts_by_index(self) -> bool:
        """Whether this is what pandas writes for counts.

        `value_counts` heads the counts with the name of what was counted, and sorts them.
        """
        if not (self.has_index and self.free == [0, 1] and 1 in self.numeric) or self.options.count_column:
            return False
        index, second = self.values
        return second.never_rises and not (index.is_row_number and self.trace) and not index.repeat

    def _client(self) -> int | None:
        if self.options.viewings:
            return self.take(self._clients())
        return next(iter(self._clients()), None) if self.trace and self.options.client_column is None else None

    def _clients(self) -> list[int]:
        def by_word(word: str) -> list[int]:
            return [at for at in self.free if word in words_of(self.headings[at]) and is_plain(at)]

        def is_plain(at: int) -> bool:
            return not words_of(self.headings[at]) & {"agent", "port", "country", "upstream"} and bool(self.values[at])

        addresses = [at for at in self.free if self.values[at].are_addresses]
        return next((found[:1] for found in (*map(by_word, _CLIENT_WORDS), addresses) if found), [])

    def _flagged(self, flag: str, wanted: str | None) -> int | None:
        if wanted is None or (wanted.casefold() == "none" and flag != "--name-column"):
            return None
        return self.take([position_of(self.headings, wanted, flag, self._listed(range(len(self.headings))))])

    def _bare_column(self) -> tuple[int | None, int | None, int | None]:
        (at,) = self.free
        values = self.values[at]
        if self.trace or at not in self.numeric or self.roles[at] in NAME_ROLES:
            return at, None, None
        # MATLAB and NumPy write even whole counts with an exponent.
        is_vector = values.mostly(r"[\d.]+e[-+]\d+$") and (values.falls or values.distinct_share() > _DISTINCT_COUNTS)
        if self.roles[at] == "count" or values.has_fractions or is_vector:
            return None, at, None
        raise InputError(
            "a bare column of numbers could be counts, or the names of requested files. "
            "Say which with --format counts or --format lines."
        )

    def _names(self, timed: bool) -> list[int]:
        if found := self._headed_names(timed):
            return found
        unknown = [at for at in self.free if self.roles[at] is None]
        if found := self._names_by_values(unknown):
            return found
        # A column of numbers is not a name just because the others look less like one.
        others = [at for at in self.free if self.roles[at] != "count"]
        if len(unknown) == 1 and len(others) > 1 and any(self.roles[at] == "id" for at in others):
            return others
        if len(unknown) > 1:
            return unknown
        return [] if timed and not unknown else others

    def _names_by_values(self, unknown: list[int]) -> list[int]:
        """The columns whose values look like names, among the columns whose heading says nothing."""
        texts = [at for at in unknown if at not in self.numeric]
        paths = [at for at in texts if self.values[at].are_paths]
        if len(paths) == 1 and not self.headed:
            return paths
        if len(texts) == 1 and self._is_lone_text_a_name(texts[0], unknown):
            return texts
        if not texts and len(unknown) == 2 == len(self.free) and self._is_name_and_count(*unknown):
            return unknown[:1]
        return []

    def _is_lone_text_a_name(self, text: int, unknown: list[int]) -> bool:
        if self.values[text].are_addresses:
            return False
        if self.is_distinct(text) or len(unknown) == 1:
            return True
        is_beside_counter = any(self.values[at].rises for at in unknown if at != text)
        return len(unknown) == 2 and (is_beside_counter or not self.wary)

    def _headed_names(self, timed: bool) -> list[int]:
        has_count = any(self.roles[at] == "count" and not self.values[at].is_row_number for at in self.free)
        for role in NAME_ROLES:
            found = [at for at in self.free if self.roles[at] == role]
            if not (has_count or self.options.count_column not in (None, "none")):
                found = [at for at in found if not self._numbers_the_rows(at, timed)]
            if found:
                texts = [at for at in self.free if self.roles[at] is None and at not in self.numeric]
                return found + texts if role == "id" and not timed else found
        return []

    def _numbers_the_rows(self, at: int, timed: bool) -> bool:
        others = [other for other in self.free if other != at]
        if not (others and self.values[at].counts_up):
            return False
        if len(others) == 1 and not timed and self.roles[others[0]] is None and others[0] in self.numeric:
            return self.headings[at].casefold() == "id" and not self._is_name_and_count(at, others[0])
        return True

    def _is_name_and_count(self, first: int, second: int) -> bool:
        """Two columns of numbers are, unless the first falls as sorted counts do."""
        names = self.values[first]
        counts = self.values[second]
        # As names of requests, numbers that never come twice would make a trace that says nothing.
        never_repeat = counts.distinct_share() == 1 and counts.has_long_tail
        if names.rises and not (counts.falls or counts.has_fractions or never_repeat):
            if self.trace:
                return False
            self.notes.append(
                f"took {self.headings[first]!r} as names and {self.headings[second]!r} as their counts; "
                f"if each row is a request, say --name-column {second + 1}"
            )
        return self.is_distinct(first) and (self.headed or not self.is_distinct(second) or not names.falls)

    def _is_counter(self, at: int, name: int) -> bool:
        """Counts may be sorted upward too, but then their names do not repeat."""
        values = self.values[at]
        if values.counts_up and self.values[name].repeat and not self.options.running_totals:
            return True
        is_sure_heading = self.roles[at] == "count" and not is_weak_count(self.headings[at])
        return values.is_row_number and at < name and not is_sure_heading

    def _count(self, name: int, timed: bool) -> int | None:
        for at in [at for at in self.free if self.roles[at] in ("count", None) and self._is_counter(at, name)]:
            self.take([at])
            self.notes.append(f"{self.headings[at]!r} only counts up, so it is no count; --count-column changes that")
        named = [at for at in self.free if self.roles[at] == "count"]
        if named:
            return self._only([at for at in named if at in self.numeric] or named, "count", "--count-column")
        return None if self.trace else self._count_by_values(name, timed)

    def _may_be_count(self, at: int) -> bool:
        """Whether a column could hold counts. An index cannot, nor can the moment of a query."""
        is_index = self.has_index and at == 0
        return at in self.numeric and self.roles[at] is None and not is_index and not self._is_one_moment(at)

    def _count_by_values(self, name: int, timed: bool) -> int | None:
        unknown = list(filter(self._may_be_count, self.free))
        attributes = [at for at in unknown if follows_name(self.rows, name, at)]
        is_table = self.is_distinct(name, _DISTINCT_KNOWN_NAMES) or len(self.headings) == 2
        if len(unknown) == 1 and not attributes and (self.options.running_totals or (not timed and is_table)):
            return self.take(unknown)
        if timed and attributes == unknown:
            self.notes += [f"{self.headings[at]!r} never changes for a name, so it is no count" for at in unknown]
            return None
        if not unknown and not timed and self.is_distinct(name, 1):
            unknown = self.free
        if unknown:
            raise InputError(
                f"the count could be {self._listed(unknown)}, or each row one request. "
                f"Pick a column with --count-column, or say --count-column none.{self._hint_of_wide()}"
            )
        return None

    def _is_one_moment(self, at: int) -> bool:
        values = self.values[at]
        return len(values) > 1 and values.are_epochs and len(set(values.cells)) == 1

    def _only(self, candidates: list[int], role: str, flag: str) -> int:
        if len(candidates) != 1:
            choices = self._listed(candidates or range(len(self.headings)))
            or_lines = ", or say --format lines if each line is one name" if self.wary and role == "name" else ""
            raise InputError(f"the {role} could be {choices}. Pick one with {flag}{or_lines}.{self._hint_of_wide()}")
        self.take(candidates)
        return candidates[0]

    def _hint_of_wide(self) -> str:
        is_wide = len(self.numeric) >= _WIDE_COLUMNS and not self.trace
        return " To add up a file in each column or row, say --wide columns or --wide rows." if is_wide else ""

    def _listed(self, positions: Sequence[int]) -> str:
        def shown(at: int) -> str:
            example = (
                "" if self.headed or not self.values[at] else f" (like {name_of(self.values[at].cells[0])[:20]!r})"
            )
            return repr(self.headings[at][:40]) + example

        return " or ".join(map(shown, positions[:_COLUMNS_LISTED]))
