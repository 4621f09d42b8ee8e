"""What a file of positions, losses, gains or an array holds, by way of the sources and formats of any other file."""

import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cachecast.reading.columns.cells import name_of
from cachecast.reading.formats import matlab, npy, octave, parquet, workbook
from cachecast.reading.options import Options
from cachecast.reading.sources import source
from cachecast.reading.sources.file import InputFile
from controller.delivery.topology import MAX_LINKS
from protocol.errors import InputError

# The cells of each line that has any, with its number.
Rows: TypeAlias = list[tuple[int, list[str]]]

# A full matrix may have labels too.
MAX_VALUES = MAX_LINKS + MAX_LINKS // 20
MAX_LINES = 1_000_000
_MOST_MEMBERS = 100
_NAMES_LISTED = 12
_TABLE_SUFFIXES = {".csv", ".tsv", ".json", ".geojson", ".kml", ".xlsx", ".ods", ".mat", ".npy", ".tex", ".parquet"}
# Markdown's fences, and the line with which Excel names its delimiter.
_WRAPPING = re.compile(r"^(```\w*|\"?sep=.\"?)[ \t]*$", re.M)
_PART = re.compile(r"(?P<before>.*?)[_.]?(?P<part>real|re|imag|im)(?:[_.](?P<after>.*))?", re.I)
_PARTS_VALUES = np.isin(np.arange(256), list(b" \t\r\n,;|[]"))


@dataclass(frozen=True)
class Contents:
    """Exactly one of the first three is set. `member` is a ::NAME that is left for the reader of the text."""

    array: NDArray[Any] | None = None
    rows: Rows | None = None
    text: str | None = None
    member: str | None = None


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Contents]:
    """Errors inside the block are given the file's name."""
    try:
        yield _contents(*source.split_member(os.fspath(path)))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _contents(path: str, wanted: str | None) -> Contents:
    members = []
    for stream in source.streams(path):
        if not stream.member:
            return _of_file(InputFile(stream, Options()), wanted)
        members.append(stream.member)
        if len(members) > _MOST_MEMBERS:
            break
    if not members:
        raise InputError("it is empty.")
    if all(member.endswith(".npy") for member in members) and len(members) <= _MOST_MEMBERS:
        return _of_npz(path, wanted)
    return _of_archive(path, members, wanted)


def _of_npz(path: str, wanted: str | None) -> Contents:
    arrays = {}
    for stream in source.streams(path, member=wanted):
        array = _numbers_in(InputFile(stream, Options()))
        if array is not None:
            arrays[stream.member.removesuffix(".npy")] = array
    return Contents(array=_the_array(arrays, wanted))


def _of_archive(path: str, members: list[str], wanted: str | None) -> Contents:
    named = [member for member in members if source.is_named(member, wanted)]
    tables = [member for member in members if PurePosixPath(member).suffix.casefold() in _TABLE_SUFFIXES]
    chosen = _the_one(named or tables or members, "files")
    for stream in source.streams(path):
        if stream.member == chosen:
            return _of_file(InputFile(stream, Options()), None if named else wanted)
    raise InputError("it changed while it was being read.")


def _numbers_in(file: InputFile) -> NDArray[Any] | None:
    """An archive of arrays may hold a pickled note beside them, which is passed over unopened."""
    return None if b"'|O'" in file.head[:200] else npy.array_in(file)


def _the_one(names: list[str], what: str) -> str:
    if len(names) != 1:
        listed = ", ".join(map(repr, names[:_NAMES_LISTED]))
        raise InputError(f"it has several {what}: {listed}. Pick one as FILE::NAME, such as FILE::{names[0]}.")
    return names[0]


