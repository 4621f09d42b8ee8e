"""Finds a file's format, and hands it to that format's reader."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import PurePath

from controller.popularity.reading import source, text
from controller.popularity.reading.cells import is_number
from controller.popularity.reading.formats import delimited
from controller.popularity.reading.formats import json_document as records
from controller.popularity.reading.formats import names as lines
from controller.popularity.reading.formats import workbook as binary
from controller.popularity.reading.source import Progress
from controller.popularity.reading.tally import Options, Tally
from protocol.errors import InputError

FORMATS = ("csv", "tsv", "xlsx", "json", "jsonl", "uniq", "npy", "lines", "counts", "log", "oracleGeneral")
_BY_SUFFIX = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl", ".oraclegeneral": "oracleGeneral"}
_LINE_READERS = {
    "jsonl": records.read_lines,
    "uniq": lines.read_uniq,
    "lines": lines.read_names,
    "counts": lines.read_counts,
    "column": lines.read_column,
    "log": lines.read_log,
}
_HEAD_BYTES = 256 << 10


def read(path: str, tally: Tally, progress: Progress | None, *, live: bool = False) -> None:
    """A `live` source is judged by what it has sent so far, since more may be long in coming."""
    options = tally.options
    named = {name.casefold(): name for name in FORMATS}.get((options.format or "").casefold())
    if options.format and not named:
        raise InputError(f"--format {options.format!r} is unknown. Use one of {', '.join(FORMATS)}.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal is a point or a comma, not {options.decimal!r}.")
    head, chunks = source.peek(source.read_chunks(path, progress), 1 if live else _HEAD_BYTES)
    suffixes = [suffix.casefold() for suffix in PurePath(path).suffixes]
    by_name = next((_BY_SUFFIX[suffix] for suffix in suffixes[-3:] if suffix in _BY_SUFFIX), None)
    tally.format = named or _binary_format(head, options, by_name) or ""
    if tally.format == "xlsx":
        binary.read_workbook(source.whole(chunks), tally)
    elif tally.format == "npy":
        binary.read_array(source.whole(chunks), tally)
    elif tally.format == "oracleGeneral":
        binary.read_oracle(chunks, tally)
    else:
        _read_text(head, chunks, tally, by_name, ".csv" in suffixes)


def _binary_format(head: bytes, options: Options, by_name: str | None) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK\x03\x04"):
        return "xlsx"
    if b"\0" in head and binary.is_oracle(head):
        return "oracleGeneral"
    if (
        not re.search(rb"[\x01-\x08\x0e-\x19]", head[:4096])
        or b"\0" not in head[:4096]
        or options.encoding
        or text.marked_encoding(head)
    ):
        return None
    if by_name == "oracleGeneral":
        return by_name
    raise InputError("it is binary, and not xlsx, npy or oracleGeneral. Export it as CSV.")


def _read_text(head: bytes, chunks: Iterator[bytes], tally: Tally, by_name: str | None, is_csv: bool) -> None:
    decoder = text.Decoder(head, tally.options.encoding)
    texts, start = decoder.decode(chunks), ""
    while "\n" not in start.lstrip() and len(start) < _HEAD_BYTES and (more := next(texts, None)) is not None:
        start += more
    texts, sample = chain([start], texts), start[:_HEAD_BYTES].replace("\r\n", "\n").replace("\r", "\n")
    sample = sample[: sample.rfind("\n") + 1] if len(start) > _HEAD_BYTES and "\n" in sample else sample
    tally.format = tally.format or _text_format(sample, by_name, is_csv)
    if tally.format == "json":
        records.read_document(source.whole(part.encode() for part in texts).decode(), tally)
    elif tally.format in _LINE_READERS:
        _LINE_READERS[tally.format](text.blocks(texts), tally)
        tally.format = tally.format if tally.format != "column" else "lines" if tally.is_trace else "counts"
    else:
        delimiter = "\t" if tally.format == "tsv" else delimited.find_delimiter(sample)
        fallback = "," if tally.options.format else delimited.NO_DELIMITER
        delimited.read(text.blocks(texts), delimiter or fallback, tally)
    tally.encoding = decoder.encoding
    if decoder.guessed:
        tally.notes.append(f"some bytes are not UTF-8; read it as {decoder.encoding}, which --encoding changes")


def _text_format(sample: str, by_name: str | None, is_csv: bool) -> str:
    first = [line for line in sample.split("\n", 200)[:200] if line.strip()]
    if kind := records.kind_of(sample) or (by_name if by_name in ("json", "jsonl") else None):
        return "jsonl" if by_name == "jsonl" and not sample.lstrip().startswith("[") else kind
    if not first:
        return "lines"
    if lines.is_log(first):
        return "log"
    if lines.is_uniq(first):
        return "uniq"
    if delimiter := delimited.find_delimiter(sample):
        return "tsv" if delimiter == "\t" else "csv"
    if is_csv:
        return "csv"
    return "column" if sum(map(is_number, first)) > len(first) / 2 - 1 else "lines"
