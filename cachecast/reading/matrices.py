"""A plain array of numbers, such as losses or channel gains, from NumPy, MATLAB, Octave or delimited text."""

import contextlib
import csv
import os
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachecast.reading.formats import matlab, npy, octave
from cachecast.reading.options import Options
from cachecast.reading.sources import source
from cachecast.reading.sources.file import File
from cachecast.reading.sources.text import Decoder
from protocol.errors import InputError

# A spreadsheet's error, such as #DIV/0! or #N/A, starts no comment.
COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//).*")
# Markdown's fences, and the line with which Excel names its delimiter.
_WRAPPING = re.compile(r"^(```\w*|\"?sep=.\"?)[ \t]*$", re.M)
_SPELLINGS = str.maketrans({"−": "-", "∞": "inf"})


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[File]:
    """Errors inside the block are given the file's name."""
    try:
        streams = list(islice(source.streams(os.fspath(path)), 1))
        if not streams:
            raise InputError("it is empty.")
        yield File(streams[0], Options())
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def saved_array(file: File) -> NDArray[Any] | None:
    """The one array of a NumPy, MATLAB or Octave file. None if it is none of those."""
    if npy.recognises(file):
        return npy.array_in(file)
    if matlab.recognises(file):
        variables = matlab.variables_in(file)
    elif file.is_binary:
        raise InputError("it is binary, and neither .npy nor .mat. Save it as one of those, or as CSV.")
    elif octave.recognises(file):
        variables = octave.variables_in(file)
    else:
        return None
    numbers = {name: value for name, value in variables.items() if value.dtype.kind != "U"}
    arrays = {name: value for name, value in numbers.items() if value.size > 1} or numbers
    # A saved workspace may have vectors beside its matrix.
    matrices = {name: value for name, value in arrays.items() if value.squeeze().ndim > 1} or arrays
    if len(matrices) != 1:
        found = ", ".join(map(repr, matrices)) or "none"
        raise InputError(f"it must hold one matrix, and has {found}. Save that alone, as save('file.mat', 'H', '-v7').")
    array: NDArray[Any] = next(iter(matrices.values()))
    return array


def text_of(file: File) -> str:
    data = source.whole(file.chunks) if file.decoder is None else None
    text = "".join(file.texts()) if data is None else "".join(Decoder(data).decode([data]))
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ").rstrip("\x1a")
    return _WRAPPING.sub("", text)


def rows_of(text: str) -> list[tuple[int, list[str]]]:
    """The cells of each line that has any, with its number."""
    numbered = enumerate(text.split("\n"), 1)
    lines = {number: line for number, line in numbered if line.strip(" \t,;") and not _is_comment(line)}
    if not lines:
        raise InputError("it is empty.")
    last = lines[max(lines)].strip().rstrip(";")
    delimiter = next((mark for mark in ";\t|," if mark in last), None)
    if delimiter is None:
        return [(number, [cell.strip("\"'") for cell in line.rstrip("; ").split()]) for number, line in lines.items()]
    try:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines.values()]
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}).") from None
    rows = [[cell.strip() for cell in row] for row in rows]
    # A delimiter at the end of every line is no column.
    while not any(row[-1] for row in rows):
        rows = [row[:-1] or [""] for row in rows]
        if not any(map(any, rows)):
            raise InputError("it is empty.")
    return list(zip(lines, rows, strict=True))


def matrix_of(rows: list[tuple[int, list[str]]]) -> NDArray[Any]:
    """A heading row and a column of labels are passed over, also where pandas has numbered them."""
    first = rows[0][1]
    has_index = len(rows) > 1 and not first[0] and (_are_words(first[1:]) or _count_up(first[1:]))
    is_numbered = len(first) > 1 and first[0] == "0" and _count_up(first)
    if len(rows) > 1 and (has_index or is_numbered or _are_words(first)):
        rows = rows[1:]
    if has_index or (len(rows[0][1]) > 1 and all(row[0] and number_in(row[0]) is None for _, row in rows)):
        rows = [(line, row[1:]) for line, row in rows]
    width = len(rows[0][1])
    matrix = np.empty((len(rows), width))
    for at, (line, row) in enumerate(rows):
        if len(row) != width:
            raise InputError(f"line {line} has {len(row)} values, and line {rows[0][0]} has {width}. Mend it.")
        matrix[at] = [checked_number(cell, line) for cell in row]
    return matrix


def _are_words(cells: list[str]) -> bool:
    return all(number_in(cell) is None for cell in cells)


def _count_up(cells: list[str]) -> bool:
    """From 0, as pandas numbers columns, or from 1, as people do."""
    return any(cells == [str(start + column) for column in range(len(cells))] for start in (0, 1))


def number_in(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell.translate(_SPELLINGS).replace(",", "."))
    except ValueError:
        return None


def checked_number(cell: str, line: int) -> float:
    number = number_in(cell)
    if number is None:
        raise InputError(f"line {line} has {cell[:40]!r}, which is not a number. Mend it.")
    return number


def _is_comment(line: str) -> bool:
    return bool(COMMENT.match(line.lstrip(' \t"')))
