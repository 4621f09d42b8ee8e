"""Users who watch one file after another, a segment at a time."""

import heapq
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cachecast.demand.queue import Order
from cachecast.demand.source import FileSource
from cachecast.demand.timed import FileRequest, TimedDemand
from protocol.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Player:
    """How viewers play. `bitrate` is in bytes a second, and the rest in seconds."""

    bitrate: float
    segment: float = 4.0
    buffer: float = 20.0
    # The mean pause between two files.
    idle: float = 0.0

    def __post_init__(self) -> None:
        if self.buffer < self.segment:
            raise InputError(f"a buffer of {self.buffer:g} s cannot hold a segment of {self.segment:g} s. Raise it.")

    @property
    def segment_bytes(self) -> int:
        return max(1, round(self.bitrate * self.segment))


class Viewers(TimedDemand):
    """A viewer asks for its next segment when it has none on order and its buffer has room.

    It starts to play once the first has come. So that viewers are not in step, each joins at a random moment of the
    first segment's time, and at a random segment of its first file.
    """

    def __init__(
        self,
        source: FileSource,
        size_of: Callable[[str], int | None],
        *,
        player: Player,
        users: int,
        duration: float,
        random: np.random.Generator,
    ) -> None:
        super().__init__(size_of, segment_bytes=player.segment_bytes, last_time=duration)
        self._source = source
        self._player = player
        self._duration = duration
        self._random = random
        self._coming = sorted(zip(random.uniform(0, player.segment, users).tolist(), range(users), strict=True))
        # By user: when its buffer runs dry, which is None before its first file, and the file that it still fetches.
        self._dry_at: list[float | None] = [None] * users
        self._fetching: dict[int, FileRequest] = {}
        self._played = 0.0

    def _next_request_time(self) -> float:
        return self._coming[0][0] if self._coming else math.inf

    def _make_request(self) -> None:
        time, user = heapq.heappop(self._coming)
        request = self._begin(time, user, self._source.next_name())
        if not request.size:
            self._watch_next(user, time + self._player.segment)
            return
        segments = -(-request.size // self.segment_bytes)
        first = int(self._random.integers(segments)) if self._dry_at[user] is None else 0
        self._dry_at[user] = time
        self._fetching[user] = request
        self._order(request, first * self.segment_bytes, time)

    def _on_segment(self, order: Order[FileRequest], now: float) -> None:
        player = self._player
        request = order.owner
        if request.latency is None:
            request.latency = now - request.time
            plays_at = now
        else:
            plays_at = self._stall_until(request, now)
        dry_at = plays_at + order.size / player.bitrate
        self._dry_at[order.user] = dry_at
        self._played += max(0.0, min(dry_at, self._duration) - plays_at)
        if order.start + order.size < request.size:
            self._order(request, order.start + order.size, max(now, dry_at - player.buffer + player.segment))
        else:
            del self._fetching[order.user]
            self._watch_next(order.user, dry_at)

    def _on_failure(self, request: FileRequest, now: float) -> None:
        """The wait for a file that fails is a stall, even before its start, so that no failure helps the figures."""
        del self._fetching[request.user]
        self._watch_next(request.user, self._stall_until(request, now))

    def _stall_until(self, request: FileRequest, now: float) -> float:
        """Counts any stall up to now, and gives the time at which the viewer has nothing left to play."""
        dry_at = self._dry_at[request.user] or 0.0
        request.stalled += max(0.0, min(now, self._duration) - dry_at)
        self._dry_at[request.user] = max(now, dry_at)
        return max(now, dry_at)

    def _watch_next(self, user: int, time: float) -> None:
        pause = self._random.exponential(self._player.idle) if self._player.idle else 0.0
        heapq.heappush(self._coming, (time + pause, user))

    def figures(self) -> dict[str, float | None]:
        for request in self._fetching.values():
            if request.latency is not None:
                self._stall_until(request, self._duration)
        stalled = sum(request.stalled for request in self.requests)
        delays = [request.latency for request in self.requests if request.latency is not None]
        return {
            "stall_share": stalled / (stalled + self._played) if stalled + self._played else None,
            "start_delay_median": statistics.median(delays) if delays else None,
        }
