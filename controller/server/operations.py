"""Answers operators' calls, with one handler for each command."""

import asyncio
import math
from functools import partial, singledispatchmethod
from typing import Any

import numpy as np
from msgspec.structs import replace

from controller.evaluation import advice
from controller.network import fields_of
from controller.popularity.names import unknown_names_warning
from controller.popularity.table import draw_files
from controller.replacement.loop import JOURNAL_WAS_MISSING
from controller.schemes.registry import MERGED
from controller.server import backups, cache_reads, health, verification, views
from controller.server.admission import Admission, Peer
from controller.server.connections import Connections
from controller.server.events import EventLog
from controller.server.followers import Followers
from controller.server.historian import Historian
from controller.server.loop_runner import LoopRunner
from controller.server.misses import Misses
from controller.server.origin_bytes import OriginBytes
from controller.server.rounds import Rounds
from controller.settings import Settings
from protocol import codec, control, ranges
from protocol.array_types import FloatArray
from protocol.control import Call, Reply
from protocol.errors import FleetError, InputError, release_frames
from protocol.host import clock
from protocol.host.logs import MemberLogger, Throttle
from protocol.host.process import own_pid, to_thread_uninterrupted
from protocol.messages import Ack, Signal, agent_name, tx_number
from protocol.results import (
    PINS_HOLDERS,
    SERVES_ROUNDS,
    SERVES_SEGMENTS,
    Decision,
    Event,
    History,
    Status,
    Verdict,
    Whereabouts,
)

log = MemberLogger("cachecast.controller")

_GATEWAY_SILENCE_SECONDS = 5

_OPEN_CALLS = 256
_BACKUPS_AT_ONCE = 8
_SIGNAL_SECONDS = 60
# Agents get this share of a caller's time-out, so that a silent one is named before the caller blames the controller.
_SHARE_FOR_AGENTS = 0.5
_READ_BYTES = 32 << 20
# Sums of what agents report must still fit a message's integers.
_COUNTER_WRAP = 1 << 62


