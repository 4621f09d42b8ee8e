"""What placements are compared by. It follows from their delivery: the paper's delay, mean airtime or mean seconds."""

from collections.abc import Sequence

import numpy as np

from controller.delivery.medium import AIRTIME, Medium
from controller.delivery.placement import Placement
from controller.delivery.rules import Delivery
from controller.evaluation.traffic import MOST_USERS_DRAWN, Traffic
from protocol.array_types import FloatArray

# What is drawn to compare two placements.
_COMPARED_STATES = 4_000
_COMPARED_REQUESTS = 40_000
_FEWEST_ROUNDS = 20


def medium_judged_on(delivery: Delivery, medium: Medium, placements: Sequence[Placement] = ()) -> Medium:
    """The medium on which placements are compared, for a fleet that is on this one."""
    if delivery.objective != "seconds" and not _need_a_place(placements):
        return AIRTIME
    # Beside a backhaul the very speed of the air counts, so it must be the fleet's own.
    return medium if medium.backhaul.cost else medium.with_real_codes


def _need_a_place(placements: Sequence[Placement]) -> bool:
    """Whether any has misses or chosen holders, whose cost neither delay nor airtime shows."""
    return any(placement.has_misses or placement.chosen_sets for placement in placements)


def costs(delivery: Delivery, traffic: Traffic, placements: Sequence[Placement], medium: Medium) -> list[float]:
    """The objective of each placement, on the same rounds."""
    if delivery.objective == "delay" and not _need_a_place(placements):
        return [traffic.delay(placement) for placement in placements]
    medium = medium_judged_on(delivery, medium, placements)
    if medium.link is None and traffic.network.users > MOST_USERS_DRAWN:
        return [_cost_for_a_crowd(delivery, traffic, placement, medium) for placement in placements]
    means: list[float] = costs_by_round(delivery, traffic, placements, medium).mean(axis=1).tolist()
    return means


def _cost_for_a_crowd(delivery: Delivery, traffic: Traffic, placement: Placement, medium: Medium) -> float:
    """The mean cost without an SNR, for so many users that the backhauls are equally busy."""
    usual = traffic.with_usual_broadcasts(delivery, placement)
    on_air = cost_by_masses(delivery, traffic, usual, traffic.masses(usual))
    return on_air + medium.backhaul.shared_cost(traffic.network) * traffic.fetched(placement)


def costs_by_round(delivery: Delivery, traffic: Traffic, placements: Sequence[Placement], medium: Medium) -> FloatArray:
    """The time of the same rounds on this medium, by [placement, round]."""
    requests = traffic.evenly(_COMPARED_REQUESTS)
    return np.array([medium.cost_with_fetches(delivery.serve(requests, placement, medium)) for placement in placements])


def cost_by_masses(delivery: Delivery, traffic: Traffic, placement: Placement, masses: FloatArray) -> float:
    """The objective without an SNR, if the groups had these shares of the requests."""
    if delivery.objective == "delay":
        return traffic.delay(placement, masses)
    rounds = max(_FEWEST_ROUNDS, _COMPARED_STATES // max(traffic.network.states, len(masses)))
    counted = traffic.counted(placement, delivery.passes(placement), rounds, 0, masses)
    return float(np.concatenate([counts.airtime() for counts in counted]).mean())


def best_of(delivery: Delivery, traffic: Traffic, placements: Sequence[Placement], medium: Medium) -> Placement:
    if len(placements) == 1:
        return placements[0]
    return placements[int(np.argmin(costs(delivery, traffic, placements, medium)))]
