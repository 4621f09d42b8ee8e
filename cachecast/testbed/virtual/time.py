"""Lets blocking code wait on the virtual loop. Several threads may, but only one of them ever runs at a time.

The test's own thread drives: it runs the loop until what it waits for is done. Work in the background has a thread
too, which gets a turn whenever what it waits for is done, and gives it back at its next wait. So each of them wakes at
its own time, and in the same order on every run.
"""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from cachecast.testbed.client import Stopped
from cachecast.testbed.virtual.loop import VirtualLoop
from protocol.host import clock, logs
from protocol.host.process import rarer_collections

T = TypeVar("T")


class _Wait:
    """Work for the loop, which becomes a task when the loop next runs."""

    def __init__(self, work: Callable[[], Awaitable[Any]]) -> None:
        self.work = work
        self.task: asyncio.Task[Any] | None = None

    @property
    def is_done(self) -> bool:
        return self.task is not None and self.task.done()

    def cancel(self) -> None:
        if self.task:
            self.task.cancel()


class TurnTaker(threading.Thread):
    """Work in the background of a virtual clock."""

    def __init__(self, time: "VirtualTime", work: Callable[[], None], *, only_looks: bool) -> None:
        super().__init__(daemon=True)
        self.time = time
        self.only_looks = only_looks
        self.is_over = False
        self.is_stopped = False
        self._work = work
        self._wait: _Wait | None = None
        self._turn_begins = threading.Semaphore(0)
        self._turn_ends = threading.Semaphore(0)

    @property
    def is_ready(self) -> bool:
        return self._wait is None or self._wait.is_done or self.is_stopped

    def run(self) -> None:
        self._turn_begins.acquire()
        try:
            self._work()
        finally:
            self.is_over = True
            self._turn_ends.release()

    def take_turn(self) -> None:
        self._turn_begins.release()
        self._turn_ends.acquire()

    def wait_for(self, wait: _Wait) -> None:
        self._wait = wait
        self._turn_ends.release()
        self._turn_begins.acquire()
        if self.is_stopped:
            self.time.abandon(wait)
            raise Stopped

    def stop(self) -> None:
        self.is_stopped = True
        if self.time.in_background():
            # The driver ends it, as soon as this thread gives its turn back.
            self.time.advance(0)
        else:
            self.time.drive(lambda: self.is_over)


class VirtualTime:
    """The loop has its own thread, since the caller's may have a loop already.

    Slow work, such as a plan or a write, takes no time unless `work_seconds` says how long the next takes.
    """

    def __init__(self, work_seconds: Callable[[], float] | None = None) -> None:
        self._loop = VirtualLoop(work_seconds)
        self._thread = ThreadPoolExecutor(1)
        self._cleanup = contextlib.ExitStack()
        self._driving = threading.RLock()
        self._new_waits: list[_Wait] = []
        self._abandoned: list[_Wait] = []
        self._takers: list[TurnTaker] = []
        self._thread.submit(self._begin).result()

    def _begin(self) -> None:
        clock.virtual.set(self._loop.time)
        logs.member_log.set(lambda line: None)
        self._cleanup.enter_context(rarer_collections())
        self._cleanup.enter_context(asyncio.Runner(loop_factory=lambda: self._loop))

    @property
    def now(self) -> float:
        return self._loop.time()

    def in_background(self) -> TurnTaker | None:
        """The work in the background that the calling thread does, if any."""
        thread = threading.current_thread()
        return thread if isinstance(thread, TurnTaker) and thread.time is self else None

    def start_in_background(self, work: Callable[[], None], *, only_looks: bool = False) -> TurnTaker:
        taker = TurnTaker(self, work, only_looks=only_looks)
        taker.start()
        self._takers.append(taker)
        return taker

    def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Runs it on the loop, and lets time pass until it is done."""
        wait = _Wait(work)
        if taker := self.in_background():
            self._new_waits.append(wait)
            taker.wait_for(wait)
        else:
            with self._driving:
                self._new_waits.append(wait)
                try:
                    self.drive(lambda: wait.is_done)
                except BaseException:
                    self.abandon(wait)
                    raise
        assert wait.task
        result: T = wait.task.result()
        return result

    def advance(self, seconds: float) -> None:
        self.run(lambda: asyncio.sleep(seconds))

    def abandon(self, wait: _Wait) -> None:
        self._abandoned.append(wait)

    def interrupt(self, taker: TurnTaker) -> None:
        """Stops work in the background from any thread, even while another drives."""
        taker.is_stopped = True
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._loop.stop)

    def drive(self, is_over: Callable[[], bool]) -> None:
        """Runs the loop and the background until this is true, and what is due at that very moment is done."""
        acted_at = None
        with self._driving:
            while True:
                if taker := next((taker for taker in self._takers if taker.is_ready), None):
                    acted_at = acted_at if taker.only_looks else self.now
                    self._give_turn(taker)
                elif not is_over():
                    self._run_loop(holds_time=False)
                elif acted_at == self.now and not self._loop.is_idle:
                    self._run_loop(holds_time=True)
                else:
                    return

    def _give_turn(self, taker: TurnTaker) -> None:
        taker.take_turn()
        self._loop.is_idle = False
        if taker.is_over:
            self._takers.remove(taker)

    def _run_loop(self, *, holds_time: bool) -> None:
        self._loop.holds_time = holds_time
        try:
            self._thread.submit(self._run_until_a_wait_ends).result()
        except KeyboardInterrupt:
            self._loop.call_soon_threadsafe(self._loop.stop)
            raise

    def _run_until_a_wait_ends(self) -> None:
        while self._new_waits:
            wait = self._new_waits.pop(0)
            wait.task = self._loop.create_task(self._doing(wait))
        while self._abandoned:
            self._abandoned.pop().cancel()
        self._loop.run_forever()

    async def _doing(self, wait: _Wait) -> Any:
        try:
            return await wait.work()
        finally:
            task = asyncio.current_task()
            if task and not task.cancelling():
                self._loop.stop()

    def close(self) -> None:
        for taker in self._takers:
            taker.is_stopped = True
        self.drive(lambda: not self._takers)
        self._loop.holds_time = False
        self._thread.submit(self._cleanup.close).result()
        self._thread.shutdown()
