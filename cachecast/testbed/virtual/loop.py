"""An event loop whose time jumps to the next timer, so that waiting costs nothing and every run is the same."""

import asyncio
import contextlib
import selectors
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from cachecast.testbed.log_files import logging_this_thread_to
from protocol.errors import FleetError
from protocol.host import clock
from protocol.host.process import rarer_collections

T = TypeVar("T")

# Code may wait for a moment to have passed, and not only to have come. So a long busy spell takes a nanosecond.
_BUSY_TURNS = 1000
_NUDGE_SECONDS = 1e-9
_DIGITS = 9


class _Jumping(selectors.SelectSelector):
    """It looks at no descriptor, since nothing from outside may decide what happens next."""

    now = 0.0
    _turns = 0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise FleetError("This wait can never end, as no member of the fleet is running.")
        self._turns = 0 if timeout else self._turns + 1
        if timeout:
            # A sum that fell just short of a round time would wake its waiter twice.
            self.now = max(self.now + timeout, round(self.now + timeout, _DIGITS))
        elif self._turns % _BUSY_TURNS == _BUSY_TURNS - 1:
            self.now += _NUDGE_SECONDS
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self, work_seconds: Callable[[], float] | None) -> None:
        self._jumping = _Jumping()
        self._work_seconds = work_seconds
        super().__init__(self._jumping)

    def time(self) -> float:
        return self._jumping.now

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


class VirtualTime:
    """The loop runs only inside `run`. It has its own thread, since the caller's may have a loop already.

    Slow work, such as a plan or a write, takes no time unless `work_seconds` says how long the next takes.
    """

    def __init__(self, log: Path, work_seconds: Callable[[], float] | None = None) -> None:
        self._loop = _Loop(work_seconds)
        self._thread = ThreadPoolExecutor(1)
        self._cleanup = contextlib.ExitStack()
        self._runner = asyncio.Runner(loop_factory=lambda: self._loop)
        self._thread.submit(self._begin, log).result()

    def _begin(self, log: Path) -> None:
        clock.virtual.set(self._loop.time)
        self._cleanup.enter_context(logging_this_thread_to(log))
        self._cleanup.enter_context(rarer_collections())
        self._cleanup.enter_context(self._runner)

    @property
    def now(self) -> float:
        return self._loop.time()

    def run(self, work: Callable[[], Awaitable[T]]) -> T:
        async def begun() -> T:
            return await work()

        outcome = self._thread.submit(lambda: self._runner.run(begun()))
        try:
            return outcome.result()
        except KeyboardInterrupt:
            self._loop.call_soon_threadsafe(self._loop.stop)
            raise

    def advance(self, seconds: float) -> None:
        self.run(lambda: asyncio.sleep(seconds))

    def close(self) -> None:
        self._thread.submit(self._cleanup.close).result()
        self._thread.shutdown()
