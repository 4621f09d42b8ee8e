"""The one way in for popularity and traces: finds a file's format and hands it to that format's reader."""

import logging
import os
import re
import unicodedata
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np

from controller.popularity import binary, delimited, lines, records, source, text
from controller.popularity.cells import cell_of, is_number, name_of
from controller.popularity.source import Progress
from controller.popularity.table import Popularity
from controller.popularity.tally import Options, RequestSink, Tally, check_room
from protocol.arrays import IntArray
from protocol.errors import InputError

log = logging.getLogger("cachecast.popularity")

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

PathLike: TypeAlias = str | os.PathLike[str]
# Any also admits an array or a pandas Series, without importing pandas.
PopularityLike: TypeAlias = Popularity | PathLike | Mapping[Any, float] | Sequence[Any] | Any


@dataclass(frozen=True)
class Trace:
    """Requests in time order, as positions in `names`."""

    names: list[str]
    requests: IntArray


def read_popularity(
    source: PopularityLike,
    *,
    name_column: str | None = None,
    count_column: str | None = None,
    time_column: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Popularity:
    """Read a table or a trace from a path (`-` is standard input), a mapping, a sequence or a Series.

    The keywords settle what a file leaves open. Skipped rows are logged as warnings.
    """
    if isinstance(source, Popularity):
        return source
    if not isinstance(source, str | os.PathLike):
        return _from_object(source)
    options = Options(
        name_column=name_column,
        count_column=count_column,
        time_column=time_column,
        format=format,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    popularity, tally = count_file(source, options)
    warn(source, tally)
    return popularity


def count_file(path: PathLike, options: Options, progress: Progress | None = None) -> tuple[Popularity, Tally]:
    tally = Tally(options)
    with _blaming(path):
        _read(os.fspath(path), tally, progress, _HEAD_BYTES)
        return tally.popularity(), tally


def stream_requests(path: PathLike, options: Options, sink: RequestSink) -> Tally:
    """Pass requests on as soon as they arrive, as from `tail -f`."""
    tally = Tally(options, sink)
    with _blaming(path):
        _read(os.fspath(path), tally, None, 1 if path == "-" else _HEAD_BYTES)
    warn(path, tally)
    return tally


def read_trace(path: PathLike, options: Options, progress: Progress | None = None) -> Trace:
    positions: dict[str, int] = {}
    requests, times = array("q"), array("d")

    def keep(names: list[str], batch_times: list[float] | None) -> None:
        for name in names:
            name = unicodedata.normalize("NFC", name)
            if name not in positions:
                check_room(name, len(positions))
            requests.append(positions.setdefault(name, len(positions)))
        times.extend(batch_times or ())

    tally = Tally(options, keep)
    with _blaming(path):
        _read(os.fspath(path), tally, progress, _HEAD_BYTES)
        warn(path, tally)
        if not requests:
            raise InputError("it has no requests. Give a trace with one request a row.")
    order = np.argsort(times, kind="stable") if times else slice(None)
    return Trace(list(positions), np.array(requests)[order])


def warn(path: PathLike, tally: Tally) -> None:
    for remark in tally.remarks():
        log.warning("%s: %s", path, remark)


@contextmanager
def _blaming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None


def _read(path: str, tally: Tally, progress: Progress | None, head_bytes: int) -> None:
    options = tally.options
    named = {name.casefold(): name for name in FORMATS}.get((options.format or "").casefold())
    if options.format and not named:
        raise InputError(f"--format {options.format!r} is unknown. Use one of {', '.join(FORMATS)}.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal is a point or a comma, not {options.decimal!r}.")
    head, chunks = source.peek(source.read_chunks(path, progress), head_bytes)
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


def _from_object(values: Any) -> Popularity:
    if hasattr(values, "columns"):
        raise InputError("A data frame has several columns. Pass one, as frame.set_index('name')['count'].")
    try:
        labelled = hasattr(values, "items")
        pairs = list(values.items()) if labelled else list(enumerate(values, 1))
    except TypeError:
        raise InputError(f"A {type(values).__name__} is no popularity. Give a path, mapping or sequence.") from None
    tally = Tally(Options())
    tally.unit = "entry"
    if not isinstance(values, Mapping) and pairs and all(isinstance(value, str) for _, value in pairs):
        tally.add_requests([name.strip() for _, name in pairs])
        return tally.popularity()
    if not labelled and all(isinstance(pair, tuple | list) and len(pair) == 2 for _, pair in pairs):
        pairs = [pair for _, pair in pairs]
    for position, (name, count) in enumerate(pairs, 1):
        cell = float(count) if isinstance(count, Real) else "" if str(count) == "<NA>" else cell_of(count)
        tally.add_row(position, name_of(cell_of(name)), cell)
    with _blaming("popularity"):
        popularity = tally.popularity()
    warn("popularity", tally)
    return popularity
