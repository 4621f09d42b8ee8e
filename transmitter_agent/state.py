"""An agent's decisions, with no I/O: an event and the time go in, actions come out.

The disk does one thing at a time. A manifest first commits, which drops what it leaves out, and only
then is anything fetched for it, so content never exceeds capacity. Nothing is reported as held until
the disk has it.

Any message may be lost or come twice. Heartbeats make up for reports. Fetches are not simply repeated, as
that would choke a link that is merely slow. After a silence the agent sends a probe, an empty fetch. Answers
come in order, so whatever is still open when the probe's answer arrives was lost. It is asked for again, in the
smaller fetches that `FetchSize` then allows.

An agent with an origin is answered with directions in place of data. It downloads those, which keeps their place
in the window of fetches, and what passes its hash is then like any other data.

    disk        event                           action                  next
    idle        a manifest that fits            Commit                  committing
    idle        data that is still needed       Write                   writing
    committing  on_committed                    Report, Fetch           idle
    writing     on_written                      Fetch, perhaps Report   idle
    either      on_disk_failed                  Report                  idle, after a pause
    any         a manifest that does not fit    Report of the refusal   the same
    any         a manifest or data, when busy   none: it waits          the same
"""

from collections import deque
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeAlias

from protocol import ranges
from protocol.fetch_size import FIRST_FETCH_BYTES, FetchSize
from protocol.messages import (
    FEC,
    FETCH_WINDOW,
    MAX_SPANS_PER_FETCH,
    MISS,
    ORIGIN,
    TRAIN,
    Ack,
    Data,
    Directions,
    Fetch,
    Manifest,
    ManifestPart,
    Piece,
    Report,
    Reuse,
)
from protocol.ranges import Holdings, Span
from transmitter_agent.downloads import Download, Downloads, Progress
from transmitter_agent.listing import Listing

_RETRY_SECONDS = 2.0
_SILENCE_SECONDS = 5.0
_PROGRESS_SECONDS = 0.25
# Holdings are long, so only one progress report in so many has them.
_FULL_REPORT_EVERY = 8
_UNREADABLE = "the controller cannot read a file of its library"


@dataclass(frozen=True)
class Commit:
    """Record the fleet and the epoch, take over the `reused` bytes, and drop every byte outside `keep`, all at once."""

    fleet: str
    epoch: int
    keep: Holdings
    reused: list[Reuse] = field(default_factory=list)


@dataclass(frozen=True)
class Write:
    """Store those of the pieces that match their hashes."""

    pieces: list[Piece]


# A Report or a Fetch is to be sent. The others are for the disk and the origin, and each is answered.
Action: TypeAlias = Report | Fetch | Commit | Write | Download


@dataclass
class Stored:
    """What an agent finds on its disk when it starts."""

    fleet: str = ""
    epoch: int = 0
    session: str = ""
    held: Holdings = field(default_factory=dict)
    trouble: str = ""


