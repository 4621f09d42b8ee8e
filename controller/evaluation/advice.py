"""What a reader of a plan's figures should be told."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from controller.delivery import delivery_array
from controller.delivery.airtime import uniform_airtime
from controller.delivery.medium import AIRTIME, Medium
from controller.delivery.placement import Placement
from controller.delivery.requests import Requests
from controller.delivery.rules import DELIVERIES, Delivery
from controller.evaluation import objective
from controller.evaluation.baselines import ASSUMPTIONS
from controller.evaluation.timing import Airtime, Times
from controller.evaluation.traffic import Traffic
from controller.network import Network, state_step
from controller.placement.problem import Problem
from controller.placement.solvers import exact

# Something else must be this much quicker before it is pointed out.
_WORTH_SAYING = 0.99
# A scheme must take this many times as long before another is advised.
_WORTH_SWITCHING = 1.1
_ROUNDING = 1e-9
# A plan that is far above the cost of so many passes is held back by its room, and not by its states.
_FEW_PASSES = 4
_PACKET_BYTES = 1000


IDEAL_SECONDS = "These seconds are ideal ones, which no code reaches. --fec gives those of a delivery with real codes."


def on_uniform(network: Network, times: Times, uniform: Times, quicker_scheme: str | None) -> list[str]:
    """Notes on how a placement compares with uniform placement."""
    notes = []
    if network.users < network.states * network.mean_copies:
        notes.append(
            f"With fewer than states × copies = {network.states * network.mean_copies:g} users, the cap on "
            "copies binds for uniform placement too, so its delay is above the paper's formula (4)."
        )
    notes += on_losing_to_uniform(times, uniform, quicker_scheme)
    if times.unreachable or uniform.unreachable:
        notes.append(
            f"{times.unreachable:.2%} of requests come from a user whom the holders of the file cannot reach, against "
            f"{uniform.unreachable:.2%} under uniform placement. They would fail, and the seconds leave them out."
        )
    return notes


def on_losing_to_uniform(times: Times, uniform: Times, quicker_scheme: str | None) -> list[str]:
    """A note if uniform placement is surely quicker, which is in seconds where there are any."""
    unit = "seconds" if times.seconds else "airtime"
    time = times.seconds or times.airtime
    other = uniform.seconds or uniform.airtime
    if not (time and other and time.mean - time.margin > other.mean * (1 + _ROUNDING)):
        return []
    way_out = f" Try --scheme {quicker_scheme}, which minimises {unit}." if quicker_scheme else ""
    return [
        f"Under random demand this placement takes more {unit} than uniform placement "
        f"({_figure(time.mean, unit)} against {_figure(other.mean, unit)}).{way_out}"
    ]


def delivery_gains(delivery: Delivery, traffic: Traffic, placement: Placement, medium: Medium) -> dict[str, float]:
    """How many times as fast the same placement would be served by each delivery that has more choices."""

    def cost_under(rule: Delivery) -> float:
        return float(objective.costs_by_round(rule, traffic, [placement], medium.with_real_codes).mean())

    rules = list(DELIVERIES.values())
    later = rules[rules.index(delivery) + 1 :] if delivery in rules else []
    others = [rule for rule in later if medium.link or rule.objective != "seconds"]
    own_cost = cost_under(delivery) if others else 0.0
    return {rule.name: own_cost / cost_under(rule) for rule in others if own_cost}


def on_deliveries(scheme: str, gains: Mapping[str, float]) -> list[str]:
    """A note if a user's scheme would be much faster with another delivery."""
    best = max(gains, key=gains.__getitem__, default=None)
    if best is None or gains[best] <= _WORTH_SWITCHING:
        return []
    return [f'The copies of {scheme} would be served {gains[best]:.2f} times as fast with delivery = "{best}".']


def on_quicker_scheme(
    requests: Requests, current: tuple[Delivery, Placement], quicker: tuple[Delivery, Placement], quicker_name: str
) -> list[str]:
    airtime, other = (rule.serve(requests, placed, AIRTIME).airtime().mean() for rule, placed in (current, quicker))
    if airtime <= _WORTH_SWITCHING * other:
        return []
    return [
        f"--scheme {quicker_name} would be faster for these requests: {other:.2f} files of airtime a round, "
        f"against {airtime:.2f}."
    ]


