"""What the two JSON formats share: parsing within limits, and records as rows."""

import json
import re
from collections.abc import Iterable
from itertools import chain, islice
from typing import Any

import numpy as np

from cachecast.reading.columns.cells import Cell, cell_of, is_date, is_number, name_of
from cachecast.reading.columns.headings import NAME_ROLES, needed_extras, role_of
from cachecast.reading.columns.rows import SAMPLE_ROWS, RowReader
from cachecast.reading.counting.tally import Tally
from protocol.errors import InputError

MAX_NESTING = 64
OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|-?\d[\d.eE+-]*\s*(,|\]\s*\Z)))')


_MAX_KEYS = 1000
_SHORT_ARRAY = 3


class _ArrayKey(str):
    """The heading of one place in a short array."""


class JsonObject(dict[str, Any]):
    """A JSON object that keeps repeated keys, whose counts add up."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__((key.strip(), value) for key, value in pairs)
        self.pairs = pairs


_DECODER = json.JSONDecoder(object_pairs_hook=JsonObject)


def parse(text: str) -> Any:
    if text.count("[") + text.count("{") > MAX_NESTING:
        # A hostile document is usually deep from the start, so look there before reading it all.
        for part in (text[:10_000], text) if len(text) > 10_000 else (text,):
            bare = re.sub(r'"(?:[^"\\]++|\\.?)*+(?:"|\Z)|[^"\[\]{}]++', "", part, flags=re.S)
            brackets = np.frombuffer(bare.encode(), np.uint8)
            if np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0) > MAX_NESTING:
                raise InputError(f"the JSON is nested over the limit of {MAX_NESTING} deep. Flatten it.")
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError:
        raise
    except ValueError:
        raise InputError("the JSON has a number with thousands of digits. Mend it.") from None


def as_text(value: str) -> str:
    """JSON can spell half a surrogate pair, which is not text."""
    return (value if value.isascii() else value.encode(errors="replace").decode()).replace("\0", "")


class RecordRows:
    """Turns records into rows, under the keys that the first of them have."""

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.reader: RowReader | None = None
        self.keys: list[str] = []

    def read(self, records: Iterable[tuple[int, Any]]) -> None:
        flat = ((number, _flatten(record)) for number, record in records)
        sample = list(islice(flat, SAMPLE_ROWS))
        if self.reader is None and sample:
            self.keys = self._keys_of(sample)
            keyed = any(not key.startswith("\0") for key in self.keys)
            self.reader = RowReader(self.tally, has_header=keyed)
            sample[:0] = [(0, {key: key for key in self.keys})] if keyed else []
        if self.reader:
            keys = self.keys
            self.reader.read((number, [row.get(key, "") for key in keys]) for number, row in chain(sample, flat))

    def _keys_of(self, sample: list[tuple[int, dict[str, Cell]]]) -> list[str]:
        """A place in a short array is a column only where the plain keys leave something out."""
        keys = list({key: None for _, record in sample for key in record})[:_MAX_KEYS]
        plain = [key for key in keys if not isinstance(key, _ArrayKey)]
        chosen = plain + needed_extras(plain, keys, self.tally.options)
        if not any(role_of(key) in NAME_ROLES or _holds_text(key, sample) for key in chosen):
            chosen += [key for key in keys if key not in chosen and _holds_text(key, sample)]
        return chosen


def _holds_text(key: str, sample: list[tuple[int, dict[str, Cell]]]) -> bool:
    cells = (record.get(key, "") for _, record in sample)
    return any(cell != "" and not (is_number(cell) or is_date(cell)) for cell in cells)


def _flatten(record: Any, prefix: str = "") -> dict[str, Cell]:
    if not isinstance(record, dict):
        values = record if isinstance(record, list) else [record]
        return {f"\0{at}": _cell(value) for at, value in enumerate(values)}
    flat: dict[str, Cell] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            flat |= _flatten_array(value, as_text(prefix + key))
        else:
            flat[as_text(prefix + name_of(key)).casefold() if key.isupper() else as_text(prefix + key)] = _cell(value)
    return flat


def _flatten_array(items: list[Any], key: str) -> dict[str, Cell]:
    flat: dict[str, Cell] = {}
    for position, item in enumerate(items if len(items) <= _SHORT_ARRAY else (), 1):
        if isinstance(item, dict) and "value" in item:
            flat |= _flatten(item, f"{key}.{position}.")
        elif not isinstance(item, dict | list):
            flat[_ArrayKey(f"{key}.{position}" if len(items) > 1 else key)] = _cell(item)
    return flat


def _cell(value: Any) -> Cell:
    return as_text(value) if isinstance(value, str) else cell_of(value)
