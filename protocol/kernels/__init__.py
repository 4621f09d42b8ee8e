"""Calls a module's inner loops, which are in the C file of the same name. They run without Python's lock.

The C source is the one declaration of a kernel: the name and the type of each argument are checked against it.
"""

import ctypes
import operator
import struct
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from protocol.errors import FleetError
from protocol.kernels import compiler
from protocol.kernels.declarations import Declarations, Declared, declarations_in

# None is NULL. A list of ints is for a pointer to int64_t, to pointers, or to structs that have only those.
Argument: TypeAlias = "NDArray[Any] | list[int] | Record | int | float | None"

_WORDS = np.dtype(np.int64)


class Record(NamedTuple):
    """A C struct. It keeps the arrays that it points to alive."""

    kind: str
    packed: bytes
    fields: object


def address_of(array: NDArray[Any]) -> int:
    try:
        # Several times as fast, but only for an array that is contiguous, writable and not empty.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):
        if not array.flags.c_contiguous:
            raise TypeError("a kernel takes only contiguous arrays") from None
        return array.ctypes.data


def row_addresses(array: NDArray[Any]) -> list[int]:
    first = address_of(array)
    row_bytes = array.shape[1] * array.itemsize
    return list(range(first, first + array.nbytes, row_bytes)) if row_bytes else [first] * len(array)


class Kernels:
    """The kernels of one module. The C code trusts sizes and positions, so the caller checks those first."""

    def __init__(self, module_file: str) -> None:
        self._source = Path(module_file).with_suffix(".c")

    def call(self, name: str, /, **arguments: Argument) -> int:
        function = getattr(self._library, name)
        values: list[object] = []
        for declared, value in _paired(self._declared.kernels[name], arguments):
            if not declared.stars:
                values.append(_VALUE_OF[declared.kind](value))
            elif isinstance(value, Record) and value.kind == declared.kind:
                values.append(value.packed)
            elif isinstance(value, list) and declared.is_const and self._takes_words(declared, len(value)):
                values.append(struct.pack(f"{len(value)}q", *value))
            else:
                values.append(self._address(declared, value))
        result: int = function(*values)
        return result

    def record(self, kind: str, /, **fields: "NDArray[Any] | int | float | None") -> Record:
        layout = ""
        values = []
        for declared, value in _paired(self._declared.structs[kind], fields):
            layout += "d" if _is_double(declared) else "q"
            values.append(self._address(declared, value) if declared.stars else _VALUE_OF[declared.kind](value))
        return Record(kind, struct.pack(layout, *values), fields)

    def dtype_of(self, kind: str) -> np.dtype[Any]:
        """The dtype of an array of this struct, in which a pointer is its address."""
        return self._struct_dtypes[kind]

    def _address(self, declared: Declared, value: object) -> int:
        if value is None:
            return 0
        if not isinstance(value, np.ndarray) or not self._takes(declared, value):
            given = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else f"a {type(value).__name__}"
            raise TypeError(f"{declared.name} is a {declared.kind} {'*' * declared.stars}, but was given {given}")
        if not (declared.is_const or value.flags.writeable):
            raise TypeError(f"a kernel writes to {declared.name}, but was given a read-only array")
        return address_of(value)

    def _takes(self, declared: Declared, array: NDArray[Any]) -> bool:
        if declared.stars == 1 and declared.dtype is not None:
            return bool(array.dtype == declared.dtype)
        if array.dtype == _WORDS:
            return self._takes_words(declared, array.size)
        return declared.stars == 1 and bool(array.dtype == self.dtype_of(declared.kind))

    def _takes_words(self, declared: Declared, count: int) -> bool:
        if declared.stars > 1 or declared.dtype is not None:
            return declared.stars > 1 or declared.dtype == _WORDS
        fields = self._declared.structs[declared.kind]
        return count % len(fields) == 0 and declared.kind not in self._structs_with_doubles

    @cached_property
    def _declared(self) -> Declarations:
        return declarations_in(compiler.HEADER.read_text() + self._source.read_text())

    @cached_property
    def _structs_with_doubles(self) -> set[str]:
        return {kind for kind, fields in self._declared.structs.items() if any(map(_is_double, fields))}

    @cached_property
    def _struct_dtypes(self) -> dict[str, np.dtype[Any]]:
        return {
            kind: np.dtype([(field.name, np.float64 if _is_double(field) else np.int64) for field in fields])
            for kind, fields in self._declared.structs.items()
        }

    @cached_property
    def _library(self) -> ctypes.CDLL:
        """The compiled code. An install has built it, and a checkout builds it whenever its source has changed."""
        path = self._source.with_name(compiler.library_name(self._source))
        try:
            if not path.exists():
                compiler.build(self._source, path.parent)
            library = ctypes.CDLL(str(path))
        except OSError as error:
            raise FleetError(f"Cannot load {path.name}: {error} Install cachecast again, with pip.") from None
        for name, parameters in self._declared.kernels.items():
            function = getattr(library, name)
            function.argtypes = [ctypes.c_void_p if each.stars else _C_TYPES[each.kind] for each in parameters]
            function.restype = ctypes.c_int64
        return library


# The only types that are passed by value, or that a struct may have beside pointers.
_C_TYPES = {"int64_t": ctypes.c_int64, "double": ctypes.c_double}
_VALUE_OF: dict[str, Any] = {"int64_t": operator.index, "double": float}


def _is_double(declared: Declared) -> bool:
    return declared.kind == "double" and not declared.stars


def _paired(declarations: list[Declared], given: dict[str, Any]) -> list[tuple[Declared, Any]]:
    pairs = [(declared, given[declared.name]) for declared in declarations if declared.name in given]
    if not len(pairs) == len(declarations) == len(given):
        raise TypeError(f"the C code takes {[declared.name for declared in declarations]}, and not {list(given)}")
    return pairs