def on_misses(scheme: str, hit_ratio: float, backhaul: float | None, *, can_leave_out: bool) -> list[str]:
    """Notes for a placement under --min-copies 0."""
    if not can_leave_out:
        return [f"The scheme {scheme} cannot leave files out, so each keeps a copy. fastest and hybrid can."]
    if hit_ratio < 1 and backhaul is None:
        return ["With no --backhaul, a miss is taken to be fetched at once. Give the rate, and fewer will be planned."]
    return []


def on_viewers(boundaries: Sequence[int], copies: Sequence[float], cached: Sequence[float]) -> list[str]:
    """A note if a placement counts on broadcasts of its top files, for users who ask at their own times."""
    on_air = [count for count, share in zip(copies, cached or [0] * len(copies), strict=True) if share < 1 and count]
    if not (boundaries and boundaries[0]) and not (on_air and on_air[0] < max(on_air) / 2):
        return []
    return [
        "This placement keeps few copies of its top files, to broadcast them. Users who ask at their own times are not "
        "in step, so that can take several times as long. --scheme fastest and hybrid plan without broadcasts for them."
    ]


def on_segments(network: Network, segment_bytes: int) -> list[str]:
    """A note if a segment is cut into subfiles that are shorter than a packet."""
    usable = max(1, segment_bytes // _PACKET_BYTES)
    if network.subfiles <= usable:
        return []
    return [
        f"This network cuts a segment of {segment_bytes:,} bytes into {network.subfiles:,} subfiles, each shorter than "
        f"a packet of {_PACKET_BYTES:,} bytes. Real packets would be mostly padding. Use longer segments, or fewer "
        "states."
    ]


def on_baselines(plan_time: Airtime | None, baselines: Mapping[str, float | None], unit: str = "airtime") -> list[str]:
    return [
        f"The baseline {name} beats this plan ({_figure(time, unit)} against {_figure(plan_time.mean, unit)}). "
        f"It assumes that {ASSUMPTIONS.get(name, 'all else is equal')}."
        for name, time in baselines.items()
        if plan_time and time is not None and time < (plan_time.mean - 2 * plan_time.margin) * _WORTH_SAYING
    ]


def on_fewer_states(problem: Problem, delay: float, airtime: Airtime | None, *, has_paper_caps: bool) -> list[str]:
    """A note if fewer states would be faster, in airtime if that is given, and otherwise in delay.

    More states help only while each has enough users to keep its antennas busy.
    """
    network = problem.network
    step = state_step(network.rx_cache)
    fewer = [dataclasses.replace(network, states=states) for states in range(step, network.states, step)]
    if not fewer or network.users >= network.states * network.transmitters:
        return []
    unit = "an airtime" if airtime else "a delay"
    time = airtime.mean - airtime.margin if airtime else delay
    times = {other.states: uniform_airtime(other) if airtime else other.uniform_delay for other in fewer}
    if has_paper_caps and delay < _FEW_PASSES * network.pass_delay:
        # A planned placement has more copies of its top files, so it may like fewer states still.
        likely = [other for other in fewer if other.states <= min(times, key=times.__getitem__)][-2:]
        for other in (other for other in likely if other.pass_delay < delay):
            changed = dataclasses.replace(problem, network=other)
            times[other.states] = exact.or_uniform(changed, exact.solve_roughly(changed)).delay
    states = min(times, key=times.__getitem__)
    if times[states] >= time * _WORTH_SAYING:
        return []
    return [f"Fewer states would be faster: --states {states} has {unit} of {times[states]:.2f}, against {time:.2f}."]


def on_multi_server(network: Network, time: float) -> list[str]:
    airtime = delivery_array.multi_server_airtime(network, math.floor(network.mean_copies))
    if airtime is None or airtime >= time * _WORTH_SAYING:
        return []
    return [
        f"The multi-server scheme would be {time / airtime:.2f} times as fast, with an airtime of {airtime:.2f} "
        f"against {time:.2f}. Use --scheme uniform, and `deliver --array {delivery_array.MULTI_SERVER}`."
    ]


def _figure(time: float, unit: str) -> str:
    return f"{time:.2f}" if unit == "airtime" else f"{time:.4g} s"
