"""One JSON document: counts by name, or a list that may lie deep in an API's answer."""

import json
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

from cachecast.reading.columns.cells import cell_of, is_number
from cachecast.reading.columns.headings import NAME_ROLES, is_heading, role_of
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats.json_records import OPENING, JsonObject, RecordRows, as_text, parse
from cachecast.reading.sources import source
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError

NAMES = ("json",)

_PATHS_LISTED = 12
_RECORDS_SAMPLED = 100
# Up to so many values could be a document's own settings.
_FEW_VALUES = 5


class _Merit(IntEnum):
    """How much a part of a document looks like the table, least first."""

    EMPTY = 0
    OTHER_OBJECT = 1
    FEW_COUNTS = 2
    SHORT_LIST = 3
    MANY_COUNTS = 4
    LONG_LIST = 5
    ROWS_OF_TEXT = 6
    RECORDS = 7
    RECORDS_WITH_COUNTS = 8
    # Records with names, or rows with numbers.
    LIKELY = 9
    # Records with both names and counts, or a data frame.
    SURE = 10


class _Candidate(NamedTuple):
    merit: _Merit
    path: str
    content: Any


def recognises(file: InputFile) -> bool:
    return bool(OPENING.match(file.sample)) or ".json" in file.suffixes


def read(file: InputFile, tally: Tally) -> None:
    try:
        document = parse(source.whole(part.encode() for part in file.texts()).decode())
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON ({error.msg}). Mend it.") from None
    if not isinstance(document, list | dict):
        raise InputError("the JSON is a lone value. Give an object of counts, or a list of records.")
    tally.unit = "record"
    tally.customary_marks = {",": "."}
    _, path, content = _choose(list(_candidates(document, "")), file.options.sheet)
    tally.columns = {"list": path} if path else {}
    if isinstance(content, JsonObject):
        tally.columns |= {"name": "the keys", "count": "the values"}
        for number, (name, count) in enumerate(content.pairs, 1):
            tally.add_row(number, as_text(name).strip(), cell_of(count))
    elif content and all(isinstance(value, str) for value in content):
        tally.is_trace = True
        tally.columns["name"] = "the list"
        tally.add_requests([name for value in content if (name := as_text(value).strip())])
    else:
        RecordRows(tally).read(enumerate(content, 1))


def _choose(found: list[_Candidate], wanted: str | None) -> _Candidate:
    top = max(candidate.merit for candidate in found)
    best = [c for c in found if wanted in (c.path, c.path.rpartition(".")[2])] or [c for c in found if c.merit == top]
    if len(best) > 1:
        paths = " or ".join(repr(candidate.path[:60]) for candidate in best[:_PATHS_LISTED])
        raise InputError(f"the counts could be under {paths}. Pick one with --sheet.")
    return best[0]


def _candidates(node: Any, path: str) -> Iterator[_Candidate]:
    """Everything in the document that could be the table, with how much it looks like one."""
    if isinstance(node, list):
        merit = _merit(node)
        yield _Candidate(merit, path, node)
        if merit < _Merit.SURE and all(isinstance(item, dict) for item in node):
            yield from _candidates_in_records(node, path)
        return
    inner = {key: value for key, value in node.items() if isinstance(value, list | dict)}
    if not inner:
        yield _Candidate(_merit_of_flat(node), path, node)
    elif frame := _frame(node, inner):
        yield _Candidate(_Merit.SURE, path, frame)
    else:
        for key, value in inner.items():
            yield from _candidates(value, f"{path}.{key}".lstrip("."))


def _candidates_in_records(records: list[JsonObject], path: str) -> Iterator[_Candidate]:
    """The tables that a list of records could hold.

    One record for each day or site, each with a list of its own, is one table in parts.
    """
    sample = records[:_RECORDS_SAMPLED]
    keys = dict.fromkeys(key for record in sample for key, inner in record.items() if isinstance(inner, list | dict))
    for key in keys:
        parts = [record[key] for record in records if isinstance(record.get(key), list | dict)]
        joined = [row for part in parts for row in (part if isinstance(part, list) else [part])]
        is_own_table = len(records) == 1 or isinstance(parts[0], list)
        for candidate in _candidates(parts[0] if len(records) == 1 else joined, f"{path}.{key}".lstrip(".")):
            if candidate.merit >= _Merit.LIKELY and (is_own_table or candidate.content is not joined):
                yield candidate


def _merit_of_flat(node: JsonObject) -> _Merit:
    if not all(value is None or is_number(cell_of(value)) for value in node.values()):
        return _Merit.OTHER_OBJECT
    return _Merit.MANY_COUNTS if len(node) > _FEW_VALUES else _Merit.FEW_COUNTS


def _merit(items: list[Any]) -> _Merit:
    if not items:
        return _Merit.EMPTY
    first = items[0]
    if isinstance(first, dict):
        return _merit_of_record(first)
    if isinstance(first, list):
        return _Merit.LIKELY if any(isinstance(cell, int | float) for cell in first) else _Merit.ROWS_OF_TEXT
    return _Merit.LONG_LIST if len(items) > _FEW_VALUES else _Merit.SHORT_LIST


def _merit_of_record(record: dict[str, Any]) -> _Merit:
    nested = [pair for inner in record.values() if isinstance(inner, dict) for pair in inner.items()]
    roles = {role_of(key) for key, value in [*record.items(), *nested] if not isinstance(value, list | dict)}
    if roles.intersection(NAME_ROLES):
        return _Merit.SURE if "count" in roles else _Merit.LIKELY
    return _Merit.RECORDS_WITH_COUNTS if "count" in roles else _Merit.RECORDS


def _frame(node: JsonObject, inner: dict[str, Any]) -> list[Any] | None:
    """The shapes that data frames and reporting APIs write a table in."""
    columns = inner.get("columns", inner.get("columnHeaders"))
    rows = inner.get("data", inner.get("rows", inner.get("values")))
    if isinstance(columns, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        return [[column.get("name", "") if isinstance(column, dict) else column for column in columns], *rows]
    parts = list(inner.values())
    if len(inner) < len(node) or len(inner) < 2:
        return None
    if all(isinstance(part, dict) for part in parts):
        return _frame_of_objects(node, inner)
    if all(_is_column(part, len(parts[0])) for part in parts):
        return [dict(zip(inner, row, strict=True)) for row in zip(*parts, strict=True)]
    return None


def _is_column(part: Any, length: int) -> bool:
    return isinstance(part, list) and len(part) == length and not any(isinstance(cell, dict) for cell in part)


def _frame_of_objects(node: JsonObject, inner: dict[str, Any]) -> list[Any] | None:
    """The rows of a data frame that was saved as objects.

    Each inner object is a column by row label, or else a row by heading.
    """
    parts = list(inner.values())
    sets_of_keys = len({frozenset(part) for part in parts})
    has_column_of_names = any(role_of(key) in ("name", "thing") and is_heading(key) for key in inner)
    if has_column_of_names and sets_of_keys == 1:
        return [{key: part.get(row) for key, part in inner.items()} for row in parts[0]]
    if sets_of_keys < len(parts):
        return [{"name": name, **part} for name, part in node.pairs if isinstance(part, dict)]
    return None
