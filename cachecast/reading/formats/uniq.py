"""The output of `uniq -c`: a count, and then a name."""

import re

from cachecast.reading.columns.cells import is_number
from cachecast.reading.columns.evidence import NEARLY_ALL, Values
from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources.file import InputFile

NAMES = ("uniq",)

_LINE = re.compile(r"\s*(\d+)(?:[ \t](.*))?")


def recognises(file: InputFile) -> bool:
    """Whether this is the output of `uniq -c`, which pads its counts.

    Without padding it must look like a plain list.
    """
    lines = file.few_lines
    found = [match for line in lines if (match := _LINE.fullmatch(line)) and match[2]]
    names = [match[2] for match in found]
    counts = Values([match[1] for match in found])
    if len(names) < NEARLY_ALL * len(lines) - 1 or not names or counts.are_epochs:
        return False
    numbers_the_rows = counts.counts_up and (counts.is_row_number or len(set(names)) < len(names))
    if numbers_the_rows or _are_more_columns(names):
        return False
    is_padded = sum(line.startswith("  ") for line in lines) > len(lines) / 2
    return is_padded or (not file.options.name_column and _is_plain_list(lines, names))


def _numbers_in(name: str) -> int:
    return sum(map(is_number, name.split()))


def _are_more_columns(names: list[str]) -> bool:
    if all(name.startswith(("| ", "; ", ", ")) for name in names):
        return True
    aligned = sum(name[0] == " " or _numbers_in(name) == len(name.split()) > 1 for name in names)
    return aligned > len(names) / 2


def _is_plain_list(lines: list[str], names: list[str]) -> bool:
    """Whether each line has a count, one space and a name of its own."""
    is_spaced = all(re.match(r"\s*\d+ [^,;\t]*$", line) for line in lines)
    are_distinct = len(set(names)) == len(lines) > 1
    has_fields = len(names) > 2 and all(map(_numbers_in, names))
    return is_spaced and are_distinct and not has_fields and not all(map(is_number, names))


def read(file: InputFile, tally: Tally) -> None:
    """Reads the output of `uniq -c`. Without `sort` before it, names come again, and the lines are a trace."""
    tally.columns = {"name": "the rest of the line", "count": "the first field"}
    first = [match[2] for line in file.lines if (match := _LINE.fullmatch(line))]
    in_order = tally.sink and len(set(first)) < len(first)
    for block in file.uncommented_blocks():
        names = []
        repeats = []
        for number, line in block.numbered():
            if not (found := _LINE.fullmatch(line)):
                tally.skip(number, "no count at the start")
            elif (name := (found[2] or "").strip()) and in_order:
                names.append(name)
                repeats.append(tally.repeats_of(number, found[1]))
            else:
                tally.add_row(number, name, found[1])
        if names:
            tally.add_requests(names, None, repeats)
