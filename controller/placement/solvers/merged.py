"""Whole copies with the least mean airtime under merged delivery, by local search from several starts."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise, product
from typing import NamedTuple

import numpy as np

from controller.delivery.airtime import broadcast_airtimes, coded_airtime, users_per_state
from controller.placement.problem import Problem, Solution
from controller.placement.solvers.sample import sample_for

_MAX_LEVELS = 6
_SCOUTING_STATES = 320
_POLISHING_STATES = 4_000
_SCOUTING_TRIALS = 600
_POLISHING_TRIALS = 300
_IMPROVING_TRIALS = 100
_STARTS = 6
# The coarse grid of starts: files are broadcast if coding them would take so many broadcasts' time, the first level
# ends at these shares of the mass, and there are so many choices of copies for the first level and for the last.
_BROADCAST_ODDS = (0.7, 2.0, 6.0)
_HEAD_MASSES = (0.25, 0.4, 0.55, 0.75)
_TOP_CHOICES = 8
_LOW_CHOICES = 5
# The steps of the search: factors on a level's copies, shares by which a boundary shifts, and where a level is cut.
_COPY_FACTORS = (0.8, 1.25)
_SHIFTS = (0.04, 0.15, 0.4)
_CUTS = (0.1, 0.5)
# As shares of the airtime: what sampled states may be off by, and the least gain for which the search moves on.
_SAMPLING_ERROR = 1e-3
_LEAST_STEP = 5e-5


class _Levels(NamedTuple):
    """Level q starts after `starts[q]` files. What comes before the first is broadcast."""

    starts: tuple[int, ...]
    copies: tuple[int, ...]


def solve(problem: Problem, max_coded: int | None = None) -> Solution:
    """The best levels found, or uniform placement where that is no slower."""
    network = problem.network
    if max_coded == 0:
        return problem.with_copies([problem.files], [])
    max_levels = min(_MAX_LEVELS, max_coded or _MAX_LEVELS)
    scout, polisher = (_LevelSearch(problem, states, max_levels) for states in (_SCOUTING_STATES, _POLISHING_STATES))
    scouted = [scout.descend(start, _SCOUTING_TRIALS) for start in scout.starts()]
    best = polisher.descend(polisher.best_of(scouted), _POLISHING_TRIALS)
    uniform = coded_airtime(network, users_per_state(network)[None, None], [problem.mean_copies], merged=False)[0]
    if uniform <= polisher.airtime(best) * (1 + _SAMPLING_ERROR):
        return problem.with_copies([0], [problem.mean_copies])
    return _solution(problem, best)


def improve(problem: Problem, boundaries: Sequence[int], copies: Sequence[float]) -> Solution | None:
    """A few steps on from a placement that was good for a similar popularity, if it still fits."""
    search = _LevelSearch(problem, _SCOUTING_STATES, _MAX_LEVELS)
    if len(copies) < 2 or not all(float(count).is_integer() for count in copies):
        return None
    fits = list(search.fits(list(boundaries), list(map(int, copies)), *range(len(copies))))
    return _solution(problem, search.descend(search.best_of(fits), _IMPROVING_TRIALS)) if fits else None


def _solution(problem: Problem, levels: _Levels) -> Solution:
    return problem.with_copies(levels.starts or [problem.files], [float(copies) for copies in levels.copies])


class _LevelSearch:
    def __init__(self, problem: Problem, states: int, max_levels: int) -> None:
        self.problem = problem
        self.sample = sample_for(problem.network, states)
        self.max_levels = max_levels
        sizes = np.diff(problem.size)
        times = broadcast_airtimes(problem.network, (np.diff(problem.mass) / sizes).clip(0, 1), sizes)
        self._broadcast_time = np.concatenate([[0.0], times.cumsum()])
        self._size = problem.size.data
        self._files = problem.files
        self._budget = problem.budget
        # More copies than a state has users never help.
        self._most = max(problem.least_copies, min(problem.most_copies, int(users_per_state(problem.network)[0])))
        self._known: dict[_Levels, float] = {_Levels((), ()): float(self._broadcast_time[-1])}

    def airtime(self, levels: _Levels) -> float:
        return self._known[self.best_of([levels])]

    def best_of(self, plans: Iterable[_Levels]) -> _Levels:
        """Plans with the same number of levels are judged together."""
        plans = list(dict.fromkeys(plans))
        new = sorted((plan for plan in plans if plan not in self._known), key=lambda plan: len(plan.copies))
        for _, alike in groupby(new, lambda plan: len(plan.copies)):
            batch = list(alike)
            starts = np.array([(*plan.starts, self._files) for plan in batch])
            coded = self.sample.airtimes(self.problem.mass[starts], np.array([plan.copies for plan in batch]))
            self._known |= zip(batch, (coded + self._broadcast_time[starts[:, 0]]).tolist(), strict=True)
        return min(plans, key=self._known.__getitem__)

    def starts(self) -> list[_Levels]:
        """The best plans of up to three levels on a coarse grid."""
        problem = self.problem
        mean = min(self._most, math.floor(problem.mean_copies + 1e-9))
        coded_time = np.diff(problem.mass) / np.diff(problem.size) * problem.network.single_antenna_delay / mean
        broadcasts = {0, *(int((coded_time > odds).sum()) for odds in _BROADCAST_ODDS)} - {problem.files}
        tops = _geometric_steps(mean + 1, self._most, _TOP_CHOICES)
        lows = _geometric_steps(problem.least_copies, mean, _LOW_CHOICES)
        heads = np.searchsorted(problem.mass, _HEAD_MASSES).tolist()
        families = [[_Levels((), ())], *([_Levels((first,), (mean,))] for first in broadcasts)]
        for first, low in product(broadcasts, {*lows, mean - 1}):
            if self.max_levels >= 2:
                families.append([fit for top in tops for fit in self.fits([first, first], [top, low], 1)])
            if self.max_levels >= 3:
                shapes = product(heads, tops, {mean, mean + 1})
                triples = [([first, head, head], [top, middle, low]) for head, top, middle in shapes]
                families.append([fit for triple in triples for fit in self.fits(*triple, 2)])
        self.best_of(plan for family in families for plan in family)
        leaders = {self.best_of(family) for family in families if family}
        return sorted(leaders, key=lambda plan: (self._known[plan], plan))[:_STARTS]

    def descend(self, levels: _Levels, trials: int) -> _Levels:
        limit = len(self._known) + trials
        improved = True
        while improved and levels.copies and len(self._known) < limit:
            improved = False
            for moves in self._recopied, self._shifted, self._regrouped:
                best = self.best_of([levels, *moves(levels)])
                if self._known[best] < self._known[levels] * (1 - _LEAST_STEP):
                    levels = best
                    improved = True
                    break
        return levels

    def _recopied(self, levels: _Levels) -> Iterator[_Levels]:
        for level, old in enumerate(levels.copies):
            for new in {old - 1, old + 1, *(round(old * factor) for factor in _COPY_FACTORS)} - {old}:
                copies = list(levels.copies)
                copies[level] = new
                yield from self.fits(list(levels.starts), copies, level, level + 1, len(copies) - 1)

    def _shifted(self, levels: _Levels) -> Iterator[_Levels]:
        for level, old in enumerate(levels.starts):
            steps = {max(1, round(old * share)) for share in _SHIFTS}
            for step in steps | {-step for step in steps}:
                starts = list(levels.starts)
                starts[level] = old + step
                others = {level + 1, len(starts) - 1, level - 1} - {level}
                yield from self.fits(starts, list(levels.copies), *others)

    def _regrouped(self, levels: _Levels) -> Iterator[_Levels]:
        starts = list(levels.starts)
        copies = list(levels.copies)
        for level in range(1, len(copies)):
            for gone in level - 1, level:
                fewer = starts[:level] + starts[level + 1 :], copies[:gone] + copies[gone + 1 :]
                yield from self.fits(*fewer, level - 1, level, len(copies) - 2)
        if len(copies) == self.max_levels:
            return
        for level, (start, end) in enumerate(zip(starts, [*starts[1:], self.problem.files], strict=True)):
            old = copies[level]
            for pair in (old + 1, old), (2 * old, old), (old, old - 1), (old + 1, old - 1), (old, old // 2):
                for share in _CUTS:
                    cut = [*starts[: level + 1], start + round(share * (end - start)), *starts[level + 1 :]]
                    more = [*copies[:level], *pair, *copies[level + 1 :]]
                    yield from self.fits(cut, more, level, level + 1, level + 2)

    def fits(self, starts: list[int], copies: list[int], *movable: int) -> Iterator[_Levels]:
        """The plan with each movable boundary in turn put where it just uses up the budget."""
        problem = self.problem
        edges = [*starts, self._files]
        if not problem.least_copies <= copies[-1] <= copies[0] <= self._most or not 0 <= starts[0] < self._files:
            return
        if edges != sorted(edges) or any(more <= fewer for more, fewer in pairwise(copies)):
            return
        sizes = [self._size[edge] for edge in edges]
        coded = sum([(sizes[level + 1] - sizes[level]) * count for level, count in enumerate(copies)])
        spare = self._budget + 1e-9 - sizes[0] * problem.least_copies - coded
        if spare >= 0 and len(copies) == 1:
            yield _Levels(tuple(starts), tuple(copies))
        for level in {level for level in movable if 0 < level < len(copies)}:
            reach = sizes[level] + spare / (copies[level - 1] - copies[level])
            if reach >= sizes[level - 1]:
                moved = list(edges)
                moved[level] = min(bisect_right(self._size, reach) - 1, edges[level + 1])
                kept = [q for q in range(len(copies)) if moved[q] < moved[q + 1]]
                yield _Levels(tuple(moved[q] for q in kept), tuple(copies[q] for q in kept))


def _geometric_steps(low: int, high: int, count: int) -> list[int]:
    return sorted({round(x) for x in np.geomspace(low, high, count).tolist()}) if low <= high else []
