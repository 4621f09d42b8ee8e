"""The answers that are under way, and the loop that sends their segments round by round."""

import asyncio
import contextlib
import logging
import math
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from cachecast.demand.queue import AirQueue, Order
from cachecast.fleet.rpc import ControllerGone, NoAnswer, NoController
from cachecast.gateway.metrics import Metrics
from cachecast.gateway.segments import Segment, SegmentRadio, SentRound
from protocol.errors import FleetError, InputError
from protocol.host import clock

log = logging.getLogger("cachecast.gateway")

# A reading orders no more while so many of its segments wait for its client.
_SEGMENTS_KEPT = 2
# Emulation is said to be behind once it has taken so many seconds more than the air, and this many times as long.
_BEHIND_SECONDS = 0.5
_BEHIND_FACTOR = 1.2
_SECONDS_BETWEEN_WARNINGS = 60.0


class ReadingFailed(Exception):
    """The rest of an answer will not come. The message says why."""


@dataclass(eq=False, kw_only=True)
class Reading:
    """The bytes of one version of a file that a user still wants, which are those from `position` to `stop`."""

    user: int
    name: str
    digest: bytes
    position: int
    stop: int
    # Segments end at multiples of this.
    step: int
    arrived: deque[bytes] = field(default_factory=deque)
    order: "Order[Reading] | None" = None
    failure: str = ""
    has_news: asyncio.Event = field(default_factory=asyncio.Event)


class Readings:
    def __init__(self, radio: SegmentRadio, metrics: Metrics) -> None:
        self._radio = radio
        self._metrics = metrics
        self._queue: AirQueue[Reading] = AirQueue()
        self._has_orders = asyncio.Event()
        self._by_user: Counter[int] = Counter()
        self._last_chosen = -1
        # Since the last warning: the time on the air, and the time that its emulation took.
        self._air_seconds = 0.0
        self._emulated_seconds = 0.0
        self._warned_at = -math.inf
        metrics.queue.set_function(self._queue.__len__)
        metrics.readers.set_function(self.__len__)

    def __len__(self) -> int:
        return self._by_user.total()

    @property
    def waiting_segments(self) -> int:
        return len(self._queue)

    def least_busy_user(self, users: int) -> int:
        """Among equals they take turns, so that readers spread over the cache states."""
        in_turn = ((self._last_chosen + step) % users for step in range(1, min(users, len(self) + 1) + 1))
        self._last_chosen = min(in_turn, key=self._by_user.__getitem__)
        return self._last_chosen

    @contextlib.contextmanager
    def open(self, reading: Reading) -> Iterator[None]:
        """A reading costs airtime only within this block."""
        self._by_user[reading.user] += 1
        self._order_next(reading)
        try:
            yield
        finally:
            self._by_user[reading.user] -= 1
            reading.stop = reading.position
            if reading.order:
                reading.order.is_withdrawn = True

    async def next_segment(self, reading: Reading) -> bytes:
        """The next bytes in order, or none after the last."""
        while not reading.arrived and reading.position < reading.stop:
            if reading.failure:
                raise ReadingFailed(reading.failure)
            reading.has_news.clear()
            await reading.has_news.wait()
        content = reading.arrived.popleft() if reading.arrived else b""
        self._order_next(reading)
        return content

    def _order_next(self, reading: Reading) -> None:
        start = reading.position
        if reading.order or reading.failure or start >= reading.stop or len(reading.arrived) >= _SEGMENTS_KEPT:
            return
        stop = min(reading.stop, (start // reading.step + 1) * reading.step)
        reading.order = Order(reading.user, reading.name, start, stop - start, reading, clock.real())
        self._queue.add(reading.order)
        self._has_orders.set()

    async def send_for_ever(self) -> None:
        with ThreadPoolExecutor(1, "gateway radio") as thread:
            while True:
                if orders := self._queue.take_round(clock.real()):
                    await self._send(orders, thread)
                    continue
                self._has_orders.clear()
                pause = self._queue.next_time() - clock.real()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._has_orders.wait(), pause if pause < math.inf else None)

    async def _send(self, orders: list[Order[Reading]], thread: ThreadPoolExecutor) -> None:
        segments = [Segment(each.user, each.name, each.owner.digest, each.start, each.size) for each in orders]
        began = clock.real()
        self._metrics.begin_round(began)
        is_outage = False
        try:
            sent = await asyncio.get_running_loop().run_in_executor(thread, self._radio.send, segments)
        except Exception as error:
            is_outage = isinstance(error, NoController | ControllerGone | NoAnswer)
            if not isinstance(error, FleetError | InputError):
                log.exception("a round failed")
            sent = SentRound({}, {order.user: str(error) for order in orders}, set(), None)
        if sent.seconds is not None:
            self._note_pace(sent.seconds, emulated=clock.real() - began)
            await asyncio.sleep(began + sent.seconds - clock.real())
        self._metrics.end_round(began if is_outage else clock.real())
        self._metrics.rounds.inc(not is_outage)
        for order in (order for order in orders if not order.is_withdrawn):
            self._on_outcome(order, sent, is_outage=is_outage)

    def _on_outcome(self, order: Order[Reading], sent: SentRound, *, is_outage: bool) -> None:
        reading = order.owner
        if order.user in sent.contents:
            reading.arrived.append(sent.contents[order.user])
            reading.position += order.size
            reading.order = None
            self._metrics.sent_bytes.inc(order.size)
            self._metrics.note_segment(clock.real() - order.asked_at)
            # At once, so that it is in the very next round.
            self._order_next(reading)
        elif order.user in sent.edited:
            reading.failure = "the file was edited while it was read"
        elif not self._queue.retry(order, clock.real(), is_outage=is_outage):
            reading.failure = sent.reasons[order.user]
        reading.has_news.set()

    def _note_pace(self, air_seconds: float, *, emulated: float) -> None:
        self._metrics.air_seconds.inc(air_seconds)
        self._metrics.behind_seconds.inc(max(0.0, emulated - air_seconds))
        self._air_seconds += air_seconds
        self._emulated_seconds += max(emulated, air_seconds)
        is_behind = self._emulated_seconds > max(
            self._air_seconds + _BEHIND_SECONDS, self._air_seconds * _BEHIND_FACTOR
        )
        if is_behind and clock.real() > self._warned_at + _SECONDS_BETWEEN_WARNINGS:
            log.warning(
                "the emulation cannot keep up: %.2f s on the air took %.2f s here, so answers are slower than the air. "
                "A lower --bandwidth slows the air to match.",
                self._air_seconds,
                self._emulated_seconds,
            )
            self._warned_at = clock.real()
            self._air_seconds = 0.0
            self._emulated_seconds = 0.0
