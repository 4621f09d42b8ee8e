"""Connections in memory, which behave as ZeroMQ's do: ordered, bounded, and lost with all that is on them."""

import asyncio
import contextlib
import itertools
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from functools import partial

import zmq

from cachecast.testbed.link import Backhaul, LinkQuality
from controller.server.admission import Admission
from controller.settings import Settings
from protocol import codec
from protocol.host import clock
from protocol.messages import Data, ToAgent
from protocol.port import Port

ADDRESS = "tcp://127.0.0.1:0"
_QUEUED_MESSAGES = 64
_RECONNECT_SECONDS = 0.05
# A message crosses a slow link in portions of this long, so that a change of the link soon takes effect.
_PORTION_SECONDS = 1.0
_PORTIONS_AT_MOST = 50
# ZeroMQ's greeting and its first command cross the link so many times, one after the other.
_HANDSHAKE_CROSSINGS = 4
_PERFECT = LinkQuality()

Body = bytes | memoryview


class MemoryPort(Port):
    def __init__(self, send: Callable[..., bool]) -> None:
        self._send = send
        self._inbox: asyncio.Queue[list[zmq.Frame]] = asyncio.Queue()

    def put(self, *frames: Body) -> None:
        self._inbox.put_nowait([zmq.Frame(frame, copy=True) for frame in frames])

    async def receive(self) -> list[zmq.Frame]:
        return await self._inbox.get()

    def send(self, *frames: Body) -> bool:
        return self._send(*frames)


class VirtualNetwork:
    """The links of a fleet, in memory. Each byte of a file stands for `byte_scale` bytes on a link."""

    def __init__(self, byte_scale: float) -> None:
        self.byte_scale = byte_scale
        self.admission: MemoryAdmission | None = None
        self.has_controller = asyncio.Event()
        self.lines: list[MemoryLine] = []
        # The longest that any message has taken, or is going to.
        self.longest_transit = 0.0
        self.routes = (number.to_bytes(8) for number in itertools.count())

    def admit(self, settings: Settings, cleanup: contextlib.ExitStack) -> Admission:
        return MemoryAdmission(settings, self)

    def hand_over(self, message: Body, receive: Callable[[], None]) -> None:
        """Delivers a message at the far end of a link.

        A network that loses, repeats or reorders messages does that here.
        """
        receive()

    def size_of(self, message: Body) -> float:
        decoded = codec.decode(message, ToAgent) if self.byte_scale != 1 else None
        content = sum(len(piece.content) for piece in decoded.pieces) if isinstance(decoded, Data) else 0
        return len(message) + content * (self.byte_scale - 1)


class MemoryAdmission(Admission):
    remote: MemoryPort
    local: MemoryPort

    def __init__(self, settings: Settings, network: VirtualNetwork) -> None:
        self.settings = settings
        self.strangers = 0
        self.allowed = None
        self.address = ADDRESS
        self.remote = MemoryPort(self._to_agent)
        self.local = MemoryPort(self._to_operator)
        self.connections: dict[bytes, _MemoryConnection] = {}
        self.closings: asyncio.Queue[None] = asyncio.Queue()
        self._calls: dict[bytes, asyncio.Future[Body | None]] = {}
        self._network = network

    @contextlib.contextmanager
    def open_control(self) -> Iterator[None]:
        self._network.admission = self
        self._network.has_controller.set()
        for line in self._network.lines:
            line.connect()
        try:
            yield
        finally:
            self._network.admission = None
            self._network.has_controller.clear()
            for connection in list(self.connections.values()):
                connection.close()
            for route in list(self._calls):
                self._to_operator(route, None)

    def call(self, message: Body) -> asyncio.Future[Body | None]:
        """An operator's. Its answer is None if the controller goes first."""
        route = next(self._network.routes)
        answer: asyncio.Future[Body | None] = asyncio.get_running_loop().create_future()
        self._calls[route] = answer
        self.local.put(route, message)
        return answer

    def _to_agent(self, route: bytes, message: Body) -> bool:
        if connection := self.connections.get(route):
            connection.to_agent(message)
        return connection is not None

    def _to_operator(self, route: bytes, message: Body | None) -> bool:
        call = self._calls.pop(route, None)
        if call and not call.done():
            call.set_result(message)
        return call is not None

    async def disconnections(self) -> AsyncIterator[None]:
        while True:
            await self.closings.get()
            yield

    async def authenticate(self) -> None:
        """Nobody from outside can connect."""


