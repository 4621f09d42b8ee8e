"""Notices that the controller cannot be reached, says why, and keeps trying."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from pathlib import Path

import zmq
from zmq.utils.monitor import parse_monitor_message

from protocol import sockets
from protocol.errors import InputError
from protocol.host import clock
from protocol.host.logs import MemberLogger
from protocol.host.process import in_daemon_thread
from protocol.port import Port

# A controller answers no idle heartbeat, so after a silence it is asked for a sign of life.
_CHECK_SECONDS = 3.0
_ASK_AFTER = 5.0
_WARN_AFTER = 10.0
_WARN_EVERY = 60.0


class Contact:
    """Watches an agent's contact with its controller.

    `ready_file` exists while the agent is admitted and the controller answers, or the agent is retired.
    """

    def __init__(
        self,
        port: Port,
        monitor: Port,
        address: str,
        dial: Callable[[bool], None],
        ready_file: str | None,
        log: MemberLogger,
    ) -> None:
        self._port = port
        self._monitor = monitor
        # Whether there is a connection, whose handshake may still be under way.
        self._is_connected = False
        self._is_retired = False
        self._address = address
        self._dial = dial
        self._log = log
        self._ready_file = Path(ready_file) if ready_file else None
        self._is_ready = True
        self._heard_at = clock.now()
        self._dialled_at = self._heard_at
        self._warned_at: float | None = None
        self.set_ready(False)

    def on_message(self) -> None:
        self._heard_at = clock.now()
        if self._warned_at is not None:
            self._log.info("reached the controller at %s", self._address)
            self._warned_at = None

    def set_retired(self, is_retired: bool) -> None:
        self._is_retired = is_retired
        self.set_ready(is_retired)

    async def follow_connection(self) -> None:
        while True:
            frames = [frame.bytes for frame in await self._monitor.receive()]
            self._is_connected = parse_monitor_message(frames)["event"] == zmq.EVENT_CONNECTED

    def set_ready(self, ready: bool) -> None:
        ready = ready or self._is_retired
        if self._ready_file and ready != self._is_ready:
            with contextlib.suppress(OSError):
                if ready:
                    self._ready_file.touch()
                else:
                    self._ready_file.unlink(missing_ok=True)
                self._is_ready = ready

    async def keep(self, awake: asyncio.Event) -> None:
        dials = 0
        try:
            while True:
                # On a multiple of the period, so that the agents of one machine wake it once.
                before = clock.now()
                await asyncio.sleep(_CHECK_SECONDS - before % _CHECK_SECONDS)
                await awake.wait()
                now = clock.now()
                if now > before + 2 * _CHECK_SECONDS:
                    self._heard_at = max(self._heard_at, now - _ASK_AFTER)  # It was the agent that was frozen.
                if now < self._heard_at + _ASK_AFTER:
                    continue
                if self._port.is_writable:
                    self._port.send(b"")
                elif not self._is_connected and now >= self._dialled_at + _ASK_AFTER:
                    dials += 1
                    await self._redial(dials)
                if now >= self._heard_at + _WARN_AFTER and not self._is_retired:
                    await self._warn(now)
        finally:
            self.set_retired(False)

    async def _redial(self, attempt: int) -> None:
        """libzmq gives up for good after a refused handshake, though the key may be allowed later."""
        ipv6 = await in_daemon_thread(lambda: sockets.needs_ipv6(self._address, attempt))
        self._dialled_at = clock.now()
        with contextlib.suppress(zmq.ZMQError):
            self._port.socket.disconnect(self._address)
        with contextlib.suppress(InputError):
            self._dial(ipv6)

    async def _warn(self, now: float) -> None:
        self.set_ready(False)
        if self._warned_at is None or now >= self._warned_at + _WARN_EVERY:
            self._warned_at = now
            connected = self._is_connected
            cause = await in_daemon_thread(lambda: _likely_cause(self._address, connected))
            self._log.warning("cannot reach the controller at %s: %s. Still trying.", self._address, cause)


def _likely_cause(address: str, connected: bool) -> str:
    if connected:
        return "it is connected but silent, so it may be frozen or starting, or the link may be slow or down"
    if not address.startswith("tcp://"):
        return "no controller seems to be running there"
    try:
        socket.create_connection(sockets.host_and_port(address), timeout=1.5).close()
    except socket.gaierror:
        return "its host name does not resolve, so check --connect"
    except ConnectionRefusedError:
        return "nothing listens there, so check that it is running, and check --connect"
    except (OSError, ValueError):
        return "its host does not answer, so check the network and any firewall"
    return "it refuses the handshake, so check that both sides use --keys, and that this agent's key is allowed"
