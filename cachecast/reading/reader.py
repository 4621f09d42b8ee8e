"""The one way in for popularity and traces, from files or from Python objects.

Each file goes down one pipeline, with a folder for each step: `sources` unpacks its bytes and makes them text, a
module of `formats` cuts that into rows, `columns` says what they mean, and `counting` adds them up.
"""

import dataclasses
import logging
import os
import unicodedata
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from cachecast.reading import formats
from cachecast.reading.columns import zones
from cachecast.reading.columns.cells import Cell, cell_of, name_of
from cachecast.reading.columns.times import Clock, OtherDateOrder, seconds_since_first
from cachecast.reading.counting import clock_changes
from cachecast.reading.counting.batch import without_port
from cachecast.reading.counting.merging import Merger
from cachecast.reading.counting.plausibility import doubts
from cachecast.reading.counting.tally import Reading, RequestBatch, RequestSink, Tally, check_room
from cachecast.reading.options import Options
from cachecast.reading.sources import source
from cachecast.reading.sources.file import InputFile
from cachecast.reading.sources.source import Progress
from controller.popularity.table import Popularity
from protocol.array_types import FloatArray, IntArray
from protocol.errors import InputError
from protocol.options import given_in

log = logging.getLogger("cachecast.popularity")

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike]
# Any also admits an array or a pandas Series, without importing pandas.
PopularityLike: TypeAlias = Popularity | PathLike | Mapping[Any, float] | Sequence[Any] | Any

MAX_REQUESTS = 200_000_000
_REQUESTS_AT_ONCE = 100_000
_NO_ORDER = (
    "this is a table of counts, but a trace is needed, with requests in order. If its rows are in order, name the "
    "--count-column."
)


@dataclass(frozen=True)
class Trace:
    """Requests in time order, as positions in `names`."""

    names: list[str]
    requests: IntArray
    # By name, where a column of sizes was asked for.
    sizes: IntArray | None = None
    # By request, its seconds since the first, where the trace has times.
    times: FloatArray | None = None
    # By request, its client as a position in `clients`, where those were asked for and are known.
    users: IntArray | None = None
    clients: Sequence[str] = ()
    # What the order is from, in words.
    sorted_by: str = ""


def order_in_words(trace: Trace) -> str:
    if trace.sorted_by:
        return f"The trace's requests are sorted by {trace.sorted_by}. --time-column changes that."
    return "The trace's requests are in the order of its rows, as it has no column of times."


class _RequestLog:
    """Keeps every request, compactly."""

    def __init__(self, *, keeps_clients: bool = False) -> None:
        self._keeps_clients = keeps_clients
        self.clear()

    def clear(self) -> None:
        self.total = 0
        self._positions: dict[str, int] = {}
        self._requests = array("q")
        self._times = array("d")
        self._clients: dict[str, int] = {}
        self._users = array("q")
        # Empty for as long as every row is one request.
        self._repeats = array("q")
        self._begin_file()

    def _begin_file(self) -> None:
        self._first_of_file = len(self._requests)
        self._first_time_of_file = len(self._times)
        self._clients_of_file = array("q")

    def add(self, batch: RequestBatch) -> None:
        names, times, repeats, clients = batch
        if self._keeps_clients:
            known = self._clients
            self._users.extend(
                known.setdefault(without_port(each), len(known)) for each in clients or [""] * len(names)
            )
        self.total += len(names) if repeats is None else sum(repeats)
        _check_requests(self.total)
        if repeats is not None or self._repeats:
            self._repeats.extend([1] * (len(self._requests) - len(self._repeats)))
            self._repeats.extend(repeats or [1] * len(names))
        positions = self._positions
        for name in names:
            name = unicodedata.normalize("NFC", name)
            if name not in positions:
                check_room(name, len(positions))
            self._requests.append(positions.setdefault(name, len(positions)))
        self._times.extend(times or ())
        self._clients_of_file.extend(map(hash, clients if times and clients and any(clients) else ()))

    def end_file(self, tally: Tally) -> None:
        """Mends the times of the file that has just been read, since only its own rows show its order."""
        times = np.array(self._times[self._first_time_of_file :])
        if tally.clock.has_read_text and len(times):
            groups = [np.array(self._requests[self._first_of_file :]), np.array(self._clients_of_file)]
            times, notes = clock_changes.mended(times, [group for group in groups if len(group) == len(times)])
            self._times[self._first_time_of_file :] = array("d", times.tobytes())
            tally.notes += notes + zones.doubts(tally.clock.zone_names)
        self._begin_file()

    def in_time_order(self) -> Trace:
        if 0 < len(self._times) < len(self._requests):
            raise InputError("only some of the files have times, so they cannot be merged. Say --time-column none.")
        order = np.argsort(self._times, kind="stable") if self._times else slice(None)
        repeats = np.array(self._repeats)[order] if self._repeats else 1

        def in_order(values: "array[Any]") -> Any:
            return np.repeat(np.array(values)[order], repeats)

        times = in_order(self._times) if self._times else None
        return Trace(
            names=list(self._positions),
            requests=in_order(self._requests),
            times=seconds_since_first(times) if times is not None and len(times) else None,
            users=in_order(self._users) if self._clients.keys() - {""} else None,
            clients=list(self._clients),
        )


