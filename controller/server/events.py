"""What has lately happened to the fleet, for the log and for those who follow it."""

import logging
import time
from collections import deque

from protocol.control import Event

log = logging.getLogger("cachecast.controller")

_EVENTS_KEPT, _REFUSALS_KEPT, _REFUSAL_SECONDS = 10_000, 20, 30
_LEVELS = {"online": logging.DEBUG, "kept": logging.DEBUG, "replaced": logging.INFO, "converged": logging.INFO}


class EventLog:
    def __init__(self) -> None:
        self.recent: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self.refused = 0
        self._refused_at: dict[str, float] = {}

    def record(self, kind: str, agent: str | None, detail: str) -> None:
        self.recent.append(Event(self.recent[-1].serial + 1 if self.recent else 1, time.time(), kind, agent, detail))
        line = f"{agent} {kind}" if agent else kind
        log.log(_LEVELS.get(kind, logging.WARNING), "%s", f"{line}: {detail}" if detail else line)

    def refuse(self, reason: str) -> None:
        """Every refusal is counted, but a flood of them cannot flood the log."""
        self.refused += 1
        known = reason in self.refusals()
        if known or len(self._refused_at) < _REFUSALS_KEPT:
            self._refused_at[reason] = time.monotonic()
            if not known:
                self.record("refused", None, reason)

    def refusals(self) -> list[str]:
        since = time.monotonic() - _REFUSAL_SECONDS
        self._refused_at = {reason: at for reason, at in self._refused_at.items() if at > since}
        return list(self._refused_at)
