"""Delimited text as rows of cells, and rows of cells as a matrix of numbers."""

import contextlib
import csv
import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachecast.reading.columns.headings import MAX_TITLE_ROWS
from cachecast.reading.contents import Contents, Rows
from protocol.errors import InputError

# A spreadsheet's error, such as #DIV/0! or #N/A, starts no comment.
COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//).*")
_QUOTED_CELL = re.compile(r'"(?:(?<=[,;\t]")|(?<=^"))(?:[^"]|""){0,1000}"(?=[,;\t]|$)', re.M)
_UNIT = re.compile(r"\W*(db|units?)?\W*", re.I)
_SPELLINGS = str.maketrans({"−": "-", "∞": "inf"})
# The delimiter is that of most of these last lines, since titles come first and a footer is short.
_LINES_SAMPLED = 5


def table_in(contents: Contents) -> Rows:
    if contents.member is not None:
        raise InputError(f"it is one table, with nothing named {contents.member!r} in it. Leave ::NAME out.")
    return contents.rows or rows_of(contents.text or "")


def _on_one_line(cell: re.Match[str]) -> str:
    return cell[0].replace("\n", " ")


def rows_of(text: str) -> Rows:
    """The cells of each line that has any, with its number."""
    numbered = enumerate(_QUOTED_CELL.sub(_on_one_line, text).split("\n"), 1)
    lines = {number: line for number, line in numbered if line.strip(" \t,;|:-") and not _is_comment(line)}
    if not lines:
        raise InputError("it is empty.")
    delimiter = _delimiter_of(list(lines.values())[-_LINES_SAMPLED:])
    if delimiter is None:
        return [(number, [cell.strip("\"'") for cell in line.rstrip("; ").split()]) for number, line in lines.items()]
    rows = [_cells_in(line, delimiter) for line in lines.values()]
    return list(zip(lines, _without_borders(rows, delimiter), strict=True))


def _delimiter_of(lines: list[str]) -> str | None:
    """The delimiter of these lines, or None for spaces."""
    unquoted = [re.sub(r'"[^"]*"', "", line.strip().rstrip(";")) for line in lines]
    with_numbers = [line for line in reversed(unquoted) if re.search(r"\d", line)] or unquoted[-1:]
    marks = Counter(next((mark for mark in ";\t|," if mark in line), None) for line in with_numbers)
    return marks.most_common(1)[0][0]


def _cells_in(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}).") from None
    return [cell.strip() for cell in cells]


def _without_borders(rows: list[list[str]], delimiter: str) -> list[list[str]]:
    """Markdown's bar at the start of every line is no column, and neither is a delimiter at the end."""
    if delimiter == "|" and not any(row[0] for row in rows if len(row) > 1):
        rows = [row[1:] or row for row in rows]
    while not any(row[-1] for row in rows):
        rows = [row[:-1] or [""] for row in rows]
        if not any(map(any, rows)):
            raise InputError("it is empty.")
    return rows


def matrix_of(rows: Rows) -> NDArray[Any]:
    """Titles, headings, labels and notes are passed over."""
    rows = _without_notes(_without_headings(_below_titles(rows)))
    width = len(rows[0][1])
    matrix = np.empty((len(rows), width))
    for at, (line, row) in enumerate(rows):
        if len(row) != width:
            raise InputError(f"line {line} has {len(row)} values, and line {rows[0][0]} has {width}. Mend it.")
        matrix[at] = _numbers(row, line)
    return matrix


def _without_headings(rows: Rows) -> Rows:
    """The rows without headings above the columns or before the rows, also where pandas has numbered them."""
    first = rows[0][1]
    has_index = len(rows) > 1 and not first[0] and (_are_words(first[1:]) or count_up(first[1:]))
    is_numbered = len(first) > 1 and first[0] == "0" and count_up(first)
    if len(rows) > 1 and (has_index or is_numbered or _are_words(first)):
        rows = rows[1:]
    if len(rows) > 1 and all(map(_UNIT.fullmatch, rows[0][1])):
        rows = rows[1:]
    has_labels = len(rows[0][1]) > 1 and all(row[0] and number_in(row[0]) is None for _, row in rows)
    return [(line, row[1:]) for line, row in rows] if has_index or has_labels else rows


def _without_notes(rows: Rows) -> Rows:
    """A column with a word in every row is one of labels or notes, wherever it stands."""

    def is_note(cell: str) -> bool:
        return cell[:1].isalpha() and number_in(cell) is None and cell.casefold() not in ("na", "n/a")

    first = rows[0][1]
    notes = {
        at for at, cell in enumerate(first) if is_note(cell) and all(is_note("".join(row[at:][:1])) for _, row in rows)
    }
    if len(rows) < 2 or not 0 < len(notes) < len(first):
        return rows
    return [(line, [cell for at, cell in enumerate(row) if at not in notes]) for line, row in rows]


def _numbers(row: list[str], line: int) -> list[float]:
    if "_" not in "".join(row):
        with contextlib.suppress(ValueError):
            return list(map(float, row))
    return [checked_number(cell, line) for cell in row]


def _below_titles(rows: Rows) -> Rows:
    """The table without the titles above it.

    A title has words, and fills less than half of the table's width, or is not as wide as the table.
    """
    width = len(rows[-1][1])

    def is_title(row: list[str]) -> bool:
        filled = list(filter(None, row))
        words = sum(number_in(cell) is None for cell in filled)
        return 2 * words > len(filled) and (len(row) not in (width, width - 1) or len(filled) == 1 < width)

    titles = next((at for at, (_, row) in enumerate(rows[:MAX_TITLE_ROWS]) if not is_title(row)), 0)
    return rows[titles:]


def _are_words(cells: list[str]) -> bool:
    return all(number_in(cell) is None for cell in cells)


def count_up(cells: list[str]) -> bool:
    """Whether the cells count up: from 0, as pandas numbers columns, or from 1, as people do."""
    return any(cells == [str(start + column) for column in range(len(cells))] for start in (0, 1))


def number_in(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell.replace("．", ".").translate(_SPELLINGS).replace(",", "."))
    except ValueError:
        return None


def checked_number(cell: str, line: int) -> float:
    number = number_in(cell)
    if number is None:
        raise InputError(f"line {line} has {cell[:40]!r}, which is not a number. Mend it.")
    return number


def _is_comment(line: str) -> bool:
    return bool(COMMENT.match(line.lstrip(' \t"')))
