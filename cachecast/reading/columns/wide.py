"""Adds up a table that has a file in each column, or in each row, such as counts by hour and by file."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from cachecast.reading.columns.cells import Cell, is_date, is_missing, is_number, name_of, number_of
from cachecast.reading.columns.choice import Row
from cachecast.reading.columns.evidence import Values
from cachecast.reading.columns.headings import NAME_ROLES, filled, is_heading, role_of
from cachecast.reading.columns.picking import position_of
from cachecast.reading.columns.time_parts import unit_of
from cachecast.reading.counting.tally import Tally
from cachecast.reading.counting.totals import is_plainly_total
from protocol.errors import InputError

_MEANS = re.compile(r"mean|average|avg|median", re.I)
# A file could have one of these names, but no hour could.
_OTHER_SUMMARIES = re.compile(r"all|min|max|minimum|maximum|peak|std|stdev|share|percent|percentage|%|% of total", re.I)


class WideTable:
    """A reader of such a table. `first_row` is where the counts begin in `sample`, its first filled rows."""

    def __init__(self, sample: list[Row], tally: Tally, *, has_header: bool) -> None:
        self._tally = tally
        self._by_column = tally.options.wide == "columns"
        width = Counter(len(cells) for _, cells in sample).most_common(1)[0][0]
        top = _first_below_titles(sample, width)
        has_header = has_header or _is_header(sample[top][1])
        self.first_row = top + has_header
        self._headings = list(map(name_of, sample[top][1])) if has_header else [""] * width
        body = [cells for _, cells in sample[self.first_row :]]
        # pandas gives its totals this name on both edges.
        self._has_margins = self._headings[-1] == "All" and all(map(_ends_with_its_sum, body))
        columns = [Values.of_column(body, at) for at in range(len(self._headings))]
        labels = [at for at, values in enumerate(columns) if self._is_label(at, values, has_header)]
        self._label = self._label_among(labels)
        self._counted = [at for at in range(len(columns)) if at not in (*labels, self._label)]
        if not self._counted:
            raise InputError("--wide found no column of counts. Leave it out, or check the table's delimiter.")
        self._names = self._headings if has_header else {at: str(n) for n, at in enumerate(self._counted, 1)}
        self._rows = 0
        tally.columns |= {"wide": f"a file in each of its {tally.options.wide}"}
        self._note_unused(labels, columns)

    def _note_unused(self, labels: list[int], columns: list[Values]) -> None:
        """Warns of the columns that are not added up. The label is among them if it could be a file's counts."""
        guesses = [at for at in labels if columns[at].is_numeric and not _is_known(self._headings[at])]
        unsure = [at for at in labels if at != self._label or at in guesses]
        if unused := [repr(self._headings[at]) for at in unsure if self._headings[at]]:
            self._tally.notes.append(f"did not add up {', '.join(unused)}")

    def _is_label(self, at: int, values: Values, has_header: bool) -> bool:
        """Whether a column says something of its row, and holds no counts."""
        heading = self._headings[at]
        if (values and not values.is_numeric) or values.are_epochs or self._is_summary(heading, at_top=True):
            return True
        if at == 0 and has_header and (not heading or values.are_evenly_spaced):
            return True
        if self._by_column:
            return bool(unit_of(heading)) or (is_heading(heading) and role_of(heading) != "count")
        is_numbered = any(map(str.isdigit, heading))
        return not is_numbered and role_of(heading) in ("other", *NAME_ROLES)

    def _is_summary(self, name: str, *, at_top: bool) -> bool:
        """Whether a heading, or else a row's label, stands for a figure that is made from the counts."""
        could_be_a_file = at_top == self._by_column and not (self._has_margins and name == "All")
        is_other_summary = _OTHER_SUMMARIES.fullmatch(name) and not could_be_a_file
        return bool(is_plainly_total(name) or _MEANS.fullmatch(name) or is_other_summary)

    def _label_among(self, labels: list[int]) -> int | None:
        options = self._tally.options
        wanted = options.time_column if self._by_column else options.name_column
        if wanted is not None and wanted != "none":
            return position_of(self._headings, wanted, "--time-column" if self._by_column else "--name-column")
        if not self._by_column:
            labels = [at for role in NAME_ROLES for at in labels if role_of(self._headings[at]) == role] or labels
        return next((at for at in labels if not self._is_summary(self._headings[at], at_top=True)), None)

    def read(self, rows: Iterable[Row]) -> None:
        tally = self._tally
        for line, cells in rows:
            if not filled(cells) or list(map(name_of, cells)) == self._headings:
                continue
            if filled(cells[len(self._headings) :]):
                raise InputError(f"{tally.unit} {line} has more fields than the others. Quote any delimiter in them.")
            self._rows += 1
            label = "" if self._label is None or self._label >= len(cells) else name_of(cells[self._label])
            if self._is_summary(label, at_top=False):
                tally.notes.append(f"{tally.unit} {line} is a total or the like, and was not added")
                continue
            for at in (at for at in self._counted if at < len(cells)):
                count = 0 if is_missing(cells[at]) else cells[at]
                if self._by_column:
                    tally.add_row(line, self._names[at], count, time=label)
                else:
                    name = str(self._rows) if self._label is None else label
                    tally.add_row(line, name, count, time=self._headings[at])


def _ends_with_its_sum(cells: Sequence[Cell]) -> bool:
    *counts, last = [number_of(cell, ".") or 0.0 for cell in cells[1:]] or [0.0]
    return math.isclose(sum(filter(math.isfinite, counts)), last)


def _is_known(heading: str) -> bool:
    return is_heading(heading) or bool(unit_of(heading))


def _first_below_titles(sample: list[Row], width: int) -> int:
    return next((at for at, (_, cells) in enumerate(sample) if filled(cells) >= max(2, width // 2)), 0)


def _is_header(cells: Sequence[Cell]) -> bool:
    """Hours and numbered files are headings too, which then have a blank or a heading's word in the corner."""
    corner, *rest = cells
    has_corner = not name_of(corner) or _is_known(name_of(corner))
    has_words = any(not (is_number(cell) or is_missing(cell)) for cell in rest)
    return has_corner or (has_words and not is_date(corner)) or (not is_number(corner) and Values(rest).is_row_number)
