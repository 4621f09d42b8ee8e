"""Answers operators' calls."""

import asyncio
import logging
import os
from functools import partial
from typing import Any, TypeAlias, assert_never

import numpy as np
from msgspec.structs import replace

from controller.popularity.names import unknown_names_warning
from controller.replacement.loop import JOURNAL_WAS_MISSING
from controller.schemes.registry import MERGED
from controller.server import backups, health, verification, views
from controller.server.admission import Admission, Peer
from controller.server.connections import Connections
from controller.server.events import EventLog
from controller.server.historian import Historian
from controller.server.loop_runner import LoopRunner
from controller.server.rounds import Rounds
from controller.settings import Settings
from protocol import codec, control, ranges
from protocol.control import Call, Reply
from protocol.errors import FleetError, InputError, release_frames
from protocol.host.logs import Throttle
from protocol.host.process import to_thread_uninterrupted
from protocol.messages import Ack, Signal, Transmit, TransmitCoded, agent_name, tx_number
from protocol.results import SERVES_ROUNDS, Status

log = logging.getLogger("cachecast.controller")

_OPEN_CALLS = 256
_SIGNAL_SECONDS = 60
_READ_BYTES = 32 << 20
# Sums of what agents report must still fit a message's integers.
_COUNTER_WRAP = 1 << 62


_OfDelivery: TypeAlias = control.Serve | control.Advise | control.Draw | control.Locate | control.Read | control.Radiate
_Look: TypeAlias = (
    control.GetStatus
    | control.GetOverview
    | control.Search
    | control.GetHistory
    | control.Backup
    | control.GetEvents
    | control.GetTopology
    | control.GetHoldings
    | control.GetPlacement
    | control.Where
)


