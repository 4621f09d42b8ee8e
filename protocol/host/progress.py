"""Progress on standard error: a bar on a terminal, and elsewhere a plain line now and then."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeAlias

log = logging.getLogger("cachecast.progress")

# Takes what is done, and the total if that is known.
Advance: TypeAlias = Callable[[int, int | None], None]

FIRST_LINE_SECONDS = 4.0
LINE_SECONDS = 10.0


def size(count: float) -> str:
    for unit in "B", "KiB", "MiB", "GiB":
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


@contextmanager
def progress(label: str, in_bytes: bool = False, *, bar: bool = True) -> Iterator[Advance]:
    """Quick work prints no line, and a bar leaves no trace."""
    with (_bar if bar and sys.stderr and sys.stderr.isatty() else _lines)(label, in_bytes) as advance:
        yield advance


@contextmanager
def _bar(label: str, in_bytes: bool) -> Iterator[Advance]:
    from rich import progress as bars
    from rich.console import Console

    amount = bars.DownloadColumn(binary_units=True) if in_bytes else bars.TaskProgressColumn()
    columns = bars.TextColumn(label), bars.BarColumn(), amount, bars.TimeRemainingColumn()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def _lines(label: str, in_bytes: bool) -> Iterator[Advance]:
    """Prints progress lines from a thread, so that one long step with no news still shows that it is alive."""
    latest: list[tuple[int, int | None]] = [(0, None)]
    ended = threading.Event()
    started = time.monotonic()
    amount: Callable[[int], str] = size if in_bytes else "{:,}".format

    def tell() -> None:
        pause = FIRST_LINE_SECONDS
        while not ended.wait(pause):
            done, total = latest[0]
            pause = LINE_SECONDS
            so_far = f"{amount(done)}, " if done else ""
            if total:
                so_far = f"{amount(done)} of {amount(total)}, "
            _say(f"{label}: {so_far}{time.monotonic() - started:.0f} s so far")

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield lambda done, total: latest.__setitem__(0, (done, total))
    finally:
        ended.set()


def _say(line: str) -> None:
    """Shows a line of progress.

    A program that has set a level for cachecast's logs, as the command does, gets a log line.
    """
    if log.level or logging.getLogger("cachecast").level:
        log.info("%s", line)
    else:
        with suppress(OSError, ValueError):
            print(line, file=sys.stderr, flush=True)
