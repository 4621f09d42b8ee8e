"""Starts a controller and its agents on this machine, and restarts those that crash."""

import contextlib
import dataclasses
import logging
import math
import queue
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cachecast.fleet.rpc import NoController
from cachecast.testbed import log_files
from cachecast.testbed.client import TestbedClient
from cachecast.testbed.controller_job import ControllerJob
from cachecast.testbed.hosts import ControllerHere, Host, Job, Processes, Tasks
from cachecast.testbed.link import Backhaul, LinkQuality
from cachecast.testbed.own_agent import OwnAgent
from cachecast.testbed.relay import Relays
from cachecast.testbed.restarts import Restarts
from controller.server import origin_bytes
from controller.server.addresses import from_this_host, recorded_members
from protocol import keys, sockets
from protocol.control import Impair
from protocol.errors import FleetError, InputError
from protocol.fetch_size import FIRST_FETCH_BYTES
from protocol.host import clock
from protocol.host.storage import FolderLock
from protocol.location import is_url
from protocol.messages import MAX_AGENTS, agent_name, tx_number
from protocol.origin.client import Origin
from transmitter_agent.runtime import AgentSettings

log = logging.getLogger("cachecast.launcher")

CONTROLLER = "controller"
_ROTATION_SECONDS = 2.0
_LOOK_SECONDS = 0.5


@dataclass(frozen=True, kw_only=True)
class LaunchOptions:
    """How a local fleet is started. `capacities` gives some transmitters a capacity of their own, in bytes."""

    capacities: Mapping[int, int] = field(default_factory=dict)
    agent_commands: Mapping[str, list[str]] = field(default_factory=dict)
    scrub: float = AgentSettings.scrub
    in_process: bool = False
    log_level: str = "info"
    log_json: bool = False
    # The seconds that any call to the controller may take.
    timeout: float = math.inf
    # For a virtual clock: its seed, and how many bytes on a link each byte of a file stands for.
    seed: int = 0
    byte_scale: float = 1.0


