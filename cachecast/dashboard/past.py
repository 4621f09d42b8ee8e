"""A fleet's past as one list of entries, which the page both draws and lists. No I/O."""

import itertools
from collections.abc import Iterator, Sequence

from msgspec import Struct

from protocol.results import Decision, Event, History, Replacement

CONTROLLER = "controller"
_STARTS = ("started", "restarted")
_ABSENCES = ("offline", "out")
_RETURNS = ("online", "retired")
_CHANGES = ("added", "retired", "pinned", "unpinned", "drained", "undrained", "set", "full")
NOTABLE_KINDS = (*_STARTS, *_ABSENCES, "online", *_CHANGES)
# These may come in floods, so each is listed once, at its latest time.
_COMPLAINTS = ("problem", "refused")


class Entry(Struct, kw_only=True):
    """Something that happened. One that takes time has an `end`, or `is_open` while it goes on."""

    time: float
    kind: str
    subject: str = ""
    detail: str = ""
    end: float | None = None
    is_open: bool = False
    move: Replacement | None = None


class Level(Struct):
    """The predicted time of a round under one placement, for a stretch in which the controller ran.

    `staying` is what the placement before would have cost at that same popularity.
    """

    start: float
    end: float
    cost: float
    staying: float | None


class Past(Struct):
    entries: list[Entry]
    levels: list[Level]
    is_in_seconds: bool


def past_of(history: History, recent: list[Event], *, decision: Decision, stops: Sequence[float], now: float) -> Past:
    """`stops` are the moments at which the controller is known to have stopped."""
    gaps = list(_gaps(history.events, stops))
    complaints = {(event.agent, event.detail): event for event in recent if event.kind in _COMPLAINTS}
    told = [event for event in history.events if event.kind in (*_STARTS, *_CHANGES)] + list(complaints.values())
    entries = [
        *(Entry(time=event.time, kind=event.kind, subject=event.agent or "", detail=event.detail) for event in told),
        *map(_entry_of, history.replacements),
        *_outages(history.events),
        *gaps,
    ]
    if not decision.replaced:
        entries.append(
            Entry(time=decision.time, kind="deferred" if decision.deferred else "kept", detail=decision.reason)
        )
    is_in_seconds = any(move.round_seconds is not None for move in history.replacements[-1:])
    levels = _levels(history.replacements, gaps, is_in_seconds=is_in_seconds, now=now)
    return Past(sorted(entries, key=lambda entry: entry.time), list(levels), is_in_seconds)


def _entry_of(move: Replacement) -> Entry:
    end = None if move.seconds is None else move.time + move.seconds
    return Entry(
        time=move.time, kind="re-placed", subject=f"epoch {move.epoch}", detail=move.reason, end=end, move=move
    )


def _outages(events: list[Event]) -> Iterator[Entry]:
    away: dict[str, Entry] = {}
    for event in events:
        agent = event.agent or ""
        if event.kind in _ABSENCES and agent not in away:
            away[agent] = Entry(time=event.time, kind="outage", subject=agent, detail=event.detail, is_open=True)
        elif event.kind in _RETURNS and (outage := away.pop(agent, None)):
            outage.end = event.time
            outage.is_open = False
            yield outage
    yield from away.values()


def _gaps(events: list[Event], stops: Sequence[float]) -> Iterator[Entry]:
    for before, event in itertools.pairwise(events):
        since = [stop for stop in stops if before.time <= stop < event.time]
        if event.kind in _STARTS and since:
            yield Entry(time=max(since), kind="outage", subject=CONTROLLER, detail="not running", end=event.time)


def _levels(moves: list[Replacement], gaps: list[Entry], *, is_in_seconds: bool, now: float) -> Iterator[Level]:
    for move, end in zip(moves, [*(later.time for later in moves[1:]), now], strict=False):
        cost = move.round_seconds if is_in_seconds else move.airtime
        if cost is None:
            continue
        gain = move.predicted_gain
        staying = cost / (1 - gain) if gain is not None and gain < 1 else None
        start = move.time
        for gap in (gap for gap in gaps if move.time <= gap.time < end):
            yield Level(start, gap.time, cost, staying)
            start = gap.end or end
            staying = None
        if start <= end:
            yield Level(start, end, cost, staying)
