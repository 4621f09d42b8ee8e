"""Gets the bytes of misses to the agents that are to send them."""

import asyncio
from collections.abc import Callable

from controller.server.connections import Connections
from controller.server.library import Library
from protocol import ranges
from protocol.control import FetchMisses, ForgetMisses
from protocol.messages import MISS, NO_ANSWER, OFFLINE, ORIGIN, Carry, Forget
from protocol.ranges import Span

# Small messages keep a slow link open for heartbeats' answers.
_BYTES_A_MESSAGE = 1 << 20
_CANNOT_FETCH = "it cannot fetch misses"


class Misses:
    def __init__(self, connections: Connections, library: Callable[[], Library]) -> None:
        self._connections = connections
        self._library = library
        self.fetched_bytes = 0

    async def fetch(self, command: FetchMisses, patience: float) -> list[str]:
        """Why each miss could not be fetched, or nothing. Agents work at once, each on its misses in turn."""
        problems = [""] * len(command.misses)

        async def work(tx: int) -> None:
            is_silent = False
            for at, (fetcher, span) in enumerate(command.misses):
                if fetcher == tx:
                    problems[at] = NO_ANSWER if is_silent else await self._fetch(tx, span, command.token, patience)
                    is_silent = problems[at] == NO_ANSWER

        await asyncio.gather(*map(work, dict.fromkeys(tx for tx, _ in command.misses)))
        return problems

    def forget(self, command: ForgetMisses) -> None:
        for tx in command.transmitters:
            if MISS in self._features_of(tx):
                self._connections.send(tx, Forget(command.token))

    def _features_of(self, tx: int) -> list[str]:
        transmitters = self._connections.fleet.transmitters
        report = transmitters[tx].report if tx < len(transmitters) and transmitters[tx].online else None
        return report.features if report else []

    async def _fetch(self, tx: int, wanted: Span, token: str, patience: float) -> str:
        for spans in ranges.batches([wanted], _BYTES_A_MESSAGE):
            if MISS not in self._features_of(tx):
                return _CANNOT_FETCH if self._features_of(tx) else OFFLINE
            order = await asyncio.to_thread(self._order_for, spans, token, ORIGIN in self._features_of(tx))
            if order is None:
                return " ".join(self._library().problems()) or "the library has no such bytes"
            if problem := (await self._connections.signal(tx, order, patience)).problem:
                return problem
            self.fetched_bytes += sum(stop - start for _, start, stop in spans)
        return ""

    def _order_for(self, spans: list[Span], token: str, has_origin: bool) -> Carry | None:
        """The order that brings an agent these bytes.

        Only a whole chunk has a hash that an agent can check, so any part of one comes from here.
        """
        library = self._library()
        sources = [source for source in (library.sources(spans) or () if has_origin else ()) if source.is_whole_chunk]
        rest = [span for span in spans if span not in {source.span for source in sources}]
        pieces = library.read(rest)
        return Carry(token=token, pieces=pieces, sources=sources) if len(pieces) == len(rest) else None
