"""The queue before the air. Whenever the air falls free, it takes one waiting order of each user who has any."""

import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

Owner = TypeVar("Owner")

# The pauses before a segment that has failed is tried again. After the last, its file fails.
_RETRY_SECONDS = (0.1, 0.4, 1.5, 3.0)
# While there is no controller, a segment is tried this often, and for this long.
OUTAGE_RETRY_SECONDS = 0.25
OUTAGE_SECONDS = 30.0


@dataclass(eq=False, slots=True)
class Order(Generic[Owner]):
    """One segment of a file, for a user."""

    user: int
    name: str
    start: int
    size: int
    owner: Owner
    asked_at: float
    failures: int = 0
    outage_since: float | None = None
    is_withdrawn: bool = False


class AirQueue(Generic[Owner]):
    """A user's orders are served in turn. A file has one on order at a time, so a long one holds no other up."""

    def __init__(self) -> None:
        self._ready: dict[int, deque[Order[Owner]]] = {}
        self._later: list[tuple[float, int, Order[Owner]]] = []
        self._serials = itertools.count()

    def __len__(self) -> int:
        orders = itertools.chain(*self._ready.values(), (order for _, _, order in self._later))
        return sum(not order.is_withdrawn for order in orders)

    def add(self, order: Order[Owner]) -> None:
        """Queues an order from the time at which it is asked, which may be yet to come."""
        heapq.heappush(self._later, (order.asked_at, next(self._serials), order))

    def next_time(self) -> float:
        """From when there may be an order to take. It is infinite while the queue is empty."""
        if self._ready:
            return -math.inf
        return self._later[0][0] if self._later else math.inf

    def take_round(self, now: float) -> list[Order[Owner]]:
        while self._later and self._later[0][0] <= now:
            order = heapq.heappop(self._later)[2]
            self._ready.setdefault(order.user, deque()).append(order)
        taken = []
        for waiting in self._ready.values():
            while waiting and waiting[0].is_withdrawn:
                waiting.popleft()
            if waiting:
                taken.append(waiting.popleft())
        self._ready = {user: waiting for user, waiting in self._ready.items() if waiting}
        return taken

    def retry(self, order: Order[Owner], now: float, *, is_outage: bool) -> bool:
        """Queues a failed order again after a pause, and returns False where it has had all its tries."""
        if is_outage:
            order.outage_since = now if order.outage_since is None else order.outage_since
            pause = OUTAGE_RETRY_SECONDS if now - order.outage_since < OUTAGE_SECONDS else None
        else:
            pause = _RETRY_SECONDS[order.failures] if order.failures < len(_RETRY_SECONDS) else None
            order.failures += 1
        if pause is not None:
            heapq.heappush(self._later, (now + pause, next(self._serials), order))
        return pause is not None
