"""The controller: routes messages between its sockets, the fleet's state and the re-placement loop."""

import asyncio
import contextlib
import secrets
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from controller.fleet.identity import Identity
from controller.fleet.state import FleetState
from controller.fleet.target import Target
from controller.fleet.transmitter import Transmitter
from controller.replacement.actions import Steered
from controller.replacement.loop import Loop
from controller.replacement.records import Records
from controller.replacement.startup import Startup
from controller.replacement.startup_inputs import StartupInputs
from controller.server import addresses, index, roster
from controller.server.admission import Admission, Peer
from controller.server.connections import Connections
from controller.server.events import EventLog, count_run
from controller.server.historian import Historian
from controller.server.journal import Journal
from controller.server.loop_runner import LoopRunner
from controller.server.operations import Operations
from controller.settings import Settings
from protocol import codec
from protocol.control import Call
from protocol.host import clock
from protocol.host.logs import MemberLogger
from protocol.host.process import in_daemon_thread, run_together, wait_for_event
from protocol.host.storage import FolderLock
from protocol.messages import MAX_AGENTS, Ack, Fetch, FromAgent, Refusal, Report, agent_name
from protocol.port import Port
from protocol.results import Decision

log = MemberLogger("cachecast.controller")

_INCOMING = FromAgent | Call


async def serve(
    settings: Settings, given: StartupInputs, admit: Callable[[Settings, contextlib.ExitStack], Admission] = Admission
) -> None:
    """Run a controller until cancelled."""
    home = addresses.controller_folder(settings.state)
    stopped = threading.Event()
    with contextlib.ExitStack() as stack:
        stack.callback(FolderLock(home, "A controller").release)
        stack.callback(stopped.set)
        admission = admit(settings, stack)
        journal = stack.enter_context(contextlib.closing(Journal(home)))
        past = await in_daemon_thread(journal.take_records)
        events = EventLog(count_run(home, past.identity.generation if past.identity else 0), journal.recent_events)
        epoch_before = past.deployment.target.epoch if past.deployment else 0
        startup = Startup(
            settings=settings,
            given=given,
            past=past,
            store=journal.commit,
            scan=partial(index.catalog_of, settings.library or "", skip=Path(settings.state), stop=stopped),
            make_fleet=partial(_fleet, events),
            new_name=secrets.token_hex(8),
            now=clock.now(),
            wall_time=clock.wall_time,
            roster=None if past.deployment else roster.read(settings.state),
            was_replaced=all(decision.replaced for decision in journal.decisions[-1:]),
        )
        loop = await in_daemon_thread(startup.run)
        addresses.record_address(settings.state, admission.address)
        events.record("restarted" if past.deployment else "started", None, "from a backup" if past.is_restored else "")
        for decision in journal.decisions:
            if decision.replaced and decision.epoch > epoch_before > 0:
                events.record("replaced", None, f"epoch {decision.epoch}, {decision.reason}")
        for warning in startup.warnings:
            log.warning("%s", warning)
        # The loop keeps only what it needs of the journal's records.
        startup.past = Records()
        del past
        stack.enter_context(admission.open_control())
        await Server(admission, journal, loop, events).run()


def _fleet(events: EventLog, settings: Settings, identity: Identity, target: Target) -> FleetState:
    return FleetState(
        settings.members,
        identity,
        target,
        clock.now(),
        heartbeat=settings.heartbeat,
        grace=settings.grace,
        expected_capacities=settings.capacities | settings.members.capacities,
        fetch_bytes=settings.fetch_bytes,
        on_event=events.record,
        is_library_generated=not settings.library,
    )


