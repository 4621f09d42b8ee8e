"""The fleet's decisions, with no I/O: reports and the time go in, messages come out.

An agent is admitted under a ticket, and nothing that it says counts until it echoes it. Each agent then
gets a run of manifests that leads from what it holds to its part of the target. Choosing the target is
slow, so it is left to the caller: `reason_to_replace` says when one is needed.
"""

import dataclasses
from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

from msgspec.structs import replace

from controller.fleet.seat import Seat
from controller.placement import migration, spread
from controller.placement.spread import Assignment
from protocol import ranges
from protocol.messages import MAX_FETCH_BYTES, Ack, Manifest, Refusal, Report, agent_name
from protocol.ranges import Holdings

Sends: TypeAlias = list[tuple[int, Manifest]]

_MISSED_HEARTBEATS = 3


class Upheaval(Enum):
    """Why the fleet needs a new target, whatever the popularity."""

    ADOPT = "adopted what the agents hold"
    MEMBERSHIP = "the transmitters or their capacities changed"
    STALL = "the remaining moves waited on each other, so they were dealt again"


@dataclass(frozen=True)
class Identity:
    """`inherited` is the fleet whose agents this one took over, having lost that fleet's journal."""

    fleet: str
    inherited: str = ""
    may_inherit: bool = True
    generation: int = 0


@dataclass(frozen=True)
class Target:
    epoch: int
    assignment: Assignment
    capacities: dict[int, int]
    default_capacity: int
    least_copies: int = 1


