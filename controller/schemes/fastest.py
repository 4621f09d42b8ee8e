"""`fastest`: the least mean seconds with real codes, in the given place. Without an SNR, the least airtime."""

import dataclasses
import math

import numpy as np

from controller.delivery.placement import Placement
from controller.delivery.rules import FASTEST_DELIVERY
from controller.evaluation import objective
from controller.evaluation.scout import Scout
from controller.evaluation.traffic import Traffic
from controller.placement.bands import banded_holders
from controller.placement.problem import Problem, Solution
from controller.placement.solvers import airtime_bound, frontier, merged
from controller.placement.solvers.tiered import Pricing, Tier
from controller.placement.spread import spread_for
from controller.schemes.solved import SolvedScheme, Task

# The placements of other schemes are kept unless the search beats them by more than its own noise.
_LEAST_GAIN = 0.015
_STANDARD_ERRORS = 4
_LEAST_GAIN_OF_BANDS = 0.005
_FINALISTS = 3


class Fastest(SolvedScheme):
    name = "fastest"
    delivery = "fastest"
    can_leave_files_out = True

    def solve(self, task: Task) -> Placement:
        task = dataclasses.replace(task, medium=objective.medium_judged_on(FASTEST_DELIVERY, task.medium))
        problem = task.problem
        others = self.rivals(task)
        if task.max_coded == 0 and problem.holds_library:
            return problem.placement(others[1])
        scout = Scout(problem, task.medium)
        solutions = others + self._finalists(task, scout)
        finalists = list(map(problem.placement, solutions))
        if problem.allows_misses:
            return _quickest_with_misses(task, finalists, scout)
        traffic = Traffic.of_problem(problem)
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
        priced = Pricing(problem, objective.medium_judged_on(FASTEST_DELIVERY, task.medium)).solve(tiers)
        placements = [problem.placement(kept), problem.placement(priced)]
        if current.chosen_sets and problem.allows_misses:
            placements = [_in_bands(task, placement) for placement in placements]
        return objective.best_of(FASTEST_DELIVERY, Traffic.of_problem(problem), placements, task.medium)

    def airtime_bound(self, problem: Problem) -> float | None:
        return airtime_bound.lower_bound(problem)

    def rivals(self, task: Task) -> list[Solution]:
        """The placements that it must not be slower than."""
        problem = task.problem
        found = [problem.uniform()]
        if problem.holds_library:
            found.append(merged.solve(problem, task.max_coded))
        if problem.allows_misses:
            found.append(problem.top_files(problem.most_copies))
        return found

    def tierings(self, problem: Problem, pricing: Pricing, scout: Scout) -> list[list[Tier]]:
        """The receiver caches to try."""
        return [[Tier(problem.files, problem.network.rx_cache)]]

    def _finalists(self, task: Task, scout: Scout) -> list[Solution]:
        problem = task.problem
        pricing = Pricing(problem, task.medium)

        def cost_of(solution: Solution) -> float:
            return scout.cost(solution) if len(solution.copies) <= (task.max_coded or math.inf) else math.inf

        tierings = self.tierings(problem, pricing, scout)
        found = {solution: None for tiers in tierings for solution in pricing.variations(tiers)}
        best = [solution for solution in sorted(found, key=cost_of)[:_FINALISTS] if cost_of(solution) < math.inf]
        if best and problem.allows_misses and not task.roughly:
            best.append(frontier.improved(problem, best[0], cost_of))
        return best


def _quickest_with_misses(task: Task, finalists: list[Placement], scout: Scout) -> Placement:
    """The best of them. In a place its holders are chosen too, if that gains enough to be worth more moves later."""
    best = min(finalists, key=scout.full_cost)
    if not (task.sites and task.sites.topology):
        return best
    banded = min((_in_bands(task, placement) for placement in (best, finalists[0])), key=scout.full_cost)
    return banded if scout.full_cost(banded) < (1 - _LEAST_GAIN_OF_BANDS) * scout.full_cost(best) else best


def _in_bands(task: Task, placement: Placement) -> Placement:
    problem = task.problem
    if not (task.sites and task.sites.topology):
        return placement
    rooms = {tx: share * problem.size.item(-1) for tx, share in task.sites.rooms.items()}
    spread = spread_for(task.sites.topology, problem.network)
    holders = banded_holders(placement.file_copies().astype(np.int64), np.diff(problem.size), rooms, spread)
    solution = problem.with_files(
        np.array(list(map(len, holders)), dtype=float), placement.file_shares(problem.network)
    )
    return problem.placement(solution).with_holders(holders)
