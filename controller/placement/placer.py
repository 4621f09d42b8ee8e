"""How many copies each file of a library gets, and how much a new estimate would gain by moving."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.delivery.medium import AIRTIME, Medium
from controller.delivery.placed import Placement
from controller.network import Network, caching
from controller.placement import planner
from controller.placement.problem import Problem, mean_request
from controller.placement.timing import Timer, Times
from controller.placement.traffic import Traffic
from controller.popularity.estimator import Estimate
from controller.popularity.table import Popularity
from controller.schemes.strategy import Strategy, Task
from protocol.array_types import FloatArray, IntArray

_HELD_OUT_SHARE = 0.2
_SPLITS = 8
_STANDARD_ERRORS = 3
# A gain this small is rounding.
NO_GAIN = 1e-9


@dataclass(frozen=True)
class Gain:
    """The share of the objective that a move saves, and as much of that as is surely not noise."""

    apparent: float
    assured: float


@dataclass(frozen=True)
class Placer:
    """Places one library on one set of transmitters."""

    network: Network
    scheme: Strategy
    sizes: FloatArray
    mean_copies: float
    most_copies: int
    least_copies: int = 1
    medium: Medium = AIRTIME
    names: Sequence[str] = ()

    def traffic(self, weights: FloatArray) -> Traffic:
        return Traffic.of(self.network, weights, self.sizes)

    def propose(self, weights: FloatArray, current: Placement | None = None, roughly: bool = False) -> Placement:
        order = _ranking(weights, current)
        task = self._task(weights, order)
        solution = self.scheme.solve_roughly(task) if roughly else planner.solve(task, self.scheme)
        return _by_file(task.problem.placement(solution), order)

    def propose_nearby(self, weights: FloatArray, current: Placement) -> Placement | None:
        """A quick proposal that starts from the sub-libraries in place, where that makes sense."""
        order = _ranking(weights, current)
        task = self._task(weights, order)
        solution = self.scheme.improve(task, current)
        return _by_file(task.problem.placement(solution), order) if solution else None

    def rehearse(self, weights: FloatArray) -> None:
        self.scheme.rehearse(self._task(weights, _ranking(weights, None)))

    def uniform(self) -> Placement:
        return Placement(np.ones(len(self.sizes), dtype=np.int64), (1.0, min(self.mean_copies, self.most_copies)))

    def times(self, weights: FloatArray, entries: Sequence[tuple[Strategy, Placement]], rounds: int) -> list[Times]:
        """On the very rounds that a plan for this popularity draws."""
        order = np.argsort(-weights, kind="stable")
        ranked = [(scheme, _reordered(placement, order)) for scheme, placement in entries]
        timer = Timer(rounds=rounds, medium=self.medium, file_bytes=mean_request(weights, self.sizes))
        return timer.time(Traffic.of(self.network, weights[order], self.sizes[order]), ranked)

    def gain(self, estimate: Estimate, current: Placement, proposal: Placement, enough: float = 0.0) -> Gain:
        """A ranking fitted to a sample flatters itself, so it is also judged on requests held out of it.

        That is left out for a gain that is not `enough` even as it seems.
        """
        traffic = self.traffic(estimate.weights)
        before, after = self.scheme.costs(traffic, [current, proposal], self.medium)
        apparent = 1 - after / before if before else 0.0
        if not estimate.sampled.any() or apparent <= enough:
            return Gain(apparent, apparent)

        current = self.scheme.as_served(traffic, current)
        proposal = self.scheme.as_served(traffic, proposal)
        assured = self._held_out_gain(estimate, traffic, current, proposal)
        if self.scheme.plans_on(self.medium).link:
            # The requests that are held out are judged in airtime, which shows how much of a gain is flattery.
            old, new = (self.scheme.cost_by_masses(traffic, p, traffic.masses(p)) for p in (current, proposal))
            assured = 1 - (1 - apparent) * (1 - assured) * old / new if new else apparent
        return Gain(apparent, min(apparent, assured))

    def _held_out_gain(self, estimate: Estimate, traffic: Traffic, current: Placement, proposal: Placement) -> float:
        weights = estimate.weights
        random = np.random.default_rng(0)
        groups_by_rank = np.sort(proposal.groups)
        counts = np.floor(estimate.sampled + random.random(len(weights))).astype(np.int64)
        old_masses = np.zeros(len(current.copies))
        new_masses = np.zeros(len(proposal.copies))
        rest = (weights - estimate.sampled).clip(0) * _HELD_OUT_SHARE * (not estimate.seen)
        for _ in range(_SPLITS):
            held_out = random.binomial(counts, _HELD_OUT_SHARE)
            known = estimate.weights - held_out * estimate.sampled / np.maximum(counts, 1)
            order = _falling(known, random.random(len(known)))
            tested = self.scheme.tested_weights(held_out.astype(float), rest) * self.sizes
            old_masses += np.bincount(current.groups, tested, len(current.copies))
            new_masses += np.bincount(groups_by_rank, tested[order], len(proposal.copies))
        if not old_masses.any():
            return 0.0

        old = self.scheme.cost_by_masses(traffic, current, old_masses / old_masses.sum())
        new = self.scheme.cost_by_masses(traffic, proposal, new_masses / new_masses.sum())
        saving = self._request_costs(current) - self._request_costs(proposal)
        asked = counts * self.sizes
        error = math.sqrt(counts @ ((saving - np.average(saving, weights=asked)) * self.sizes) ** 2) / asked.sum()
        return 1 - (new + _STANDARD_ERRORS * float(error)) / old if old else 0.0

    def _task(self, weights: FloatArray, order: IntArray) -> Task:
        problem = Problem.of(
            self.network,
            weights[order],
            self.sizes[order],
            mean_copies=self.mean_copies,
            least_copies=self.least_copies,
            most_copies=self.most_copies,
        )

        def ranked() -> Popularity:
            sizes = self.sizes[order].astype(np.int64) if np.ptp(self.sizes) else None
            return Popularity([self.names[file] for file in order.tolist()], weights[order], sizes)

        return Task(problem, ranked, self.scheme.plans_on(self.medium))

    def _request_costs(self, placement: Placement) -> FloatArray:
        """By file, in the paper's delay."""
        network = self.network
        delays = [
            caching(network, share).single_antenna_delay if share < 1 else 0 for share in placement.shares(network)
        ]
        found: FloatArray = (placement.groups > 0) * np.array(delays)[placement.groups] / placement.file_copies()
        return found


