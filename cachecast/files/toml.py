"""TOML as people write it, for config files and experiments."""

import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cachecast.reading.sources.text import read_document
from protocol.errors import InputError

# The tables that only `run` reads.
EXPERIMENT = "experiment"
EVENTS = "event"
VIEWERS = "viewers"
_KEYS_OF_VIEWERS = {"bitrate", "segment", "buffer"}
# TOML has no fractions, but people write them.
_BARE_FRACTION = re.compile(r"^([ \t]*[tr]x[-_]cache[ \t]*=[ \t]*)(\d+ ?/ ?\d+)(?=[ \t]*(#|$))", re.M | re.I)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """A TOML file's table, and its text."""
    try:
        text = read_document(path).replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ")
        return tomllib.loads(_BARE_FRACTION.sub(r'\1"\2"', text)), text
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mend it.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def name_of(key: str) -> str:
    return key.strip().casefold().replace("-", "_")


def is_of_viewers(key: str, value: Any) -> bool:
    """Whether this is an experiment's table of viewers, and not a section of that name which only groups options."""
    return name_of(key) == VIEWERS and isinstance(value, dict) and not _KEYS_OF_VIEWERS.isdisjoint(map(name_of, value))


def options_in(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Sections only group keys for the reader. An experiment's own tables are passed over."""
    for key, value in table.items():
        is_of_experiment = name_of(key) == EVENTS or (
            name_of(key) == EXPERIMENT and "duration" in str(value).casefold()
        )
        if not (is_of_experiment or is_of_viewers(key, value)):
            yield from options_in(value) if isinstance(value, dict) else [(key, value)]


def assignments(table: dict[str, Any]) -> list[str]:
    def written(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(assignments(value)) + " }"
        return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)

    return [f"{key.replace('_', '-')} = {written(value)}" for key, value in table.items()]
