"""One file on its way to a format: its first bytes and lines to be recognised by, and then all of it, once."""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from pathlib import PurePath
from typing import IO

from cachecast.reading.columns.headings import is_heading
from cachecast.reading.options import Options
from cachecast.reading.sources import source, text
from cachecast.reading.sources.source import ByteStream
from cachecast.reading.sources.text import Block
from protocol.errors import InputError

HEAD_BYTES = 256 << 10
_SAMPLE_LINES = 1000
_FEW_LINES = 200
_FOOTER_CHARACTERS = 100
# A name may start with # too, as in "#1 Crush,500" or "#tag", so a comment needs more than that.
_OPENING_COMMENT = re.compile(r"\s*(#|%|//)(\s|$|[#%=*!-]|[^\W\d][\w -]*[:=])|#[,;]*$")
_LATER_COMMENT = re.compile(r'^#(?:[ \t#=*-](?![^\n]*[,;\t|]"?\d[\d,.]*"?$)[^\n]*|[,;]*)$', re.M)


_QUOTED_HEADER = re.compile(r'(?P<blank>\n*)(?P<cells>"[^"\n]*"(?:(?P<mark>[ ,;\t])"[^"\n]*")*)\n')
# The last line of a printed pandas Series.
_SERIES_FOOTER = re.compile(r"^(?:(?:Name|Length|Freq): [^\n]{0,200}, )?dtype: \w+$", re.M)


class InputFile:
    """A `live` one is judged by what it has sent so far, since more may be long in coming."""

    def __init__(
        self, stream: ByteStream, options: Options, *, live: bool = False, is_for_requests: bool = False
    ) -> None:
        self.options = options
        self.is_for_requests = is_for_requests
        self.path = stream.path
        self.head, self.chunks = source.peek(stream.chunks, 1 if live else HEAD_BYTES)
        self.suffixes = [suffix.casefold() for suffix in PurePath(stream.name).suffixes[-3:]]
        self.decoder: text.Decoder | None = None

    @property
    def is_binary(self) -> bool:
        start = self.head[:4096]
        odd = b"\0" in start and re.search(rb"[\x01-\x08\x0e-\x19]", start)
        return bool(odd) and not (self.options.encoding or text.marked_encoding(self.head))

    def whole(self) -> bytes:
        return source.whole(self.chunks)

    def seekable(self) -> IO[bytes]:
        return source.seekable(ByteStream("", self.chunks, path=self.path))

    @cached_property
    def _decoded(self) -> tuple[str, Iterator[str]]:
        if self.is_binary and not self.options.format:
            raise InputError("it is binary, and not xlsx, Parquet, npy, mat or oracleGeneral. Export it as CSV.")
        self.decoder = text.Decoder(self.head, self.options.encoding)
        texts = (part.replace("\u00a0", " ") for part in self.decoder.decode(self.chunks))
        start = ""
        while "\n" not in start.lstrip() and len(start) < HEAD_BYTES and (more := next(texts, None)) is not None:
            start += more
        return start, chain([start], texts)

    @cached_property
    def sample(self) -> str:
        """The first whole lines, as they are."""
        start = self._decoded[0]
        sample = re.sub(r"\r+\n|\r", "\n", start[:HEAD_BYTES])
        return sample[: sample.rfind("\n") + 1] if len(start) > HEAD_BYTES and "\n" in sample else sample

    @cached_property
    def lines(self) -> list[str]:
        """The first lines that are neither blank nor comments."""
        lines = _without_later_comments(_with_whole_header(_without_opening_comments(self.sample))).split("\n")
        return [line for line in lines if line.strip()][:_SAMPLE_LINES]

    @property
    def few_lines(self) -> list[str]:
        """Enough of them to recognise a format that parses each line."""
        return self.lines[:_FEW_LINES]

    def texts(self) -> Iterator[str]:
        return self._decoded[1]

    def blocks(self) -> Iterator[Block]:
        return text.blocks(self.texts())

    def uncommented_blocks(self, *, only_at_start: bool = False) -> Iterator[Block]:
        """Comments become blank lines, so that the others keep their numbers."""
        for number, (line, content) in enumerate(self.blocks()):
            content = content if number else _with_whole_header(_without_opening_comments(content))
            yield Block(line, content if only_at_start else _without_later_comments(content))


def _with_whole_header(content: str) -> str:
    """R's write.table quotes its headings and its row names, and writes no heading above those."""
    header = _QUOTED_HEADER.match(content)
    if not header:
        return content
    mark = header["mark"] or next(iter(re.findall(r'^"[^"]*"([ ,;\t])', content[header.end() :][:1000])), " ")
    rows = [line for line in content[header.end() :][:HEAD_BYTES].split("\n")[:-1][:_FEW_LINES] if line]
    widths = {re.sub(r'"(?:[^"\\]|\\.)*"', "", row).count(mark) + 1 for row in rows}
    is_short = widths == {header["cells"].count('"') // 2 + 1} and all(row.startswith('"') for row in rows)
    return f'{header["blank"]}""{mark}{content[header.start("cells") :]}' if is_short else content


def _without_later_comments(content: str) -> str:
    if "#" in content:
        content = _LATER_COMMENT.sub("", content)
    return _SERIES_FOOTER.sub("", content) if "dtype: " in content[-_FOOTER_CHARACTERS:] else content


def _without_opening_comments(content: str) -> str:
    """The text without the comments at its start.

    A header that is written as a comment, as NumPy and gnuplot write theirs, becomes a header.
    """
    lines = content.split("\n", _SAMPLE_LINES)
    end = next(
        (at for at, line in enumerate(lines) if line.strip() and not _OPENING_COMMENT.match(line)), len(lines) - 1
    )
    comments = [line for line in lines[:end] if line.strip()]
    if not comments or end >= _SAMPLE_LINES:
        return content
    last = comments[-1].strip().lstrip("#%/").lstrip(" ")
    headings, first = (
        re.split(r"[,;\t|]" if re.search(r"[,;\t|]", last) else r"\s+", line.strip()) for line in (last, lines[end])
    )
    is_header = len(headings) == len(first) and 2 * sum(map(is_heading, headings)) >= len(headings)
    lines[:end] = [""] * (end - 1) + [last if is_header and not any(map(is_heading, first)) else ""]
    return "\n".join(lines)
