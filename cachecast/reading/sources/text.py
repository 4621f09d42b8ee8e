"""Bytes to lines of text, however they were saved."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from cachecast.reading.sources import source
from protocol.errors import InputError

MAX_LINE = 1 << 20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "koi8_r"]
_CODE_PAGES += ["cp932", "euc_jp", "gb18030", "cp950", "cp949"]
_BYTES_SAMPLED = 8 << 20
_LINES_SAMPLED = 2000
_LONG_TEXT = 1 << 19
# Accents come one or two at a time, where other scripts fill whole words. These are mean lengths of such runs.
_RUN_IN_WESTERN = 1.6
_RUN_IN_LATIN = 3
_RARE_IN_WESTERN = re.compile(rb"[\x81\x83\x8d\x8f\x90\x9d]")


class Block(NamedTuple):
    """Whole lines, each ending in a newline, and the number of the first."""

    line: int
    text: str

    def numbered(self) -> Iterator[tuple[int, str]]:
        return ((number, line) for number, line in enumerate(self.text.split("\n"), self.line) if line.strip())


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's pattern of zeros, gives away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    sample = head[: min(len(head), 4096) & ~1]
    for encoding, zeros, others in (("utf-16-le", sample[1::2], sample[::2]), ("utf-16-be", sample[::2], sample[1::2])):
        if zeros.count(0) > len(zeros) / 4 and others.count(0) < len(others) / 20:
            return encoding
    return None


class Decoder:
    """Reads UTF-8 unless told or shown otherwise. `guessed` is set once it falls back on a code page."""

    def __init__(self, head: bytes, encoding: str | None = None) -> None:
        self._certain = encoding or marked_encoding(head)
        self.encoding = self._certain or "utf-8"
        self.guessed = False
        try:
            b"\0".decode(self.encoding, "ignore")
        except LookupError:
            raise InputError(f"--encoding {encoding!r} is unknown. Try cp1252, cp1251 or shift_jis.") from None

    def decode(self, chunks: Iterable[bytes]) -> Iterator[str]:
        decoder = codecs.getincrementaldecoder(self.encoding)()
        plain = True
        line = 1
        for chunk, final in chain(((chunk, False) for chunk in chunks), [(b"", True)]):
            chunk_with_rest = decoder.getstate()[0] + chunk
            try:
                text = decoder.decode(chunk, final)
            except UnicodeError as error:
                if self._certain:
                    line += chunk_with_rest.count(b"\n", 0, getattr(error, "start", 0))
                    raise InputError(f"line {line} is not {self.encoding}. Name the right --encoding.") from None
                self.encoding = _code_page(chunk_with_rest) if plain else "utf-8"
                self.guessed = True
                decoder = codecs.getincrementaldecoder(self.encoding)("cachecast-stray")
                text = decoder.decode(chunk_with_rest, final)
            plain = plain and text.isascii()
            # Only an encoding that is certain can be wrong at a line.
            line += _newlines_in(text) if self._certain else 0
            # To look for a character is much quicker than to replace none.
            yield text.replace("\ufeff", "").replace("\0", "") if "\0" in text or "\ufeff" in text else text


def _newlines_in(text: str) -> int:
    """NumPy is several times as fast, but a command that reads only its config should not have to load it."""
    if len(text) < _LONG_TEXT:
        return text.count("\n")
    import numpy as np

    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == ord("\n")))


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """A stray byte in otherwise sound text was most likely pasted from a Western Windows program."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("cachecast-stray", _as_western)


def _code_page(data: bytes) -> str:
    lines = [line for line in data[:_BYTES_SAMPLED].splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:_LINES_SAMPLED])
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum("\ufffd" not in run.decode(errors="replace") for run in runs) > max(1, len(runs) / 2):
        return "utf-8"
    high_bytes = sum(map(len, runs))
    # Detectors misjudge a few accents in Latin text, which is by far the commonest case.
    if high_bytes < _RUN_IN_WESTERN * len(runs) and not _RARE_IN_WESTERN.search(sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    latin_pages = ["cp1252", "cp1250"] if high_bytes < _RUN_IN_LATIN * len(runs) else []
    best = from_bytes(sample, cp_isolation=latin_pages + _CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def read_document(path: str | os.PathLike[str]) -> str:
    data = b"".join([source.whole(stream.chunks) for stream in islice(source.streams(os.fspath(path)), 1)])
    return "".join(Decoder(data).decode([data])).replace("\r\n", "\n")


def blocks(texts: Iterable[str]) -> Iterator[Block]:
    line = 1
    rest = ""
    for text in texts:
        text = rest + text
        if "\r" in text:
            # A last carriage return may yet be followed by its newline.
            text = re.sub(r"\r+\n|\r(?!\Z)", "\n", text.replace("\r\n", "\n"))
        _check_lengths(text, line)
        end = text.rfind("\n") + 1
        if end and not text.isspace():
            yield Block(line, text[:end])
        line += _newlines_in(text)
        rest = text[end:]
    if rest := rest.rstrip("\r\x1a"):
        yield Block(line, rest + "\n")


def _check_lengths(text: str, line: int) -> None:
    start = 0
    while len(text) - start > MAX_LINE:
        end = text.rfind("\n", start, start + MAX_LINE + 1)
        if end < 0:
            number = line + text.count("\n", 0, start)
            raise InputError(f"line {number} is over the limit of {MAX_LINE:,} characters. Is this a table?")
        start = end + 1
