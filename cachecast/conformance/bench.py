"""One agent, on a scripted controller that can do what a real one never would."""

import contextlib
import os
import re
import signal
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import zmq
from blake3 import blake3
from msgspec.structs import replace

from cachecast.testbed.own_agent import OwnAgent
from protocol import codec
from protocol.host import clock
from protocol.messages import Ack, Audit, Data, Fetch, Findings, FromAgent, Manifest, Piece, Report, ToAgent
from protocol.ranges import Holdings
from transmitter_agent.runtime import AgentSettings

PATIENCE_SECONDS = 30
HEARTBEAT = 0.2
_AUDIT_ID = 7
FLEET = "conformance"


class Bench:
    """A stand-in controller for one agent under test.

    `files` is the library by digest. While it waits, it acknowledges reports and answers fetches.
    """

    def __init__(self, command: list[str], folder: Path, files: dict[bytes, bytes]) -> None:
        self.files = files
        self._command = command
        self._folder = folder
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._address = f"tcp://127.0.0.1:{self._socket.bind_to_random_port('tcp://127.0.0.1')}"
        self._process: subprocess.Popen[bytes] | None = None
        self._route = b""
        self.ticket = 0
        self.step = 0
        self.report: Report | None = None
        self.held: Holdings | None = None
        self.fetches: list[Fetch] = []
        self.reports: list[Report] = []
        # A test may clear this, to lose the acknowledgements of holdings.
        self.acknowledges = True
        # A test may replace this, to lose or spoil what the agent asks for.
        self.answer: Callable[[Fetch], Data | None] = self.data_for

    def start(self, capacity: int | None = None) -> Report:
        """Starts the agent on its folder, and admits it under a new ticket."""
        store = self._folder / "store"
        store.mkdir(exist_ok=True)
        agent = OwnAgent(
            self._command, AgentSettings(name="tx-0", connect=self._address, store=str(store), capacity=capacity)
        )
        with (self._folder / "agent.log").open("ab") as log:
            self._process = subprocess.Popen(
                agent.command, env=agent.environment(), stdout=log, stderr=log, process_group=0
            )
        self.ticket += 1
        self.report = None
        self.held = None
        return self.wait_for("a report that echoes the ticket and has `held`", lambda report: self.held is not None)

    def kill(self) -> None:
        if self._process:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._process = None
        while self._socket.poll(50):
            self._socket.recv_multipart()

    def close(self) -> None:
        self.kill()
        self._context.destroy(0)

    def reopen(self) -> None:
        """Breaks the connection, as a restart of the controller would, and has a new ticket for the next."""
        self._socket.close(0)
        self._socket = self._context.socket(zmq.ROUTER)
        deadline = clock.real() + PATIENCE_SECONDS
        while clock.real() < deadline:
            # ZeroMQ frees the port on a thread of its own.
            with contextlib.suppress(zmq.ZMQError):
                self._socket.bind(self._address)
                break
        self.ticket += 1
        self.held = None

    def damage(self, content: bytes) -> bool:
        """Flips a bit wherever these bytes lie in the agent's folder. Returns whether they were found."""
        is_found = False
        for path in (path for path in (self._folder / "store").rglob("*") if path.is_file()):
            with path.open("r+b", buffering=0) as file:
                for found in re.finditer(re.escape(content), file.read()):
                    os.pwrite(file.fileno(), bytes([content[0] ^ 1]), found.start())
                    is_found = True
        return is_found

    def audit(self, *, repair: bool = False) -> Findings:
        self.send(Audit(_AUDIT_ID, repair))
        found = self.receive("findings", lambda message: isinstance(message, Findings) and message.id == _AUDIT_ID)
        assert isinstance(found, Findings)
        return found

    def send(self, message: ToAgent | dict[str, object]) -> None:
        self._socket.send_multipart([self._route, codec.encode(message)])

    def offer(self, holdings: Holdings, epoch: int, **changes: Any) -> int:
        """Sends a manifest with the next step, unless `changes` say otherwise, and gives that step."""
        self.step += 1
        usual = Manifest(
            fleet=FLEET, ticket=self.ticket, step=self.step, epoch=epoch, capacity=1 << 30, holdings=holdings
        )
        self.send(replace(usual, **changes))
        return self.step

    def fill(self, holdings: Holdings, epoch: int, **changes: Any) -> Report:
        step = self.offer(holdings, epoch, **changes)
        return self.wait_for(
            "a report that it holds the manifest", lambda now: (now.step, now.missing, self.held) == (step, 0, holdings)
        )

    def data_for(self, fetch: Fetch) -> Data:
        contents = ((digest, start, self.files[digest][start:stop]) for digest, start, stop in fetch.spans)
        return Data(
            fetch.id,
            [Piece(digest, start, blake3(part).digest(), memoryview(part)) for digest, start, part in contents],
        )

    def wait_for(self, what: str, is_it: Callable[[Report], object]) -> Report:
        found = self.receive(
            what, lambda message: isinstance(message, Report) and message.ticket == self.ticket and is_it(message)
        )
        assert isinstance(found, Report)
        return found

    def receive(self, what: str, is_it: Callable[[FromAgent], object]) -> FromAgent:
        deadline = clock.real() + PATIENCE_SECONDS
        while self._process and self._process.poll() is None and clock.real() < deadline:
            if self._socket.poll(50):
                self._route, body = self._socket.recv_multipart()
                if not body:
                    self.send(Ack(0, None, HEARTBEAT))
                    continue
                message = codec.decode(body, FromAgent)
                self._handle(message)
                if is_it(message):
                    return message  # type: ignore[no-any-return]
        log = (self._folder / "agent.log").read_text(errors="replace")[-2000:]
        raise AssertionError(f"The agent never sent {what}.\nIts last report: {self.report}\nIts output:\n{log}")

    def _handle(self, message: FromAgent) -> None:
        if isinstance(message, Report):
            self.report = message
            self.reports.append(message)
            is_listed = message.ticket == self.ticket and message.held is not None
            if is_listed:
                self.held = message.held
            if (is_listed and self.acknowledges) or self.held is None:
                self.send(Ack(self.ticket, message.revision if is_listed else None, HEARTBEAT))
        elif isinstance(message, Fetch):
            self.fetches.append(message)
            if data := self.answer(message):
                self.send(data)
