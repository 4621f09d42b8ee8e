"""Answers operators' calls."""

import asyncio
import logging
import os
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from controller.replacement.loop import Replacer
from controller.server import verification, views
from controller.server.admission import Admission, Peer
from controller.server.events import EventLog
from controller.server.links import Links
from protocol import codec, control, ranges
from protocol.control import Call, Reply, Status
from protocol.errors import FleetError, InputError
from protocol.messages import Signal, Transmit

log = logging.getLogger("cachecast.controller")

_OPEN_CALLS = 256
_SIGNAL_SECONDS = 60
_READ_BYTES = 32 << 20


class Operations:
    def __init__(self, admission: Admission, replacer: Replacer, links: Links, events: EventLog) -> None:
        self.admission, self.replacer, self.links, self.events = admission, replacer, links, events
        self.settings, self.fleet = replacer.settings, replacer.fleet
        self.reported_requests = 0
        self._calls: set[asyncio.Task[None]] = set()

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
            reply = Reply(call.id, bytes(result))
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
                weights, held = replacer.demand.estimator.estimate().weights, [s.held for s in self.fleet.transmitters]
                return await asyncio.to_thread(views.overview, replacer, weights, held)
            case control.GetEvents(after):
                return [event for event in self.events.recent if event.serial > after]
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
                    await replacer.finish_report()
                return known
            case control.Verify(repair):
                return await verification.verify(self.links, replacer.library, repair)
            case control.Draw(seed, number):
                weights, random = replacer.demand.estimator.estimate().weights, np.random.default_rng([seed, number])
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
        return [bytes(piece.content) for piece in pieces]

    async def _radiate(self, order: tuple[int, Transmit]) -> Signal:
        tx, transmit = order
        answer = None
        if 0 <= tx < len(self.fleet.transmitters):
            answer = await self.links.ask(tx, partial(_numbered, transmit), _SIGNAL_SECONDS)
        return answer if isinstance(answer, Signal) else Signal(0, b"", "it is offline or did not answer")

    def _status(self) -> Status:
        fleet, replacer = self.fleet, self.replacer
        agents = [views.agent_status(tx, fleet.target.default_capacity) for tx in fleet.transmitters]
        problems = [*filter(None, [replacer.problem]), *replacer.library.problems()]
        if fleet.adopting_since is not None:
            problems.append("The journal is new or behind, so it waits to hear what every agent holds.")
        planning = replacer.is_planning
        refused_by_agents = sum(tx.report.bad_messages for tx in fleet.transmitters if tx.report) % (1 << 62)
        return Status(
            epoch=fleet.target.epoch,
            converged=fleet.converged and not planning,
            agents=agents,
            problems=problems + [f"Refused: {reason}" for reason in self.events.refusals()],
            plan=replacer.deployment.plan,
            decision=replacer.journal.decisions[-1],
            planning=planning,
            moved_bytes=replacer.deployment.moved_bytes,
            missing_bytes=sum(agent.missing_bytes for agent in agents if agent.state != "out"),
            served_bytes=self.links.served_bytes,
            reported_requests=self.reported_requests,
            refused_messages=self.events.refused + self.admission.strangers + refused_by_agents,
            network=vars(self.settings.network),
            address=self.admission.address,
            pid=os.getpid(),
        )


def _numbered(order: Transmit, number: int) -> Transmit:
    return replace(order, id=number)
