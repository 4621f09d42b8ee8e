"""Watches for signs that a file needs one of the options with which a user says what it means."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from posixpath import dirname

from cachecast.reading.columns.cells import Cell, number_of
from cachecast.reading.columns.times import Clock
from cachecast.reading.counting import queries
from cachecast.reading.options import Options

_TARGETS_SAMPLED = 10_000
_NAMES_FOLLOWED = 2000
_ROWS_A_NAME = 50
# Daily counts rise five times running by chance once in 32 files. Real totals are sometimes corrected downward.
_FEWEST_STEPS = 5
_FALLS_TOLERATED = 0.02

_SEGMENT = re.compile(r"\d\.(ts|m4s|cmf[va])$|(seg|chunk|frag)\w*[-_]?\d+\.\w+$", re.I)
_BY_FOLDER = r"^([^?]+?)(?:(?:/(?:\d+[pk]|\d+x\d+))?/[^/?]*\.(?:ts|m4s|cmf[va]|m3u8|mpd)|/init[^/?]*)?(?:\?|$)"
_BY_STEM = r"^([^?]+?)(?:[-_]?\d+\.(?:ts|m4s|cmf[va])|\.m3u8|\.mpd)?(?:\?|$)"
_PAUSE = "--viewings 600"


class Signs:
    def __init__(self) -> None:
        self._targets: list[str] = []
        self._answers = 0
        self._partial_answers = 0
        self._history: dict[str, list[tuple[Cell, Cell]]] = {}

    def on_served(self, target: str, *, is_partial: bool) -> None:
        self._answers += 1
        self._partial_answers += is_partial
        if self._answers <= _TARGETS_SAMPLED:
            self._targets.append(target)

    def on_row(self, name: str, time: Cell, count: Cell) -> None:
        rows = self._history.get(name)
        if rows is None and len(self._history) < _NAMES_FOLLOWED:
            self._history[name] = [(time, count)]
        elif rows is not None and len(rows) < _ROWS_A_NAME:
            rows.append((time, count))

    def warnings(self, options: Options, names: Sequence[str], *, is_trace: bool) -> list[str]:
        warnings = []
        if not options.running_totals and self._never_fall(options):
            warnings.append(
                "its counts never fall from one date to the next, as with totals so far, yet they were added up; "
                "--running-totals takes each name's last"
            )
        if not options.viewings and 2 * self._partial_answers > self._answers:
            warnings.append(
                f"most answers are partial, and each was counted; {_PAUSE} counts a client's requests for a file once"
            )
        if options.name_pattern:
            return warnings
        if pattern := _pattern_for_segments(names[:_TARGETS_SAMPLED]):
            options_for = f"--name-pattern '{pattern}'" + (f" {_PAUSE}" if is_trace else "")
            warnings.append(f"most names are video segments; {options_for} counts them by title")
        elif key := queries.naming_parameter(self._targets):
            warnings.append(
                f"many queries were dropped from a few paths; if {key}= names the file, "
                f"say --name-pattern '[?&]{re.escape(key)}=([^&]+)'"
            )
        return warnings

    def _never_fall(self, options: Options) -> bool:
        histories = [rows for rows in self._history.values() if len(rows) > 1]
        is_dated = any(time != "" for rows in histories for time, _ in rows)
        if not is_dated and 2 * len(histories) <= len(self._history):
            # A few names that come twice are additions to a table, and not a second snapshot of it.
            return False
        clock = Clock(options.time_format)
        clock.learn(time for rows in histories for time, _ in rows)
        steps = [step for rows in histories for step in _steps(rows, clock)]
        rises = sum(step > 0 for step in steps)
        falls = sum(step < 0 for step in steps)
        return rises >= _FEWEST_STEPS and falls <= _FALLS_TOLERATED * rises


def _steps(rows: Iterable[tuple[Cell, Cell]], clock: Clock) -> list[float]:
    dated = sorted(rows, key=lambda row: clock.seconds(row[0]) or 0)
    counts = [number_of(count, ".") or number_of(count, ",") or 0 for _, count in dated]
    return [later - earlier for earlier, later in pairwise(counts)]


def _pattern_for_segments(names: Sequence[str]) -> str | None:
    segments = [name for name in names if _SEGMENT.search(name)]
    if len(segments) < _FEWEST_STEPS or 2 * len(segments) <= len(names):
        return None
    return _BY_STEM if len(set(map(dirname, segments))) == 1 else _BY_FOLDER
