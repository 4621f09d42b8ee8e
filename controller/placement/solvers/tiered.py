"""Whole copies for the least time on any medium, by a price on storage.

At a given price each file takes the copies at which its own requests and its storage cost least, whether it is then
coded or broadcast. The price is raised until all fit. That leaves out how requests wait for each other, so a few
variations are offered, for whole rounds to choose among.
"""

import dataclasses
import math
import sys
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from controller.delivery.airtime import air_share
from controller.delivery.medium import Medium
from controller.network import caching
from controller.placement.problem import Problem, Solution
from controller.placement.solvers import merged
from protocol.array_types import FloatArray, IntArray

# Every number of copies up to this is tried, and above it each is this much more than the last.
_ALL_COPIES_UP_TO = 8
_COPIES_GROWTH = 1.3
_BANDS = 600
_PRICE_STEPS = 40
_PRICE_RANGE = 1e12
# Powers of the popularity, and weights of a broadcast's time, for the variations.
_TILTS = (1.0, 0.85, 0.7, 0.5, 1.15)
_BROADCAST_WEIGHTS = (1.0, 0.7, 1.6)
# How far the busiest of n states is above the mean, in deviations, is about this times the root of log n.
_SLOWEST_OF = 0.9


class Tier(NamedTuple):
    """Receivers cache this `share` of the files up to rank `end`, from the last tier's end."""

    end: int
    share: float


class _BandCosts(NamedTuple):
    """Costs for bands of ranks, each of which ends at its entry in `ends`.

    `costs[band, rung]` is by the ladder of copies.
    """

    ends: IntArray
    shares: FloatArray
    sizes: FloatArray
    costs: FloatArray


class Pricing:
    def __init__(self, problem: Problem, medium: Medium) -> None:
        self._problem = problem
        self._medium = medium
        self._every_rung = _ladder(problem)
        # Each rung has to be sampled, so the high ones join only once a file wants the highest so far.
        self._rungs = int(np.searchsorted(self._every_rung, 2 * problem.mean_copies)) + 1
        self._request_costs: dict[tuple[float, int], float] = {}
        files = problem.files
        ends = np.append(np.geomspace(1, files, _BANDS), np.linspace(1, files, _BANDS))
        self._ends = np.unique(ends.round().astype(np.int64))

    def variations(self, tiers: Sequence[Tier]) -> Iterator[Solution]:
        for tilt, broadcast_weight in product(_TILTS, _BROADCAST_WEIGHTS):
            yield self.solve(tiers, tilt=tilt, broadcast_weight=broadcast_weight)

        yield by_levels(self._problem, self.solve(tiers))

    def solve(self, tiers: Sequence[Tier], *, tilt: float = 1.0, broadcast_weight: float = 1.0) -> Solution:
        options, rungs = self._priced(tiers, tilt, broadcast_weight)
        copies = self._ladder[rungs]
        is_first = np.append(True, (np.diff(copies) != 0) | (np.diff(options.shares) != 0))
        starts = np.append(0, options.ends[:-1])[is_first]
        return self._problem.with_copies(
            starts.tolist(), copies[is_first].astype(float).tolist(), options.shares[is_first].tolist()
        )

    def estimate(self, tiers: Sequence[Tier]) -> float:
        options, rungs = self._priced(tiers, 1.0, 1.0)
        return float(options.costs[np.arange(len(rungs)), rungs].sum())

    @property
    def _ladder(self) -> IntArray:
        return self._every_rung[: self._rungs]

    def _priced(self, tiers: Sequence[Tier], tilt: float, broadcast_weight: float) -> tuple[_BandCosts, IntArray]:
        while True:
            options = self._options(tiers, tilt, broadcast_weight)
            rungs = _within_budget(options, self._ladder, self._problem.budget)
            if rungs.max() < self._rungs - 1 or self._rungs >= len(self._every_rung):
                return options, rungs
            self._rungs += 1

    def _options(self, tiers: Sequence[Tier], tilt: float, broadcast_weight: float) -> _BandCosts:
        problem = self._problem
        users = problem.network.users
        tier_ends = np.array([tier.end for tier in tiers])
        ends = np.union1d(self._ends, tier_ends[tier_ends > 0])
        edges = np.append(0, ends)
        masses = np.diff(problem.mass[edges])
        sizes = np.diff(problem.size[edges])
        shares = np.array([tier.share for tier in tiers])[np.searchsorted(tier_ends, ends)]
        chances = (masses / sizes).clip(np.finfo(float).tiny, 1)

        coded = np.zeros((len(ends), len(self._ladder)))
        for share in set(shares.tolist()) - {1.0}:
            in_tier = shares == share
            coded[in_tier] = users * masses[in_tier, None] * self._coded_costs(share, masses[in_tier].sum())
        is_asked = -np.expm1(users * np.log1p(-chances.clip(max=1 - np.finfo(float).eps)))
        crowds = (users * chances / is_asked).clip(1)
        crowd_costs = np.column_stack([self._medium.crowd_cost(copies, crowds) for copies in self._ladder.tolist()])
        broadcast = (broadcast_weight * sizes * is_asked)[:, None] * crowd_costs
        costs = np.minimum(coded, broadcast) * (chances ** (tilt - 1))[:, None]
        return _BandCosts(ends, shares, sizes, costs)

    def _coded_costs(self, share: float, mass: float) -> FloatArray:
        """What a request adds to the pass of a tier that has this mass, by rung."""
        network = caching(self._problem.network, share)
        for copies in self._ladder.tolist():
            if (share, copies) not in self._request_costs:
                self._request_costs[share, copies] = self._medium.rough_cost(network, copies)
        costs = np.array([self._request_costs[share, copies] for copies in self._ladder.tolist()])
        in_a_state = max(1.0, network.users * mass / network.states)
        unevenness = _SLOWEST_OF * math.sqrt(math.log(network.states_per_subfile + 1) / in_a_state)
        found: FloatArray = costs * air_share(network) * (1 + unevenness)
        return found


