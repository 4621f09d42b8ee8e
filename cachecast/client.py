"""What an operator can do to a fleet. The commands, the testbed and the dashboard all go through it."""

import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext

from msgspec.structs import replace

from cachecast import pins
from cachecast.progress import Advance, progress
from cachecast.rpc import Caller, NoController
from controller.popularity.table import Popularity
from protocol import control
from protocol.errors import FleetError, InputError
from protocol.ranges import Ranges
from protocol.results import Decision, Event, Status, Verdict, Whereabouts

_STATUS_SECONDS = 10
REQUESTS_PER_MESSAGE = 100_000


class NotConverged(FleetError, TimeoutError):
    def __init__(self, message: str, status: Status | None) -> None:
        super().__init__(message)
        self.status = status


class Client(Caller):
    def status(self) -> Status:
        status: Status = self.call(control.GetStatus(), Status, _STATUS_SECONDS)
        return status

    def holdings(self) -> dict[str, dict[str, Ranges]]:
        held: dict[str, dict[str, Ranges]] = self.call(control.GetHoldings(), dict[str, dict[str, Ranges]])
        return held

    def where(self, names: Iterable[str]) -> dict[str, Whereabouts]:
        asked = list(names)
        return dict(zip(asked, self.call(control.Where(asked), list[Whereabouts]), strict=True))

    def events(self, after: int = 0) -> list[Event]:
        events: list[Event] = self.call(control.GetEvents(after), list[Event])
        return events

    def wait_until(
        self, done: Callable[[Status], bool], timeout: float, watch: Callable[[Status], None] = lambda status: None
    ) -> Status:
        """A controller that is not there yet, or is restarting, is waited for too."""
        deadline, status, obstacles = time.monotonic() + timeout, None, []
        while True:
            try:
                status = self.status()
            except (NoController, FleetError) as error:
                status, obstacles, pause = None, [str(error)], 0.02
            else:
                watch(status)
                if done(status):
                    return status
                # A status costs the controller in proportion to its agents.
                obstacles, pause = status.obstacles(), min(1.0, 0.01 + len(status.agents) / 4000)
            if self.closed or time.monotonic() > deadline:
                shown = "; ".join(obstacles[:8]) + (f"; and {len(obstacles) - 8} more" if len(obstacles) > 8 else "")
                raise NotConverged(f"Gave up after {timeout:g} s: {shown or 'the fleet is converged'}", status)
            time.sleep(pause)

    def wait_for_controller(self, timeout: float) -> Status:
        return self.wait_until(lambda status: True, timeout)

    def wait_converged(self, timeout: float, advance: Advance | None = None) -> Status:
        """`advance` is told of the bytes that have moved. Without it, a long wait prints a line now and then."""
        with nullcontext(advance) if advance else progress("filling caches", in_bytes=True, bar=False) as tell:

            def watch(status: Status) -> None:
                total = max(status.moved_bytes, status.missing_bytes)
                tell(total - status.missing_bytes, total)

            return self.wait_until(lambda status: status.converged, timeout, watch)

    def update(
        self,
        popularity: Popularity | None,
        *,
        force: bool = False,
        dry_run: bool = False,
        rescan: bool = False,
        grow: bool = False,
        is_origin: bool = False,
    ) -> Decision:
        update = control.Update(force=force, dry_run=dry_run, rescan=rescan, grow=grow, is_origin=is_origin)
        if popularity:
            sizes = [] if popularity.sizes is None else popularity.sizes.tolist()
            update = replace(update, names=list(popularity.names), weights=popularity.weights.tolist(), sizes=sizes)
        elif grow:
            raise InputError("--grow needs a popularity that has the new names. Give one.")
        return self._steer(update)

    def pin(self, placement: pins.Pin) -> Decision:
        return self._steer(pins.request_for(placement))

    def unpin(self) -> Decision:
        return self._steer(control.Unpin())

    def drain(self, agent: str, *, undo: bool = False) -> Decision:
        return self._steer(control.Drain(agent, undo))

    def _steer(self, request: control.Steer) -> Decision:
        with progress("deciding", bar=False):
            decision: Decision = self.call(request, Decision)
        return decision

    def settle(self, decision: Decision, timeout: float, advance: Advance | None = None) -> Decision:
        """Wait for convergence. A decision that was put off is replaced by the one made in the end."""
        final = self.wait_converged(timeout, advance).decision
        if not decision.deferred:
            return decision
        return replace(final, unknown_names=decision.unknown_names, unknown_count=decision.unknown_count)

    def report(self, names: list[str], sync: bool = True) -> int:
        """Returns how many of the requests were for files of the library."""
        return self.observe(names, sync).known

    def observe(self, names: list[str], sync: bool = True) -> control.Observation:
        size = REQUESTS_PER_MESSAGE
        starts = range(0, len(names) or 1, size)
        batches = (control.Observe(names[at : at + size], sync and at == starts[-1], explain=True) for at in starts)
        # An older controller answers with the bare count.
        answers = self.call_each(batches, int | control.Observation)
        seen = [control.Observation(answer, []) if isinstance(answer, int) else answer for answer in answers]
        examples = dict.fromkeys(name for part in seen for name in part.unknown_examples)
        return control.Observation(sum(part.known for part in seen), list(examples))

    def verify(self, repair: bool, timeout: float) -> Verdict:
        with progress("verifying", bar=False):
            return self._verify(repair, timeout)

    def _verify(self, repair: bool, timeout: float) -> Verdict:
        found: Verdict = self.call(control.Verify(repair), Verdict)
        if found.ok or not repair:
            return found
        try:
            self.wait_until(lambda now: all(a.is_settled or not a.online for a in now.agents), timeout)
        except NotConverged as error:
            return Verdict(False, [*found.problems, str(error)], found.checked_bytes)
        after: Verdict = self.call(control.Verify(), Verdict)
        return replace(after, repaired=[problem for problem in found.problems if problem not in after.problems])
