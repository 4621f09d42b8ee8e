"""The controller's sockets, and who is on the other end of each message."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.asyncio
from zmq.utils import z85

from controller.fleet import addresses
from controller.fleet.settings import Settings
from protocol import codec, keys, sockets
from protocol.errors import InputError

log = logging.getLogger("cachecast.controller")

_TURN_SECONDS = 0.05
_FREE_PORT = "tcp://127.0.0.1:*"


@dataclass(frozen=True)
class Peer:
    """`key_name` is whose key the connection was made with, where keys are in use."""

    socket: zmq.asyncio.Socket
    route: bytes
    key_name: str | None = None
    is_operator: bool = False

    def send(self, message: object) -> bool:
        """False means that the connection is gone."""
        return sockets.send_now(self.socket, self.route, codec.encode(message))


class Gate:
    def __init__(self, settings: Settings, context: zmq.asyncio.Context) -> None:
        self.settings, self.strangers = settings, 0
        self._keys = Path(settings.keys) if settings.keys else None
        self._allowed = keys.allowed(self._keys) if self._keys else {}
        # Without a handler bound first, a CURVE server would let in any key at all.
        self._zap = context.socket(zmq.REP)
        self._zap.bind("inproc://zeromq.zap.01")
        self.remote, self.local = context.socket(zmq.ROUTER), context.socket(zmq.ROUTER)
        self._monitor = self.remote.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self.address = self._listen()

    def _listen(self) -> str:
        settings = self.settings
        last = addresses.recorded_address(settings.state) or ""
        if not settings.listen and last.startswith("tcp://127.0.0.1:"):
            # The same port again lets running agents find a restarted controller.
            with contextlib.suppress(InputError):
                return sockets.listen(self.remote, last, self._keys, settings.insecure)
        return sockets.listen(self.remote, settings.listen or _FREE_PORT, self._keys, settings.insecure)

    @contextlib.contextmanager
    def open_control(self) -> Iterator[None]:
        path = addresses.control_socket(self.settings.state)
        addresses.make_private(path.parent)
        sockets.listen(self.local, f"ipc://{path}", None, False)
        path.chmod(0o600)
        try:
            yield
        finally:
            path.unlink(missing_ok=True)

    async def receive(self, socket: zmq.asyncio.Socket) -> AsyncIterator[tuple[Peer, memoryview | None]]:
        """Each message and its sender. None stands for one of several frames, which nobody should send."""
        turn_ends = 0.0
        while True:
            route, body, *extra = await socket.recv_multipart(copy=False)
            if socket is self.local:
                peer = Peer(socket, route.bytes, None, True)
            elif self._keys:
                name = str(body.get("User-Id"))
                peer = Peer(socket, route.bytes, name, name.startswith(keys.OPERATOR))
            else:
                peer = Peer(socket, route.bytes, None, self.settings.insecure)
            yield peer, None if extra else body.buffer
            # A socket that always has a message ready would otherwise starve the loop.
            if time.monotonic() > turn_ends:
                await asyncio.sleep(0)
                turn_ends = time.monotonic() + _TURN_SECONDS

    async def disconnections(self) -> AsyncIterator[None]:
        while True:
            await self._monitor.recv_multipart()
            yield

    async def authenticate(self) -> None:
        """Answers ZeroMQ's authentication requests (ZAP), and names each key's owner as the user."""
        while True:
            version, request, _, address, _, mechanism, *credentials = await self._zap.recv_multipart()
            key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
            name = self._allowed.get(key)
            if name is None:
                self.strangers += 1
                if self.strangers.bit_count() == 1:
                    log.warning("refused a key that is not allowed, from %s", address.decode(errors="replace"))
            status = b"400" if name is None else b"200"
            await self._zap.send_multipart([version, request, status, b"", (name or "").encode(), b""])
