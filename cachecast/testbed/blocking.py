"""A running testbed, for synchronous code."""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from cachecast.client import NotConverged
from cachecast.radio import delivery
from cachecast.radio.delivery import DeliveryReport
from cachecast.testbed.launcher import CONTROLLER, Launcher
from cachecast.testbed.members import AgentHandle, Member
from controller.popularity.reading.reader import PopularityLike, read_popularity
from protocol.control import Decision, Event, GetEvents, Status, Verdict
from protocol.messages import Modulation
from protocol.ranges import Ranges

_LOG_LINES_SHOWN, _LOGS_SHOWN = 15, 5


def _as_names(requests: Iterable[str]) -> list[str]:
    """Zipf files are named by numbers, so arrays and numbers are taken too."""
    if isinstance(requests, list) and requests and isinstance(requests[0], str):
        return requests
    return [requests] if isinstance(requests, str) else list(map(str, requests))


class BlockingTestbed:
    """What `with Testbed(...)` gives. A wait that passes its time-out raises `TimeoutError`."""

    def __init__(self, launcher: Launcher, timeout: float) -> None:
        self._launcher, self.timeout = launcher, timeout
        self.state: Path = launcher.state
        self.controller = Member(launcher, CONTROLLER)
        self.agents = [AgentHandle(launcher, tx) for tx in range(launcher.job.settings.network.transmitters)]

    def status(self) -> Status:
        return self._launcher.client.status()

    def wait_converged(self, timeout: float | None = None) -> Status:
        """Wait until no decision is pending and every agent that is not out holds exactly its part."""
        with self._explaining():
            return self._launcher.client.wait_converged(self.timeout if timeout is None else timeout)

    def update(
        self,
        popularity: PopularityLike | None = None,
        *,
        force: bool = False,
        dry_run: bool = False,
        rescan: bool = False,
        wait: bool = True,
    ) -> Decision:
        """Offer a new popularity, and by default wait until the fleet has converged on the outcome."""
        client, table = self._launcher.client, None if popularity is None else read_popularity(popularity)
        decision = client.update(table, force=force, dry_run=dry_run, rescan=rescan)
        with self._explaining():
            return client.settle(decision, self.timeout) if wait and not dry_run else decision

    def report(self, requests: Iterable[str]) -> int:
        """Report requests by file name, and return how many were for files of the library."""
        return self._launcher.client.report(_as_names(requests))

    def verify(self, *, repair: bool = False) -> Verdict:
        """Have every agent re-read its disk, and check hashes, copies and capacity."""
        return self._launcher.client.verify(repair, self.timeout)

    def deliver(
        self,
        *,
        rounds: int | None = None,
        seed: int = 0,
        requests: Sequence[str] | None = None,
        snr_db: float | None = None,
        modulation: Modulation = "256qam",
        out: str | os.PathLike[str] | None = None,
    ) -> DeliveryReport:
        """Serve `requests`, one for each user in turn, or else random rounds (one by default)."""
        return delivery.deliver(
            self._launcher.client,
            rounds=rounds,
            seed=seed,
            requests=None if requests is None else _as_names(requests),
            snr_db=snr_db,
            modulation=modulation,
            out=None if out is None else Path(out),
        )

    def holdings(self) -> dict[str, dict[str, Ranges]]:
        """For each agent, the byte ranges that it last reported, by file name."""
        return self._launcher.client.holdings()

    def events(self, after: int = 0) -> list[Event]:
        """What has happened since the event with this serial number, under the present controller."""
        events: list[Event] = self._launcher.client.call(GetEvents(after), list[Event])
        return events

    def wait_for_event(self, kind: str, *, agent: str | None = None, after: int = 0) -> Event:
        """The first such event after this serial number, once there is one."""
        deadline = time.monotonic() + self.timeout
        while time.monotonic() < deadline:
            for event in self.events(after):
                if event.kind == kind and agent in (None, event.agent):
                    return event
                after = event.serial
            time.sleep(0.02)
        with self._explaining():
            raise NotConverged(f"No {kind!r} event came in {self.timeout:g} s.", self.status())

    def logs(self) -> dict[str, str]:
        """Each member's log. In-process members share one, named `fleet`."""
        return {path.stem: path.read_text(errors="replace") for path in sorted(self._launcher.logs.glob("*.log"))}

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
            raise