def read_popularity(
    source: PopularityLike,
    *,
    name_column: str | int | None = None,
    count_column: str | int | None = None,
    time_column: str | int | None = None,
    size_column: str | int | None = None,
    host: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    line_pattern: str | None = None,
    name_pattern: str | None = None,
    time_format: str | None = None,
    running_totals: bool = False,
    viewings: float | None = None,
    client_column: str | int | None = None,
    only: str | None = None,
    wide: str | None = None,
) -> Popularity:
    """Read a table, a trace or a server's log.

    `source` is a path, a folder, a glob, a list of `Path`s, or `-` for standard input. It may also be a mapping,
    a sequence or a Series. The keywords settle what a file leaves open, and a column is a heading or a position
    from 1. Skipped rows, and anything that looks like a misreading, are logged as warnings.
    """
    options = Options(**given_in(Options, locals()))
    if isinstance(source, Popularity):
        return source
    if not _is_paths(source):
        return _from_object(source, options)
    popularity, reading = count_file(source, options)
    warn(source, reading)
    return popularity


def count_file(paths: Paths, options: Options, progress: Progress | None = None) -> tuple[Popularity, Reading]:
    merger = _settling_dates(paths, options, lambda clock: _read(paths, Merger(options, clock), None, progress))
    with _blaming(_label(paths)):
        popularity = merger.popularity()
    merger.reading.notes += _doubts(popularity, merger)
    return popularity, merger.reading


def _doubts(popularity: Popularity, merger: Merger) -> list[str]:
    signs = merger.shared.signs.warnings(merger.options, popularity.names, is_trace=merger.reading.is_trace)
    return signs or doubts(popularity, merger.reading)


def _settling_dates(paths: Paths, options: Options, read: Callable[[Clock], Merger]) -> Merger:
    """Reads again from the start if a late date shows that the day and the month are the other way round."""
    clock = Clock(options.time_format)
    while True:
        try:
            merger = read(clock)
        except OtherDateOrder as error:
            if not all(Path(file).is_file() for file in source.expand(_listed(paths))):
                raise
            clock = Clock(options.time_format, error.orders)
        else:
            with _blaming(_label(paths)):
                clock.check_settled()
            return merger


def stream_requests(paths: Paths, options: Options, send: Callable[[list[str]], None]) -> None:
    """Pass requests on as soon as they arrive, as from `tail -f`."""

    def sink(batch: RequestBatch) -> None:
        names = batch.names
        repeats = batch.repeats
        if repeats is None:
            return send(names)
        _check_requests(sum(repeats))
        order = np.repeat(np.arange(len(names), dtype=np.int32), repeats)
        for start in range(0, len(order), _REQUESTS_AT_ONCE):
            send([names[at] for at in order[start : start + _REQUESTS_AT_ONCE].tolist()])
        return None

    warn(paths, _read(paths, Merger(options), sink, None, live=True).reading)


def read_trace(
    trace: Any,
    options: Options,
    progress: Progress | None = None,
    *,
    needs_order: bool = True,
    with_clients: bool = False,
) -> Trace:
    """Reads a trace from files, or from a sequence of names. Without `needs_order`, a table of whole counts will do."""
    log = _RequestLog(keeps_clients=with_clients)
    if not _is_paths(trace):
        Tally(options, log.add).add_requests(_names_in(trace))
        return log.in_time_order()

    def read(clock: Clock) -> Merger:
        log.clear()
        return _read(trace, Merger(options, clock), log.add, progress, needs_order=needs_order, on_end=log.end_file)

    merger = _settling_dates(trace, options, read)
    reading = merger.reading
    with _blaming(_label(trace)):
        if not log.total:
            why = "".join(f"; {remark}" for remark in reading.remarks())
            raise InputError(f"it has no requests{why}. Give a trace with one request a row.")
        found = log.in_time_order()
        columns = [repr(heading) for role, heading in reading.columns.items() if role.startswith("time")]
        sorted_by = "" if found.times is None else " and ".join(columns) or "their times"
        found = dataclasses.replace(found, sizes=merger.sizes_of(found.names), sorted_by=sorted_by)
    if needs_order:
        counts = np.bincount(found.requests, minlength=len(found.names))
        reading.notes += _doubts(Popularity(found.names, counts.astype(float)), merger)
    if options.size_column and not needs_order:
        reading.notes.append("requests are served from the library's own files, so --size-column is not used")
    warn(trace, reading)
    return found


def warn(paths: Paths, reading: Reading) -> None:
    for remark in reading.remarks():
        log.warning("%s: %s", _label(paths), remark)


