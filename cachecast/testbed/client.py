"""A testbed's client, which can also run work in the background on the testbed's clock."""

import contextlib
import queue
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from cachecast.fleet.client import Client, NotConverged
from protocol.errors import FleetError

# A pause looks this often for a failure in the background.
_LOOK_SECONDS = 0.05


class Stopped(BaseException):
    """Ends background work that was told to stop, at its next wait."""


class Background(Protocol):
    """Work that runs beside the test's own code."""

    def stop(self) -> None:
        """Ends it at its next wait, and returns once it is over."""


class _Thread(threading.Thread):
    def __init__(self, work: Callable[[], None]) -> None:
        super().__init__(target=work, daemon=True)
        self.is_stopped = threading.Event()

    def stop(self) -> None:
        self.is_stopped.set()
        if self is not threading.current_thread():
            self.join()


class TestbedClient(Client):
    """An error of background work is raised by the next pause or wait, or else by `raise_failure`."""

    __test__ = False
    # How long one call for the changes of the status may wait, which is how long it takes to stop following them.
    follow_seconds = 0.05

    def __init__(self, state: Path, timeout: float) -> None:
        super().__init__(state, timeout=timeout)
        self._failures: queue.SimpleQueue[BaseException] = queue.SimpleQueue()
        # The scheduled actions that are not over, any of which may yet change the fleet.
        self.actions_to_come: set[object] = set()

    def shown_time(self) -> float:
        """The time as the test's own code sees it."""
        return self.now()

    def start_in_background(self, work: Callable[[], None], *, only_looks: bool = False) -> Background:
        """Starts work on a thread.

        `only_looks` says that the work leaves the fleet as it is, so that nothing need wait for it.
        """
        thread = _Thread(lambda: self._keeping_failure(work))
        thread.start()
        return thread

    def _keeping_failure(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Stopped:
            pass
        except NotConverged as error:
            # The wait that raises it must not take it for its own time-out.
            self._on_failure(FleetError(*error.args).with_traceback(error.__traceback__))
        except BaseException as error:  # The outcomes of pytest, such as `pytest.fail`, are no `Exception`.
            self._on_failure(error)

    def _on_failure(self, error: BaseException) -> None:
        self._failures.put(error)

    def raise_failure(self) -> None:
        with contextlib.suppress(queue.Empty):
            raise self._failures.get_nowait()

    def pause(self, seconds: float) -> None:
        thread = threading.current_thread()
        if isinstance(thread, _Thread):
            if thread.is_stopped.wait(min(seconds, threading.TIMEOUT_MAX)):
                raise Stopped
            return
        deadline = self.now() + seconds
        while (left := deadline - self.now()) > 0 and not self.closed:
            self.raise_failure()
            super().pause(min(left, _LOOK_SECONDS))
        self.raise_failure()

    def pause_for_controller(self) -> None:
        """Lets time pass while there is no controller, until one may be back."""
        self.pause(self.follow_seconds / 5)
