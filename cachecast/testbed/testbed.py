"""`Testbed`: a controller and its agents on this machine, for the length of a `with` block."""

import asyncio
import contextlib
import dataclasses
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Self

from cachecast.files.topologies import TopologyLike, fleet_topology
from cachecast.fleet.connection import AsyncFleet
from cachecast.reading.reader import PopularityLike, read_popularity
from cachecast.testbed.blocking import BlockingTestbed
from cachecast.testbed.controller_job import ControllerJob
from cachecast.testbed.launcher import Launcher, LaunchOptions
from cachecast.testbed.members import Agents, Member
from cachecast.testbed.own_agent import Command, checked_commands
from cachecast.testbed.virtual.launcher import VirtualLauncher
from controller.network import Network
from controller.plan import Plan, scheme_to_follow
from controller.replacement.startup_inputs import StartupInputs
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import SchemeLike, scheme_of
from controller.settings import Policy, Settings
from protocol import location
from protocol.errors import FleetError, InputError
from protocol.quantities import MAX_BYTES
from protocol.results import Decision, Status


class _UsualTimeout(float):
    """Tells the default from the same number when it is given."""


class _UsualFloor(int):
    """The same for `min_copies`, where a plan has its own."""


_USUAL_TIMEOUT = _UsualTimeout(120.0)
_USUAL_FLOOR = _UsualFloor(1)