def by_levels(problem: Problem, priced: Solution) -> Solution:
    """A solution in which each tier keeps its storage, and has the few levels that `merged` finds for its users."""
    if not priced.cached:
        return priced
    placement = problem.placement(priced)
    shares = placement.file_shares(problem.network)
    copies = placement.file_copies()
    sizes = np.diff(problem.size)
    chances = np.diff(problem.mass) / sizes
    for share in set(priced.cached) - {1.0}:
        files = np.flatnonzero(shares == share)
        if not chances[files].any():
            continue
        users = max(1, round(problem.network.users * chances[files].sum()))
        tier = Problem.of(
            dataclasses.replace(caching(problem.network, share), users=users),
            chances[files],
            sizes[files],
            mean_copies=float(np.average(copies[files], weights=sizes[files])),
            least_copies=problem.least_copies,
            most_copies=problem.most_copies,
        )
        copies[files] = np.floor(tier.placement(merged.solve(tier)).file_copies())
    return problem.with_files(copies, shares)


def _ladder(problem: Problem) -> IntArray:
    rungs = list(range(problem.least_copies, max(problem.least_copies, _ALL_COPIES_UP_TO) + 1))
    while rungs[-1] < problem.most_copies:
        rungs.append(round(rungs[-1] * _COPIES_GROWTH))
    around_mean = [math.floor(problem.mean_copies), math.ceil(problem.mean_copies)]
    return np.unique(np.clip(rungs + around_mean, problem.least_copies, problem.most_copies))


def _within_budget(options: _BandCosts, ladder: IntArray, budget: float) -> IntArray:
    """Each band's rung. What the price leaves over goes to the bands that would gain by a lower one, best first."""
    per_size = options.costs / options.sizes[:, None]

    def choice(price: float) -> IntArray:
        rungs: IntArray = (per_size + price * ladder).argmin(axis=1)
        return rungs

    high = 2 * float(per_size.max()) + sys.float_info.epsilon
    low = high / _PRICE_RANGE
    for _ in range(_PRICE_STEPS):
        price = math.sqrt(low) * math.sqrt(high)
        if options.sizes @ ladder[choice(price)] > budget:
            low = price
        else:
            high = price
    rungs = choice(high)
    richer = choice(low)
    extra = options.sizes * (ladder[richer] - ladder[rungs])
    is_paid_for = extra.cumsum() <= budget * (1 + 1e-12) - options.sizes @ ladder[rungs]
    return np.where(is_paid_for, richer, rungs)
