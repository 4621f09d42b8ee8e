"""The controller: routes messages between its sockets, the fleet's state and the re-placement loop."""

import asyncio
import contextlib
import logging
import os
import time
from collections import deque
from functools import partial
from typing import Any

import numpy as np
import zmq.asyncio
from msgspec.structs import replace

from controller.fleet import addresses, startup, verification, views
from controller.fleet.gate import Gate, Peer
from controller.fleet.journal import Journal
from controller.fleet.links import Links
from controller.fleet.replacer import Replacer
from controller.fleet.settings import Settings
from controller.fleet.state import Fleet
from controller.placement.plan import Plan
from controller.popularity.table import Popularity
from protocol import codec, control, ranges
from protocol.control import Call, Decision, Event, Reply, Status
from protocol.errors import FleetError, InputError
from protocol.messages import Ack, Fetch, FromAgent, Refusal, Report, Signal, Transmit
from protocol.process import run_together, wait_for_event
from protocol.storage import FolderLock

log = logging.getLogger("cachecast.controller")

_EVENTS_KEPT, _REFUSALS_KEPT, _OPEN_CALLS = 10_000, 20, 256
_SIGNAL_SECONDS = 60
_READ_BYTES = 32 << 20
_INCOMING = FromAgent | Call


async def serve(settings: Settings, popularity: Popularity, plan: Plan | None = None) -> None:
    """Run a controller until cancelled."""
    folder = addresses.controller_folder(settings.state)
    with contextlib.ExitStack() as stack:
        stack.callback(FolderLock(folder, "A controller").release)
        context = zmq.asyncio.Context()
        stack.callback(context.destroy, 0)
        gate = Gate(settings, context)
        addresses.record_address(settings.state, gate.address)
        journal = stack.enter_context(contextlib.closing(Journal(folder)))
        start = await asyncio.to_thread(startup.start, settings, popularity, plan, journal)
        stack.enter_context(gate.open_control())
        await Server(settings, gate, journal, start).run()


