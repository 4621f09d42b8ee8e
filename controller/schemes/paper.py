"""`paper`: the least delay, with a pass for each sub-library."""

import math
from functools import lru_cache
from itertools import pairwise, product

from controller.delivery.placement import Placement
from controller.placement.problem import Problem, Solution
from controller.placement.solvers import bisection, exact
from controller.schemes.solved import SolvedScheme, Task

# The shares by which a quick search moves each boundary.
_NEARBY_STEPS = (0.2, 0.05)


class Paper(SolvedScheme):
    name = "paper"
    delivery = "paper"
    has_paper_caps = True

    def solve(self, task: Task) -> Placement:
        problem = task.problem
        if task.roughly:
            return problem.placement(exact.or_uniform(problem, exact.solve_roughly(problem)))
        if task.solver == "bisection":
            return problem.placement(bisection.solve(problem, task.max_coded))
        return problem.placement(optimum(problem, task.max_coded)[0])

    def improve(self, task: Task, current: Placement) -> Placement | None:
        problem = task.problem
        boundaries = current.boundaries()
        coded = len(current.copies) - 1
        if coded < 2 or len(set(boundaries)) < coded:
            return None
        best = problem.solve_copies(boundaries)
        for share, at, sign in product(_NEARBY_STEPS, range(len(boundaries)), (1, -1)):
            moved = list(best.boundaries)
            moved[at] += sign * max(1, round(share * moved[at]))
            if all(a < b for a, b in pairwise([-1, *moved, problem.files])):
                best = min(best, problem.solve_copies(moved), key=lambda solution: solution.delay)
        return problem.placement(best) if best.delay < math.inf else None


@lru_cache(maxsize=1)
def optimum(problem: Problem, max_coded: int | None) -> tuple[Solution, float]:
    """The solution with the least delay, and a proven lower bound. A plan asks for both, so it is remembered."""
    solution, bound = exact.solve(problem, max_coded)
    if max_coded != 0:
        solution = exact.or_uniform(problem, solution)
    return solution, min(bound, solution.delay)
