"""Requests for whole files that come at random, or at a trace's own times."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from cachecast.demand.queue import Order
from cachecast.demand.source import FileSource
from cachecast.demand.timed import FileRequest, TimedDemand
from cachecast.reading.reader import Trace
from protocol.array_types import IntArray

# A time, a user, and a name or else None for the source's next.
_Arrival = tuple[float, int, str | None]
_NEVER: _Arrival = (math.inf, 0, None)


class Arrivals(TimedDemand):
    """Requests come for `duration` seconds, at `rate` a second or else from traces.

    Those that are waiting then are served for as long again, so that the slowest are not left out of the latency.
    """

    def __init__(
        self,
        source: FileSource,
        size_of: Callable[[str], int | None],
        *,
        rate: float | None,
        users: int,
        segment_bytes: int,
        duration: float,
        random: np.random.Generator,
    ) -> None:
        super().__init__(size_of, segment_bytes=segment_bytes, last_time=2 * duration)
        self._source = source
        self._users = users
        self._duration = duration
        self._random = random
        self._coming = self._at_random(rate) if rate else iter(())
        self._next = next(self._coming, _NEVER)

    def follow(self, trace: Trace, time: float) -> None:
        """Plays a trace from this time on, in place of any earlier one."""
        assert trace.times is not None
        while self._next[0] < min(time, self._duration):
            self._make_request()
        names = map(trace.names.__getitem__, trace.requests.tolist())
        self._coming = zip((time + trace.times).tolist(), self._users_of(trace).tolist(), names, strict=True)
        self._next = next(self._coming, _NEVER)

    def _users_of(self, trace: Trace) -> IntArray:
        """Clients keep their numbers if they are ours, and are otherwise dealt to the users in turn."""
        if trace.users is None:
            return self._random.integers(self._users, size=len(trace.requests))
        if all(client.isdecimal() and int(client) < self._users for client in trace.clients):
            return np.array(list(map(int, trace.clients)))[trace.users]
        return trace.users % self._users

    def _at_random(self, rate: float) -> Iterator[_Arrival]:
        time = 0.0
        while True:
            time += self._random.exponential(1 / rate)
            yield time, int(self._random.integers(self._users)), None

    def _next_request_time(self) -> float:
        return self._next[0] if self._next[0] < self._duration else math.inf

    def _make_request(self) -> None:
        time, user, name = self._next
        self._next = next(self._coming, _NEVER)
        request = self._begin(time, user, self._source.next_name() if name is None else name)
        if request.size:
            self._order(request, 0, time)

    def _on_segment(self, order: Order[FileRequest], now: float) -> None:
        request = order.owner
        if order.start + order.size < request.size:
            self._order(request, order.start + order.size, now)
        else:
            request.latency = now - request.time

    def _on_failure(self, request: FileRequest, now: float) -> None:
        pass

    def figures(self) -> dict[str, float | None]:
        return {}
