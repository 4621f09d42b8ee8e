"""The shell around an agent's state: its socket, its disk and its clock."""

import asyncio
import contextlib
import errno
import os
import sqlite3
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import zmq

from protocol import codec, sockets
from protocol.errors import FleetError, InputError
from protocol.fetch_size import FIRST_FETCH_BYTES
from protocol.host import clock, shared_memory
from protocol.host.logs import MemberLogger
from protocol.host.process import own_pid, run_together, to_thread_uninterrupted, wait_for_event
from protocol.messages import (
    FETCH_WINDOW,
    Ack,
    Audit,
    Carry,
    Data,
    Directions,
    Findings,
    Forget,
    FromAgent,
    Manifest,
    ManifestPart,
    Refusal,
    Signal,
    ToAgent,
    Transmit,
    TransmitCoded,
)
from protocol.origin.client import Origin
from protocol.origin.failures import OriginError
from protocol.port import Port
from transmitter_agent.contact import Contact
from transmitter_agent.downloader import download, piece_from
from transmitter_agent.downloads import Download, Progress
from transmitter_agent.state import Action, Agent, Commit, Write
from transmitter_agent.store import Damaged, Store, cannot_write
from transmitter_agent.transit import Transit

if TYPE_CHECKING:
    from transmitter_agent.antenna import Antenna


# Long enough for the controller to notice that the earlier holder of a name has died.
_REFUSALS_BEFORE_LEAVING = 6
# A large store is scrubbed less often, so that it takes no more of the disk's time than this.
_SHARE_FOR_SCRUBBING = 0.02
_WAITING_ORDERS = 64
# In the store's folder, since a retired agent's key may no longer get it as far as the controller.
_RETIRED_MARKER = "retired"
_TOO_BUSY = f"it has over {_WAITING_ORDERS} orders waiting, so ask again later"
_NO_SPACE = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
_DISK_ERRORS = (OSError, sqlite3.Error, Damaged, InputError)


@dataclass(frozen=True, kw_only=True)
class AgentSettings:
    name: str
    connect: str
    store: str
    capacity: int | None = None
    keys: str | None = None
    insecure: bool = False
    scrub: float = 120.0
    probe_file: str | None = None
    ready_file: str | None = None
    # The library's URL, if it is to fetch from there.
    origin: str | None = None
    # A testbed's port on loopback that leads to the origin.
    origin_relay: int | None = None
    # While this file exists, a testbed wants the disk to be full.
    full_marker: str | None = None
    first_fetch_bytes: int = FIRST_FETCH_BYTES


class Line(Protocol):
    """An agent's way to its controller."""

    def opened(self) -> AbstractContextManager[Port]: ...

    async def keep(self, awake: asyncio.Event) -> None: ...

    def on_message(self, *, is_admitted: bool) -> None: ...

    def set_retired(self, is_retired: bool) -> None: ...


class SocketLine:
    def __init__(self, settings: AgentSettings, context: zmq.Context[zmq.Socket[bytes]]) -> None:
        self._settings = settings
        self._context = context

    @contextlib.contextmanager
    def opened(self) -> Iterator[Port]:
        settings = self._settings
        with (
            Port(self._context.socket(zmq.DEALER)) as port,
            sockets.monitoring(port.socket, zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED) as monitor,
        ):
            # An empty message on every new connection has the controller ask who this is.
            port.socket.probe_router = 1
            keys = Path(settings.keys) if settings.keys else None
            dial = partial(sockets.connect, port.socket, settings.connect, settings.name, keys, settings.insecure)
            dial()
            log = MemberLogger(f"cachecast.agent.{settings.name}")
            self._contact = Contact(port, monitor, settings.connect, dial, settings.ready_file, log)
            yield port

    async def keep(self, awake: asyncio.Event) -> None:
        await run_together(self._contact.keep(awake), self._contact.follow_connection())

    def set_retired(self, is_retired: bool) -> None:
        self._contact.set_retired(is_retired)

    def on_message(self, *, is_admitted: bool) -> None:
        self._contact.on_message()
        self._contact.set_ready(is_admitted)


