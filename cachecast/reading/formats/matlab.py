"""MATLAB's .mat files, versions 4 to 7.3: numbers, text, and cells and structs of those.

The light libraries for this expand a file before they can be limited, and cannot read MATLAB's own text.
"""

import dataclasses
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cachecast.reading.columns.rows import RowReader
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats import hdf5
from cachecast.reading.formats.vectors import read_array
from cachecast.reading.sources import compression
from cachecast.reading.sources.file import InputFile
from cachecast.reading.sources.source import MAX_DOCUMENT_BYTES
from protocol.errors import InputError

NAMES = ("mat",)

# The kinds of element, and for those that hold numbers, NumPy's name.
_INT32 = 5
_MATRIX = 14
_COMPRESSED = 15
_UTF8 = 16
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    16: "u1",
    17: "u2",
    18: "u4",
}
# The kinds of matrix.
_CELL = 1
_STRUCT = 2
_CHAR = 4
_NUMERIC = range(6, 16)
_COMPLEX = 0x800
_VERSION_4_TYPES = "f8", "f4", "i4", "i2", "u2", "u1"
_MAX_DEPTH = 4
_OCTAVE_BINARY = b"Octave-1-"
_VERSION_4_HEADER_BYTES = 20
_VERSION_5_HEADER_BYTES = 128
_LONGEST_NAME = 64
_TAG_BYTES = 8


class _Element(NamedTuple):
    kind: int
    body: memoryview

    def numbers(self, order: str) -> "np.ndarray[Any, Any]":
        return np.frombuffer(self.body, order + _TYPES[self.kind])


class _Version4Header(NamedTuple):
    dtype: str
    # It is neither text nor sparse.
    is_plain: bool
    is_complex: bool
    rows: int
    columns: int
    name_bytes: int


def recognises(file: InputFile) -> bool:
    head = file.head
    if head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or head.startswith(b"\x89HDF"):
        return True
    if head.startswith(_OCTAVE_BINARY):
        return True
    return _version_4_header(head, 0) is not None


def read(file: InputFile, tally: Tally) -> None:
    read_variables(variables_in(file), tally)


def variables_in(file: InputFile) -> dict[str, Any]:
    if file.head.startswith((b"MATLAB 7.3", b"\x89HDF")) or file.head[124:128] in (b"\0\2IM", b"\2\0MI"):
        return hdf5.variables_in(file)
    if file.head.startswith(_OCTAVE_BINARY):
        raise InputError("it is in Octave's own binary format. Save it again, with save's option -v7.")
    data = file.whole()
    try:
        variables = dict(_version_4(data) if _version_4_header(data, 0) else _version_5(data))
        # The matrix with no name is MATLAB's own store for tables, strings and other objects.
        return {name: value for name, value in variables.items() if name.partition(".")[0]}
    except InputError:
        raise
    except (struct.error, zlib.error, ValueError, KeyError, IndexError, OverflowError) as error:
        raise InputError(f"not a readable .mat file ({error}). Save it again, with -v7.") from None


def read_variables(variables: dict[str, Any], tally: Tally) -> None:
    variables = {name: value for name, value in variables.items() if value.dtype.kind != "c"}
    if not variables:
        raise InputError(
            "it has no plain array, and tables, strings and other objects cannot be read. Save the counts alone, as "
            "p = T.views; save('popularity.mat', 'p', '-v7'), or use writetable(T, 'popularity.csv')."
        )
    # A saved workspace has its scalars, such as the exponent, beside the vector.
    arrays = {name: value for name, value in variables.items() if value.size > 1} or variables
    wanted = tally.options.sheet or tally.options.count_column
    name = wanted if wanted and wanted in variables else _name_of_counts(arrays)
    counts = variables[name]
    texts = {label: value for label, value in arrays.items() if value.dtype.kind == "U" and value is not counts}
    labels = [label for label, value in texts.items() if value.size == counts.size > 0]
    if len(labels) == 1:
        tally.unit = "entry"
        rows = zip(texts[labels[0]].ravel().tolist(), counts.ravel().tolist(), strict=True)
        RowReader(tally, has_header=True).read(enumerate([["name", "count"], *rows]))
        tally.columns = {"name": labels[0], "count": name}
    else:
        tally.options = dataclasses.replace(tally.options, count_column=None) if wanted == name else tally.options
        read_array(counts, tally)
        tally.columns["variable"] = name


def _name_of_counts(arrays: dict[str, Any]) -> str:
    names = [name for name, value in arrays.items() if value.dtype.kind != "U"] or list(arrays)
    if len(names) != 1:
        choices = " or ".join(map(repr, names))
        raise InputError(f"the counts could be in {choices}. Pick a plain numeric vector with --sheet.")
    return names[0]


