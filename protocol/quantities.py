"""Lengths of time, sizes and rates, as people write them."""

import logging
import math
import re

log = logging.getLogger("cachecast.units")

MAX_BYTES = 1 << 60
DEFAULT_BANDWIDTH = 20e6
# The symbols after which fading is drawn anew.
DEFAULT_COHERENCE = 2048
# The most of a file that one round carries for a user who asks at its own time.
SEGMENT_BYTES = 256 << 10

_UNITS_OF_TIME = {
    r"milliseconds?|msecs?|ms": 0.001,
    r"seconds?|secs?|s": 1,
    r"minutes?|mins?|m": 60,
    r"hours?|hrs?|h": 3600,
    r"days?|d": 86_400,
    r"weeks?|w": 604_800,
}
_PART = rf"(\d+(?:\.\d+)?) ?({'|'.join(_UNITS_OF_TIME)})"
# Python and pandas write a length of time as `1 day, 2:00:00`.
_CLOCK = re.compile(r"(?:(\d{1,9}) days?,? )?(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_PREFIXES = {"": 0, "k": 1, "kilo": 1, "m": 2, "mega": 2, "g": 3, "giga": 3, "t": 4, "tera": 4}
_NUMBER = r"(?P<number>\d{1,19}(?:\.\d+)?(?:e\d\d?)?) ?"
_RATE = re.compile(
    rf"{_NUMBER}(?P<prefix>kilo|mega|giga|tera|[kmgt]|)(?P<binary>i?)(?P<unit>bits?|bytes?|b|)"
    r"(?P<per>ps| ?/ ?(?:s|sec|second)| (?:per|a) second|)",
    re.I,
)


def seconds_in(value: object) -> float | None:
    """A number of seconds, or text such as 90s, 1h30m, 10 minutes or 00:05:00. None for anything else."""
    text = " ".join(str(value).casefold().split())
    if re.fullmatch(r"\d+(\.\d+)?(e[+-]?\d+)?", text):
        return float(text) if math.isfinite(float(text)) else None
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = map(float, clock.groups("0"))
        return 86_400 * days + 3600 * hours + 60 * minutes + seconds
    if not re.fullmatch(rf"(?:{_PART}(?:,? and |,? |))+", text):
        return None
    return sum(float(number) * _seconds_of(unit) for number, unit in re.findall(_PART, text))


def _seconds_of(unit: str) -> float:
    return next(seconds for spellings, seconds in _UNITS_OF_TIME.items() if re.fullmatch(spellings, unit))


def bytes_in(value: object) -> int | None:
    """A size above zero, such as 4096, 64KiB or 2GB. None for anything else."""
    found = re.fullmatch(rf"{_NUMBER}(?:([kmgt])(i?))?b?", str(value).strip().casefold())
    if not found:
        return None
    size = float(found[1]) * (1024 if found[3] else 1000) ** _PREFIXES[found[2] or ""]
    return round(size) if 1 <= size <= MAX_BYTES else None


def rate_in(value: object, *, is_bitrate: bool = False) -> float | None:
    """The bytes a second in text such as 5MB/s, 100Mbps or 100 Mbit. None for anything else.

    A number with no unit is of bytes, and so is one with a small b and no `ps`, which gets a warning. In a key that
    `is_bitrate` both are of bits.
    """
    text = " ".join(str(value).split())
    found = _RATE.fullmatch(text)
    if not found or (found["binary"] and not found["prefix"]):
        return None
    unit = found["unit"]
    # Capitals throughout, as in 100MBPS, say nothing.
    is_bps = found["per"].casefold() == "ps" and (unit != "B" or found["per"] == "PS")
    is_bits = unit.casefold().startswith("bit") or is_bps or (is_bitrate and unit in ("b", ""))
    if unit == "b" and not is_bits:
        amount = f"{found['number']}{found['prefix']}{found['binary']}"
        log.warning("%s is taken as bytes a second. For bits write %sbit/s, and for bytes %sB/s.", text, amount, amount)
    rate = float(found["number"]) * (1024 if found["binary"] else 1000) ** _PREFIXES[found["prefix"].casefold()]
    rate /= 8 if is_bits else 1
    return rate if 1 <= rate <= MAX_BYTES else None


def hertz_in(value: object) -> float | None:
    """A frequency such as 20e6 or 20MHz. None for anything else."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?([kmg]?)(?:hz)?", str(value).strip().casefold())
    return float(found[1]) * math.pow(1000, _PREFIXES[found[2]]) if found else None
