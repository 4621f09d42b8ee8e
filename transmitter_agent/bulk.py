"""The file that holds a store's large pieces. It knows nothing of them: the store's index says what lies where.

Writes go past the page cache, which takes a fraction of the CPU for bytes that are synced at once anyway.
Only whole free blocks are ever written, so a crash cannot harm what the index already names.
"""

import contextlib
import errno
import fcntl
import mmap
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

from protocol import ranges
from protocol.host.storage import sync
from protocol.ranges import CHUNK_BYTES

# Stretches of the file which, in this order, make up one piece.
Extents: TypeAlias = tuple[tuple[int, int], ...]

_BLOCK = 4096
_NO_END = 1 << 62


def part_of(extents: Iterable[tuple[int, int]], start: int, stop: int) -> Extents:
    """Where a piece's bytes from `start` to `stop` lie."""
    found = []
    for low, high in extents:
        if start < high - low and stop > 0:
            found.append((low + max(0, start), min(high, low + stop)))
        start -= high - low
        stop -= high - low
    return tuple(found)


def _whole_blocks(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK


def _write_at(descriptor: int, content: memoryview, at: int) -> None:
    while content:
        try:
            done = os.pwrite(descriptor, content, at)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            # This disk's blocks are larger than ours, so write through the page cache after all.
            fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)
            done = os.pwrite(descriptor, content, at)
        content = content[done:]
        at += done


class BulkFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        # The lowest comes last. Nothing is free until `keep_only` has said what is not.
        self._free: list[tuple[int, int]] = []
        self._staging: mmap.mmap | None = None

    @property
    def size(self) -> int:
        return self._path.stat().st_size if self._path.exists() else 0

    def keep_only(self, used: Iterable[tuple[int, int]]) -> None:
        """Frees every other block, and gives those at the end back to the disk."""
        taken = ranges.merged((low - low % _BLOCK, _whole_blocks(high)) for low, high in used)
        self._free = list(reversed(ranges.without(((0, _NO_END),), taken)))
        end = self._free[0][0]
        with contextlib.suppress(OSError):
            if self._path.stat().st_size > end:
                os.truncate(self._path, end)

    def read(self, extents: Extents) -> bytes:
        """Short, if the file is. The caller checks the hash."""
        try:
            descriptor = os.open(self._path, os.O_RDONLY)
        except FileNotFoundError:
            return b""
        try:
            return b"".join([os.pread(descriptor, high - low, low) for low, high in extents])
        finally:
            os.close(descriptor)

    def write(self, contents: Sequence[bytes | memoryview]) -> list[Extents]:
        """Writes contents of at most a chunk each, and gives where they lie. All are on the disk when this returns."""
        if not contents:
            return []
        with contextlib.ExitStack() as stack:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o644)
            stack.callback(os.close, descriptor)
            if not os.fstat(descriptor).st_size:
                folder = os.open(self._path.parent, os.O_RDONLY)
                stack.callback(os.close, folder)
                sync(folder)
            with contextlib.suppress(OSError, AttributeError):  # Not every file system offers it.
                fcntl.fcntl(descriptor, fcntl.F_SETFL, os.O_DIRECT)
            written: list[Extents] = []
            while len(written) < len(contents):
                written += self._write_some(descriptor, contents[len(written) :])
            sync(descriptor)
        return written

    def _write_some(self, descriptor: int, contents: Sequence[bytes | memoryview]) -> list[Extents]:
        """Writes as many as fit the staging buffer, which is a mapping because direct writes need aligned memory."""
        self._staging = self._staging or mmap.mmap(-1, CHUNK_BYTES, mmap.MAP_PRIVATE)
        staging = memoryview(self._staging)
        places = []
        size = 0
        for content in contents:
            if size + len(content) > len(staging):
                break
            staging[size : size + len(content)] = content
            places.append((size, size + len(content)))
            size += _whole_blocks(len(content))
        extents = []
        done = 0
        while done < size:
            low, high = self._free.pop()
            end = min(high, low + size - done)
            if end < high:
                self._free.append((end, high))
            _write_at(descriptor, staging[done : done + end - low], low)
            extents.append((low, end))
            done += end - low
        return [part_of(extents, *place) for place in places]
