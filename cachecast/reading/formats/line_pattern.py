"""Any text, read by the user's own regular expression. Its named groups are the columns."""

import re
from collections.abc import Iterator

from cachecast.reading.columns.choice import Columns, Row
from cachecast.reading.columns.log_columns import LogColumns
from cachecast.reading.columns.rows import RowReader
from cachecast.reading.counting.tally import Tally
from cachecast.reading.options import Options
from cachecast.reading.sources.file import File
from cachecast.reading.sources.text import Block
from protocol.errors import InputError

NAMES = ("pattern",)

_NAME_GROUPS = "name", "path", "url", "request"
_OTHER_GROUPS = "count", "time", "date", "size", "client", "method", "status", "host"


def recognises(file: File) -> bool:
    return bool(file.options.line_pattern)


def read(file: File, tally: Tally) -> None:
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
    named = [options.name_column] if options.name_column else _NAME_GROUPS
    name = next((group for group in named if group in places), None)
    if name is None:
        raise InputError(
            "--line-pattern needs a group for the name, as in 'GET (?P<name>\\S+)'. "
            f"It may also have {', '.join(_OTHER_GROUPS)}."
        )
    log = None
    if name == "request" or {"method", "status", "host"} & places.keys():
        log = LogColumns(
            places[name], name == "request", places.get("method"), places.get("status"), places.get("host")
        )
    has_both = {"date", "time"} <= places.keys()
    time = places.get("date", places.get("time"))
    return Columns(
        headings=groups,
        header=None,
        first_row=0,
        name=places[name],
        count=places.get(options.count_column or "count"),
        time=None if options.time_column == "none" else places.get(options.time_column or "", time),
        size=places.get(options.size_column or ""),
        log=log,
        is_ordered=True,
        time_of_day=places["time"] if has_both and not options.time_column else None,
        client=places.get(options.client_column or "client"),
    )
