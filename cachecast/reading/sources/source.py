"""The first step: from what a user names to streams of plain bytes, out of folders, archives and compression."""

import glob
import io
import os
import re
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cachecast.reading.libraries import require
from cachecast.reading.sources import compression
from protocol.errors import InputError

Progress = Callable[[int, int | None], None]

# An encoding is guessed from the first read. Later ones are small enough to stay in the processor's cache.
READ_BYTES = 8 << 20
_LATER_READ_BYTES = 1 << 20
MAX_DOCUMENT_BYTES = 256 << 20
MAX_LAYERS = 4
MAX_MEMBERS = 100_000
_NOT_DATA = re.compile(r"\..*|__MACOSX|_SUCCESS|(readme|licen[cs]e|copying)(\.\w+)?", re.I)
_ROTATED = re.compile(r"(.*?)(?:\.(\d{1,3})|[-_.](\d{4}-?\d\d-?\d\d[\d_-]*))?(?:\.(?:gz|zst|xz|bz2))?", re.S)


@dataclass(frozen=True)
class ByteStream:
    """One file's plain bytes. `member` is its name in an archive, and `path` is set if it lies unpacked on a disk."""

    name: str
    chunks: Iterator[bytes]
    member: str = ""
    path: str | None = None


def split_member(path: str) -> tuple[str, str | None]:
    """FILE::NAME picks one part of a file, unless a file has that very name."""
    file, mark, member = path.rpartition("::")
    return (file, member) if mark and member and not os.path.lexists(path) else (path, None)


def expand(paths: Iterable[str]) -> list[str]:
    """The files that these files, folders and globs stand for, each once, with rotated logs oldest first."""
    found: dict[str, str] = {}
    for path in paths:
        matches = [path] if os.path.lexists(path) or not re.search(r"[*?[]", path) else glob.glob(path, recursive=True)  # noqa: PTH207
        files = [file for match in sorted(matches, key=_naturally) for file in _files_in(match)]
        if not files:
            raise InputError(f"{path}: {'the folder is empty' if matches else 'no file matches'}. Check the path.")
        found |= {os.path.realpath(file): file for file in files}
    return oldest_first(list(found.values()))


def _files_in(path: str) -> list[str]:
    if path == "-" or not Path(path).is_dir():
        return [path]
    inside = (file for file in Path(path).rglob("*") if file.is_file() and _is_data(file.relative_to(path).as_posix()))
    files = list(map(str, inside))
    if any(file.endswith(".parquet") for file in files):
        in_dataset = _dataset_files(path)
        files = [file for file in files if Path(file).absolute() in in_dataset]
    return sorted(files, key=_naturally)


def _dataset_files(folder: str) -> set[Path]:
    """Spark and its kin keep unfinished parts and their own notes under names that Arrow knows to skip."""
    require("pyarrow", to_read="Parquet")
    import pyarrow
    from pyarrow import dataset

    found = dataset.dataset(str(Path(folder).absolute()), schema=pyarrow.schema([]), format="parquet")
    return set(map(Path, found.files))


def _is_data(relative: str) -> bool:
    return not any(map(_NOT_DATA.fullmatch, PurePosixPath(relative).parts))


def _naturally(name: str) -> list[tuple[int, str]]:
    return [(int(digits or 0), text) for digits, text in re.findall(r"(\d{0,18})(\D*)", name)]


def oldest_first(names: list[str]) -> list[str]:
    """logrotate's `.2` is older than its `.1`, and the log with no ending is the newest. Other files stay in order."""
    parts = {name: found.groups() for name in names if (found := _ROTATED.fullmatch(name))}
    families = {family: at for at, family in enumerate(dict.fromkeys(family for family, _, _ in parts.values()))}
    logs = {family for family, number, date in parts.values() if not (number or date) or family.endswith("log")}

    def age(name: str) -> tuple[int, int, str]:
        family, number, date = parts[name]
        return families[family], -int(number or 0) * (family in logs), date or "~"

    return sorted(names, key=age)


