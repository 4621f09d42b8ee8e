"""Runs the loop to a standstill on the caller's own thread, for start-up and for replay."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import TypeVar

from controller.replacement.actions import Action, Announce, Answer, Compute, Scan, WriteJournal
from controller.replacement.loop import Loop
from protocol.errors import FleetError, InputError

T = TypeVar("T")


def run_until_idle(
    loop: Loop, first: Iterable[Action], now: float, store: Callable[[WriteJournal], None]
) -> list[Answer | Announce]:
    """Carries out these actions and all that follow from them, and returns what the loop had to say."""
    actions = deque(first)
    said: list[Answer | Announce] = []
    while actions:
        action = actions.popleft()
        if isinstance(action, Compute):
            actions += loop.on_computed(_result_of(action.work), now)
        elif isinstance(action, Scan):
            actions += loop.on_scanned(_result_of(action.work), now)
        elif isinstance(action, WriteJournal):
            store(action)
            actions += loop.on_written(None, now)
        else:
            said.append(action)
    return said


def _result_of(work: Callable[[], T]) -> T | Exception:
    try:
        return work()
    except (InputError, FleetError) as error:
        return error