class Agent:
    def __init__(
        self,
        name: str,
        session: str,
        stored: Stored,
        capacity: int | None,
        pid: int = 0,
        *,
        has_origin: bool = False,
        first_fetch_bytes: int = FIRST_FETCH_BYTES,
    ) -> None:
        self._fetch_size = FetchSize(first_fetch_bytes)
        self.has_origin = has_origin
        self.downloads = Downloads(name)
        self.name = name
        self.session = session
        self.own_capacity = capacity
        self.pid = pid
        self.fleet = stored.fleet
        self.epoch = stored.epoch
        self.held = dict(stored.held)
        self.used = ranges.total(self.held)
        self.fetched = 0
        self.bad_messages = 0
        self.heartbeat = 3.0
        self._previous_session = stored.session
        self._ticket = 0
        self._offered_ticket = 0
        self._step = 0
        self._refused_step = 0
        self._serial = 0
        self._revision = 1
        self._known_revision = 0
        self._refusal = ""
        self._trouble = stored.trouble
        self._lack_of_room = ""
        self._manifest: Manifest | None = None
        self._next: Manifest | None = None
        self._committing: Manifest | None = None
        self._listing = Listing()
        self._reused: list[Reuse] = []
        self._wanted_bytes = 0
        self._writing: list[Piece] = []
        # What is still to be asked for, or None when that must be worked out afresh.
        self._queue: deque[Span] | None = None
        self._asked: dict[int, Fetch] = {}
        self._probe: Fetch | None = None
        self._probe_at = 0.0
        self._arrived: list[list[Piece]] = []
        self._unwritten = 0
        self._fetches = 0
        self._resume_at = 0.0
        self._reported_at = 0.0
        self._report_due = True

    @property
    def missing(self) -> int:
        return max(0, self._wanted_bytes - self.used) if self._manifest else 0

    @property
    def is_admitted(self) -> bool:
        return self._ticket > 0

    @property
    def _next_beat(self) -> float:
        """The time of the next report, on a multiple of the heartbeat so that a machine's agents wake it together."""
        return (self._reported_at // self.heartbeat + 1) * self.heartbeat

    def next_tick(self) -> float:
        pauses = (self._resume_at, self.downloads.resume_at, self._probe_at if self._asked else 0)
        return min([self._next_beat, *filter(None, pauses)])

    def on_tick(self, now: float) -> list[Action]:
        self._report_due |= now >= self._next_beat
        self.downloads.note_time(now)
        if self._asked and now >= self._probe_at:
            self._probe = self._probe or self._fetch([])
            self._probe_at = now + _SILENCE_SECONDS
            return [self._probe, *self._reconcile(now)]
        return self._reconcile(now)

    def on_ack(self, ack: Ack, now: float) -> list[Action]:
        self.heartbeat = ack.heartbeat
        if ack.ticket > self._offered_ticket:
            self._offered_ticket = ack.ticket
            self._next = None
        elif ack.ticket == self._ticket and ack.revision is not None:
            self._known_revision = ack.revision
        # Ticket 0 is a controller that asks who is there.
        self._report_due |= ack.ticket == 0
        if ack.ticket == 0 and self._asked:
            # It asks that on every new connection, and the old one may have taken answers with it.
            self._probe = None
            self._probe_at = now
        return self._reconcile(now)

    def on_manifest(self, manifest: Manifest, now: float) -> list[Action]:
        waiting = [m.step for m in (self._next, self._committing) if m and m.ticket == manifest.ticket]
        current = manifest.ticket == self._ticket == self._offered_ticket
        if not current or manifest.step <= max(self._step, self._refused_step, *waiting):
            return []
        if refusal := self._objection(manifest):
            self._refusal = refusal
            self._refused_step = manifest.step
            self._report_due = True
        else:
            self._next = manifest
        return self._reconcile(now)

    def on_manifest_part(self, part: ManifestPart, now: float) -> list[Action]:
        if part.head.ticket != self._ticket:
            return []
        if manifest := self._listing.add(part):
            return self.on_manifest(manifest, now)
        self._report_due = True
        return self._reconcile(now)

    def on_data(self, data: Data, now: float) -> list[Action]:
        self._probe_at = now + _SILENCE_SECONDS
        if self._probe and data.id == self._probe.id:
            self._probe = None
            self._give_up([number for number in self._asked if number < data.id])
            return self._reconcile(now)
        if data.id not in self._asked:
            return []
        asked = set(self._asked.pop(data.id).spans)
        pieces = list({piece.span: piece for piece in data.pieces if piece.span in asked}.values())
        self._take(pieces, now)
        if len(pieces) < len(asked):
            self._trouble = _UNREADABLE
        return self._reconcile(now)

    def on_directions(self, directions: Directions, now: float) -> list[Action]:
        self._probe_at = now + _SILENCE_SECONDS
        if not self.has_origin or directions.id not in self._asked:
            return []
        asked = set(self._asked.pop(directions.id).spans)
        sources = list({source.span: source for source in directions.sources if source.span in asked}.values())
        if len(sources) < len(asked):
            self._trouble = _UNREADABLE
        return [self.downloads.begin(Download(directions.id, sources), now)]

    def on_downloaded(self, progress: Progress, now: float) -> list[Action]:
        before = self.downloads.problem
        self.downloads.note(progress, now)
        self._report_due |= self.downloads.problem != before
        self._take(progress.pieces, now)
        return self._reconcile(now)

    def on_committed(self, now: float) -> list[Action]:
        assert self._committing is not None
        manifest = self._committing
        self._manifest = manifest
        self.fleet = manifest.fleet
        self.epoch = manifest.epoch
        self._step = manifest.step
        self._committing = None
        self._trouble = ""
        self._wanted_bytes = ranges.total(manifest.holdings)
        self.downloads.forget_all_but(manifest.holdings)
        if self._refused_step <= manifest.step:
            self._refusal = ""
        held = ranges.intersection(self.held, manifest.holdings)
        ranges.add(held, ((reuse.new, *part) for reuse in self._reused for part in reuse.same))
        return self.on_rescanned(held, now)

    def on_written(self, stored: list[Span], now: float) -> list[Action]:
        if len(stored) < len(self._writing):
            self._trouble = "a piece did not match its hash"
        ranges.add(self.held, stored)
        self.used += sum(stop - start for _, start, stop in stored)
        self._writing = []
        self._unwritten = 0
        self._revision += 1
        if not self.missing:
            self._trouble = ""
        self._report_due |= not self.missing or now >= self._reported_at + _PROGRESS_SECONDS
        return self._reconcile(now)

    def on_disk_failed(self, reason: str, now: float) -> list[Action]:
        """The last Commit or Write did not happen. It is tried again after a pause."""
        if self._committing and self._committing.ticket == self._offered_ticket:
            self._next = self._next or self._committing
        self._committing = None
        self._writing = []
        self._unwritten = 0
        self._arrived = []
        self._asked.clear()
        self._trouble = reason
        self._resume_at = now + _RETRY_SECONDS
        self._report_due = True
        self._queue = None
        return self._reconcile(now)

    def on_room_checked(self, trouble: str) -> None:
        """Whether the disk is known to be full, even with nothing to write. The next tick reports a change."""
        self._report_due |= trouble != self._lack_of_room
        self._lack_of_room = trouble

    def on_link_changed(self) -> None:
        """What it has learned of the link's speed no longer holds."""
        self._fetch_size.forget()

    def on_rescanned(self, held: Holdings, now: float) -> list[Action]:
        """The disk holds exactly this."""
        self.held = held
        self.used = ranges.total(held)
        self._revision += 1
        self._queue = None
        self._report_due = True
        return self._reconcile(now)

    def _take(self, pieces: list[Piece], now: float) -> None:
        size = sum(len(piece.content) for piece in pieces)
        self.fetched += size
        self._fetch_size.on_arrival(size, now)
        self._arrived.append(pieces)

    def _give_up(self, lost: list[int]) -> None:
        """Gives up fetches that will get no answer, so that their spans are the next to be asked for."""
        if lost:
            self._fetch_size.on_loss()
        for number in reversed(lost):
            spans = self._asked.pop(number).spans
            if self._queue is not None:
                self._queue.extendleft(reversed(spans))

    def _objection(self, manifest: Manifest) -> str:
        size = ranges.total(manifest.holdings)
        capacity = manifest.capacity if self.own_capacity is None else self.own_capacity
        if self.fleet not in ("", manifest.fleet):
            return "refused a manifest from another fleet"
        if manifest.epoch < self.epoch:
            return f"refused epoch {manifest.epoch}, which is older than its own {self.epoch}"
        if size > capacity and not self._leads_down(manifest, size):
            return f"refused epoch {manifest.epoch}: it needs {size:,} bytes, and capacity is {capacity:,}"
        return ""

    def _leads_down(self, manifest: Manifest, size: int) -> bool:
        """Whether a manifest only drops.

        After its capacity was lowered, it takes steps that only drop. A new epoch may have to begin with a wait.
        """
        is_progress = size < self.used or manifest.epoch > self.epoch
        return is_progress and not ranges.difference(manifest.holdings, self.held)

    def _reconcile(self, now: float) -> list[Action]:
        actions: list[Action] = []
        if self._offered_ticket > self._ticket and not self._committing:
            # Only now is it certain that no earlier controller's manifest will drop anything.
            self._ticket = self._offered_ticket
            self._report_due = True
            self._step = 0
            self._refused_step = 0
            self._known_revision = 0
            self._listing.on_new_ticket()
            self._give_up(list(self._asked))
            self._probe = None
            self._probe_at = now + _SILENCE_SECONDS
        if now >= self._resume_at:
            self._resume_at = 0.0
            actions += self._disk_work()
            actions += self._new_fetches(now)
        return [self._report(now), *actions] if self._report_due else actions

    def _disk_work(self) -> list[Action]:
        if self._committing or self._writing:
            return []
        if self._next:
            self._committing = self._next
            self._next = None
            self._reused = self._reusable(self._committing)
            return [Commit(self._committing.fleet, self._committing.epoch, self._committing.holdings, self._reused)]
        self._writing = [piece for piece in chain(*self._arrived) if self._is_needed(*piece.span)]
        self._unwritten = len(self._arrived) if self._writing else 0
        self._arrived = []
        return [Write(self._writing)] if self._writing else []

    def _reusable(self, manifest: Manifest) -> list[Reuse]:
        """What it lacks of the manifest, and holds as part of another file."""
        found = []
        lacking: Holdings = {}
        for reuse in manifest.reuse:
            if reuse.new not in lacking:
                lacking[reuse.new] = ranges.without(manifest.holdings.get(reuse.new, ()), self.held.get(reuse.new, ()))
            at_hand = ranges.within(reuse.same, self.held.get(reuse.old, ()))
            if taken := ranges.within(at_hand, lacking[reuse.new]):
                found.append(Reuse(reuse.old, reuse.new, taken))
                lacking[reuse.new] = ranges.without(lacking[reuse.new], taken)
        return found

    def _is_needed(self, digest: bytes, start: int, stop: int) -> bool:
        wanted = self._manifest.holdings.get(digest, ()) if self._manifest else ()
        return any(a <= start and stop <= b for a, b in ranges.without(wanted, self.held.get(digest, ())))

    def _new_fetches(self, now: float) -> list[Action]:
        if not self._manifest or self._committing or not self.missing or now < self.downloads.resume_at:
            return []
        fetches: list[Action] = []
        downloading = len(self.downloads.under_way)
        while len(self._asked) + downloading + len(self._arrived) + self._unwritten < self._window():
            if batch := self._next_batch(self._manifest):
                if not self._asked:
                    self._probe_at = now + _SILENCE_SECONDS
                fetch = self._fetch(batch)
                fetches.append(fetch)
                self._asked[fetch.id] = fetch
            elif self._asked or downloading or self._arrived or self._writing:
                break
            else:
                # Everything was asked for, yet something is missing: go round again.
                self._queue = None
                if self._trouble:
                    self._resume_at = now + _RETRY_SECONDS
                    self._report_due = True
                    break
        return fetches

    def _window(self) -> int:
        """How many fetches may be open.

        Only whole chunks come from an origin. On a slow link several at once would all end late.
        """
        sources = (source for download in self.downloads.under_way.values() for source in download.sources)
        on_their_way = sum(source.stop - source.start for source in sources)
        return 0 if on_their_way > FETCH_WINDOW * self._fetch_size.bytes else FETCH_WINDOW

    def _fetch(self, spans: list[Span]) -> Fetch:
        self._fetches += 1
        return Fetch(self._fetches, spans, direct=self.has_origin and bool(spans))

    def _next_batch(self, manifest: Manifest) -> list[Span]:
        if self._queue is None:
            coming = [span for fetch in self._asked.values() for span in fetch.spans]
            coming += [source.span for download in self.downloads.under_way.values() for source in download.sources]
            coming += [piece.span for piece in chain(self._writing, *self._arrived)]
            lacking = ranges.difference(ranges.difference(manifest.holdings, self.held), ranges.add({}, coming))
            self._queue = deque(ranges.spans(lacking))
            if failed := self.downloads.failed:
                # Those that failed longest ago get their turn before those that have just failed.
                turns = {digest: turn for turn, digest in enumerate(failed)}
                self._queue = deque(sorted(self._queue, key=lambda span: turns.get(span[0], -1)))
        most_bytes = min(manifest.fetch_bytes, self._fetch_size.bytes)
        # Any part of a chunk costs the origin all of it, since only a whole one has a known hash.
        return ranges.next_batch(self._queue, most_bytes, MAX_SPANS_PER_FETCH, splits_chunks=not self.has_origin)

    def _report(self, now: float) -> Report:
        trouble = self._lack_of_room or self._trouble or (self.downloads.problem if self.missing else "")
        is_progress = self.missing and not trouble and self._known_revision and now < self._next_beat
        in_full = not is_progress or self._serial % _FULL_REPORT_EVERY == 0
        self._serial += 1
        self._reported_at = now
        self._report_due = False
        return Report(
            name=self.name,
            session=self.session,
            previous_session=self._previous_session,
            serial=self._serial,
            pid=self.pid,
            fleet=self.fleet,
            ticket=self._ticket,
            step=self._step,
            refused_step=self._refused_step,
            epoch=self.epoch,
            capacity=self.own_capacity,
            used=self.used,
            missing=self.missing,
            fetched=self.fetched,
            revision=self._revision,
            held=dict(self.held) if in_full and self._known_revision != self._revision else None,
            problem=(trouble or self._refusal)[:1000],
            bad_messages=self.bad_messages,
            features=[FEC, TRAIN, MISS, *[ORIGIN] * self.has_origin],
            from_origin=self.downloads.bytes,
            listing=self._listing.hash,
            listed=len(self._listing.content),
        )
