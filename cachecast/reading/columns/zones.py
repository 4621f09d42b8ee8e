"""The names of time zones, as `date` and logs write them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

# Hours ahead of UTC. Where two zones share a name, this has the one that logs mean most often.
_NAMES_BY_HOURS = {
    -10: "HST",
    -9: "AKST HDT",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT COT PET",
    -4: "AST EDT CLT",
    -3.5: "NST",
    -3: "ADT ART BRT CLST",
    -2.5: "NDT",
    -2: "BRST",
    0: "WET",
    1: "CET MEZ MET BST WEST WAT",
    2: "CEST MESZ MEST EET SAST CAT",
    3: "EEST MSK EAT IDT TRT",
    5: "PKT",
    5.5: "IST",
    7: "WIB ICT",
    8: "AWST HKT SGT WITA PHT MYT",
    9: "JST KST WIT",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS = {name: hours for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
# For each name with several meanings: the one that is taken, and the names beside which that is surely right.
_SHARED = {
    "IST": ("India's", set[str]()),
    "CST": ("North America's", {"CDT", "EST", "EDT", "MST", "MDT", "PST", "PDT"}),
}
_REGIONS = "Africa|America|Antarctica|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US"
PATTERN = rf"(?-i:(?:{'|'.join(_HOURS)})\b|(?:{_REGIONS})(?:/[\w+-]+)+)"
_ZONE_OR_OFFSET = re.compile(rf"{PATTERN}|Z|(?:UTC|GMT)?[-+]\d\d:?\d\d|UTC|GMT")
_HEADING_WORDS = {"tz", "zone", "timezone", "offset"}


def is_column(heading_words: set[str], cells: Sequence[object]) -> bool:
    """Whether a column has only zones, by name or by offset."""
    return bool(heading_words & _HEADING_WORDS and cells) and all(_ZONE_OR_OFFSET.fullmatch(str(c)) for c in cells)


def seconds_ahead(name: str, local_time: float) -> float | None:
    """How far a zone is ahead of UTC when its clocks show this time, or None if it is unknown."""
    if name in _HOURS:
        return 3600 * _HOURS[name]
    try:
        offset = datetime.fromtimestamp(local_time, UTC).replace(tzinfo=ZoneInfo(name)).utcoffset()
    except (KeyError, OSError, ValueError, OverflowError):
        return None
    return offset.total_seconds() if offset else 0.0


def doubts(names: set[str]) -> list[str]:
    """A name's meaning matters only where a file has other zones too."""
    return [
        f"took {name} for {meaning} zone; if it is another, write its offset, such as +01:00"
        for name, (meaning, companions) in _SHARED.items()
        if name in names and len(names) > 1 and not names & companions
    ]
