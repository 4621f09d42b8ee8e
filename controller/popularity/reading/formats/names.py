"""Formats with one thing a line: names, counts, `uniq -c` output and web server logs."""

import re
from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache

from controller.popularity.reading.cells import is_number
from controller.popularity.reading.headings import is_heading
from controller.popularity.reading.rows import RowReader
from controller.popularity.reading.tally import Tally
from controller.popularity.reading.text import Block

_UNIQ = re.compile(r"\s*(\d+)(?:[ \t](.*))?")
_LOG = re.compile(r'(?:\S+ ){2,5}\[(\d\d/\w{3}/\d{4}[^\]]*)\] "((?:[^"\\]|\\.)*+)" (\d{3})\b')
_SERVED = {"200", "206", "304"}


def is_uniq(lines: list[str]) -> bool:
    """`uniq -c` pads its counts. Without padding, a list of names that all start with a number is unlikely."""
    found = [_UNIQ.fullmatch(line) for line in lines]
    names = [match[2] for match in found if match and match[2]]
    if len(names) < 0.9 * len(lines) - 1 or not names:
        return False
    if sum(line.startswith("  ") for line in lines) > len(lines) / 2:
        return True
    spaced = all(re.match(r"\s*\d+ [^,;\t]*$", line) for line in lines)
    return spaced and len(lines) > 1 and len(set(names)) == len(lines) and not all(map(is_number, names))


def is_log(lines: list[str]) -> bool:
    return sum(bool(_LOG.match(line)) for line in lines) >= len(lines) / 2


def read_uniq(blocks: Iterable[Block], tally: Tally) -> None:
    for block in blocks:
        for number, line in block.numbered():
            if found := _UNIQ.fullmatch(line):
                tally.add_row(number, (found[2] or "").strip(), found[1])
            else:
                tally.skip(number, "no count at the start")


def read_names(blocks: Iterable[Block], tally: Tally) -> None:
    tally.is_trace = True
    for block in blocks:
        names = [name for line in block.text.split("\n") if (name := line.strip())]
        if block.line == 1 and names and is_heading(names[0]) and names.count(names[0]) == 1:
            tally.columns = {"name": names.pop(0)}
        tally.add_requests(names)


def read_counts(blocks: Iterable[Block], tally: Tally) -> None:
    rows = (row for block in blocks for row in block.numbered())
    files = 0
    for position, (number, line) in enumerate(rows):
        if position == 0 and not is_number(line) and line.strip().casefold() != "na":
            tally.columns = {"count": line.strip()}
        else:
            files += 1
            tally.add_row(number, str(files), line)


def read_column(blocks: Iterable[Block], tally: Tally) -> None:
    """One column that has yet to show whether it is names or counts."""
    reader = RowReader(tally)
    for block in blocks:
        reader.read((number, [line]) for number, line in block.numbered())


def read_log(blocks: Iterable[Block], tally: Tally) -> None:
    tally.is_trace = True
    for block in blocks:
        names, times = [], []
        for number, line in block.numbered():
            found = _LOG.match(line)
            request = found[2].split(" ") if found else []
            time = _log_time(found[1]) if found and tally.sink else 0.0
            if not found or len(request) < 2 or time is None:
                tally.skip(number, "not a log line")
            elif request[0] != "GET":
                tally.skip(number, "not a GET")
            elif found[3] not in _SERVED:
                tally.skip(number, "not answered 200, 206 or 304")
            else:
                target = " ".join(request[1:-1] or request[1:]).partition("?")[0]
                names.append(re.sub(r"^https?://[^/]*", "", target) or "/")
                times.append(time)
        tally.add_requests(names, times)


@lru_cache(maxsize=4096)
def _log_time(stamp: str) -> float | None:
    try:
        return datetime.strptime(stamp, "%d/%b/%Y:%H:%M:%S %z").timestamp()
    except ValueError:
        return None
