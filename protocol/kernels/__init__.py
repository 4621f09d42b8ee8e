"""Calls a module's inner loops, which are in the C file of the same name. They run without Python's lock."""

import ctypes
import struct
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from protocol.errors import FleetError
from protocol.kernels import compiler

# In C an int is an int64_t, and None is NULL. An array, a list of ints or a record is a pointer.
Argument: TypeAlias = "NDArray[Any] | list[int] | Record | int | None"


class Record:
    """A C struct with these fields in this order. Their names are for the reader. It keeps its arrays alive."""

    def __init__(self, **fields: "NDArray[Any] | int | float | None") -> None:
        self._arrays = fields
        layout = "".join("d" if isinstance(value, float) else "q" for value in fields.values())
        values = (address_of(value) if isinstance(value, np.ndarray) else value or 0 for value in fields.values())
        self.packed = struct.pack(layout, *values)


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
    return [first + row * row_bytes for row in range(len(array))]


class Kernels:
    """The C code trusts its arguments, so the caller checks every size and position first."""

    def __init__(self, module_file: str) -> None:
        self._source = Path(module_file).with_suffix(".c")

    def call(self, name: str, /, **arguments: Argument) -> int:
        """The arguments go in the order of the C function's. As in a `Record`, their names are for the reader."""
        function = getattr(self._library, name)
        function.restype = ctypes.c_int64
        result: int = function(*map(_for_c, arguments.values()))
        return result

    @cached_property
    def _library(self) -> ctypes.CDLL:
        """An install has compiled it already. In a checkout, it is compiled whenever its source has changed."""
        library = self._source.with_name(compiler.library_name(self._source))
        try:
            if not library.exists():
                compiler.build(self._source, library.parent)
            return ctypes.CDLL(str(library))
        except OSError as error:
            raise FleetError(f"Cannot load {library.name}: {error} Install cachecast again, with pip.") from None


def _for_c(argument: Argument) -> object:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(address_of(argument))
    if isinstance(argument, Record):
        return argument.packed
    if isinstance(argument, list):
        return struct.pack(f"{len(argument)}q", *argument)
    return None if argument is None else ctypes.c_int64(argument)
