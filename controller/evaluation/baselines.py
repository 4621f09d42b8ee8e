"""What a sceptic would try in place of coded caching with a planned placement. The same estimator times them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.delivery.placement import Placement
from controller.delivery.rules import MERGED_DELIVERY, PAPER_DELIVERY, Delivery
from controller.delivery.served import Level, RequestCounts
from controller.evaluation.timing import Timer, Times
from controller.placement.problem import Problem, Solution
from controller.placement.solvers import merged
from protocol.array_types import FloatArray, IntArray

ASSUMPTIONS = {
    "no_cache": "users cache nothing, and every stream has as many holders as the mean",
    "most_popular": "users know the popularity and cache the top files whole, which the paper rules out",
    "most_popular_planned": (
        "users know the popularity and cache the top files whole, which the paper rules out, and that the "
        "transmitters hold only the other files"
    ),
    "uniform_merged": "every file has the same copies, and a file that several users ask for is sent once",
}
# These are compared with only where files may be left out.
WITH_MISSES = {
    "top_everywhere": "every transmitter holds the same top files, and fetches the rest",
    "all_different": "each of the top files has one copy, and the rest are fetched",
}
ASSUMPTIONS |= WITH_MISSES
# These cut no file into subfiles.
UNCODED = ("no_cache", "most_popular", "most_popular_planned")
# Lets an rx_cache of 0.333333 hold a third of the files.
_SLACK = 2e-6
# The numbers of users who miss that are looked at, over so many deviations on each side of the mean.
_MOST_COUNTS = 2001
_DEVIATIONS = 12


class Baseline(NamedTuple):
    """The means of a round. Airtime is None where it needs rounds and none are drawn, and seconds with no link."""

    airtime: float | None
    seconds: float | None
    # As the timer found them, where it drew rounds.
    times: Times
    hit_ratio: float = 1.0

    @classmethod
    def of(cls, times: Times) -> "Baseline":
        return cls(times.airtime.mean if times.airtime else None, times.seconds.mean if times.seconds else None, times)


class Baselines:
    """The baselines of one problem. Any `rx_cache` will do for the uncoded ones, which cut no subfiles."""

    def __init__(self, problem: Problem, timer: Timer, rx_cache: float) -> None:
        self._problem = problem
        self._timer = timer
        self._held = _held_whole(problem, rx_cache)

    def entries(self) -> dict[str, tuple[Delivery, Placement]]:
        """The baselines that need random rounds, in the form that the timer takes."""
        problem = self._problem
        entries: dict[str, tuple[Delivery, Placement]] = {
            "uniform_merged": (MERGED_DELIVERY, problem.placement(problem.uniform()))
        }
        if self._timer.rounds:
            entries["most_popular_planned"] = (MERGED_DELIVERY, _planned(problem, self._held))
        if problem.allows_misses:
            entries["top_everywhere"] = (MERGED_DELIVERY, problem.placement(problem.top_files(problem.most_copies)))
            entries["all_different"] = (MERGED_DELIVERY, problem.placement(problem.top_files(1)))
        if not (self._timer.medium.times_counts and problem.holds_library):
            entries["no_cache"] = (PAPER_DELIVERY, self._streamed(held=0))
            entries["most_popular"] = (PAPER_DELIVERY, self._streamed(self._held))
        return entries

    def figures(self, times: Mapping[str, Times]) -> dict[str, Baseline]:
        """Each baseline's means, given the `times` that the timer found for the entries."""
        names = [name for name in ASSUMPTIONS if self._problem.allows_misses or name not in WITH_MISSES]
        found = {name: Baseline.of(times.get(name, Times(None))) for name in names}
        if not self._problem.holds_library:
            return found
        for name, held in ("no_cache", 0), ("most_popular", self._held):
            airtime, seconds = self._exact_mean(held)
            drawn = found[name]
            found[name] = Baseline(airtime, drawn.seconds if seconds is None else seconds, drawn.times)
        return found

    def _streamed(self, held: int) -> Placement:
        """Users hold the first files whole. Every other request gets a stream, under uniform placement."""
        problem = self._problem
        copies = problem.placement(problem.uniform()).file_copies()
        return problem.placement(problem.with_files(copies, (np.arange(problem.files) < held).astype(float)))

    def _exact_mean(self, held: int) -> tuple[float, float | None]:
        """The fast path for `_streamed`: a round for each number of users who miss, weighed by its chance."""
        problem = self._problem
        medium = self._timer.medium
        counts, chances = _binomial(problem.network.users, max(0.0, 1 - problem.mass.item(held)))
        level = Level(
            1, dataclasses.replace(problem.network, rx_cache=0, states=1), min(problem.mean_copies, problem.most_copies)
        )
        request_counts = RequestCounts([level], counts[None, :, None], np.zeros(len(counts)))
        airtime = float(chances @ request_counts.airtime())
        if medium.link is None or not medium.times_counts:
            return airtime, None
        return airtime, float(chances @ self._timer.seconds(medium.of_counts(request_counts)))


def most_popular_planned(problem: Problem) -> Solution:
    """That baseline's placement, for a scheme that may do the same and so must be no slower."""
    planned = _planned(problem, _held_whole(problem, problem.network.rx_cache))
    return problem.with_files(planned.file_copies(), planned.file_shares(problem.network))


def _held_whole(problem: Problem, rx_cache: float) -> int:
    return problem.files_within(rx_cache * problem.size.item(-1) * (1 + _SLACK))


def _planned(problem: Problem, held: int) -> Placement:
    """The files that users do not hold get all the room, and a `merged` plan for the users who miss.

    Where even those do not fit, as many as do get one copy.
    """
    groups = np.ones(problem.files, dtype=np.int64)
    if 1 - problem.mass.item(held) <= _SLACK**2:
        return Placement(groups, (1.0, 0.0), (0.0, 1.0))
    sizes = np.diff(problem.size[held:])
    chances = np.diff(problem.mass[held:]) / sizes
    users = max(1, round(problem.network.users * float(chances.sum())))
    network = dataclasses.replace(problem.network, users=users, rx_cache=0, states=1)
    mean_copies = min(float(problem.most_copies), problem.budget / sizes.sum())
    rest = Problem.of(network, chances, sizes, mean_copies=mean_copies, most_copies=problem.most_copies)
    planned = rest.placement(merged.solve(rest) if rest.holds_library else rest.uniform())
    groups[:held] = len(planned.copies)
    groups[held:] = planned.groups
    return Placement(groups, (*planned.copies, 0.0), (*[0.0] * len(planned.copies), 1.0))


def _binomial(trials: int, chance: float) -> tuple[IntArray, FloatArray]:
    """The likely numbers of successes, and their chances."""
    if not _SLACK**2 < chance < 1:
        return np.array([round(trials * chance)]), np.ones(1)
    mean = trials * chance
    reach = _DEVIATIONS * (math.sqrt(mean * (1 - chance)) + 1)
    low = max(0, math.floor(mean - reach))
    high = min(trials, math.ceil(mean + reach))
    counts = np.arange(low, high + 1, 1 + (high - low) // _MOST_COUNTS)
    arrangements = np.array([-math.lgamma(count + 1) - math.lgamma(trials - count + 1) for count in counts.tolist()])
    logs = arrangements + counts * math.log(chance) + (trials - counts) * math.log1p(-chance)
    chances = np.exp(logs - logs.max())
    return counts, chances / chances.sum()