class Fleet:
    def __init__(
        self,
        seats: int,
        identity: Identity,
        target: Target,
        now: float,
        *,
        heartbeat: float,
        grace: float,
        fetch_bytes: int = MAX_FETCH_BYTES,
        on_event: Callable[[str, str, str], None] = lambda kind, agent, detail: None,
    ) -> None:
        self.identity, self.heartbeat, self.grace, self.fetch_bytes = identity, heartbeat, grace, fetch_bytes
        self.seats = [Seat(number, now, out=number not in target.capacities) for number in range(seats)]
        self.by_name = {seat.name: seat for seat in self.seats}
        self.safe: Assignment = {}
        self.highest_epoch = 0
        # While adopting, no manifest goes out: the target was made without knowing what agents hold.
        self.adopting_since: float | None = None
        self._on_event, self._serial = on_event, identity.generation << 32
        self._changed, self._ticked_at = True, now
        for seat in self.seats:
            capacity = target.capacities.get(seat.number, target.default_capacity)
            seat.own_capacity = None if capacity == target.default_capacity else capacity
        self.set_target(target)

    def set_target(self, target: Target) -> None:
        """The target must be in the journal by now."""
        self.target, self._changed = target, True
        if target.epoch > self.highest_epoch:
            self.adopting_since = None
        wanted = spread.by_seat(target.assignment, range(len(self.seats)))
        for seat in self.seats:
            seat.want(wanted[seat.number])

    def capacities(self, default: int) -> dict[int, int]:
        present = (seat for seat in self.seats if not seat.out)
        return {seat.number: default if seat.own_capacity is None else seat.own_capacity for seat in present}

    def holdings(self) -> dict[int, Holdings]:
        """What to build the next target on. An agent that is not yet heard from is taken to hold its part."""
        present = (seat for seat in self.seats if not seat.out)
        return {s.number: s.safe if s.online else s.held if s.report else s.wanted for s in present}

    @property
    def converged(self) -> bool:
        settled = all(seat.is_ready or seat.out for seat in self.seats)
        return settled and self.capacities(self.target.default_capacity) == self.target.capacities

    def reason_to_replace(self, now: float) -> Upheaval | None:
        present = [seat for seat in self.seats if not seat.out]
        if self.adopting_since is not None:
            everyone = all(seat.online for seat in present) or now > self.adopting_since + self.grace
            return Upheaval.ADOPT if everyone else None
        if self.capacities(self.target.default_capacity) != self.target.capacities:
            return Upheaval.MEMBERSHIP
        idle = not self._changed and all(seat.is_done or seat.has_refused for seat in present)
        return Upheaval.STALL if idle and not all(seat.is_manifest_final for seat in present) else None

    def on_report(self, report: Report, now: float) -> Ack | Refusal | None:
        seat = self.by_name.get(report.name)
        if seat is None:
            return Refusal(f"this fleet has no {report.name}; its agents are tx-0 to {agent_name(len(self.seats) - 1)}")
        last = seat.report
        if last and last.session == report.session:
            if report.serial <= last.serial:
                return None
        elif last and seat.ticket and report.previous_session != last.session:
            return Refusal(f"another live agent is named {report.name}")
        if not self._may_be_ours(report):
            return Refusal(f"the store of {report.name} belongs to another fleet; move it away to join this one")
        seat.report, seat.heard_at = replace(report, held=None), now
        if not (last and last.session == report.session and seat.ticket and report.ticket <= seat.ticket):
            self.on_lost(seat.number)
            seat.ticket = self._serial = max(self._serial, min(report.ticket, 1 << 61)) + 1
        if report.ticket != seat.ticket or (report.held is None and not seat.online):
            return Ack(seat.ticket, None, self.heartbeat)
        if not seat.online and not self._admit(seat, report, now):
            seat.ticket = 0
            return Refusal(f"the store of {report.name} is another fleet's, with another library; move it away")
        if report.held is None:
            return None
        self._note_holdings(seat, report, report.held)
        return Ack(seat.ticket, report.revision, self.heartbeat)

    def on_heard(self, number: int, now: float) -> None:
        """Any message is a sign of life: under load a heartbeat can be queued behind many fetches."""
        if self.seats[number].ticket:
            self.seats[number].heard_at = now

    def on_lost(self, number: int) -> None:
        """The agent's connection is gone, or it has been silent too long."""
        seat = self.seats[number]
        if seat.online:
            self._on_event("offline", seat.name, "")
        self._set_safe(seat, {})
        seat.ticket, seat.online, seat.manifest, seat.revision = 0, False, None, None
        seat.is_manifest_stale = True

    def on_tick(self, now: float) -> Sends:
        """Call it soon after any report, and at least once a heartbeat."""
        # Time in which the controller was itself frozen or swamped is not held against the agents.
        deaf, self._ticked_at = max(0.0, now - self._ticked_at - self.heartbeat), now
        for seat in self.seats:
            seat.heard_at = min(now, seat.heard_at + deaf)
            if seat.ticket and now > seat.heard_at + _MISSED_HEARTBEATS * self.heartbeat:
                self.on_lost(seat.number)
            if not seat.online and not seat.out and now > seat.heard_at + self.grace:
                seat.out = True
                self._on_event("out", seat.name, f"away for over {self.grace:g} s")
        if self.adopting_since is not None:
            return []
        sends: Sends = []
        changed, self._changed = self._changed, False
        for seat in self.seats:
            if seat.online and seat.report and seat.number in self.target.capacities:
                fresh = (seat.is_manifest_stale or (changed and seat.staying)) and self._advance(seat)
                unanswered = seat.manifest and max(seat.report.step, seat.report.refused_step) < seat.manifest.step
                if seat.manifest and (fresh or (unanswered and now > seat.sent_at + self.heartbeat)):
                    seat.sent_at = now
                    sends.append((seat.number, seat.manifest))
        return sends

    def _may_be_ours(self, report: Report) -> bool:
        identity = self.identity
        return report.fleet in ("", identity.fleet, identity.inherited) or identity.may_inherit

    def _admit(self, seat: Seat, report: Report, now: float) -> bool:
        identity = self.identity
        foreign = report.fleet not in ("", identity.fleet, identity.inherited)
        if foreign:
            if not _mostly_in(report.held or {}, self.target.assignment):
                return False
            self.identity = dataclasses.replace(identity, inherited=report.fleet, may_inherit=False)
        if foreign or report.epoch > self.target.epoch:
            self.highest_epoch = max(self.highest_epoch, self.target.epoch, min(report.epoch, 1 << 61))
            self.adopting_since = now if self.adopting_since is None else self.adopting_since
        seat.online, seat.out, seat.own_capacity = True, False, report.capacity
        if self.identity.may_inherit and 2 * sum(other.online for other in self.seats) > len(self.seats):
            self.identity = dataclasses.replace(self.identity, may_inherit=False)
        self._on_event("online", seat.name, "")
        return True

    def _note_holdings(self, seat: Seat, report: Report, held: Holdings) -> None:
        seat.hold(held, report.revision)
        if seat.manifest is None:
            self._set_safe(seat, held)
        else:
            # Until it has acted on the latest manifest, an earlier one may still make it drop anything.
            current = report.step == seat.manifest.step
            self._set_safe(seat, ranges.intersection(held, seat.manifest.holdings if current else seat.safe))

    def _advance(self, seat: Seat) -> bool:
        """Give the seat a new manifest, if the last one is no longer the best that is safe."""
        target, old = self.target, seat.manifest
        leaving = ranges.difference(seat.safe, seat.wanted)
        staying = migration.must_stay(leaving, self.safe, target.assignment, target.least_copies)
        if staying == seat.staying and not seat.is_manifest_stale:
            return False
        capacity = target.default_capacity if seat.own_capacity is None else seat.own_capacity
        promised = old.holdings if old else {}
        holdings = migration.next_manifest(seat.wanted, seat.safe, staying, promised, capacity, self.safe)
        self._serial += 1
        seat.staying, seat.is_manifest_stale, seat.is_manifest_final = staying, False, not staying
        seat.manifest = Manifest(
            fleet=(seat.report and seat.report.fleet) or self.identity.fleet,
            ticket=seat.ticket,
            step=self._serial,
            epoch=target.epoch,
            # When the library shrinks, the default follows only as fast as copies can safely go.
            capacity=max(target.default_capacity, ranges.total(holdings)),
            holdings=holdings,
            fetch_bytes=self.fetch_bytes,
        )
        self._set_safe(seat, ranges.intersection(seat.safe, holdings))
        return True

    def _set_safe(self, seat: Seat, safe: Holdings) -> None:
        for digest in seat.safe.keys() - safe.keys():
            del self.safe[digest][seat.number]
            if not self.safe[digest]:
                del self.safe[digest]
        for digest, part in safe.items():
            if part != seat.safe.get(digest):
                self.safe.setdefault(digest, {})[seat.number] = part
        seat.safe, self._changed = safe, True


def _mostly_in(held: Holdings, library: Collection[bytes]) -> bool:
    return 2 * sum(digest in library for digest in held) >= len(held)
