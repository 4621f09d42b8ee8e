"""A status as Prometheus metrics. No label carries users' text."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from protocol.results import HEALTHS, Status

_BY_AGENT = {
    "online": "Whether the agent is connected.",
    "epoch": "The epoch of the agent's manifest.",
    "used_bytes": "Bytes that the agent holds.",
    "capacity_bytes": "Bytes that the agent may hold.",
    "missing_bytes": "Bytes that the agent has yet to fetch.",
}


@dataclass(eq=False)
class _StatusCollector(Collector):
    status: Status | None

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("cachecast_up", "Whether the controller answers.", int(bool(self.status)))
        if not (status := self.status):
            return
        for name, text, value in (
            ("epoch", "The epoch of the placement.", status.epoch),
            ("converged", "Whether every agent holds its part.", status.converged),
            ("least_copies", "The fewest live holders that any byte has.", status.least_copies or 0),
            ("pinned", "Whether a user's own placement is being held.", status.pinned),
            ("drained_agents", "Agents that are drained, or being drained.", len(status.drained)),
            ("files", "Distinct files in the library.", status.plan.files),
            ("delay", "The placement's delay when it was made, in files.", status.plan.delay),
            ("airtime", "The placement's mean airtime when it was made, in files.", status.plan.airtime),
            ("uniform_airtime", "The mean airtime of uniform placement, in files.", status.plan.uniform_airtime),
            ("hit_ratio", "The share of the estimated requests that are no miss.", status.hit_ratio),
            ("migration_bytes", "Bytes that the latest placement moves.", status.moved_bytes),
            ("missing_bytes", "Bytes that agents have yet to fetch.", status.missing_bytes),
        ):
            yield GaugeMetricFamily(f"cachecast_{name}", text, float(value))
        for name, text, count in (
            ("served_bytes", "Bytes sent to agents.", status.served_bytes),
            ("origin_bytes", "Bytes that agents have fetched from the origin.", status.origin_bytes),
            ("backhaul_bytes", "Bytes that agents have fetched for misses.", status.backhaul_bytes),
            ("reported_requests", "Requests reported to the estimator.", status.reported_requests),
            ("refused_messages", "Messages and keys that were refused.", status.refused_messages),
        ):
            yield CounterMetricFamily(f"cachecast_{name}", text, count)
        health = GaugeMetricFamily("cachecast_health", "1 for the state that the fleet is in.", labels=["state"])
        for state in HEALTHS:
            health.add_metric([state], float(status.health == state))
        yield health
        troubled = GaugeMetricFamily("cachecast_agent_troubled", "Whether the agent is in trouble.", labels=["agent"])
        for agent in status.agents:
            troubled.add_metric([agent.name], float(bool(agent.trouble)))
        yield troubled
        for name, text in _BY_AGENT.items():
            family = GaugeMetricFamily(f"cachecast_agent_{name}", text, labels=["agent"])
            for agent in status.agents:
                family.add_metric([agent.name], float(getattr(agent, name)))
            yield family


def exposition(status: Status | None) -> bytes:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    return generate_latest(registry)
