"""The fleet that a command drives, which shows its progress and its decisions."""

from cachecast.cli import output, reports
from cachecast.fleet.client import Client, NotConverged
from cachecast.fleet.operated import OperatedFleet
from cachecast.fleet.waiting import Accepted
from protocol.errors import FleetError
from protocol.host.progress import progress
from protocol.results import Decision, Status, Verdict

_SECONDS_TO_REPAIR = 300


class ShownFleet(OperatedFleet):
    """A fleet that waits for so many seconds after a change, or not at all, and then prints the decision."""

    def __init__(self, client: Client, *, wait: float | None = None, as_json: bool = False) -> None:
        super().__init__(client)
        self._wait = wait
        self._show = output.say_json if as_json else reports.show_decision

    def wait_converged(self, timeout: float | None = None) -> Status:
        with progress("filling caches", in_bytes=True) as advance:
            return self._client.wait_converged(self.timeout if timeout is None else timeout, advance)

    def verify(self, *, repair: bool = False) -> Verdict:
        return self._client.verify(repair, _SECONDS_TO_REPAIR)

    def _settled(self, accepted: Accepted, wait: bool) -> Decision:
        """The final decision. One that still stands is shown even if the wait fails."""
        decision = accepted.decision
        reports.warn_of_unknown(decision.unknown_names, decision.unknown_count)
        if wait and self._wait is not None:
            try:
                with progress("moving", in_bytes=True) as advance:
                    decision = self._client.settle(accepted, self._wait, advance)
            except NotConverged:
                self._show(decision)
                raise
        self._show(decision)
        if decision.overtaken:
            raise FleetError("The fleet has converged, but on a later update or pin than this. See `cachecast status`.")
        return decision
