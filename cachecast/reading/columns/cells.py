"""What one cell means: a name, a number in some country's spelling, or a size."""

import math
import re
import unicodedata
from datetime import date
from typing import TypeAlias

from cachecast.reading.columns import zones

# Spreadsheets and JSON give typed cells; text formats give strings.
Cell: TypeAlias = str | int | float

_MISSING = {"", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none", "-", "–", "—"}
_SPACES = re.compile(r"(?<=\d)[ '’_](?=\d{3}(?!\d))")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\{group}\d{{2,3}})*\{group}\d{{3}})(?:\{mark}\d*)?|\{mark}\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}
MONTHS = {
    month: number
    for number, month in enumerate(
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"], 1
    )
}
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DATE = re.compile(
    r"\d{4}[-/.]\d\d[-/.]\d\d(?!\d)|\d\d?[-/.]\d\d?[-/.]\d{4}|(?:\d\d?/\d\d?/|\d\d\.\d\d\.|\d\d-\d\d-)\d\d(?:$| \d)"
    rf"|\[?(?:[a-z]{{3,9}},? )?(?:\d\d?[-/ ]{_MONTH}[-/ ,]+\d\d(?:\d\d)?\b"
    rf"|{_MONTH} +\d\d?,? (?:[\d:]{{8}} (?:[a-z]{{3,4}} )?)?\d{{4}}\b)",
    re.I,
)
CLOCK = re.compile(
    r"(?<![\d:])(?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?:Z\b|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
    rf"(?: ?[\[(]?(?P<zone_name>{zones.PATTERN})[\])]?| \([a-z ]+ time\))?",
    re.I,
)
# From 1989 to 2096.
EPOCH_SECONDS = (6e8, 4e9)
_UNIT = re.compile(r"(?<![a-z])([kmgt])(i?)(?:b|bytes?|o)(?![a-z])|(kilo|mega|giga)bytes?", re.I)


def name_of(cell: Cell) -> str:
    if isinstance(cell, str):
        name = cell.strip().replace("\u00a0", " ")
        return name[2:-1] if name.startswith('="') and name.endswith('"') else name
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def cell_of(value: object) -> Cell:
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, date):
        return value.isoformat()
    return "" if value is None else str(value)


def is_missing(cell: Cell) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in _MISSING
    return isinstance(cell, float) and math.isnan(cell)


def number_of(cell: Cell, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return float(cell) if abs(cell) < 1e308 or isinstance(cell, float) else float("inf")
    text = _SPACES.sub("", unicodedata.normalize("NFKC", name_of(cell))).replace("−", "-").removeprefix("'")
    if text.casefold().lstrip("+-") in ("nan", "inf", "infinity"):
        return float(text[-3:] if text.casefold().endswith("nan") else "inf")
    digits = text.removesuffix("%").rstrip()
    if not _NUMBERS[mark].fullmatch(digits):
        return None
    value = float(digits.replace("," if mark == "." else ".", "").replace(",", "."))
    return value / 100 if text.endswith("%") else value


def is_number(cell: Cell) -> bool:
    return number_of(cell, ".") is not None or number_of(cell, ",") is not None


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_DATE.match(cell.strip()))


def is_epoch(cell: Cell) -> bool:
    value = number_of(cell, ".") or 0
    return any(EPOCH_SECONDS[0] < value / unit < EPOCH_SECONDS[1] for unit in (1, 1e3, 1e6, 1e9))


def bytes_in(text: str) -> int:
    """The unit that a heading such as `size (MB)` names, or 1."""
    if not (found := _UNIT.search(re.sub(r"(?<=[a-z]{2})(?=[KMGT]i?B)", " ", text))):
        return 1
    return int((1024 if found[2] else 1000) ** " kmgt".index((found[1] or found[3])[0].casefold()))


def size_of(cell: Cell, unit: int, mark: str | None) -> float | None:
    """The size that a cell gives, in bytes. A bare `1.500` is thousands, since bytes are whole."""
    if isinstance(cell, str) and not cell.isdecimal():
        number, suffix = re.fullmatch(r"(.*?)\s*([a-zA-Z]*)", cell.strip(), re.S).groups()  # type: ignore[union-attr]
        if suffix.casefold() not in ("", "b", "byte", "bytes"):
            unit = bytes_in(suffix + "B" if len(suffix) == 1 else suffix)
            if unit == 1:
                return None
        cell = number
    values = [value * unit for its_mark in mark or ".," if (value := number_of(cell, its_mark)) is not None]
    return next((size for size in values if 0 <= size <= 1 << 40 and (unit > 1 or size.is_integer())), None)
