"""Feeds the rows of any table to a tally, once its columns are known."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from cachecast.reading.columns.cells import Cell, bytes_in, is_missing, name_of, size_of
from cachecast.reading.columns.choice import Columns, Row, choose
from cachecast.reading.columns.headings import filled
from cachecast.reading.columns.log_columns import LogColumns
from cachecast.reading.columns.picking import event_column, notes_on_events
from cachecast.reading.columns.wide import WideTable
from cachecast.reading.counting import queries
from cachecast.reading.counting.batch import Batch
from cachecast.reading.counting.served import LogEntry, ServedRequests
from cachecast.reading.counting.tally import UNREADABLE_TIME, Tally
from protocol.errors import InputError

SAMPLE_ROWS = 1000
_BATCH = 100_000


class RowReader:
    """Counts a table's rows. `known` is the columns, for a format that has no need to guess them."""

    def __init__(
        self, tally: Tally, *, has_header: bool = False, wary: bool = False, known: Columns | None = None
    ) -> None:
        self.tally = tally
        self.columns: Columns | None = None
        self._has_header = has_header
        self._wary = wary
        self._known = known
        self._wide: WideTable | None = None
        self._numbered = 0
        self._size_unit = 1
        # In a log, the paths whose query says which file is meant.
        self._named_by_query: set[str] = set()

    def read(self, rows: Iterable[Row]) -> None:
        """Take the next rows. The first call that has any settles the columns."""
        rest: Iterator[Row] = iter(rows)
        if self.tally.options.wide:
            self._read_wide(rest)
            return
        if self.columns is None:
            sample = _sample_of(rest)
            if not sample:
                return
            self.columns = self._settle(sample)
            rest = chain(sample[self.columns.first_row :], rest)
        columns = self.columns
        if columns.only is not None:
            rest = self._wanted(rest, columns.only)
        if columns.count is not None and not (self.tally.sink and columns.is_ordered):
            self._read_counts(rest, columns, columns.count)
        elif columns.name is not None:
            while batch := list(islice(rest, _BATCH)):
                if columns.log:
                    self._read_log(batch, columns, columns.name, columns.log)
                else:
                    self._read_requests(batch, columns, columns.name)

    def _read_wide(self, rows: Iterator[Row]) -> None:
        if self._wide is None and (sample := _sample_of(rows)):
            self._wide = WideTable(sample, self.tally, has_header=self._has_header)
            rows = chain(sample[self._wide.first_row :], rows)
        if self._wide:
            self._wide.read(rows)

    def _wanted(self, rows: Iterator[Row], at: int) -> Iterator[Row]:
        for line, cells in rows:
            if not filled(cells) or self.tally.is_wanted(line, name_of(_cell(cells, at))):
                yield line, cells

    def _settle(self, sample: list[Row]) -> Columns:
        tally = self.tally
        wants_requests = bool(tally.sink or tally.options.viewings)
        columns = self._known or choose(
            sample, tally.options, has_header=self._has_header, trace=wants_requests, wary=self._wary
        )
        body = [cells for _, cells in sample[columns.first_row :]]
        if columns.time is not None and tally.needs_times:
            tally.clock.learn(map(columns.time_in, body))
        if columns.log and columns.name is not None and not (columns.log.is_request_line or self._known):
            self._named_by_query = queries.paths_named_by_query([name_of(_cell(row, columns.name)) for row in body])
        tally.columns = tally.columns | columns.described()
        tally.is_trace = columns.count is None
        tally.notes += columns.notes
        if columns.only is None and (at := event_column(columns.headings)) not in (None, columns.name):
            assert at is not None
            tally.notes += notes_on_events(columns.headings[at], [name_of(_cell(row, at)) for row in body])
        if columns.size is not None and (unit := bytes_in(columns.headings[columns.size])) > 1:
            self._size_unit = unit
            tally.notes.append(f"took the unit of {columns.headings[columns.size]!r} to be {unit:,} bytes")
        return columns

    def _read_counts(self, rows: Iterable[Row], columns: Columns, count: int) -> None:
        for line, cells in rows:
            if (trouble := self._trouble(cells, columns)) is None:
                self._numbered += 1
                name = str(self._numbered) if columns.name is None else name_of(cells[columns.name])
                self.tally.add_row(line, name, cells[count], time=columns.time_in(cells))
                if columns.size is not None:
                    self.tally.add_size(name, self._size(line, cells, columns.size))
            elif trouble == "too many fields":
                raise InputError(
                    f"{self.tally.unit} {line} has {len(cells)} fields where others have "
                    f"{len(columns.headings)}. Quote a name or count that holds the delimiter."
                )
            elif trouble:
                self.tally.skip(line, trouble)

    def _read_requests(self, rows: Iterable[Row], columns: Columns, name_at: int) -> None:
        batch = Batch(self.tally)
        for line, cells, time in self._usable(rows, columns):
            if not (name := name_of(cells[name_at])):
                self.tally.skip(line, "no name")
            elif columns.count is not None and is_missing(cells[columns.count]):
                self.tally.skip(line, "no count")
            else:
                batch.add(
                    line,
                    name,
                    time=time,
                    client=_text(cells, columns.client),
                    size=None if columns.size is None else self._size(line, cells, columns.size),
                    repeats=None if columns.count is None else self.tally.repeats_of(line, cells[columns.count]),
                )
        batch.flush()

    def _read_log(self, rows: Iterable[Row], columns: Columns, name_at: int, log: LogColumns) -> None:
        served = ServedRequests(self.tally, named_by_query=self._named_by_query)
        for line, cells, time in self._usable(rows, columns):
            entry = LogEntry(
                target=name_of(cells[name_at]),
                method=_text(cells, log.method),
                status=_text(cells, log.status),
                host=_text(cells, log.host),
                user_agent=_text(cells, log.user_agent),
                client=_text(cells, columns.client),
                time=time,
                size=None if columns.size is None else self._size(line, cells, columns.size),
            )
            (served.add_request_line if log.is_request_line else served.add)(line, entry)
        served.flush()

    def _usable(self, rows: Iterable[Row], columns: Columns) -> Iterator[tuple[int, Sequence[Cell], float | None]]:
        """The rows that are whole, each with its time if that is needed."""
        is_timed = columns.time is not None and self.tally.needs_times
        for line, cells in rows:
            trouble = self._trouble(cells, columns)
            time = None
            if trouble is None and is_timed:
                time = columns.seconds_in(cells, self.tally.clock)
                trouble = UNREADABLE_TIME if time is None else None
            if trouble is None:
                yield line, cells, time
            elif trouble:
                self.tally.skip(line, trouble)

    def _size(self, line: int, cells: Sequence[Cell], at: int) -> float:
        cell = _cell(cells, at)
        if is_missing(cell):
            return 0
        if (size := size_of(cell, self._size_unit, self.tally.options.decimal)) is None:
            raise InputError(
                f"{self.tally.unit} {line}: the size {str(cell)[:40]!r} is not a whole number of bytes, or a size "
                "like 1.5 MB. Mend the row, or pick another --size-column."
            )
        return size

    @staticmethod
    def _trouble(cells: Sequence[object], columns: Columns) -> str | None:
        """Why a row is of no use: None if it is fine, and empty if it is blank and not worth a word."""
        width = len(columns.headings)
        if cells.count("") == len(cells) or not any(str(cell).strip() for cell in cells):
            return ""
        if len(cells) <= max(columns.name or 0, columns.count or 0):
            return "too few fields"
        if len(cells) > width and any(str(cell).strip() for cell in cells[width:]):
            return "too many fields"
        return "the header again" if cells == columns.header else None


def _sample_of(rows: Iterator[Row]) -> list[Row]:
    return list(islice((row for row in rows if filled(row[1])), SAMPLE_ROWS))


def _cell(cells: Sequence[Cell], at: int) -> Cell:
    return cells[at] if at < len(cells) else ""


def _text(cells: Sequence[Cell], at: int | None) -> str | None:
    return None if at is None else name_of(_cell(cells, at))
