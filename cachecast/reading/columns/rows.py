"""Feeds the rows of any table to a tally, once its columns are known."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from cachecast.reading.columns.cells import Cell, bytes_in, is_missing, name_of, size_of, time_of
from cachecast.reading.columns.choice import Columns, Row, choose
from cachecast.reading.columns.headings import filled
from cachecast.reading.columns.log_columns import LogColumns
from cachecast.reading.counting.served import ServedRequests
from cachecast.reading.counting.tally import Tally
from protocol.errors import InputError

SAMPLE_ROWS = 1000
_BATCH = 100_000
_BAD_TIME = "the time is neither epoch nor ISO (--time-column none ignores times)"


class RowReader:
    def __init__(self, tally: Tally, *, has_header: bool = False, wary: bool = False) -> None:
        self.tally, self._has_header, self._wary = tally, has_header, wary
        self.columns: Columns | None = None
        self._numbered, self._size_unit = 0, 1

    def read(self, rows: Iterable[Row]) -> None:
        """Take the next rows. The first call that has any settles the columns."""
        rest: Iterator[Row] = iter(rows)
        if self.columns is None:
            sample = list(islice((row for row in rest if filled(row[1])), SAMPLE_ROWS))
            if not sample:
                return
            self.columns = self._settle(sample)
            rest = chain(sample[self.columns.first_row :], rest)
        columns = self.columns
        if columns.count is not None and not (self.tally.sink and columns.is_ordered):
            self._read_counts(rest, columns, columns.count)
        elif columns.name is not None:
            while batch := list(islice(rest, _BATCH)):
                if columns.log:
                    self._read_log(batch, columns, columns.name, columns.log)
                else:
                    self._read_requests(batch, columns, columns.name)

    def _settle(self, sample: list[Row]) -> Columns:
        tally = self.tally
        columns = choose(sample, tally.options, has_header=self._has_header, trace=bool(tally.sink), wary=self._wary)
        tally.columns, tally.is_trace = tally.columns | columns.described(), columns.count is None
        tally.notes += columns.notes
        if columns.size is not None and (unit := bytes_in(columns.headings[columns.size])) > 1:
            self._size_unit = unit
            tally.notes.append(f"took the unit of {columns.headings[columns.size]!r} to be {unit:,} bytes")
        return columns

    def _read_counts(self, rows: Iterable[Row], columns: Columns, count: int) -> None:
        for line, cells in rows:
            if (trouble := self._trouble(cells, columns)) is None:
                self._numbered += 1
                name = str(self._numbered) if columns.name is None else name_of(cells[columns.name])
                self.tally.add_row(line, name, cells[count])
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
        tally, count_at = self.tally, columns.count
        time_at, time = columns.time if tally.sink else None, None
        names, times, repeats = [], list[float](), []
        for line, cells in rows:
            if (trouble := self._trouble(cells, columns)) is not None:
                if trouble:
                    tally.skip(line, trouble)
            elif not (name := name_of(cells[name_at])):
                tally.skip(line, "no name")
            elif time_at is not None and (time := time_of(_cell(cells, time_at))) is None:
                tally.skip(line, _BAD_TIME)
            elif count_at is not None and is_missing(cells[count_at]):
                tally.skip(line, "no count")
            else:
                names.append(name)
                if time is not None:
                    times.append(time)
                if count_at is not None:
                    repeats.append(tally.repeats_of(line, cells[count_at]))
                if columns.size is not None:
                    tally.add_size(name, self._size(line, cells, columns.size))
        tally.add_requests(names, times or None, repeats or None)

    def _read_log(self, rows: Iterable[Row], columns: Columns, name_at: int, log: LogColumns) -> None:
        served, time_at, time = ServedRequests(self.tally), columns.time if self.tally.sink else None, None
        for line, cells in rows:
            trouble = self._trouble(cells, columns)
            if trouble is None and time_at is not None and (time := time_of(_cell(cells, time_at))) is None:
                trouble = _BAD_TIME
            if trouble is not None:
                if trouble:
                    self.tally.skip(line, trouble)
                continue
            method, status, host = (
                None if at is None else name_of(_cell(cells, at)) for at in (log.method, log.status, log.host)
            )
            size = None if columns.size is None else self._size(line, cells, columns.size)
            if log.is_request_line:
                served.add_line(line, name_of(cells[name_at]), status, host, time, size)
            else:
                served.add(line, method, name_of(cells[name_at]), status, host, time, size)
        served.flush()

    def _size(self, line: int, cells: Sequence[Cell], at: int) -> float:
        if is_missing(cell := _cell(cells, at)):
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


def _cell(cells: Sequence[Cell], at: int) -> Cell:
    return cells[at] if at < len(cells) else ""
