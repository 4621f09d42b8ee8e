"""When reported requests are worth a decision, and how thorough it must be. No I/O."""

import math
from dataclasses import dataclass

# Between decisions on reported requests, and before failed work is tried again.
PAUSE_SECONDS = 1.0
# A quick look can miss a placement of another shape, so it is never the only kind for long.
_QUICK_DECISIONS_IN_A_ROW = 10


@dataclass
class Pacing:
    cooldown: float
    replaced_at: float = -math.inf
    decided_at: float = -math.inf
    failed_at: float = -math.inf
    quick_decisions: int = 0
    # How many requests had been reported when someone last asked to wait for their effect.
    awaited_seen: int = 0

    def cooldown_left(self, now: float) -> float:
        return self.replaced_at + self.cooldown - now

    def may_decide(self, now: float) -> bool:
        return now >= self.decided_at + PAUSE_SECONDS

    def may_retry(self, now: float) -> bool:
        return now >= self.failed_at + PAUSE_SECONDS

    @property
    def may_be_quick(self) -> bool:
        return self.quick_decisions < _QUICK_DECISIONS_IN_A_ROW

    @property
    def deadlines(self) -> tuple[float, ...]:
        """The times at which the pauses end."""
        return self.replaced_at + self.cooldown, self.decided_at + PAUSE_SECONDS, self.failed_at + PAUSE_SECONDS

    def on_decided(self, now: float, *, replaced: bool, quickly: bool) -> None:
        self.decided_at = now
        self.quick_decisions = self.quick_decisions + 1 if quickly and not replaced else 0
        if replaced:
            self.replaced_at = now
