"""A delivery array from a file, as papers print it: plain rows, CSV, LaTeX, Markdown, JSON, a workbook or a matrix."""

import os
import re

from cachecast.reading import contents, latex, matrices
from controller.delivery.delivery_array import MAX_CELLS, DeliveryArray, is_star
from protocol.errors import InputError

_MOST_CHARACTERS = 40 * MAX_CELLS
_NAME = re.compile(r"^[^=\n]*=", re.M)
_EQUATION_NUMBER = re.compile(r"\(\d+(?:\.\d+)?[a-z]?\)")
_ROW_END = re.compile(r"\\\\|\]\s*,?\s*\[")
_RULE = re.compile(r"[\s|:+=─-╿-]*")
# With the pieces that tall brackets are set from, some of which a PDF has in its private range.
_BRACKETS = re.compile("[\\[\\](){}$\"'`\u239b-\u23b3\uf8eb-\uf8fe]")
_BOLD = re.compile(r"\*\*([^\s*|][^*|]*)\*\*")
_SEPARATOR = re.compile(r"\s*[,;&|]\s*|\s+")


def read_array(path: str | os.PathLike[str], star: str | None = None) -> DeliveryArray:
    with contents.opened(path) as found:
        if found.array is not None:
            if found.array.ndim != 2 or found.array.size > MAX_CELLS:
                raise InputError(f"its shape is {found.array.shape}. Give a matrix of at most {MAX_CELLS:,} cells.")
            return DeliveryArray.of(found.array.tolist(), star)
        rows = [row for _, row in found.rows] if found.rows else _rows_in(found.text or "", found.member)
        return DeliveryArray.of(_Trimmer(star).body_of(rows), star)


def _rows_in(text: str, wanted: str | None) -> list[list[str]]:
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"it is far over the limit of {MAX_CELLS:,} cells.")
    text = matrices.COMMENT.sub("", text)
    tables = latex.tables_in(text) if latex.recognises(text) else [_plain_rows(text)]
    by_number = {str(number): table for number, table in enumerate(tables, 1)}
    if wanted not in by_number and (wanted or len(tables) > 1):
        raise InputError(f"it has {len(tables)} array(s). Pick one by its number, as FILE::1.")
    return by_number[wanted or "1"]


def _plain_rows(text: str) -> list[list[str]]:
    if len(_EQUATION_NUMBER.findall(text)) == 1:
        text = _EQUATION_NUMBER.sub("", text)
    text = _NAME.sub("", _BOLD.sub(r"\1", text).replace("\\*", "*").replace("│", "|"))
    text = re.sub(r"\b(?:np\.|numpy\.)?(?:array|matrix)\(|\bnp\.|,\s*dtype\b.*", "", text)
    if _ROW_END.search(text):
        lines = _ROW_END.split(text.replace("\n", " "))
    elif "\n" in text.strip() or not re.search(r"[\w*][ ,]+[\w*-]", text):
        lines = text.split("\n")
    else:
        # As MATLAB writes a matrix on one line.
        lines = text.split(";")
    bare = [_BRACKETS.sub(" ", latex.plain(line) if "\\" in line else line).strip(" \t\n|,;.") for line in lines]
    bare = [line for line in bare if not _RULE.fullmatch(line)]
    # Where most lines have a delimiter, headings and labels may hold spaces.
    mark = next((mark for mark in "|\t;," if 2 * sum(mark in line for line in bare) > len(bare)), None)
    return [[cell.strip() for cell in line.split(mark)] for line in bare]


class _Trimmer:
    """Takes titles, headings, labels and footnotes off.

    A row with a stray word among its cells stays, to be refused.
    """

    def __init__(self, star: str | None) -> None:
        self._star = star

    def body_of(self, rows: list[list[str]]) -> list[list[str]]:
        with_cells = [at for at, row in enumerate(rows) if not self._is_text(row)] or [0, len(rows) - 1]
        first = with_cells[0]
        last = with_cells[-1]
        heading = rows[first - 1] if first else []
        body = rows[first : last + 1]
        if len(body) > 1 and self._numbers_the_users(body[0], len(body[1])):
            heading = body.pop(0)
        if numbered := _user_columns(heading, body):
            body = [[row[at] for at in numbered] for row in body]
            heading = []
        body = self._without_labels(body, heading, rows[last] if rows else [])
        return [[part for cell in row for part in _SEPARATOR.split(cell)] for row in body]

    def _without_labels(self, body: list[list[str]], heading: list[str], last_row: list[str]) -> list[list[str]]:
        while body and self._has_labels(body, heading):
            body = [row[1:] for row in body]
            heading = []
            if all(row and row[0].strip(":").isdecimal() for row in body) and self._is_named_by_number(last_row):
                body = [row[1:] for row in body]
        return body

    def _is_cell(self, text: str) -> bool:
        parts = _SEPARATOR.split(text)
        return all(is_star(part, self._star) or matrices.number_in(part) is not None for part in parts)

    def _is_text(self, row: list[str]) -> bool:
        filled = list(filter(None, row))
        words = sum(not self._is_cell(cell) and any(map(str.isalpha, cell)) for cell in filled)
        has_star = any(is_star(cell, self._star) for cell in filled)
        return 2 * words > len(filled) or (2 * words == len(filled) and not has_star)

    def _numbers_the_users(self, row: list[str], width: int) -> bool:
        """Whether a row numbers the users: it counts up, after a corner that is empty, a word or missing."""
        has_corner = len(row) == width and not self._is_cell(row[0])
        numbers = row[1:] if has_corner else row
        return (has_corner or len(row) == width - 1) and _is_a_numbering(numbers)

    def _has_labels(self, body: list[list[str]], heading: list[str]) -> bool:
        if min(map(len, body)) < 2:
            return False
        firsts = [row[0] for row in body]
        if all(not self._is_cell(cell) for cell in firsts):
            return True
        if any(is_star(cell, None) for cell in firsts) or len(set(firsts)) < len(firsts):
            return False
        numbered = [bool(re.search(r"\d", cell)) for cell in heading]
        has_corner = len(heading) == len(body[0]) and (not heading[0] or (all(numbered[1:]) and not numbered[0]))
        return has_corner or (len(heading) == len(body[0]) - 1 and all(numbered))

    def _is_named_by_number(self, row: list[str]) -> bool:
        """A label such as "Subfile 3" has been cut in two, where spaces part the cells."""
        return row[0].isalpha() and len(row[0]) > 1


def _user_columns(heading: list[str], body: list[list[str]]) -> list[int]:
    """Where headings number the users, as "User 2" does: their columns, in the order of those numbers."""
    found = {at: named for at, cell in enumerate(heading) if (named := re.fullmatch(r"(\D+?)(\d{1,6})\W*", cell))}
    numbers = {at: int(named[2]) for at, named in found.items()}
    order = sorted(numbers, key=numbers.__getitem__)
    is_one_series = len({named[1] for named in found.values()}) == 1 and _is_a_numbering(
        [str(numbers[at]) for at in order]
    )
    return order if is_one_series and {len(row) for row in body} == {len(heading)} else []


def _is_a_numbering(cells: list[str]) -> bool:
    return len(cells) > 1 and matrices.count_up(cells)
