"""Times, however they are written. Whether the day or the month comes first is settled by all the dates together."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache

from cachecast.reading.columns.cells import CLOCK, EPOCH_SECONDS, MONTHS, Cell, name_of
from protocol.errors import InputError

# The usual ones come first. The year can lead only where all three numbers have two digits.
_ORDERS = "dmy", "mdy", "ymd", "ydm"
_SECONDS_A_DAY = 86_400
_DATES_REMEMBERED = 100_000
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|\bat\b|(?<=\d)(st|nd|rd|th|t)\b")
_LOG_DATE = re.compile(r"(?<=/\d{4}):")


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

    def learn(self, cells: Iterable[Cell]) -> None:
        """A look ahead, which spares most files a second reading."""
        for cell in () if self._format else cells:
            if isinstance(cell, str) and (parts := _split(cell.strip())):
                self._narrow(parts[0])

    def seconds(self, cell: Cell) -> float | None:
        if self._format:
            return _by_format(name_of(cell), self._format)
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

    def _of_text(self, text: str) -> float | None:
        if (moment := _of_iso(text)) is not None:
            return moment
        if not (parts := _split(text)):
            return None
        date, time_of_day = parts
        midnights = self._narrow(date)
        if "" in midnights:
            return midnights[""] + time_of_day
        if self._orders[0] not in midnights:
            return None
        self._has_used_order = True
        return midnights[self._orders[0]] + time_of_day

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
def _split(text: str) -> tuple[str, float] | None:
    """The date as it is written, and the seconds from its midnight in UTC."""
    text = _LOG_DATE.sub(" ", text.strip("[]"))
    clock = CLOCK.search(text)
    if not clock:
        return (text, 0.0) if text else None
    hours = int(clock["hours"])
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"].casefold() == "p")
    seconds = 3600 * hours + 60 * int(clock["minutes"]) + float((clock["seconds"] or "0").replace(",", "."))
    if seconds > _SECONDS_A_DAY + 1:
        return None
    if zone := (clock["zone"] or "").replace(":", ""):
        offset = 3600 * int(zone[1:3]) + 60 * int(zone[3:] or 0)
        seconds += offset if zone[0] == "-" else -offset
    return f"{text[: clock.start()]} {text[clock.end() :]}".strip(" ,-"), seconds


@lru_cache(maxsize=4096)
def _midnights(date: str) -> dict[str, float]:
    """By each order in which it is a date. One that needs no order is under the empty key."""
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
