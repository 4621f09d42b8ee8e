"""The access logs of Apache, nginx and their kin, with a quoted request line."""

import re

from cachecast.reading.counting.served import LogEntry, ServedRequests
from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources.file import InputFile

NAMES = ("log",)

_REQUEST = r'"(?P<request>(?:[^"\\]|\\.)*+)"'
_STAMP = r"\d\d?/\w{3}/\d{4}[^\]]{0,40}|\d{4}-\d\d-\d\d[^\]]{0,40}|\d{10}(?:\.\d+)?"
_COMBINED = re.compile(
    rf'(?P<front>.{{0,1000}}?)\[(?P<time>{_STAMP})\] [^"]*{_REQUEST}'
    r" (?P<status>\d{3})\b(?: (?P<size>\d+))?"
)
# Amazon's load balancers put the status before the request.
_BALANCER = re.compile(
    rf"(?P<front>)(?:\w+ )?(?P<time>\d{{4}}-\S+) \S+ (?P<client>\S+) (?:\S+ ){{4}}"
    rf"(?P<status>\d{{3}}) \S+ \S+ (?P<size>\d+) {_REQUEST}"
)
# The virtual host, where a log has it before the usual three fields.
_HOST = re.compile(r"((?=[\w.-]*[a-zA-Z])[\w.-]+(?::\d+)?) \S+ \S+ \S+ ")


def parse(line: str) -> re.Match[str] | None:
    return _COMBINED.match(line) or _BALANCER.match(line)


def recognises(file: InputFile) -> bool:
    lines = file.few_lines
    return sum(bool(parse(line)) for line in lines) >= len(lines) / 2 > 0


def read(file: InputFile, tally: Tally) -> None:
    served = start(tally)
    for block in file.blocks():
        for number, line in block.numbered():
            add(served, number, line)
        served.flush()


def start(tally: Tally) -> ServedRequests:
    tally.columns = {"name": "the request's path", "time": "its time"}
    tally.columns |= {"size": "the bytes sent"} if tally.options.size_column else {}
    return ServedRequests(tally)


def add(served: ServedRequests, number: int, line: str) -> None:
    tally = served.tally
    found = parse(line)
    time = tally.clock.seconds(found["time"]) if found and tally.needs_times else None
    if not found or (tally.needs_times and time is None):
        tally.skip(number, "not a log line")
        return
    host = _HOST.fullmatch(found["front"])
    entry = LogEntry(
        found["request"], status=found["status"], host=host and host[1], time=time, user_agent=line[found.end() :]
    )
    if tally.options.size_column:
        entry.size = float(found["size"] or 0)
    if tally.options.viewings:
        # A syslog's prefix changes from line to line, so only the usual three fields are taken.
        entry.client = found.groupdict().get("client") or " ".join(found["front"].split()[-3:])
    served.add_request_line(number, entry)
