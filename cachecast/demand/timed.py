"""Users who ask at their own times, in rounds that last as long as the air says."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from cachecast.demand.queue import AirQueue, Order
from cachecast.demand.workload import Workload


@dataclass(eq=False, slots=True)
class FileRequest:
    """A file that a user has asked for. `latency` is until it has arrived, or for a viewer until it starts to play."""

    time: float
    user: int
    name: str
    size: int
    latency: float | None = None
    has_failed: bool = False
    # For a viewer, the seconds for which it has stalled.
    stalled: float = 0.0


class TimedDemand(ABC):
    """Rounds from the queue. Each must be finished before the next is taken.

    `size_of` gives a file's bytes, or None if the library lacks it. No round begins from `last_time` on.
    """

    def __init__(self, size_of: Callable[[str], int | None], *, segment_bytes: int, last_time: float) -> None:
        self.requests: list[FileRequest] = []
        self.segment_bytes = segment_bytes
        self._size_of = size_of
        self._last_time = last_time
        self._queue: AirQueue[FileRequest] = AirQueue()
        self._free_at = 0.0
        self._on_air: list[Order[FileRequest]] = []

    def next_time(self) -> float:
        time = max(self._free_at, min(self._queue.next_time(), self._next_request_time()))
        return time if time < self._last_time else math.inf

    def take_round(self) -> Workload:
        self._free_at = self.next_time()
        while self._next_request_time() <= self._free_at:
            self._make_request()
        orders = self._queue.take_round(self._free_at)
        self._on_air = orders
        return Workload(
            names=[order.name for order in orders],
            times=np.array([order.asked_at for order in orders]),
            users=np.array([order.user for order in orders], dtype=np.int64),
            files=np.arange(len(orders)),
            starts=np.array([order.start for order in orders], dtype=np.int64),
            sizes=np.array([order.size for order in orders], dtype=np.int64),
        )

    def finish_round(self, seconds: float, failed_users: Collection[int], *, is_outage: bool = False) -> None:
        """Ends a round, at which moment its segments arrive."""
        self._free_at += seconds
        for order in self._on_air:
            if order.user not in failed_users:
                self._on_segment(order, self._free_at)
            elif not self._queue.retry(order, self._free_at, is_outage=is_outage):
                order.owner.has_failed = True
                self._on_failure(order.owner, self._free_at)

    def unserved(self) -> int:
        """The requests that were still waiting at the end, though they were made in the first half of the time."""
        waiting = (request for request in self.requests if request.latency is None and not request.has_failed)
        return sum(request.time < self._last_time / 2 for request in waiting)

    def _begin(self, time: float, user: int, name: str) -> FileRequest:
        size = self._size_of(name)
        request = FileRequest(time, user, name, size or 0, latency=0.0 if size == 0 else None, has_failed=size is None)
        self.requests.append(request)
        return request

    def _order(self, request: FileRequest, start: int, time: float) -> None:
        size = min(self.segment_bytes, request.size - start)
        self._queue.add(Order(request.user, request.name, start, size, request, time))

    @abstractmethod
    def _next_request_time(self) -> float: ...

    @abstractmethod
    def _make_request(self) -> None: ...

    @abstractmethod
    def _on_segment(self, order: Order[FileRequest], now: float) -> None: ...

    @abstractmethod
    def _on_failure(self, request: FileRequest, now: float) -> None: ...

    @abstractmethod
    def figures(self) -> dict[str, float | None]:
        """What this kind of demand adds to a result, once it is over."""
