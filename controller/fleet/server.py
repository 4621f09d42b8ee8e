"""The controller: routes messages between its sockets, the fleet's state and the re-placement loop."""

import asyncio
import contextlib
import logging
import time

from controller.fleet import addresses, startup
from controller.fleet.events import EventLog
from controller.fleet.gate import Gate, Peer
from controller.fleet.journal import Journal
from controller.fleet.links import Links
from controller.fleet.operations import Operations
from controller.fleet.replacer import Replacer
from controller.fleet.settings import Settings
from controller.fleet.state import Fleet
from controller.placement.plan import Plan
from controller.popularity.table import Popularity
from protocol import codec
from protocol.control import Call, Decision
from protocol.messages import MAX_FETCH_BYTES, Ack, Fetch, FromAgent, Refusal, Report
from protocol.port import Port
from protocol.process import run_together, wait_for_event
from protocol.storage import FolderLock

log = logging.getLogger("cachecast.controller")

_INCOMING = FromAgent | Call


async def serve(settings: Settings, popularity: Popularity, plan: Plan | None = None) -> None:
    """Run a controller until cancelled."""
    folder = addresses.controller_folder(settings.state)
    with contextlib.ExitStack() as stack:
        stack.callback(FolderLock(folder, "A controller").release)
        gate = Gate(settings, stack)
        addresses.record_address(settings.state, gate.address)
        journal = stack.enter_context(contextlib.closing(Journal(folder)))
        start = await asyncio.to_thread(startup.start, settings, popularity, plan, journal)
        stack.enter_context(gate.open_control())
        await Server(settings, gate, journal, start).run()


class Server:
    def __init__(self, settings: Settings, gate: Gate, journal: Journal, start: startup.Start) -> None:
        self.settings, self.gate = settings, gate
        self.events = EventLog()
        self.fleet = Fleet(
            settings.network.transmitters,
            start.identity,
            start.deployment.target,
            time.monotonic(),
            heartbeat=settings.heartbeat,
            grace=settings.grace,
            # Small fetches keep a capped transfer smooth.
            fetch_bytes=min(MAX_FETCH_BYTES, max(1, (settings.max_rate or 1 << 40) // 20)),
            on_event=self.events.record,
        )
        self.replacer = Replacer(settings, journal, start, self.fleet, self._on_decision)
        self.links = Links(self.fleet, lambda: self.replacer.library, settings.max_rate)
        self.operations = Operations(gate, self.replacer, self.links, self.events)
        self._changed, self._disconnected = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        gate = self.gate
        log.info("listening on %s, at epoch %d", gate.address, self.fleet.target.epoch)
        try:
            await run_together(
                gate.authenticate(),
                self._listen(gate.remote),
                self._listen(gate.local),
                self._notice_disconnections(),
                self._probe(),
                self._keep_time(),
                self.links.serve(),
                self.replacer.run(),
            )
        finally:
            self.operations.cancel()

    async def _listen(self, port: Port) -> None:
        async for peer, body in self.gate.receive(port):
            seat = self.links.seat_of.get(peer.route) if port is self.gate.remote else None
            if seat is not None and self.links.all[seat].cut:
                continue
            try:
                if body is None:
                    raise codec.BadMessage("more than one frame")
                if not body:
                    peer.send(Ack(0, None, self.settings.heartbeat))
                else:
                    self._on_message(peer, seat, codec.decode(body, _INCOMING))
            except codec.BadMessage as error:
                self._refuse(peer, f"a bad message: {error}")

    def _on_message(self, peer: Peer, seat: int | None, message: FromAgent | Call) -> None:
        if isinstance(message, Call):
            self.operations.on_call(peer, message)
        elif isinstance(message, Report):
            self._on_report(peer, seat, message)
        elif seat is None:
            peer.send(Ack(0, None, self.settings.heartbeat))
        elif isinstance(message, Fetch):
            self.fleet.on_heard(seat, time.monotonic())
            self.links.on_fetch(seat, message)
        else:
            self.links.on_answer(seat, message)

    def _on_report(self, peer: Peer, known_seat: int | None, report: Report) -> None:
        seat = self.fleet.by_name.get(report.name)
        if peer.key_name not in (None, report.name):
            self._refuse(peer, f"the key of {peer.key_name} cannot act as {report.name}")
        elif peer.port is self.gate.local or known_seat not in (None, seat and seat.number):
            self._refuse(peer, f"this connection cannot act as {report.name}")
        elif not (seat and self.links.all[seat.number].cut):
            previous = seat and seat.report
            answer = self.fleet.on_report(report, time.monotonic())
            if isinstance(answer, Refusal):
                self._refuse(peer, answer.reason)
            elif seat and seat.report and seat.report.session == report.session:
                self.links.attach(seat.number, peer)
                if answer:
                    self.links.send(seat.number, answer)
                if report.problem and report.problem != (previous and previous.problem):
                    self.events.record("problem", seat.name, report.problem)
                if answer or not seat.is_ready or report.step != (previous and previous.step):
                    self._changed.set()

    def _refuse(self, peer: Peer, reason: str) -> None:
        self.events.refuse(reason)
        peer.send(Refusal(reason[:1000]))

    async def _notice_disconnections(self) -> None:
        async for _ in self.gate.disconnections():
            self._disconnected.set()

    async def _probe(self) -> None:
        """A ROUTER does not say whose connection closed, but sending to each finds out."""
        while True:
            await self._disconnected.wait()
            self._disconnected.clear()
            for pause in 0.01, 0.1:
                await asyncio.sleep(pause)
                for seat in self.fleet.seats:
                    if seat.ticket:
                        self.links.send(seat.number, Ack(seat.ticket, seat.revision, self.settings.heartbeat))
                self._changed.set()

    async def _keep_time(self) -> None:
        converged = False
        while True:
            await wait_for_event(self._changed, min(self.settings.heartbeat, self.settings.grace) / 2)
            now = time.monotonic()
            for seat, manifest in self.fleet.on_tick(now):
                self.links.send(seat, manifest)
                self._changed.set()
            if self.fleet.reason_to_replace(now):
                self.replacer.wake.set()
            if converged != (converged := self.fleet.converged) and converged:
                self.events.record("converged", None, f"epoch {self.fleet.target.epoch}")
            # A tick looks at every seat, so a big fleet's ticks are spaced out.
            await asyncio.sleep(max(0.002, min(0.2, 2 * (time.monotonic() - now))))

    def _on_decision(self, decision: Decision) -> None:
        self.events.record(
            "replaced" if decision.replaced else "kept", None, f"epoch {decision.epoch}, {decision.reason}"
        )
        self._changed.set()