class Launcher:
    def __init__(self, job: ControllerJob, options: LaunchOptions) -> None:
        ours = (tx for tx in range(job.settings.network.transmitters) if agent_name(tx) not in options.agent_commands)
        expected = dict.fromkeys(ours) | dict(options.capacities)
        self.job = dataclasses.replace(job, settings=dataclasses.replace(job.settings, capacities=expected))
        self.options = options
        self.state = Path(job.settings.state)
        self.logs = self.state / "logs"
        self.jobs: dict[str, Job] = {}
        # Members that were killed on purpose, and so stay dead.
        self.held_down: set[str] = set()
        # Members that are paused or cut off cannot be waited for.
        self.paused: set[str] = set()
        self.impaired: dict[str, Impair] = {}
        self.backhauls: dict[str, Backhaul] = {}
        self.link_of_newcomers = LinkQuality()
        self._relays: Relays | None = None
        self.client = TestbedClient(self.state, options.timeout)
        # By member, why it last ended by itself.
        self.crashes: dict[str, str] = {}
        self.failure: Exception | None = None
        self._exits: queue.SimpleQueue[tuple[str, Exception] | None] = queue.SimpleQueue()
        self._cleanup = contextlib.ExitStack()
        self._following: contextlib.AbstractContextManager[object] = threading.Lock()
        self._stopping = False

    def start(self) -> None:
        """Returns once the controller answers and every agent is started. Caches then begin to fill."""
        try:
            self._cleanup.callback(self.client.close)
            self._cleanup.callback(FolderLock(self.state, "A fleet").release)
            log_files.begin_run(self.logs)
            origin_bytes.begin_again(self.state)
            self.host = self._new_host()
            self._cleanup.callback(self.host.close)
            self.host.start({CONTROLLER: self.job})
            self._address = self._wait_for_controller()
            self.jobs[CONTROLLER] = self._job_for_restarts()
            self.follow_members()
            self._begin_supervising()
        except BaseException:
            self.stop()
            raise

    def _begin_supervising(self) -> None:
        supervisor = threading.Thread(target=self._supervise, daemon=True)
        supervisor.start()
        self._cleanup.callback(supervisor.join)
        self._cleanup.callback(self._exits.put, None)

    def members(self) -> dict[str, int | None]:
        """The controller and the agents that it wants, by name, each with any capacity that it was added with."""
        recorded = recorded_members(self.state)
        if recorded is None:
            names = list(self.jobs)[1:] or map(agent_name, range(self.job.settings.network.transmitters))
            recorded = dict.fromkeys(names)
        return {CONTROLLER: None} | recorded

    def follow_members(self) -> None:
        """Starts the agents that have been added, and stops those that are retired."""
        with self._following:
            members = self.members()
            for name in self.jobs.keys() - members.keys():
                del self.jobs[name]
                if name in self.host.pids:
                    self.host.kill(name)
            added = {name: self._agent_job(name, size) for name, size in members.items() if name not in self.jobs}
            self.jobs |= added
            for name in added:
                self.set_link(name, self.link_of_newcomers)
            self.host.start({name: self.jobs[name] for name in added})

    def _new_host(self) -> Host:
        options = self.options
        if options.in_process:
            return Tasks(self.logs, self._on_exit)
        kind = ControllerHere if self.job.needs_this_process else Processes
        return kind(self.logs, self._on_exit, options.log_level, options.log_json)

    def stop(self) -> None:
        self._stopping = True
        self._cleanup.close()

    def store_of(self, name: str) -> Path:
        return self.state / "agents" / name

    def full_marker_of(self, name: str) -> Path:
        return self.logs / f"{name}.full"

    def set_link(self, name: str, quality: LinkQuality) -> bool:
        """Returns whether the agent must start again, to connect by way of its new relay."""
        if name in self.backhauls:
            self.backhauls[name].change(quality)
        if name in self.backhauls or quality == LinkQuality():
            return False
        backhaul = Backhaul(quality)
        self.backhauls[name] = backhaul
        job = self.jobs[name]
        if isinstance(job, OwnAgent):
            self.jobs[name] = dataclasses.replace(job, settings=self._relayed(job.settings, backhaul))
        elif isinstance(job, AgentSettings):
            self.jobs[name] = self._relayed(job, backhaul)
        return True

    def _relayed(self, agent: AgentSettings, backhaul: Backhaul) -> AgentSettings:
        if self._relays is None:
            self._relays = Relays()
            self._cleanup.callback(self._relays.close)
        port = self._relays.open(*sockets.host_and_port(agent.connect), backhaul)
        to_origin = self._relays.open(*Origin(agent.origin).host_and_port(), backhaul) if agent.origin else None
        return dataclasses.replace(agent, connect=f"tcp://127.0.0.1:{port}", origin_relay=to_origin)

    def interrupt(self) -> None:
        """Ends any wait on this fleet with an error. It is called from another thread."""
        self.client.close()

    def _on_exit(self, name: str, reason: Exception) -> None:
        if name not in self.held_down and not self._stopping:
            self._exits.put((name, reason))

    def _wait_for_controller(self) -> str:
        while not self.client.closed:
            with contextlib.suppress(queue.Empty):
                if ended := self._exits.get(timeout=0.005):
                    raise ended[1]
            with contextlib.suppress(NoController, FleetError):
                status = self.client.status()
                # Another controller may own the folder, in which case ours is about to say so.
                if status.pid == self.host.pids.get(CONTROLLER):
                    return status.address
        raise FleetError("The start was interrupted.")

    def _job_for_restarts(self) -> ControllerJob:
        """The job of a restarted controller, which listens where the first did, and resumes from its journal."""
        settings = dataclasses.replace(self.job.settings, listen=self._address, capacities={})
        return ControllerJob(settings, dataclasses.replace(self.job.given, fresh=False, is_restart=True))

    def _agent_job(self, name: str, capacity: int | None) -> Job:
        settings = self.job.settings
        number = tx_number(name, MAX_AGENTS)
        if settings.keys and number >= settings.network.transmitters:
            with contextlib.suppress(OSError):
                keys.create(Path(settings.keys), [name])
        self.full_marker_of(name).unlink(missing_ok=True)
        agent = AgentSettings(
            name=name,
            connect=from_this_host(self._address),
            store=str(self.store_of(name)),
            capacity=capacity or self.options.capacities.get(number),
            keys=settings.keys,
            insecure=settings.insecure,
            scrub=self.options.scrub,
            origin=settings.library if is_url(settings.library) else None,
            full_marker=str(self.full_marker_of(name)),
            first_fetch_bytes=FIRST_FETCH_BYTES if self.options.byte_scale == 1 else settings.least_fetch_bytes,
        )
        command = self.options.agent_commands.get(name)
        return OwnAgent(command, agent) if command else agent

    def _supervise(self) -> None:
        rotated_at = 0.0
        restarts = Restarts()
        while True:
            with contextlib.suppress(queue.Empty):
                wait = max(0, min(_LOOK_SECONDS, restarts.next_due - clock.real()))
                if (ended := self._exits.get(timeout=wait)) is None:
                    return
                name, reason = ended
                pause = restarts.on_crash(name, clock.real())
                if name in self.jobs:
                    self.crashes[name] = f"At its last crash: {reason}"
                    log.warning("%s Restarting %s in %g s.", reason, name, pause)
            if clock.real() > rotated_at + _ROTATION_SECONDS:
                rotated_at = clock.real()
                log_files.rotate(self.logs)
            ready = restarts.take_due(clock.real())
            try:
                self.follow_members()
                wanted = self.jobs.keys() - self.held_down
                self.host.start({name: self.jobs[name] for name in ready if name in wanted})
            except (FleetError, InputError, OSError) as error:
                self.failure = error
                return
