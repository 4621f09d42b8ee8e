"""CSV and its relatives."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from controller.popularity.reading.arrow import ArrowCounter
from controller.popularity.reading.cells import is_date, is_number
from controller.popularity.reading.columns import Row
from controller.popularity.reading.headings import is_heading
from controller.popularity.reading.rows import SAMPLE_ROWS, RowReader
from controller.popularity.reading.tally import Tally
from controller.popularity.reading.text import MAX_LINE, Block
from protocol.errors import InputError

# Likeliest last: `a;1,5` splits evenly on commas too.
_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?\n', re.I)
_CUSTOMARY_MARKS = {";": {".": ","}, "\t": {",": "."}}
NO_DELIMITER = "\x1f"


def find_delimiter(head: str) -> str | None:
    if declared := _DECLARATION.match(head):
        return declared[1]
    lines = [line for line in head.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS] if line.strip()]
    scores = {delimiter: _evenness(lines, delimiter) for delimiter in _DELIMITERS if delimiter in head}
    best = max(scores, key=scores.__getitem__, default=None)
    if best and scores[best] > 0.5:
        return best
    pairs = [line.split() for line in lines]
    if len(pairs) > 1 and all(len(pair) == 2 for pair in pairs) and all(is_number(b) for _, b in pairs[1:]):
        return " " if len({name for name, _ in pairs}) == len(pairs) else None
    return None


def _evenness(lines: list[str], delimiter: str) -> float:
    """The share of rows, below any titles, that have the usual number of fields."""
    rows = [next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True)) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    start = next(at for at, row in enumerate(rows) if len(row) == width)
    if any(sum(map(is_heading, row)) >= 2 for row in rows[: start + 1]):
        return 1 + count / len(rows)
    typed = sum(any(is_number(cell) or is_date(cell) for cell in row) for row in rows[start:] if len(row) == width)
    if start > 30 or (typed < count / 2 and count < 0.9 * len(rows)):
        return 0
    return count / (len(rows) - start + start / 4) + typed / count / 10


def read(blocks: Iterable[Block], delimiter: str, tally: Tally) -> None:
    if csv.field_size_limit() < MAX_LINE:
        csv.field_size_limit(MAX_LINE)
    tally.customary_marks = _CUSTOMARY_MARKS.get(delimiter, tally.customary_marks)
    reader, splitter, counter = RowReader(tally), _Splitter(delimiter, tally), ArrowCounter(delimiter, tally)
    for block in _short_first(blocks):
        if not (reader.columns and splitter.open is None and counter.count(block.text, reader.columns)):
            reader.read(splitter.rows(block))
    counter.flush()
    while (unfinished := splitter.open) is not None:
        splitter.open = None
        reader.read(splitter.rows(unfinished, last=True))


def _short_first(blocks: Iterable[Block]) -> Iterator[Block]:
    """Parts a sample from the first block, so that the rest of it can take the fast road."""
    for block in blocks:
        if block.line == 1:
            text = _DECLARATION.sub("\n", block.text, 1) if _DECLARATION.match(block.text) else block.text
            cut = text.find("\n", 200_000) + 1 or len(text)
            yield Block(1, text[:cut])
            block = Block(1 + text.count("\n", 0, cut), text[cut:])
        if block.text and not block.text.isspace():
            yield block


class _Splitter:
    """Splits blocks into rows. `open` is a row whose quotes run on into the next block."""

    def __init__(self, delimiter: str, tally: Tally) -> None:
        self.delimiter, self.tally = delimiter, tally
        self.open: Block | None = None

    def rows(self, block: Block, last: bool = False) -> Iterator[Row]:
        if self.open:
            block, self.open = Block(self.open.line, self.open.text + block.text), None
        lines = [line + "\n" for line in block.text.split("\n")[:-1]]
        at = 0
        while at < len(lines):
            begun, rest = at, (lines[index] for index in range(at, len(lines)))
            reader = csv.reader(rest, delimiter=self.delimiter, strict=True, skipinitialspace=True)
            try:
                for cells in reader:
                    if cells and not (len(cells) == 1 and cells[0].startswith("# ")):
                        yield block.line + at, cells
                    at = begun + reader.line_num
            except csv.Error as error:
                if "end of data" in str(error) and not last and len(text := "".join(lines[at:])) < MAX_LINE:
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
