"""The fleet's decisions, with no I/O: reports and the time go in, messages come out.

An agent is admitted under a ticket, and nothing that it says counts until it echoes it. Each agent then
gets a run of manifests that leads from what it holds to its part of the target. Choosing the target is
slow, so it is left to the caller: `reason_to_replace` says when one is needed.

    phase     event                                    answer             next phase
    absent    a report                                 Ack, new ticket    ticketed
    ticketed  a report without the ticket or holdings  Ack, same ticket   ticketed
    ticketed  a report with both                       Ack                online
    ticketed  the same, from another fleet's store     Refusal            absent
    online    a report                                 Ack if it lists    online
    any       a report from the agent's next session   Ack, new ticket    ticketed
    any       a report from a rival with the name      Refusal            the same
    any       a closed connection, or three silences                      absent

One that has not been online for the grace is also `out`, and is planned around.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from enum import Enum
from typing import TypeAlias

from controller.fleet import migration
from controller.fleet.coverage import Coverage
from controller.fleet.edits import Edits
from controller.fleet.identity import Identity
from controller.fleet.target import Target
from controller.fleet.transmitter import Phase, Transmitter
from controller.members import Members
from controller.placement.holders import Assignment, by_tx
from protocol import ranges
from protocol.messages import (
    MAX_AGENTS,
    MAX_FETCH_BYTES,
    Ack,
    Manifest,
    ManifestPart,
    Refusal,
    Report,
    agent_name,
    number_in,
)
from protocol.ranges import Holdings

Sends: TypeAlias = list[tuple[int, Manifest | ManifestPart]]

_MISSED_HEARTBEATS = 3
# Half of what the wire allows, so that no agent's ticket or epoch can leave ours without room to rise.
_HIGHEST_BELIEVED = 1 << 61
# Agents that were out often start along with the controller, which gives them this long to show up.
_ROLL_CALL_SECONDS = 3.0


class ReplanReason(Enum):
    """Why the fleet needs a new target, whatever the popularity."""

    ADOPT = "adopted what the agents hold"
    MEMBERSHIP = "the transmitters or their capacities changed"
    STALL = "the remaining moves waited on each other, so they were dealt again"


class FleetState:
    def __init__(
        self,
        members: Members,
        identity: Identity,
        target: Target,
        now: float,
        *,
        heartbeat: float,
        grace: float,
        expected_capacities: Mapping[int, int | None] | None = None,
        fetch_bytes: int = MAX_FETCH_BYTES,
        on_event: Callable[[str, str, str], None] = lambda kind, agent, detail: None,
        is_library_generated: bool = False,
    ) -> None:
        self._is_library_generated = is_library_generated
        # By number, the fleet in the store of each agent that has come under a name beyond the members'.
        self._strangers: dict[int, str] = {}
        self.identity = identity
        self.heartbeat = heartbeat
        self.grace = grace
        self.fetch_bytes = fetch_bytes
        present = {*target.capacities, *target.drained, *target.full}
        self.transmitters = [
            Transmitter(number, now, out=number not in present, full=number in target.full)
            for number in range(members.slots)
        ]
        self.set_members(members, now)
        self.safe: Assignment = {}
        self.highest_epoch = 0
        # While adopting, no manifest goes out: the target was made without knowing what agents hold.
        self.adopting_since: float | None = None
        self._on_event = on_event
        self._serial = identity.generation << 32
        self._changed = True
        self._ticked_at = now
        self._roll_call_until = now + min(grace, _ROLL_CALL_SECONDS)
        for tx in self.transmitters:
            capacity = target.capacities.get(tx.number, target.default_capacity)
            recorded = None if capacity == target.default_capacity else capacity
            # Otherwise the first agent to report would have its copies dealt to others that have no room either.
            tx.own_capacity = (expected_capacities or {}).get(tx.number, recorded)
        self.target = target
        self.coverage = Coverage(self.safe, target)
        # Edited files whose only copy had to give way to the new version.
        self.gaps: set[bytes] = set()
        self.set_target(target)

    @property
    def is_adopting(self) -> bool:
        return self.adopting_since is not None

    @property
    def members(self) -> list[Transmitter]:
        return [tx for tx in self.transmitters if tx.is_member]

    def set_members(self, members: Members, now: float) -> None:
        """A target for them must follow."""
        for number in range(len(self.transmitters), members.slots):
            self.transmitters.append(Transmitter(number, now, own_capacity=members.capacities.get(number)))
        self.by_name = {tx.name: tx for tx in self.transmitters}
        for tx in self.transmitters:
            tx.retired = tx.number in members.retired

    def forgotten_agents(self) -> list[int]:
        """The agents that were added under a lost journal, and have no place in this fleet yet."""
        identity = self.identity
        beyond = (number for number in self._strangers if number >= len(self.transmitters))
        return sorted(
            number for number in beyond if identity.awaits(number) and identity.knows(self._strangers[number])
        )

    def take_back(self, members: Members, now: float) -> None:
        """The new members are out until they have said what they hold, unless an adoption can wait for that."""
        awaited = self.forgotten_agents() if self.is_adopting else []
        known = len(self.transmitters)
        self.set_members(members, now)
        for tx in self.transmitters[known:]:
            tx.out = tx.number not in awaited

    def tune(self, grace: float, fetch_bytes: int) -> None:
        self.grace = grace
        self.fetch_bytes = fetch_bytes
        for tx in self.transmitters:
            tx.is_manifest_stale |= bool(tx.manifest and tx.manifest.fetch_bytes != self.fetch_bytes)

    def expect_everyone(self) -> None:
        """Takes every agent back in, so that nobody is planned around until the grace has passed again."""
        for tx in self.transmitters:
            tx.out = False

    def set_target(self, target: Target) -> None:
        """The target must be in the journal by now."""
        arriving = self._arriving_under(target)
        self.target = target
        self._changed = True
        if target.epoch > self.highest_epoch:
            self.adopting_since = None
        # A journal's target may name transmitters that the fleet no longer has.
        wanted = by_tx(target.assignment, {*range(len(self.transmitters)), *target.capacities, *target.full})
        for tx in self.transmitters:
            tx.want(wanted[tx.number])
            tx.drained = tx.retired or tx.number in target.drained
        self.coverage = Coverage(self.safe, target, arriving)
        self._edits = Edits(target, self.safe, self.coverage)

    def _arriving_under(self, target: Target) -> set[bytes]:
        """The target's files that the fleet has never had in full.

        After a lost journal, it is taken to have had them all.
        """
        if self.is_adopting:
            return set()
        if self.coverage.arriving:
            self.coverage.recount()
        edited = {version.successor for version in target.earlier_versions}
        added = target.cached.keys() - self.target.cached.keys() - edited
        return added | (self.coverage.arriving & target.cached.keys())

    @property
    def has_called_the_roll(self) -> bool:
        """Whether every agent has had the time to say what it holds, since the controller started."""
        return self._ticked_at >= self._roll_call_until or all(tx.has_been_online or tx.out for tx in self.members)

    def capacities(self, default: int) -> dict[int, int]:
        """The capacities of the transmitters that can take copies, drained or not."""
        usable = (tx for tx in self.transmitters if tx.is_usable)
        return {tx.number: tx.capacity(default) for tx in usable}

    def full(self) -> tuple[int, ...]:
        return tuple(tx.number for tx in self.transmitters if tx.full and not tx.retired)

    def holdings(self) -> dict[int, Holdings]:
        """What to build the next target on. An agent that is not yet heard from is taken to hold its part."""
        present = (tx for tx in self.members if not tx.out)
        return {tx.number: tx.presumed_holdings for tx in present}

    @property
    def converged(self) -> bool:
        if self._ticked_at < self._roll_call_until and any(tx.out and not tx.report for tx in self.members):
            return False
        settled = all(tx.is_ready and not tx.retired for tx in self._waited_for())
        return settled and not self.target.is_detour and not self._has_other_members()

    def reason_to_replace(self, now: float) -> ReplanReason | None:
        present = self._waited_for()
        target = self.target
        if self.adopting_since is not None:
            everyone = all(tx.online for tx in present) or now > self.adopting_since + self.grace
            return ReplanReason.ADOPT if everyone else None
        if self._has_other_members():
            return ReplanReason.MEMBERSHIP
        # A pin is waiting for that agent to come back, not for room.
        if target.pinned and any(tx.wanted and (tx.out or tx.has_refused) for tx in self.transmitters):
            return None
        unfinished = target.is_detour or not all(tx.is_manifest_final for tx in present)
        is_stalled = self._is_idle() and unfinished and not any(self._edits.exchanges(present))
        return ReplanReason.STALL if is_stalled else None

    def _is_idle(self) -> bool:
        return not self._changed and all(tx.is_done or tx.has_refused for tx in self._waited_for())

    def _waited_for(self) -> list[Transmitter]:
        excused = self.target.full
        return [
            tx for tx in self.transmitters if not (tx.out or tx.number in excused or (tx.drained and not tx.online))
        ]

    def _has_other_members(self) -> bool:
        target = self.target
        dealt_to = {
            tx: size for tx, size in self.capacities(target.default_capacity).items() if tx not in target.drained
        }
        return not target.pinned and (dealt_to != target.capacities or self.full() != target.full)

    def on_report(self, report: Report, now: float) -> Ack | Refusal | None:
        tx = self.by_name.get(report.name)
        if tx is None:
            return self._refuse_stranger(report)
        last = tx.report
        is_same_session = last is not None and last.session == report.session
        if tx.retired and not (tx.online and is_same_session and report.ticket <= tx.ticket):
            return Refusal(f"{tx.name} is retired; `cachecast add` gives a new agent a name", retired=True)
        if last and is_same_session and report.serial <= last.serial:
            return None
        if refusal := self._objection(tx, report):
            return refusal
        tx.take(report, now)

        if tx.phase is Phase.ABSENT or not is_same_session or report.ticket > tx.ticket:
            self._give_ticket(tx, report)
        if report.ticket != tx.ticket:
            return Ack(tx.ticket, None, self.heartbeat)
        if tx.phase is Phase.TICKETED:
            if report.held is None:
                return Ack(tx.ticket, None, self.heartbeat)
            if not self._admit(tx, report, now):
                tx.ticket = 0
                return Refusal(f"the store of {report.name} is another fleet's, with another library; move it away")

        tx.note_disk(report, last, now)
        if report.held is None:
            return None
        self._note_holdings(tx, report, report.held)
        return Ack(tx.ticket, report.revision, self.heartbeat)

    def _refuse_stranger(self, report: Report) -> Refusal:
        number = number_in(report.name)
        if report.fleet and number is not None and number < MAX_AGENTS:
            self._strangers[number] = report.fleet
        last = agent_name(len(self.transmitters) - 1)
        return Refusal(
            f"this fleet has no {report.name}; its agents are tx-0 to {last}, and `cachecast add` takes more"
        )

    def _objection(self, tx: Transmitter, report: Report) -> Refusal | None:
        is_rival = tx.report is not None and tx.report.session not in (report.session, report.previous_session)
        if is_rival and tx.phase is not Phase.ABSENT:
            return Refusal(f"another live agent is named {report.name}")
        identity = self.identity
        if not (identity.knows(report.fleet) or identity.may_inherit or identity.awaits(tx.number)):
            return Refusal(f"the store of {report.name} belongs to another fleet; move it away to join this one")
        return None

    def _give_ticket(self, tx: Transmitter, report: Report) -> None:
        """Above any that the agent has had, even from a controller whose journal is lost."""
        self.on_lost(tx.number)
        self._serial = max(self._serial, min(report.ticket, _HIGHEST_BELIEVED)) + 1
        tx.ticket = self._serial

    def on_heard(self, number: int, now: float) -> None:
        """Any message is a sign of life: under load a heartbeat can be queued behind many fetches."""
        if self.transmitters[number].ticket:
            self.transmitters[number].heard_at = now

    def on_lost(self, number: int) -> None:
        """The agent's connection is gone, or it has been silent too long."""
        tx = self.transmitters[number]
        if tx.online and not tx.retired:
            self._on_event("offline", tx.name, "")
        if tx.safe and self.coverage.arriving:
            # What had arrived is lost from now on, and no longer just late.
            self.coverage.recount()
        if tx.manifest:
            tx.note_loss()
        self._set_safe(tx, {})
        tx.ticket = 0
        tx.online = False
        tx.manifest = None
        tx.promised = {}
        tx.revision = None
        tx.is_manifest_stale = True

    def on_tick(self, now: float, paced: Collection[int] = ()) -> Sends:
        """Call it soon after any report, and at least once a heartbeat. `paced` agents wait for the rate limit."""
        # Time in which the controller was itself frozen or swamped is not held against the agents.
        deaf = max(0.0, now - self._ticked_at - self.heartbeat)
        elapsed = now - self._ticked_at
        self._ticked_at = now
        for tx in self.transmitters:
            is_excused = tx.number in paced and tx.report and not tx.report.problem
            tx.progressed_at += elapsed if is_excused else deaf
            self._check_on(tx, now, deaf)
        if self.is_adopting:
            return []
        if (self.coverage.arriving or self.gaps) and self.converged:
            self.coverage.arriving.clear()
            self.gaps.clear()
        sends = self._manifests_to_send(now)
        return sends + self._manifests_to_send(now) if self._make_room_for_edits() else sends

    def _make_room_for_edits(self) -> bool:
        """Returns whether any transmitter has given something up."""
        if not self.target.earlier_versions or not self._is_idle() or self._has_other_members():
            return False
        # An old version may look broken, and so worthless, only because a part of it is with one of these.
        if any(tx.may_bring_bytes for tx in self.members):
            return False
        for exchange in self._edits.exchanges(self._waited_for()):
            tx = exchange.tx
            self._set_safe(tx, ranges.difference(tx.safe, exchange.given_up))
            tx.promised = exchange.taken
            tx.is_manifest_stale = True
            if exchange.leaves_a_gap:
                versions = (self.coverage.versions_by_digest[digest] for digest in exchange.given_up)
                self.gaps.update(version.successor for twins in versions for version in twins)
        return self._changed

    def _check_on(self, tx: Transmitter, now: float, deaf: float) -> None:
        """Notices that it is silent, gone, full or stalled."""
        tx.heard_at = min(now, tx.heard_at + deaf)
        if tx.ticket and now > tx.heard_at + _MISSED_HEARTBEATS * self.heartbeat:
            self.on_lost(tx.number)
        if tx.retired:
            if tx.online and (tx.is_ready or tx.unwritable_since is not None):
                self.on_lost(tx.number)
            return
        if not tx.online and not tx.out and now > tx.heard_at + self.grace:
            tx.out = True
            tx.full = False
            tx.unwritable_since = None
            self._on_event("out", tx.name, f"away for over {self.grace:g} s")
        if tx.online and not tx.full and tx.unwritable_since is not None and now > tx.unwritable_since + self.grace:
            tx.full = True
            self._on_event("full", tx.name, f"unable to write for over {self.grace:g} s")
        tx.note_progress(now, math.inf if self.is_adopting else self.grace)

    def _manifests_to_send(self, now: float) -> Sends:
        sends: Sends = []
        changed = self._changed
        self._changed = False
        outgoing = self.coverage.outgoing()
        for tx in self.transmitters:
            is_full = tx.number in self.target.full
            if not (tx.online and tx.report and (is_full or tx.drained or tx.number in self.target.capacities)):
                continue
            if is_full:
                # It keeps trying one manifest, which is how it finds out that there is room again.
                may_advance = tx.manifest is None
            else:
                may_advance = tx.is_manifest_stale or (changed and bool(tx.staying))
            is_new = may_advance and self._advance(tx, outgoing)
            is_overdue = tx.is_manifest_unanswered and now > tx.sent_at + self.heartbeat
            if is_overdue and not is_new:
                tx.note_loss()
            if tx.manifest and (is_new or is_overdue or (tx.is_manifest_unanswered and tx.is_next_part_due)):
                tx.sent_at = now
                sends.append((tx.number, tx.manifest_message()))
        return sends

    def _admit(self, tx: Transmitter, report: Report, now: float) -> bool:
        foreign = not self.identity.knows(report.fleet)
        if foreign:
            if not self._is_of_this_library(report.held or {}):
                return False
            present = [other.number for other in self.transmitters if other.has_been_online]
            self.identity = self.identity.inheriting(report.fleet, present)
        self.identity = self.identity.joined_by(tx.number)
        if foreign or report.epoch > self.target.epoch:
            self.highest_epoch = max(self.highest_epoch, self.target.epoch, min(report.epoch, _HIGHEST_BELIEVED))
            if self.adopting_since is None:
                self.adopting_since = now
        absence = "it is back" if tx.out or tx.has_been_online else ""
        tx.has_been_online = True
        tx.online = True
        tx.out = False
        tx.own_capacity = report.capacity
        if self.identity.may_inherit and 2 * sum(other.online for other in self.transmitters) > len(self.members):
            self.identity = dataclasses.replace(self.identity, may_inherit=False)
        self._on_event("online", tx.name, absence)
        return True

    def _is_of_this_library(self, held: Holdings) -> bool:
        """A generated library may have grown to any size, and only the lost journal knew of that."""
        known = sum(digest in self.target.assignment for digest in held)
        return 2 * known >= len(held) or (self._is_library_generated and known > 0)

    def _note_holdings(self, tx: Transmitter, report: Report, held: Holdings) -> None:
        tx.hold(held, report.revision)
        if tx.manifest is None:
            self._set_safe(tx, held)
        else:
            # Until it has acted on the latest manifest, an earlier one may still make it drop anything.
            current = report.step == tx.manifest.step
            self._set_safe(tx, ranges.intersection(held, tx.manifest.holdings if current else tx.safe))

    def _advance(self, tx: Transmitter, outgoing: set[bytes]) -> bool:
        """Give the transmitter a new manifest, if the last one is no longer the best that is safe."""
        target = self.target
        leaving = ranges.difference(tx.safe, tx.wanted)
        staying = migration.must_stay(leaving, self.safe, target)
        staying |= {digest: leaving[digest] for digest in sorted(outgoing & leaving.keys())}
        if staying == tx.staying and not tx.is_manifest_stale:
            return False
        # A new version has the first claim to the room of the old one, whose chunks would otherwise be lost.
        successors = self._edits.successors(tx, ranges.difference(leaving, staying))
        promised = ranges.add(dict(tx.promised), ranges.spans(successors))
        room = tx.capacity(target.default_capacity) - ranges.total(staying)
        holdings = migration.next_manifest(tx, staying, promised, room, safe=self.safe, target=target)
        self._serial += 1
        tx.staying = staying
        tx.promised = holdings
        tx.is_manifest_stale = False
        tx.is_manifest_final = not staying
        tx.manifest = Manifest(
            fleet=(tx.report and tx.report.fleet) or self.identity.name_for_new_stores,
            ticket=tx.ticket,
            step=self._serial,
            epoch=target.epoch,
            # When the library shrinks, the default follows only as fast as copies can safely go.
            capacity=max(target.default_capacity, ranges.total(holdings)),
            holdings=holdings,
            fetch_bytes=self.fetch_bytes,
            reuse=self._edits.reuse(tx, holdings),
        )
        self._set_safe(tx, ranges.intersection(tx.safe, holdings))
        return True

    def _set_safe(self, tx: Transmitter, safe: Holdings) -> None:
        for digest in tx.safe.keys() - safe.keys():
            self.coverage.note_change(digest)
            del self.safe[digest][tx.number]
            if not self.safe[digest]:
                del self.safe[digest]
        for digest, part in safe.items():
            if part != tx.safe.get(digest):
                self.coverage.note_change(digest)
                self.safe.setdefault(digest, {})[tx.number] = part
        tx.safe = safe
        self._changed = True
