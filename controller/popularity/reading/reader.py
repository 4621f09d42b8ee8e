"""The one way in for popularity and traces, from a file or from Python objects."""

import logging
import os
import unicodedata
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from controller.popularity.reading import formats
from controller.popularity.reading.cells import cell_of, name_of
from controller.popularity.reading.source import Progress
from controller.popularity.reading.tally import Options, RequestSink, Tally, check_room
from controller.popularity.table import Popularity
from protocol.arrays import IntArray
from protocol.errors import InputError

log = logging.getLogger("cachecast.popularity")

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
        formats.read(os.fspath(path), tally, progress)
        return tally.popularity(), tally


def stream_requests(path: PathLike, options: Options, sink: RequestSink) -> Tally:
    """Pass requests on as soon as they arrive, as from `tail -f`."""
    tally = Tally(options, sink)
    with _blaming(path):
        formats.read(os.fspath(path), tally, None, live=path == "-")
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
        formats.read(os.fspath(path), tally, progress)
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
