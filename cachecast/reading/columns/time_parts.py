"""A moment that is spread over several columns, such as a date and an hour, or seconds and microseconds."""

from collections.abc import Mapping
from typing import NamedTuple

from cachecast.reading.columns.evidence import Values
from cachecast.reading.columns.headings import words_of


class Unit(NamedTuple):
    name: str
    seconds: float
    # How many of it make the next larger unit.
    per_whole: int
    words: str


DAY = Unit("day", 86_400, 366, "day")
SECOND = Unit("second", 1, 60, "second seconds sec secs ss")
_OF_A_DAY = (Unit("hour", 3600, 24, "hour hr hh"), Unit("minute", 60, 60, "minute min mm"), SECOND)
_OF_A_SECOND = (
    Unit("millisecond", 1e-3, 10**3, "millisecond milliseconds milli millis msec msecs ms"),
    Unit("microsecond", 1e-6, 10**6, "microsecond microseconds micro micros usec usecs us μs"),
    Unit("nanosecond", 1e-9, 10**9, "nanosecond nanoseconds nano nanos nsec nsecs ns"),
)
_FILLERS = {"ts", "time", "timestamp", "tv", "t", "request", "req", "event", "start", "utc", "local", "of", "the"}


def _own_words(heading: str) -> set[str]:
    words = words_of(heading)
    return words - _FILLERS - ({"day"} if "of" in words and "hour" in words else set())


def unit_of(heading: str) -> Unit | None:
    """The unit that a heading names and nothing else, as `ts_usec` does and `latency_ms` does not."""
    words = _own_words(heading)
    units = (DAY, *_OF_A_DAY, *_OF_A_SECOND)
    return next((unit for unit in units if len(words) == 1 and words <= set(unit.words.split())), None)


def date_columns(headings: Mapping[int, str]) -> list[int]:
    """The columns of a year, a month and a day, if there are all three."""
    by_word = {" ".join(_own_words(heading)): at for at, heading in headings.items()}
    found = [by_word[word] for word in ("year", "month", "day") if word in by_word]
    return found if len(found) == 3 else []


def finer_parts(finest: Unit, others: Mapping[int, tuple[str, Values]]) -> dict[int, Unit]:
    """The columns that carry a time on from its finest unit, with no unit left out between them."""
    by_unit = {unit: at for at, (heading, values) in others.items() if (unit := _unit_if_part(heading, values))}
    parts: dict[int, Unit] = {}
    for unit in (unit for unit in _OF_A_DAY if unit.seconds < finest.seconds):
        if unit not in by_unit:
            return parts
        parts[by_unit[unit]] = unit
    fraction = next((unit for unit in _OF_A_SECOND if unit in by_unit and finest.seconds >= 1), None)
    return parts | ({by_unit[fraction]: fraction} if fraction else {})


def _unit_if_part(heading: str, values: Values) -> Unit | None:
    """Fractions of a second are spread evenly over their range, which tells them from latencies."""
    unit = unit_of(heading)
    numbers = values.numbers
    if not (unit and numbers and all(number.is_integer() and 0 <= number <= unit.per_whole for number in numbers)):
        return None
    is_spread = max(numbers) > unit.per_whole / 2 and not values.has_long_tail
    return unit if is_spread or unit.seconds >= 1 else None


def finest_in(heading: str, values: Values) -> Unit | None:
    """The finest unit that a column of times has, or None if nothing finer can follow it."""
    if values.is_numeric:
        are_whole = all(number.is_integer() for number in values.numbers)
        counts_fractions = values.are_epochs and max(values.numbers) > 1e10
        return (unit_of(heading) or SECOND) if are_whole and not counts_fractions else None
    if values.mostly(r".*\d:\d\d:\d\d[.,]\d"):
        return None
    # Spreadsheets and Parquet write a date as its midnight.
    if not values.mostly(r".*\d:\d\d") or values.mostly(r".*[ T]00:00(:00)?Z?$", 1):
        return DAY
    return SECOND if values.mostly(r".*\d:\d\d:\d\d") else _OF_A_DAY[1]