def _read(
    paths: Paths,
    merger: Merger,
    sink: RequestSink | None,
    progress: Progress | None,
    *,
    live: bool = False,
    needs_order: bool = True,
    on_end: Callable[[Tally], None] = lambda _: None,
) -> Merger:
    options = merger.options
    if sink and options.running_totals:
        raise InputError("--running-totals gives counts, but requests are needed here. Leave it out.")
    if sink and options.wide and needs_order:
        raise InputError("--wide gives counts, but requests in order are needed here. Leave it out.")
    files, member = _files_and_member(paths)
    if member:
        options = dataclasses.replace(options, sheet=member)
    done = 0
    sizes = [os.path.getsize(file) if os.path.isfile(file) else 0 for file in files]  # noqa: PTH113, PTH202

    def advance(of_file: int, _: int | None) -> None:
        if progress:
            progress(done + of_file, sum(sizes) or None)

    for path, size in zip(files, sizes, strict=True):
        with _blaming(_label(path)):
            for stream in source.streams(path, advance, options.sheet):
                with _blaming(stream.member, " If that is not the file that you mean, pick one with --sheet."):
                    tally = Tally(options, sink, merger.shared)
                    formats.read(
                        InputFile(stream, options, live=live and path == "-", is_for_requests=bool(sink)), tally
                    )
                    on_end(tally)
                    counts = tally.counts()
                    if sink and counts:
                        if needs_order and options.count_column is None:
                            raise InputError(_NO_ORDER)
                        repeats = [tally.repeats_of(0, count) for count in counts.values()]
                        sink(RequestBatch(list(counts), repeats=repeats))
                merger.add(stream.member or path, tally, {} if sink else counts, in_archive=bool(stream.member))
        done += size
    with _blaming(_label(paths)):
        merger.finish()
    return merger


def _files_and_member(paths: Paths) -> tuple[list[str], str | None]:
    named = [source.split_member(path) for path in _listed(paths)]
    files = source.expand(path for path, _ in named)
    members = {member for _, member in named if member}
    if len(members) > 1:
        raise InputError("Files that are read as one must have the same ::NAME. Read them one at a time.")
    return files, next(iter(members), None)


def _check_requests(count: int) -> None:
    if count > MAX_REQUESTS:
        raise InputError(f"its rows stand for over the limit of {MAX_REQUESTS:,} requests. Use a part of it.")


def _is_paths(source: Any) -> TypeGuard[Paths]:
    several = (
        isinstance(source, list | tuple) and bool(source) and all(isinstance(path, os.PathLike) for path in source)
    )
    return several or isinstance(source, str | os.PathLike)


def _listed(paths: Paths) -> list[str]:
    return [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


def _label(paths: Paths) -> str:
    first, *others = _listed(paths)
    return ("standard input" if first == "-" else first) + (f" and {len(others):,} more" if others else "")


@contextmanager
def _blaming(label: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if label:
            error.args = (f"{label}: {error}{advice}",)
        raise


def _names_in(trace: Any) -> list[str]:
    if isinstance(trace, Mapping | Popularity) or hasattr(trace, "columns") or not hasattr(trace, "__iter__"):
        raise InputError(f"A {type(trace).__name__} is no trace. Give a path, or the requested names in order.")
    names = [name_of(cell_of(name)) for name in trace]
    if not all(names):
        raise InputError(f"Request {names.index('') + 1} of the trace has no name. Leave it out.")
    return names


def _from_object(values: Any, options: Options) -> Popularity:
    if hasattr(values, "columns"):
        raise InputError("A data frame has several columns. Pass one, as frame.set_index('name')['count'].")
    try:
        labelled = hasattr(values, "items")
        pairs = list(values.items()) if labelled else list(enumerate(values, 1))
    except TypeError:
        raise InputError(f"A {type(values).__name__} is no popularity. Give a path, mapping or sequence.") from None
    # The options about a file's layout have nothing to act on here.
    options = Options(
        name_pattern=options.name_pattern, running_totals=options.running_totals, viewings=options.viewings
    )
    tally = Tally(options)
    merger = Merger(options)
    tally.unit = "entry"
    with _blaming("popularity"):
        if not isinstance(values, Mapping) and pairs and all(isinstance(value, str) for _, value in pairs):
            tally.add_requests([name.strip() for _, name in pairs])
            pairs = []
        if not labelled and all(isinstance(pair, tuple | list) and len(pair) == 2 for _, pair in pairs):
            pairs = [pair for _, pair in pairs]
        for position, (name, count) in enumerate(pairs, 1):
            tally.add_row(position, name_of(cell_of(name)), _count_cell(count))
        merger.add("popularity", tally, tally.counts(), in_archive=False)
        popularity = merger.popularity()
    warn("popularity", merger.reading)
    return popularity


def _count_cell(count: object) -> Cell:
    if isinstance(count, Real):
        return float(count)
    return "" if str(count) == "<NA>" else cell_of(count)
