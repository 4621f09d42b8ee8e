"""Holds BLAS to one thread while any delivery runs. Its products are small and many, and agents need the cores."""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_deliveries = 0


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds. The only one that a delivery uses is NumPy's, which is loaded by now."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit belongs to the whole process, so the first to come sets it and the last to leave lifts it."""
    global _deliveries
    with _lock:
        if not _deliveries:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _deliveries += 1
    try:
        yield
    finally:
        with _lock:
            _deliveries -= 1
            if not _deliveries:
                _limit.close()
