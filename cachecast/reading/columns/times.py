"""Times, however they are written. Whether the day or the month comes first is settled by all the dates together."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

from cachecast.reading.columns import zones
from cachecast.reading.columns.cells import CLOCK, EPOCH_SECONDS, MONTHS, Cell, name_of
from protocol.array_types import FloatArray
from protocol.errors import InputError

# The usual ones come first. The year can lead only where all three numbers have two digits.
_ORDERS = "dmy", "mdy", "ymd", "ydm"
_SECONDS_A_DAY = 86_400
# From 1982 to 2064.
_SPREADSHEET_DAYS = (30_000, 60_000)
_DIGITS_OF_A_CLOCK = 6
_DATES_REMEMBERED = 100_000
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|\bat\b|(?<=\d)(st|nd|rd|th|t)\b")
_LOG_DATE = re.compile(r"(?<=/\d{4}):")
_ZONE_NAME = re.compile(rf"\b{zones.PATTERN}")


class _Written(NamedTuple):
    """A date as it is written, the seconds from its midnight, and the name of any zone that they are still in."""

    date: str
    seconds: float
    zone: str = ""


class OtherDateOrder(InputError):
    """A late date has ruled out the order in which the earlier ones were read. `orders` are still possible."""

    def __init__(self, date: str, orders: list[str]) -> None:
        super().__init__(f"the date {date!r} is not in the order of those before it. Give --time-format.")
        self.orders = orders


class Clock:
    """Turns cells into seconds since 1970, or into the cell's own number. A time with no zone is UTC."""

    def __init__(self, time_format: str | None = None, orders: Iterable[str] = _ORDERS) -> None:
        self._format = time_format
        self._orders = list(orders)
        # Each date that could be read in several orders, with its midnight in each.
        self._dates: dict[str, dict[str, float]] = {}
        self._has_used_order = False
        self.has_read_text = False
        self.zone_names: set[str] = set()

    def learn(self, cells: Iterable[Cell]) -> None:
        """A look ahead, which spares most files a second reading."""
        for cell in () if self._format else cells:
            if isinstance(cell, str) and (parts := _split(cell.strip())):
                self._narrow(parts[0])

    def seconds(self, cell: Cell) -> float | None:
        if self._format:
            return self._of_format(name_of(cell), self._format)
        try:
            value = float(cell.replace(",", ".") if isinstance(cell, str) else cell)
        except OverflowError:
            return None
        except ValueError:
            return self._of_text(str(cell).strip())
        return value if math.isfinite(value) else None

    def check_settled(self) -> None:
        """Two orders are no doubt if they put the dates in the same sequence. With dots, the day comes first."""
        if not {"dmy", "mdy"} <= {*self._orders} or all("." in date for date in self._dates):
            return
        day_first, month_first = (sorted(self._dates, key=lambda date: self._dates[date][o]) for o in ("dmy", "mdy"))
        if day_first != month_first:
            example = next(date for date in day_first if self._dates[date]["dmy"] != self._dates[date]["mdy"])
            raise InputError(
                f"in dates like {example!r} the day or the month could come first. Say which with --time-format, "
                "such as '%d/%m/%Y %H:%M' or '%m/%d/%Y %H:%M'."
            )

    def _of_format(self, text: str, time_format: str) -> float | None:
        self.has_read_text = True
        # strptime knows the name of no zone but UTC and the machine's own.
        zone = _ZONE_NAME.search(text) if "%Z" in time_format else None
        if not zone:
            return _by_format(text, time_format)
        moment = _by_format(text.replace(zone[0], "UTC"), time_format)
        return moment if moment is None or "%z" in time_format else self._from_zone(moment, zone[0])

    def _of_text(self, text: str) -> float | None:
        self.has_read_text = True
        if (moment := _of_iso(text)) is not None:
            return moment
        if not (written := _split(text)):
            return None
        midnights = self._narrow(written.date)
        order = "" if "" in midnights else self._orders[0]
        if order not in midnights:
            return None
        self._has_used_order |= bool(order)
        return self._from_zone(midnights[order] + written.seconds, written.zone)

    def _from_zone(self, local_time: float, zone: str) -> float | None:
        self.zone_names.add(zone)
        ahead = zones.seconds_ahead(zone, local_time) if zone else 0
        return None if ahead is None else local_time - ahead

    def _narrow(self, date: str) -> dict[str, float]:
        midnights = _midnights(date)
        possible = [order for order in self._orders if order in midnights]
        if possible and date not in self._dates:
            if possible[0] != self._orders[0] and self._has_used_order:
                raise OtherDateOrder(date, possible)
            self._orders = possible
            if len(self._dates) < _DATES_REMEMBERED:
                self._dates[date] = midnights
        return midnights


