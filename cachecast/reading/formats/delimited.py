"""CSV and its relatives."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from cachecast.reading.columns.cells import is_date, is_number
from cachecast.reading.columns.choice import Row
from cachecast.reading.columns.evidence import NEARLY_ALL
from cachecast.reading.columns.headings import MAX_TITLE_ROWS, is_heading, role_of
from cachecast.reading.columns.tables import Tables
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats.bulk import BulkCounter, sample_first
from cachecast.reading.sources.file import InputFile
from cachecast.reading.sources.text import MAX_LINE, Block
from protocol.errors import InputError

NAMES = ("csv", "tsv")

# Likeliest last: `a;1,5` splits evenly on commas too.
_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([^"\n])"?\n', re.I)
_CUSTOMARY_MARKS = {";": {".": ","}, "\t": {",": "."}}
_NO_DELIMITER = "\x1f"
_LEAST_EVENNESS = 0.5
_CHARACTERS_SAMPLED = 10_000
# In evenness, a title above the table counts for this much of a row, and numbers or dates add up to this much.
_WEIGHT_OF_A_TITLE = 1 / 4
_BONUS_FOR_TYPES = 1 / 10


def recognises(file: InputFile) -> bool:
    return bool(file.lines) and (find_delimiter(file) is not None or ".csv" in file.suffixes)


def find_delimiter(file: InputFile) -> str | None:
    if declared := _DECLARATION.match(file.sample):
        return declared[1]
    scores = {delimiter: _evenness(file.lines, delimiter) for delimiter in _DELIMITERS if delimiter in file.sample}
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best and scores[best] > _LEAST_EVENNESS else None


def _evenness(lines: list[str], delimiter: str) -> float:
    """The share of rows, below any titles, that have the usual number of fields."""
    rows = [
        next(csv.reader([line[:_CHARACTERS_SAMPLED]], delimiter=delimiter, skipinitialspace=True)) for line in lines
    ]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    start = next(at for at, row in enumerate(rows) if len(row) == width)
    if any(sum(map(is_heading, row)) >= 2 for row in rows[: start + 1]):
        return 1 + count / len(rows)
    typed = sum(any(is_number(cell) or is_date(cell) for cell in row) for row in rows[start:] if len(row) == width)
    if start > MAX_TITLE_ROWS or (typed < count / 2 and count < NEARLY_ALL * len(rows)):
        return 0
    return count / (len(rows) - start + start * _WEIGHT_OF_A_TITLE) + typed / count * _BONUS_FOR_TYPES


def read(file: InputFile, tally: Tally) -> None:
    wanted = (file.options.format or "").casefold()
    delimiter = "\t" if wanted == "tsv" else find_delimiter(file) or _fallback(file)
    if csv.field_size_limit() < MAX_LINE:
        csv.field_size_limit(MAX_LINE)
    tally.format = "tsv" if delimiter == "\t" and wanted != "csv" else "csv"
    tally.customary_marks = _CUSTOMARY_MARKS.get(delimiter, tally.customary_marks)
    reader = Tables(tally)
    splitter = _Splitter(delimiter, tally)
    counter = BulkCounter(delimiter, tally)
    for block in sample_first(_undeclared(file.uncommented_blocks())):
        if not (reader.columns and splitter.open is None and counter.count(block.text, reader.columns)):
            rows = splitter.rows(block)
            may_be_turned = len(file.lines) == 2 and not (tally.sink or file.options.wide)
            reader.read(_turned(list(rows)) if may_be_turned else rows)
    counter.flush()
    while (unfinished := splitter.open) is not None:
        splitter.open = None
        reader.read(splitter.rows(unfinished, last=True))
    reader.finish()


def _fallback(file: InputFile) -> str:
    if not file.options.format:
        return _NO_DELIMITER
    pairs = [line.split() for line in file.lines[1:] or [""]]
    return " " if all(len(pair) == 2 and is_number(pair[1]) for pair in pairs) else ","


def _undeclared(blocks: Iterable[Block]) -> Iterator[Block]:
    for line, text in blocks:
        yield Block(line, _DECLARATION.sub("\n", text, 1) if line == 1 and _DECLARATION.match(text) else text)


def _turned(rows: list[Row]) -> list[Row]:
    """A row of names over a row of counts is a table on its side."""
    if len(rows) == 2 and len(rows[0][1]) == len(rows[1][1]) > 2:
        (_, names), (_, counts) = rows
        is_vector = all(map(is_number, counts)) and not any(
            is_number(name) or role_of(name) in ("count", "id") or is_heading(name) for name in names
        )
        return [(rows[1][0], pair) for pair in zip(names, counts, strict=True)] if is_vector else rows
    return rows


class _Splitter:
    """Splits blocks into rows. `open` is a row whose quotes run on into the next block."""

    def __init__(self, delimiter: str, tally: Tally) -> None:
        self.delimiter = delimiter
        self.tally = tally
        self.open: Block | None = None

    def rows(self, block: Block, last: bool = False) -> Iterator[Row]:
        if self.open:
            block = Block(self.open.line, self.open.text + block.text)
            self.open = None
        lines = [line + "\n" for line in block.text.split("\n")[:-1]]
        at = 0
        while at < len(lines):
            begun = at
            rest = (lines[index] for index in range(at, len(lines)))
            reader = csv.reader(rest, delimiter=self.delimiter, strict=True, skipinitialspace=True)
            try:
                for cells in reader:
                    if cells:
                        yield block.line + at, cells
                    at = begun + reader.line_num
            except csv.Error as error:
                text = "".join(lines[at:]) if "end of data" in str(error) and not last else None
                if text is not None and len(text) < MAX_LINE:
                    self.open = Block(block.line + at, text)
                    return
                if lines[at].count('"') % 2 == 0:
                    # Quotes that belong to the name, as in: "Weird Al" Yankovic
                    cells = [cell.strip() for cell in lines[at].split(self.delimiter)]
                    yield block.line + at, [re.sub(r'^"([^"]*)"$', r"\1", cell) for cell in cells]
                elif self.tally.is_trace:
                    self.tally.skip(block.line + at, "a quote is never closed")
                else:
                    raise InputError(f"line {block.line + at}: a quote is never closed. Mend the row.") from None
                at += 1