class Server:
    def __init__(self, settings: Settings, gate: Gate, journal: Journal, start: startup.Start) -> None:
        self.settings, self.gate = settings, gate
        self.events: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self.fleet = Fleet(
            settings.network.transmitters,
            start.identity,
            start.deployment.target,
            time.monotonic(),
            heartbeat=settings.heartbeat,
            grace=settings.grace,
            # Small fetches keep a capped transfer smooth.
            fetch_bytes=min(ranges.CHUNK_BYTES, max(1, (settings.max_rate or 1 << 40) // 20)),
            on_event=self._record,
        )
        self.replacer = Replacer(settings, journal, start, self.fleet, self._on_decision)
        self.links = Links(self.fleet, lambda: self.replacer.library, settings.max_rate)
        self.refused_messages = self.reported_requests = 0
        self._refusals: dict[str, float] = {}
        self._changed, self._disconnected = asyncio.Event(), asyncio.Event()
        self._calls: set[asyncio.Task[None]] = set()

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
            for call in self._calls:
                call.cancel()

    async def _listen(self, socket: zmq.asyncio.Socket) -> None:
        async for peer, body in self.gate.receive(socket):
            seat = self.links.seat_of.get(peer.route) if socket is self.gate.remote else None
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
            self._on_call(peer, message)
        elif isinstance(message, Report):
            self._on_report(peer, seat, message)
        elif seat is None:
            peer.send(Ack(0, None, self.settings.heartbeat))
        elif isinstance(message, Fetch):
            self.links.on_fetch(seat, message)
        else:
            self.links.on_answer(seat, message)

    def _on_report(self, peer: Peer, known_seat: int | None, report: Report) -> None:
        seat = self.fleet.by_name.get(report.name)
        if peer.key_name not in (None, report.name):
            self._refuse(peer, f"the key of {peer.key_name} cannot act as {report.name}")
        elif peer.socket is self.gate.local or known_seat not in (None, seat and seat.number):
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
                    self._record("problem", seat.name, report.problem)
                if answer or not seat.is_ready or report.step != (previous and previous.step):
                    self._changed.set()

    def _refuse(self, peer: Peer, reason: str) -> None:
        self.refused_messages += 1
        if reason not in self._refusals and len(self._refusals) < _REFUSALS_KEPT:
            self._record("refused", None, reason)
        if reason in self._refusals or len(self._refusals) < _REFUSALS_KEPT:
            self._refusals[reason] = time.monotonic()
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
                self._record("converged", None, f"epoch {self.fleet.target.epoch}")
            self._refusals = {why: at for why, at in self._refusals.items() if at > now - 30}
            # A tick looks at every seat, so a big fleet's ticks are spaced out.
            await asyncio.sleep(max(0.002, min(0.2, 2 * (time.monotonic() - now))))

    def _record(self, kind: str, agent: str | None, detail: str) -> None:
        self.events.append(Event(self.events[-1].serial + 1 if self.events else 1, time.time(), kind, agent, detail))
        level = {"online": logging.DEBUG, "kept": logging.DEBUG, "replaced": logging.INFO, "converged": logging.INFO}
        log.log(
            level.get(kind, logging.WARNING), "%s", " ".join(filter(None, [agent, kind + ":" * bool(detail), detail]))
        )

    def _on_decision(self, decision: Decision) -> None:
        self._record("replaced" if decision.replaced else "kept", None, f"epoch {decision.epoch}, {decision.reason}")
        self._changed.set()

    def _on_call(self, peer: Peer, call: Call) -> None:
        may_look = peer.key_name is None and isinstance(call.request, control.GetStatus)
        if not (peer.is_operator or may_look):
            self.refused_messages += 1
            why = "Only an operator may do that. Use --state on the controller's host, or an operator's --keys."
            peer.send(Reply(call.id, error=why, bad_input=True))
        elif len(self._calls) >= _OPEN_CALLS:
            peer.send(Reply(call.id, error="The controller has too many open requests. Try again."))
        else:
            task = asyncio.create_task(self._reply(peer, call))
            self._calls.add(task)
            task.add_done_callback(self._calls.discard)

    async def _reply(self, peer: Peer, call: Call) -> None:
        try:
            result = codec.encode(await self._answer(call.request))
            if len(result) > codec.MAX_MESSAGE_BYTES - 1000:
                raise InputError(f"The answer is over the limit of {codec.MAX_MESSAGE_BYTES >> 20} MiB. Ask for less.")
            reply = Reply(call.id, result)
        except (InputError, FleetError) as error:
            reply = Reply(call.id, error=str(error), bad_input=isinstance(error, InputError))
        except Exception as error:
            log.exception("a request failed")
            reply = Reply(call.id, error=f"The controller failed on this request: {error!r}. See its log.")
        peer.send(reply)

    async def _answer(self, request: control.Request) -> Any:
        replacer = self.replacer
        match request:
            case control.GetStatus():
                return self._status()
            case control.GetOverview():
                weights, held = (replacer.demand.estimator.estimate().weights, [s.held for s in self.fleet.seats])
                return await asyncio.to_thread(views.overview, replacer, weights, held)
            case control.GetEvents(after):
                return [event for event in self.events if event.serial > after]
            case control.GetHoldings():
                return views.holdings(replacer)
            case control.GetPlacement(names):
                return views.placement(replacer, names)
            case control.Update():
                return await replacer.offer(request)
            case control.Observe(names, sync):
                known = replacer.demand.observe(names)
                self.reported_requests += known
                if sync:
                    await replacer.save_observed()
                    replacer.wake.set()
                return known
            case control.Verify(repair):
                return await verification.verify(self.links, replacer.library, repair)
            case control.Draw(seed, number):
                weights, random = (replacer.demand.estimator.estimate().weights, np.random.default_rng([seed, number]))
                files = random.choice(len(weights), self.settings.network.users, p=weights / weights.sum())
                return [replacer.library.names[file] for file in files.tolist()]
            case control.Locate(names):
                return views.locate(replacer, names)
            case control.Read(spans):
                return await self._read(spans)
            case control.Radiate(orders):
                return dict(zip(orders, await asyncio.gather(*map(self._radiate, orders.items())), strict=True))
            case control.Impair(agent, delay, cut):
                if agent not in self.fleet.by_name:
                    raise InputError(f"This fleet has no agent named {agent}.")
                link = self.links.all[self.fleet.by_name[agent].number]
                link.delay, link.cut = delay, cut
                return None

    async def _read(self, spans: list[ranges.Span]) -> list[bytes]:
        library = self.replacer.library
        if sum(abs(stop - start) for _, start, stop in spans) > _READ_BYTES:
            raise InputError(f"Read at most {_READ_BYTES >> 20} MiB at once.")
        pieces = await asyncio.to_thread(library.read, spans)
        if len(pieces) < len(spans):
            raise FleetError(" ".join(library.problems()) or "The library has no such bytes.")
        return [piece.content for piece in pieces]

    async def _radiate(self, order: tuple[int, Transmit]) -> Signal:
        seat, transmit = order
        answer = None
        if 0 <= seat < len(self.fleet.seats):
            answer = await self.links.ask(seat, partial(_numbered, transmit), _SIGNAL_SECONDS)
        return answer if isinstance(answer, Signal) else Signal(0, b"", "it is offline or did not answer")

    def _status(self) -> Status:
        fleet, replacer = self.fleet, self.replacer
        agents = [views.agent_status(seat, fleet.target.default_capacity) for seat in fleet.seats]
        problems = [*filter(None, [replacer.problem]), *replacer.library.problems()]
        if fleet.adopting_since is not None:
            problems.append("The journal is new or behind, so it waits to hear what every agent holds.")
        planning = replacer.is_planning
        return Status(
            epoch=fleet.target.epoch,
            converged=fleet.converged and not planning,
            agents=agents,
            problems=problems + [f"Refused: {reason}" for reason in self._refusals],
            plan=replacer.deployment.plan,
            decision=replacer.journal.decisions[-1],
            planning=planning,
            moved_bytes=replacer.deployment.moved_bytes,
            missing_bytes=sum(agent.missing_bytes for agent in agents if agent.state != "out"),
            served_bytes=self.links.served_bytes,
            reported_requests=self.reported_requests,
            refused_messages=self.refused_messages
            + self.gate.strangers
            + sum(seat.report.bad_messages for seat in fleet.seats if seat.report) % (1 << 62),
            network=vars(self.settings.network),
            address=self.gate.address,
            pid=os.getpid(),
        )


def _numbered(order: Transmit, number: int) -> Transmit:
    return replace(order, id=number)
