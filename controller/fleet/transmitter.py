"""What the controller knows of one transmitter, whether or not its agent is running."""

from dataclasses import dataclass, field

from protocol import ranges
from protocol.messages import Manifest, Report, agent_name
from protocol.ranges import Holdings


@dataclass
class Transmitter:
    number: int
    heard_at: float
    # The agent's latest report, without its holdings.
    report: Report | None = None
    # Zero while there is no live agent. A new one is trusted once it echoes the ticket.
    ticket: int = 0
    online: bool = False
    out: bool = False
    own_capacity: int | None = None
    drained: bool = False
    # Since when its disk has taken nothing, and whether that has outlasted the grace.
    unwritable_since: float | None = None
    full: bool = False
    revision: int | None = None
    held: Holdings = field(default_factory=dict)
    # Held, and not allowed to go by any manifest that the agent may yet act on.
    safe: Holdings = field(default_factory=dict)
    wanted: Holdings = field(default_factory=dict)
    wanted_bytes: int = 0
    staying: Holdings = field(default_factory=dict)
    manifest: Manifest | None = None
    is_manifest_stale: bool = True
    is_manifest_final: bool = False
    sent_at: float = 0.0
    # Remembered, since `status` is asked for often and this takes a walk over every file.
    _lacking_bytes: int | None = None

    def want(self, wanted: Holdings) -> None:
        self.wanted, self.wanted_bytes = wanted, ranges.total(wanted)
        self.is_manifest_stale, self._lacking_bytes = True, None

    def hold(self, held: Holdings, revision: int) -> None:
        self.held, self.revision, self._lacking_bytes = held, revision, None

    @property
    def name(self) -> str:
        return agent_name(self.number)

    @property
    def has_refused(self) -> bool:
        return bool(self.report and self.manifest and self.report.refused_step == self.manifest.step)

    @property
    def is_done(self) -> bool:
        """It holds all of its latest manifest, and the controller has seen the list."""
        report, manifest = self.report, self.manifest
        if not (self.online and report and manifest):
            return False
        return report.step == manifest.step and not report.missing and report.revision == self.revision

    @property
    def is_ready(self) -> bool:
        return self.is_done and self.is_manifest_final and not self.is_manifest_stale

    @property
    def is_usable(self) -> bool:
        """Whether copies can be dealt to it, unless it is drained."""
        return not (self.out or self.full)

    @property
    def state(self) -> str:
        if self.drained and not self.full:
            return "draining" if self.online and not self.is_ready else "drained"
        if self.full and self.online:
            return "full"
        if self.out or not self.online:
            return "out" if self.out else "offline"
        if self.has_refused or self.is_ready:
            return "refused" if self.has_refused else "ready"
        return "waiting" if self.is_done or not self.manifest else "filling"

    @property
    def missing_bytes(self) -> int:
        if self.full:
            return 0
        final = self.manifest if self.is_manifest_final and not self.is_manifest_stale else None
        if final and self.report and self.report.step == final.step:
            return self.report.missing
        if self._lacking_bytes is None:
            self._lacking_bytes = ranges.total(ranges.difference(self.wanted, self.held))
        return self._lacking_bytes
