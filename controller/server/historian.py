"""Gets events, and the verdicts on re-placements, into the journal."""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial

from controller.replacement.loop import Loop
from controller.replacement.realised_gain import Costs
from controller.server import history
from controller.server.events import EventLog
from controller.server.journal import Journal
from protocol.errors import FleetError, InputError
from protocol.host.logs import MemberLogger
from protocol.host.process import in_daemon_thread, to_thread_uninterrupted, wait_for_event
from protocol.results import Event

log = MemberLogger("cachecast.controller")

# Events that come in a burst share a write.
_PAUSE_SECONDS = 0.2
_JUDGE_SECONDS = 10.0


class Historian:
    def __init__(self, journal: Journal, events: EventLog, loop: Loop) -> None:
        self._journal = journal
        self._events = events
        self._loop = loop
        self._saving = asyncio.Lock()

    async def run(self) -> None:
        try:
            while True:
                await wait_for_event(self._events.has_news, max(_JUDGE_SECONDS, self._loop.settings.heartbeat))
                await self.save(everything=False)
                await asyncio.sleep(_PAUSE_SECONDS)
        finally:
            with contextlib.suppress(FleetError):
                self._write(list(self._events.unsaved), list(self._events.convergences), _judged(self._take(True)))

    async def save(self, *, everything: bool) -> None:
        """Events that cannot be written wait for the next try."""
        async with self._saving:
            judgements = self._take(everything)
            costs = await in_daemon_thread(partial(_judged, judgements)) if judgements else []
            events = self._events
            unsaved, convergences = events.take_unsaved()
            try:
                if unsaved or costs:
                    await to_thread_uninterrupted(partial(self._write, unsaved, convergences, costs))
            except FleetError:
                events.unsaved.extendleft(reversed(unsaved))
                events.convergences.extendleft(reversed(convergences))

    def _take(self, everything: bool) -> list[Callable[[], Costs]]:
        realised_gains = self._loop.realised_gains
        taken = [realised_gains[-1].take(everything=everything)]
        while len(realised_gains) > 1:
            taken.append(realised_gains.popleft().take(everything=True))
        return [work for work in taken if work]

    def _write(self, events: list[Event], convergences: list[tuple[int, float]], costs: list[Costs]) -> None:
        with self._journal.transaction() as database:
            history.add_events(database, events)
            for epoch, time in convergences:
                history.note_converged(database, epoch, time)
            for cost in costs:
                history.add_costs(database, cost)


def _judged(judgements: list[Callable[[], Costs]]) -> list[Costs]:
    costs = []
    for judge in judgements:
        try:
            costs.append(judge())
        except Exception as error:  # A user's scheme may raise anything, which must not end the controller.
            is_expected = isinstance(error, FleetError | InputError)
            log.warning("some requests could not be judged: %s", error, exc_info=not is_expected)
    return costs
