"""An export may have several tables, one below the other. This parts them, and picks the one about files."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from cachecast.reading.columns.cells import Cell, is_date, is_number, name_of
from cachecast.reading.columns.choice import Columns, Row
from cachecast.reading.columns.headings import MAX_TITLE_ROWS, NAME_ROLES, filled, find_header, is_heading, role_of
from cachecast.reading.columns.rows import SAMPLE_ROWS, RowReader
from cachecast.reading.counting.tally import Shared, Tally
from protocol.errors import InputError

_MAX_TABLES = 100
_TABLES_LISTED = 12
_ROWS_READ_PAST_AN_ERROR = 10 * SAMPLE_ROWS
# That of a table with no header, and of one that heads its names but not its counts.
_MIDDLING_MERIT = 3


@dataclass
class _Table:
    reader: RowReader
    header: Sequence[Cell] | None = None
    error: InputError | None = None
    has_numbers: bool = False

    @property
    def merit(self) -> int:
        """How likely it is to be the table about files."""
        if not self.has_numbers:
            return 0
        if self.header is None:
            return _MIDDLING_MERIT
        roles = {role_of(cell) for cell in self.header}
        if roles.intersection(NAME_ROLES):
            return _MIDDLING_MERIT + ("count" in roles)
        return 1 + ("count" in roles and "time" not in roles)

    @property
    def title(self) -> str:
        return ", ".join(name_of(cell)[:30] for cell in (self.header or ["no header"])[:3])


class Tables:
    """Takes rows as a `RowReader` does. `finish` leaves the chosen table in the tally."""

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self._tables = [_Table(RowReader(tally))]
        self._next_header: Row | None = None
        self._last_line = 0
        self._after_gap = False
        self._rows = 0

    @property
    def columns(self) -> Columns | None:
        """The columns, once a trace is long enough to be the whole file."""
        table = self._tables[0]
        is_settled = len(self._tables) == 1 and self._rows > SAMPLE_ROWS and table.reader.tally.is_trace
        return table.reader.columns if is_settled and not table.error else None

    def read(self, rows: Iterable[Row]) -> None:
        if self.columns or self.tally.sink or self.tally.options.wide:
            self._tables[0].reader.read(rows)
            return
        rest = iter(rows)
        while True:
            table = self._tables[-1]
            of_table = self._until_next_header(rest, table)
            try:
                if not table.error:
                    table.reader.read(of_table)
            except InputError as error:
                # It may be a preamble, or a table that is not wanted, but a long one is not worth reading through.
                if self._rows > _ROWS_READ_PAST_AN_ERROR or table.merit > _MIDDLING_MERIT:
                    raise
                table.error = error
            for _ in of_table:
                if self._rows > _ROWS_READ_PAST_AN_ERROR and table.error:
                    raise table.error
            if not self._next_header:
                return
            if len(self._tables) >= _MAX_TABLES:
                raise InputError(f"it has over the limit of {_MAX_TABLES} tables. Save the one that you mean.")
            self._tables.append(_Table(RowReader(self._new_tally(), has_header=True), self._next_header[1]))

    def finish(self) -> None:
        tables = self._tables
        wanted = self.tally.options.sheet
        best = [table for table in tables if table.merit == max(table.merit for table in tables)]
        if len(tables) > 1 and wanted is not None and "sheet" not in self.tally.columns:
            best = [
                t for n, t in enumerate(tables, 1) if wanted.casefold() in (str(n), t.title.split(", ")[0].casefold())
            ]
        elif len(best) > 1 or best[0].error:
            # A column that the user named settles it too.
            sound = [table for table in (tables if self.tally.options.name_column else best) if not table.error]
            best = sound if len(sound) == 1 else best
        if len(best) != 1:
            choices = " or ".join(f"{n} ({table.title})" for n, table in enumerate(tables[:_TABLES_LISTED], 1))
            raise InputError(f"it has several tables: {choices}. Pick one with --sheet.")
        if best[0].error:
            raise best[0].error
        if len(tables) > 1:
            vars(self.tally).update(vars(best[0].reader.tally))
            self.tally.notes.append(
                f"of its {len(tables)} tables, read the one headed {best[0].title}; --sheet picks another"
            )

    def _new_tally(self) -> Tally:
        """A later table has its own counts, but doubts about its dates and totals must still reach the user."""
        shared = Shared(self.tally.options, self.tally.clock)
        shared.signs = self.tally.shared.signs
        tally = Tally(self.tally.options, shared=shared)
        tally.unit = self.tally.unit
        tally.customary_marks = self.tally.customary_marks
        tally.format = self.tally.format
        return tally

    def _until_next_header(self, rows: Iterator[Row], table: _Table) -> Iterator[Row]:
        if header := self._next_header:
            self._next_header = None
            yield header
        above: list[Sequence[Cell]] = []
        for row in rows:
            line, cells = row
            gap = self._after_gap or line > self._last_line + 1
            self._last_line = line
            self._rows += 1
            self._after_gap = False
            if not (table.has_numbers and cells and str(cells[-1])[:1].isdigit()):
                self._after_gap = filled(cells) < 2
                if any(is_number(cell) or is_date(cell) for cell in cells):
                    if table.header is None and not table.has_numbers:
                        at = find_header([*above, cells], self.tally.options)
                        table.header = None if at is None else [*above, cells][at]
                    table.has_numbers = True
                elif not table.has_numbers:
                    if len(above) < MAX_TITLE_ROWS and filled(cells):
                        above.append(cells)
                elif not self._after_gap and _is_new_header(cells, table.header, gap):
                    self._next_header = row
                    return
            yield row


def _is_new_header(cells: Sequence[Cell], header: Sequence[Cell] | None, after_gap: bool) -> bool:
    def words(row: Sequence[Cell]) -> list[str]:
        return [name_of(cell).casefold() for cell in row if name_of(cell)]

    has_count = any(role_of(cell) == "count" for cell in cells[1:])
    is_header = sum(map(is_heading, cells)) >= 2 or (after_gap and has_count)
    return is_header and words(cells) != words(header or ())
