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
# The same for a fetch's time. The busiest backhaul has more than an even share, and a lone file holds up its run.
_FETCH_WEIGHTS = (1.0, 0.25, 0.5, 2.0, 4.0)
_TILTS_WITH_MISSES = (1.0, 0.7, 0.5)
# A fetch costs at least this share of a request, so that no room is left empty for the sake of a free backhaul.
_LEAST_FETCH_COST = 0.01
_FEWEST_RUNGS_WITH_MISSES = 6
# How far the busiest of n states is above the mean, in deviations, is about this times the root of log n.
_SLOWEST_OF = 0.9


class Tier(NamedTuple):
    """Receivers cache this `share` of the files up to rank `end`, from the last tier's end."""

    end: int
    share: float


class Weights(NamedTuple):
    """One variation of the costs: a power of the popularity, and factors for a broadcast and for a fetch."""

    tilt: float = 1.0
    broadcast: float = 1.0
    fetch: float = 1.0


_AS_THEY_ARE = Weights()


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
        if problem.allows_misses:
            self._rungs = max(self._rungs, _FEWEST_RUNGS_WITH_MISSES)
        self._request_costs: dict[tuple[float, int], float] = {}
        files = problem.files
        ends = np.append(np.geomspace(1, files, _BANDS), np.linspace(1, files, _BANDS))
        self._ends = np.unique(ends.round().astype(np.int64))

    def variations(self, tiers: Sequence[Tier]) -> Iterator[Solution]:
        for tilt, broadcast in product(_TILTS, _BROADCAST_WEIGHTS):
            yield self.solve(tiers, Weights(tilt, broadcast))
        if self._problem.allows_misses:
            for tilt, fetch in product(_TILTS_WITH_MISSES, _FETCH_WEIGHTS):
                yield self.solve(tiers, Weights(tilt, fetch=fetch))
        yield by_levels(self._problem, self.solve(tiers))

    def solve(self, tiers: Sequence[Tier], weights: Weights = _AS_THEY_ARE) -> Solution:
        options, rungs, richer = self._priced(tiers, weights)
        starts = np.append(0, options.ends[:-1])
        copies = self._ladder[rungs]
        shares = options.shares
        if self._problem.allows_misses and (unpaid := np.flatnonzero(richer > rungs)).size:
            # A band can be a large part of such a cache, so the first that is not paid for is cut where the room ends.
            band = unpaid[0]
            more = self._ladder[richer[band]]
            room = (self._problem.budget - options.sizes @ copies) / (more - copies[band])
            cut = self._problem.files_within(self._problem.size[starts[band]] + room)
            if starts[band] < cut < options.ends[band]:
                starts = np.insert(starts, band + 1, cut)
                copies = np.insert(copies, band, more)
                shares = np.insert(shares, band, shares[band])
        is_first = np.append(True, (np.diff(copies) != 0) | (np.diff(shares) != 0))
        return self._problem.with_copies(
            starts[is_first].tolist(), copies[is_first].astype(float).tolist(), shares[is_first].tolist()
        )

    def estimate(self, tiers: Sequence[Tier]) -> float:
        options, rungs, _ = self._priced(tiers, _AS_THEY_ARE)
        return float(options.costs[np.arange(len(rungs)), rungs].sum())

    @property
    def _ladder(self) -> IntArray:
        return self._every_rung[: self._rungs]

    def _priced(self, tiers: Sequence[Tier], weights: Weights) -> tuple[_BandCosts, IntArray, IntArray]:
        while True:
            options = self._options(tiers, weights)
            rungs, richer = _within_budget(options, self._ladder, self._problem.budget)
            if rungs.max() < self._rungs - 1 or self._rungs >= len(self._every_rung):
                return options, rungs, richer
            self._rungs += 1

    def _options(self, tiers: Sequence[Tier], weights: Weights) -> _BandCosts:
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
        senders = self._ladder.clip(1).tolist()
        crowd_costs = np.column_stack([self._medium.crowd_cost(count, crowds) for count in senders])
        broadcast = (weights.broadcast * sizes * is_asked)[:, None] * crowd_costs
        costs = np.minimum(coded, broadcast)
        if problem.allows_misses:
            fetching = weights.fetch * self._medium.backhaul.shared_cost(problem.network) * sizes * is_asked
            costs[:, 0] += np.maximum(fetching * (shares < 1), _LEAST_FETCH_COST * costs[:, 0])
        return _BandCosts(ends, shares, sizes, costs * (chances ** (weights.tilt - 1))[:, None])

    def _coded_costs(self, share: float, mass: float) -> FloatArray:
        """What a request adds to the pass of a tier that has this mass, by rung."""
        network = caching(self._problem.network, share)
        medium = self._medium
        for copies in self._ladder.tolist():
            if (share, copies) not in self._request_costs:
                self._request_costs[share, copies] = (
                    medium.rough_cost(network, copies) if copies else medium.fetched_cost(network)
                )
        costs = np.array([self._request_costs[share, copies] for copies in self._ladder.tolist()])
        in_a_state = max(1.0, network.users * mass / network.states)
        unevenness = _SLOWEST_OF * math.sqrt(math.log(network.states_per_subfile + 1) / in_a_state)
        found: FloatArray = costs * air_share(network) * (1 + unevenness)
        return found


def by_levels(problem: Problem, priced: Solution) -> Solution:
    """A solution in which each tier keeps its storage, and has the few levels that `merged` finds for its users."""
    if not (priced.cached or problem.allows_misses):
        return priced
    placement = problem.placement(priced)
    shares = placement.file_shares(problem.network)
    copies = placement.file_copies()
    sizes = np.diff(problem.size)
    chances = np.diff(problem.mass) / sizes
    for share in set(placement.shares(problem.network)[1:]) - {1.0}:
        files = np.flatnonzero((shares == share) & (copies > 0))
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
    ladder = np.unique(np.clip(rungs + around_mean, problem.least_copies, problem.most_copies))
    return np.append(0, ladder) if problem.allows_misses else ladder


def _within_budget(options: _BandCosts, ladder: IntArray, budget: float) -> tuple[IntArray, IntArray]:
    """Each band's rung, and the one that it would take at a slightly lower price.

    What the price leaves over goes to the bands that would gain by that, best first.
    """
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
    return np.where(is_paid_for, richer, rungs), richer
