"""When a member that has crashed is started again. One that keeps crashing waits longer each time."""

import math

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 15.0
# A member that has run for this long starts again from the first pause.
_HEALTHY_SECONDS = 30.0


class Restarts:
    def __init__(self) -> None:
        self._due: dict[str, float] = {}
        # By member: when it was last restarted, and after what pause.
        self._last: dict[str, tuple[float, float]] = {}

    @property
    def next_due(self) -> float:
        return min(self._due.values(), default=math.inf)

    def on_crash(self, name: str, now: float) -> float:
        """Returns the pause."""
        restarted_at, pause = self._last.get(name, (-math.inf, 0.0))
        was_healthy = now >= restarted_at + _HEALTHY_SECONDS
        pause = _FIRST_PAUSE if was_healthy else min(2 * pause, _LONGEST_PAUSE)
        self._due[name] = now + pause
        self._last[name] = (now + pause, pause)
        return pause

    def take_due(self, now: float) -> list[str]:
        ready = [name for name, due in self._due.items() if due <= now]
        for name in ready:
            del self._due[name]
        return ready
