"""The time, for the shells of the controller and the agents. A testbed can put a clock of its own in its place."""

import time
from collections.abc import Callable
from contextvars import ContextVar

# It is a variable of the context, so that only a testbed's own tasks and their threads see it.
virtual: ContextVar[Callable[[], float] | None] = ContextVar("virtual clock", default=None)


def real() -> float:
    """Real seconds, which all processes of this machine share. Unlike `time.monotonic`, freezegun leaves it running."""
    return time.clock_gettime(time.CLOCK_MONOTONIC)


def now() -> float:
    return (virtual.get() or real)()


def wall_time() -> float:
    """Seconds since 1970, which is when a virtual clock starts."""
    return (virtual.get() or time.time)()


def date_of(seconds: float) -> str:
    """A wall time as a log shows it. A virtual one is the same in every zone."""
    parts = time.gmtime(seconds) if virtual.get() else time.localtime(seconds)
    return time.strftime("%Y-%m-%d %H:%M:%S", parts)
