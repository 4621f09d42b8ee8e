"""Judge an experiment's rounds on what live agents hold, and report their requests to the controller."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cachecast.demand.timed import TimedDemand
from cachecast.demand.workload import Workload
from cachecast.studies.experiments.fleet_view import UNKNOWN, FleetView
from cachecast.studies.experiments.outcome import Outcome
from cachecast.studies.experiments.references import References
from controller.delivery.requests import NOTHING
from controller.evaluation.as_held import HeldPlacement, RoundTimes
from controller.evaluation.stopwatch import Stopwatch
from controller.network import caching
from protocol.array_types import IntArray

# With timed demand, the fleet is looked at this often while it changes, and otherwise.
_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_BETWEEN_LOOKS_AT_REST = 5.0
# The times of rounds up to this size are remembered, since a light load has many that are alike.
_MOST_USERS_REMEMBERED = 8
_ROUNDS_REMEMBERED = 200_000
_SLOWEST_SHARE = 0.95


class _Figures(NamedTuple):
    """What one round took."""

    airtime: float | None = None
    seconds: float | None = None
    misses: int = 0
    backhaul_bytes: int = 0

    @classmethod
    def of(cls, times: RoundTimes) -> "_Figures":
        seconds = None if times.seconds is None else times.seconds.item()
        return cls(times.airtime.item(), seconds, times.misses.item(), round(times.backhaul_bytes.item()))


def _failed_users(times: RoundTimes, files: IntArray) -> set[int]:
    """The users whom one round fails, where each has asked for its entry in `files`."""
    return set(np.flatnonzero(times.is_failed[0] | (files == UNKNOWN)).tolist())


class _RoundRows:
    def __init__(self, view: FleetView, outcome: Outcome) -> None:
        self._view = view
        self._outcome = outcome
        self._moved_before = 0
        self._refilled_before = 0

    def _add_row(self, time: float, figures: _Figures, *, requests: int, failed: int) -> dict[str, Any]:
        """Records a round. A round that served nobody has no time."""
        view = self._view
        status = view.status
        has_served = failed < requests
        row = {
            "time": time,
            "epoch": status.epoch if status else None,
            "airtime": figures.airtime if has_served else None,
            "seconds": figures.seconds if has_served else None,
            "failed": failed,
            "online": sum(agent.online for agent in status.agents) if status else 0,
            "moved_bytes": view.moved_bytes - self._moved_before,
            "total_moved_bytes": view.moved_bytes,
            "requests": requests,
            "refill_bytes": round(view.refill_bytes) - self._refilled_before,
            "hit_ratio": 1 - figures.misses / requests if has_served else None,
            "backhaul_bytes": figures.backhaul_bytes,
        }
        self._moved_before = view.moved_bytes
        self._refilled_before = round(view.refill_bytes)
        self._outcome.rounds.append(row)
        return row

    def _totals(self, *, failed: int, requests: int) -> dict[str, float | None]:
        served = [row for row in self._outcome.rounds if row["hit_ratio"] is not None]
        asked = sum(row["requests"] for row in served)
        return {
            "hit_ratio": sum(row["hit_ratio"] * row["requests"] for row in served) / asked if asked else None,
            "backhaul_bytes": sum(row["backhaul_bytes"] for row in served),
            "moved_bytes": self._moved_before,
            "failed_requests": failed,
            "failed_share": failed / requests if requests else None,
            "refill_bytes": self._refilled_before,
        }


class LockStepCollector(_RoundRows):
    """Judges rounds in which every user asks for a whole file."""

    def __init__(self, view: FleetView, outcome: Outcome) -> None:
        super().__init__(view, outcome)
        self._references = References(view, segment_bytes=None)

    def on_round(self, time: float, requests: Workload) -> None:
        view = self._view
        names = requests.requested_names()
        view.look()
        if view.status is None:
            self._add_row(time, _Figures(), requests=len(names), failed=len(names))
            return
        files = np.full(view.held.network.users, NOTHING)
        files[requests.users] = list(map(view.file_of.__getitem__, names))
        times = view.held.time(files.clip(NOTHING)[None], view.stopwatch)
        failed = _failed_users(times, files)
        row = self._add_row(time, _Figures.of(times), requests=len(names), failed=len(failed))
        row["airtime_unit_bytes"] = view.held.mean_bytes
        view.report(names)
        self._references.add(row, requests, failed_users=failed, airtime_unit_bytes=view.held.mean_bytes)

    def finish(self) -> None:
        self._references.finish()
        outcome = self._outcome
        failed = sum(row["failed"] for row in outcome.rounds)
        outcome.totals = self._totals(failed=failed, requests=sum(row["requests"] for row in outcome.rounds))
        if len({row["airtime_unit_bytes"] for row in outcome.rounds if "airtime_unit_bytes" in row}) > 1:
            outcome.note(
                "Files differ in size, so the unit of airtime changes from epoch to epoch. rounds.csv has it in "
                "airtime_unit_bytes. Compare epochs in seconds, or by their gain over uniform_airtime."
            )


class TimedCollector(_RoundRows):
    """Tells the demand how long each round takes. Airtime is in segments. `wait_until` moves the fleet's clock."""

    def __init__(
        self,
        view: FleetView,
        outcome: Outcome,
        demand: TimedDemand,
        *,
        duration: float,
        wait_until: Callable[[float], None],
    ) -> None:
        super().__init__(view, outcome)
        self._demand = demand
        self._duration = duration
        self._wait_until = wait_until
        self._next_look = 0.0
        self._reported = 0
        self._busy_seconds = 0.0
        self._epoch = 0
        self._held: HeldPlacement | None = None
        self._stopwatch: Stopwatch
        self._states = 1
        self._known: dict[object, _Figures] = {}
        self._references = References(view, segment_bytes=demand.segment_bytes)

    def look_soon(self) -> None:
        self._next_look = 0.0

    def on_round(self, time: float, requests: Workload) -> None:
        if time >= self._next_look:
            self._look(time)
        users = requests.users.tolist()
        if self._view.status is None:
            self._demand.finish_round(0.0, set(users), is_outage=True)
        elif users:
            figures, failed = self._time(requests)
            seconds = figures.seconds or 0.0
            row = self._add_row(time, figures, requests=len(users), failed=len(failed))
            self._references.add(row, requests, failed_users=failed, airtime_unit_bytes=self._demand.segment_bytes)
            self._busy_seconds += max(0.0, min(seconds, self._duration - time))
            self._demand.finish_round(seconds, failed)
        if self._demand.next_time() >= self._next_look and self._reported < len(self._demand.requests):
            self._view.report([request.name for request in self._demand.requests[self._reported :]])
            self._reported = len(self._demand.requests)

    def _look(self, time: float) -> None:
        view = self._view
        self._wait_until(time)
        view.look()
        is_at_rest = view.status and view.status.health == "converged"
        self._next_look = time + (_SECONDS_BETWEEN_LOOKS_AT_REST if is_at_rest else _SECONDS_BETWEEN_LOOKS)
        if view.status is None or view.held is self._held:
            return
        held = view.held
        if self._held is None or view.status.epoch != self._epoch:
            self._stopwatch = Stopwatch(held.medium, self._demand.segment_bytes)
        self._held = held
        self._epoch = view.status.epoch
        self._known = {}
        shares = set(held.placement.shares(held.network)) - {1}
        self._states = math.lcm(*(caching(held.network, share).states for share in shares))
        for suggestion in view.status.plan.suggestions:
            self._outcome.note(suggestion)

    def _time(self, requests: Workload) -> tuple[_Figures, set[int]]:
        """A round's figures, and the users whom it fails."""
        assert requests.starts is not None and requests.sizes is not None
        view = self._view
        asked = list(map(view.file_of.__getitem__, requests.names))
        key = self._key_of(requests.users.tolist(), asked, requests.sizes.tolist())
        if key in self._known:
            return self._known[key], set()
        files, starts, sizes = np.full((3, view.held.network.users), NOTHING)
        files[requests.users] = asked
        starts[requests.users] = requests.starts
        sizes[requests.users] = requests.sizes
        library, segments = view.held.in_segments(files.clip(NOTHING), starts, sizes, unit=self._demand.segment_bytes)
        times = library.time(segments[None], self._stopwatch)
        failed = _failed_users(times, files)
        found = _Figures.of(times)
        if key and not failed and len(self._known) < _ROUNDS_REMEMBERED:
            self._known[key] = found
        return found, failed

    def _key_of(self, users: list[int], files: list[int], sizes: list[int]) -> object:
        """What is equal for two small rounds that take the same time, or None for a round that is not remembered."""
        held = self._view.held
        if len(users) > _MOST_USERS_REMEMBERED or len(set(files)) < len(files) or not held.delivery.can_be_counted:
            return None
        if held.medium.tells_users_apart or held.is_lost is not None or min(files) < 0:
            return tuple(sorted(zip(users, files, sizes, strict=True)))
        states = [user % self._states for user in users]
        return "alike", *sorted(zip(states, map(held.placement.groups.item, files), sizes, strict=True))

    def finish(self) -> None:
        self._references.finish()
        outcome = self._outcome
        requests = self._demand.requests
        outcome.requests = requests
        latencies = [request.latency for request in requests if request.latency is not None]
        outcome.totals = self._totals(
            failed=sum(request.has_failed for request in requests), requests=len(requests)
        ) | {
            "requests": len(requests),
            "latency_mean": float(np.mean(latencies)) if latencies else None,
            "latency_p95": float(np.quantile(latencies, _SLOWEST_SHARE)) if latencies else None,
            "air_busy": self._busy_seconds / self._duration,
            **self._demand.figures(),
        }
        if left := self._demand.unserved():
            outcome.note(
                f"The air is overloaded: {left:,} requests were never served, and the latency leaves them out."
            )
