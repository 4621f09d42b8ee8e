"""`merged`: the least mean airtime, with one pass in all."""

from controller.delivery.placement import Placement
from controller.delivery.rules import MERGED_DELIVERY
from controller.evaluation.objective import best_of
from controller.evaluation.traffic import Traffic
from controller.placement.problem import Problem
from controller.placement.solvers import airtime_bound, merged
from controller.schemes.solved import SolvedScheme, Task


class Merged(SolvedScheme):
    name = "merged"
    delivery = "merged"

    def solve(self, task: Task) -> Placement:
        problem = task.problem
        found = problem.placement(merged.solve(problem, task.max_coded))
        if task.max_coded == 0:
            return found
        # The search does not see that a round sends its repeats once, which helps uniform placement most.
        uniform = problem.placement(problem.uniform())
        return best_of(MERGED_DELIVERY, Traffic.of_problem(problem), [found, uniform], task.medium)

    def improve(self, task: Task, current: Placement) -> Placement | None:
        found = merged.improve(task.problem, current.boundaries(), current.copies[1:])
        return task.problem.placement(found) if found else None

    def airtime_bound(self, problem: Problem) -> float | None:
        return airtime_bound.lower_bound(problem)