def _of_file(file: InputFile, wanted: str | None) -> Contents:
    if npy.recognises(file):
        return Contents(array=_the_array({"": npy.array_in(file)}, wanted))
    if workbook.recognises(file):
        sheets = {
            name: [(line, list(map(name_of, cells))) for line, cells in rows if any(map(name_of, cells))]
            for name, rows in workbook.sheets_in(file, wanted).items()
        }
        numeric = [name for name, rows in sheets.items() if any(re.match(r"-?\d", c) for _, row in rows for c in row)]
        if not numeric:
            raise InputError("no sheet of it has any numbers.")
        return Contents(rows=_without_empty_columns(sheets[_the_one(numeric, "sheets")]))
    if parquet.recognises(file):
        return Contents(rows=parquet.rows_in(file, MAX_VALUES))
    if matlab.recognises(file):
        return Contents(array=_the_array(matlab.variables_in(file), wanted))
    if file.is_binary:
        raise InputError("it is binary, and not a workbook, Parquet, .npy or .mat. Save it as one of those, or as CSV.")
    if octave.recognises(file):
        return Contents(array=_the_array(octave.variables_in(file), wanted))
    return Contents(text=_text_of(file), member=wanted)


def _without_empty_columns(rows: Rows) -> Rows:
    used = [at for at in range(max(len(row) for _, row in rows)) if any(any(row[at : at + 1]) for _, row in rows)]
    return [(line, [row[at] if at < len(row) else "" for at in used]) for line, row in rows]


def _the_array(variables: dict[str, NDArray[Any]], wanted: str | None) -> NDArray[Any]:
    """The order of the names never decides."""
    variables = _with_parts_joined(variables)
    if wanted is not None:
        found = [name for name in variables if wanted in (name, name.rpartition(".")[2], f"{name}.npy")]
        if not found:
            raise InputError(f"it has nothing named {wanted!r}, but {', '.join(map(repr, variables)) or 'nothing'}.")
        return variables[wanted if wanted in found else _the_one(found, "matrices")]
    numbers = {name: value for name, value in variables.items() if value.dtype.kind != "U"} or variables
    arrays = {name: value for name, value in numbers.items() if value.size > 1} or numbers
    # A saved workspace may have vectors beside its matrix.
    matrices = {name: value for name, value in arrays.items() if value.squeeze().ndim > 1} or arrays
    if not matrices:
        raise InputError("it has no plain matrix, and tables, cells and other objects cannot be read. Save one alone.")
    return matrices[_the_one(list(matrices), "matrices")]


def _with_parts_joined(variables: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The variables, with a pair such as `H_real` and `H_imag` joined into the one complex `H`."""
    parts: dict[str, dict[str, str]] = {}
    for name in variables:
        if found := _PART.fullmatch(name):
            parts.setdefault(found["before"] + (found["after"] or ""), {})[found["part"][:2].casefold()] = name
    joined = dict(variables)
    for stem, names in parts.items():
        real, imaginary = (variables.get(names.get(part, "\0")) for part in ("re", "im"))
        if real is None or imaginary is None or real.shape != imaginary.shape or stem in variables:
            continue
        if real.dtype.kind in "iuf" and imaginary.dtype.kind in "iuf":
            del joined[names["re"]], joined[names["im"]]
            joined[stem or "complex"] = real + 1j * imaginary
    return joined


def _text_of(file: InputFile) -> str:
    """Values and lines are counted as they come, so that a file which is too large is refused before it is parsed."""
    parts = []
    values = 0
    lines = 0
    size = 0
    # JSON may have a line for each value, and our own has its positions after the losses.
    is_json = file.sample.lstrip().startswith(("{", "["))
    is_past_losses = False
    for part in file.texts():
        counted, mark, _ = part.partition('"users"') if is_json and values else (part, "", "")
        is_between = _PARTS_VALUES[np.frombuffer(counted.encode(errors="replace"), np.uint8)]
        values += 0 if is_past_losses else int((is_between[:-1] > is_between[1:]).sum())
        is_past_losses |= bool(mark)
        lines += 0 if is_json else part.count("\n")
        size += len(part)
        if values > MAX_VALUES or lines > MAX_LINES or size > source.MAX_DOCUMENT_BYTES:
            raise InputError(
                f"it is over the limit of {MAX_LINKS:,} values, {MAX_LINES:,} lines or "
                f"{source.MAX_DOCUMENT_BYTES >> 20} MiB. Use fewer users."
            )
        parts.append(part)
    text = "".join(parts).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return _WRAPPING.sub("", text)
