"""Dates and clock times that are written as bare digits, such as 20231028 and 221500."""

import re
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from cachecast.reading.columns.cells import Cell, name_of, number_of
from cachecast.reading.columns.evidence import ALL_BUT_STRAYS, Values
from cachecast.reading.columns.headings import words_of

# Gives a cell in a form that a `Clock` reads, or nothing if it is no time.
Spelling: TypeAlias = Callable[[Cell], str]

_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_MINUTE = r"(?:[01]\d|2[0-3])[0-5]\d"
_SECOND = rf"{_MINUTE}[0-5]\d"
_DATE_DIGITS = 8
_MINUTE_DIGITS = 4
_SECOND_DIGITS = 6


def spelling_of_dates(heading: str, values: Values) -> Spelling | None:
    """How to spell a column of dates, perhaps with their times, or None if it is no such column.

    Eight digits could be a counter that has just reached twenty million, so their heading must say that they are dates.
    """
    says_dates = bool(words_of(heading) & {"date", "day"})
    form = rf"{_DATE}(?:{_MINUTE}|{_SECOND})" + ("?" if says_dates else "")
    spelling = partial(_as_date, form=form)
    return spelling if _spells_nearly_all(spelling, values) else None


def spelling_of_clocks(values: Values) -> Spelling | None:
    """How to spell a column of times of day, or None if it is no such column.

    A number has lost its leading zeros, but only a column that has seconds is long enough to be known without them.
    """
    has_seconds = any(len(_digits_of(cell)) > _MINUTE_DIGITS for cell in values.cells)
    spelling = partial(_as_clock, digits=_SECOND_DIGITS if has_seconds else 0)
    return spelling if values and all(map(spelling, values.cells)) else None


def _spells_nearly_all(spelling: Spelling, values: Values) -> bool:
    return sum(bool(spelling(cell)) for cell in values.cells) >= ALL_BUT_STRAYS * len(values) > 0


def _as_date(cell: Cell, form: str) -> str:
    digits = _digits_of(cell)
    if not re.fullmatch(form, digits):
        return ""
    date = f"{digits[:4]}-{digits[4:6]}-{digits[6:_DATE_DIGITS]}"
    return f"{date} {_as_clock(digits[_DATE_DIGITS:])}".strip()


def _as_clock(cell: Cell, digits: int = 0) -> str:
    written = _digits_of(cell)
    clock = written and written.zfill(digits)
    return ":".join(re.findall("..", clock)) if re.fullmatch(f"{_MINUTE}|{_SECOND}", clock) else ""


def _digits_of(cell: Cell) -> str:
    """A cell's digits, though a spreadsheet may have written them as a number, or nothing."""
    text = name_of(cell)
    if text.isascii() and text.isdecimal():
        return text
    numbers = (number_of(cell, decimal) for decimal in ".,")
    return next((f"{number:.0f}" for number in numbers if number is not None and number.is_integer()), "")
