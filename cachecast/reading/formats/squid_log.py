"""Squid's native access log. A proxy serves many sites, so a name is the whole URL."""

import re

from cachecast.reading.counting.served import LogEntry, ServedRequests
from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources.file import InputFile

NAMES = ("squid", "log")

_LINE = re.compile(r"(\d{9,10}\.\d+)\s+-?\d+\s+(\S+)\s+[A-Z_]+/(\d{3})\s+(\d+)\s+(\S+)\s+(\S+)")


def recognises(file: InputFile) -> bool:
    lines = file.few_lines
    return sum(bool(_LINE.match(line)) for line in lines) >= len(lines) / 2 > 0


def read(file: InputFile, tally: Tally) -> None:
    served = ServedRequests(tally, is_proxy=True)
    sized = bool(tally.options.size_column)
    tally.columns = {"name": "the URL", "time": "the first field"} | ({"size": "the bytes sent"} if sized else {})
    for block in file.blocks():
        for number, line in block.numbered():
            if found := _LINE.match(line):
                time, client, status, size, method, url = found.groups()
                entry = LogEntry(url, method, status, client=client, time=float(time))
                entry.size = float(size) if sized else None
                served.add(number, entry)
            else:
                tally.skip(number, "not a log line")
        served.flush()
