"""What RFC 9110 says of a request's ranges and conditions, and the type of a file. No I/O."""

import mimetypes
import re
from collections.abc import Mapping
from http import HTTPStatus
from pathlib import PurePosixPath
from typing import NamedTuple

_TAG = re.compile(r'(W/)?("[^"]*")')
_RANGE = re.compile(r"bytes=[ \t,]*(\d*)-(\d*)[ \t,]*", re.I | re.A)
# More digits than this are past any file's end.
_MOST_DIGITS = 19
# Those that Python lacks, or has otherwise on some machines.
_TYPES = {
    ".m3u8": "application/vnd.apple.mpegurl",
    ".mpd": "application/dash+xml",
    ".ts": "video/mp2t",
    ".m4s": "video/iso.segment",
    ".m4a": "audio/mp4",
    ".m4v": "video/mp4",
    ".mkv": "video/x-matroska",
    ".webm": "video/webm",
    ".ogg": "audio/ogg",
    ".vtt": "text/vtt",
    ".gz": "application/gzip",
}
_UNKNOWN_TYPE = "application/octet-stream"


class Answer(NamedTuple):
    """A status, and the bytes from `start` to `stop` that its headers describe."""

    status: HTTPStatus
    start: int = 0
    stop: int = 0


def answer_to(method: str, headers: Mapping[str, str], *, size: int, etag: str) -> Answer:
    """The answer for a file with this strong tag. Several ranges at once get the whole file, as the RFC allows."""
    if "If-Match" in headers and not _lists(headers["If-Match"], etag, is_strong=True):
        return Answer(HTTPStatus.PRECONDITION_FAILED)
    if "If-None-Match" in headers and _lists(headers["If-None-Match"], etag, is_strong=False):
        return Answer(HTTPStatus.NOT_MODIFIED)
    whole = Answer(HTTPStatus.OK, 0, size)
    found = _RANGE.fullmatch(headers.get("Range", "").strip())
    if method != "GET" or not found or not any(found.groups()) or headers.get("If-Range", etag).strip() != etag:
        return whole
    first, last = (int(digits.lstrip("0")[:_MOST_DIGITS] or 0) if digits else None for digits in found.groups())
    if first is None:
        assert last is not None
        start = max(0, size - last)
        stop = size
        if last and not size:
            return whole
    elif last is not None and last < first:
        return whole
    else:
        start = first
        stop = size if last is None else min(size, last + 1)
    if start >= stop:
        return Answer(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
    return Answer(HTTPStatus.PARTIAL_CONTENT, start, stop)


def _lists(header: str, etag: str, *, is_strong: bool) -> bool:
    return header.strip() == "*" or any(tag == etag and not (weak and is_strong) for weak, tag in _TAG.findall(header))


def content_type(name: str) -> str:
    suffix = PurePosixPath(name).suffix.casefold()
    return _TYPES.get(suffix) or mimetypes.types_map.get(suffix, _UNKNOWN_TYPE)
