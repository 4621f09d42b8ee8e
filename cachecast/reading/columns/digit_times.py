"""Dates and clock times that are written as bare digits, such as 20231028 and 221500."""

import re
from collections.abc import Callable
from typing import TypeAlias

from cachecast.reading.columns.cells import Cell, name_of
from cachecast.reading.columns.evidence import Values
from cachecast.reading.columns.headings import words_of

# Gives a cell in a form that a `Clock` reads.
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
    are_days = words_of(heading) & {"date", "day"} and values.mostly(rf"{_DATE}$", share=1)
    are_moments = values.mostly(rf"{_DATE}(?:{_MINUTE}|{_SECOND})$", share=1)
    return _as_date if are_days or are_moments else None


def spelling_of_clocks(values: Values) -> Spelling | None:
    """How to spell a column of times of day, or None if it is no such column. A number has lost its leading zeros."""
    texts = list(map(name_of, values.cells))
    if values.mostly(rf"{_MINUTE}$", share=1):
        return _as_clock
    has_hours = any(len(text) > _MINUTE_DIGITS for text in texts)
    if has_hours and all(re.fullmatch(_SECOND, text.zfill(_SECOND_DIGITS)) for text in texts):
        return lambda cell: _as_clock(name_of(cell).zfill(_SECOND_DIGITS)) if name_of(cell) else ""
    return None


def _as_date(cell: Cell) -> str:
    text = name_of(cell)
    date = f"{text[:4]}-{text[4:6]}-{text[6:_DATE_DIGITS]}"
    return f"{date} {_as_clock(text[_DATE_DIGITS:])}".strip()


def _as_clock(cell: Cell) -> str:
    return ":".join(re.findall("..?", name_of(cell)))
