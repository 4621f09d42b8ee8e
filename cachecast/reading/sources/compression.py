"""gzip, zstd, xz and bz2, known by their first bytes, and never expanded by more than a step at a time."""

import bz2
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from cachecast.reading.libraries import require
from protocol.errors import InputError

MAX_EXPANSION = 900
_EXPANSION_FREE_BYTES = 32 << 20
MAX_XZ_MEMORY = 1 << 29
MAX_ZSTD_WINDOW = 1 << 31
# zstandard cannot be told to stop early, but a slice this small cannot expand to over 32 MiB.
_ZSTD_SLICE = 1024
_WITH_GZIP_HEADER = 16 + zlib.MAX_WBITS


@dataclass
class Budget:
    """Holds all the layers of one file to the limit on expansion, together."""

    packed: int = 0
    unpacked: int = 0

    def check(self, unpacked: int) -> None:
        if unpacked > max(_EXPANSION_FREE_BYTES, MAX_EXPANSION * self.packed):
            raise InputError(f"it expands over the limit of {MAX_EXPANSION} to 1. Decompress it first.")

    def spend(self, size: int) -> None:
        self.unpacked += size
        self.check(self.unpacked)


def inflated(head: bytes, chunks: Iterator[bytes], budget: Budget, step: int) -> Iterator[bytes] | None:
    """The plain bytes, or None if these are not compressed."""
    start: Callable[[], Any]
    if head.startswith(b"\x1f\x8b"):
        start = _Gzip
    elif head.startswith(b"\x28\xb5\x2f\xfd") or head[1:4] == b"\x2a\x4d\x18":
        start = _Zstd
    elif head.startswith(b"\xfd7zX"):
        start = lambda: lzma.LZMADecompressor(memlimit=MAX_XZ_MEMORY)  # noqa: E731
    elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", head):
        start = bz2.BZ2Decompressor
    elif head.startswith((b"7z\xbc\xaf", b"Rar!\x1a", b"\x04\x22\x4d\x18", b"\x1f\x9d")):
        raise InputError("only gzip, zstd, xz, bz2, zip and tar are read. Unpack it first.")
    else:
        return None
    return _inflate(chunks, start, budget, step)


def _inflate(chunks: Iterator[bytes], start: Callable[[], Any], budget: Budget, step: int) -> Iterator[bytes]:
    """The plain bytes. One stream may follow another, as `cat` and the parallel compressors leave them."""
    inflater = start()
    ready = bytearray()
    for data in chunks:
        while True:
            if inflater.eof:
                # Tapes and tar pad a stream with zeros.
                data = data.lstrip(b"\0")
                if not data:
                    break
                inflater = start()
            elif inflater.needs_input and not data:
                break
            try:
                plain = inflater.decompress(data, step)
            except InputError:
                raise
            except (zlib.error, lzma.LZMAError, OSError, ValueError) as error:
                if "emory" in str(error):
                    raise InputError(
                        f"it needs over the limit of {MAX_XZ_MEMORY >> 20} MiB. Unpack it first."
                    ) from None
                raise InputError(f"the compressed data is damaged ({error}). Copy it again.") from None
            budget.spend(len(plain))
            ready += plain
            data = inflater.unused_data if inflater.eof else b""
            if len(ready) >= step:
                yield bytes(ready)
                ready.clear()
        if ready:
            yield bytes(ready)
            ready.clear()
    if not inflater.eof:
        raise InputError("the compressed data is cut short. Copy it again.")


class _Gzip:
    """zlib, with the interface that bz2 and lzma share."""

    def __init__(self) -> None:
        self._inflater = zlib.decompressobj(_WITH_GZIP_HEADER)
        self.eof = False
        self.needs_input = True
        self.unused_data = b""

    def decompress(self, data: bytes, most: int) -> bytes:
        plain = self._inflater.decompress(self._inflater.unconsumed_tail + data, most)
        self.eof = self._inflater.eof
        self.unused_data = self._inflater.unused_data
        self.needs_input = len(plain) < most
        return plain


class _Zstd:
    """zstandard, with the same interface."""

    def __init__(self) -> None:
        require("zstandard", to_read="a zstd file")
        import zstandard

        self._inflater = zstandard.ZstdDecompressor(max_window_size=MAX_ZSTD_WINDOW).decompressobj()
        self._failure = zstandard.ZstdError
        self._rest = memoryview(b"")
        self.eof = False
        self.needs_input = True
        self.unused_data = b""

    def decompress(self, data: bytes, most: int) -> bytes:
        rest = self._rest or memoryview(data)
        plain = bytearray()
        while rest and len(plain) < most and not self._inflater.eof:
            try:
                plain += self._inflater.decompress(rest[:_ZSTD_SLICE])
            except self._failure as error:
                if re.search("emory|llocation", str(error)):
                    raise InputError(
                        "its zstd window is over the limit of 2 GiB, or of the memory that is free. "
                        "Unpack it with `zstd -d --long=31`."
                    ) from None
                raise ValueError(error) from None
            rest = rest[_ZSTD_SLICE:]
        self._rest = rest
        self.needs_input = not rest
        self.eof = self._inflater.eof
        self.unused_data = self._inflater.unused_data + rest if self.eof else b""
        return bytes(plain)


def zip_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, budget: Budget, step: int) -> Iterator[bytes]:
    """zipfile bounds what one read expands to only for deflate, so bz2 is unpacked here and the rest refused."""
    if member.compress_type == zipfile.ZIP_BZIP2:
        raw = zipfile.ZipInfo(member.orig_filename)
        raw.header_offset = member.header_offset
        raw.flag_bits = member.flag_bits
        raw.compress_size = member.compress_size
        raw.file_size = member.compress_size
        with archive.open(raw) as file:
            yield from _inflate(iter(lambda: file.read(step), b""), bz2.BZ2Decompressor, budget, step)
    elif member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        with archive.open(member) as file:
            while chunk := file.read(step):
                budget.spend(len(chunk))
                yield chunk
    else:
        raise InputError("only zips packed with deflate or bzip2 are read. Unpack it first.")
