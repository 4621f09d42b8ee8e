"""An event loop whose time jumps to the next timer, so that waiting costs nothing and every run is the same."""

import asyncio
import math
import selectors
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from protocol.errors import FleetError

T = TypeVar("T")

# Code may wait for a moment to have passed, and not only to have come. So a long busy spell takes the least time.
_BUSY_TURNS = 1000
_LEAST_SECONDS = 1e-9
_DIGITS = 9


class _Jumping(selectors.SelectSelector):
    """A selector that lets time jump.

    It looks at no descriptor, since nothing from outside may decide what happens next.
    """

    def __init__(self, wait: Callable[[float | None], None]) -> None:
        super().__init__()
        self._wait = wait

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        self._wait(timeout)
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """An event loop on virtual time. While `holds_time` is set, it stops where it would otherwise let time pass."""

    def __init__(self, work_seconds: Callable[[], float] | None) -> None:
        self._now = 0.0
        self._turns = 0
        self._work_seconds = work_seconds
        self.holds_time = False
        self.is_idle = False
        super().__init__(_Jumping(self._wait))
        self._clock_resolution = _LEAST_SECONDS

    def time(self) -> float:
        return self._now

    def _wait(self, seconds: float | None) -> None:
        self.is_idle = seconds != 0 and self.holds_time
        if self.is_idle:
            self.stop()
            return
        if seconds is None:
            raise FleetError("This wait can never end, as no member of the fleet is running.")
        self._turns = 0 if seconds else self._turns + 1
        if seconds:
            # A sum that fell just short of a round time would wake its waiter twice.
            self._now = max(self._now + seconds, round(self._now + seconds, _DIGITS))
        elif self._turns % _BUSY_TURNS == _BUSY_TURNS - 1:
            self._now += self._clock_resolution
        # After half a year, a nanosecond no longer changes the time that it is added to.
        self._clock_resolution = max(_LEAST_SECONDS, math.ulp(self._now))

    def run_in_executor(self, executor: Any, func: Callable[..., T], *args: Any) -> asyncio.Future[T]:  # type: ignore[override]
        """Slow work needs no thread, since the clock stands still while it runs."""
        outcome: asyncio.Future[T] = self.create_future()
        if self._work_seconds:
            self.call_later(self._work_seconds(), self._work, partial(func, *args), outcome)
        else:
            self.call_soon(self._work, partial(func, *args), outcome)
        return outcome

    def _work(self, work: Callable[[], T], outcome: asyncio.Future[T]) -> None:
        if outcome.cancelled():
            return
        # The work may start an event loop of its own.
        asyncio._set_running_loop(None)
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)
        finally:
            asyncio._set_running_loop(self)