class Testbed(AsyncFleet):
    """Entering starts the fleet and waits until it has converged. Leaving stops it.

    `async with` gives this object, whose methods are awaited. Plain `with` gives a `BlockingTestbed` with
    the same methods. A `Plan` in place of the popularity is deployed as it is. The keywords are those of
    `cachecast up`, except that there is no cooldown, and that `state` is by default a temporary folder.

    `capacities` gives some transmitters, by number, a capacity of their own in bytes. `agent_commands` runs
    your own programs in some agents' places, by name. `in_process` runs the whole fleet on one thread of this
    process, which starts faster. `timeout` is the seconds that any wait may take. With a `topology`, or a file of
    one and perhaps its `snr_db`, holders are chosen to cover the users. `power` is the limit to plan for, and `fec`
    gives the status the seconds of real codes. With a scheme that is an object, the controller runs on a thread of
    this process. With `min_copies` 0 files may be left out, and are fetched at `backhaul` bytes a second when they
    are asked for.

    With `clock="virtual"` the same code runs on a network in memory, and time passes only in `advance` and in waits.
    The same `seed` gives the same history. Time-outs are virtual too, and by default there is none: a wait that can
    never end fails at once.
    """

    __test__ = False

    def __init__(
        self,
        network: Network,
        popularity: PopularityLike | Plan,
        *,
        scheme: SchemeLike | None = None,
        library: str | os.PathLike[str] | None = None,
        file_size: int = Settings.file_size,
        state: str | os.PathLike[str] | None = None,
        threshold: float = Policy.threshold,
        cooldown: float = 0.0,
        half_life: float = Policy.half_life,
        min_copies: int = _USUAL_FLOOR,
        max_rate: int | None = None,
        grace: float = Settings.grace,
        heartbeat: float = Settings.heartbeat,
        scrub: float = LaunchOptions.scrub,
        capacities: Mapping[int, int] | None = None,
        keys: str | os.PathLike[str] | None = None,
        in_process: bool = False,
        wait: bool = True,
        timeout: float = _USUAL_TIMEOUT,
        agent_commands: Mapping[str, Command] | None = None,
        fresh: bool = False,
        topology: TopologyLike | None = None,
        snr_db: float | None = None,
        power: str | None = None,
        clock: str = "real",
        seed: int = 0,
        fec: bool = False,
        backhaul: float | None = None,
    ) -> None:
        _check_hosting(clock, has_own_agents=bool(agent_commands), has_keys=bool(keys), in_process=in_process)
        self._is_virtual = clock == "virtual"
        if timeout is _USUAL_TIMEOUT:
            timeout = math.inf if self._is_virtual else float(timeout)
        plan = _plan_in(popularity, network)
        _check_capacities(capacities or {}, network.transmitters)
        commands = checked_commands(agent_commands or {}, network.transmitters)
        self._temporary = state is None
        folder = Path(state or Path(tempfile.gettempdir(), f"cachecast-{os.urandom(6).hex()}")).absolute()
        settings = Settings(
            network=network,
            state=str(folder),
            scheme=scheme_to_follow(plan, scheme) if plan else scheme_of(scheme or "paper"),
            snr_db=snr_db,
            power=power or (plan.power if plan else "total"),
            fec=fec,
            policy=Policy(threshold=threshold, cooldown=cooldown, half_life=half_life),
            library=None if library is None else location.location_of(library),
            file_size=file_size,
            min_copies=(plan.min_copies if plan else 1) if min_copies is _USUAL_FLOOR else min_copies,
            backhaul=plan.backhaul if plan and backhaul is None else backhaul,
            max_rate=max_rate,
            grace=grace,
            heartbeat=heartbeat,
            topology=fleet_topology(network, topology, snr_db),
            keys=None if keys is None else str(Path(keys).absolute()),
        )
        given = StartupInputs(plan.popularity if plan else read_popularity(popularity), plan, fresh=fresh)
        self._job = ControllerJob(settings, given)
        self._options = LaunchOptions(
            capacities=capacities or {},
            agent_commands=commands,
            scrub=scrub,
            in_process=in_process,
            timeout=timeout,
            seed=seed,
        )
        self._wait = wait
        self._timeout = timeout
        self._cleanup = contextlib.ExitStack()
        self._bed: BlockingTestbed | None = None

    def start(self) -> BlockingTestbed:
        """Start without a `with` block, as across the cells of a notebook. Call `stop` afterwards."""
        return self._start(self._new_launcher())

    def _fingerprint(self) -> object:
        """Equal for two testbeds that would start the same fleet."""
        settings = self._job.settings
        return (
            dataclasses.replace(settings, state="" if self._temporary else settings.state),
            self._job.given.started_on,
            self._options,
            self._is_virtual,
        )

    def _set_up_for_experiment(
        self, *, byte_scale: float, least_fetch_bytes: int, has_viewers: bool, bandwidth: float
    ) -> LoadedScheme:
        """Says how small the files' miniatures are, and how users ask and are served. Gives the scheme."""
        self._options = dataclasses.replace(self._options, byte_scale=byte_scale)
        settings = dataclasses.replace(
            self._job.settings,
            least_fetch_bytes=least_fetch_bytes,
            byte_scale=byte_scale,
            has_viewers=has_viewers,
            bandwidth=bandwidth,
        )
        self._job = dataclasses.replace(self._job, settings=settings)
        return settings.scheme

    def _new_launcher(self) -> Launcher:
        if self._bed:
            raise FleetError("This testbed is already running.")
        return (VirtualLauncher if self._is_virtual else Launcher)(self._job, self._options)

    def _start(self, launcher: Launcher) -> BlockingTestbed:
        with contextlib.ExitStack() as cleanup:
            if self._temporary:
                launcher.state.mkdir(mode=0o700)
                cleanup.callback(shutil.rmtree, launcher.state, ignore_errors=True)
            launcher.start()
            cleanup.callback(launcher.stop)
            bed = BlockingTestbed(launcher, self._timeout)
            if self._wait:
                bed.wait_converged()
            cleanup.callback(bed._end_background)
            self._bed = bed
            self._cleanup = cleanup.pop_all()
        return bed

    def stop(self) -> None:
        """End every member, and remove the state folder if it was temporary."""
        self._bed = None
        self._cleanup.close()

    def __enter__(self) -> BlockingTestbed:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    async def __aenter__(self) -> Self:
        launcher = self._new_launcher()
        starting = asyncio.ensure_future(asyncio.to_thread(self._start, launcher))
        try:
            await asyncio.shield(starting)
        except asyncio.CancelledError:
            # What the thread has started must not be left running.
            launcher.interrupt()
            await asyncio.gather(starting, return_exceptions=True)
            self.stop()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.shield(asyncio.to_thread(self.stop))

    @property
    def _running(self) -> BlockingTestbed:
        if self._bed is None:
            raise FleetError("The testbed is not running. Use it in a `with` or `async with` block.")
        return self._bed

    @property
    def agents(self) -> Agents:
        """A handle on each agent, by name or in order."""
        return self._running.agents

    @property
    def controller(self) -> Member:
        """A handle on the controller."""
        return self._running.controller

    @property
    def state(self) -> Path:
        """The folder of the controller and its agents."""
        return self._running.state

    @property
    def now(self) -> float:
        """The seconds since the start, on the testbed's clock."""
        return self._running.now

    async def advance(self, seconds: float) -> None:
        """Let so much time pass. On the real clock, it sleeps."""
        await self._running._client.awaited(partial(self._running.advance, seconds))

    async def edit(self, name: str, *, wait: bool = True) -> Decision:
        """Give a generated file a new version."""
        return await self._running._client.awaited(partial(self._running.edit, name, wait=wait))

    def always(self, condition: Callable[[Status], object]) -> contextlib.AbstractContextManager[None]:
        """Check this function of the status at every change, for the length of a plain `with` block."""
        return self._running.always(condition)

    def at(self, time: float, action: Callable[[], object]) -> None:
        """Call this function at that time, and await what it gives, on a thread and an event loop of its own."""
        self._running.at(time, action)

    def logs(self) -> dict[str, str]:
        """Each member's log."""
        return self._running.logs()


def _check_hosting(clock: str, *, has_own_agents: bool, has_keys: bool, in_process: bool) -> None:
    if clock not in ("real", "virtual"):
        raise InputError(f'The clock is "real" or "virtual", not {clock!r}.')
    if clock == "virtual" and (has_own_agents or has_keys):
        raise InputError('Your own agents and keys need real sockets. Leave clock="virtual" out.')
    if has_own_agents and in_process:
        raise InputError("Your own agent needs a process of its own. Leave in_process out.")


def _plan_in(popularity: PopularityLike | Plan, network: Network) -> Plan | None:
    if not isinstance(popularity, Plan):
        return None
    if popularity.network != network:
        raise InputError("The plan is for another network. Pass plan.network.")
    return popularity


def _check_capacities(capacities: Mapping[int, int], transmitters: int) -> None:
    if any(not 0 <= tx < transmitters or not 1 <= size <= MAX_BYTES for tx, size in capacities.items()):
        raise InputError(
            f"capacities maps transmitters 0 to {transmitters - 1} to at least 1 byte each, and at most 1 EiB."
        )
