"""Starts and stops a fleet's members on a virtual clock."""

import asyncio
import contextlib
import dataclasses
import os
import random
from collections.abc import Callable
from functools import partial
from pathlib import Path

from cachecast.testbed import log_files
from cachecast.testbed.controller_job import ControllerJob
from cachecast.testbed.hosts import Host, Job
from cachecast.testbed.launcher import Launcher, LaunchOptions
from cachecast.testbed.link import Backhaul, LinkQuality
from cachecast.testbed.virtual.client import VirtualClient
from cachecast.testbed.virtual.network import ADDRESS, MemoryLine, VirtualNetwork
from cachecast.testbed.virtual.time import VirtualTime
from controller.server import server
from protocol.errors import InputError
from transmitter_agent.runtime import AgentSettings, Runtime

# Enough for an agent's store to open, and for a message to cross and be answered.
_TURNS_TO_SETTLE = 40


class VirtualHost(Host):
    """The seed sets the order in which members start, and so how their messages interleave."""

    def __init__(
        self,
        logs: Path,
        on_exit: Callable[[str, Exception], None],
        network: VirtualNetwork,
        backhauls: dict[str, Backhaul],
        seed: int,
    ) -> None:
        super().__init__(logs, on_exit)
        self.time = VirtualTime()
        self._network = network
        self._backhauls = backhauls
        self._random = random.Random(seed)
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._lines: dict[str, MemoryLine] = {}
        self.agents: dict[str, Runtime] = {}

    def pid_of(self, name: str) -> None:
        return None

    def on_link_changed(self, name: str) -> None:
        async def tell() -> None:
            self.agents[name].on_link_changed()
            self._lines[name].on_link_changed()

        self.time.run(tell)

    def start(self, jobs: dict[str, Job]) -> None:
        super().start(dict(self._random.sample(list(jobs.items()), len(jobs))))

    def _start(self, name: str, job: Job) -> None:
        self.time.run(partial(self._begin, name, job))

    async def _begin(self, name: str, job: Job) -> None:
        log_files.log_this_task_as(name, self.logs)
        if isinstance(job, AgentSettings):
            line = MemoryLine(self._network, self._backhauls.setdefault(name, Backhaul()))
            self._lines[name] = line
            # An origin is outside the virtual network, so its bytes come by way of the controller.
            self.agents[name] = Runtime(dataclasses.replace(job, origin=None), line)
            task = asyncio.create_task(self.agents[name].run())
        else:
            assert isinstance(job, ControllerJob)
            task = asyncio.create_task(server.serve(job.settings, job.given, self._network.admit))
        self._tasks[name] = task
        self._started(name, os.getpid())
        task.add_done_callback(partial(self._task_ended, name))
        for _ in range(_TURNS_TO_SETTLE):
            await asyncio.sleep(0)
        if task.done() and (error := task.exception()):
            raise error

    def _kill(self, name: str) -> None:
        async def end() -> None:
            self._tasks[name].cancel()
            await asyncio.wait([self._tasks[name]])

        self.time.run(end)

    def freeze(self, name: str, frozen: bool) -> None:
        if name not in self.agents:
            raise InputError("A controller on a virtual clock cannot be paused. Kill it, and restart it.")
        awake = self.agents[name].awake
        (awake.clear if frozen else awake.set)()

    def close(self) -> None:
        self.time.close()


class VirtualLauncher(Launcher):
    """Runs a fleet's members on the virtual clock.

    A member that fails stays down, and the next wait or `advance` raises its error.
    """

    client: VirtualClient
    host: VirtualHost

    def __init__(self, job: ControllerJob, options: LaunchOptions) -> None:
        super().__init__(job, options)
        self._network = VirtualNetwork(options.byte_scale)
        # Only one thread runs at a time, and one that waited for a lock would keep its turn for ever.
        self._following = contextlib.nullcontext()
        self.client.close()
        longest_period = max(4 * job.settings.heartbeat, options.scrub)
        self.client = VirtualClient(self.state, options.timeout, self._network, longest_period)

    def _new_host(self) -> Host:
        host = VirtualHost(self.logs, self._on_exit, self._network, self.backhauls, self.options.seed)
        self.client.use(host.time)
        return host

    def _wait_for_controller(self) -> str:
        return ADDRESS

    def _begin_supervising(self) -> None:
        pass

    def _on_exit(self, name: str, reason: Exception) -> None:
        if name in self.members() and name not in self.held_down and not self._stopping:
            self.failure = reason

    def set_link(self, name: str, quality: LinkQuality) -> bool:
        self.backhauls.setdefault(name, Backhaul()).change(quality)
        if name in self.host.pids:
            self.host.on_link_changed(name)
        return False
