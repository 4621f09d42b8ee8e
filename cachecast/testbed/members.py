"""Handles on a testbed's members, for doing to them what the world does."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import SupportsIndex, overload

from msgspec.structs import replace

from cachecast.fleet import readback
from cachecast.fleet.client import NotConverged
from cachecast.testbed import corruption
from cachecast.testbed.corruption import Corruption
from cachecast.testbed.launcher import CONTROLLER, Launcher
from cachecast.testbed.link import LinkQuality
from cachecast.testbed.own_agent import OwnAgent
from protocol.control import GetHoldings, Impair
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
        """The member's process, or None while it is down or on a virtual clock.

        With `in_process`, that is the test's own.
        """
        return self._launcher.host.pid_of(self.name)

    @property
    def running(self) -> bool:
        """Whether it has been started, and has not ended since."""
        return self.name in self._launcher.host.pids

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
        if self.running:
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
        if self.running:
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
        return self._launcher.client.call(GetHoldings())[self.name]

    def read(self, name: str) -> bytes:
        """A whole file from its cache, checked against its hash. `FleetError` names the bytes that it lacks."""
        return readback.read(self._launcher.client, str(name), self.name)

    def corrupt(self, name: str | None = None) -> Corruption:
        """Flip one bit on its disk, behind its back: in this file, or in any."""
        return corruption.corrupt(self._launcher.client, self.name, self.store, None if name is None else str(name))

    def slow(self, seconds: float) -> None:
        """Like `link(latency=)`, but only toward the agent, and a restart of the controller undoes it."""
        self._impair(replace(self._impairment, delay=seconds))

    def cut_off(self) -> None:
        """Like `link(down=True)`, but the connection stays open, and a restart of the controller undoes it."""
        self._impair(replace(self._impairment, cut=True))

    def link(
        self, *, rate: float | None = None, latency: float = 0.0, reset_every: int | None = None, down: bool = False
    ) -> None:
        """Give it a bad link, to the controller and to any origin. With no arguments the link is good again.

        It receives at most `rate` bytes a second, everything takes `latency` seconds each way, and each connection is
        reset after `reset_every` bytes. A link that is `down` breaks its connections, and takes no new ones. The link
        outlasts restarts. On the real clock the first call restarts the agent, behind a relay.
        """
        quality = LinkQuality(rate=rate, latency=latency, reset_every=reset_every, down=down)
        was_down = self._is_link_down
        if self._launcher.set_link(self.name, quality) and self.running:
            self.restart()
        elif down != was_down and self.running:
            self._wait_to_be_seen(alive=not down)

    @property
    def _is_link_down(self) -> bool:
        backhaul = self._launcher.backhauls.get(self.name)
        return backhaul is not None and backhaul.quality.down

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
        if self.running:
            self._wait_to_be_seen(alive=True)

    @property
    def _impairment(self) -> Impair:
        return self._launcher.impaired.get(self.name, Impair(self.name))

    def _impair(self, impairment: Impair) -> None:
        self._launcher.client.call(impairment)
        self._launcher.impaired[self.name] = impairment

    def _wait_to_be_seen(self, alive: bool) -> None:
        """Waits until the controller has noticed, so that a later wait is not answered by the fleet as it was."""

        def is_seen(status: Status) -> bool:
            agent = self._in(status)
            return agent is None or agent.online == alive

        launcher = self._launcher
        hidden = alive and (self.name in launcher.paused or self._impairment.cut or self._is_link_down)
        if CONTROLLER in launcher.host.pids and CONTROLLER not in launcher.paused and not hidden:
            with contextlib.suppress(NotConverged):
                launcher.client.wait_until(is_seen, _NOTICE_SECONDS)


class _NoSuchAgent(InputError, KeyError):
    __str__ = InputError.__str__


class Agents(list[AgentHandle]):
    """A testbed's agents, in order. `agents["tx-2"]` is the one of that name, whoever has come or gone."""

    def __init__(self, launcher: Launcher, handles: Iterable[AgentHandle]) -> None:
        super().__init__(handles)
        self._launcher = launcher

    @overload
    def __getitem__(self, key: SupportsIndex | str) -> AgentHandle: ...

    @overload
    def __getitem__(self, key: slice) -> list[AgentHandle]: ...

    def __getitem__(self, key: SupportsIndex | str | slice) -> AgentHandle | list[AgentHandle]:
        if not isinstance(key, str):
            return super().__getitem__(key)
        by_name = {agent.name: agent for agent in self}
        if key not in by_name:
            raise _NoSuchAgent(f"The fleet has no agent {key!r}. It has {', '.join(by_name)}.")
        return by_name[key]

    def __contains__(self, item: object) -> bool:
        return any(item in (agent, agent.name) for agent in self)

    def link(
        self, *, rate: float | None = None, latency: float = 0.0, reset_every: int | None = None, down: bool = False
    ) -> None:
        """Give this link to every agent, and to any that is added later."""
        self._launcher.link_of_newcomers = LinkQuality(rate=rate, latency=latency, reset_every=reset_every, down=down)
        for agent in self:
            agent.link(rate=rate, latency=latency, reset_every=reset_every, down=down)
