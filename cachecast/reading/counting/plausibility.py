"""A last check for every format, which warns when a result looks like a misreading."""

import re
from collections.abc import Sequence

import numpy as np

from cachecast.reading.columns.cells import is_date, is_epoch
from cachecast.reading.counting.tally import Reading
from controller.popularity.table import Popularity

_SEVERAL_FIELDS = re.compile(r'\d+([ ,;|\t]+|::)\d+([ ,;|\t]|::|$)|\t|"(GET|POST) |^\{"|^<[a-zA-Z!?/]')
_UNREADABLE = (
    "not a log line",
    "too few fields",
    "too many fields",
    "not valid JSON",
    "no name",
    "no count at the start",
)
_NAMES_SAMPLED = 200
_NAMES_SHOWN = 3
# A smaller file could show each of these signs by chance.
_FEWEST_SINGLES = 10
_FEWEST_TIMES = 3
_FEWEST_REQUESTS = 100
_FEWEST_COUNTING_UP = 20
_FEWEST_WITH_A_TOTAL = 4
_SHARE_OF_SINGLES = 0.95
_EPOCH_DIGITS = 10


def doubts(popularity: Popularity, reading: Reading) -> list[str]:
    sign = _first_sign(popularity, reading)
    if sign is None:
        return []
    first = ", ".join(repr(name[:60]) for name in popularity.names[:_NAMES_SHOWN])
    return [f"this may be a misreading: {sign}. The first names are {first}; check --format and --name-column"]


def _first_sign(popularity: Popularity, reading: Reading) -> str | None:
    names = popularity.names[:_NAMES_SAMPLED]
    weights = popularity.weights
    if reading.is_trace and len(popularity) >= _FEWEST_SINGLES and np.mean(weights == 1) >= _SHARE_OF_SINGLES:
        return "nearly every name occurs only once"
    if reading.format == "lines" and _hold_several_fields(names):
        return "the names seem to hold several fields"
    if len(names) >= _FEWEST_TIMES and all(map(_is_time_or_measurement, names)):
        return "the names look like times or measurements"
    if reading.is_trace and len(popularity) <= 2 and popularity.total >= _FEWEST_REQUESTS:
        return f"{popularity.total:,.0f} requests name only {len(popularity)} file(s)"
    rows_read = popularity.total if reading.is_trace else len(popularity)
    rows_unread = sum(entry.count for reason, entry in reading.skipped.items() if reason in _UNREADABLE)
    if rows_unread > rows_read:
        return "most rows could not be read"
    return None if reading.is_trace else _sign_in_counts(popularity)


def _sign_in_counts(popularity: Popularity) -> str | None:
    weights = popularity.weights
    if len(weights) >= _FEWEST_COUNTING_UP and (np.diff(weights) == 1).all():
        return "the counts only count up"
    is_large = len(weights) >= _FEWEST_WITH_A_TOTAL and popularity.total >= _FEWEST_REQUESTS
    if is_large and popularity.total in (2 * weights[0], 2 * weights[-1]):
        return "the first or last row is the sum of the others, as a total would be"
    return None


def _hold_several_fields(names: Sequence[str]) -> bool:
    with_fields = sum(bool(_SEVERAL_FIELDS.search(name)) for name in names)
    return len(names) > 1 and with_fields > len(names) / 2


def _is_time_or_measurement(name: str) -> bool:
    if is_date(name) or re.fullmatch(r"-?\d*\.\d{3,}", name):
        return True
    return is_epoch(name) and len(name) == _EPOCH_DIGITS and name.startswith("1")
