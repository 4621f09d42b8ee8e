"""The product's own shells, made to fail when a simulation says so, and to tell it of all that they do."""

import contextlib
import errno
import logging
import sys
from contextvars import ContextVar
from functools import partial
from unittest import mock

from controller import settings
from controller.fleet import transmitter
from controller.replacement.actions import Compute
from controller.replacement.startup import Startup
from controller.server import index, loop_runner, server
from controller.server.journal import Journal
from controller.server.loop_runner import LoopRunner
from controller.server.server import Server
from protocol.errors import FleetError, InputError
from protocol.messages import Fetch, tx_number
from tests.simulation.origin import TrueLibrary
from tests.simulation.planner import BrimDeployer
from transmitter_agent import runtime
from transmitter_agent.runtime import Runtime
from transmitter_agent.state import Commit, Write
from transmitter_agent.store import Store

FAILING_JOURNAL_WRITES = 0.1
FAILING_STORE_WRITES = 0.03

simulation = ContextVar("the simulation that is running")


@contextlib.contextmanager
def chunks_of(size):
    """Files are so small here that only small chunks let an edit leave some unchanged. The bulk file is not used."""
    ours = ("cachecast.", "controller.", "protocol.", "transmitter_agent.")
    modules = [module for name, module in sys.modules.items() if name.startswith(ours)]
    with contextlib.ExitStack() as stack:
        for module in (module for module in modules if hasattr(module, "CHUNK_BYTES")):
            stack.enter_context(mock.patch.object(module, "CHUNK_BYTES", size))
        yield


@contextlib.contextmanager
def watching(world):
    replacements = [
        (server, "Journal", WatchedJournal),
        (server, "Server", WatchedServer),
        (server, "LoopRunner", WatchedRunner),
        (server, "Startup", partial(Startup, deployer=BrimDeployer)),
        (index, "catalog_of", read_index),
        (loop_runner, "library_of", partial(TrueLibrary, world.files)),
        (transmitter, "FEW_FILES", 1),
        (runtime, "Store", WatchedStore),
        (runtime, "Origin", lambda *_: world.origin),
        (settings, "MAX_FETCH_BYTES", world.fetch_bytes),
    ]
    logger = logging.getLogger("cachecast")
    with contextlib.ExitStack() as stack:
        for module, name, replacement in replacements:
            stack.enter_context(mock.patch.object(module, name, replacement))
        stack.enter_context(mock.patch.object(logger, "handlers", [Listener(world)]))
        stack.enter_context(mock.patch.object(logger, "propagate", False))
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.DEBUG if world.verbose else logging.WARNING)
        yield


class Listener(logging.Handler):
    """The product logs a traceback only for a fault of its own."""

    def __init__(self, world):
        super().__init__()
        self.world = world

    def emit(self, record):
        self.world.say(record.name, record.getMessage())
        if record.exc_info:
            self.world.verdict.fail(record.exc_info[1])


def read_index(library, known, patience, **_):
    world = simulation.get()
    is_patient = patience is None
    holds_up_the_start = is_patient and not world.server and world.origin.fault == "slow"
    world.verdict.require(not holds_up_the_start, "the controller waits for a slow origin")
    return world.origin.index(is_patient=is_patient)


class WatchedJournal(Journal):
    def take_records(self):
        records = super().take_records()
        simulation.get().journal.on_opened(records)
        return records

    def commit(self, write):
        world = simulation.get()
        if world.is_starting_wrongly:
            world.verdict.fail("a refused start changed the journal")
            return
        if world.server and world.happens(FAILING_JOURNAL_WRITES):
            raise FleetError("the journal's disk is full")
        super().commit(write)
        world.journal.on_write(write)
        if world.journal.records.deployment:
            world.on_target(world.journal.target)


