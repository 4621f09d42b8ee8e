"""Follows a popularity file, and offers each finished version to the controller."""

import contextlib
import fcntl
import logging
import signal
import threading
from pathlib import Path

from cachecast.fleet.client import Client, with_table
from cachecast.fleet.rpc import NoController
from cachecast.reading import reader
from cachecast.reading.options import Options
from cachecast.reading.sources import source
from controller.popularity.names import unknown_names_warning
from controller.popularity.table import Popularity
from controller.server.folder import stamp_of
from protocol.control import Update
from protocol.errors import FleetError, InputError
from protocol.host.logs import Throttle

log = logging.getLogger("cachecast.watch")

Stamp = list[tuple[int, ...]] | None

_QUIET_SECONDS = 0.5
_LINE_FORMATS = ("csv", "tsv", "uniq", "lines", "counts", "jsonl", "fields")


def watch(
    path: Path,
    options: Options,
    client: Client,
    known_files: int,
    is_start_file: bool,
    stop: threading.Event,
    handled: Stamp,
) -> None:
    """A version counts once it has stood still, and nobody has it open for writing.

    `is_start_file` says that the controller was started on this file, so a restart on a later version resumes.
    `handled` is the file's stamp from before it was read for that start, so that no change falls in between.
    """
    unknown = Throttle()
    last_refusal = ""
    previous = stamp_of_files(path)
    while not stop.wait(_QUIET_SECONDS):
        stamp = stamp_of_files(path)
        settled = stamp == previous
        previous = stamp
        if stamp == handled or not settled or any(map(_is_being_written, _files(path))):
            continue
        try:
            popularity = _read_whole(path, options, known_files)
            if stamp_of_files(path) != stamp:
                continue
            update = with_table(Update(is_origin=is_start_file, is_watched=not is_start_file), popularity)
            decision = client.steer(update).decision
        except (NoController, FleetError) as error:
            # Offering it again is safe, since the controller ignores a version that it has taken.
            if str(error) != last_refusal:
                log.warning("%s changed, and will be offered until it is taken: %s", path, error)
            last_refusal = str(error)
            continue
        except InputError as error:
            log.warning("ignored a change: %s", error)
        else:
            known_files = len(popularity)
            log.info("%s changed: %s", path, decision.reason)
            if unknown.add(decision.unknown_count):
                log.warning("%s: %s", path, unknown_names_warning(decision.unknown_names, decision.unknown_count))
        handled = stamp
        last_refusal = ""


def read_if_whole(path: Path, options: Options) -> Popularity | None:
    """What a watched file says at start-up. One that is missing or unfinished is left to `watch`."""
    if not any(map(_is_being_written, _files(path))):
        with contextlib.suppress(InputError):
            return _read_whole(path, options, known_files=0)
    return None


def _read_whole(path: Path, options: Options, known_files: int) -> Popularity:
    popularity, tally = reader.count_file(path, options)
    cut_short = {"too few fields", "not valid JSON"} & tally.skipped.keys()
    if cut_short or (
        tally.format in _LINE_FORMATS and len(popularity) < known_files and any(map(_ends_mid_line, _files(path)))
    ):
        raise InputError(f"{path} looks half-written: a line is cut short. Finish it, with a final newline.")
    reader.warn(path, tally)
    return popularity


def _ends_mid_line(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        compressed = file.read(2) in (b"\x1f\x8b", b"\x28\xb5", b"\xfd7", b"BZ", b"PK")
        file.seek(-2, 2)
        return not compressed and not file.read().rstrip(b"\0").endswith((b"\n", b"\r"))
    return True


def _files(path: Path) -> list[Path]:
    try:
        return list(map(Path, source.expand([str(path)])))
    except (InputError, OSError):
        return []


def stamp_of_files(path: Path) -> Stamp:
    try:
        return list(map(stamp_of, _files(path)))
    except OSError:
        return None


def _is_being_written(path: Path) -> bool:
    """Linux refuses a read lease on a file that is open for writing. Elsewhere this cannot tell."""
    try:
        with path.open("rb") as file:
            # A writer that arrives during the lease sends a signal, and the usual one would kill us.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except (OSError, AttributeError) as error:
        return isinstance(error, BlockingIOError)
    return False
