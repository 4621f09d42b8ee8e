"""What a fleet answers, as a person reads it."""

import logging

from cachecast.cli.output import say, table
from cachecast.radio.report import DeliveryReport
from controller.popularity.names import unknown_names_warning
from protocol.host.progress import size
from protocol.messages import ORIGIN
from protocol.results import Decision, Status, Verdict, Whereabouts

log = logging.getLogger("cachecast.operator")


def headline(status: Status) -> str:
    plan = status.plan
    seconds = ""
    if plan.seconds is not None:
        kind = "" if plan.fec else "ideally "
        left_out = f", leaving out {plan.unreachable:.2%}" if plan.unreachable else ""
        seconds = f", {kind}{plan.seconds:.4g} s a round{left_out} (uniform {plan.uniform_seconds:.4g} s)"
    hits = "" if status.min_copies else f", hit ratio {status.hit_ratio:.3f}"
    online = [agent for agent in status.agents if agent.online]
    return (
        f"epoch {status.epoch}, {'converged' if status.converged else 'not converged'}: {len(online)} of "
        f"{len(status.agents)} agents hold {size(sum(agent.used_bytes for agent in online))} of {plan.files:,} "
        f"files; {plan.scheme} delay {plan.delay:.4f} (uniform {plan.uniform_delay:.4f}), "
        f"airtime {plan.airtime:.2f} (uniform {plan.uniform_airtime:.2f}){seconds}{hits}"
    )


def show_status(status: Status) -> None:
    say(headline(status), f"Latest decision: {status.decision.reason}.")
    if status.health in ("degraded", "stuck"):
        say(f"The fleet is {status.health}; the causes are below.")
    if status.plan.seconds is not None and not status.plan.fec:
        say("A controller that is started with --fec gives the seconds of real codes, in place of the ideal ones.")
    if not status.min_copies:
        say(f"Files may be left out. Agents have fetched {size(status.backhaul_bytes)} for misses.")
    elif status.least_copies is not None:
        say(f"Every byte has at least {status.least_copies} live holder(s).")
    if any(ORIGIN in agent.features for agent in status.agents):
        direct = size(status.origin_bytes)
        say(f"Agents have fetched {direct} from the origin, and {size(status.served_bytes)} from the controller.")
    say(*(["The placement is pinned, until `cachecast unpin`."] if status.pinned else []), "")
    table(
        "agent|state|>pid|>epoch|>used|>capacity|>lacks|problem",
        [
            (
                a.name,
                a.state,
                a.pid or "-",
                a.epoch,
                *map(size, (a.used_bytes, a.capacity_bytes, a.missing_bytes)),
                a.trouble or a.problem,
            )
            for a in status.agents
        ],
    )
    if remarks := status.problems + status.plan.notes:
        say("", *remarks)


def show_decision(decision: Decision) -> None:
    say(f"{'Re-placed, as' if decision.replaced else 'Staying at'} epoch {decision.epoch}: {decision.reason}.")
    if decision.moved_bytes:
        least = f"; no migration could move under {size(decision.min_moved_bytes)}" if decision.min_moved_bytes else ""
        say(f"It {'would move' if decision.dry_run else 'moves'} {size(decision.moved_bytes)}{least}.")
    if decision.refill_bytes:
        say(f"Receivers must refill {size(decision.refill_bytes)} in all.")
    for what, by_agent in ("Copies added", decision.added), ("Copies dropped", decision.dropped):
        if names := list(dict.fromkeys(name for of_agent in by_agent.values() for name in of_agent)):
            say(f"{what}, of {_some(names, decision.complete)}")
    changes = decision.library_changes.items()
    say(*(f"In the library, {what} {_some(names, decision.complete)}" for what, names in changes if names))


def warn_of_unknown(examples: list[str], count: int, what: str = "name(s)") -> None:
    if count:
        log.warning("%s", unknown_names_warning(examples, count, what))


def _some(names: list[str], complete: bool) -> str:
    shown = ", ".join(names[:5]) + (", …" if len(names) > 5 or not complete else "")
    return f"{len(names):,} file(s): {shown}" if complete else shown


def show_whereabouts(files: dict[str, Whereabouts]) -> None:
    for name, file in files.items():
        planned = "" if file.copies == file.planned_copies else f" ({file.planned_copies:.3g} planned)"
        copies = "1 copy" if file.copies == 1 else f"{file.copies:.3g} copies"
        say(f"{name}: rank {file.rank:,}, {size(file.size)}, {copies}{planned}")
        if file.size and not file.planned_copies:
            say("  It is left out of the caches, so it is fetched for any user who does not hold it whole.")
        if file.is_outdated:
            say("  This is its version before an edit, which readers get until the new one has arrived.")
        for agent, held in file.holders.items():
            stretches = ", ".join(f"{start} to {stop}" for start, stop in held)
            say(f"  {agent} holds {'all of it' if held == ((0, file.size),) else f'bytes {stretches}'}")


def show_verdict(verdict: Verdict) -> None:
    say(*(f"repaired: {problem}" for problem in verdict.repaired))
    say(*(f"problem: {problem}" for problem in verdict.problems))
    if verdict.ok:
        outcome = "hashes, copies and capacities are right"
    elif verdict.repairable:
        outcome = "try `cachecast verify --repair`"
    else:
        outcome = "no stored byte is damaged, so see `cachecast status --wait 60`"
    say(f"{'OK' if verdict.ok else 'Failed'}: {size(verdict.checked_bytes)} checked; {outcome}.")


def show_delivery(report: DeliveryReport, noisy: bool) -> None:
    say(f"{report.decoded:,} of {report.requests:,} requests decoded byte for byte, in {report.rounds:,} round(s).")
    if report.seconds is None:
        say(
            f"Airtime {report.airtime:.2f} files a round, against {report.predicted_airtime:.2f} predicted; "
            f"{report.users_at_once:.1f} users served at once."
        )
        if report.airtime > 1.02 * report.predicted_airtime:
            say("The gap is rounding to whole bytes. It closes with files of 256 bytes a subfile or more.")
        if noisy:
            say(f"Symbol error rate {report.symbol_error_rate:.3g}; file error rate {report.file_error_rate:.3g}.")
    elif report.decoded and report.ideal_seconds:
        where = "on the air and the backhaul" if report.backhaul_seconds else "on the air"
        say(
            f"A round took {report.seconds:.4g} s {where}, {report.seconds / report.ideal_seconds:.2f} times the "
            f"ideal {report.ideal_seconds:.4g} s; {report.users_at_once:.1f} users served at once.",
            f"{report.retransmissions:,} of {report.code_blocks:,} code blocks were repeats of one that failed its "
            "CRC.",
        )
    if report.hit_ratio < 1:
        waited = f", for which a round waited {report.backhaul_seconds:.4g} s" if report.backhaul_seconds else ""
        say(f"Hit ratio {report.hit_ratio:.3f}; {size(report.backhaul_bytes)} came over the backhauls{waited}.")
    failed = [user for user in report.users if not user.arrived]
    say(*(f"Round {user.round}, user {user.user}, {user.file}: {user.reason}." for user in failed[:3]))
    say(*([f"And {len(failed) - 3:,} more; --json lists every user."] if len(failed) > 3 else []))
    say(*(f"No live holder: {name}" for name in report.unavailable), *report.notes)
