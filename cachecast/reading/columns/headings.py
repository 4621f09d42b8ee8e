"""What the words of a heading mean, and which row of a table is its header."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from cachecast.reading.columns.cells import Cell, is_date, is_missing, is_number, name_of
from cachecast.reading.options import Options

MAX_TITLE_ROWS = 30
# A single column may have a row of several cells among this many rows of one.
_NARROW_ROWS_FOR_A_STRAY = 10
# A row with so many known headings is a header, even below some data.
_SURE_HEADINGS = 2
# So many that the width of a row only settles a tie.
_CELLS_WORTH_A_HEADING = 1000
# The first role with a word of the heading wins, so `user_name` is no name and `file_count` is a count.
_WORDS = {
    role: set(words.split())
    for role, words in {
        "count": "count counts views viewed viewers viewcount pageviews requests hits plays playcount streams "
        "downloads weight weights probability probabilities prob popularity share percent percentage freq "
        "frequency accesses visits watched aufrufe anzahl vues",
        "other": "user userid username client session customer ip host rank index rating ratings score size "
        "bytes length year duration runtime status version op method latency ttl type genre genres category "
        "country release released unnamed row seq sequence latencies firstbyte ttfb taken elapsed rtt spent",
        "time": "time timestamp ts date datetime epoch when day week month at unix unixtime",
        "name": "name names title titles filename path filepath url uri titel titre",
        "thing": "file files item items object content video movie film episode show key resource page asset article",
        "id": "id movieid itemid objectid fileid videoid contentid obj",
    }.items()
}
# The roles whose column can name the files, the likeliest first.
NAME_ROLES = "name", "thing", "id"
_WEAK_COUNTS = {"n", "p", "value", "total", "num", "number", "hours", "minutes"}


_DURATIONS = {"response", "upstream", "load", "wait", "watch", "service", "processing", "serve", "connect", "total"}
_KNOWN = set[str]().union(*_WORDS.values())


def words_of(heading: Cell) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", str(heading))
    return set(re.findall(r"[^\W_]+", spaced.casefold()))


def is_weak_count(heading: Cell) -> bool:
    words = words_of(heading)
    return len(words) == 1 and words <= _WEAK_COUNTS


def names_a_moment(heading: Cell) -> bool:
    """Whether a heading with a word for a count is one like `watched_at`, which says when."""
    words = words_of(heading)
    return bool(words & {"watched", "viewed"} and words & {"at", "timestamp", "ts"})


def role_of(heading: Cell) -> str | None:
    words = words_of(heading)
    if is_weak_count(heading):
        return "count"
    if "time" in words and words & _DURATIONS and not words & _WORDS["count"]:
        return "other"
    return next((role for role, known in _WORDS.items() if words & known), None)


def is_heading(cell: Cell) -> bool:
    """Whether a cell is nothing but a word for a column, which a file is unlikely to be named."""
    words = re.findall(r"[^ _-]+", str(cell).strip().casefold())
    return 0 < len(words) <= 3 and all(word in _KNOWN for word in words)


def filled(cells: Sequence[Cell]) -> int:
    return sum(not isinstance(cell, str) or bool(cell.strip()) for cell in cells)


def find_header(rows: Sequence[Sequence[Cell]], options: Options) -> int | None:
    """The row with a column that the user named, or else the one with the most known headings, above any data."""
    named = {flag for flag in options.named_columns if not is_position(flag)} - {"none"}
    is_one_column = _is_one_column(rows)
    best = None
    best_score = 0.0
    seen_data = False
    for at, row in _untitled(rows, least_cells=1 if is_one_column else 2):
        if named & {name_of(cell).casefold() for cell in row}:
            return at
        has_data = _has_data(row, years_are_headings=any(map(is_heading, row)) and not seen_data)
        if is_one_column:
            return at if not has_data and _heads_one_column(row, rows[at + 1 :]) else None
        known = _known_headings(row)
        score = known + filled(row) / _CELLS_WORTH_A_HEADING
        if has_data or (not known and _has_missing_values(row)):
            seen_data = True
        elif score < best_score:
            continue
        elif known >= _SURE_HEADINGS:
            return at
        elif not seen_data and best_score < 1:
            best = at
            best_score = score
    return best if seen_data or best_score >= 1 else None


def _is_one_column(rows: Sequence[Sequence[Cell]]) -> bool:
    widths = Counter(min(2, filled(row)) for row in rows)
    return widths[2] <= widths[1] / _NARROW_ROWS_FOR_A_STRAY


def _untitled(rows: Sequence[Sequence[Cell]], least_cells: int) -> Iterator[tuple[int, Sequence[Cell]]]:
    """The first rows that are too full for a title, with their positions."""
    for at, row in enumerate(rows[:MAX_TITLE_ROWS]):
        heads_an_index = at == 0 and len(row) == 2 and not name_of(row[0])
        if filled(row) >= least_cells or heads_an_index:
            yield at, row


def _heads_one_column(row: Sequence[Cell], below: Sequence[Sequence[Cell]]) -> bool:
    return any(map(is_heading, row)) or _are_numbers(below)


def _known_headings(row: Sequence[Cell]) -> int:
    return sum(is_heading(cell) or str(cell).casefold() in _WEAK_COUNTS for cell in row)


def _has_missing_values(row: Sequence[Cell]) -> bool:
    """Whether a row has a missing value, such as N/A, which no heading says."""
    return any(is_missing(cell) and filled([cell]) for cell in row[1:])


def _has_data(row: Sequence[Cell], *, years_are_headings: bool) -> bool:
    values = (cell for cell in row if is_number(cell) or is_date(cell))
    return any(not (years_are_headings and _is_year(cell)) for cell in values)


def _are_numbers(rows: Sequence[Sequence[Cell]]) -> bool:
    return bool(rows) and all(is_number(cell) for row in rows for cell in row if filled([cell]))


def _is_year(cell: Cell) -> bool:
    return bool(re.fullmatch(r"20[0-4]\d", name_of(cell)))


def is_position(flag: str) -> bool:
    return flag.isdecimal() and len(flag) < 4


def needed_extras(headings: Sequence[str], extras: Sequence[str], options: Options) -> list[str]:
    """The extra columns that the user names, or that fill a role which the plain ones leave open."""

    def part_played(heading: str) -> str | None:
        last_word = re.sub(r"(\.\d+)$", "", heading).rpartition(".")[2]
        role = role_of(last_word) or role_of(heading)
        return "name" if role in NAME_ROLES else role

    missing = {"name", "count", "time"} - set(map(part_played, headings))
    if options.name_column:
        missing.discard("name")
    return [
        extra
        for extra in extras
        if extra not in headings and (extra.casefold() in options.named_columns or part_played(extra) in missing)
    ]
