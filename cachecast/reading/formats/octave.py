"""Octave's own `save`, which is text: each variable is some lines of `# key: value`, and then its numbers."""

import re
from typing import Any

import numpy as np

from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats import matlab
from cachecast.reading.sources import source
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError

NAMES = ("mat",)

_OPENING = re.compile(r"\s*(?:[#%] Created by Octave.*\s+)?[#%] name: \w+\s*\n[#%] type: ")
_KEY = re.compile(r"^[#%] (\w+): (.*)\n", re.M)
_ELEMENT = "<cell-element>"


def recognises(file: InputFile) -> bool:
    return not file.is_binary and bool(_OPENING.match(file.sample))


def read(file: InputFile, tally: Tally) -> None:
    matlab.read_variables(variables_in(file), tally)


def variables_in(file: InputFile) -> dict[str, Any]:
    """Kinds that cannot be a popularity are passed over. A struct's fields count as variables."""
    text = source.whole(part.encode() for part in file.texts()).decode().replace("\r\n", "\n")
    variables: dict[str, Any] = {}
    cells: dict[str, list[Any]] = {}
    for entry in re.split(r"^[#%] name: ", text, flags=re.M)[1:]:
        name, _, body = entry.partition("\n")
        keys = dict(_KEY.findall(body))
        try:
            value = _value(keys, _KEY.sub("", body))
        except (ValueError, KeyError, IndexError):
            raise InputError(f"its variable {name[:60]!r} is damaged. Save it again.") from None
        if keys.get("type") == "cell":
            cells[name] = []
        elif name == _ELEMENT and cells:
            cells[next(reversed(cells))].append(value)
        elif value is not None:
            variables[name.strip()] = value
    for name, elements in cells.items():
        if elements and all(element is not None and element.size == 1 for element in elements):
            variables[name] = np.array([element.item() for element in elements])
    return variables


def _complex(word: str) -> complex:
    """Octave writes (real,imaginary)."""
    real, _, imaginary = word.strip("()").partition(",")
    return complex(float(real), float(imaginary or 0))


def _value(keys: dict[str, str], body: str) -> "np.ndarray[Any, Any] | None":
    kind = keys["type"].removeprefix("global ")
    if kind.endswith("string"):
        return np.array([line.strip() for line in body.split("\n")[: int(keys.get("elements", 0))]], dtype=str)
    if not kind.endswith(("scalar", "matrix")) or kind.startswith(("sparse", "diagonal", "perm")):
        return None
    words = re.sub(r"\bNA\b", "nan", body).split()
    numbers = np.array([_complex(word) for word in words]) if "complex" in kind else np.array(words, dtype=float)
    if "ndims" in keys:
        dimensions = int(keys["ndims"])
        return numbers[dimensions:].reshape(numbers[:dimensions].real.astype(int).tolist(), order="F")
    return numbers.reshape(int(keys.get("rows", 1)), int(keys.get("columns", 1)))