def _reordered(placement: Placement, order: IntArray) -> Placement:
    return dataclasses.replace(placement, groups=placement.groups[order], file_ranks=placement.ranks()[order])


def _by_file(ranked: Placement, order: IntArray) -> Placement:
    ranks = np.empty(len(order), dtype=np.int64)
    ranks[order] = np.arange(len(order))
    return dataclasses.replace(ranked, groups=ranked.groups[ranks], file_ranks=ranks)


def _ranking(weights: FloatArray, current: Placement | None) -> IntArray:
    """Most popular first. Among equals the order that is already in place stays."""
    if current is None:
        return np.argsort(-weights, kind="stable")
    return _falling(weights, current.groups + np.arange(len(weights)) / len(weights))


def _falling(values: FloatArray, ties: FloatArray) -> IntArray:
    """As `lexsort((ties, -values))` where no two `ties` are equal, but several times as fast."""
    order = np.argsort(-values)
    ordered = values[order]
    levels = np.append(0, (ordered[1:] != ordered[:-1]).cumsum())
    return order[np.argsort(levels + ties[order] / (ties.max() * (1 + 1e-6) + 1e-9))]


def verdict(gain: Gain, threshold: float) -> tuple[bool, str]:
    """Whether to move, and the reason in words."""
    if gain.apparent <= max(threshold, NO_GAIN):
        return False, f"a gain of {max(0, gain.apparent):.1%} does not pass the threshold of {threshold:.1%}"
    if gain.assured <= threshold:
        return False, f"a gain of {gain.apparent:.1%} may be sampling noise: only {max(0, gain.assured):.1%} is sure"
    return True, f"a gain of {gain.apparent:.1%} passes the threshold of {threshold:.1%}"


def from_copies(copies: Sequence[float] | FloatArray, most_groups: int = 64) -> Placement:
    """The placement that gives files about these copies, for a fleet whose plan is unknown."""
    for digits in 2, 1, 0:
        levels, groups = np.unique(-np.round(copies, digits), return_inverse=True)
        if len(levels) <= most_groups:
            break
    means = np.bincount(groups, copies) / np.bincount(groups)
    return Placement(groups + 1, (1.0, *means.round(9).tolist()))
