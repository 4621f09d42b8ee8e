"""Handles on a testbed's members, for doing to them what the world does."""

import contextlib
from pathlib import Path

from msgspec.structs import replace

from cachecast.fleet import readback
from cachecast.fleet.client import NotConverged
from cachecast.testbed import corruption
from cachecast.testbed.corruption import Corruption
from cachecast.testbed.launcher import CONTROLLER, Launcher
from cachecast.testbed.link import LinkQuality
from cachecast.testbed.own_agent import OwnAgent
from protocol.control import Impair
from protocol.errors import InputError
from protocol.messages import agent_name
from protocol.ranges import Ranges
from protocol.results import AgentStatus, Status

_NOTICE_SECONDS = 10
_START_SECONDS = 60


class Member:
    """The controller or an agent. These calls are quick, so they block even in asynchronous code."""

    def __init__(self, launcher: Launcher, name: str) -> None:
        self._launcher = launcher
        self.name = name

    @property
    def pid(self) -> int | None:
        """Its process, or None while it is down."""
        return self._launcher.host.pids.get(self.name)

    def kill(self) -> None:
        """SIGKILL. It stays dead until `restart`."""
        self._launcher.held_down.add(self.name)
        self._launcher.host.kill(self.name)
        self._launcher.paused.discard(self.name)
        if self.name == CONTROLLER:
            self._launcher.impaired.clear()
        self._wait_to_be_seen(alive=False)

    def restart(self) -> None:
        """Kill it if it is running, and start it again on the same disk."""
        if self.name not in self._launcher.jobs:
            raise InputError(f"{self.name} is retired. Use `add` to take in a new agent.")
        if self.pid:
            self.kill()
        self._launcher.held_down.discard(self.name)
        self._launcher.host.start({self.name: self._launcher.jobs[self.name]})
        self._wait_to_be_seen(alive=True)

    def pause(self) -> None:
        """SIGSTOP. Its connection stays open, so it is only missed after three heartbeats."""
        self._launcher.host.freeze(self.name, True)
        self._launcher.paused.add(self.name)

    def resume(self) -> None:
        """SIGCONT. It returns once the controller has seen it again."""
        self._launcher.host.freeze(self.name, False)
        self._launcher.paused.discard(self.name)
        if self.pid:
            self._wait_to_be_seen(alive=True)

    def _wait_to_be_seen(self, alive: bool) -> None:
        if alive:
            self._launcher.client.wait_for_controller(_START_SECONDS)


class AgentHandle(Member):
    """One agent of a testbed."""

    def __init__(self, launcher: Launcher, tx: int) -> None:
        super().__init__(launcher, agent_name(tx))

    @property
    def store(self) -> Path:
        """The folder that holds its cache."""
        return self._launcher.store_of(self.name)

    def status(self) -> AgentStatus:
        """How the controller sees it."""
        found = self._in(self._launcher.client.status())
        if found is None:
            raise InputError(f"{self.name} is retired.")
        return found

    def _in(self, status: Status) -> AgentStatus | None:
        return next((agent for agent in status.agents if agent.name == self.name), None)

    def holdings(self) -> dict[str, Ranges]:
        """The byte ranges that it last reported, by file name."""
        return self._launcher.client.holdings()[self.name]

    def read(self, name: str) -> bytes:
        """A whole file from its cache, checked against its hash. `FleetError` names the bytes that it lacks."""
        return b"".join(readback.read_chunks(self._launcher.client, str(name), self.name))

    def corrupt(self, name: str | None = None) -> Corruption:
        """Flip one bit on its disk, behind its back: in this file, or in any."""
        return corruption.corrupt(self._launcher.client, self.name, self.store, None if name is None else str(name))

    def slow(self, seconds: float) -> None:
        """Delay every message to it, until `reconnect`."""
        self._impair(replace(self._impairment, delay=seconds))

    def cut_off(self) -> None:
        """Drop every message to and from it, until `reconnect`."""
        self._impair(replace(self._impairment, cut=True))

    def link(self, *, rate: float | None = None, latency: float = 0.0, reset_every: int | None = None) -> None:
        """Give it a bad link, to the controller and to any origin. With no arguments the link is good again.

        It receives at most `rate` bytes a second, everything takes `latency` seconds each way, and each connection is
        reset after `reset_every` bytes. On the real clock the first call restarts the agent, behind a relay.
        """
        quality = LinkQuality(rate=rate, latency=latency, reset_every=reset_every)
        if self._launcher.set_link(self.name, quality) and self.pid:
            self.restart()

    def fill_disk(self) -> None:
        """Make its every write fail as on a full disk, until `free_disk`. What it holds can still be read."""
        if isinstance(self._launcher.jobs.get(self.name), OwnAgent):
            raise InputError(f"{self.name} is a program of your own, whose disk the testbed cannot fill.")
        self._launcher.full_marker_of(self.name).touch()

    def free_disk(self) -> None:
        """Undo `fill_disk`."""
        self._launcher.full_marker_of(self.name).unlink(missing_ok=True)

    def reconnect(self) -> None:
        """Undo `slow`, `cut_off` and `link`. It returns once the controller has seen it again."""
        self.link()
        self._impair(Impair(self.name))
        if self.pid:
            self._wait_to_be_seen(alive=True)

    @property
    def _impairment(self) -> Impair:
        return self._launcher.impaired.get(self.name, Impair(self.name))

    def _impair(self, impairment: Impair) -> None:
        self._launcher.client.call(impairment, None)
        self._launcher.impaired[self.name] = impairment

    def _wait_to_be_seen(self, alive: bool) -> None:
        """So that a wait for convergence which follows cannot be answered by the fleet as it was."""

        def is_seen(status: Status) -> bool:
            agent = self._in(status)
            return agent is None or agent.online == alive

        launcher = self._launcher
        hidden = alive and (self.name in launcher.paused or self._impairment.cut)
        if CONTROLLER in launcher.host.pids and CONTROLLER not in launcher.paused and not hidden:
            with contextlib.suppress(NotConverged):
                launcher.client.wait_until(is_seen, _NOTICE_SECONDS)
