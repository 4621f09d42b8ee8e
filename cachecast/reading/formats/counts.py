"""A vector of counts for files named from 1: one a line, or all on one line."""

import re
from collections.abc import Iterator

from cachecast.reading.columns.cells import is_number
from cachecast.reading.columns.evidence import Values
from cachecast.reading.columns.rows import SAMPLE_ROWS, RowReader
from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources import source
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError

NAMES = ("counts",)

# Requests would repeat more than this.
_DISTINCT_COUNTS = 0.5
_WRAPPING = re.compile(r"\A\s*(?:[\w.]+\s*=\s*)?[\[(]|[\])]?\s*;?\s*\Z")


def recognises(file: InputFile) -> bool:
    lines = file.few_lines
    row = _row(lines[0]) if len(lines) == 1 else []
    if len(row) > 1:
        # The sample may end in the middle of a number.
        is_vector = all(map(is_number, row[:-1])) and (len(row) > 2 or all(re.search(r"\.\d", cell) for cell in row))
        return is_vector and (is_number(row[-1]) or len(row) > SAMPLE_ROWS) and not file.options.name_column
    is_column = sum(map(is_number, lines)) > max(0, len(lines) / 2 - 1)
    return is_column and ".csv" not in file.suffixes and not any(re.search(r"\d[, ]\d", line) for line in lines)


def read(file: InputFile, tally: Tally) -> None:
    if len(file.lines) == 1 and len(_row(file.lines[0])) > 1 and not (file.options.format and is_number(file.lines[0])):
        _read_row(file, tally)
    elif file.options.format:
        _read_counts(file, tally)
    else:
        # One column, which has yet to show whether it is names or counts.
        reader = RowReader(tally)
        for block in file.uncommented_blocks():
            reader.read((number, [line]) for number, line in block.numbered())
        tally.format = "lines" if tally.is_trace else "counts"


def _row(line: str) -> list[str]:
    line = _WRAPPING.sub("", line.replace('"', "")).strip().rstrip(",")
    if ";" in line:
        separator = r"\s*;\s*"
    elif re.search(r"\d\s+\d", line):
        separator = r"\s+"
    else:
        separator = r"\s*,\s*"
    return re.split(separator, line)


def _read_row(file: InputFile, tally: Tally) -> None:
    """Reads counts that stand in one row.

    It is read whole, since one line of a big library's counts is past the limit on lines.
    """
    lines = source.whole(part.encode() for part in file.texts()).decode().splitlines()
    data = [line for line in lines if line.strip() and not line.lstrip().startswith(("#", "%"))]
    if len(data) != 1:
        raise InputError("it starts with one long row of numbers, but has more. Save a single vector of counts.")
    row = _row(data[0])
    tally.unit = "entry"
    values = Values(row[:SAMPLE_ROWS])
    if tally.sink and not values.has_fractions and not file.options.format:
        tally.is_trace = True
        tally.columns = {"name": "the row"}
        tally.add_requests(row)
        return
    if not (file.options.format or values.has_fractions or values.falls or values.distinct_share() > _DISTINCT_COUNTS):
        raise InputError(
            "a bare row of numbers could be counts, or requests. Say --format counts, or put one name on each line."
        )
    tally.columns = {"count": "the row"}
    for position, count in enumerate(row, 1):
        tally.add_row(position, str(position), count)


def _read_counts(file: InputFile, tally: Tally) -> None:
    rows: Iterator[tuple[int, str]] = (row for block in file.uncommented_blocks() for row in block.numbered())
    files = 0
    tally.columns = {"count": "the whole line"}
    for position, (number, line) in enumerate(rows):
        if position == 0 and not is_number(line) and line.strip().casefold() != "na":
            tally.columns = {"count": line.strip()}
        else:
            files += 1
            tally.add_row(number, str(files), line)
