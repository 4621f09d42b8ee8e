"""Any server's log: lines with a method, a path and a status, wherever those stand.

The method and the path are known by their looks. Other numbers can look like a status, so its place is learned from
the first lines.
"""

import re
from collections import Counter
from collections.abc import Iterator
from http import HTTPStatus
from typing import NamedTuple

from cachecast.reading.columns.evidence import METHODS
from cachecast.reading.columns.headings import is_heading
from cachecast.reading.counting.served import LogEntry
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats import combined_log
from cachecast.reading.sources.file import InputFile

NAMES = ("log",)

# nginx and Cloudflare have codes of their own.
_STATUSES = {str(code) for code in (*map(int, HTTPStatus), 444, 499, *range(520, 531))}
# A CDN that logs no method logs whether it had the file.
_CACHE_RESULTS = {"HIT", "MISS", "BYPASS", "EXPIRED", "STALE", "REVALIDATED", "UPDATING"}
_WORD = re.compile(r'(?:[\w.-]+=)?"?([^\s|"]+)')
_TARGET = re.compile(r"/|https?://")
_TIME = re.compile(
    r"\d\d?/\w{3}/\d{4}[: ][\d:.]+(?: [-+]\d{4})?|\d{4}[-/]\d\d[-/]\d\d(?:T| - | )[\d:.,]*\d(?:Z| ?[-+]\d\d:?\d\d)?"
    r"|(?<![\w.])1\d{9}(?:\d{3}|\.\d+)?(?![\w.])"
)
_ADDRESS = re.compile(r"(?<![\w./])(?:\d{1,3}(?:\.\d{1,3}){3}|(?:[\da-f]{1,4}:){3,7}[\da-f:]+|[\da-f:]*::[\da-f:]+)")
_NAMED_SIZE = re.compile(r"(?:\[Length |\b(?:bytes|size|bytes_sent)=)(\d+)")
_NAMED_HOST = re.compile(r'\bhost="?([\w.-]+)')


class _LogLine(NamedTuple):
    words: list[str]
    method: int | None
    target: int


class _WordPosition(NamedTuple):
    """A word's position, as an offset from the target, the method or the line's start."""

    anchor: str
    offset: int

    def index_in(self, line: _LogLine) -> int:
        anchors = {"target": line.target, "method": line.method or 0, "start": 0}
        return anchors[self.anchor] + self.offset

    def status_in(self, line: _LogLine) -> str | None:
        at = self.index_in(line)
        return line.words[at] if 0 <= at < len(line.words) and line.words[at].isdecimal() else None


def recognises(file: InputFile) -> bool:
    """A table with a header, or one whose columns the user names, is left to be read as a table."""
    has_header = bool(file.lines) and sum(map(is_heading, re.split(r"[\s|]+", file.lines[0]))) >= 2
    is_table = file.options.name_column or (has_header and not _parse(file.lines[0]))
    return not is_table and _place_of_status(file) is not None


def read(file: InputFile, tally: Tally) -> None:
    place = _place_of_status(file) or _WordPosition("target", 2)
    served = combined_log.start(tally)
    for block in file.blocks():
        for number, text in block.numbered():
            line = _parse(text)
            if line and place.status_in(line):
                served.add(number, _entry(text, line, place, tally))
            else:
                tally.skip(number, "not a log line")
        served.flush()


def _parse(text: str) -> _LogLine | None:
    words = [word.strip("[](),") if word[0] != "/" else word for word in _WORD.findall(text)]
    method = next((at for at, word in enumerate(words) if word in METHODS), None)
    if method is not None:
        targets = [at for at in range(method + 1, len(words)) if _TARGET.match(words[at])]
        targets += [at for at in range(method) if _TARGET.match(words[at])]
        return _LogLine(words, method, targets[0]) if targets else None
    urls = [at for at, word in enumerate(words) if word.startswith(("http://", "https://"))]
    # A referrer comes before the URL.
    return _LogLine(words, None, urls[min(1, len(urls) - 1)]) if urls and words[0] in _CACHE_RESULTS else None


def _place_of_status(file: InputFile) -> _WordPosition | None:
    """The position of the status.

    Of those that most often hold one, it is the nearest after the request, or else before it.
    """
    sample = file.few_lines
    lines = list(filter(None, map(_parse, sample)))
    found = Counter(place for line in lines for place in _places_of_statuses(line))
    if not found or 2 * max(found.values()) < len(sample):
        return None
    best = [place for place, count in found.items() if count == max(found.values())]
    return min(best, key=lambda place: (["target", "method", "start"].index(place.anchor), abs(place.offset)))


def _places_of_statuses(line: _LogLine) -> Iterator[_WordPosition]:
    for at in (at for at, word in enumerate(line.words) if word in _STATUSES):
        if at > line.target:
            yield _WordPosition("target", at - line.target)
            continue
        yield _WordPosition("start", at)
        if line.method is not None:
            yield _WordPosition("method", at - line.method)


def _entry(text: str, line: _LogLine, place: _WordPosition, tally: Tally) -> LogEntry:
    entry = LogEntry(
        line.words[line.target], status=place.status_in(line), user_agent=" ".join(line.words[line.target + 1 :])
    )
    if line.method is not None:
        entry.method = line.words[line.method]
        between = (word for word in line.words[line.method + 1 : line.target] if "." in word)
        named = _NAMED_HOST.search(text)
        entry.host = named[1] if named else next(between, None)
    if tally.needs_times and (stamp := _TIME.search(text)):
        entry.time = tally.clock.seconds(stamp[0].replace(" - ", " "))
    if tally.options.viewings and (address := _ADDRESS.search(_TIME.sub(" ", text))):
        entry.client = address[0]
    if tally.options.size_column:
        entry.size = _size(text, line.words[place.index_in(line) + 1 :])
    return entry


def _size(text: str, after_status: list[str]) -> float | None:
    if named := _NAMED_SIZE.search(text):
        return float(named[1])
    return next((float(word) for word in after_status if word.isdecimal() and not _TIME.fullmatch(word)), None)
