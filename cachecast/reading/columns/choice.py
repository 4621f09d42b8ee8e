"""Finds which columns of a table hold the name, the count, the time and the size."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import pairwise
from typing import TypeAlias

from cachecast.reading.columns import digit_times, log_columns, time_parts, zones
from cachecast.reading.columns.cells import Cell, name_of, number_of
from cachecast.reading.columns.digit_times import Spelling
from cachecast.reading.columns.evidence import Values, follows_name
from cachecast.reading.columns.headings import NAME_ROLES, find_header, is_weak_count, names_a_moment, role_of, words_of
from cachecast.reading.columns.log_columns import LogColumns
from cachecast.reading.columns.picking import position_of
from cachecast.reading.columns.time_parts import Unit
from cachecast.reading.columns.times import Clock
from cachecast.reading.options import Options
from protocol.errors import InputError

Row: TypeAlias = tuple[int, Sequence[Cell]]

# The share of distinct values above which a column could be a table's names.
_DISTINCT_NAMES = 0.6
# The same, once the column is known to be the names, and for a bare column to be a vector of counts.
_DISTINCT_KNOWN_NAMES = 0.5
_DISTINCT_COUNTS = 0.8
_CLIENT_WORDS = "session", "viewer", "client", "clientip", "user", "userid", "ip", "remote", "addr"
_COLUMNS_LISTED = 12
_OWN_DATE_WORDS = {"upload", "uploaded", "publish", "published", "publication", "premiere", "modified"}
# With so many columns of numbers, a table may be a wide one.
_WIDE_COLUMNS = 3


class _Certainty(IntEnum):
    """How sure it is that a column is the time."""

    NONE = 0
    BY_HEADING = 1
    BY_RISING = 2
    BY_HEADING_AND_RISING = 3
    SURE = 4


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
        columns = self.time, *self.month_and_day, self.time_of_day, self.zone
        parts = [self._spelled(cells, at) for at in columns if at is not None]
        return parts[0] if len(parts) == 1 else " ".join(map(name_of, parts))

    def _spelled(self, cells: Sequence[Cell], at: int) -> Cell:
        if at >= len(cells):
            return ""
        return self.spellings[at](cells[at]) if at in self.spellings else cells[at]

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
        time_of_day=chooser.time_of_day,
        client=chooser.client,
        only=chooser.only,
        month_and_day=chooser.month_and_day,
        time_units=chooser.time_units,
        zone=chooser.zone,
        spellings=chooser.spellings,
    )


class _Chooser:
    def __init__(
        self,
        headings: list[str],
        roles: list[str | None],
        rows: list[Sequence[Cell]],
        options: Options,
        trace: bool,
        wary: bool,
    ) -> None:
        self.headings = headings
        self.roles = roles
        self.rows = rows
        self.options = options
        self.wary = wary
        self.values = [Values.of_column(rows, at) for at in range(len(headings))]
        self.trace = trace or (options.count_column or "").casefold() == "none"
        self.free = [at for at in range(len(headings)) if self.values[at] or roles[at]] or [0]
        self.numeric = {at for at in self.free if self.values[at].is_numeric}
        self.headed = any(heading != f"column {at + 1}" for at, heading in enumerate(headings))
        self.size: int | None = None
        self.time_of_day: int | None = None
        self.month_and_day: list[int] = []
        self.time_units: dict[int, Unit] = {}
        self.zone: int | None = None
        self.spellings: dict[int, Spelling] = {}
        self.client: int | None = None
        self.only: int | None = None
        # pandas and R leave the heading of an index blank.
        self.has_index = self.headed and headings[0] == "column 1"
        self.log: LogColumns | None = None
        self.notes: list[str] = []
        for at in self.free if len(self.free) > 2 else ():
            self.roles[at] = self.roles[at] or ("other" if self.values[at].are_operations else None)
        self._recognise_times_among_counts()

    def _recognise_times_among_counts(self) -> None:
        """A heading like `watched_at` has a word for a count. In a table of counts, such a column is only a remark."""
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
            name = self._take([log.target])
        time = self._settle_time(time, name)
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
            self._take([self.only])

    def _settle_time(self, flagged: int | None, name: int | None) -> int | None:
        is_open = self.options.time_column is None
        if self.trace and not self.options.time_format:
            self._spell_out_digits(flagged)
        if is_open and self.trace:
            self._drop_dates_of_files(name)
            self._drop_dates_of_clients()
            date = time_parts.date_columns({at: self.headings[at] for at in self.free if at in self.numeric})
            if date and not any(self.values[at].are_dates or self.values[at].are_epochs for at in self.free):
                return self._join_year_month_and_day(date)
        time = self._take(self._times(name)[:1]) if is_open else flagged
        if time is None:
            return None
        time = self._join_date_and_time(time)
        finest = time if self.time_of_day is None else self.time_of_day
        self._take_finer_parts(time, time_parts.finest_in(self.headings[finest], self.values[finest]))
        if self.trace and not self.options.time_format and self.values[finest].mostly(r".*\d:\d\d[\d:.,]*( ?[AP]M)?$"):
            self._settle_zone(words_of(self.headings[time]) | words_of(self.headings[finest]))
        return time

    def _spell_out_digits(self, flagged: int | None) -> None:
        """From here on, dates and clock times that are bare digits are judged as if they had their separators."""
        times = [at for at in self.free if self.roles[at] == "time"] + ([] if flagged is None else [flagged])
        for at in times:
            self._spell(at, digit_times.spelling_of_dates(self.headings[at], self.values[at]))
        if any(self.values[at].are_days for at in times):
            for at in times:
                self._spell(at, digit_times.spelling_of_clocks(self.values[at]))

    def _spell(self, at: int, spelling: Spelling | None) -> None:
        if spelling:
            self.spellings[at] = spelling
            self.values[at] = Values(list(map(spelling, self.values[at].cells)))
            self.numeric.discard(at)

    def _settle_zone(self, words_of_time: set[str]) -> None:
        """A column of zones may belong to the times, or only say where users are while the times are in UTC."""
        found = [at for at in self.free if zones.is_column(words_of(self.headings[at]), self.values[at].cells)]
        if not found or words_of_time & {"utc", "gmt"}:
            return
        if "local" in words_of_time:
            self.zone = self._take(found[:1])
        elif len(set(self.values[found[0]].cells)) > 1:
            self.notes.append(
                f"the zones in {self.headings[found[0]]!r} were not applied to the times; "
                "if those are local times, put the word local in their heading"
            )

    def _drop_dates_of_clients(self) -> None:
        """Rules out a date that belongs to the client, such as that of signing up, where another is the request's."""
        clients = self._clients()
        dated = [at for at in self.free if self.values[at].are_dates or self.values[at].are_epochs]
        dated = [at for at in dated if self.roles[at] in ("time", None) and not self.values[at].are_times_of_day]
        own = [at for at in dated if any(follows_name(self.rows, client, at) for client in clients)]
        if any(self.roles[at] == "time" for at in dated if at not in own):
            self._take(own)

    def _drop_dates_of_files(self, name: int | None) -> None:
        """Rules out time columns that describe the file and not the request.

        A date that belongs to the file, such as that of its upload, would group the requests by title.
        """
        names = [name] if name is not None else self._headed_names(timed=True)[:1]
        names = names or [at for at in self.free if at not in self.numeric and not self.values[at].are_dates][:1]
        for at in [at for at in self.free if self.values[at].are_dates or self.values[at].are_epochs]:
            cells = self.values[at].cells
            # A coarse time stays the same for a name too, but then its rows are together.
            is_scattered = sum(one != other for one, other in pairwise(cells)) > 2 * len(set(cells))
            is_own = is_scattered or words_of(self.headings[at]) & _OWN_DATE_WORDS
            if is_own and at not in names and any(follows_name(self.rows, column, at) for column in names):
                self._take([at])
                self.notes.append(
                    f"{self.headings[at]!r} never changes for a name, so it is no request's time; "
                    "--time-column changes that"
                )

    def _join_year_month_and_day(self, date: list[int]) -> int:
        self._take(date)
        self.month_and_day = date[1:]
        self.time_of_day = self._take([at for at in self.free if self.values[at].are_times_of_day][:1])
        self._take_finer_parts(date[0], time_parts.DAY if self.time_of_day is None else None)
        return date[0]

    def _finer_parts(self, finest: Unit) -> dict[int, Unit]:
        return time_parts.finer_parts(finest, {at: (self.headings[at], self.values[at]) for at in self.free})

    def _take_finer_parts(self, time: int, finest: Unit | None) -> None:
        if finest is None or not self.trace:
            return
        parts = self._finer_parts(finest)
        self._take(list(parts))
        is_counted = parts and time in self.numeric and not self.month_and_day
        self.time_units = ({time: finest} if is_counted else {}) | parts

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

    def _join_date_and_time(self, time: int) -> int:
        """A date and a time of day in two columns are one moment. Returns the date's column."""
        columns = [time, *self.free]
        dates = [at for at in columns if self.values[at].are_days]
        clocks = [at for at in columns if self.values[at].are_times_of_day and self.roles[at] in ("time", None)]
        wants_date_alone = self.options.time_format and not re.search("%[HIXT]", self.options.time_format)
        if not (dates and clocks and time in (dates[0], clocks[0])) or wants_date_alone:
            return time
        self.time_of_day = self._take(clocks[:1])
        self._take(dates[:1])
        return dates[0]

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
            return self._take(self._clients())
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
        return self._take([position_of(self.headings, wanted, flag, self._listed(range(len(self.headings))))])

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

    def _times(self, name: int | None) -> list[int]:
        """The columns that could hold a request's time, the likeliest first."""

        def certainty(at: int) -> _Certainty:
            values = self.values[at]
            role = self.roles[at]
            if values.are_dates or self._fits_time_format(values):
                may_be_time = role in ("time", None) and (len(self.free) > 1 or name is not None)
                return _Certainty.SURE if may_be_time else _Certainty.NONE
            if role == "time":
                is_day = time_parts.unit_of(self.headings[at]) == time_parts.DAY and self._finer_parts(time_parts.DAY)
                return max(_certainty_of_headed(values), _Certainty.BY_HEADING if is_day else _Certainty.NONE)
            if self.headed:
                is_seconds = time_parts.unit_of(self.headings[at]) == time_parts.SECOND
                rises = role is None and values.are_epochs and (values.rises or is_seconds) and len(self.headings) > 2
                return _Certainty.BY_RISING if rises else _Certainty.NONE
            if not values.are_epochs:
                rises = name is not None and values.rises and self.values[name].repeat
                return _Certainty.BY_RISING if rises else _Certainty.NONE
            if at > 0 and not self.trace and len(self.free) == 2 and self._is_distinct(self.free[0]):
                raise InputError(
                    f"{self.headings[at]} could be counts or times. "
                    f"Say which with --count-column {at + 1} or --time-column {at + 1}."
                )
            return _Certainty.SURE

        found = sorted((at for at in self.free if certainty(at)), key=certainty, reverse=True)
        if self.options.running_totals:
            # A snapshot's date, and not the day on which the file came out.
            names = [name] if name is not None else self._headed_names(timed=True)[:1]
            found.sort(key=lambda at: any(follows_name(self.rows, column, at) for column in names))
        for at in (at for at in self.free if self.roles[at] == "time" and not found):
            self.notes.append(f"{self.headings[at]!r} looks like a duration, not a time; --time-column changes that")
        return found

    def _fits_time_format(self, values: Values) -> bool:
        if not (self.options.time_format and values):
            return False
        return Clock(self.options.time_format).seconds(values.cells[0]) is not None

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
        if self._is_distinct(text) or len(unknown) == 1:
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
        return self._is_distinct(first) and (self.headed or not self._is_distinct(second) or not names.falls)

    def _is_counter(self, at: int, name: int) -> bool:
        """Counts may be sorted upward too, but then their names do not repeat."""
        values = self.values[at]
        if values.counts_up and self.values[name].repeat and not self.options.running_totals:
            return True
        is_sure_heading = self.roles[at] == "count" and not is_weak_count(self.headings[at])
        return values.is_row_number and at < name and not is_sure_heading

    def _count(self, name: int, timed: bool) -> int | None:
        for at in [at for at in self.free if self.roles[at] in ("count", None) and self._is_counter(at, name)]:
            self._take([at])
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
        is_table = self._is_distinct(name, _DISTINCT_KNOWN_NAMES) or len(self.headings) == 2
        if len(unknown) == 1 and not attributes and (self.options.running_totals or (not timed and is_table)):
            return self._take(unknown)
        if timed and attributes == unknown:
            self.notes += [f"{self.headings[at]!r} never changes for a name, so it is no count" for at in unknown]
            return None
        if not unknown and not timed and self._is_distinct(name, 1):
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
        self._take(candidates)
        return candidates[0]

    def _hint_of_wide(self) -> str:
        is_wide = len(self.numeric) >= _WIDE_COLUMNS and not self.trace
        return " To add up a file in each column or row, say --wide columns or --wide rows." if is_wide else ""

    def _take(self, found: list[int]) -> int | None:
        self.free = [at for at in self.free if at not in found]
        return found[0] if found else None

    def _is_distinct(self, at: int, share: float = _DISTINCT_NAMES) -> bool:
        return self.values[at].distinct_share() >= share

    def _listed(self, positions: Sequence[int]) -> str:
        def shown(at: int) -> str:
            example = (
                "" if self.headed or not self.values[at] else f" (like {name_of(self.values[at].cells[0])[:20]!r})"
            )
            return repr(self.headings[at][:40]) + example

        return " or ".join(map(shown, positions[:_COLUMNS_LISTED]))


def _certainty_of_headed(values: Values) -> _Certainty:
    if values.are_epochs:
        return _Certainty.SURE
    if values.rises:
        return _Certainty.BY_HEADING_AND_RISING
    return _Certainty.NONE if values.are_durations else _Certainty.BY_HEADING
