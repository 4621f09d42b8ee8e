"""Reads the types of kernels' parameters, and of their structs' fields, from the C source."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

_DTYPES: dict[str, Any] = {
    "bool": np.bool_,
    "uint8_t": np.uint8,
    "int16_t": np.int16,
    "int32_t": np.int32,
    "uint32_t": np.uint32,
    "int64_t": np.int64,
    "float": np.float32,
    "double": np.float64,
    "Complex": np.complex64,
    "Group": np.complex64,
}
_COMMENT = re.compile(r"/\*.*?\*/", re.S)
_VECTOR = re.compile(r"typedef (\w+) (\w+) __attribute__\(\(vector_size")
_STRUCT = re.compile(r"typedef struct \{([^{}]*)\} (\w+);")
_KERNEL = re.compile(r"^KERNEL (\w+)\((.*?)\) \{", re.S | re.M)
_TYPE_AND_NAMES = re.compile(r"\s*(const )?(\w+) (.*)", re.S)
# A kernel that copies a struct to a local one names its parameter with this prefix.
_OWN_PREFIX = "its_"


class Declared(NamedTuple):
    """A parameter or a field. `stars` is 0 for a value, 1 for a pointer, and 2 for a pointer to pointers."""

    name: str
    kind: str
    stars: int
    is_const: bool
    # None for a struct.
    dtype: np.dtype[Any] | None


@dataclass(frozen=True)
class Declarations:
    kernels: dict[str, list[Declared]]
    structs: dict[str, list[Declared]]


def declarations_in(code: str) -> Declarations:
    code = _COMMENT.sub("", code)
    dtypes = {name: _DTYPES.get(element) for element, name in _VECTOR.findall(code)} | _DTYPES

    def parsed(text: str, separator: str) -> list[Declared]:
        found = []
        for match in filter(None, map(_TYPE_AND_NAMES.fullmatch, text.split(separator))):
            const, kind, declarators = match.groups()
            dtype = np.dtype(dtypes[kind]) if kind in dtypes else None
            for declarator in declarators.split(","):
                name = re.findall(r"\w+", declarator.partition("[")[0])[-1].removeprefix(_OWN_PREFIX)
                found.append(Declared(name, kind, declarator.count("*"), bool(const), dtype))
        return found

    return Declarations(
        kernels={name: parsed(parameters, ",") for name, parameters in _KERNEL.findall(code)},
        structs={name: parsed(fields, ";") for fields, name in _STRUCT.findall(code)},
    )