class Operations:
    def __init__(
        self, admission: Admission, runner: LoopRunner, connections: Connections, events: EventLog, historian: Historian
    ) -> None:
        self._historian = historian
        # By token, those that are being read.
        self._backups: dict[str, bytes] = {}
        self.admission = admission
        self.runner = runner
        self.connections = connections
        self.events = events
        self.fleet = runner.loop.fleet
        self._unknown_requests = Throttle()
        self._rounds = Rounds(runner.loop)
        self._misses = Misses(connections, lambda: runner.library)
        self.verifier = verification.Verifier(connections, runner)
        self.reported_requests = 0
        self.origin_bytes = OriginBytes(self.settings.state)
        self.followers = Followers(lambda: self._status() if self.fleet.has_called_the_roll else None, events)
        self._calls: set[asyncio.Task[None]] = set()
        # By address, each gateway's latest report and its time.
        self._gateways: dict[str, tuple[control.GatewayFigures, float]] = {}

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
        patience = math.inf if call.timeout is None else call.timeout * _SHARE_FOR_AGENTS
        try:
            result = codec.encode(await self._answer(call.request, patience))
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
        self.followers.note("an operator's request")
        peer.send(reply)

    @singledispatchmethod
    async def _answer(self, command: object, patience: float) -> Any:
        """The answer to a command. `patience` is the seconds for which agents may be waited for."""
        raise NotImplementedError(f"{type(command).__name__} has no handler")

    # Changes.

    @_answer.register
    async def _steer(self, command: control.Steer, _: float) -> Decision:
        return await self.runner.request(command)

    @_answer.register
    async def _add(self, command: control.Add, _: float) -> Decision:
        allowed = self.admission.allowed
        name = agent_name(self.settings.members.slots)
        # A key that the folder has is not journalled too, so that taking it out of the folder revokes it.
        is_in_folder = allowed and command.key and allowed.is_in_folder(command.key.encode(), name)
        return await self.runner.request(replace(command, key=None) if is_in_folder else command)

    @_answer.register
    async def _observe(self, command: control.Observe, _: float) -> control.Observation | int:
        seen = await self.runner.observe(command.names, command.sync)
        self.reported_requests += seen.known
        if count := self._unknown_requests.add(len(command.names) - seen.known):
            log.warning("%s", unknown_names_warning(seen.unknown_examples, count, "request(s)"))
        return seen if command.explain else seen.known

    @_answer.register
    async def _verify(self, command: control.Verify, patience: float) -> Verdict:
        return await self.verifier.verify(repair=command.repair, patience=patience)

    @_answer.register
    async def _impair(self, command: control.Impair, _: float) -> None:
        connection = self.connections.all[tx_number(command.agent, len(self.connections.all))]
        was_cut = connection.cut
        connection.delay = command.delay
        connection.cut = command.cut
        if was_cut and not command.cut and connection.peer:
            connection.peer.send(Ack(0, None, self.settings.heartbeat))

    # The present.

    @_answer.register
    async def _get_status(self, command: control.GetStatus, _: float) -> Status:
        return self._status()

    @_answer.register
    async def _follow(self, command: control.Follow, _: float) -> list[control.StatusChange]:
        return await self.followers.answer(command)

    @_answer.register
    async def _get_overview(self, command: control.GetOverview, _: float) -> control.Overview:
        held = [tx.held if tx.online else {} for tx in self.fleet.members]
        decisions = self.runner.journal.decisions
        return await asyncio.to_thread(views.overview, self.runner.loop, self._weights(), held, decisions)

    @_answer.register
    async def _search(self, command: control.Search, _: float) -> list[str]:
        catalog = self.runner.loop.catalog
        return await asyncio.to_thread(views.search, catalog, self._weights(), command.text, command.most)

    @_answer.register
    async def _report_gateway(self, command: control.ReportGateway, _: float) -> None:
        self._forget_silent_gateways()
        self._gateways[command.figures.url] = command.figures, clock.now()

    @_answer.register
    async def _get_gateways(self, command: control.GetGateways, _: float) -> list[control.GatewayFigures]:
        self._forget_silent_gateways()
        return [figures for figures, _ in self._gateways.values()]

    def _forget_silent_gateways(self) -> None:
        since = clock.now() - _GATEWAY_SILENCE_SECONDS
        self._gateways = {url: report for url, report in self._gateways.items() if report[1] > since}

    @_answer.register
    async def _get_topology(self, command: control.GetTopology, _: float) -> control.TopologyRecord | None:
        return self.settings.topology

    @_answer.register
    async def _get_holdings(self, command: control.GetHoldings, _: float) -> dict[str, dict[str, ranges.Ranges]]:
        return views.holdings(self.runner.loop)

    @_answer.register
    async def _get_placement(self, command: control.GetPlacement, _: float) -> tuple[list[int], tuple[float, ...]]:
        placed = await self._rounds.placement_under(MERGED) if command.merged else self._rounds.placement
        return views.placement(self.runner.loop.catalog, placed, command.names)

    @_answer.register
    async def _where(self, command: control.Where, _: float) -> list[Whereabouts]:
        return views.whereabouts(self.runner.loop, command.names)

    # The past.

    @_answer.register
    async def _get_events(self, command: control.GetEvents, _: float) -> list[Event]:
        self.events.note_convergence(self.fleet)
        return [event for event in self.events.recent if event.serial > command.after][-command.latest :]

    @_answer.register
    async def _get_history(self, command: control.GetHistory, _: float) -> History:
        await self._save_history()
        return await to_thread_uninterrupted(partial(self.runner.journal.history, command))

    @_answer.register
    async def _backup(self, command: control.Backup, _: float) -> bytes:
        token = command.token
        if not command.offset:
            await self.runner.observe([], sync=True)
            await self._save_history()
            self._backups[token] = await to_thread_uninterrupted(partial(backups.backup_of, self.runner.journal))
            if len(self._backups) > _BACKUPS_AT_ONCE:
                del self._backups[next(iter(self._backups))]
        part = self._backups.get(token, b"")[command.offset : command.offset + _READ_BYTES]
        if len(part) < _READ_BYTES:
            self._backups.pop(token, None)
        return part

    # Deliveries.

    @_answer.register
    async def _serve(self, command: control.Serve, _: float) -> control.Served:
        return await self._rounds.serve(command)

    @_answer.register
    async def _get_held(self, command: control.GetHeld, _: float) -> control.Held:
        return self._rounds.held(command.names)

    @_answer.register
    async def _advise(self, command: control.Advise, _: float) -> list[str]:
        return await self._rounds.advise(command.rounds)

    @_answer.register
    async def _draw(self, command: control.Draw, _: float) -> list[str]:
        random = np.random.default_rng([command.seed, command.round])
        files = draw_files(self._weights(), self.settings.network.users, random)
        return [self.runner.loop.catalog.names[file] for file in files.tolist()]

    @_answer.register
    async def _locate(self, command: control.Locate, _: float) -> list[control.Location]:
        return views.locate(self.runner.loop, self._rounds.placement, command.names)

    @_answer.register
    async def _read(self, command: control.Read, patience: float) -> list[memoryview]:
        """The library's bytes, or the caches' where a file has been edited since."""
        library = self.runner.library
        spans = command.spans
        patience = min(patience, _SIGNAL_SECONDS)
        if sum(abs(stop - start) for _, start, stop in spans) > _READ_BYTES:
            raise InputError(f"Read at most {_READ_BYTES >> 20} MiB at once.")
        contents = {piece.span: piece.content for piece in await asyncio.to_thread(library.read, spans)}
        for span in spans:
            content = contents.get(span) or await cache_reads.read(self.connections, library.catalog, span, patience)
            if not content:
                raise FleetError(" ".join(library.problems()) or "The library has no such bytes.")
            contents[span] = memoryview(content)
        return [contents[span] for span in spans]

    @_answer.register
    async def _radiate(self, command: control.Radiate, patience: float) -> dict[int, Signal]:
        patience = min(patience, _SIGNAL_SECONDS)
        signals = (self.connections.signal(tx, order, patience) for tx, order in command.orders.items())
        return dict(zip(command.orders, await asyncio.gather(*signals), strict=True))

    @_answer.register
    async def _fetch_misses(self, command: control.FetchMisses, patience: float) -> list[str]:
        if not self.settings.allows_misses:
            raise InputError("This fleet fetches no misses. Start it with --min-copies 0.")
        return await self._misses.fetch(command, min(patience, _SIGNAL_SECONDS))

    @_answer.register
    async def _forget_misses(self, command: control.ForgetMisses, _: float) -> None:
        self._misses.forget(command)

    def _weights(self) -> FloatArray:
        return self.runner.loop.demand.estimator.estimate().weights

    async def _save_history(self) -> None:
        self.events.note_convergence(self.fleet)
        await self._historian.save(everything=True)

    def _status(self) -> Status:
        fleet = self.fleet
        loop = self.runner.loop
        self.events.note_convergence(fleet)
        damage = self.verifier.damage
        agents = [
            views.agent_status(tx, fleet.target.default_capacity, health.trouble_of(tx, loop, damage.get(tx.number)))
            for tx in fleet.members
        ]
        plan = loop.deployment.plan
        if loop.is_uninformed:
            plan = replace(plan, notes=[JOURNAL_WAS_MISSING, *plan.notes])
        if loop.has_viewers and (warnings := advice.on_viewers(plan.boundaries, plan.copies, plan.cached)):
            plan = replace(plan, notes=plan.notes + warnings, suggestions=plan.suggestions + warnings)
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
            network=fields_of(self.settings.network) | {"transmitters": len(self.settings.members.numbers)},
            address=self.admission.address,
            pid=own_pid(),
            least_copies=fleet.coverage.least() if len(fleet.target.cached) == len(fleet.target.assignment) else 0,
            min_copies=self.settings.min_copies,
            backhaul=self.settings.miss_rate,
            hit_ratio=views.hit_ratio(loop, self._rounds.placement),
            backhaul_bytes=self._misses.fetched_bytes,
            pinned=fleet.target.pinned,
            drained=list(map(agent_name, fleet.target.drained)),
            pinned_since=fleet.target.pinned_since,
            table_serial=loop.notes.table_serial,
            origin_bytes=self.origin_bytes.saved_total(),
            features=[SERVES_ROUNDS, SERVES_SEGMENTS, PINS_HOLDERS],
            has_topology=self.settings.topology is not None,
            health=health.health_of(loop, agents, problems, fleet.converged and not planning),
            arrived_bytes=max(0, loop.deployment.moved_bytes - sum(agent.missing_bytes for agent in agents)),
            slots=self.settings.members.slots,
            tuning=self.settings.tuning,
            first_serial=self.events.first_serial,
            snr_db=self.settings.topology.snr_db if self.settings.topology else self.settings.snr_db,
            power_shares=self.settings.network.transmitters,
        )
