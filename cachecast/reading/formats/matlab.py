"""MATLAB's .mat files, versions 4 to 7: numbers, text, and cells and structs of those.

The light libraries for this expand a file before they can be limited, and cannot read MATLAB's own text.
"""

import dataclasses
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from cachecast.reading.columns.rows import RowReader
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats.arrays import read_array
from cachecast.reading.sources import compression
from cachecast.reading.sources.file import File
from cachecast.reading.sources.source import MAX_DOCUMENT_BYTES
from protocol.errors import InputError

NAMES = ("mat",)

_MATRIX = 14
_COMPRESSED = 15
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
_CELL = 1
_STRUCT = 2
_CHAR = 4
_NUMERIC = range(6, 16)
_COMPLEX = 0x800
_VERSION_4_TYPES = "f8", "f4", "i4", "i2", "u2", "u1"
_MAX_DEPTH = 4
_OCTAVE_BINARY = b"Octave-1-"


def recognises(file: File) -> bool:
    head = file.head
    if head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or head.startswith(b"\x89HDF"):
        return True
    if head.startswith(_OCTAVE_BINARY):
        return True
    return _version_4_header(head, 0) is not None


def read(file: File, tally: Tally) -> None:
    read_variables(variables_in(file), tally)


def variables_in(file: File) -> dict[str, Any]:
    if file.head.startswith((b"MATLAB 7.3", b"\x89HDF")) or file.head[124:128] in (b"\0\2IM", b"\2\0MI"):
        raise InputError(
            "it is HDF5, as .mat files of version 7.3 are. Save it again with save('popularity.mat', 'p', '-v7')."
        )
    if file.head.startswith(_OCTAVE_BINARY):
        raise InputError("it is in Octave's own binary format. Save it again with save('-v7', 'popularity.mat', 'p').")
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
    numbers = {name: value for name, value in arrays.items() if value.dtype.kind != "U"}
    wanted = tally.options.sheet or tally.options.count_column
    picked = {name: value for name, value in variables.items() if name == wanted} or numbers or arrays
    if len(picked) != 1:
        choices = " or ".join(map(repr, picked))
        raise InputError(f"the counts could be in {choices}. Pick a plain numeric vector with --sheet.")
    ((name, counts),) = picked.items()
    labels = [
        (label, v)
        for label, v in arrays.items()
        if v.dtype.kind == "U" and v is not counts and v.size == counts.size > 0
    ]
    if len(labels) == 1:
        tally.unit = "entry"
        header = [labels[0][0], name]
        RowReader(tally, has_header=True).read(
            enumerate([["name", "count"], *zip(labels[0][1].ravel().tolist(), counts.ravel().tolist(), strict=True)])
        )
        tally.columns = dict(zip(("name", "count"), header, strict=True))
    else:
        tally.options = dataclasses.replace(tally.options, count_column=None) if wanted == name else tally.options
        read_array(counts, tally)
        tally.columns["variable"] = name


def _version_4_header(data: bytes, at: int) -> tuple[str, int, int, int, int, int] | None:
    for order, machine in ("<", 0), (">", 1):
        if len(data) >= at + 22:
            kind, rows, columns, imaginary, length = struct.unpack_from(order + "5i", data, at)
            name = data[at + 20 : at + 20 + max(0, min(64, length))]
            is_named = name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier()
            if (
                kind // 100 == 10 * machine
                and kind % 100 < 60
                and imaginary in (0, 1)
                and min(rows, columns) >= 0
                and is_named
            ):
                return order, kind % 100, rows, columns, imaginary, length
    return None


def _version_4(data: bytes) -> Iterator[tuple[str, Any]]:
    at = 0
    while header := _version_4_header(data, at):
        order, kind, rows, columns, imaginary, length = header
        values = np.frombuffer(data, order + _VERSION_4_TYPES[kind // 10], rows * columns, at + 20 + length)
        if kind % 10 == 0 and not imaginary:
            yield data[at + 20 : at + 19 + length].decode("latin-1"), values.reshape(columns, rows).T
        at += 20 + length + values.nbytes * (1 + imaginary)


def _version_5(data: bytes) -> Iterator[tuple[str, Any]]:
    order = "<" if data[126:128] == b"IM" else ">"
    budget = compression.Budget(len(data))
    for kind, body in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            size = 8 + struct.unpack(order + "II", inflater.decompress(body, 8))[1]
            budget.spend(size)
            if budget.unpacked > MAX_DOCUMENT_BYTES:
                raise InputError(
                    f"it unpacks to over the limit of {MAX_DOCUMENT_BYTES >> 20} MiB. Save the vector alone."
                )
            kind, body = next(_elements(memoryview(zlib.decompressobj().decompress(body, size)), order))
        if kind == _MATRIX:
            yield from _variables(body, order, "", _MAX_DEPTH)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        # A short element shares its first word between its size and its type.
        start, kind, size, step = (
            (4, kind & 0xFFFF, kind >> 16, 8) if kind >> 16 else (8, kind, size, 8 + size + -size % 8)
        )
        if at + start + size > len(data):
            raise ValueError("it is cut short")
        yield kind, data[at + start : at + start + size]
        at += 8 + size if kind == _COMPRESSED else step


def _variables(matrix: memoryview, order: str, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """The arrays in one matrix, by name. Kinds that cannot be a popularity are passed over."""
    parts = list(_elements(matrix, order)) if depth else []
    if len(parts) < 4:
        return
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    shape = np.frombuffer(parts[1][1], order + "i4" if parts[1][0] == 5 else "u1").tolist()
    name = prefix + bytes(parts[2][1]).decode("latin-1")
    kind = flags & 0xFF
    if kind in _NUMERIC:
        values = np.frombuffer(parts[3][1], order + _TYPES[parts[3][0]])
        if flags & _COMPLEX:
            values = values + 1j * np.frombuffer(parts[4][1], order + _TYPES[parts[4][0]])
        yield name, values.reshape(shape, order="F")
    elif kind == _CHAR:
        codes = np.frombuffer(parts[3][1], order + _TYPES[parts[3][0]])
        text = (
            bytes(codes).decode() if parts[3][0] == 16 else codes.astype("<u4").tobytes().decode("utf-32-le", "replace")
        )
        rows = min(shape[0], len(text))
        yield name, np.array([text[row::rows].strip() for row in range(rows)], dtype=str)
    elif kind == _CELL:
        cells = [value for _, body in parts[3:] for _, value in _variables(body, order, "", depth - 1)]
        if len(cells) == math.prod(shape) and all(cell.size == 1 for cell in cells):
            compression.Budget(len(matrix)).check(len(cells) * max((cell.nbytes for cell in cells), default=0))
            yield name, np.array([cell.item() for cell in cells]).reshape(shape, order="F")
    elif kind == _STRUCT and math.prod(shape) == 1 and len(parts) > 5:
        fields = [field.decode("latin-1") for field in bytes(parts[4][1]).split(b"\0") if field]
        for field, (_, body) in zip(fields, parts[5:], strict=False):
            yield from _variables(body, order, f"{name}.{field}", depth - 1)
