"""Runs the re-placement loop: its clock, its worker threads and its journal."""

import asyncio
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

from controller.replacement.actions import Action, Announce, Answer, Compute, Scan, Steered, WriteJournal
from controller.replacement.loop import Loop
from controller.server.journal import Journal
from controller.server.library import Library, library_of
from protocol.control import Observation, Steer
from protocol.errors import FleetError, InputError, release_frames
from protocol.host import clock
from protocol.host.logs import MemberLogger
from protocol.host.process import in_daemon_thread, run_together, to_thread_uninterrupted, wait_for_event
from protocol.results import Decision

log = MemberLogger("cachecast.controller")


class LoopRunner:
    """Slow work runs in threads, so that heartbeats and `status` never wait for a solver or a disk."""

    def __init__(self, loop: Loop, journal: Journal, on_news: Callable[[Decision | Steered], None]) -> None:
        self.loop = loop
        self.journal = journal
        self._on_news = on_news
        self.wake = asyncio.Event()
        self._library = library_of(loop.catalog)
        self._computations: asyncio.Queue[Compute] = asyncio.Queue()
        self._scans: asyncio.Queue[Scan] = asyncio.Queue()
        self._writes: asyncio.Queue[WriteJournal] = asyncio.Queue()
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._calls = itertools.count()

    @property
    def library(self) -> Library:
        if self._library.catalog is not self.loop.catalog:
            self._library = library_of(self.loop.catalog)
        return self._library

    async def run(self) -> None:
        await run_together(self._keep_time(), self._compute(), self._scan(), self._write())

    async def request(self, request: Steer) -> Decision:
        decision: Decision = await self._call(partial(self.loop.on_request, request=request))
        return decision

    async def observe(self, names: list[str], sync: bool) -> Observation:
        seen: Observation = await self._call(partial(self.loop.on_observed, names=names, sync=sync))
        self.wake.set()
        return seen

    async def _call(self, event: Callable[..., list[Action]]) -> Any:
        call = next(self._calls)
        answer = asyncio.get_running_loop().create_future()
        self._answers[call] = answer
        self._perform(event(call, now=clock.now()))
        result = await answer
        if isinstance(result, Exception):
            raise result
        return result

    def _perform(self, actions: list[Action]) -> None:
        for action in actions:
            match action:
                case Compute():
                    self._computations.put_nowait(action)
                case Scan():
                    self._scans.put_nowait(action)
                case WriteJournal():
                    self._writes.put_nowait(action)
                case Answer(call, result):
                    answer = self._answers.pop(call)
                    if not answer.cancelled():
                        answer.set_result(result)
                case Announce(Decision() | Steered() as news):
                    self._on_news(news)
                    self.wake.set()
                case Announce(Exception() as error):
                    log.warning("%s", error, exc_info=None if isinstance(error, FleetError | InputError) else error)
                    release_frames(error)

    async def _keep_time(self) -> None:
        while True:
            now = clock.now()
            self._perform(self.loop.on_tick(now))
            await wait_for_event(self.wake, self.loop.next_tick(now) - now)

    async def _compute(self) -> None:
        while True:
            await self._work((await self._computations.get()).work, self.loop.on_computed)

    async def _scan(self) -> None:
        while True:
            await self._work((await self._scans.get()).work, self.loop.on_scanned)

    async def _work(self, work: Callable[[], Any], on_end: Callable[[Any, float], list[Action]]) -> None:
        """A function of its own, so that nothing of finished work stays in a variable."""
        try:
            result = await in_daemon_thread(work)
        except Exception as error:
            result = error
        self._perform(on_end(result, clock.now()))
        self.wake.set()

    async def _write(self) -> None:
        while True:
            write = await self._writes.get()
            failure = None
            try:
                await to_thread_uninterrupted(partial(self.journal.commit, write))
            except Exception as error:
                failure = error
            self._perform(self.loop.on_written(failure, clock.now()))
            self.wake.set()
