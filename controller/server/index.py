"""A library's index: the names, sizes and chunk hashes of its files, kept among them as JSON."""

import asyncio
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from controller.catalog import Catalog, File
from controller.server import folder
from protocol import location
from protocol.errors import InputError, Unavailable
from protocol.host.logs import MemberLogger
from protocol.host.storage import sync
from protocol.origin import failures
from protocol.origin.client import Origin
from protocol.ranges import CHUNK_BYTES

log = MemberLogger("cachecast.library")

VERSION = 1
# It has 43 bytes for each MiB of the library, so this is enough for 20 TB.
MAX_INDEX_BYTES = 1 << 30
_FORMAT = "cachecast-index"
_HASH_BYTES = 32
_REMAKE = "Make it with `cachecast index DIR`, and serve that folder."


class _IndexHeader(msgspec.Struct):
    format: str
    version: int


class _IndexEntry(msgspec.Struct, gc=False):
    name: str
    size: int
    # Of all its chunks, end to end. JSON has them in base64.
    hashes: bytes
    # Tells the next run of `index` whether the file has changed.
    stamp: tuple[int, ...] = ()


class _Index(_IndexHeader):
    files: list[_IndexEntry]


@dataclass(frozen=True)
class Indexed:
    path: Path
    files: int
    bytes: int
    hashed_files: int
    hashed_bytes: int


def write(root: Path) -> Indexed:
    """Hashes only what has changed since the folder's last index, and replaces that whole or not at all."""
    path = root / location.INDEX_NAME
    try:
        known = _files_of(path.read_bytes())
    except (OSError, InputError):
        known = []
    files = list(_servable(folder.scan(root, known).files))
    reused = set(map(id, known))
    hashed = [file for file in files if id(file) not in reused]
    entries = [_IndexEntry(file.name, file.size, b"".join(file.chunk_hashes), file.stamp) for file in files]
    unfinished = root / folder.UNFINISHED_INDEX
    with unfinished.open("wb") as out:
        out.write(msgspec.json.encode(_Index(_FORMAT, VERSION, entries)) + b"\n")
        out.flush()
        sync(out.fileno())
    unfinished.replace(path)
    return Indexed(path, len(files), sum(f.size for f in files), len(hashed), sum(f.size for f in hashed))


def read(url: str, patience: float | None = None) -> Catalog:
    """Raises `TimeoutError` if it takes over `patience` seconds."""
    server = Origin(url)

    async def download() -> bytes:
        async with server, asyncio.timeout(patience):
            return await server.read_newest(location.INDEX_NAME, MAX_INDEX_BYTES)

    try:
        return Catalog(server.url, _files_of(asyncio.run(download())))
    except failures.Missing:
        raise InputError(f"There is no {location.INDEX_NAME} at {server.url}. {_REMAKE}") from None
    except failures.OriginError as error:
        may_be_missing = isinstance(error, failures.Forbidden)
        advice = f"If there is no index yet: {_REMAKE}" if may_be_missing else "Try again once it is mended."
        raise Unavailable(f"Cannot read the index at {server.url}: the origin {error}. {advice}") from None
    except Unavailable:
        raise
    except InputError as error:
        raise InputError(f"{server.url}/{location.INDEX_NAME} {error}. {_REMAKE}") from None


def _servable(files: Iterable[File]) -> Iterable[File]:
    for file in files:
        if file.is_servable:
            yield file
        else:
            log.warning("left out %r, whose name cannot be part of a URL", file.name)


def _files_of(data: bytes) -> list[File]:
    try:
        stamp = msgspec.json.decode(data, type=_IndexHeader)
        if (stamp.format, stamp.version) != (_FORMAT, VERSION):
            raise InputError(f"is {stamp.format!r:.40} version {stamp.version}, and not an index of version {VERSION}")
        entries = msgspec.json.decode(data, type=_Index).files
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise InputError(f"is not an index ({error})") from None
    files: dict[str, File] = {}
    for entry in entries:
        if not location.is_servable(entry.name):
            raise InputError(f"has the name {entry.name!r:.200}, which would lead outside the origin")
        if entry.name in files:
            raise InputError(f"has {entry.name!r:.200} twice")
        if entry.size < 0 or len(entry.hashes) != _HASH_BYTES * -(-entry.size // CHUNK_BYTES):
            raise InputError(f"has hashes for {entry.name!r:.200} that do not fit its size")
        hashes = [entry.hashes[at : at + _HASH_BYTES] for at in range(0, len(entry.hashes), _HASH_BYTES)]
        files[entry.name] = File(entry.name.encode(), entry.size, entry.stamp, hashes)
    return list(files.values())


def catalog_of(
    library: str,
    known: Iterable[File] = (),
    patience: float | None = None,
    *,
    skip: Path | None = None,
    stop: threading.Event | None = None,
) -> Catalog:
    """The library at a URL, for which there is only so much `patience`, or in a folder."""
    return read(library, patience) if location.is_url(library) else folder.scan(Path(library), known, skip, stop)
