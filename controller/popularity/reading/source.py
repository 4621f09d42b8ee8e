"""Bytes from a path or standard input, decompressed as they stream."""

import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from protocol.errors import InputError

Progress = Callable[[int, int | None], None]

_READ_BYTES = 8 << 20
# Small, so that one slice of a hostile archive cannot expand to much.
_COMPRESSED_SLICE = 2048
MAX_EXPANSION, _EXPANSION_FREE_BYTES = 900, 32 << 20
MAX_DOCUMENT_BYTES = 256 << 20


def read_chunks(path: str, progress: Progress | None = None) -> Iterator[bytes]:
    head, chunks = peek(_raw_chunks(path, progress), 4)
    if head.startswith(b"\x1f\x8b"):
        return _decompressed(chunks, lambda: zlib.decompressobj(31), zlib.error)
    if head.startswith(b"\x28\xb5\x2f\xfd") or head[1:4] == b"\x2a\x4d\x18":
        import zstandard

        return _decompressed(chunks, zstandard.ZstdDecompressor().decompressobj, zstandard.ZstdError)
    if head.startswith((b"BZh9", b"\xfd7zX")):
        raise InputError("only gzip and zstd are read. Decompress it first.")
    return chunks


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least the first `size` bytes if there are so many, and all the chunks again."""
    head = bytearray()
    while len(head) < size and (chunk := next(chunks, None)) is not None:
        head += chunk
    return bytes(head), chain([bytes(head)], chunks)


def whole(chunks: Iterator[bytes]) -> bytes:
    """Everything, for the formats that cannot stream."""
    document, _ = peek(chunks, MAX_DOCUMENT_BYTES + 1)
    if len(document) > MAX_DOCUMENT_BYTES:
        raise InputError(f"over the {MAX_DOCUMENT_BYTES >> 20} MiB limit of this format. Use CSV or JSON Lines.")
    return document


def _raw_chunks(path: str, progress: Progress | None) -> Iterator[bytes]:
    try:
        opened: Any = nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb")  # noqa: SIM115
        with opened as stream:
            done, total = 0, None if path == "-" else Path(path).stat().st_size or None
            while chunk := stream.read1(_READ_BYTES):
                yield chunk
                done += len(chunk)
                if progress:
                    progress(done, total)
    except OSError as error:
        raise InputError(f"{error.strerror or error}. Check the path.") from None


def _decompressed(chunks: Iterator[bytes], start: Callable[[], Any], failure: type[Exception]) -> Iterator[bytes]:
    inflater, taken, given, ready = start(), 0, 0, bytearray()
    for chunk in chunks:
        for offset in range(0, len(chunk), _COMPRESSED_SLICE):
            piece = chunk[offset : offset + _COMPRESSED_SLICE]
            taken += len(piece)
            while piece and (not inflater.eof or piece.strip(b"\0")):
                inflater = start() if inflater.eof else inflater
                try:
                    ready += inflater.decompress(piece)
                except failure as error:
                    raise InputError(f"the compressed data is damaged ({error}). Copy it again.") from None
                piece = inflater.unused_data if inflater.eof else b""
            if given + len(ready) > max(_EXPANSION_FREE_BYTES, MAX_EXPANSION * taken):
                raise InputError(f"it expands over the limit of {MAX_EXPANSION} to 1. Decompress it first.")
            if len(ready) >= _READ_BYTES or offset + _COMPRESSED_SLICE >= len(chunk):
                given += len(ready)
                yield bytes(ready)
                ready.clear()
    if not inflater.eof:
        raise InputError("the compressed data is cut short. Copy it again.")
