"""Results as a person reads them."""

from collections.abc import Callable

from cachecast.cli.output import say, size, table
from cachecast.radio.delivery import DeliveryReport
from controller.placement.plan import Plan
from protocol.control import Decision, Status, Verdict


def show_plan(plan: Plan) -> None:
    network = plan.network
    say(
        f"{plan.files:,} files, {network.users:,} users, {network.transmitters:,} transmitters, "
        f"{network.states} states, {network.mean_copies:g} copies on average; scheme {plan.scheme}",
        "",
    )
    numbered = enumerate(plan.sub_libraries, 1 if plan.boundaries[0] else 2)
    table(
        "sub-library|>ranks|>mass|>copies|>delay",
        [
            (
                f"{q} {'broadcast' if p.broadcast else 'coded'}",
                f"{p.first}-{p.last}",
                *_fixed(p.mass, p.copies, p.delay),
            )
            for q, p in numbered
        ],
    )
    rows = [("delay", *_fixed(plan.delay, plan.uniform_delay), f"{plan.gain:.2f}")]
    if (own := plan.airtime) and (uniform := plan.uniform_airtime):
        spreads = (f"{airtime.mean:.2f} ± {airtime.std:.2f}" for airtime in (own, uniform))
        rows.append(("airtime", *spreads, f"{uniform.mean / own.mean:.2f}"))
    say("")
    table("|>this plan|>uniform|>gain", rows)
    say("", f"No placement has a delay under {plan.lower_bound:.4f} ({1 - plan.lower_bound / plan.delay:.3%} less).")
    say(*plan.notes)


def _fixed(*values: float) -> list[str]:
    return [f"{value:.4f}" for value in values]


def headline(status: Status) -> str:
    plan, online = status.plan, sum(agent.online for agent in status.agents)
    return (
        f"epoch {status.epoch}, {'converged' if status.converged else 'not converged'}: {online} of "
        f"{len(status.agents)} agents hold {size(sum(agent.used_bytes for agent in status.agents))} of {plan.files:,} "
        f"files; {plan.scheme} delay {plan.delay:.4f} (uniform {plan.uniform_delay:.4f}), "
        f"airtime {plan.airtime:.2f} (uniform {plan.uniform_airtime:.2f})"
    )


def show_status(status: Status) -> None:
    say(headline(status), f"Latest decision: {status.decision.reason}.", "")
    table(
        "agent|state|>pid|>epoch|>used|>capacity|>lacks|problem",
        [
            (
                a.name,
                a.state,
                a.pid or "-",
                a.epoch,
                *map(size, (a.used_bytes, a.capacity_bytes, a.missing_bytes)),
                a.problem,
            )
            for a in status.agents
        ],
    )
    if remarks := status.problems + status.plan.notes:
        say("", *remarks)


def show_decision(decision: Decision) -> None:
    say(f"{'Re-placed, as' if decision.replaced else 'Staying at'} epoch {decision.epoch}: {decision.reason}.")
    if decision.moved_bytes:
        say(
            f"It {'would move' if decision.dry_run else 'moves'} {size(decision.moved_bytes)}; "
            f"no migration could move under {size(decision.min_moved_bytes)}."
        )


def show_verdict(verdict: Verdict) -> None:
    say(*(f"repaired: {problem}" for problem in verdict.repaired))
    say(*(f"problem: {problem}" for problem in verdict.problems))
    outcome = "hashes, copies and capacities are right" if verdict.ok else "try `cachecast verify --repair`"
    say(f"{'OK' if verdict.ok else 'Failed'}: {size(verdict.checked_bytes)} checked; {outcome}.")


def show_delivery(report: DeliveryReport, noisy: bool) -> None:
    say(
        f"{report.decoded:,} of {report.requests:,} requests decoded byte for byte, in {report.rounds:,} round(s).",
        f"Airtime {report.airtime:.2f} files a round, against {report.predicted_airtime:.2f} predicted; "
        f"{report.users_at_once:.1f} users served at once.",
    )
    if report.airtime > 1.02 * report.predicted_airtime:
        say("The gap is rounding to whole bytes. It closes with files of 256 bytes a subfile or more.")
    if noisy:
        say(f"Symbol error rate {report.symbol_error_rate:.3g}; file error rate {report.file_error_rate:.3g}.")
    say(*(f"No live holder: {name}" for name in report.unavailable))


def filling(advance: Callable[[int, int | None], None]) -> Callable[[Status], None]:
    """Drives a progress bar from the statuses seen while waiting."""

    def show(status: Status) -> None:
        total = max(status.moved_bytes, status.missing_bytes)
        advance(total - status.missing_bytes, total)

    return show
