"""Fields that are parted by runs of spaces or by `::`. A name may hold spaces too, so it takes evidence to tell."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from cachecast.reading.columns.cells import is_date, is_number
from cachecast.reading.columns.evidence import ALL_BUT_STRAYS, NEARLY_ALL, Values
from cachecast.reading.columns.headings import is_heading
from cachecast.reading.columns.rows import RowReader
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats.bulk import BulkCounter, sample_first
from cachecast.reading.formats.delimited import find_delimiter
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError

NAMES = ("fields",)

# A date and its time, a quoted name and a bracketed time are each one field.
_FIELD = r'\d{4}[-/]\d\d[-/]\d\d \d\d:\d\d\S*|"[^"]*"(?!\S)|\[\d[^\]]*\](?!\S)|\S+'
# In a list of requested titles, at most this share of the lines are distinct.
_TITLES_DISTINCT = 0.95
# If this share of a column's cells begin with two numbers, then single spaces part fields too.
_HIDING_FIELDS = 0.05
_WHOLE_WITH_EXPONENT = re.compile(r"\d\.\d+e\+\d\d")


def _spaces_of(line: str) -> re.RegexFlag:
    """The flag for what counts as a space. Beside plain spaces, any other kind is part of a name, as in the kernel."""
    return re.ASCII if " " in line.strip() or "\t" in line else re.UNICODE


def _at_spaces(line: str) -> list[str]:
    cells = re.findall(_FIELD, line, _spaces_of(line))
    return [cell[1:-1] if cell[0] == '"' == cell[-1] and len(cell) > 1 else cell for cell in cells]


def _at_gaps(line: str) -> list[str]:
    return re.split(r"\s{2,}|\t", line.strip(), flags=_spaces_of(line))


def _at_colons(line: str) -> list[str]:
    return line.split("::")


@dataclass(frozen=True)
class _FieldLayout:
    """How a line is cut into fields.

    `text` is the one column whose cells may hold spaces, and so takes any words too many.
    """

    cut: Callable[[str], list[str]]
    width: int
    text: int | None = None
    is_doubtful: bool = False

    def split(self, line: str) -> list[str]:
        cells = self.cut(line)
        if len(cells) != self.width and self.cut is not _at_colons:
            aligned = _at_gaps(line)
            if len(aligned) == self.width:
                return aligned
            if self.text is not None:
                cells = _at_spaces(line)
                end_of_text = self.text + len(cells) - self.width + 1
                if len(cells) > self.width:
                    cells[self.text : end_of_text] = [" ".join(cells[self.text : end_of_text])]
        return cells


def recognises(file: InputFile) -> bool:
    layout = _layout(file)
    if layout is None or layout.cut is _at_colons:
        return layout is not None
    delimiter = find_delimiter(file)
    is_mixed = delimiter == "\t" and all(
        re.search(r"(^|\t) *\d+(  +\d| \d{1,2}\b| \d{4})", line) for line in file.lines[1:] or [""]
    )
    return delimiter is None or is_mixed or _commas_are_decimal(file) or _starts_with_times(file)


def read(file: InputFile, tally: Tally) -> None:
    layout = _layout(file) or _FieldLayout(_at_spaces, len(_at_spaces("".join(file.lines[:1]))))
    if layout.is_doubtful and not (file.options.name_column or file.options.format):
        raise InputError(
            f"a line such as {file.lines[-1][:60]!r} could be several fields, or one name. "
            "Pick the name with --name-column, or say --format lines."
        )
    reader = RowReader(tally, wary=True)
    counter = BulkCounter("\x1f" if layout.cut is _at_colons else " ", tally)
    has_exponents = bool(_WHOLE_WITH_EXPONENT.search(file.sample))
    for block in sample_first(file.uncommented_blocks()):
        if reader.columns and not has_exponents:
            plain = _for_bulk(block.text, layout)
            if plain and counter.count(plain, reader.columns):
                continue
        if has_exponents:
            block = block._replace(text=_WHOLE_WITH_EXPONENT.sub(_spelled_out, block.text))
        reader.read((number, layout.split(line)) for number, line in block.numbered())
    counter.flush()
    is_guess = reader.columns and not (reader.columns.header or file.options.format or file.options.named_columns)
    if is_guess and layout.width == 2 and tally.has_a_name_twice:
        tally.notes.append(
            "took the number on each line for a count, but a name comes twice; if the number is part of the name, say "
            "--format lines"
        )


def _spelled_out(number: re.Match[str]) -> str:
    return f"{float(number[0]):.17g}"


def _for_bulk(text: str, layout: _FieldLayout) -> str | None:
    """The bulk counter needs one character between fields. It turns down a block whose rows then have another width."""
    if layout.cut is _at_colons:
        return None if '"' in text else text.replace("::", "\x1f")
    if layout.cut is not _at_spaces or '"' in text or "[" in text:
        return None
    text = text.replace("\t", " ") if "\t" in text else text
    while "  " in text:
        text = text.replace("  ", " ")
    return text.replace("\n ", "\n").replace(" \n", "\n").removeprefix(" ")


def _starts_with_times(file: InputFile) -> bool:
    """Whether every line begins with a time.

    Where a time and a space begin every line, any commas are inside the names.
    """
    starts = [re.match(r" *([\d.]+) +([^\s,;|])", line) for line in file.lines[1:]]
    times, names = (Values([start[at] for start in starts if start]) for at in (1, 2))
    return all(starts) and times.rises and (times.are_epochs or names.are_paths)


def _commas_are_decimal(file: InputFile) -> bool:
    """ "Rocky 2,500" is a row of a CSV, unless the commas are missing from some lines or all follow a zero."""
    rows = file.lines[1:] or file.lines
    ends_in_number = all(re.fullmatch(r"[^,;|\t]*[^\s,;|] +[\d.,]+ *", line) for line in rows)
    is_uneven = len({line.count(",") for line in file.lines}) > 1
    return ends_in_number and (is_uneven or all(re.search(r" 0,\d+ *$", line) for line in rows))


def _layout(file: InputFile) -> _FieldLayout | None:
    """The surest way of parting the fields is tried first."""
    lines = file.lines
    is_asked = bool(file.options.name_column or file.options.format)
    if not lines:
        return None
    return _by_colons(lines, is_asked) or _by_gaps(lines, is_asked) or _by_spaces(lines, is_asked)


def _by_colons(lines: list[str], is_asked: bool) -> _FieldLayout | None:
    width, columns, share = _cut_evenly(lines, _at_colons)
    is_in_a_name = any(re.search(r"[,;|\t]|\d:\d\d\S* [^\d]", str(cell)) for cell in columns[0].cells)
    if share < NEARLY_ALL or is_in_a_name:
        return None
    return _FieldLayout(_at_colons, width) if is_asked or any(map(_is_typed, columns)) else None


def _by_gaps(lines: list[str], is_asked: bool) -> _FieldLayout | None:
    width, columns, share = _cut_evenly(lines, _at_gaps)
    hides_fields = any(column.mostly(r"[\d.]+ [\d.]+( |$)", _HIDING_FIELDS) for column in columns)
    if share < ALL_BUT_STRAYS or hides_fields:
        return None
    if not (is_asked or _has_header(lines, _at_gaps) or any(map(_is_typed, columns))):
        return None
    width_at_spaces, _, share_at_spaces = _cut_evenly(lines, _at_spaces)
    is_simple = width_at_spaces == width and share_at_spaces == 1
    return _FieldLayout(_at_spaces if is_simple else _at_gaps, width, _only_text(columns))


def _by_spaces(lines: list[str], is_asked: bool) -> _FieldLayout | None:
    width, columns, share = _cut_evenly(lines, _at_spaces)
    is_table = is_asked or _has_header(lines, _at_spaces)
    if not is_table and _are_titles(lines):
        return None
    if share < NEARLY_ALL:
        return _around_a_name(lines, is_asked)
    return _FieldLayout(_at_spaces, width, _only_text(columns)) if is_table or _are_fields(lines, columns) else None


def _cut_evenly(lines: list[str], cut: Callable[[str], list[str]]) -> tuple[int, list[Values], float]:
    """The usual number of fields, their columns, and the share of lines that have so many."""
    rows = list(map(cut, lines))
    is_headed = len(rows) > 2 and not any(map(is_number, rows[0])) and any(map(is_number, rows[1]))
    if is_headed:
        del rows[0]
    width, count = Counter(map(len, rows)).most_common(1)[0]
    columns = [Values(cells) for cells in zip(*(row for row in rows if len(row) == width), strict=True)]
    share = count / len(rows) if width > 1 else 0
    return width, columns, share


def _has_header(lines: list[str], cut: Callable[[str], list[str]]) -> bool:
    first = cut(lines[0])
    return (
        len(lines) > 1
        and len(first) == len(cut(lines[1]))
        and sum(map(is_heading, first)) >= 2
        and lines.count(lines[0]) == 1
        and any(map(is_number, cut(lines[1])))
    )


def _is_typed(column: Values) -> bool:
    """Whether it holds numbers, dates, times of day or hexadecimal ids."""
    typed = sum(is_number(cell) or is_date(cell) for cell in column.cells)
    return typed >= NEARLY_ALL * len(column) or column.mostly(r"\d\d?:\d\d|0x[\da-f]+$")


def _only_text(columns: list[Values]) -> int | None:
    texts = [at for at, column in enumerate(columns) if not _is_typed(column)]
    return texts[0] if len(texts) == 1 else None


def _are_fields(lines: list[str], columns: list[Values]) -> bool:
    typed = list(map(_is_typed, columns))
    if not any(typed):
        all_codes = all(column.mostly(r"[a-z_-]*\d+$") for column in columns)
        return (
            all_codes or columns[0].are_addresses or columns[0].are_operations or any(c.are_paths for c in columns[1:])
        )
    if len(lines) == 1:
        return sum(typed) > 1 or columns[0].are_epochs or (typed == [False, True] and not lines[0][0].isupper())
    if typed == [False, True] and columns[0].distinct_share() == 1:
        return True
    return not _is_numbered_series(columns, typed)


def _is_numbered_series(columns: list[Values], typed: list[bool]) -> bool:
    """Names such as "Episode 12" and "Season 2 Part 1", where each number follows the same word on every line."""
    words = [column for column, is_typed in zip(columns, typed, strict=True) if not is_typed]
    is_worded = not typed[0] and not any(first and second for first, second in pairwise(typed))
    is_series = all(len(set(column.cells)) == 1 and column.mostly(r"[^\W\d_]+$|[-:#]$") for column in words)
    return is_worded and is_series and not any(column.are_operations for column in words)


def _are_titles(lines: list[str]) -> bool:
    """Lines of words that come again whole are names, whatever numbers they hold. A record would differ each time."""
    rows = [line.split() for line in lines]
    if sum(map(_is_prose, rows)) < NEARLY_ALL * len(rows):
        return False
    leads = Values([row[0] for row in rows])
    ends = Values([row[-1] for row in rows])
    if any(edge.are_operations or edge.are_dates or edge.are_epochs for edge in (leads, ends)):
        return False
    if len(set(lines)) <= _TITLES_DISTINCT * len(lines):
        # Coarse times repeat too, but they only rise, and a name comes again with a later one.
        is_timed = leads.rises or (leads.are_times_of_day and list(leads.cells) == sorted(leads.cells, key=str))
        return not (is_timed and len({tuple(row[1:]) for row in rows}) < len(set(lines)))
    has_numbers = any(is_number(word) or is_date(word) for row in rows for word in row)
    return not has_numbers and not _is_typed(leads)


def _is_prose(row: list[str]) -> bool:
    """Whether the text reads as words.

    Some word is capitalised or there are several, and nothing looks like a path, a file or a code.
    """
    words = [word for word in row if re.fullmatch(r"\W*[^\W\d_]+(['’&.-][^\W\d_]*)*\W*", word)]
    has_code = any(re.search(r"[/_=]\w*[a-z]|\w\.[a-z]\w{1,3}$|^[a-z]+\d+$", word) for word in row)
    return not has_code and (len(words) > 1 or any(not word.islower() for word in words) or len(row) == 1)


def _around_a_name(lines: list[str], is_asked: bool) -> _FieldLayout | None:
    """Lines of different widths, with the same numbers of typed fields before and after a name."""
    # The first line may be a header.
    body = lines[1:] if len(lines) > 2 else lines
    rows = [_at_spaces(line) for line in body]

    def typed_from(side: int) -> list[Values]:
        found: list[Values] = []
        for at in range(min(map(len, rows)) - 1):
            column = Values([row[::side][at] for row in rows])
            if not _is_typed(column):
                break
            found.append(column)
        return found

    before = typed_from(1)
    after = typed_from(-1)
    typed = before + after
    is_timed = any(column.rises or column.are_dates or column.are_epochs for column in typed)
    are_numbered_titles = len(typed) == 1 and len(set(lines)) < len(lines) and not is_timed
    if not typed or (are_numbered_titles and not is_asked):
        return None
    is_clear = is_timed or any(column.falls for column in typed) or is_heading(_at_spaces(lines[0])[-1])
    return _FieldLayout(_at_spaces, width=len(typed) + 1, text=len(before), is_doubtful=not is_clear)
