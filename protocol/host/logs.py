"""Log lines for people or for machines, in which users' text stays text."""

import contextlib
import json
import logging
import re
import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from protocol.host import clock

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


# Takes the lines of a fleet's member that runs inside another program's process.
member_log: ContextVar[Callable[[str], None] | None] = ContextVar("member's log", default=None)


def printable(text: str) -> str:
    """Spells out the characters that could steer a terminal or forge a line."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


class Throttle:
    """Adds up something that keeps happening, so that it is logged at once, and then only now and again."""

    def __init__(self, seconds: float = 10) -> None:
        self.untold = 0
        self._seconds = seconds
        self._quiet_until = 0.0

    def add(self, count: int) -> int:
        """How many to tell of now, which is often none."""
        self.untold += count
        if not count or clock.now() < self._quiet_until:
            return 0
        due = self.untold
        self.untold = 0
        self._quiet_until = clock.now() + self._seconds
        return due


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, timed: bool) -> None:
        super().__init__()
        self.as_json = as_json
        self.timed = timed

    def format(self, record: logging.LogRecord) -> str:
        level = record.levelname.lower()
        message = record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self.as_json:
            fields = {"time": record.created, "level": level, "source": record.name, "message": message}
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        date = clock.date_of(record.created) + " " if self.timed else ""
        label = f"{level}: " if record.levelno >= logging.WARNING else ""
        return date + label + printable(message) + (trace and "\n" + trace)


class MemberLogger(logging.LoggerAdapter[logging.Logger]):
    """The logger of a controller or an agent. It fills `member_log`, whatever levels the host program has set."""

    def __init__(self, name: str) -> None:
        super().__init__(logging.getLogger(name))

    def log(self, level: int, msg: object, *args: object, **options: Any) -> None:
        write = member_log.get()
        if write and level >= logging.INFO:
            write(self._line(level, msg, args, options.get("exc_info")))
        if not write or self.logger.hasHandlers():
            super().log(level, msg, *args, **options)

    def _line(self, level: int, message: object, args: tuple[object, ...], cause: object) -> str:
        error = sys.exception() if cause is True else cause
        trace = (type(error), error, error.__traceback__) if isinstance(error, BaseException) else None
        record = logging.LogRecord(self.name, level, "", 0, message, args, trace)
        record.created = clock.wall_time()
        return _Formatter(as_json=False, timed=True).format(record)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if clock.virtual.get():
            return  # A fleet on a virtual clock has a log of its own, and these lines would bear the wrong time.
        # Looked up each time, because a progress bar stands in for the stream while it shows.
        with contextlib.suppress(OSError):
            sys.stderr.write(self.format(record) + "\n")


def configure(level: str = "info", as_json: bool = False, timed: bool = True) -> None:
    handler = _Handler()
    handler.setFormatter(_Formatter(as_json, timed))
    logger = logging.getLogger("cachecast")
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(level.upper())
