"""One agent, on a scripted controller that can do what a real one never would."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import zmq
from blake3 import blake3

from cachecast.testbed.own_agent import OwnAgent
from protocol import codec
from protocol.messages import Ack, Data, Fetch, FromAgent, Manifest, Piece, Report, ToAgent
from protocol.ranges import Holdings
from transmitter_agent.runtime import AgentSettings

PATIENCE_SECONDS = 30
_HEARTBEAT = 0.2
FLEET = "conformance"


class Bench:
    """`files` is the library by digest. While it waits, it acknowledges reports and answers fetches."""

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

    def send(self, message: ToAgent) -> None:
        self._socket.send_multipart([self._route, codec.encode(message)])

    def offer(
        self, holdings: Holdings, epoch: int, *, capacity: int = 1 << 30, fleet: str = FLEET, ticket: int | None = None
    ) -> int:
        """Sends a manifest, and gives its step."""
        self.step += 1
        its_ticket = self.ticket if ticket is None else ticket
        self.send(
            Manifest(fleet=fleet, ticket=its_ticket, step=self.step, epoch=epoch, capacity=capacity, holdings=holdings)
        )
        return self.step

    def fill(self, holdings: Holdings, epoch: int) -> Report:
        step = self.offer(holdings, epoch)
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
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self._process and self._process.poll() is None and time.monotonic() < deadline:
            if self._socket.poll(50):
                self._route, body = self._socket.recv_multipart()
                if not body:
                    self.send(Ack(0, None, _HEARTBEAT))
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
            is_listed = message.ticket == self.ticket and message.held is not None
            if is_listed:
                self.held = message.held
            if is_listed or self.held is None:
                self.send(Ack(self.ticket, message.revision if is_listed else None, _HEARTBEAT))
        elif isinstance(message, Fetch):
            self.fetches.append(message)
            if data := self.answer(message):
                self.send(data)
