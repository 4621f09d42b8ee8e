"""What a bad link does to the bytes that go to an agent. No I/O, so both clocks use it."""

import math
from dataclasses import dataclass
from numbers import Real

from protocol.errors import InputError

_LONGEST_LATENCY = 3600


@dataclass(frozen=True, kw_only=True)
class LinkQuality:
    """How bad a link is.

    `rate` is in bytes a second, `latency` in seconds each way, and `reset_every` in bytes. `down` passes nothing.
    """

    rate: float | None = None
    latency: float = 0.0
    reset_every: int | None = None
    down: bool = False

    def __post_init__(self) -> None:
        for name in "rate", "reset_every":
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 1 <= float(value) < math.inf):
                raise InputError(f"A link's {name} is 1 byte or more, or None for no limit, not {value!r}.")
        if not (isinstance(self.latency, Real) and 0 <= self.latency <= _LONGEST_LATENCY):
            raise InputError(f"A link's latency is from 0 to {_LONGEST_LATENCY} seconds, not {self.latency!r}.")


class Backhaul:
    """One agent's link. All its connections share the rate, and each is reset by its own count."""

    def __init__(self, quality: LinkQuality | None = None) -> None:
        self.quality = quality or LinkQuality()
        self._busy_until = 0.0

    def change(self, quality: LinkQuality) -> None:
        self.quality = quality
        self._busy_until = 0.0

    def room(self, carried: float) -> float:
        """The bytes that a connection may still carry before it is reset."""
        return math.inf if self.quality.reset_every is None else max(0, self.quality.reset_every - carried)

    def send(self, size: float, now: float) -> float:
        """Queues so many bytes, and gives the time at which the last has left."""
        if self.quality.rate is None:
            return now
        self._busy_until = max(self._busy_until, now) + size / self.quality.rate
        return self._busy_until
