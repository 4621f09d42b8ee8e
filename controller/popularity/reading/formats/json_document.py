"""JSON and JSON Lines."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from controller.popularity.reading.cells import Cell, cell_of, is_missing, is_number, name_of
from controller.popularity.reading.headings import is_heading, role_of
from controller.popularity.reading.rows import SAMPLE_ROWS, RowReader
from controller.popularity.reading.tally import Tally
from controller.popularity.reading.text import Block
from protocol.errors import InputError

MAX_NESTING = 64
_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|-?\d[\d.eE+-]*\s*(,|\]\s*\Z)))')


class _Object(dict[str, Any]):
    """A JSON object that keeps repeated keys, whose counts add up."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__((key.strip(), value) for key, value in pairs)
        self.pairs = pairs


_DECODER = json.JSONDecoder(object_pairs_hook=_Object)


def kind_of(head: str) -> str | None:
    """`json`, `jsonl`, or None for anything else."""
    if not _OPENING.match(head):
        return None
    first, _, rest = head.strip().partition("\n")
    try:
        record = _parse(first)
    except json.JSONDecodeError:
        return "json"
    lone_record = isinstance(record, dict) and any(
        is_heading(key) and isinstance(value, str) and not is_number(value) and not is_missing(value)
        for key, value in record.items()
    )
    nested = isinstance(record, dict) and any(isinstance(value, list | dict) for value in record.values())
    return "jsonl" if rest or (lone_record and not nested) else "json"


def read_document(text: str, tally: Tally) -> None:
    try:
        document = _parse(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON ({error.msg}). Mend it.") from None
    tally.unit, tally.customary_marks = "record", {",": "."}
    document = _unwrap(document)
    if isinstance(document, _Object):
        for number, (name, count) in enumerate(document.pairs, 1):
            tally.add_row(number, _text(name).strip(), cell_of(count))
    elif not isinstance(document, list):
        raise InputError("the JSON is a lone value. Give an object of counts, or a list of records.")
    elif document and all(isinstance(value, str) for value in document):
        tally.is_trace = True
        tally.add_requests([name for value in document if (name := _text(value).strip())])
    else:
        _Records(tally).read(enumerate(document, 1))


def read_lines(blocks: Iterable[Block], tally: Tally) -> None:
    def parsed(block: Block) -> Iterator[tuple[int, Any]]:
        for number, line in block.numbered():
            try:
                yield number, _parse(line)
            except json.JSONDecodeError:
                tally.skip(number, "not valid JSON")

    records = _Records(tally)
    for block in blocks:
        records.read(parsed(block))


def _parse(text: str) -> Any:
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


def _text(value: str) -> str:
    """JSON can spell half a surrogate pair, which is not text."""
    return (value if value.isascii() else value.encode(errors="replace").decode()).replace("\0", "")


def _unwrap(document: Any) -> Any:
    """Finds the counts or the records inside the shapes that APIs and data frames write."""
    if not isinstance(document, _Object):
        return document
    inner: dict[str, Any] = {key: value for key, value in document.items() if isinstance(value, list | dict)}
    if not inner:
        return document
    if isinstance(columns := inner.get("columns"), list) and isinstance(inner.get("data"), list):
        return [columns, *inner["data"]]
    parts = list(inner.values())
    if len(inner) == len(document) and len(inner) > 1:
        if all(isinstance(part, dict) for part in parts):
            if any(role_of(key) in ("name", "thing") and is_heading(key) for key in inner):
                return [{key: part.get(row) for key, part in inner.items()} for row in parts[0]]
            if len({frozenset(part) for part in parts}) < len(parts):
                return [{"name": name, **part} for name, part in document.pairs]
        elif all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts):
            return [dict(zip(inner, row, strict=True)) for row in zip(*parts, strict=True)]
    lists = [key for key, part in inner.items() if isinstance(part, list) and part]
    counts = [key for key, part in inner.items() if isinstance(part, dict) and _is_counts(part)]
    if len(candidates := lists or counts or list(inner)) != 1:
        keys = " or ".join(repr(key[:40]) for key in candidates[:12])
        raise InputError(f"the counts could be under {keys}. Save the one that you mean as its own file.")
    return _unwrap(inner[candidates[0]])


def _is_counts(part: dict[str, Any]) -> bool:
    return all(value is None or is_number(cell_of(value)) for value in part.values())


class _Records:
    """Turns records into rows, under the keys that the first of them have."""

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.reader: RowReader | None = None
        self.keys: list[str] = []

    def read(self, records: Iterable[tuple[int, Any]]) -> None:
        flat = ((number, _flatten(record)) for number, record in records)
        sample = list(islice(flat, SAMPLE_ROWS))
        if self.reader is None and sample:
            self.keys = list({key: None for _, record in sample for key in record})[:1000]
            keyed = any(isinstance(key, str) and not key.startswith("\0") for key in self.keys)
            self.reader = RowReader(self.tally, has_header=keyed)
            sample[:0] = [(0, {key: key for key in self.keys})] if keyed else []
        if self.reader:
            keys = self.keys
            self.reader.read((number, [row.get(key, "") for key in keys]) for number, row in chain(sample, flat))


def _flatten(record: Any, prefix: str = "") -> dict[str, Cell]:
    if not isinstance(record, dict):
        values = record if isinstance(record, list) else [record]
        return {f"\0{at}": _cell(value) for at, value in enumerate(values)}
    flat: dict[str, Cell] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            flat[_text(prefix + name_of(key)).casefold() if key.isupper() else _text(prefix + key)] = _cell(value)
    return flat


def _cell(value: Any) -> Cell:
    return _text(value) if isinstance(value, str) else cell_of(value)
