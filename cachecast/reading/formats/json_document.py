"""One JSON document: counts by name, or a list that may lie deep in an API's answer."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from cachecast.reading.columns.cells import cell_of, is_number
from cachecast.reading.columns.headings import is_heading, role_of
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats.json_records import OPENING, JsonObject, Records, as_text, parse
from cachecast.reading.sources import source
from cachecast.reading.sources.file import File
from protocol.errors import InputError

NAMES = ("json",)


class _Candidate(NamedTuple):
    merit: float
    path: str
    content: Any


def recognises(file: File) -> bool:
    return bool(OPENING.match(file.sample)) or ".json" in file.suffixes


def read(file: File, tally: Tally) -> None:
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
        Records(tally).read(enumerate(content, 1))


def _choose(found: list[_Candidate], wanted: str | None) -> _Candidate:
    top = max(candidate.merit for candidate in found)
    best = [c for c in found if wanted in (c.path, c.path.rpartition(".")[2])] or [c for c in found if c.merit == top]
    if len(best) > 1:
        paths = " or ".join(repr(candidate.path[:60]) for candidate in best[:12])
        raise InputError(f"the counts could be under {paths}. Pick one with --sheet.")
    return best[0]


def _candidates(node: Any, path: str) -> Iterator[_Candidate]:
    """Everything in the document that could be the table, with how much it looks like one."""
    if isinstance(node, list):
        merit = _merit(node)
        yield _Candidate(merit, path, node)
        if merit < 4 and all(isinstance(item, dict) for item in node):
            # One record for each day or site, each with a list of its own, is one table in parts.
            for key in dict.fromkeys(
                key for item in node[:100] for key, inner in item.items() if isinstance(inner, list | dict)
            ):
                parts = [item[key] for item in node if isinstance(item.get(key), list | dict)]
                joined = [row for part in parts for row in (part if isinstance(part, list) else [part])]
                found = _candidates(parts[0] if len(node) == 1 else joined, f"{path}.{key}".lstrip("."))
                is_own_table = len(node) == 1 or isinstance(parts[0], list)
                yield from (c for c in found if c.merit >= 3.5 and (is_own_table or c.content is not joined))
        return
    inner = {key: value for key, value in node.items() if isinstance(value, list | dict)}
    if not inner:
        is_counts = all(value is None or is_number(cell_of(value)) for value in node.values())
        yield _Candidate(1.0 * is_counts + (len(node) > 5 and is_counts), path, node)
    elif frame := _frame(node, inner):
        yield _Candidate(4, path, frame)
    else:
        for key, value in inner.items():
            yield from _candidates(value, f"{path}.{key}".lstrip("."))


def _merit(items: list[Any]) -> float:
    first = items[0] if items else None
    if isinstance(first, dict):
        cells = [
            *first.items(),
            *(pair for inner in first.values() if isinstance(inner, dict) for pair in inner.items()),
        ]
        roles = {role_of(key) for key, value in cells if not isinstance(value, list | dict)}
        return 2.6 + 0.9 * bool(roles & {"name", "thing", "id"}) + 0.5 * ("count" in roles)
    if isinstance(first, list):
        return 3.5 if any(isinstance(cell, int | float) for cell in first) else 2.5
    return -1 if not items else 1.5 + 0.6 * (len(items) > 5)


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
        if (
            any(role_of(key) in ("name", "thing") and is_heading(key) for key in inner)
            and len({frozenset(part) for part in parts}) == 1
        ):
            return [{key: part.get(row) for key, part in inner.items()} for row in parts[0]]
        if len({frozenset(part) for part in parts}) < len(parts):
            return [{"name": name, **part} for name, part in node.pairs if isinstance(part, dict)]
    elif all(
        isinstance(part, list) and len(part) == len(parts[0]) and not any(isinstance(x, dict) for x in part)
        for part in parts
    ):
        return [dict(zip(inner, row, strict=True)) for row in zip(*parts, strict=True)]
    return None
