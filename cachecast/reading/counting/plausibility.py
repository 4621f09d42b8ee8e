"""The net under all formats: says so when a result looks like a misreading."""

import re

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


def doubts(popularity: Popularity, reading: Reading) -> list[str]:
    names = popularity.names[:200]
    weights = popularity.weights
    unreadable = sum(entry.count for reason, entry in reading.skipped.items() if reason in _UNREADABLE)
    is_chosen = reading.format != "lines"
    if reading.is_trace and len(popularity) >= 10 and np.mean(weights == 1) >= 0.95:
        sign = "nearly every name occurs only once"
    elif (
        not is_chosen and len(names) > 1 and sum(bool(_SEVERAL_FIELDS.search(name)) for name in names) > len(names) / 2
    ):
        sign = "the names seem to hold several fields"
    elif len(names) >= 3 and all(
        is_date(name) or re.fullmatch(r"-?\d*\.\d{3,}", name) or (is_epoch(name) and len(name) == 10 and name[0] == "1")
        for name in names
    ):
        sign = "the names look like times or measurements"
    elif reading.is_trace and len(popularity) <= 2 and popularity.total >= 100:
        sign = f"{popularity.total:,.0f} requests name only {len(popularity)} file(s)"
    elif unreadable > (popularity.total if reading.is_trace else len(popularity)):
        sign = "most rows could not be read"
    elif not reading.is_trace and len(weights) >= 20 and (np.diff(weights) == 1).all():
        sign = "the counts only count up"
    elif (
        not reading.is_trace
        and len(weights) >= 4
        and popularity.total >= 100
        and popularity.total in (2 * weights[0], 2 * weights[-1])
    ):
        sign = "the first or last row is the sum of the others, as a total would be"
    else:
        return []
    first = ", ".join(repr(name[:60]) for name in names[:3])
    return [f"this may be a misreading: {sign}. The first names are {first}; check --format and --name-column"]
