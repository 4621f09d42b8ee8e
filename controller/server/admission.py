"""The controller's sockets, and who is on the other end of each message."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from controller.server import addresses
from controller.server.allow_list import AllowList
from controller.settings import Settings
from protocol import codec, keys, sockets
from protocol.errors import InputError
from protocol.host import clock
from protocol.host.logs import MemberLogger
from protocol.messages import Refusal
from protocol.port import Port

log = MemberLogger("cachecast.controller")

_TURN_SECONDS = 0.05
_RELOAD_SECONDS = 1.0
_FREE_PORT = "tcp://127.0.0.1:*"


@dataclass(frozen=True)
class Peer:
    """The other end of a connection. `key_name` is whose key the connection was made with, where keys are in use."""

    port: Port
    route: bytes
    key_name: str | None = None
    is_operator: bool = False

    def send(self, message: object) -> bool:
        """False means that the connection is gone."""
        return self.port.send(self.route, codec.encode(message))


class Admission:
    """The controller's sockets, and who may use them. Its sockets are closed when `cleanup` is."""

    def __init__(self, settings: Settings, cleanup: contextlib.ExitStack) -> None:
        self.settings = settings
        self.strangers = 0
        self._keys = Path(settings.keys) if settings.keys else None
        self.allowed = AllowList(self._keys) if self._keys else None
        context: zmq.Context[zmq.Socket[bytes]] = cleanup.enter_context(zmq.Context())
        self._zap, self.remote, self.local = (
            cleanup.enter_context(Port(context.socket(kind))) for kind in (zmq.REP, zmq.ROUTER, zmq.ROUTER)
        )
        # Without a handler bound first, a CURVE server would let in any key at all.
        self._zap.socket.bind("inproc://zeromq.zap.01")
        self._monitor = cleanup.enter_context(sockets.monitoring(self.remote.socket, zmq.EVENT_DISCONNECTED))
        self.address = self._listen()

    def _listen(self) -> str:
        settings = self.settings
        last = addresses.recorded_address(settings.state) or ""
        if not settings.listen and last.startswith("tcp://127.0.0.1:"):
            # The same port again lets running agents find a restarted controller.
            with contextlib.suppress(InputError):
                return sockets.listen(self.remote.socket, last, self._keys, settings.insecure)
        return sockets.listen(self.remote.socket, settings.listen or _FREE_PORT, self._keys, settings.insecure)

    @contextlib.contextmanager
    def open_control(self) -> Iterator[None]:
        path = addresses.control_socket(self.settings.state)
        addresses.make_private(path.parent)
        sockets.listen(self.local.socket, f"ipc://{path}", None, False)
        path.chmod(0o600)
        try:
            yield
        finally:
            path.unlink(missing_ok=True)

    async def receive(self, port: Port) -> AsyncIterator[tuple[Peer, memoryview | None]]:
        """Each message and its sender. None stands for one of several frames, which nobody should send."""
        turn_ends = 0.0
        while True:
            route, body, *extra = await port.receive()
            if port is self.local:
                peer = Peer(port, route.bytes, None, True)
            elif self.allowed:
                key = str(body.get("User-Id")).encode()
                name = self.allowed.name_of(key)
                if name is None:
                    self.strangers += 1
                    Peer(port, route.bytes).send(
                        Refusal("its key has been revoked", retired=self.allowed.is_retired(key))
                    )
                    await asyncio.sleep(0)
                    continue
                peer = Peer(port, route.bytes, name, name.startswith(keys.OPERATOR))
            else:
                peer = Peer(port, route.bytes, None, self.settings.insecure)
            yield peer, None if extra else body.buffer
            # A socket that always has a message ready would otherwise starve the loop.
            if clock.now() > turn_ends:
                await asyncio.sleep(0)
                turn_ends = clock.now() + _TURN_SECONDS

    async def disconnections(self) -> AsyncIterator[None]:
        while True:
            await self._monitor.receive()
            yield

    async def authenticate(self) -> None:
        """Answers ZeroMQ's authentication requests (ZAP). The key is given as the user, so that it can be revoked."""
        reloaded_at = 0.0
        while True:
            frames = [frame.bytes for frame in await self._zap.receive()]
            version, request, _, address, _, mechanism, *credentials = frames
            key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
            if self.allowed and not self.allowed.name_of(key) and clock.now() > reloaded_at + _TURN_SECONDS:
                self.allowed.reload()
                reloaded_at = clock.now()
            name = self.allowed and self.allowed.name_of(key)
            if name is None:
                self.strangers += 1
                # Only the first, second, fourth and so on, so that a flood cannot fill the log.
                if self.strangers.bit_count() == 1:
                    log.warning("refused a key that is not allowed, from %s", address.decode(errors="replace"))
            status = b"400" if name is None else b"200"
            self._zap.send(version, request, status, b"", key, b"")

    async def follow_keys(self) -> None:
        while self.allowed:
            await asyncio.sleep(_RELOAD_SECONDS)
            await asyncio.to_thread(self.allowed.reload)
