"""Handles on a testbed's members, for doing to them what the world does."""

import contextlib
import json
import os
import sqlite3
from pathlib import Path

from cachecast.client import NotConverged
from cachecast.testbed.launcher import CONTROLLER, Launcher
from protocol.control import AgentStatus, Impair
from protocol.errors import FleetError
from protocol.messages import agent_name
from protocol.ranges import Ranges
from transmitter_agent import store

_NOTICE_SECONDS = 10


def _flipped(content: bytes) -> bytes:
    return bytes([content[0] ^ 1]) + content[1:]


class Member:
    """The controller or an agent. These calls are quick, so they block even in asynchronous code."""

    def __init__(self, launcher: Launcher, name: str) -> None:
        self._launcher, self.name = launcher, name

    @property
    def pid(self) -> int | None:
        return self._launcher.host.pids.get(self.name)

    def kill(self) -> None:
        """SIGKILL. It stays dead until `restart`."""
        self._launcher.held_down.add(self.name)
        self._launcher.host.kill(self.name)
        self._wait_to_be_seen(alive=False)

    def restart(self) -> None:
        """Kill it if it is running, and start it again on the same disk."""
        if self.pid:
            self.kill()
        self._launcher.held_down.discard(self.name)
        self._launcher.host.start({self.name: self._launcher.jobs[self.name]})
        self._wait_to_be_seen(alive=True)

    def pause(self) -> None:
        """SIGSTOP. Its connection stays open, so it is only missed after three heartbeats."""
        self._launcher.host.freeze(self.name, True)

    def resume(self) -> None:
        self._launcher.host.freeze(self.name, False)

    def _wait_to_be_seen(self, alive: bool) -> None:
        if alive:
            self._launcher.client.wait_for_controller(6 * _NOTICE_SECONDS)


class AgentHandle(Member):
    def __init__(self, launcher: Launcher, tx: int) -> None:
        super().__init__(launcher, agent_name(tx))
        self._tx = tx

    @property
    def store(self) -> Path:
        """The folder that holds its cache."""
        return self._launcher.store_of(self.name)

    def status(self) -> AgentStatus:
        return self._launcher.client.status().agents[self._tx]

    def holdings(self) -> dict[str, Ranges]:
        """The byte ranges that it last reported, by file name."""
        return self._launcher.client.holdings()[self.name]

    def corrupt(self) -> None:
        """Flip one bit of one piece on its disk, behind its back."""
        with contextlib.closing(sqlite3.connect(self.store / store.FILE_NAME, timeout=30)) as database, database:
            row = database.execute("SELECT id, content, extents FROM pieces ORDER BY id LIMIT 1").fetchone()
            if not row:
                raise FleetError(f"{self.name} holds nothing to corrupt.")
            key, content, extents = row
            if content:
                database.execute("UPDATE pieces SET content = ? WHERE id = ?", (_flipped(content), key))
                return
        with (self.store / store.BULK_NAME).open("r+b", buffering=0) as bulk:
            at = json.loads(extents)[0][0]
            os.pwrite(bulk.fileno(), _flipped(os.pread(bulk.fileno(), 1, at)), at)

    def slow(self, seconds: float) -> None:
        """Delay every message to it, until `reconnect`."""
        self._launcher.client.call(Impair(self.name, delay=seconds), None)

    def cut_off(self) -> None:
        """Drop every message to and from it, until `reconnect`."""
        self._launcher.client.call(Impair(self.name, cut=True), None)

    def reconnect(self) -> None:
        self._launcher.client.call(Impair(self.name), None)

    def _wait_to_be_seen(self, alive: bool) -> None:
        """So that a wait for convergence which follows cannot be answered by the fleet as it was."""
        if CONTROLLER in self._launcher.host.pids:
            with contextlib.suppress(NotConverged):
                self._launcher.client.wait_until(
                    lambda status: status.agents[self._tx].online == alive, _NOTICE_SECONDS
                )