class Runtime:
    """Runs until cancelled. Clearing `awake` freezes it, as SIGSTOP would a process."""

    def __init__(self, settings: AgentSettings, line: Line) -> None:
        self.settings = settings
        self._line = line
        self.awake = asyncio.Event()
        self.awake.set()
        self._log = MemberLogger(f"cachecast.agent.{settings.name}")
        self._changed = asyncio.Event()
        self._disk_jobs: asyncio.Queue[Callable[[], Awaitable[None]]] = asyncio.Queue()
        self._antenna: Antenna | None = None
        self._origin = Origin(settings.origin, settings.origin_relay) if settings.origin else None
        self._downloads: asyncio.Queue[Download] = asyncio.Queue()
        self._transit = Transit()
        self._misses: asyncio.Queue[Carry | Forget] = asyncio.Queue()
        self._refusals = 0
        self._is_retired = False
        self._last_warning = ""

    async def run(self) -> None:
        settings = self.settings
        session = os.urandom(8).hex()
        with (
            self._line.opened() as self._port,
            contextlib.closing(Store(Path(settings.store), session)) as self._store,
        ):
            try:
                stored = await to_thread_uninterrupted(self._store.open)
            except (OSError, sqlite3.Error, Damaged) as error:
                raise FleetError(f"Cannot open the store in {settings.store}: {error}.") from None
            self._agent = Agent(
                settings.name,
                session,
                stored,
                settings.capacity,
                own_pid() or 0,
                has_origin=bool(self._origin),
                first_fetch_bytes=settings.first_fetch_bytes,
            )
            self._log.info("started with %s bytes of epoch %d", f"{self._agent.used:,}", stored.epoch)
            if stored.trouble:
                self._warn(stored.trouble)
            self._set_retired(Path(settings.store, _RETIRED_MARKER).exists())
            jobs = [self._listen(), self._keep_time(), self._work_disk(), self._scrub(), self._carry_misses()]
            if self._origin:
                jobs.append(self._use_origin(self._origin))
            await run_together(*jobs, self._line.keep(self.awake))

    def on_link_changed(self) -> None:
        self._agent.on_link_changed()

    async def _listen(self) -> None:
        while True:
            frames = await self._port.receive()
            await self.awake.wait()
            try:
                self._on_message(codec.decode(frames[0].buffer if len(frames) == 1 else b"", ToAgent))
            except codec.BadMessage as error:
                self._agent.bad_messages += 1
                self._warn(f"refused a message: {error}")
            self._line.on_message(is_admitted=self._agent.is_admitted and not self._refusals)
            await asyncio.sleep(0)

    def _on_message(self, message: ToAgent) -> None:
        now = clock.now()
        match message:
            case Ack():
                if message.ticket:
                    self._refusals = 0
                    self._set_retired(False)
                self._perform(self._agent.on_ack(message, now))
            case Manifest():
                self._perform(self._agent.on_manifest(message, now))
            case ManifestPart():
                self._perform(self._agent.on_manifest_part(message, now))
            case Data():
                self._perform(self._agent.on_data(message, now))
            case Directions():
                self._perform(self._agent.on_directions(message, now))
            case Refusal() if message.retired or self._is_retired:
                self._set_retired(True)
            case Refusal():
                self._refusals += 1
                self._warn(f"the controller refuses this agent: {message.reason}")
                if self._refusals > _REFUSALS_BEFORE_LEAVING:
                    raise FleetError(f"The controller refuses this agent: {message.reason}. Its store is untouched.")
            case _:
                self._queue_order(message)

    def _queue_order(self, order: Audit | Transmit | TransmitCoded | Carry | Forget) -> None:
        is_busy = self._disk_jobs.qsize() + self._misses.qsize() >= _WAITING_ORDERS
        match order:
            case Audit() if is_busy:
                self._send(Findings(order.id, [], [_TOO_BUSY]))
            case Transmit() | TransmitCoded() | Carry() if is_busy:
                self._send(Signal(order.id, memoryview(b""), _TOO_BUSY))
            case Audit():
                self._disk_jobs.put_nowait(partial(self._answer_audit, order))
            case Transmit() | TransmitCoded():
                self._disk_jobs.put_nowait(partial(self._transmit, order))
            case _:
                self._misses.put_nowait(order)

    def _set_retired(self, is_retired: bool) -> None:
        """A retired agent stays idle and ready, since a supervisor would only start it again if it ended."""
        if is_retired == self._is_retired:
            return
        self._is_retired = is_retired
        self._line.set_retired(is_retired)
        marker = Path(self.settings.store, _RETIRED_MARKER)
        with contextlib.suppress(OSError):
            if is_retired:
                self._log.warning("%s is retired, so it stays idle. It can be stopped for good.", self.settings.name)
                marker.touch()
            else:
                marker.unlink()

    def _perform(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Commit | Write):
                self._disk_jobs.put_nowait(partial(self._change_store, action))
            elif isinstance(action, Download):
                self._downloads.put_nowait(action)
            else:
                self._send(action)
        self._changed.set()

    def _send(self, message: FromAgent) -> None:
        # With no controller or a full queue the message is lost, which the protocol allows for.
        self._port.send(codec.encode(message))

    async def _keep_time(self) -> None:
        while True:
            await self.awake.wait()
            self._agent.on_room_checked(cannot_write(_NO_SPACE) if self._is_disk_filled() else "")
            self._perform(self._agent.on_tick(clock.now()))
            if self._transit.forget_idle(clock.now()):
                self._antenna = None
            if self.settings.probe_file:
                with contextlib.suppress(OSError):
                    Path(self.settings.probe_file).touch()
            self._changed.clear()
            await wait_for_event(self._changed, self._agent.next_tick() - clock.now())

    def _is_disk_filled(self) -> bool:
        marker = self.settings.full_marker
        return marker is not None and os.access(marker, os.F_OK)

    async def _use_origin(self, origin: Origin) -> None:
        async with origin:
            await run_together(*(self._download(origin) for _ in range(FETCH_WINDOW)))

    async def _download(self, origin: Origin) -> None:
        while True:
            wanted = await self._downloads.get()
            await self.awake.wait()
            await download(origin, wanted, self._on_progress)

    def _on_progress(self, progress: Progress) -> None:
        self._perform(self._agent.on_downloaded(progress, clock.now()))
        if progress.failures:
            self._warn(self._agent.downloads.problem)

    async def _carry_misses(self) -> None:
        """Takes them in order, so that nothing is forgotten before it has arrived."""
        while True:
            order = await self._misses.get()
            await self.awake.wait()
            if isinstance(order, Carry):
                self._send(Signal(order.id, memoryview(b""), (await self._carry(order))[:1000]))
            else:
                self._transit.forget(order.token)
                self._antenna = None

    async def _carry(self, order: Carry) -> str:
        """Why the bytes could not be had, or nothing."""
        pieces = list(order.pieces)
        for source in order.sources:
            if self._origin is None:
                return "it has no origin"
            try:
                pieces.append(await piece_from(self._origin, source))
            except OriginError as error:
                return f"the origin {error}"
        return self._transit.add(order.token, pieces, clock.now())

    async def _work_disk(self) -> None:
        while True:
            job = await self._disk_jobs.get()
            await self.awake.wait()
            await job()

    async def _change_store(self, change: Commit | Write) -> None:
        self._antenna = None
        try:
            if self._is_disk_filled():
                raise OSError(*_NO_SPACE.args)
            if isinstance(change, Write):
                stored = await to_thread_uninterrupted(partial(self._store.write, change.pieces))
                self._perform(self._agent.on_written(stored, clock.now()))
            else:
                commit = partial(self._store.commit, change.fleet, change.epoch, change.keep, change.reused)
                await to_thread_uninterrupted(commit)
                self._log.info("accepted a manifest of epoch %d", change.epoch)
                self._perform(self._agent.on_committed(clock.now()))
        except _DISK_ERRORS as error:
            if isinstance(error, Damaged):
                await self._audit(repair=True)
            reason = cannot_write(error)
            self._warn(reason)
            self._perform(self._agent.on_disk_failed(reason, clock.now()))

    async def _scrub(self) -> None:
        async def scrub_once() -> None:
            started = clock.now()
            await self._audit(repair=True)
            took.set_result(clock.now() - started)

        pause = self.settings.scrub
        while self.settings.scrub:
            await asyncio.sleep(pause)
            took: asyncio.Future[float] = asyncio.Future()
            self._disk_jobs.put_nowait(scrub_once)
            pause = max(self.settings.scrub, await took / _SHARE_FOR_SCRUBBING)

    async def _audit(self, repair: bool, audit_id: int = 0) -> Findings:
        self._antenna = None
        try:
            intact, problems = await to_thread_uninterrupted(partial(self._store.audit, repair))
        except _DISK_ERRORS as error:
            intact = []
            problems = [f"cannot check its store: {error!s:.300}"]
        if problems:
            self._log.warning("%s%s", "; ".join(problems), "; fetching it again" if repair else "")
            if repair:
                self._perform(self._agent.on_rescanned(self._store.holdings(), clock.now()))
        return Findings(audit_id, intact, problems)

    async def _answer_audit(self, audit: Audit) -> None:
        self._send(await self._audit(audit.repair, audit.id))

    async def _transmit(self, order: Transmit | TransmitCoded) -> None:
        parts = order.streams if isinstance(order, Transmit) else order.blocks
        self._transit.note_use((part.digest for part in parts), clock.now())
        try:
            self._send(await to_thread_uninterrupted(partial(self._signal, order)))
        except (ValueError, *_DISK_ERRORS) as error:
            if isinstance(error, Damaged):
                await self._audit(repair=True)
            self._send(Signal(order.id, memoryview(b""), f"{error!s:.300}"))

    def _signal(self, order: Transmit | TransmitCoded) -> Signal:
        # Imported late: numpy doubles the memory of an agent that may never transmit.
        from transmitter_agent.antenna import Antenna

        antenna = self._antenna or Antenna(self._read, self._store.widened)
        self._antenna = antenna
        samples = antenna.signal(order)
        if order.mailbox and shared_memory.put(samples, order.mailbox):
            return Signal(order.id, memoryview(b""), mailed=len(samples))
        return Signal(order.id, samples)

    def _read(self, digest: bytes, start: int, stop: int) -> bytes | None:
        return self._transit.read(digest, start, stop) or self._store.read(digest, start, stop)

    def _warn(self, warning: str) -> None:
        if warning != self._last_warning:
            self._log.warning("%s", warning)
        self._last_warning = warning


async def serve(settings: AgentSettings) -> None:
    with zmq.Context() as context:
        await Runtime(settings, SocketLine(settings, context)).run()
