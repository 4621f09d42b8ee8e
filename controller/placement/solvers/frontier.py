"""A local search for caches that leave files out. Any change is paid for by the last files that are held.

A price on storage sees neither that a round waits for its busiest backhaul, nor that a run waits for its scarcest file.
So this search judges whole rounds.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from controller.placement.problem import Problem, Solution

# The shares of a level by which its end is moved, in turn.
_STEPS = (0.6, 0.25, 0.1)
_MOST_TRIALS = 240
# A smaller gain is more likely luck.
_LEAST_GAIN = 0.0005
_COPIES_GROWTH = 1.25


class _Level(NamedTuple):
    start: int
    copies: float
    share: float


def improved(problem: Problem, start: Solution, cost_of: Callable[[Solution], float]) -> Solution:
    """The best solution that single changes lead to."""
    if start.boundaries[0]:
        return start
    best = start
    costs = {start: cost_of(start)}
    for step in _STEPS:
        has_gained = True
        while has_gained:
            has_gained = False
            at = 0
            while at < len(best.copies) and len(costs) < _MOST_TRIALS:
                for changed in _changes(problem, _levels_of(problem, best), at, step):
                    trial = _within_budget(problem, changed)
                    if trial and trial not in costs:
                        costs[trial] = cost_of(trial)
                        if costs[trial] < costs[best] * (1 - _LEAST_GAIN):
                            best = trial
                            has_gained = True
                            break
                at += 1
    return best


def _levels_of(problem: Problem, solution: Solution) -> list[_Level]:
    shares = solution.cached or [problem.network.rx_cache] * len(solution.copies)
    return list(map(_Level, solution.boundaries, solution.copies, shares))


def _changes(problem: Problem, levels: list[_Level], at: int, step: float) -> Iterator[list[_Level]]:
    """The levels, with the one at this position given other copies, or another end, or a head with more copies."""
    level = levels[at]
    if not level.copies or level.share == 1:
        return
    before = levels[:at]
    after = levels[at + 1 :]
    end = after[0].start if after else problem.files
    shift = max(1, round(step * (end - level.start)))
    more = min(problem.most_copies, max(int(level.copies) + 1, round(level.copies * _COPIES_GROWTH)))
    fewer = max(1, min(int(level.copies) - 1, round(level.copies / _COPIES_GROWTH)))
    neighbours = [other.copies for other in (*before[-1:], *after[:1]) if other.copies and other.share == level.share]
    for copies in (*neighbours, more, fewer):
        yield [*before, level._replace(copies=copies), *after]
    if after and after[0].copies and after[0].share == level.share:
        next_end = after[1].start if after[1:] else problem.files
        for moved in max(level.start, end - shift), min(next_end, end + shift):
            yield [*before, level, after[0]._replace(start=moved), *after[1:]]
    yield [*before, level._replace(copies=more), level._replace(start=level.start + max(1, shift // 4)), *after]
    yield [*before, level, level._replace(start=end - shift, copies=fewer), *after]


def _within_budget(problem: Problem, levels: list[_Level]) -> Solution | None:
    """The solution in which the last level that is held ends where the room does, or None if it would be empty."""
    last = max(at for at, level in enumerate(levels) if level.copies)
    frontier = levels[last]
    size = problem.size.item
    earlier = pairwise(levels[: last + 1])
    room = problem.budget - sum(
        level.copies * (size(next_one.start) - size(level.start)) for level, next_one in earlier
    )
    if room < 0:
        return None
    end = problem.files_within(size(frontier.start) + room / frontier.copies)
    rest = levels[last + 1 :]
    tiers_end = next((level.start for level in rest if level.share != frontier.share), problem.files)
    later_tiers = [level for level in rest if level.start >= tiers_end]
    return _solution_of(problem, [*levels[: last + 1], _Level(min(end, tiers_end), 0, frontier.share), *later_tiers])


def _solution_of(problem: Problem, levels: list[_Level]) -> Solution:
    """Empty levels are dropped, and neighbours that are alike are joined."""
    ends = [*(level.start for level in levels[1:]), problem.files]
    kept: list[_Level] = []
    for level, end in zip(levels, ends, strict=True):
        if level.start < end and not (kept and kept[-1][1:] == level[1:]):
            kept.append(level)
    starts, copies, shares = zip(*kept, strict=True)
    return problem.with_copies(starts, list(map(float, copies)), shares)
