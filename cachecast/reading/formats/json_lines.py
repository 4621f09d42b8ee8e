"""JSON Lines: one record a line."""

import json
from collections.abc import Iterator
from typing import Any

from cachecast.reading.columns.cells import is_missing, is_number
from cachecast.reading.columns.headings import is_heading
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats import combined_log
from cachecast.reading.formats.json_records import OPENING, RecordRows, parse
from cachecast.reading.sources.file import InputFile
from cachecast.reading.sources.text import Block

NAMES = ("jsonl",)

# A log may open with so many plain lines from the server's start, if this share of all its lines are records.
_OPENING_LINES = 10
_SHARE_OF_RECORDS = 0.6
_LINES_SAMPLED = 50


def recognises(file: InputFile) -> bool:
    if {".jsonl", ".ndjson"} & {*file.suffixes} and not file.sample.lstrip().startswith("["):
        return True
    first = next((line for line in file.lines[:_OPENING_LINES] if line.startswith('{"')), "".join(file.lines[:1]))
    if not OPENING.match(first):
        return False
    if first != file.lines[0]:
        records = sum(line[0] == "{" for line in file.lines)
        if records < _SHARE_OF_RECORDS * len(file.lines) or OPENING.match(file.sample):
            return False
    try:
        record = parse(first)
    except json.JSONDecodeError:
        return False
    if len(file.lines) > 1:
        return True
    is_one_request = file.is_for_requests and '"GET' in first and "[{" not in first.replace(" ", "")
    return isinstance(record, dict) and (is_one_request or _is_flat_record(record))


def _is_flat_record(record: dict[str, Any]) -> bool:
    """A lone object could as well be a document of counts by name."""
    texts = [(key, value) for key, value in record.items() if isinstance(value, str)]
    is_record = any(is_heading(key) and not is_number(value) and not is_missing(value) for key, value in texts)
    is_nested = any(isinstance(value, list | dict) for value in record.values())
    return is_record and not is_nested


def read(file: InputFile, tally: Tally) -> None:
    def parsed(block: Block) -> Iterator[tuple[int, Any]]:
        for number, line in block.numbered():
            try:
                yield number, parse(line)
            except json.JSONDecodeError:
                tally.skip(number, "not valid JSON")

    if key := _wrapped_log(file):
        served = combined_log.start(tally)
        for block in file.blocks():
            for number, record in parsed(block):
                combined_log.add(served, number, str(record.get(key, "")) if isinstance(record, dict) else "")
            served.flush()
        return
    records = RecordRows(tally)
    for block in file.blocks():
        records.read(parsed(block))


def _wrapped_log(file: InputFile) -> str | None:
    """The key under which Docker or a log shipper has put a server's own lines."""
    for line in file.lines[:_LINES_SAMPLED] if not file.options.name_column else ():
        try:
            record = parse(line)
        except json.JSONDecodeError:
            continue
        for key, value in record.items() if isinstance(record, dict) else ():
            if isinstance(value, str) and combined_log.parse(value):
                return str(key)
    return None
