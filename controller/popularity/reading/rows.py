"""Feeds the rows of any table to a tally, once its columns are known."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from controller.popularity.reading.cells import name_of, time_of
from controller.popularity.reading.columns import Columns, Row, choose
from controller.popularity.reading.headings import filled
from controller.popularity.reading.tally import Tally
from protocol.errors import InputError

SAMPLE_ROWS = 1000
_BATCH = 100_000


class RowReader:
    def __init__(self, tally: Tally, *, has_header: bool = False) -> None:
        self.tally, self._has_header = tally, has_header
        self.columns: Columns | None = None
        self._numbered = 0

    def read(self, rows: Iterable[Row]) -> None:
        """Take the next rows. The first call that has any settles the columns."""
        rest: Iterator[Row] = iter(rows)
        if self.columns is None:
            sample = list(islice((row for row in rest if filled(row[1])), SAMPLE_ROWS))
            if not sample:
                return
            tally = self.tally
            self.columns = choose(sample, tally.options, has_header=self._has_header, trace=bool(tally.sink))
            tally.columns, tally.is_trace = self.columns.described(), self.columns.count is None
            rest = chain(sample[self.columns.first_row :], rest)
        if self.columns.count is not None:
            self._read_counts(rest, self.columns, self.columns.count)
        elif self.columns.name is not None:
            while batch := list(islice(rest, _BATCH)):
                self._read_requests(batch, self.columns, self.columns.name)

    def _read_counts(self, rows: Iterable[Row], columns: Columns, count: int) -> None:
        for line, cells in rows:
            if (trouble := self._trouble(cells, columns)) is None:
                self._numbered += 1
                name = str(self._numbered) if columns.name is None else name_of(cells[columns.name])
                self.tally.add_row(line, name, cells[count])
            elif trouble == "too many fields":
                raise InputError(
                    f"{self.tally.unit} {line} has {len(cells)} fields where others have "
                    f"{len(columns.headings)}. Quote a name or count that holds the delimiter."
                )
            elif trouble:
                self.tally.skip(line, trouble)

    def _read_requests(self, rows: Iterable[Row], columns: Columns, name_at: int) -> None:
        tally = self.tally
        time_at = columns.time if tally.sink else None
        names, times = [], []
        for line, cells in rows:
            if (trouble := self._trouble(cells, columns)) is not None:
                if trouble:
                    tally.skip(line, trouble)
            elif not (name := name_of(cells[name_at])):
                tally.skip(line, "no name")
            elif time_at is None:
                names.append(name)
            elif len(cells) <= time_at or (time := time_of(cells[time_at])) is None:
                tally.skip(line, "the time is neither epoch nor ISO (--time-column none ignores times)")
            else:
                names.append(name)
                times.append(time)
        tally.add_requests(names, None if time_at is None else times)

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