class MemoryLine:
    """One run of an agent. It connects whenever there is a controller."""

    def __init__(self, network: VirtualNetwork, backhaul: Backhaul) -> None:
        self.network = network
        self.backhaul = backhaul
        self.port = MemoryPort(self._send)
        self.connection: _MemoryConnection | None = None
        self._handshake: asyncio.TimerHandle | None = None

    @contextlib.contextmanager
    def opened(self) -> Iterator[Port]:
        self.network.lines.append(self)
        self.connect()
        try:
            yield self.port
        finally:
            self.network.lines.remove(self)
            if self._handshake:
                self._handshake.cancel()
            if self.connection:
                self.connection.close()

    def connect(self) -> None:
        admission = self.network.admission
        if not admission or self.connection or self not in self.network.lines or self.backhaul.quality.down:
            return
        if self._handshake:
            self._handshake.cancel()
        if seconds := _HANDSHAKE_CROSSINGS * self.backhaul.quality.latency:
            self.network.longest_transit = max(self.network.longest_transit, seconds)
            self._handshake = asyncio.get_running_loop().call_later(seconds, self._on_handshake, admission)
        else:
            self._on_handshake(admission)

    def on_link_changed(self) -> None:
        if self.connection and self.backhaul.quality.down:
            self.connection.close()
        self.connect()

    def _on_handshake(self, admission: MemoryAdmission) -> None:
        if admission is self.network.admission and not self.backhaul.quality.down:
            self.connection = _MemoryConnection(self, admission)
            self.connection.to_controller(b"")

    def _send(self, message: Body) -> bool:
        if self.connection:
            self.connection.to_controller(message)
        return True

    async def keep(self, awake: asyncio.Event) -> None:
        """Does nothing, since no handshake is ever refused here."""

    def set_retired(self, is_retired: bool) -> None:
        pass

    def on_message(self, *, is_admitted: bool) -> None:
        pass


class _MemoryConnection:
    def __init__(self, line: MemoryLine, admission: MemoryAdmission) -> None:
        self._line = line
        self._admission = admission
        self._route = next(line.network.routes)
        admission.connections[self._route] = self
        self._unsent: deque[Body] = deque()
        self._sending: asyncio.Task[None] | None = None
        self._carried = 0.0
        # What is on its way in each direction. Timers of one moment fire in any order, so each takes the oldest.
        self._upward: deque[Callable[[], None]] = deque()
        self._downward: deque[Callable[[], None]] = deque()

    def close(self) -> None:
        if self._admission.connections.pop(self._route, None):
            self._admission.closings.put_nowait(None)
            self._line.connection = None
            self._unsent.clear()
            self._upward.clear()
            self._downward.clear()
            if self._sending:
                self._sending.cancel()

    def to_controller(self, message: Body) -> None:
        receive = partial(self._admission.remote.put, self._route, message)
        self._after_latency(self._upward, partial(self._line.network.hand_over, message, receive))

    def to_agent(self, message: Body) -> None:
        if self._line.backhaul.quality == _PERFECT and not self._unsent:
            self._arrive(message)
        elif len(self._unsent) < _QUEUED_MESSAGES:
            self._unsent.append(message)
            if len(self._unsent) == 1:
                self._sending = asyncio.create_task(self._send_all())

    def _arrive(self, message: Body) -> None:
        receive = partial(self._line.port.put, message)
        self._after_latency(self._downward, partial(self._line.network.hand_over, message, receive))

    async def _send_all(self) -> None:
        backhaul = self._line.backhaul
        while self._unsent:
            size = self._line.network.size_of(self._unsent[0])
            room = backhaul.room(self._carried)
            await self._occupy_link(min(size, room))
            if size > room:
                # The queue stays as it is, so that nothing more is sent before the reset.
                self._after_latency(self._downward, self._reset)
                return
            self._carried += size if backhaul.quality.reset_every else 0
            self._arrive(self._unsent.popleft())

    async def _occupy_link(self, size: float) -> None:
        backhaul = self._line.backhaul
        network = self._line.network
        left = size
        while left > 0 and (rate := backhaul.quality.rate):
            network.longest_transit = max(network.longest_transit, left / rate)
            portion = min(left, max(rate * _PORTION_SECONDS, size / _PORTIONS_AT_MOST))
            await asyncio.sleep(backhaul.send(portion, clock.now()) - clock.now())
            left -= portion

    def _reset(self) -> None:
        self.close()
        asyncio.get_running_loop().call_later(_RECONNECT_SECONDS, self._line.connect)

    def _after_latency(self, on_their_way: deque[Callable[[], None]], arrive: Callable[[], None]) -> None:
        latency = self._line.backhaul.quality.latency
        if not (latency or on_their_way):
            arrive()
            return
        network = self._line.network
        network.longest_transit = max(network.longest_transit, latency)
        on_their_way.append(arrive)
        asyncio.get_running_loop().call_later(latency, lambda: on_their_way and on_their_way.popleft()())
