"""Tells which requests begin a viewing. A player reads one file in many ranges, which must count once. No I/O."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

# A viewing is over after a pause of this length.
_PAUSE_SECONDS = 600.0
_REMEMBERED = 100_000


@dataclass
class Viewing:
    last_time: float
    sent_bytes: int = 0


class Viewings:
    def __init__(self) -> None:
        self._latest: OrderedDict[Hashable, Viewing] = OrderedDict()

    def of(self, viewer_and_file: Hashable, *, start: int | None, size: int, now: float) -> tuple[Viewing, bool]:
        """A request's viewing, and whether it is a new one. `start` is that of its range, if it has one.

        A request for the whole file always begins one. So does a range from its start, once all of it has been sent.
        """
        viewing = self._latest.pop(viewer_and_file, None)
        if viewing is None or start is None or now > viewing.last_time + _PAUSE_SECONDS:
            is_new = True
        else:
            is_new = start == 0 and viewing.sent_bytes >= size
        viewing = Viewing(now) if is_new or viewing is None else viewing
        viewing.last_time = now
        self._latest[viewer_and_file] = viewing
        if len(self._latest) > _REMEMBERED:
            self._latest.popitem(last=False)
        return viewing, is_new
