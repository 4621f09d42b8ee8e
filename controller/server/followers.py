"""Keeps every change of the status for those who follow it, so that they miss none between two looks."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from controller.server.events import EventLog
from protocol.control import Follow, StatusChange
from protocol.errors import FleetError
from protocol.host import clock
from protocol.host.process import wait_for_event
from protocol.results import Status

_MOST_FOLLOWERS = 64
_MOST_UNREAD = 10_000


@dataclass
class _Follower:
    serial: int
    last: Status | None = None
    unread: list[StatusChange] = field(default_factory=list)
    has_news: asyncio.Event = field(default_factory=asyncio.Event)

    def add(self, status: Status, cause: str) -> None:
        if status != self.last and len(self.unread) <= _MOST_UNREAD:
            self.serial += 1
            self.last = status
            self.unread.append(StatusChange(self.serial, clock.now(), cause, status))
            self.has_news.set()


class Followers:
    """Keeps changes of the status for those who follow them.

    `status` gives None while a controller that has just started does not yet know its fleet.
    """

    def __init__(self, status: Callable[[], Status | None], events: EventLog) -> None:
        self._status = status
        self._events = events
        self._by_token: dict[str, _Follower] = {}
        self._last_event = 0

    def note(self, occasion: str) -> None:
        """Call it after whatever may have changed the status. Any new events are the cause, or else the occasion."""
        if not self._by_token or not (status := self._status()):
            return
        cause = "; ".join(self._events.lines_after(self._last_event)) or occasion
        self._last_event = self._events.last_serial
        for follower in self._by_token.values():
            follower.add(status, cause)

    async def answer(self, request: Follow) -> list[StatusChange]:
        follower = self._by_token.get(request.token) or self._begin(request)
        self.note("the start of the check" if not follower.serial else "the passing of time")
        is_behind = len(follower.unread) > _MOST_UNREAD
        follower.unread = [change for change in follower.unread if change.serial > request.after]
        if request.is_last or is_behind:
            del self._by_token[request.token]
        if is_behind:
            raise FleetError(f"The check fell over {_MOST_UNREAD:,} changes behind the fleet. Make it quicker.")
        if request.wait and not follower.unread:
            follower.has_news.clear()
            await wait_for_event(follower.has_news, request.wait)
        return follower.unread

    def _begin(self, request: Follow) -> _Follower:
        if len(self._by_token) >= _MOST_FOLLOWERS:
            raise FleetError(f"At most {_MOST_FOLLOWERS} conditions can be checked at once.")
        if not self._by_token:
            self._last_event = self._events.last_serial
        self._by_token[request.token] = _Follower(request.after)
        return self._by_token[request.token]
