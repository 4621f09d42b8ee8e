"""Matches the names in users' files to the paths of a library."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from urllib.parse import unquote


def name_of(path: bytes) -> str:
    return path.decode(errors="backslashreplace")


class NameIndex:
    """Finds a file across Unicode normal forms, and behind a log's leading slash and percent-encoding."""

    def __init__(self, positions: Iterable[tuple[str, int]]) -> None:
        self.exact = dict(positions)
        self._loose = {_loosened(name): position for name, position in self.exact.items()}

    def find(self, name: str) -> int | None:
        if name in self.exact:
            return self.exact[name]
        return next((self._loose[form] for form in _forms(name) if form in self._loose), None)


def _loosened(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\u00a0", " ").strip().removeprefix("./").lstrip("/")


def _forms(name: str) -> Iterator[str]:
    yield _loosened(name)
    yield _loosened(unquote(name))
    yield _loosened(name.replace("\\", "/"))
    # nginx writes bytes outside ASCII as \xNN.
    yield _loosened(unquote(name.replace("\\x", "%")))
    # CloudFront encodes a path that is already encoded.
    yield _loosened(unquote(unquote(name)))
    # A proxy logs the whole URL.
    if url := re.fullmatch(r"[a-z]+://[^/]*(/[^?]*).*", name, re.S):
        yield from _forms(url[1])


def unknown_names_warning(examples: list[str], count: int, what: str = "name(s)") -> str:
    return f"left out {count:,} {what} with no file in the library: {', '.join(map(repr, examples[:10]))}"
