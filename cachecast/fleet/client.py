"""A line to a controller, with the waits and the questions that take more than one call."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

from msgspec.structs import replace

from cachecast.fleet.rpc import Caller, NoAnswer, NoController
from cachecast.fleet.waiting import Accepted, StallWatch
from cachecast.radio.sample_pool import SamplePool
from controller.popularity.names import name_of
from protocol import control
from protocol.errors import FleetError, InputError
from protocol.host import clock
from protocol.host.progress import Advance, progress
from protocol.messages import Signal, Transmit, TransmitCoded
from protocol.ranges import Span
from protocol.results import PINS_HOLDERS, SERVES_ROUNDS, Decision, Status, Verdict, Whereabouts

# These bring NumPy, which would double the time of a command such as `status`.
if TYPE_CHECKING:
    from controller.delivery.topology import Topology
    from controller.popularity.table import Popularity

_STATUS_SECONDS = 10
# The last look of a wait gets this long, even if less is left.
_LAST_LOOK_SECONDS = 1.0
_OBSTACLES_SHOWN = 8
_LONGEST_WAIT_SECONDS = 1e9
REQUESTS_PER_MESSAGE = 100_000

T = TypeVar("T")


class NotConverged(FleetError, TimeoutError):
    def __init__(self, message: str, status: Status | None) -> None:
        super().__init__(message)
        self.status = status


class Client(Caller):
    is_virtual = False
    # An agent then works out one signal while the controller passes another on.
    calls_at_once = 2

    @cached_property
    def sample_pool(self) -> SamplePool:
        return SamplePool(may_share=not self.is_virtual)

    def close(self) -> None:
        super().close()
        self.sample_pool.clear()

    def status(self, timeout: float = _STATUS_SECONDS) -> Status:
        return self.call(control.GetStatus(), min(timeout, _STATUS_SECONDS))

    def topology(self, status: Status | None = None) -> "Topology | None":
        """The fleet's topology, if it has one. A `status` that is at hand spares a call."""
        from controller.delivery.topology import topology_of

        # An older controller has none, and would refuse the question.
        record = self.call(control.GetTopology()) if (status or self.status()).has_topology else None
        return topology_of(record) if record else None

    def where(self, names: Iterable[str]) -> dict[str, Whereabouts]:
        asked = list(names)
        found = self.call(control.Where(list(map(library_name, asked))))
        return dict(zip(asked, found, strict=True))

    def draw(self, seed: int, number: int) -> list[str]:
        return self.call(control.Draw(seed, number))

    def locate(self, names: list[str | None]) -> list[control.Location | None]:
        distinct = [name for name in dict.fromkeys(names) if name is not None]
        found = dict(zip(distinct, self.call(control.Locate(distinct)), strict=True))
        return [None if name is None else found[name] for name in names]

    def serve(self, command: control.Serve, status: Status) -> control.Served:
        if SERVES_ROUNDS in status.features:
            return self.call(command)
        # An older controller has only schemes that are known here too.
        from cachecast.fleet.older_controller import serve_located

        return serve_located(status, self.locate(command.names))

    def pass_numbers(self, names: list[str | None], status: Status) -> list[int]:
        return self.serve(control.Serve(names, is_timed=False), status).ways[: len(names)]

    def advice(self, rounds: list[list[str | None]], status: Status) -> list[str]:
        notes: list[str] = []
        if SERVES_ROUNDS in status.features:
            with suppress(FleetError, InputError):
                notes = self.call(control.Advise(rounds))
        return notes

    def read(self, spans: list[Span]) -> bytes:
        return b"".join(self.call(control.Read(spans)))

    def radiate(self, orders: dict[int, Transmit | TransmitCoded]) -> dict[int, Signal]:
        return self.call(control.Radiate(orders))

    def fetch_misses(self, token: str, misses: list[tuple[int, Span]]) -> list[str]:
        return self.call(control.FetchMisses(token, misses))

    def forget_misses(self, token: str, transmitters: list[int]) -> None:
        self.call(control.ForgetMisses(token, transmitters))

    def now(self) -> float:
        return clock.real()

    def wall_time(self) -> float:
        return time.time()

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    async def awaited(self, work: Callable[[], T]) -> T:
        """Does blocking work on this fleet for asynchronous code."""
        import asyncio  # A command such as `status` would pay for it.

        return await asyncio.to_thread(work)

    def wait_until(self, done: Callable[[Status], object], timeout: float) -> Status:
        """The first status that is `done`. A controller that is not there yet, or is restarting, is waited for too."""
        started = self.now()
        deadline = started + timeout
        status: Status | None
        while True:
            try:
                status = self.status(max(_LAST_LOOK_SECONDS, deadline - self.now()))
            except (NoController, FleetError) as error:
                status = None
                obstacles = [str(error)]
                pause = 0.02
            else:
                if done(status):
                    return status
                obstacles = status.obstacles()
                # A status costs the controller in proportion to its agents.
                pause = min(1.0, 0.01 + len(status.agents) / 4000)
            if self.closed or self.now() >= deadline:
                raise NotConverged(f"Gave up after {timeout:g} s: {_listed(obstacles)}", status)
            if not self.keep_waiting(pause, started, deadline, status):
                raise NotConverged(
                    f"This wait can never end, as nothing more will change: {_listed(obstacles)}", status
                )

    def keep_waiting(self, pause: float, started: float, deadline: float, status: Status | None) -> bool:
        """Pauses between two looks at the fleet. False means that waiting is known to be useless."""
        self.pause(pause)
        return True

    def wait_for_controller(self, timeout: float) -> Status:
        return self.wait_until(lambda status: True, timeout)

    def wait_converged(
        self, timeout: float, advance: Advance | None = None, *, unless: Callable[[Status], object] = lambda _: False
    ) -> Status:
        """Waits until the fleet has converged.

        `advance` is told of the bytes that have moved. Without it, a long wait prints a line now and then.

        A wait with no time-out still ends once the fleet has stopped getting anywhere.
        """
        stall = StallWatch()
        with nullcontext(advance) if advance else progress("filling caches", in_bytes=True, bar=False) as tell:

            def is_over(status: Status) -> bool:
                total = max(status.moved_bytes, status.missing_bytes)
                tell(total - status.missing_bytes, total)
                if status.converged or unless(status):
                    return True
                if timeout == math.inf and not self.is_virtual and stall.has_stalled(status, self.now()):
                    raise NotConverged(f"Gave up, as nothing moves: {_listed(status.obstacles())}", status)
                return False

            return self.wait_until(is_over, min(timeout, _LONGEST_WAIT_SECONDS))

    def steer(self, request: control.Steer) -> Accepted:
        # A frozen controller would carry the request out on waking, long after this had reported an error.
        status = self.status()
        if isinstance(request, control.PinPlan) and request.holders and PINS_HOLDERS not in status.features:
            raise FleetError("The plan names its holders, which needs a newer controller than this one. Upgrade it.")
        with progress("deciding", bar=False):
            try:
                return Accepted(request, self.call(request))
            except NoAnswer as error:
                raise NoAnswer(f"{error} It has the request, and may yet carry it out.") from None

    def settle(self, accepted: Accepted, timeout: float, advance: Advance | None = None) -> Decision:
        """Wait until the fleet has converged on this very request, and give the decision that was made in the end.

        Updates are meant to follow one another, so one that is overtaken says so and is no error.
        """
        decision = accepted.decision
        if decision.deferred and isinstance(accepted.request, control.Add):
            # The fleet needs still more agents, so it cannot converge yet.
            return decision
        is_update = isinstance(accepted.request, control.Update)
        status = self.wait_converged(timeout, advance, unless=lambda now: not is_update and accepted.undoing(now))
        undoing = accepted.undoing(status)
        if undoing and not is_update:
            raise FleetError(undoing)
        if undoing:
            return replace(decision, overtaken=True, reason=f"it was overtaken. {undoing.removesuffix('.')}")
        if not decision.deferred:
            return decision
        return replace(
            status.decision,
            unknown_names=decision.unknown_names,
            unknown_count=decision.unknown_count,
            table_serial=decision.table_serial,
        )

    def observe(self, names: list[str], sync: bool = True) -> control.Observation:
        size = REQUESTS_PER_MESSAGE
        starts = range(0, len(names) or 1, size)
        batches = (control.Observe(names[at : at + size], sync and at == starts[-1], explain=True) for at in starts)
        # An older controller answers with the bare count.
        answers = self.call_each(batches)
        seen = [control.Observation(answer, []) if isinstance(answer, int) else answer for answer in answers]
        examples = dict.fromkeys(name for part in seen for name in part.unknown_examples)
        return control.Observation(sum(part.known for part in seen), list(examples))

    def verify(self, repair: bool, timeout: float) -> Verdict:
        with progress("verifying", bar=False):
            return self._verify(repair, timeout)

    def _verify(self, repair: bool, timeout: float) -> Verdict:
        found = self.call(control.Verify(repair))
        if found.ok or not repair:
            return found
        try:
            self.wait_until(lambda now: all(a.is_settled or not a.online for a in now.agents), timeout)
        except NotConverged as error:
            return Verdict(False, [*found.problems, str(error)], found.checked_bytes)
        after = self.call(control.Verify())
        return replace(after, repaired=[problem for problem in found.problems if problem not in after.problems])


def with_table(update: control.Update, popularity: "Popularity") -> control.Update:
    sizes = [] if popularity.sizes is None else popularity.sizes.tolist()
    return replace(update, names=list(popularity.names), weights=popularity.weights.tolist(), sizes=sizes)


def library_name(name: str) -> str:
    """A name that is not UTF-8, as a shell or `os.listdir` gives it, in the library's spelling."""
    with suppress(UnicodeEncodeError):
        return name if name.isascii() else name_of(name.encode(errors="surrogateescape"))
    return name


def _listed(obstacles: list[str]) -> str:
    shown = "; ".join(obstacles[:_OBSTACLES_SHOWN]) or "the fleet is converged"
    more = len(obstacles) - _OBSTACLES_SHOWN
    return f"{shown}; and {more} more" if more > 0 else shown
