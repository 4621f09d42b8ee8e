"""`fastest`: the least mean seconds with real codes, in the given place. Without an SNR, the least airtime."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from controller.delivery.medium import AIRTIME
from controller.delivery.placement import Placement
from controller.delivery.repeats import with_cheaper_broadcasts
from controller.delivery.rules import FASTEST_DELIVERY
from controller.evaluation import objective
from controller.evaluation.traffic import MOST_USERS_DRAWN, Traffic
from controller.placement.problem import Problem, Solution
from controller.placement.solvers import airtime_bound, merged
from controller.placement.solvers.tiered import Pricing, Tier
from controller.schemes.solved import SolvedScheme, Task

# The placements of other schemes are kept unless the search beats them by more than its own noise.
_LEAST_GAIN = 0.015
_STANDARD_ERRORS = 4
_SCOUTED_REQUESTS = 20_000
_FINALISTS = 3


class Fastest(SolvedScheme):
    name = "fastest"
    delivery = "fastest"

    def solve(self, task: Task) -> Placement:
        task = dataclasses.replace(task, medium=task.medium.with_real_codes)
        problem = task.problem
        others = [problem.uniform(), merged.solve(problem, task.max_coded)]
        if task.max_coded == 0:
            return problem.placement(others[1])
        traffic = Traffic.of_problem(problem)
        finalists = [problem.placement(solution) for solution in others + self._finalists(task, traffic)]
        if task.medium.link is None:
            by_round = np.array(objective.costs(FASTEST_DELIVERY, traffic, finalists, task.medium))[:, None]
        else:
            by_round = objective.costs_by_round(FASTEST_DELIVERY, traffic, finalists, task.medium)
        costs = by_round.mean(axis=1)
        rival = costs[: len(others)].argmin()
        errors = (by_round - by_round[rival]).std(axis=1) / math.sqrt(by_round.shape[1])
        margins = np.maximum(_LEAST_GAIN * costs, _STANDARD_ERRORS * errors)
        is_better = costs + margins < costs[rival]
        return finalists[int(costs.argmin() if is_better.any() else rival)]

    def improve(self, task: Task, current: Placement) -> Placement | None:
        """The same sub-libraries on the new ranking, which shows most of what a search would gain."""
        problem = task.problem
        kept = problem.with_copies(current.boundaries(), current.copies[1:], current.cached[1:])
        if len(current.copies) <= 2 or not problem.fits(kept):
            return None
        ends = [*kept.boundaries[1:], problem.files]
        tiers = [Tier(end, share) for end, share in zip(ends, current.shares(problem.network)[1:], strict=True)]
        priced = Pricing(problem, task.medium.with_real_codes).solve(tiers)
        placements = [problem.placement(kept), problem.placement(priced)]
        return objective.best_of(FASTEST_DELIVERY, Traffic.of_problem(problem), placements, task.medium)

    def airtime_bound(self, problem: Problem) -> float | None:
        return airtime_bound.lower_bound(problem)

    def tierings(self, task: Task, pricing: Pricing) -> list[list[Tier]]:
        """The receiver caches to try."""
        return [[Tier(task.problem.files, task.problem.network.rx_cache)]]

    def _finalists(self, task: Task, traffic: Traffic) -> list[Solution]:
        pricing = Pricing(task.problem, task.medium)
        found = {solution: None for tiers in self.tierings(task, pricing) for solution in pricing.variations(tiers)}
        allowed = [solution for solution in found if len(solution.copies) <= (task.max_coded or math.inf)]
        return quickest_first(task, traffic, allowed)[:_FINALISTS]


def quickest_first(task: Task, traffic: Traffic, solutions: Sequence[Solution]) -> list[Solution]:
    """The solutions in order of their time on a few rounds, each of which is served in only one way."""
    medium = task.medium
    placements = map(task.problem.placement, solutions)
    if traffic.network.users > MOST_USERS_DRAWN and not medium.tells_users_apart:
        costs = objective.costs(FASTEST_DELIVERY, traffic, list(placements), AIRTIME)
    else:
        requests = traffic.evenly(_SCOUTED_REQUESTS)
        coded = (FASTEST_DELIVERY.serve_by_group(requests, placement) for placement in placements)
        costs = [float(medium.cost(with_cheaper_broadcasts(served, medium)).mean()) for served in coded]
    return [solutions[at] for at in np.argsort(costs, kind="stable").tolist()]
