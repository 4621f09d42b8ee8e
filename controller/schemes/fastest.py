"""`fastest`: the least mean seconds under the topology, the SNR and the power limit. Without an SNR, airtime."""

import math
from collections.abc import Sequence

import numpy as np

from controller.delivery.airtime import air_share
from controller.delivery.medium import Medium
from controller.delivery.placed import Placement
from controller.delivery.repeats import quickest, repeated_wishes
from controller.delivery.requests import Requests
from controller.delivery.service import Service
from controller.placement.problem import Problem, Solution
from controller.placement.solvers import airtime_bound, merged
from controller.placement.solvers.tiered import Pricing, Tier
from controller.placement.traffic import Traffic
from controller.schemes.strategy import COMPARED_REQUESTS, MOST_USERS_DRAWN, Strategy, Task
from protocol.array_types import FloatArray

# A coded request costs more than its even share of a pass, since every slot waits for its slowest state.
_UNEVENNESS = 1.1
# The placements of other schemes are kept unless the search beats them by more than its own noise.
_LEAST_GAIN = 0.015
_STANDARD_ERRORS = 4
_SCOUTED_REQUESTS = 20_000
_FINALISTS = 3


class Fastest(Strategy):
    name = "fastest"
    source = name

    def solve(self, task: Task) -> Solution:
        problem = task.problem
        others = [problem.uniform(), merged.solve(problem, task.max_coded)]
        if task.max_coded == 0:
            return others[1]
        traffic = Traffic.of_problem(problem)
        finalists = others + self._finalists(task, traffic)
        placements = list(map(problem.placement, finalists))
        if task.medium.link is None:
            by_round = np.array(self.costs(traffic, placements, task.medium))[:, None]
        else:
            by_round = self._costs_by_round(traffic, placements, task.medium)
        costs = by_round.mean(axis=1)
        rival = costs[: len(others)].argmin()
        errors = (by_round - by_round[rival]).std(axis=1) / math.sqrt(by_round.shape[1])
        margins = np.maximum(_LEAST_GAIN * costs, _STANDARD_ERRORS * errors)
        is_better = costs + margins < costs[rival]
        return finalists[int(costs.argmin() if is_better.any() else rival)]

    def tierings(self, task: Task, pricing: Pricing) -> list[list[Tier]]:
        """The receiver caches to try."""
        return [[Tier(task.problem.files, task.problem.network.rx_cache)]]

    def improve(self, task: Task, current: Placement) -> Solution | None:
        """The same sub-libraries on the new ranking, which shows most of what a search would gain."""
        problem = task.problem
        kept = problem.with_copies(current.boundaries(), current.copies[1:], current.cached[1:])
        if len(current.copies) <= 2 or not problem.fits(kept):
            return None
        ends = [*kept.boundaries[1:], problem.files]
        tiers = [Tier(end, share) for end, share in zip(ends, current.shares(problem.network)[1:], strict=True)]
        return self.best_of(task, [kept, Pricing(problem, task.medium).solve(tiers)])

    def plans_on(self, medium: Medium) -> Medium:
        return medium

    def terms(self, link_terms: str) -> str:
        return self.name + link_terms

    def serve_rounds(self, requests: Requests, placement: Placement, medium: Medium) -> Service:
        """Each round is served in the quickest of three ways, so it is never slower than under another scheme."""
        as_merged = super().serve_rounds(requests, placement, medium)
        if medium.link is None:
            return as_merged
        coded = Service.by_group(requests, placement, self.passes(placement))
        return quickest([_by_margins(coded, medium), as_merged, coded], medium.cost)

    def costs(self, traffic: Traffic, placements: Sequence[Placement], medium: Medium) -> list[float]:
        if medium.link is None:
            return super().costs(traffic, placements, medium)
        means: list[float] = self._costs_by_round(traffic, placements, medium).mean(axis=1).tolist()
        return means

    def _costs_by_round(self, traffic: Traffic, placements: Sequence[Placement], medium: Medium) -> FloatArray:
        requests = traffic.evenly(COMPARED_REQUESTS)
        return np.array([medium.cost(self.serve_rounds(requests, placement, medium)) for placement in placements])

    def airtime_bound(self, problem: Problem) -> float | None:
        return airtime_bound.lower_bound(problem)

    def quicker_scheme(self, *, in_seconds: bool) -> None:
        return None

    def _finalists(self, task: Task, traffic: Traffic) -> list[Solution]:
        pricing = Pricing(task.problem, task.medium)
        found = {solution: None for tiers in self.tierings(task, pricing) for solution in pricing.variations(tiers)}
        allowed = [solution for solution in found if len(solution.copies) <= (task.max_coded or math.inf)]
        return self.scouted(task, traffic, allowed)[:_FINALISTS]

    def scouted(self, task: Task, traffic: Traffic, solutions: Sequence[Solution]) -> list[Solution]:
        """The quickest first, on a few rounds that are served in only one way."""
        medium = task.medium
        placements = map(task.problem.placement, solutions)
        if traffic.network.users > MOST_USERS_DRAWN and not medium.tells_users_apart:
            costs = super().costs(traffic, list(placements), medium)
        else:
            requests = traffic.evenly(_SCOUTED_REQUESTS)
            services = (Service.by_group(requests, placement, self.passes(placement)) for placement in placements)
            costs = [float(medium.cost(_by_margins(service, medium)).mean()) for service in services]
        return [solutions[at] for at in np.argsort(costs, kind="stable").tolist()]


def _by_margins(coded: Service, medium: Medium) -> Service:
    """With each file broadcast whose requests would add more than that to their passes."""
    wishes, levels = repeated_wishes(coded)
    if not len(wishes):
        return coded
    owners, places = coded.requests.wishes.requests_of(wishes)
    loads = np.bincount(owners, medium.request_costs(coded).ravel()[places])
    savings = loads * np.array([air_share(level.network) for level in coded.levels])[levels] * _UNEVENNESS
    costs = medium.broadcast_costs(coded, wishes)
    if coded.requests.is_by_bytes:
        costs = costs * coded.requests.sizes_of(coded.requests.wishes.files[wishes])
    return coded.broadcasting(wishes[costs < savings])
