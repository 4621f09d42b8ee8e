"""How a fleet is doing, worked out once for `status`, the metrics and the dashboard."""

from controller.fleet.transmitter import Transmitter
from controller.replacement.loop import Loop
from protocol.results import AgentStatus


def trouble_of(tx: Transmitter, loop: Loop, damage: str | None) -> str:
    """Why an agent is not doing its share, or nothing. `damage` is what the last `verify` found on its disk.

    One that has yet to show up for the first time is not in trouble until its grace is over.
    """
    grace = loop.fleet.grace
    if tx.drained and not tx.online:
        return ""
    if tx.out:
        return f"it has been away for over {grace:g} s, so it is planned around"
    if not tx.online:
        return "it is not connected" if tx.report else ""
    if tx.report and tx.report.problem:
        return tx.report.problem
    if tx.is_stalled:
        return f"it has made no real progress for over {grace:g} s"
    if damage:
        return f"it failed `verify` ({damage}); run `cachecast verify --repair`"
    mean_file = loop.catalog.distinct_bytes / len(loop.catalog)
    if tx.own_capacity is not None and tx.own_capacity < min(mean_file, loop.fleet.target.default_capacity):
        return f"its capacity of {tx.own_capacity:,} bytes is less than the average file"
    return ""


def health_of(loop: Loop, agents: list[AgentStatus], problems: list[str], converged: bool) -> str:
    is_blocked = any(tx.has_refused or tx.is_stalled for tx in loop.fleet.members)
    if not converged and (loop.problem or is_blocked):
        return "stuck"
    if problems or any(agent.trouble for agent in agents):
        return "degraded"
    return "converged" if converged else "migrating"
