"""A plan as a person reads it."""

from cachecast.cli.output import figure, say, table
from controller.evaluation.advice import IDEAL_SECONDS
from controller.evaluation.timing import Airtime
from controller.plan import Plan, SubLibrary
from protocol.host.progress import size


def show_plan(plan: Plan) -> None:
    network = plan.network
    say(
        f"{plan.files:,} files, {network.users:,} users, {network.transmitters:,} transmitters, "
        f"{network.states} states, {network.mean_copies:g} copies on average; scheme {plan.scheme}",
        "",
    )
    numbered = enumerate(plan.sub_libraries, 1 if plan.boundaries[0] else 2)
    table(
        "sub-library|>ranks|>mass|>copies|>delay" + "|>at users" * bool(plan.cached),
        [
            (
                f"{q} {_kind_of(p)}",
                f"{p.first}-{p.last}",
                *_fixed(p.mass, p.copies, p.delay),
                *(_fixed(p.cached) if plan.cached else []),
            )
            for q, p in numbered
        ],
    )
    rows = [("delay", *_fixed(plan.delay, plan.uniform_delay), f"{plan.gain:.2f}")]
    if (plan_airtime := plan.airtime) and (uniform := plan.uniform_airtime):
        spreads = (f"{airtime.mean:.2f} ± {airtime.std:.2f}" for airtime in (plan_airtime, uniform))
        rows.append(("airtime", *spreads, _gain(uniform.mean, plan_airtime.mean)))
    if (time := plan.seconds) and (uniform_time := plan.uniform_seconds):
        label = "seconds" if plan.fec else "ideal seconds"
        rows.append((label, _spread_of(time), _spread_of(uniform_time), figure(plan.seconds_gain, ".2f")))
    if plan.unreachable or plan.uniform_unreachable:
        rows.append(("left out", f"{plan.unreachable:.2%}", f"{plan.uniform_unreachable:.2%}", ""))
    if not plan.min_copies:
        uniform_hits = plan.baseline_hit_ratios.get("uniform_merged")
        rows.append(("hit ratio", f"{plan.hit_ratio:.3f}", figure(uniform_hits, ".3f"), ""))
    say("")
    table("|>this plan|>uniform|>gain", rows)
    if plan_airtime:
        say(
            f"± is the standard deviation from round to round, over {(plan.seconds or plan_airtime).rounds:,} rounds.",
            "",
        )
        _show_baselines(plan, plan_airtime.mean)
    say("")
    _show_remarks(plan)


def _show_remarks(plan: Plan) -> None:
    if plan.unreachable or plan.uniform_unreachable or any(plan.baseline_unreachable.values()):
        say("A gain in seconds is over the requests that both sides serve.")
    if plan.seconds and not plan.fec:
        say(IDEAL_SECONDS)
    if plan.holder_gain:
        say(holder_gain(plan))
    if plan.backhaul_bytes:
        say(f"The misses of a round bring {size(round(plan.backhaul_bytes))} over the backhauls.")
    if plan.network.mean_copies < 1:
        say("The caches cannot hold the library, so the uniform column is for one copy of as many top files as fit.")
    if plan.airtime_gap is None and not plan.cached and plan.min_copies:
        gap = 1 - plan.lower_bound / plan.delay
        say(f"With the paper's delivery, no placement has a delay under {plan.lower_bound:.4f} ({gap:.3%} less).")
    elif plan.airtime_gap is not None:
        say(
            f"No placement has a mean airtime under {plan.airtime_lower_bound:.2f} with merged delivery "
            f"({plan.airtime_gap:.1%} less)."
        )
    say(*plan.notes)


def holder_gain(plan: Plan) -> str:
    return f"Holders that cover the users serve a request {plan.holder_gain:.2f} times as fast as those dealt in order."


def _show_baselines(plan: Plan, airtime: float) -> None:
    """Prints the baselines. With an SNR the gain is in seconds, since one in airtime would flatter the plan."""
    known = {name: time for name, time in plan.baselines.items() if time is not None}
    columns = {"baseline": list(known), ">airtime": [f"{time:.2f}" for time in known.values()]}
    if plan.baseline_hit_ratios:
        columns[">hit ratio"] = [f"{plan.baseline_hit_ratios[name]:.3f}" for name in known]
    if plan.seconds and plan.baseline_seconds:
        columns[">seconds"] = [_seconds(plan.baseline_seconds.get(name) or 0.0) for name in known]
        columns[">gain in seconds"] = [figure(plan.baseline_gains.get(name), ".2f") for name in known]
        columns[""] = [_left_out(plan, name) for name in known]
    else:
        columns[">gain"] = [_gain(time, airtime) for time in known.values()]
    table("|".join(columns), list(zip(*columns.values(), strict=True)))


def _kind_of(part: SubLibrary) -> str:
    if part.broadcast:
        return "broadcast"
    if part.cached == 1:
        return "at the users"
    return "coded" if part.copies else "left out"


def _gain(other: float, own: float) -> str:
    return f"{other / own:.2f}" if own else "-"


def _left_out(plan: Plan, baseline: str) -> str:
    share = plan.baseline_unreachable.get(baseline)
    return f"leaves out {share:.2%}" if share else ""


def _seconds(time: float) -> str:
    return f"{time:,.0f}" if time >= 1000 else f"{time:.4g}"


def _spread_of(seconds: Airtime) -> str:
    if seconds.std < 1e-6 * seconds.mean:
        return _seconds(seconds.mean)
    return f"{_seconds(seconds.mean)} ± {_seconds(float(f'{seconds.std:.2g}'))}"


def _fixed(*values: float) -> list[str]:
    return [f"{value:.4f}" for value in values]
