"""The connections to agents: sending to them, asking them, and serving their fetches."""

import asyncio
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from controller.fleet.state import FleetState
from controller.server.admission import Peer
from controller.server.library import Library
from protocol.host import clock
from protocol.host.process import wait_for_event
from protocol.messages import (
    FETCH_WINDOW,
    NO_ANSWER,
    OFFLINE,
    Carry,
    Data,
    Directions,
    Fetch,
    Findings,
    Signal,
    ToAgent,
    Transmit,
    TransmitCoded,
)
from protocol.ranges import CHUNK_BYTES

_DELAYED_MESSAGES = 4 * FETCH_WINDOW
_BYTES_A_TRIP = 4 << 20
# A capped transfer may make up for this much time in which it was late.
_RATE_SLACK_SECONDS = 0.02
# Agents of older releases drop a question in silence once eight jobs are waiting, so the rest wait here.
_OPEN_QUESTIONS = 4
_LOOK_AGAIN_SECONDS = 0.1


@dataclass
class AgentConnection:
    peer: Peer | None = None
    fetches: dict[int, Fetch] = field(default_factory=dict)
    questions: dict[int, asyncio.Future[Findings | Signal]] = field(default_factory=dict)
    turns: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_OPEN_QUESTIONS))
    # Emulated faults, and the messages that the delay is holding.
    delay: float = 0.0
    cut: bool = False
    delayed: int = 0


