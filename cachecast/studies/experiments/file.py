"""Reads an experiment's file. A bad key, time or name is refused with its line, before anything runs."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from cachecast.demand.viewers import Player
from cachecast.files import toml
from cachecast.studies.experiments import keys
from protocol.errors import InputError

_MOST_ROUNDS = 1_000_000
_KEY_OF_EVENT = re.compile(r"events?(?:[.\[_]?(?P<number>\d+)\]?)?\.(?P<key>\w+)")


@dataclass(frozen=True)
class TableLines:
    """Where a table is in the file. `start` and `stop` are indexes of lines."""

    file: Path
    lines: list[str]
    start: int
    stop: int

    @contextlib.contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            spelled = re.escape(toml.name_of(key)).replace("_", "[-_]")
            pattern = re.compile(rf"""^[^#]*?(?<![\w-])["']?{spelled}["']?\s*=""", re.I)
            found = (at for at in range(self.start, self.stop) if pattern.search(self.lines[at]))
            line = next(found, self.start) + 1
            raise InputError(f"{self.file}, line {line}, {key.replace('_', '-')}: {error}") from None

    def read(self, entries: Mapping[str, Any], readers: Mapping[str, keys.Reader]) -> dict[str, Any]:
        """Paths are relative to the file."""
        values: dict[str, Any] = {}
        for key, value in entries.items():
            name = toml.name_of(key)
            with self.blaming(key):
                if name not in readers:
                    guesses = [close.replace("_", "-") for close in get_close_matches(name, readers, 1)]
                    raise InputError("this key is unknown." + "".join(f" Did you mean {guess}?" for guess in guesses))
                if name in values:
                    raise InputError("it is given twice. Remove one.")
                read = readers[name](value)
            values[name] = self.file.parent / read if isinstance(read, Path) else read
        return values


@dataclass(frozen=True)
class WrittenEvent:
    at: float
    every: float | None
    action: str
    value: Any
    details: dict[str, Any]
    place: TableLines = field(repr=False)


@dataclass(frozen=True)
class ExperimentFile:
    top: dict[str, Any]
    experiment: dict[str, Any]
    events: list[WrittenEvent]
    place: TableLines
    viewers: dict[str, Any] | None = None


def read_file(path: Path, changes: Mapping[str, Any]) -> ExperimentFile:
    """Reads an experiment's file. `changes` take the place of its keys, where `event.2.at` is one of an event."""
    table, text = toml.read_toml(path)
    lines = text.split("\n")
    whole = TableLines(path, lines, 0, len(lines))
    tables = {toml.name_of(key): value for key, value in table.items()}
    top: dict[str, Any] = {}
    for key, value in toml.options_in({key: table[key] for key in table if toml.name_of(key) != toml.EXPERIMENT}):
        with whole.blaming(key):
            if key in top:
                raise InputError("it is given twice. Remove one.")
        top[key] = value
    own = tables.get(toml.EXPERIMENT)
    listed = tables.get(toml.EVENTS, [])
    if not isinstance(own, dict):
        raise InputError(f'{path} has no [experiment] table. Add one, with a duration such as "1h".')
    if not (isinstance(listed, list) and all(isinstance(entry, dict) for entry in listed)):
        raise InputError(f"{path}: write each event under [[event]], with two pairs of brackets.")
    own_place = next(_places(whole, toml.EXPERIMENT), whole)
    values = whole.read(top, keys.TOP)
    experiment = {"round_every": 60.0, "seed": 0} | own_place.read(own, keys.EXPERIMENT)
    viewers_place = next(_places(whole, toml.VIEWERS), whole)
    has_viewers = toml.is_of_viewers(toml.VIEWERS, tables.get(toml.VIEWERS))
    viewers = viewers_place.read(tables[toml.VIEWERS], keys.VIEWERS) if has_viewers else None
    for name, value in changes.items():
        _change(name, value, top=values, experiment=experiment, viewers=viewers, events=listed)
    if viewers is not None:
        _check_viewers(viewers, experiment, viewers_place)
    with own_place.blaming("duration"):
        if "duration" not in experiment:
            raise InputError('it is missing. Add one such as duration = "1h".')
        if experiment["duration"] / experiment["round_every"] > _MOST_ROUNDS:
            raise InputError(f"that is over {_MOST_ROUNDS:,} rounds. Shorten it, or raise round-every.")
    places = _places(whole, toml.EVENTS)
    events = [event for entry in listed for event in _events(entry, next(places, whole), experiment["duration"])]
    return ExperimentFile(values, experiment, events, whole, viewers)


def _change(
    name: str,
    value: Any,
    *,
    top: dict[str, Any],
    experiment: dict[str, Any],
    viewers: dict[str, Any] | None,
    events: list[dict[str, Any]],
) -> None:
    try:
        if of_event := _KEY_OF_EVENT.fullmatch(name):
            number = int(of_event["number"] or 1)
            if not 1 <= number <= len(events) or (not of_event["number"] and len(events) > 1):
                raise InputError(f"the file has {len(events)} event(s). Name one from 1, as in event.1.at.")
            spelled = next((key for key in events[number - 1] if toml.name_of(key) == of_event["key"]), of_event["key"])
            events[number - 1][spelled] = value
            return
        key = name.removeprefix(f"{toml.VIEWERS}.")
        if key == "max_subfiles" and key not in top:
            # It is then not beside the file's states, so it chooses them.
            top.pop("states", None)
        tables = ((viewers, keys.VIEWERS), (experiment, keys.EXPERIMENT), (top, keys.TOP))
        for table, readers in tables:
            if table is not None and key in readers:
                table[key] = readers[key](value)
                return
        raise InputError("it is no key at the top of the file, in [experiment] or [viewers], or like event.1.at.")
    except InputError as error:
        raise InputError(f"--vary {name.replace('_', '-')}: {error}") from None


def _check_viewers(viewers: dict[str, Any], experiment: dict[str, Any], place: TableLines) -> None:
    with place.blaming("bitrate"):
        if "bitrate" not in viewers:
            raise InputError('it is missing. Add one such as bitrate = "5Mbit/s".')
        if "arrivals" in experiment:
            raise InputError("an experiment has either viewers or arrivals. Remove one.")
    with place.blaming("buffer"):
        player_of(viewers)


def player_of(viewers: dict[str, Any]) -> Player:
    return Player(**viewers | {"bitrate": viewers["bitrate"] / 8})


def _places(whole: TableLines, name: str) -> Iterator[TableLines]:
    headings = [at for at, line in enumerate(whole.lines) if re.match(r"\s*\[+\s*[a-zA-Z_-]+\s*\]", line)]
    for start, stop in zip(headings, [*headings[1:], whole.stop], strict=False):
        if re.match(rf"\s*\[+\s*{name}\s*\]", whole.lines[start], re.I):
            yield TableLines(whole.file, whole.lines, start, stop)


def _events(entry: dict[str, Any], place: TableLines, duration: float) -> Iterator[WrittenEvent]:
    """An event for each action in the entry, in order."""
    flat: dict[str, Any] = {}
    for key, value in entry.items():
        if isinstance(value, dict):
            details = dict(value)
            subject = details.pop("agent") if "agent" in details else details.pop("file", True)
            flat |= {key: subject} | details
        else:
            flat[key] = value
    readers = keys.WHEN | keys.ACTIONS
    for key in flat:
        readers |= keys.DETAILS.get(toml.name_of(key), {})
    values = place.read(flat, readers)
    actions = [name for name in values if name in keys.ACTIONS]
    with place.blaming("at"):
        if "at" not in values or not actions:
            raise InputError(f"an event needs its time, and one of {', '.join(keys.ACTIONS).replace('_', '-')}.")
        if values["at"] > duration:
            raise InputError(f"it is after the end of the experiment, at {duration:g} s.")
    with place.blaming("every"):
        if duration / values.get("every", duration) > _MOST_ROUNDS:
            raise InputError(f"that is over {_MOST_ROUNDS:,} events. Raise it.")
    for action in actions:
        details = {name: values[name] for name in keys.DETAILS.get(action, {}) if name in values}
        if values[action] is not False:
            yield WrittenEvent(values["at"], values.get("every"), action, values[action], details, place)