def seconds_in_unit_of(time: float) -> float:
    """How many seconds one unit of an epoch number is, for logs that count milliseconds or less."""
    return next((1 / unit for unit in (1e9, 1e6, 1e3) if time / unit > EPOCH_SECONDS[0]), 1.0)


def seconds_since_first(times: FloatArray) -> FloatArray:
    """Sorted times, in whatever unit. A spreadsheet counts days, which shows in digits that no clock would have."""
    are_in_range = _SPREADSHEET_DAYS[0] < times[0] and times[-1] < _SPREADSHEET_DAYS[1]
    are_days = are_in_range and (times != times.round(_DIGITS_OF_A_CLOCK)).any()
    seconds: FloatArray = (times - times[0]) * (_SECONDS_A_DAY if are_days else seconds_in_unit_of(times[0]))
    return seconds.round(3) if are_days else seconds


def _timestamp(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


@lru_cache(maxsize=4096)
def _by_format(text: str, time_format: str) -> float | None:
    try:
        return _timestamp(datetime.strptime(text, time_format))
    except (ValueError, OverflowError, re.error):
        return None


@lru_cache(maxsize=4096)
def _of_iso(text: str) -> float | None:
    try:
        return _timestamp(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=4096)
def _split(text: str) -> _Written | None:
    text = _LOG_DATE.sub(" ", text.strip("[]"))
    clock = CLOCK.search(text)
    if not clock:
        return _Written(text, 0.0) if text else None
    hours = int(clock["hours"])
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"].casefold() == "p")
    seconds = 3600 * hours + 60 * int(clock["minutes"]) + float((clock["seconds"] or "0").replace(",", "."))
    date = f"{text[: clock.start()]} {text[clock.end() :]}".strip(" ,-")
    # Timetables with no date count on past 24:00.
    if seconds > _SECONDS_A_DAY * (1 if date else 2) + 1:
        return None
    if zone := (clock["zone"] or "").replace(":", ""):
        offset = 3600 * int(zone[1:3]) + 60 * int(zone[3:] or 0)
        return _Written(date, seconds + offset if zone[0] == "-" else seconds - offset)
    return _Written(date, seconds, clock["zone_name"] or "")


@lru_cache(maxsize=4096)
def _midnights(date: str) -> dict[str, float]:
    """The midnight that begins a date, by each order in which it is a date.

    One that needs no order is under the empty key.
    """
    if not date:
        return {"": 0.0}
    words = re.findall(r"\d{1,4}|[^\W\d_]+", _WEEKDAY.sub(" ", date.casefold()))
    numbers = [word for word in words if word.isdecimal()]
    months = [MONTHS[word[:3]] for word in words if word[:3] in MONTHS]
    if len(words) == 3 and len(months) == 1 and len(numbers) == 2:
        day, year = sorted(numbers, key=lambda number: len(number) == 4)
        fields = {"": {"y": year, "m": str(months[0]), "d": day}}
    elif len(words) == len(numbers) == 3 and len(numbers[0]) == 4:
        fields = {"": dict(zip("ymd", numbers, strict=True))}
    elif len(words) == len(numbers) == 3:
        fields = {order: dict(zip(order, numbers, strict=True)) for order in _ORDERS}
    else:
        return {}
    midnights = {order: _midnight(written) for order, written in fields.items()}
    return {order: midnight for order, midnight in midnights.items() if midnight is not None}


def _midnight(written: dict[str, str]) -> float | None:
    year_field = {2: "%y", 4: "%Y"}.get(len(written["y"]))
    return _by_format("{y} {m} {d}".format(**written), f"{year_field} %m %d") if year_field else None