class Connections:
    """Memory is bounded: an agent has one window of fetches waiting, and one queue in its socket."""

    def __init__(self, fleet: FleetState, library: Callable[[], Library], max_rate: Callable[[], float | None]) -> None:
        self.fleet = fleet
        self._library = library
        self._max_rate = max_rate
        self.all = [AgentConnection() for _ in fleet.transmitters]
        self.tx_of: dict[bytes, int] = {}
        self.served_bytes = 0
        self._paid_until = 0.0
        self.rate_changed = asyncio.Event()
        # A transmitter is in line whenever it has a fetch waiting.
        self._line: asyncio.Queue[int] = asyncio.Queue()
        self._in_line: set[int] = set()
        self._ids = itertools.count(1)

    def grow(self) -> None:
        self.all += [AgentConnection() for _ in self.fleet.transmitters[len(self.all) :]]

    @property
    def paced(self) -> set[int]:
        """The agents whose fetches wait for the rate limit."""
        return self._in_line if self._max_rate() else set()

    def attach(self, tx: int, peer: Peer) -> None:
        connection = self.all[tx]
        if connection.peer != peer:
            if connection.peer:
                self.tx_of.pop(connection.peer.route, None)
            connection.peer = peer
            self.tx_of[peer.route] = tx
            connection.fetches.clear()

    def send(self, tx: int, message: ToAgent) -> None:
        connection = self.all[tx]
        if connection.cut or connection.delayed >= _DELAYED_MESSAGES:
            return
        connection.delayed += 1
        if connection.delay:
            asyncio.get_running_loop().call_later(connection.delay, self._send_now, tx, message)
        else:
            self._send_now(tx, message)

    def _send_now(self, tx: int, message: ToAgent) -> None:
        connection = self.all[tx]
        connection.delayed -= 1
        if connection.peer and not connection.peer.send(message):
            self.tx_of.pop(connection.peer.route, None)
            connection.peer = None
            connection.fetches.clear()
            # Its absence counts from here, and not from its last heartbeat.
            self.fleet.on_heard(tx, clock.now())
            self.fleet.on_lost(tx)

    async def ask(self, tx: int, question: Callable[[int], ToAgent], patience: float) -> Findings | Signal | None:
        """The agent's answer, or None if it goes offline or takes over `patience` seconds."""
        deadline = clock.now() + patience
        async with self.all[tx].turns:
            return await self._ask_now(tx, question, deadline)

    async def signal(self, tx: int, order: Transmit | TransmitCoded | Carry, patience: float) -> Signal:
        """What the agent sends for this order, or a signal that says why there is nothing."""
        if not 0 <= tx < len(self.all):
            return Signal(0, memoryview(b""), "there is no such agent")
        answer = await self.ask(tx, lambda number: replace(order, id=number), patience)
        if isinstance(answer, Signal):
            return answer
        transmitter = self.fleet.transmitters[tx]
        if not transmitter.online:
            return Signal(0, memoryview(b""), OFFLINE)
        # One that still reports is only behind a slow link, and is worth asking again.
        is_slow = transmitter.heard_at > clock.now() - patience / 2
        return Signal(0, memoryview(b""), "its link is too slow" if is_slow else NO_ANSWER)

    async def _ask_now(self, tx: int, question: Callable[[int], ToAgent], deadline: float) -> Findings | Signal | None:
        connection = self.all[tx]
        number = next(self._ids)
        ticket = self.fleet.transmitters[tx].ticket
        answer: asyncio.Future[Findings | Signal] = asyncio.get_running_loop().create_future()
        connection.questions[number] = answer

        def may_still_answer() -> bool:
            return 0 < ticket == self.fleet.transmitters[tx].ticket and clock.now() < deadline

        try:
            self.send(tx, question(number))
            while not answer.done() and may_still_answer():
                await asyncio.wait([answer], timeout=_LOOK_AGAIN_SECONDS)
        finally:
            del connection.questions[number]
        return answer.result() if answer.done() else None

    def on_answer(self, tx: int, answer: Findings | Signal) -> None:
        waiting = self.all[tx].questions.get(answer.id)
        if waiting and not waiting.done():
            waiting.set_result(answer)

    def on_fetch(self, tx: int, fetch: Fetch) -> None:
        fetches = self.all[tx].fetches
        # A full window, and one probe.
        if fetch.id not in fetches and len(fetches) > FETCH_WINDOW:
            del fetches[next(iter(fetches))]  # The agent has given up on its oldest.
        fetches[fetch.id] = fetch
        self._queue(tx)

    def _queue(self, tx: int) -> None:
        if self.all[tx].fetches and tx not in self._in_line:
            self._in_line.add(tx)
            self._line.put_nowait(tx)

    async def serve(self) -> None:
        """Answers one fetch for each agent in turn. Small ones share a trip to the thread that reads."""
        while True:
            await self._serve_turns(await self._next_in_line())

    async def _next_in_line(self) -> list[int]:
        txs = [await self._line.get()]
        asked = self._bytes_asked_by(txs[0])
        while asked < _BYTES_A_TRIP and not self._line.empty():
            txs.append(self._line.get_nowait())
            asked += self._bytes_asked_by(txs[-1])
        return txs

    def _oldest_fetch(self, tx: int) -> Fetch | None:
        return next(iter(self.all[tx].fetches.values()), None)

    def _bytes_asked_by(self, tx: int) -> int:
        fetch = self._oldest_fetch(tx)
        return sum(stop - start for _, start, stop in fetch.spans) if fetch and not fetch.direct else 0

    async def _serve_turns(self, txs: list[int]) -> None:
        turns = [(tx, self.all[tx].peer, fetch) for tx in txs if (fetch := self._oldest_fetch(tx))]
        library = self._library()
        answers = await asyncio.to_thread(lambda: [_answer(library, fetch) for _, _, fetch in turns])
        for (tx, peer, fetch), answer in zip(turns, answers, strict=True):
            await self._keep_to_rate(answer)
            if self.all[tx].peer is peer:
                self.all[tx].fetches.pop(fetch.id, None)
                self.served_bytes += _size_of(answer) if isinstance(answer, Data) else 0
                self.send(tx, answer)
        for tx in txs:
            self._in_line.discard(tx)
            self._queue(tx)

    async def _keep_to_rate(self, answer: Data | Directions) -> None:
        """Directions are paid for like data, so one limit holds for both sources."""
        if rate := self._max_rate():
            earliest = clock.now() - _RATE_SLACK_SECONDS
            self._paid_until = max(self._paid_until, earliest) + _size_of(answer) / rate
            await wait_for_event(self.rate_changed, self._paid_until - clock.now())
            if rate != self._max_rate():
                self._paid_until = 0.0


def _answer(library: Library, fetch: Fetch) -> Data | Directions:
    sources = library.sources(fetch.spans) if fetch.direct else None
    return Data(fetch.id, library.read(fetch.spans)) if sources is None else Directions(fetch.id, sources)


def _size_of(answer: Data | Directions) -> int:
    """The bytes that it puts on the network. The origin sends whole chunks."""
    if isinstance(answer, Data):
        return sum(len(piece.content) for piece in answer.pieces)
    return sum(min(CHUNK_BYTES, source.size - source.chunk_start) for source in answer.sources)
