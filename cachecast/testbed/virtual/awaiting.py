"""Lets several tasks of asynchronous code wait on one virtual clock, each until its own time."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from cachecast.testbed.virtual.time import TurnTaker, VirtualTime

T = TypeVar("T")

# Turns of the caller's loop, in which a task that has woken can get as far as its next wait.
_TURNS_TO_WAIT_AGAIN = 100


class Awaiting:
    """Time passes only once the caller's tasks have had their turns, and only until the first of them is due."""

    def __init__(self, time: VirtualTime) -> None:
        self._time = time
        self._calls: dict[TurnTaker, asyncio.Future[None]] = {}
        self._driver: asyncio.Task[None] | None = None

    async def call(self, work: Callable[[], T]) -> T:
        if self._time.in_background():
            return work()
        outcome: Future[T] = Future()
        taker = self._time.start_in_background(lambda: _keep_outcome(work, outcome))
        self._calls[taker] = asyncio.get_running_loop().create_future()
        if self._driver is None or self._driver.done():
            self._driver = asyncio.create_task(self._drive())
        try:
            await self._calls[taker]
        except asyncio.CancelledError:
            self._time.interrupt(taker)
            raise
        return outcome.result()

    async def _drive(self) -> None:
        try:
            while self._calls:
                for _ in range(_TURNS_TO_WAIT_AGAIN):
                    await asyncio.sleep(0)
                await asyncio.to_thread(self._time.drive, self._has_one_ended)
                for taker in [taker for taker in self._calls if taker.is_over]:
                    if not (woken := self._calls.pop(taker)).done():
                        woken.set_result(None)
        except Exception as error:
            for taker in list(self._calls):
                taker.is_stopped = True
                if not (woken := self._calls.pop(taker)).done():
                    woken.set_exception(error)

    def _has_one_ended(self) -> bool:
        return any(taker.is_over for taker in list(self._calls))


def _keep_outcome(work: Callable[[], Any], outcome: Future[Any]) -> None:
    try:
        outcome.set_result(work())
    except BaseException as error:
        outcome.set_exception(error)
