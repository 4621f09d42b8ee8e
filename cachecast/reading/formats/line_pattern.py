"""Any text, read by the user's own regular expression. Its named groups are the columns."""

import re
from collections.abc import Iterator

from cachecast.reading.columns.choice import Columns, Row
from cachecast.reading.columns.headings import role_of
from cachecast.reading.columns.log_columns import LogColumns
from cachecast.reading.columns.picking import position_of
from cachecast.reading.columns.rows import RowReader
from cachecast.reading.counting.tally import Tally
from cachecast.reading.options import Options
from cachecast.reading.sources.file import InputFile
from cachecast.reading.sources.text import Block
from protocol.errors import InputError

NAMES = ("pattern",)

_GROUP = "group of --line-pattern"
_NAME_GROUPS = "name", "path", "url", "request"
_OTHER_GROUPS = "count", "time", "date", "size", "client", "method", "status", "host", "agent"


def recognises(file: InputFile) -> bool:
    return bool(file.options.line_pattern)


def read(file: InputFile, tally: Tally) -> None:
    pattern = re.compile(file.options.line_pattern or "")
    groups = list(pattern.groupindex)
    reader = RowReader(tally, known=_columns(groups, file.options))

    def rows(block: Block) -> Iterator[Row]:
        for number, line in block.numbered():
            if found := pattern.search(line):
                yield number, [found[group] or "" for group in groups]
            else:
                tally.skip(number, "no match for --line-pattern")

    for block in file.blocks():
        reader.read(rows(block))


def _columns(groups: list[str], options: Options) -> Columns:
    places = {group: at for at, group in enumerate(groups)}

    def place_of(role: str, wanted: str | None, *usual: str) -> int | None:
        if wanted is None:
            return next((places[group] for group in usual if group in places), None)
        return None if wanted == "none" else position_of(groups, wanted, f"--{role}-column", what=_GROUP)

    name = place_of("name", options.name_column, *_NAME_GROUPS)
    if name is None:
        raise InputError(
            "--line-pattern needs a group for the name, as in 'GET (?P<name>\\S+)'. "
            f"It may also have {', '.join(_OTHER_GROUPS)}."
        )
    log = None
    if groups[name] == "request" or {"method", "status", "host"} & places.keys():
        log = LogColumns(
            target=name,
            is_request_line=groups[name] == "request",
            method=places.get("method"),
            status=places.get("status"),
            host=places.get("host"),
            user_agent=places.get("agent"),
        )
    count = place_of("count", options.count_column, "count")
    notes = []
    if count is None and options.count_column is None and not log:
        unused = [group for group in groups if role_of(group) == "count"]
        notes = [
            f"took each line as one request; if {group!r} is a count, say --count-column {group}" for group in unused
        ]
    has_both = {"date", "time"} <= places.keys()
    return Columns(
        headings=groups,
        header=None,
        first_row=0,
        name=name,
        count=count,
        time=place_of("time", options.time_column, "date", "time"),
        size=place_of("size", options.size_column),
        log=log,
        is_ordered=True,
        notes=notes,
        time_of_day=places["time"] if has_both and not options.time_column else None,
        client=place_of("client", options.client_column, "client"),
        only=position_of(groups, options.only_column, "--only", what=_GROUP) if options.only else None,
    )
