"""What the controller knows of one transmitter, whether or not its agent is running."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from msgspec.structs import replace

from controller.fleet.parts import FEW_FILES, Parts
from protocol import ranges
from protocol.messages import CANNOT_WRITE, Manifest, ManifestPart, Report, agent_name
from protocol.ranges import Holdings

# An agent that stores less than this in a whole grace makes no real progress.
_REAL_PROGRESS_BYTES = 1024


class Phase(Enum):
    """How far its agent has come in the handshake."""

    ABSENT = auto()
    TICKETED = auto()
    ONLINE = auto()


@dataclass
class Transmitter:
    number: int
    heard_at: float
    # The agent's latest report, without its holdings.
    report: Report | None = None
    # Zero while there is no live agent. A new one is trusted once it echoes the ticket.
    ticket: int = 0
    online: bool = False
    has_been_online: bool = False
    out: bool = False
    own_capacity: int | None = None
    drained: bool = False
    # It is served until it is empty or its connection ends, and is never admitted again.
    retired: bool = False
    # Since when its disk has taken nothing, and whether that has outlasted the grace.
    unwritable_since: float | None = None
    full: bool = False
    # When it last had nothing to do or got somewhere, and what it has stored since.
    progressed_at: float = math.inf
    stored_since: int = 0
    _is_overdue: bool = False

    revision: int | None = None
    held: Holdings = field(default_factory=dict)
    # Held, and not allowed to go by any manifest that the agent may yet act on.
    safe: Holdings = field(default_factory=dict)
    wanted: Holdings = field(default_factory=dict)
    wanted_bytes: int = 0
    staying: Holdings = field(default_factory=dict)
    # What has the first claim to room in its next manifest: the last one's bytes, or those it has just made room for.
    promised: Holdings = field(default_factory=dict)
    manifest: Manifest | None = None
    is_manifest_stale: bool = True
    is_manifest_final: bool = False
    sent_at: float = 0.0
    # Set once a manifest has had to be repeated in this run of its agent.
    parts: Parts | None = None
    # Remembered, since `status` is asked for often and this takes a walk over every file.
    _lacking_bytes: int | None = None

    _move_bytes: int | None = None

    @property
    def move_bytes(self) -> int:
        """What it lacked of its part when its first step was worked out."""
        if self._move_bytes is None:
            self._move_bytes = ranges.total(ranges.difference(self.wanted, self.safe))
        return self._move_bytes

    @property
    def may_bring_bytes(self) -> bool:
        """Whether it is away, though not for the whole grace yet, and is not known to be empty."""
        return not (self.online or self.out) and (bool(self.held) or not self.has_been_online)

    def capacity(self, default: int) -> int:
        return default if self.own_capacity is None else self.own_capacity

    def want(self, wanted: Holdings) -> None:
        self._move_bytes = None
        self.wanted = wanted
        self.wanted_bytes = ranges.total(wanted)
        self.is_manifest_stale = True
        self._lacking_bytes = None

    def hold(self, held: Holdings, revision: int) -> None:
        self.held = held
        self.revision = revision
        self._lacking_bytes = None

    def take(self, report: Report, now: float) -> None:
        last = self.report
        if last and last.session != report.session:
            self.parts = None
        self.stored_since += max(0, report.used - last.used) if last else 0
        self.report = replace(report, held=None)
        self.heard_at = now

    def note_loss(self) -> None:
        """Notes that a manifest may have been lost, so that the next ones go in parts if the agent takes those."""
        if self.parts:
            self.parts.on_loss()
        elif self.report and self.report.listed is not None:
            self.parts = Parts()

    @property
    def is_next_part_due(self) -> bool:
        return bool(self.parts and self.report and self.parts.has_arrived(self.report) and self._goes_in_parts)

    @property
    def _goes_in_parts(self) -> bool:
        return bool(self.manifest and len(self.manifest.holdings) > FEW_FILES)

    def manifest_message(self) -> Manifest | ManifestPart:
        assert self.manifest and self.report
        return self.parts.next(self.manifest, self.report) if self.parts and self._goes_in_parts else self.manifest

    def note_progress(self, now: float, grace: float) -> None:
        if not self._owes_progress or now < self.progressed_at:
            self.progressed_at = now
            self.stored_since = 0
        self._is_overdue = now > self.progressed_at + grace

    @property
    def _owes_progress(self) -> bool:
        """Whether it has work, and has stored next to nothing since it last got somewhere."""
        has_work = self.report and self.is_usable and not (self.is_done or self.has_refused or self.state == "drained")
        return bool(has_work) and self.stored_since < _REAL_PROGRESS_BYTES

    @property
    def is_stalled(self) -> bool:
        """Whether it has owed progress for a whole grace. A report can end that between two ticks."""
        return self._is_overdue and self._owes_progress

    def note_disk(self, report: Report, last: Report | None, now: float) -> None:
        """Keeps track of how long its disk has taken nothing.

        A disk that still takes some bytes is not full, so its clock starts again.
        """
        if not report.problem.startswith(CANNOT_WRITE):
            self.unwritable_since = None
            self.full = False
        elif self.unwritable_since is None or (last and report.used > last.used):
            self.unwritable_since = now

    @property
    def phase(self) -> Phase:
        if self.online:
            return Phase.ONLINE
        return Phase.TICKETED if self.ticket else Phase.ABSENT

    @property
    def presumed_holdings(self) -> Holdings:
        if self.online:
            return self.safe
        return self.held if self.report else self.wanted

    @property
    def is_manifest_unanswered(self) -> bool:
        if not (self.report and self.manifest):
            return False
        return max(self.report.step, self.report.refused_step) < self.manifest.step

    @property
    def name(self) -> str:
        return agent_name(self.number)

    @property
    def has_refused(self) -> bool:
        return bool(self.report and self.manifest and self.report.refused_step == self.manifest.step)

    @property
    def is_done(self) -> bool:
        """Whether the agent holds all of its latest manifest, and the controller has seen the list."""
        report = self.report
        manifest = self.manifest
        if not (self.online and report and manifest):
            return False
        return report.step == manifest.step and not report.missing and report.revision == self.revision

    @property
    def is_ready(self) -> bool:
        return self.is_done and self.is_manifest_final and not self.is_manifest_stale

    @property
    def is_usable(self) -> bool:
        """Whether copies can be dealt to it, unless it is drained."""
        return not (self.out or self.full or self.retired)

    @property
    def is_member(self) -> bool:
        return self.online or not self.retired

    @property
    def state(self) -> str:
        if self.drained and not self.full:
            return "draining" if self.online and not self.is_ready else "drained"
        if self.full and self.online:
            return "full"
        if self.out:
            return "out"
        if not self.online:
            return "offline"
        if self.has_refused:
            return "refused"
        if self.is_ready:
            return "ready"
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