class Operations:
    def __init__(
        self, admission: Admission, runner: LoopRunner, connections: Connections, events: EventLog, historian: Historian
    ) -> None:
        self._historian = historian
        self._backup = b""
        self.admission = admission
        self.runner = runner
        self.connections = connections
        self.events = events
        self.fleet = runner.loop.fleet
        self._unknown_requests = Throttle()
        self._rounds = Rounds(runner.loop)
        self.reported_requests = 0
        self._calls: set[asyncio.Task[None]] = set()

    @property
    def settings(self) -> Settings:
        return self.runner.loop.settings

    def cancel(self) -> None:
        for call in self._calls:
            call.cancel()

    def on_call(self, peer: Peer, call: Call) -> None:
        may_look = peer.key_name is None and isinstance(call.request, control.GetStatus)
        if not (peer.is_operator or may_look):
            self.events.refused += 1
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
            release_frames(error)
        except Exception as error:
            log.exception("a request failed")
            reply = Reply(call.id, error=f"The controller failed on this request: {error!r}. See its log.")
            release_frames(error)
        peer.send(reply)

    async def _answer(self, request: control.Request) -> Any:
        match request:
            case control.Update() | control.PinPlan() | control.PinFiles() | control.Unpin() | control.Drain():
                return await self.runner.request(request)
            case control.Add() | control.Retire() | control.Tune():
                return await self.runner.request(request)
            case control.Observe():
                return await self._observe(request)
            case control.Verify(repair):
                return await verification.verify(
                    self.connections, self.runner.library, self.settings.min_copies, repair
                )
            case control.Impair():
                return self._impair(request)
            case (
                control.Serve()
                | control.Advise()
                | control.Draw()
                | control.Locate()
                | control.Read()
                | control.Radiate()
            ):
                return await self._serve_delivery(request)
            case _:
                return await self._show(request)

    async def _show(self, request: _Look) -> Any:
        loop = self.runner.loop
        journal = self.runner.journal
        match request:
            case control.GetStatus():
                return self._status()
            case control.GetOverview():
                weights = loop.demand.estimator.estimate().weights
                held = [tx.held if tx.online else {} for tx in self.fleet.members]
                return await asyncio.to_thread(views.overview, loop, weights, held, journal.decisions)
            case control.Search(text, most):
                weights = loop.demand.estimator.estimate().weights
                return await asyncio.to_thread(views.search, loop.catalog, weights, text, most)
            case control.GetHistory():
                await self._save_history()
                return await to_thread_uninterrupted(partial(journal.history, request))
            case control.Backup(offset):
                return await self._part_of_backup(offset)
            case control.GetEvents(after, latest):
                self.events.note_convergence(self.fleet)
                return [event for event in self.events.recent if event.serial > after][-latest:]
            case control.GetTopology():
                return self.settings.topology
            case control.GetHoldings():
                return views.holdings(loop)
            case control.GetPlacement(names, merged):
                placed = await self._rounds.placement_under(MERGED) if merged else self._rounds.placement
                return views.placement(loop.catalog, placed, names)
            case control.Where(names):
                return views.whereabouts(loop, names)
            case _:
                assert_never(request)

    async def _serve_delivery(self, request: _OfDelivery) -> Any:
        loop = self.runner.loop
        match request:
            case control.Serve(names):
                return await self._rounds.serve(names)
            case control.Advise(rounds):
                return await self._rounds.advise(rounds)
            case control.Draw(seed, number):
                weights = loop.demand.estimator.estimate().weights
                random = np.random.default_rng([seed, number])
                files = random.choice(len(weights), self.settings.network.users, p=weights / weights.sum())
                return [loop.catalog.names[file] for file in files.tolist()]
            case control.Locate(names):
                return views.locate(loop, self._rounds.placement, names)
            case control.Read(spans):
                return await self._read(spans)
            case control.Radiate(orders):
                return dict(zip(orders, await asyncio.gather(*map(self._radiate, orders.items())), strict=True))

    def _impair(self, request: control.Impair) -> None:
        connection = self.connections.all[tx_number(request.agent, len(self.connections.all))]
        was_cut = connection.cut
        connection.delay = request.delay
        connection.cut = request.cut
        if was_cut and not request.cut and connection.peer:
            connection.peer.send(Ack(0, None, self.settings.heartbeat))

    async def _save_history(self) -> None:
        self.events.note_convergence(self.fleet)
        await self._historian.save(everything=True)

    async def _part_of_backup(self, offset: int) -> bytes:
        if not offset:
            await self.runner.observe([], sync=True)
            await self._save_history()
            self._backup = await to_thread_uninterrupted(partial(backups.backup_of, self.runner.journal))
        part = self._backup[offset : offset + _READ_BYTES]
        if not part:
            self._backup = b""
        return part

    async def _observe(self, report: control.Observe) -> control.Observation | int:
        seen = await self.runner.observe(report.names, report.sync)
        self.reported_requests += seen.known
        if count := self._unknown_requests.add(len(report.names) - seen.known):
            log.warning("%s", unknown_names_warning(seen.unknown_examples, count, "request(s)"))
        return seen if report.explain else seen.known

    async def _read(self, spans: list[ranges.Span]) -> list[bytes]:
        library = self.runner.library
        if sum(abs(stop - start) for _, start, stop in spans) > _READ_BYTES:
            raise InputError(f"Read at most {_READ_BYTES >> 20} MiB at once.")
        pieces = await asyncio.to_thread(library.read, spans)
        if len(pieces) < len(spans):
            raise FleetError(" ".join(library.problems()) or "The library has no such bytes.")
        return [bytes(piece.content) for piece in pieces]

    async def _radiate(self, order: tuple[int, Transmit | TransmitCoded]) -> Signal:
        tx, transmit = order
        answer = None
        if 0 <= tx < len(self.fleet.transmitters):
            answer = await self.connections.ask(tx, partial(_numbered, transmit), _SIGNAL_SECONDS)
        return answer if isinstance(answer, Signal) else Signal(0, memoryview(b""), "it is offline or did not answer")

    def _status(self) -> Status:
        fleet = self.fleet
        loop = self.runner.loop
        self.events.note_convergence(fleet)
        smallest_file = int(loop.catalog.sizes.min())
        agents = [
            views.agent_status(tx, fleet.target.default_capacity, health.trouble_of(tx, loop, smallest_file))
            for tx in fleet.members
        ]
        plan = loop.deployment.plan
        if loop.is_uninformed:
            plan = replace(plan, notes=[JOURNAL_WAS_MISSING, *plan.notes])
        problems = self.runner.library.problems() + views.problems(loop)
        planning = loop.is_planning
        refused_by_agents = sum(tx.report.bad_messages for tx in fleet.transmitters if tx.report) % _COUNTER_WRAP
        return Status(
            epoch=fleet.target.epoch,
            converged=fleet.converged and not planning,
            agents=agents,
            problems=problems + [f"Refused: {reason}" for reason in self.events.refusals()],
            plan=plan,
            decision=self.runner.journal.decisions[-1],
            planning=planning,
            moved_bytes=loop.deployment.moved_bytes,
            missing_bytes=sum(agent.missing_bytes for agent in agents if agent.state != "out"),
            served_bytes=self.connections.served_bytes,
            reported_requests=self.reported_requests,
            refused_messages=self.events.refused + self.admission.strangers + refused_by_agents,
            network=vars(self.settings.network) | {"transmitters": len(self.settings.members.numbers)},
            address=self.admission.address,
            pid=os.getpid(),
            least_copies=fleet.coverage.least(),
            pinned=fleet.target.pinned,
            drained=list(map(agent_name, fleet.target.drained)),
            pinned_since=fleet.target.pinned_since,
            table_serial=loop.notes.table_serial,
            origin_bytes=sum(tx.origin_bytes for tx in fleet.transmitters) % _COUNTER_WRAP,
            features=[SERVES_ROUNDS],
            has_topology=self.settings.topology is not None,
            health=health.health_of(loop, agents, problems, fleet.converged and not planning),
            arrived_bytes=max(0, loop.deployment.moved_bytes - sum(agent.missing_bytes for agent in agents)),
            slots=self.settings.members.slots,
            tuning=self.settings.tuning,
            first_serial=self.events.first_serial,
        )


def _numbered(order: Transmit | TransmitCoded, number: int) -> Transmit | TransmitCoded:
    return replace(order, id=number)
