"""Runs a controller or an agent as the one job of a process."""

import asyncio
import contextlib
import contextvars
import gc
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

from protocol.host import clock

T = TypeVar("T")

# New objects between two young collections, where Python's own figure is 700.
_YOUNG_THRESHOLD = 20_000


def run_until_stopped(job: Coroutine[Any, Any, None]) -> None:
    """SIGINT and SIGTERM cancel the job, which is the normal way for it to end."""

    async def main() -> None:
        task = asyncio.create_task(job)
        for stop in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(stop, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    # The loop gives up the interpreter at every socket call, and must not wait long behind a planning thread.
    sys.setswitchinterval(0.001)
    with rarer_collections():
        asyncio.run(main())


@contextlib.contextmanager
def rarer_collections() -> Iterator[None]:
    """Holdings and codewords are many small objects with no cycles, which frequent collections walk for nothing."""
    before = gc.get_threshold()
    # Older generations keep their usual ratios, so that cycles are still freed in a process that runs for days.
    gc.set_threshold(_YOUNG_THRESHOLD, *before[1:])
    try:
        yield
    finally:
        # Of two fleets that overlap in one process, the first to start restores what was there.
        if before[0] != _YOUNG_THRESHOLD:
            gc.set_threshold(*before)


async def run_together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Runs jobs as a task group does, but raises the first failure as itself."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as failures:
        raise failures.exceptions[0]  # noqa: B904


async def wait_for_event(event: asyncio.Event, seconds: float) -> None:
    """Waits until the event is set or the time is up. It is clear afterwards."""
    timer = asyncio.get_running_loop().call_later(seconds, event.set)
    try:
        await event.wait()
    finally:
        timer.cancel()
        event.clear()


async def in_daemon_thread(work: Callable[[], T]) -> T:
    """Runs work that may be abandoned. Unlike `asyncio.to_thread`, it does not hold up the end of the process."""
    if clock.virtual.get():
        return await asyncio.to_thread(work)
    result: Future[T] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except BaseException as error:
                result.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    return await asyncio.wrap_future(result)


async def to_thread_uninterrupted(work: Callable[[], T]) -> T:
    """Runs work on a thread.

    Even if cancelled it waits for the work, so that a database is not closed under a thread that uses it.
    """
    future = asyncio.get_running_loop().run_in_executor(None, contextvars.copy_context().run, work)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        await asyncio.gather(future, return_exceptions=True)
        raise


class RealTimeLoop(asyncio.SelectorEventLoop):
    """An event loop for a thread of a test's process, whose timers fire even if the test has frozen `time`."""

    def time(self) -> float:
        return clock.real()


def own_pid() -> int | None:
    """The process of this member of a fleet. On a virtual clock it has none."""
    return None if clock.virtual.get() else os.getpid()


def allow_many_files() -> None:
    """Raises the limit on open files. Each agent costs a few descriptors, and the usual soft limit is a thousand."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(65536, hard % (1 << 63))), hard))


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