class Server:
    def __init__(self, admission: Admission, journal: Journal, loop: Loop, events: EventLog) -> None:
        self.settings = loop.settings
        self.fleet = loop.fleet
        self.admission = admission
        self.events = events
        self.runner = LoopRunner(loop, journal, self._on_news)
        self.historian = Historian(journal, events, loop)
        self.connections = Connections(self.fleet, lambda: self.runner.library, lambda: loop.settings.max_rate)
        self.operations = Operations(admission, self.runner, self.connections, events, self.historian)
        self._recorded_members: object = None
        # The latest connections that have said who they are, and were not taken in.
        self._turned_away: deque[bytes] = deque(maxlen=MAX_AGENTS)
        self._follow_members()
        self._changed = asyncio.Event()
        self._disconnected = asyncio.Event()

    async def run(self) -> None:
        admission = self.admission
        log.info("listening on %s, at epoch %d", admission.address, self.fleet.target.epoch)
        try:
            await run_together(
                admission.authenticate(),
                admission.follow_keys(),
                self.historian.run(),
                self._listen(admission.remote),
                self._listen(admission.local),
                self._notice_disconnections(),
                self._probe(),
                self._keep_time(),
                self.connections.serve(),
                self.runner.run(),
                self.operations.verifier.run(),
            )
        finally:
            self.operations.cancel()

    async def _listen(self, port: Port) -> None:
        async for peer, body in self.admission.receive(port):
            tx = self.connections.tx_of.get(peer.route) if port is self.admission.remote else None
            if tx is not None and self.connections.all[tx].cut:
                continue
            try:
                if body is None:
                    raise codec.BadMessage("more than one frame")
                if not body:
                    peer.send(Ack(0, None, self.settings.heartbeat))
                else:
                    self._on_message(peer, tx, codec.decode(body, _INCOMING))
            except codec.BadMessage as error:
                self._refuse(peer, f"a bad message: {error}")

    def _on_message(self, peer: Peer, tx: int | None, message: FromAgent | Call) -> None:
        if isinstance(message, Call):
            self.operations.on_call(peer, message)
        elif isinstance(message, Report):
            self._on_report(peer, tx, message)
            self.operations.followers.note(f"a report from {message.name}")
            if peer.route not in self.connections.tx_of and peer.route not in self._turned_away:
                self._turned_away.append(peer.route)
        elif tx is None:
            # An agent answers the question with a fetch as well, so to ask again would never end.
            if peer.route not in self._turned_away:
                peer.send(Ack(0, None, self.settings.heartbeat))
        elif isinstance(message, Fetch):
            self.fleet.on_heard(tx, clock.now())
            self.connections.on_fetch(tx, message)
        else:
            self.connections.on_answer(tx, message)

    def _on_report(self, peer: Peer, known_tx: int | None, report: Report) -> None:
        tx = self.fleet.by_name.get(report.name)
        if peer.key_name not in (None, report.name):
            self._refuse(peer, f"the key of {peer.key_name} cannot act as {report.name}")
        elif peer.port is self.admission.local or known_tx not in (None, tx and tx.number):
            self._refuse(peer, f"this connection cannot act as {report.name}")
        elif not (tx and self.connections.all[tx.number].cut):
            previous = tx.report if tx else None
            answer = self.fleet.on_report(report, clock.now())
            if isinstance(answer, Refusal) and tx and tx.retired:
                # It is told to go, but that is no problem of the fleet's.
                peer.send(answer)
            elif isinstance(answer, Refusal):
                self._refuse(peer, answer.reason)
                self._changed.set()
            elif tx and tx.report and tx.report.session == report.session:
                self.connections.attach(tx.number, peer)
                self._on_taken(tx, report, previous, answer)

    def _on_taken(self, tx: Transmitter, report: Report, previous: Report | None, answer: Ack | None) -> None:
        self.operations.origin_bytes.on_report(report)
        if tx.is_ready:
            self.operations.origin_bytes.saved_total()
        if answer:
            self.connections.send(tx.number, answer)
        if report.problem and report.problem != (previous and previous.problem):
            self.events.record("problem", tx.name, report.problem)
        if answer or not tx.is_ready or report.step != (previous and previous.step):
            self._changed.set()

    def _refuse(self, peer: Peer, reason: str) -> None:
        self.events.refuse(reason)
        peer.send(Refusal(reason[:1000]))

    async def _notice_disconnections(self) -> None:
        async for _ in self.admission.disconnections():
            self._disconnected.set()

    async def _probe(self) -> None:
        """A ROUTER does not say whose connection closed, but sending to each finds out."""
        while True:
            await self._disconnected.wait()
            self._disconnected.clear()
            for pause in 0.01, 0.1:
                await asyncio.sleep(pause)
                for tx in self.fleet.transmitters:
                    if tx.ticket:
                        self.connections.send(tx.number, Ack(tx.ticket, tx.revision, self.settings.heartbeat))
                self.operations.followers.note("a closed connection")
                self._changed.set()

    async def _keep_time(self) -> None:
        while True:
            # In a converged fleet, no grace is running out.
            period = self.settings.heartbeat if self.fleet.converged else min(self.settings.heartbeat, self.fleet.grace)
            await wait_for_event(self._changed, period / 2)
            now = clock.now()
            for tx, manifest in self.fleet.on_tick(now, self.connections.paced):
                self.connections.send(tx, manifest)
                self._changed.set()
            if self.runner.loop.has_fleet_news(now):
                self.runner.wake.set()
            self.events.note_convergence(self.fleet)
            self.operations.verifier.on_tick()
            if self.runner.loop.settings.changed_members:
                self._follow_members()
            self.operations.followers.note("the controller's next step")
            # A tick looks at every transmitter, so a big fleet's ticks are spaced out.
            await asyncio.sleep(max(0.002, min(0.2, 2 * (clock.now() - now))))

    def _on_news(self, news: Decision | Steered) -> None:
        if isinstance(news, Decision):
            self.events.record("replaced" if news.replaced else "kept", None, f"epoch {news.epoch}, {news.reason}")
        else:
            self.events.record(news.kind, news.agent, news.detail)
            self._follow_members()
            if news.kind == "set":
                self.connections.rate_changed.set()
        self.operations.followers.note("a decision")
        self._changed.set()

    def _follow_members(self) -> None:
        settings = self.runner.loop.settings
        members = settings.members
        present = [tx.number for tx in self.fleet.members]
        capacities = {tx.number: tx.own_capacity for tx in self.fleet.members if tx.own_capacity}
        if (present, members, capacities) == self._recorded_members:
            return
        self.connections.grow()
        if self.admission.allowed:
            self.admission.allowed.follow(members, present)
        # A full disk must not end the controller, and the next tick tries again.
        with contextlib.suppress(OSError):
            addresses.record_members(settings.state, {agent_name(tx): members.capacities.get(tx) for tx in present})
            roster.write(settings, capacities)
            self._recorded_members = (present, members, capacities)
