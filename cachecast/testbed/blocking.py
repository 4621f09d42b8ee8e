"""A running testbed, for synchronous code."""

import asyncio
import contextlib
import inspect
import math
from collections.abc import Awaitable, Callable, Iterator
from numbers import Real
from pathlib import Path

from cachecast.fleet.client import NotConverged
from cachecast.fleet.fleet import Fleet
from cachecast.testbed.client import Background, TestbedClient
from cachecast.testbed.invariant import Invariant
from cachecast.testbed.launcher import CONTROLLER, Launcher
from cachecast.testbed.members import AgentHandle, Agents, Member
from protocol.control import Update
from protocol.errors import InputError
from protocol.messages import MAX_AGENTS, agent_name, tx_number
from protocol.results import Decision, Status

_LOG_LINES_SHOWN = 15
_LOGS_SHOWN = 5
_CLOCK_DIGITS = 6


class BlockingTestbed(Fleet):
    """What `with Testbed(...)` gives: a `Fleet`, with its `state` folder, its `controller` and its `agents`."""

    _client: TestbedClient

    def __init__(self, launcher: Launcher, timeout: float) -> None:
        super().__init__(launcher.client)
        self._launcher = launcher
        self.timeout = timeout
        self.state: Path = launcher.state
        self.controller = Member(launcher, CONTROLLER)
        self._handles: dict[str, AgentHandle] = {}
        self._scheduled: list[Background] = []
        self._started_at = 0.0 if launcher.client.is_virtual else launcher.client.now()

    @property
    def agents(self) -> Agents:
        """A handle on each agent that is not retired, by name as in `agents["tx-2"]`, or in order."""
        names = [name for name in self._launcher.members() if name != CONTROLLER]
        for name in names:
            self._handles.setdefault(name, AgentHandle(self._launcher, tx_number(name, MAX_AGENTS)))
        return Agents(self._launcher, (self._handles[name] for name in names))

    @property
    def now(self) -> float:
        """The seconds since the start, on the testbed's clock."""
        return round(self._client.shown_time() - self._started_at, _CLOCK_DIGITS)

    def advance(self, seconds: float) -> None:
        """Let so much time pass. On the real clock, it sleeps."""
        if not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
            raise InputError(f"Time advances by 0 or more seconds, not {seconds!r}.")
        with self._explaining():
            self._client.pause(seconds)
        self._follow_members()

    def always(self, condition: Callable[[Status], object]) -> contextlib.AbstractContextManager[None]:
        """Check this function of the status at every change, for the length of a `with` block.

        A break raises `AssertionError` with its time, its cause and the fleet's state, from the wait that is under way
        or else at the block's end. There is no status to check while the controller is down, nor after its start until
        the agents have had the time to report.
        """
        if not callable(condition):
            raise InputError(f"A condition is a function of the status, not {condition!r:.60}.")
        return Invariant(self._client, condition, self._started_at).held()

    def at(self, time: float, action: Callable[[], object]) -> None:
        """Call this function when `now` reaches that time, on a thread of its own. A time that is past means at once.

        If it fails, the wait that is under way raises its error, or else the testbed's end does.
        """
        if not (isinstance(time, Real) and math.isfinite(time)):
            raise InputError(f"An action's time is the seconds since the start, not {time!r}.")
        if not callable(action):
            raise InputError(f"An action is a function, such as `agent.kill` with no brackets, not {action!r:.60}.")

        def act() -> None:
            try:
                self._client.pause(max(0.0, self._started_at + time - self._client.now()))
                if inspect.isawaitable(result := action()):
                    asyncio.run(_awaited(result))
            except Exception as error:
                error.add_note(f"It was raised by the action that was scheduled for {time:g} s.")
                raise
            finally:
                self._client.actions_to_come.discard(act)

        self._client.actions_to_come.add(act)
        self._scheduled.append(self._client.start_in_background(act))

    def edit(self, name: str, *, wait: bool = True) -> Decision:
        """Give a generated file a new version of the same size. With a `library`, change its file and rescan."""
        return self._steer(Update(edit=[str(name)]), wait)

    def _end_background(self) -> None:
        """Drops the actions that are not yet due, and raises any error that nobody has been told of."""
        while self._scheduled:
            self._scheduled.pop().stop()
        self._client.raise_failure()

    def _follow_members(self) -> None:
        self._launcher.follow_members()

    def logs(self) -> dict[str, str]:
        """Each member's log, on the testbed's clock. Members in this process also share one, named `fleet`."""
        return {path.stem: path.read_text(errors="replace") for path in sorted(self._launcher.logs.glob("*.log"))}

    def _transmitters(self) -> int:
        """The number of agents that a name is checked against.

        Once members have come or gone, it is for the controller to check a name.
        """
        at_start = self._launcher.job.settings.network.transmitters
        is_unchanged = [agent.name for agent in self.agents] == list(map(agent_name, range(at_start)))
        return at_start if is_unchanged else MAX_AGENTS

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except NotConverged as error:
            stuck = [agent.name for agent in error.status.agents if agent.state != "ready"] if error.status else []
            logs = self.logs()
            for name in CONTROLLER, *stuck[:_LOGS_SHOWN]:
                if lines := logs.get(name, "").splitlines()[-_LOG_LINES_SHOWN:]:
                    error.add_note("\n".join([f"--- log of {name} ---", *lines]))
            raise error from self._launcher.failure
        self._client.raise_failure()
        if failure := self._launcher.failure:
            self._launcher.failure = None
            raise failure


async def _awaited(result: Awaitable[object]) -> None:
    await result
