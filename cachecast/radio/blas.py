"""Holds BLAS to one thread while any delivery runs. Its products are small and many, and agents need the cores."""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_deliveries = 0


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit belongs to the whole process, so the first to come sets it and the last to leave lifts it."""
    global _deliveries
    with _lock:
        if not _deliveries:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _deliveries += 1
    try:
        yield
    finally:
        with _lock:
            _deliveries -= 1
            if not _deliveries:
                _limit.close()