class WatchedServer(Server):
    async def run(self):
        world = simulation.get()
        world.verdict.require(not world.is_starting_wrongly, "a start on unknown names was accepted")
        world.journal.on_started(self.settings, world.topology or world.journal.records.topology)
        world.topology = None
        world.server = self
        self.fleet.on_tick = partial(self.tick_fleet, self.fleet.on_tick)
        try:
            await super().run()
        finally:
            world.server = None

    def tick_fleet(self, on_tick, *arguments):
        sends = on_tick(*arguments)
        if any(tx.out for tx in self.fleet.members):
            simulation.get().disks.promised.clear()
        for tx in self.fleet.transmitters:
            if tx.retired and not tx.online:
                simulation.get().disks.on_gone(tx.number)
        for digest in self.fleet.gaps:
            simulation.get().disks.on_gap(digest)
        return sends

    def _on_report(self, peer, known_tx, report):
        tx = self.fleet.by_name.get(report.name)
        was_gone = tx and not tx.is_member
        super()._on_report(peer, known_tx, report)
        simulation.get().verdict.require(not (was_gone and tx.online), f"{report.name} is no member, but was let in")


class WatchedRunner(LoopRunner):
    plans_under_way = 0

    async def request(self, request):
        journal = simulation.get().journal
        journal.open_requests.append(request)
        try:
            decision = await super().request(request)
        except (InputError, FleetError):
            journal.on_refused(request)
            raise
        finally:
            journal.open_requests.remove(request)
        journal.on_acknowledged(request, decision)
        return decision

    async def observe(self, names, sync):
        table = self.loop.demand.table
        seen = self.loop.demand.estimator.seen + len(names)
        observation = await super().observe(names, sync)
        if sync:
            simulation.get().journal.on_requests_acknowledged(table, seen)
        return observation

    def _perform(self, actions):
        world = simulation.get()
        self.plans_under_way += sum(isinstance(action, Compute) for action in actions)
        world.verdict.require(self.plans_under_way <= 1, "two plans are being made at once")
        is_journalled = self.loop.fleet.target.epoch <= world.journal.target.epoch
        world.verdict.require(is_journalled, "the fleet was given a target that is not in the journal")
        super()._perform(actions)

    async def _work(self, work, on_end):
        def on_planned(result, now):
            self.plans_under_way -= 1
            return on_end(result, now)

        is_scan = on_end == self.loop.on_scanned
        if is_scan:
            await simulation.get().origin.until_quick()
        await super()._work(work, on_end if is_scan else on_planned)


class WatchedStore(Store):
    def __init__(self, folder, session):
        super().__init__(folder, session)
        self.world = simulation.get()
        self.tx = tx_number(folder.name, settings.MAX_AGENTS)

    def fail_perhaps(self):
        if self.tx in self.world.full_disks or self.world.happens(FAILING_STORE_WRITES):
            raise OSError(errno.ENOSPC, "No space left on device")

    def commit(self, fleet, epoch, keep, reused=()):
        self.fail_perhaps()
        super().commit(fleet, epoch, keep, reused)
        self.world.disks.on_commit(self.tx, epoch, self.holdings())

    def write(self, pieces):
        self.fail_perhaps()
        stored = super().write(pieces)
        self.world.disks.on_write(self.tx, pieces, self.holdings(), self.world.capacity_of(self.tx))
        return stored


class WatchedAgent(Runtime):
    is_disk_busy = False
    has_just_failed = False

    def _perform(self, actions):
        require = simulation.get().verdict.require
        for action in actions:
            if isinstance(action, Commit | Write):
                require(not self.is_disk_busy, f"{self.settings.name} gave its disk two jobs at once")
                self.is_disk_busy = True
            elif isinstance(action, Fetch):
                require(not self.has_just_failed, f"{self.settings.name} did not back off")
        super()._perform(actions)

    async def _change_store(self, change):
        def then(on_end):
            def ended(*arguments):
                self.is_disk_busy = False
                return on_end(self._agent, *arguments)

            return ended

        for name in "on_written", "on_committed", "on_disk_failed":
            setattr(self._agent, name, then(getattr(type(self._agent), name)))
        await super()._change_store(change)

    def _on_progress(self, progress):
        self.has_just_failed = any(error.is_of_server for _, error in progress.failures)
        super()._on_progress(progress)
        self.has_just_failed = False
