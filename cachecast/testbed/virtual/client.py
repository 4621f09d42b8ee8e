"""An operator's calls and waits, on a virtual clock."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar
from weakref import WeakSet

from cachecast.fleet.rpc import ControllerGone, NoAnswer, NoController, answer_in
from cachecast.testbed.client import Background, Stopped, TestbedClient
from cachecast.testbed.virtual.awaiting import Awaiting
from cachecast.testbed.virtual.network import VirtualNetwork
from cachecast.testbed.virtual.time import TurnTaker, VirtualTime
from protocol import codec
from protocol.control import Answer, Command, Reply, Request
from protocol.errors import FleetError, InputError
from protocol.messages import FETCH_WINDOW, Refusal
from protocol.origin.failures import LONGEST_RETRY_AFTER
from protocol.results import Status

# A wait looks at the fleet each time it has grown by this share.
_GROWTH = 0.01
# Longer than any retry or back-off.
_RETRY_SECONDS = 60.0
_FAR_AHEAD_SECONDS = 1e9

T = TypeVar("T")


@dataclass
class _WaitForClock:
    """A wait whose condition may read the testbed's clock, and so come true in a fleet that stands still."""

    condition: Callable[[Status], object]
    has_read_clock: bool = False
    seconds_ahead: float = 0.0

    def would_end(self, status: Status) -> bool:
        """Whether the passing of time is enough, which the condition is asked with a clock that is far ahead."""
        self.seconds_ahead = _FAR_AHEAD_SECONDS
        try:
            return self.has_read_clock and bool(self.condition(status))
        finally:
            self.seconds_ahead = 0.0


_wait_for_clock: ContextVar[_WaitForClock | None] = ContextVar("wait for the clock", default=None)


def _until_round_time(now: float, seconds: float) -> float:
    """A pause of at most so many seconds that ends at a round time, as a condition on the clock would name."""
    step = 10.0 ** math.floor(math.log10(seconds))
    return (math.floor(round(now / step, 6)) + 1) * step - now


class VirtualClient(TestbedClient):
    """A client on a virtual clock.

    `longest_period` is that of the fleet's own recurring work, such as heartbeats and scrubs.
    """

    is_virtual = True
    calls_at_once = 1
    follow_seconds = 3600.0
    time: VirtualTime

    def __init__(self, state: Path, timeout: float, network: VirtualNetwork, longest_period: float) -> None:
        super().__init__(state, timeout=timeout)
        self._network = network
        self._longest_period = longest_period
        self._last_seen: object = None
        self._changed_at = 0.0
        self._pauses: set[asyncio.Future[None]] = set()
        # As opposed to the threads of calls that the test awaits, these are never told of a failure.
        self._of_background: WeakSet[TurnTaker] = WeakSet()

    def use(self, time: VirtualTime) -> None:
        self.time = time
        self._awaiting = Awaiting(time)

    def now(self) -> float:
        return self.time.now

    def wall_time(self) -> float:
        return self.time.now

    def pause(self, seconds: float) -> None:
        taker = self.time.in_background()
        if taker and taker in self._of_background:
            self.time.advance(seconds)
            return
        self.raise_failure()
        self.time.run(partial(self._sleep_unless_failed, seconds))
        self.raise_failure()

    async def _sleep_unless_failed(self, seconds: float) -> None:
        failed: asyncio.Future[None] = asyncio.Future()
        self._pauses.add(failed)
        try:
            await asyncio.wait([failed], timeout=seconds)
        finally:
            self._pauses.discard(failed)

    def _on_failure(self, error: BaseException) -> None:
        async def wake() -> None:
            while self._pauses:
                self._pauses.pop().set_result(None)

        super()._on_failure(error)
        with contextlib.suppress(Stopped):
            self.time.run(wake)

    def pause_for_controller(self) -> None:
        self.time.run(self._network.has_controller.wait)

    def start_in_background(self, work: Callable[[], None], *, only_looks: bool = False) -> Background:
        taker = self.time.start_in_background(partial(self._keeping_failure, work), only_looks=only_looks)
        self._of_background.add(taker)
        return taker

    async def awaited(self, work: Callable[[], T]) -> T:
        return await self._awaiting.call(work)

    def keep_waiting(self, pause: float, started: float, deadline: float, status: Status | None) -> bool:
        now = self.now()
        seen = status and (status.epoch, status.converged, status.decision, status.problems, status.agents)
        if seen != self._last_seen or now == started or self.actions_to_come:
            self._last_seen = seen
            self._changed_at = now
        wait_for_clock = _wait_for_clock.get()
        if now > self._changed_at + self._longest_silence(status):
            if not (wait_for_clock and status and wait_for_clock.would_end(status)):
                return False
            self._changed_at = now
        seconds = max(pause, _GROWTH * (now - started))
        if wait_for_clock and wait_for_clock.has_read_clock:
            seconds = _until_round_time(now, seconds)
        self.pause(min(seconds, deadline - now))
        return True

    def wait_until(self, done: Callable[[Status], object], timeout: float) -> Status:
        wait = _WaitForClock(done)
        token = _wait_for_clock.set(wait)
        try:
            return super().wait_until(done, timeout)
        finally:
            _wait_for_clock.reset(token)

    def shown_time(self) -> float:
        wait = _wait_for_clock.get()
        if wait is None:
            return self.now()
        wait.has_read_clock = True
        return self.now() + wait.seconds_ahead

    def _longest_silence(self, status: Status | None) -> float:
        """The seconds with no change after which no timer is left that could bring one."""
        silence = _RETRY_SECONDS + self._longest_period + 4 * FETCH_WINDOW * self._network.longest_transit
        if status is None:
            return silence
        if any(not agent.is_settled or (agent.problem and agent.state != "full") for agent in status.agents):
            silence += status.tuning["grace"]
        if any(problem.startswith("The origin") for problem in status.problems):
            silence += LONGEST_RETRY_AFTER
        if status.missing_bytes and status.tuning["max_rate"]:
            silence += status.missing_bytes / status.tuning["max_rate"]
        return silence + (status.tuning["cooldown"] if status.planning else 0)

    def call_each(self, commands: Iterable[Command[Answer]], timeout: float = math.inf) -> list[Answer]:
        if self.closed:
            raise FleetError("The testbed is stopped, or the connection is closed.")
        patience = min(timeout, self.timeout)
        return [answer_in(self.time.run(partial(self._reply, command, patience)), command) for command in commands]

    async def _reply(self, request: Request, patience: float) -> Reply:
        if self._network.admission is None:
            raise NoController(f"No controller is running in {self._state}. Restart it.")
        call = self._network.admission.call(self._encode(request, patience)[1])
        try:
            message = await asyncio.wait_for(call, None if patience == math.inf else patience)
        except TimeoutError:
            raise NoAnswer(f"The controller did not answer in {patience:.3g} s.") from None
        if message is None:
            raise ControllerGone
        answer: Reply | Refusal = codec.decode(message, Reply | Refusal)
        if isinstance(answer, Refusal):
            raise InputError(f"The controller refused this: {answer.reason}.")
        return answer
