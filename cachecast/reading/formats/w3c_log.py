"""W3C extended logs, as IIS and CloudFront write them. A `#Fields` line names the fields of the lines below it."""

import re

from cachecast.reading.columns.picking import event_column, notes_on_events, position_of
from cachecast.reading.counting.served import LogEntry, ServedRequests
from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError

NAMES = ("w3c", "log")

_EVENTS_SAMPLED = 1000
_FIELDS = {
    "name": ("cs-uri-stem", "cs-uri", "cs-url", "cs-uri-path"),
    "method": ("cs-method",),
    "status": ("sc-status", "c-status", "x-status"),
    "host": ("x-host-header", "cs-host", "cs(host)"),
    "date": ("date", "timestamp", "date-time"),
    "time": ("time",),
    "query": ("cs-uri-query",),
    "client": ("c-ip",),
    "user agent": ("cs(user-agent)", "cs-user-agent", "c-user-agent"),
}


def recognises(file: InputFile) -> bool:
    return bool(
        re.search(r"^#Fields:.*\bcs-|\A\s*#Software: Microsoft|\A\s*#Version: 1\.0\s*\Z", file.sample, re.M | re.I)
    )


def read(file: InputFile, tally: Tally) -> None:
    served = ServedRequests(tally)
    places: dict[str, int] = {}
    width = 0
    events: list[str] = []
    for block in file.blocks():
        for number, line in block.numbered():
            if line.startswith("#"):
                if line[:8].casefold() == "#fields:":
                    places = _places(line[8:].split(), tally)
                    width = len(line[8:].split())
                continue
            cells = _cells(line, width)
            if not places or len(cells) < width or (len(cells) > width and "\t" not in line):
                tally.skip(number, "not a log line")
                continue
            got = {role: cells[at].strip('"') for role, at in places.items()}
            if "only" in got and not tally.is_wanted(number, got["only"]):
                continue
            if "event" in got and len(events) < _EVENTS_SAMPLED:
                events.append(got["event"])
            stamp = f"{got.get('date', '1970-01-01')} {got.get('time', '')}".strip()
            is_timed = tally.needs_times and bool({"date", "time"} & got.keys())
            time = tally.clock.seconds(stamp) if is_timed else None
            if is_timed and time is None:
                tally.skip(number, "not a log line")
                continue
            query = got.get("query", "-")
            entry = LogEntry(
                target=got["name"] if query == "-" else f"{got['name']}?{query}",
                method=got.get("method"),
                status=got.get("status"),
                host=got.get("host"),
                client=got.get("client"),
                time=time,
                user_agent=got.get("user agent"),
                size=float(got["size"]) if got.get("size", "").isdecimal() else None,
            )
            served.add(number, entry)
        served.flush()

    tally.notes += notes_on_events(tally.columns.get("event", ""), events)


def _cells(line: str, width: int) -> list[str]:
    if "\t" in line:
        return line.split("\t")
    cells = re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split()
    if len(cells) < width:
        # Some servers write nothing at all for an empty field, in place of a dash.
        spaced = [cell or "-" for cell in re.findall(r'(?:^| )("[^"]*"|[^ ]*)', line)]
        return spaced if len(spaced) == width else cells
    return cells


def _places(fields: list[str], tally: Tally) -> dict[str, int]:
    known = [field.casefold() for field in fields]
    options = tally.options
    places = {role: known.index(name) for role, names in _FIELDS.items() for name in reversed(names) if name in known}
    for role, chosen in ("name", options.name_column), ("size", options.size_column), ("client", options.client_column):
        if chosen and chosen != "none":
            places[role] = position_of(fields, chosen, f"--{role}-column")
        elif chosen:
            places.pop(role, None)
    if options.only:
        places["only"] = position_of(fields, options.only_column, "--only")
    elif (event := event_column(fields)) is not None:
        places["event"] = event
    if "name" not in places:
        raise InputError(f"its #Fields lack cs-uri-stem. Pick one of {', '.join(fields[:40])} with --name-column.")
    if options.name_column:
        places.pop("query", None)
    tally.columns |= {role: fields[at] for role, at in places.items() if role not in ("query", "client", "user agent")}
    return places
