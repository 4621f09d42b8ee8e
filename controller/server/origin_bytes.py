"""Counts what agents have fetched from the origin. The count has a file, so that no restart makes it fall."""

from pathlib import Path

import msgspec

from controller.server import json_files
from controller.server.addresses import controller_folder
from protocol.messages import Count, Report

# The total must fit a message's integers, whatever agents report.
_WRAP = 1 << 62


class _Counts(msgspec.Struct):
    total: Count = 0
    # By agent: its latest session, and as much of that session's bytes as the total has.
    counted: dict[str, tuple[str, Count]] = {}


def _path(state: Path | str) -> Path:
    return controller_folder(state) / "origin-bytes"


def begin_again(state: Path | str) -> None:
    """Resets the count, for a launcher, whose every member starts anew."""
    _path(state).unlink(missing_ok=True)


class OriginBytes:
    def __init__(self, state: Path | str) -> None:
        self._path = _path(state)
        self._is_saved = True
        self._counts = json_files.read(self._path, _Counts) or _Counts()

    def on_report(self, report: Report) -> None:
        session, counted = self._counts.counted.get(report.name, ("", 0))
        more = report.from_origin - (counted if session == report.session else 0)
        if more > 0:
            self._counts.total = (self._counts.total + more) % _WRAP
            self._counts.counted[report.name] = (report.session, report.from_origin)
            self._is_saved = False

    def saved_total(self) -> int:
        """The total, which is saved before anyone sees it."""
        if not self._is_saved:
            json_files.write(self._path, self._counts)
            self._is_saved = True
        return self._counts.total