def streams(path: str, progress: Progress | None = None, member: str | None = None) -> Iterator[ByteStream]:
    """A file, or each file of an archive. `member` picks one, if an archive has it."""
    budget = compression.Budget()
    plain = ByteStream(
        path, _raw_chunks(path, budget, progress), path=path if Path(path).is_file() and path != "-" else None
    )
    return _unpacked(plain, budget, member, MAX_LAYERS)


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least the first `size` bytes if there are so many, and all the chunks again."""
    parts = []
    have = 0
    while have < size and (chunk := next(chunks, None)) is not None:
        parts.append(chunk)
        have += len(chunk)
    head = b"".join(parts)
    return head, chain([head], chunks)


def whole(chunks: Iterator[bytes]) -> bytes:
    """Everything, for the formats that cannot stream."""
    document = io.BytesIO()
    for chunk in chunks:
        document.write(chunk)
        if document.tell() > MAX_DOCUMENT_BYTES:
            raise InputError(f"over the {MAX_DOCUMENT_BYTES >> 20} MiB limit of this format. Use CSV or JSON Lines.")
    return document.getvalue()


def seekable(stream: ByteStream) -> IO[bytes]:
    return Path(stream.path).open("rb") if stream.path else io.BytesIO(whole(stream.chunks))


def _raw_chunks(path: str, budget: compression.Budget, progress: Progress | None) -> Iterator[bytes]:
    try:
        opened: Any = nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb")  # noqa: SIM115
        with opened as stream:
            total = None if path == "-" else Path(path).stat().st_size or None
            done = 0
            while chunk := stream.read1(min(READ_BYTES, _LATER_READ_BYTES) if done else READ_BYTES):
                done += len(chunk)
                budget.packed = max(done, total or 0)
                yield chunk
                if progress:
                    progress(done, total)
    except OSError as error:
        raise InputError(f"{error.strerror or error}. Check the path.") from None


def _unpacked(stream: ByteStream, budget: compression.Budget, wanted: str | None, layers: int) -> Iterator[ByteStream]:
    head, chunks = peek(stream.chunks, 1 if stream.name == "-" else 512)
    if stream.name == "-" and b"\n" not in head:
        head, chunks = peek(chunks, 4)
    inner: Iterable[ByteStream]
    if inflated := compression.inflated(head, chunks, budget, READ_BYTES):
        inner = [ByteStream(stream.name, inflated, stream.member)]
    elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        inner = _zip_members(ByteStream(stream.name, chunks, stream.member, stream.path), budget, wanted)
    elif head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:100]:
        inner = _tar_members(ByteStream(stream.name, chunks), wanted)
    else:
        yield ByteStream(stream.name, chunks, stream.member, stream.path)
        return
    for part in inner:
        if not layers:
            raise InputError(f"it is packed over the limit of {MAX_LAYERS} layers deep. Unpack it first.")
        yield from [part] if isinstance(part, _Workbook) else _unpacked(part, budget, wanted, layers - 1)


class _Workbook(ByteStream):
    """A zip that is a format of its own."""


def _zip_members(stream: ByteStream, budget: compression.Budget, wanted: str | None) -> Iterator[ByteStream]:
    with seekable(stream) as file:
        try:
            archive = zipfile.ZipFile(file)
        except Exception as error:  # A damaged archive fails in as many ways as it has layers.
            raise InputError(f"not a readable zip or xlsx file ({error}). Copy it again.") from None
        names = [name for name in archive.namelist() if name and not name.endswith("/") and _is_data(name)]
        is_excel = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin"}.intersection(names)
        if is_excel or {"mimetype", "content.xml"}.issubset(names):
            file.seek(0)
            yield _Workbook(stream.name, iter(partial(file.read, READ_BYTES), b""), stream.member)
            return
        if not 0 < len(names) <= MAX_MEMBERS:
            raise InputError(f"the zip must hold from 1 file to the limit of {MAX_MEMBERS:,}. Unpack it first.")
        picked = [name for name in names if is_named(name, wanted)] or names
        budget.check(sum(archive.getinfo(name).file_size for name in picked))
        for name in oldest_first(sorted(set(picked), key=_naturally)):
            yield ByteStream(name, _zip_chunks(archive, archive.getinfo(name), budget), name)


def is_named(member: str, wanted: str | None) -> bool:
    return wanted in (member, PurePosixPath(member).name, PurePosixPath(member).stem)


def _zip_chunks(archive: zipfile.ZipFile, member: zipfile.ZipInfo, budget: compression.Budget) -> Iterator[bytes]:
    if member.flag_bits & 1:
        raise InputError("it is locked with a password. Unpack it first.")
    try:
        yield from compression.zip_member(archive, member, budget, READ_BYTES)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the zip is damaged, or packed in a way that is not read ({error}). Unpack it first."
        ) from None


class _ChunkFile(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(filter(None, self._chunks), b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size


def _tar_members(stream: ByteStream, wanted: str | None) -> Iterator[ByteStream]:
    def chunks(file: IO[bytes]) -> Iterator[bytes]:
        try:
            yield from iter(partial(file.read, READ_BYTES), b"")
        except tarfile.TarError as error:
            raise InputError(f"the tar file is damaged ({error}). Copy it again.") from None

    try:
        with tarfile.open(fileobj=io.BufferedReader(_ChunkFile(stream.chunks)), mode="r|") as archive:
            for number, part in enumerate(archive):
                if number >= MAX_MEMBERS or part.issparse():
                    raise InputError(f"the tar file is sparse, or over the limit of {MAX_MEMBERS:,} files. Unpack it.")
                is_wanted = wanted is None or is_named(part.name, wanted)
                if part.isfile() and _is_data(part.name) and is_wanted and (file := archive.extractfile(part)):
                    yield ByteStream(part.name, chunks(file), part.name)
    except (tarfile.TarError, ValueError, RecursionError) as error:
        raise error if isinstance(error, InputError) else InputError(f"the tar file is damaged ({error}).") from None
