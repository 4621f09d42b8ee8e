"""The paper's own search: Algorithm 1, inside a bisection on the number of sub-libraries."""

from functools import cache

from controller.placement.problem import MASS_SLACK, Problem, Solution
from protocol.errors import InputError

DEFAULT_MAX_CODED = 4
# The search takes about (log N)^Q steps.
_LIMIT_ON_CODED = 6


def solve(problem: Problem, max_coded: int | None = None) -> Solution:
    most = DEFAULT_MAX_CODED if max_coded is None else max_coded
    if not 0 <= most <= _LIMIT_ON_CODED:
        raise InputError(f"--solver bisection takes --max-coded from 0 to {_LIMIT_ON_CODED}, not {most}.")

    @cache
    def best_with(coded: int) -> Solution:
        return _update(problem, (), coded) if coded else problem.solve_copies([problem.files])

    low = 1
    high = min(most, problem.files)
    while low < high:
        middle = (low + high) // 2
        if best_with(middle + 1).delay < best_with(middle).delay:
            low = middle + 1
        else:
            high = middle
    return min(best_with(0), best_with(high), key=lambda solution: solution.delay)


def _update(problem: Problem, fixed: tuple[int, ...], coded: int) -> Solution:
    """The best boundaries that bisection finds after the `fixed` ones."""
    if len(fixed) == coded:
        return problem.solve_copies(fixed)
    if fixed and 1 - problem.mass[fixed[-1]] < problem.least_mass - MASS_SLACK:
        return problem.solve_copies(fixed)  # Infeasible however it goes on.

    @cache
    def at(boundary: int) -> Solution:
        return _update(problem, (*fixed, boundary), coded)

    low = fixed[-1] + 1 if fixed else 0
    high = problem.files + len(fixed) - coded
    while low != high:
        kept = low if at(low).delay <= at(high).delay else high
        middle = kept if high - low == 1 else (low + high + 1) // 2
        low, high = sorted((kept, middle))
    return at(low)
