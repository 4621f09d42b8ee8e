"""Joins one client's requests for a name into a viewing, which lasts until the client pauses."""

from collections import Counter
from dataclasses import dataclass, field

from cachecast.reading.columns.times import seconds_in_unit_of

# Past this many clients and names, those that ended long ago are forgotten. That is exact for a log in time order.
_REMEMBERED = 500_000


@dataclass(slots=True)
class Viewing:
    first: float
    last: float
    # What was sent in partial answers, by path.
    partial_bytes: Counter[str] | None = field(default=None)


class Viewings:
    def __init__(self, pause: float) -> None:
        self._pause = pause
        self._open: dict[tuple[str, str], list[Viewing]] = {}
        self._room = _REMEMBERED

    def add(self, client: str, name: str, time: float) -> tuple[Viewing, int]:
        """The request's viewing, and by how many the viewings grow. One out of order may join two, which gives -1."""
        time *= seconds_in_unit_of(time)
        if len(self._open) > self._room:
            self._forget_before(time - self._pause)
        known = self._open.setdefault((client, name), [])
        near = [viewing for viewing in known if viewing.first - self._pause < time < viewing.last + self._pause]
        if not near:
            known.append(Viewing(time, time))
            return known[-1], 1
        joined = near[0]
        joined.first = min(time, *(viewing.first for viewing in near))
        joined.last = max(time, *(viewing.last for viewing in near))
        for other in near[1:]:
            known.remove(other)
        return joined, 1 - len(near)

    def _forget_before(self, time: float) -> None:
        self._open = {key: known for key, known in self._open.items() if any(v.last >= time for v in known)}
        self._room = max(_REMEMBERED, 2 * len(self._open))