def _version_4_header(data: bytes, at: int) -> _Version4Header | None:
    """The decimal digits of its first word are the machine, a zero, the type of number and the kind of matrix."""
    name_at = at + _VERSION_4_HEADER_BYTES
    if len(data) < name_at + len(b"x\0"):
        return None
    for machine, order in enumerate("<>"):
        digits, rows, columns, imaginary, name_bytes = struct.unpack_from(order + "5i", data, at)
        number_type, kind = divmod(digits - 1000 * machine, 10)
        name = data[name_at : name_at + max(0, min(_LONGEST_NAME, name_bytes))]
        is_named = name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier()
        is_sound = 0 <= number_type < len(_VERSION_4_TYPES) and imaginary in (0, 1) and min(rows, columns) >= 0
        if is_named and is_sound:
            return _Version4Header(
                dtype=order + _VERSION_4_TYPES[number_type],
                is_plain=kind == 0,
                is_complex=bool(imaginary),
                rows=rows,
                columns=columns,
                name_bytes=name_bytes,
            )
    return None


def _version_4(data: bytes) -> Iterator[tuple[str, Any]]:
    at = 0
    while header := _version_4_header(data, at):
        name_at = at + _VERSION_4_HEADER_BYTES
        values_at = name_at + header.name_bytes
        values = np.frombuffer(data, header.dtype, count=header.rows * header.columns, offset=values_at)
        next_at = values_at + values.nbytes * (2 if header.is_complex else 1)
        if header.is_complex:
            values = values + 1j * np.frombuffer(
                data, header.dtype, count=len(values), offset=values_at + values.nbytes
            )
        if header.is_plain:
            yield data[name_at : values_at - 1].decode("latin-1"), values.reshape(header.columns, header.rows).T
        at = next_at


def _version_5(data: bytes) -> Iterator[tuple[str, Any]]:
    order = "<" if data[126:128] == b"IM" else ">"
    budget = compression.Budget(len(data))
    for kind, body in _elements(memoryview(data)[_VERSION_5_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            size = _TAG_BYTES + struct.unpack(order + "II", inflater.decompress(body, _TAG_BYTES))[1]
            budget.spend(size)
            if budget.unpacked > MAX_DOCUMENT_BYTES:
                raise InputError(
                    f"it unpacks to over the limit of {MAX_DOCUMENT_BYTES >> 20} MiB. Save the vector alone."
                )
            kind, body = next(_elements(memoryview(zlib.decompressobj().decompress(body, size)), order))
        if kind == _MATRIX:
            yield from _variables(body, order, "", _MAX_DEPTH)


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        is_short = kind > 0xFFFF
        if is_short:
            # Its size and its kind share the first half of the tag, and its body is the second.
            size, kind = divmod(kind, 1 << 16)
            start = at + _TAG_BYTES // 2
        else:
            start = at + _TAG_BYTES
        if start + size > len(data):
            raise ValueError("it is cut short")
        yield _Element(kind, data[start : start + size])
        at += _TAG_BYTES
        if kind == _COMPRESSED:
            at += size
        elif not is_short:
            at += size + -size % _TAG_BYTES


def _variables(matrix: memoryview, order: str, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """The arrays in one matrix, by name. Kinds that cannot be a popularity are passed over."""
    parts = list(_elements(matrix, order)) if depth else []
    if len(parts) < 4:
        return
    its_flags, its_shape, its_name, *content = parts
    flags = struct.unpack_from(order + "I", its_flags.body)[0]
    shape = np.frombuffer(its_shape.body, order + "i4" if its_shape.kind == _INT32 else "u1").tolist()
    name = prefix + bytes(its_name.body).decode("latin-1")
    kind = flags & 0xFF
    if kind in _NUMERIC:
        values = content[0].numbers(order)
        if flags & _COMPLEX:
            values = values + 1j * content[1].numbers(order)
        yield name, values.reshape(shape, order="F")
    elif kind == _CHAR:
        yield name, _rows_of_text(content[0], order, shape[0])
    elif kind == _CELL:
        cells = [value for _, body in content for _, value in _variables(body, order, "", depth - 1)]
        if _are_single_values(cells, math.prod(shape), len(matrix)):
            yield name, np.array([cell.item() for cell in cells]).reshape(shape, order="F")
    elif kind == _STRUCT and math.prod(shape) == 1 and len(content) > 2:
        _, field_names, *members = content
        fields = [field.decode("latin-1") for field in bytes(field_names.body).split(b"\0") if field]
        for field, (_, body) in zip(fields, members, strict=False):
            yield from _variables(body, order, f"{name}.{field}", depth - 1)


def _rows_of_text(characters: _Element, order: str, rows: int) -> "np.ndarray[Any, Any]":
    """The strings of a character matrix, which is stored a column at a time."""
    codes = characters.numbers(order)
    if characters.kind == _UTF8:
        text = bytes(codes).decode()
    else:
        text = codes.astype("<u4").tobytes().decode("utf-32-le", "replace")
    rows = min(rows, len(text))
    return np.array([text[row::rows].strip() for row in range(rows)], dtype=str)


def _are_single_values(cells: list[Any], count: int, stored_bytes: int) -> bool:
    """Whether each cell holds one value.

    As one array each would take as much room as the longest, which must be within the limit on expansion.
    """
    if len(cells) != count or any(cell.size != 1 for cell in cells):
        return False
    compression.Budget(stored_bytes).check(count * max((cell.nbytes for cell in cells), default=0))
    return True
