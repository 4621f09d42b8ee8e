"""A running testbed, for synchronous code."""

import contextlib
import math
from collections.abc import Iterator
from numbers import Real
from pathlib import Path

from cachecast.fleet.client import NotConverged
from cachecast.fleet.fleet import Fleet
from cachecast.testbed.launcher import CONTROLLER, Launcher
from cachecast.testbed.members import AgentHandle, Member
from controller.settings import MAX_AGENTS
from protocol.errors import InputError
from protocol.messages import agent_name, tx_number

_LOG_LINES_SHOWN = 15
_LOGS_SHOWN = 5
_CLOCK_DIGITS = 6


class BlockingTestbed(Fleet):
    """What `with Testbed(...)` gives: a `Fleet`, with its `state` folder, its `controller` and its `agents`."""

    def __init__(self, launcher: Launcher, timeout: float) -> None:
        super().__init__(launcher.client)
        self._launcher = launcher
        self.timeout = timeout
        self.state: Path = launcher.state
        self.controller = Member(launcher, CONTROLLER)
        self._handles: dict[str, AgentHandle] = {}
        self._started_at = 0.0 if launcher.client.is_virtual else launcher.client.now()

    @property
    def agents(self) -> list[AgentHandle]:
        """A handle on each agent that is not retired, in order."""
        names = [name for name in self._launcher.members() if name != CONTROLLER]
        return [
            self._handles.setdefault(name, AgentHandle(self._launcher, tx_number(name, MAX_AGENTS))) for name in names
        ]

    @property
    def now(self) -> float:
        """The seconds since the start, on the testbed's clock."""
        return round(self._client.now() - self._started_at, _CLOCK_DIGITS)

    def advance(self, seconds: float) -> None:
        """Let so much time pass. On the real clock, it sleeps."""
        if not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
            raise InputError(f"Time advances by 0 or more seconds, not {seconds!r}.")
        with self._explaining():
            self._client.pause(seconds)
        self._follow_members()

    def _follow_members(self) -> None:
        self._launcher.follow_members()

    def logs(self) -> dict[str, str]:
        """Each member's log. In-process members share one, named `fleet`."""
        return {path.stem: path.read_text(errors="replace") for path in sorted(self._launcher.logs.glob("*.log"))}

    def _transmitters(self) -> int:
        """Once members have come or gone, it is for the controller to check a name."""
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
            for name in CONTROLLER, "fleet", *stuck[:_LOGS_SHOWN]:
                if lines := logs.get(name, "").splitlines()[-_LOG_LINES_SHOWN:]:
                    error.add_note("\n".join([f"--- log of {name} ---", *lines]))
            raise error from self._launcher.failure
        if failure := self._launcher.failure:
            self._launcher.failure = None
            raise failure
