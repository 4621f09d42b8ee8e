"""A gateway's figures for Prometheus. No label carries users' text."""

import math
from collections import deque

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from protocol.host import clock

_BUSY_WINDOW_SECONDS = 10.0
_LATENCIES_KEPT = 10_000
_LATENCY_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self.latency = self._histogram("latency_seconds", "From a request to its last byte, for whole answers.")
        self._segment_latency = self._histogram("segment_latency_seconds", "From a segment's order to its arrival.")
        self.readers = self._gauge("readers", "Answers that are under way.")
        self.queue = self._gauge("queue_length", "Segments that wait for the air.")
        self.rounds = self._counter("rounds", "Rounds that were sent.")
        self.sent_bytes = self._counter("sent_bytes", "Bytes that users have decoded.")
        self.air_seconds = self._counter("air_seconds", "The time that the rounds take on the air.")
        self.behind_seconds = self._counter("behind_seconds", "How much longer than the air the emulation has taken.")
        self.viewings = self._counter("viewings", "Viewings that were reported to the controller.")
        self.failures = self._counter("failed_answers", "Answers that failed.")
        self.refusals = self._counter("refused_requests", "Requests that found the queue full.")
        self._gauge("air_busy", "The share of the last ten seconds in which a round was on.").set_function(
            self.air_busy
        )
        # The start and the end of each recent round. One that is still on ends at infinity.
        self._busy_times: deque[tuple[float, float]] = deque()
        self._recent_latencies: deque[tuple[float, float]] = deque(maxlen=_LATENCIES_KEPT)

    def begin_round(self, time: float) -> None:
        self._forget_rounds_before(time - _BUSY_WINDOW_SECONDS)
        self._busy_times.append((time, math.inf))

    def end_round(self, time: float) -> None:
        began, _ = self._busy_times[-1]
        self._busy_times[-1] = (began, time)

    def air_busy(self) -> float:
        now = clock.real()
        since = now - _BUSY_WINDOW_SECONDS
        self._forget_rounds_before(since)
        return sum(min(end, now) - max(start, since) for start, end in self._busy_times) / _BUSY_WINDOW_SECONDS

    def _forget_rounds_before(self, time: float) -> None:
        while self._busy_times and self._busy_times[0][1] < time:
            self._busy_times.popleft()

    def note_segment(self, latency: float) -> None:
        self._segment_latency.observe(latency)
        self._recent_latencies.append((clock.real(), latency))

    def recent_latency(self) -> float | None:
        since = clock.real() - _BUSY_WINDOW_SECONDS
        latencies = [latency for time, latency in self._recent_latencies if time > since]
        return sum(latencies) / len(latencies) if latencies else None

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(f"cachecast_gateway_{name}", text, buckets=_LATENCY_BUCKETS, registry=self._registry)

    def _gauge(self, name: str, text: str) -> Gauge:
        return Gauge(f"cachecast_gateway_{name}", text, registry=self._registry)

    def _counter(self, name: str, text: str) -> Counter:
        return Counter(f"cachecast_gateway_{name}", text, registry=self._registry)
