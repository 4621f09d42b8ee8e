"""The keys of an experiment's file, and how the value of each is read."""

import dataclasses
import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeAlias, get_args

from cachecast.reading.options import Options
from controller.delivery.link import POWER_RULES
from controller.network import SCENARIOS, parse_share
from controller.schemes.registry import SCHEMES
from protocol.errors import InputError
from protocol.quantities import bytes_in, hertz_in, rate_in, seconds_in

Reader: TypeAlias = Callable[[Any], Any]

TRACE = "trace"


def _number(value: Any) -> float:
    try:
        number = parse_share(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not a number.")
    return number


def _whole(value: Any) -> int:
    if not _number(value).is_integer() or _number(value) < 0:
        raise InputError(f"{value!r} is not a whole number of 0 or more.")
    return int(_number(value))


def _seconds(value: Any) -> float:
    if (seconds := seconds_in(value)) is None:
        raise InputError(f'{value!r} is not a time. Write it like 90, "1h30m" or "10 minutes".')
    return seconds


def _period(value: Any) -> float:
    if not _seconds(value):
        raise InputError("it must be longer than 0 seconds.")
    return _seconds(value)


def _bytes(value: Any) -> int:
    if (size := bytes_in(str(value).removesuffix("/s"))) is None:
        raise InputError(f'{value!r} is not a size above zero. Write it like 4096 or "2GB".')
    return size


def _rate(value: Any) -> int:
    if (rate := rate_in(value)) is None:
        raise InputError(f'{value!r} is not a rate above zero. Write it like "5MB/s" or "100Mbit/s".')
    return round(rate)


def _rate_or_none(value: Any) -> int:
    """A rate, or 0 to lift the limit."""
    return 0 if str(value) == "0" else _rate(value)


def _bits_a_second(value: Any) -> float:
    if (rate := rate_in(value, is_bitrate=True)) is None:
        raise InputError(f'{value!r} is not a bitrate. Write it like "5Mbit/s".')
    return 8 * rate


def _hertz(value: Any) -> float:
    if not (hertz := hertz_in(value)):
        raise InputError(f'{value!r} is not a bandwidth. Write it like 20e6 or "20MHz".')
    return hertz


def _arrivals(value: Any) -> float | str:
    if str(value).casefold() == TRACE:
        return TRACE
    if isinstance(value, bool) or not _number(str(value).removesuffix("/s")) > 0:
        raise InputError(f'{value!r} is neither a number of files a second above 0, nor "trace".')
    return _number(str(value).removesuffix("/s"))


def _truth(value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{value!r} is neither true nor false.")
    return value


def _text(value: Any) -> str:
    if isinstance(value, bool | list | dict):
        raise InputError(f"{value!r} is not text. Put it in quotes.")
    return str(value)


def path(value: Any) -> Path:
    return Path(_text(value))


def path_or_true(value: Any) -> Path | bool:
    return value if value is True else path(value)


def _one_of(choices: Collection[str], otherwise: str = "") -> Reader:
    def read(value: Any) -> str:
        if str(value).casefold() not in choices:
            raise InputError(f"{value!r} is none of {', '.join(choices)}.{otherwise}")
        return str(value).casefold()

    return read


def _capacities(value: Any) -> dict[str, int]:
    """Capacities by agent. The empty name stands for all."""
    parts = (str(item).rpartition("=") for item in (value if isinstance(value, list) else [value]))
    return {agent.strip(): _bytes(size) for agent, _, size in parts}


def _numbers(value: Any) -> list[float]:
    return [_number(item) for item in (value if isinstance(value, list) else str(value).split(","))]


def _as_it_is(value: Any) -> Any:
    return value


def _reader_of(field: dataclasses.Field[Any]) -> Reader:
    kind = next(iter(get_args(field.type)), field.type)
    readers: dict[object, Reader] = {bool: _truth, int: _whole, float: _number, str: _text}
    return readers.get(kind, _as_it_is)


NETWORK: dict[str, Reader] = {
    "scenario": _one_of(SCENARIOS),
    **dict.fromkeys(["users", "transmitters", "states", "max_subfiles"], _whole),
    **dict.fromkeys(["tx_cache", "rx_cache"], _number),
}
# These are keywords of `Testbed` as they are.
TESTBED: dict[str, Reader] = {
    "scheme": _one_of(SCHEMES, " A file may not run code, so give a scheme of your own with --scheme."),
    "power": _one_of(POWER_RULES),
    "min_copies": _whole,
    "backhaul": _rate,
    "fec": _truth,
    "file_size": _bytes,
    **dict.fromkeys(["threshold", "half_life", "snr_db"], _number),
    **dict.fromkeys(["cooldown", "grace", "heartbeat", "scrub"], _seconds),
}
READING = {field.name: _reader_of(field) for field in dataclasses.fields(Options)}
# An experiment's fleet is private and short-lived, so these keys of `up` mean nothing to it.
_UNUSED = (
    "state",
    "fresh",
    "listen",
    "keys",
    "insecure",
    "dashboard",
    "gateway",
    "metrics",
    "json",
    "log_level",
    "log_json",
)
TOP: dict[str, Reader] = {
    **dict.fromkeys(_UNUSED, _as_it_is),
    **NETWORK,
    **TESTBED,
    **READING,
    **dict.fromkeys(["popularity", "plan", "topology"], path),
    "library": _text,
    "files": _whole,
    "zipf": _number,
    "max_rate": _rate,
    "capacity": _capacities,
    "bandwidth": _hertz,
}
EXPERIMENT: dict[str, Reader] = {
    "duration": _period,
    "round_every": _period,
    "seed": _whole,
    "backhaul": _rate,
    "trace": path,
    "arrivals": _arrivals,
    "segment": _bytes,
}
VIEWERS: dict[str, Reader] = {"bitrate": _bits_a_second, "segment": _period, "buffer": _period, "idle": _seconds}
WHEN: dict[str, Reader] = {"at": _seconds, "every": _period}
ACTIONS: dict[str, Reader] = {
    **dict.fromkeys(["popularity", "trace", "pin"], path),
    "zipf": _number,
    "update": path_or_true,
    **dict.fromkeys(["kill", "restart", "link", "fill_disk", "drain", "retire"], _text),
    **dict.fromkeys(["pause", "corrupt", "edit"], _text),
    **dict.fromkeys(["shuffle", "unpin", "add", "deliver", "rescan", "set"], _truth),
}
# What an action may be given, beside it or in a table as its value.
DETAILS: dict[str, dict[str, Reader]] = {
    "update": {"force": _truth},
    "link": {"rate": _rate, "latency": _seconds, "reset_every": _bytes, "down": _truth},
    "pause": {"undo": _truth},
    "corrupt": {"file": _text},
    "set": {"max_rate": _rate_or_none, "threshold": _number, "cooldown": _seconds, "grace": _seconds},
    "fill_disk": {"undo": _truth},
    "drain": {"undo": _truth, "force": _truth},
    "retire": {"force": _truth},
    "add": {"capacity": _bytes, "losses": path, "position": _numbers},
    "deliver": {"rounds": _whole, "fec": _truth, "snr_db": _number, "precoder": _text, "csi_error": _number},
}
