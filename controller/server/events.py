"""What has lately happened to the fleet, for the log and for those who follow it."""

import asyncio
import contextlib
import itertools
import logging
import re
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from controller.fleet.state import FleetState
from controller.server.journal import RECENT_EVENTS
from protocol.host import clock
from protocol.host.logs import MemberLogger
from protocol.results import Event

log = MemberLogger("cachecast.controller")

_REFUSALS_KEPT = 20
_REFUSAL_SECONDS = 30
_TROUBLES = ("offline", "out", "full", "problem", "refused")


# Each run of a controller numbers its events from the next multiple of this.
_SERIALS_A_RUN = 10**9
# A damaged count must not push serials past what a message can carry.
_MOST_RUNS_BELIEVED = 10**6


def count_run(folder: Path, known: int) -> int:
    """How many runs came before this one. The count has a file of its own, so that it outlives a lost journal."""
    with contextlib.suppress(OSError, ValueError):
        recorded = int((folder / "runs").read_text())
        known = max(known, min(recorded, _MOST_RUNS_BELIEVED))
    with contextlib.suppress(OSError):
        (folder / "runs").write_text(f"{known + 1}\n")
    return known


class EventLog:
    def __init__(self, earlier_runs: int, earlier: Iterable[Event] = ()) -> None:
        self.recent: deque[Event] = deque(earlier, maxlen=RECENT_EVENTS)
        last_run = self.recent[-1].serial // _SERIALS_A_RUN if self.recent else -1
        self.first_serial = max(earlier_runs, last_run + 1) * _SERIALS_A_RUN + 1
        self._serials = itertools.count(self.first_serial)
        self._converged_at: int | None = None
        # For the history: events, and each epoch with a time at which the fleet had converged on it.
        self.unsaved: deque[Event] = deque(maxlen=RECENT_EVENTS)
        self.convergences: deque[tuple[int, float]] = deque(maxlen=RECENT_EVENTS)
        self.has_news = asyncio.Event()
        self.refused = 0
        self._refused_at: dict[str, float] = {}

    def record(self, kind: str, agent: str | None, detail: str) -> None:
        self.recent.append(Event(next(self._serials), clock.wall_time(), kind, agent, detail))
        self.unsaved.append(self.recent[-1])
        self.has_news.set()
        if kind == "online" and agent:
            self.forget_refusals_of(agent)
        level = logging.WARNING if kind in _TROUBLES else logging.INFO
        is_routine = kind in ("kept", "started") or (kind == "online" and not detail)
        log.log(logging.DEBUG if is_routine else level, "%s", _line_of(self.recent[-1]))

    @property
    def last_serial(self) -> int:
        return self.recent[-1].serial if self.recent else 0

    def lines_after(self, serial: int) -> list[str]:
        """The events after this serial number in words, oldest first."""
        later = itertools.takewhile(lambda event: event.serial > serial, reversed(self.recent))
        return [_line_of(event) for event in later][::-1]

    def take_unsaved(self) -> tuple[list[Event], list[tuple[int, float]]]:
        taken = list(self.unsaved), list(self.convergences)
        self.unsaved.clear()
        self.convergences.clear()
        return taken

    def note_convergence(self, fleet: FleetState) -> None:
        """Called before every look at the fleet too, so that its events never lag behind its status."""
        epoch = fleet.target.epoch if fleet.converged else None
        if epoch is not None and epoch != self._converged_at:
            self.convergences.append((epoch, clock.wall_time()))
            self.record("converged", None, f"epoch {epoch}")
        self._converged_at = epoch

    def refuse(self, reason: str) -> None:
        """Every refusal is counted, but a flood of them cannot flood the log."""
        self.refused += 1
        known = reason in self.refusals()
        if known or len(self._refused_at) < _REFUSALS_KEPT:
            self._refused_at[reason] = clock.now()
            if not known:
                self.record("refused", None, reason)

    def forget_refusals_of(self, agent: str) -> None:
        """Forgets the refusals of an agent that has been admitted after all."""
        named = re.compile(rf"(no|of|named) {agent}\b")
        self._refused_at = {reason: at for reason, at in self._refused_at.items() if not named.search(reason)}

    def refusals(self) -> list[str]:
        since = clock.now() - _REFUSAL_SECONDS
        self._refused_at = {reason: at for reason, at in self._refused_at.items() if at > since}
        return list(self._refused_at)


def _line_of(event: Event) -> str:
    line = f"{event.agent} {event.kind}" if event.agent else event.kind
    return f"{line}: {event.detail}" if event.detail else line
