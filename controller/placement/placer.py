"""How many copies each file gets, and whether a new estimate is worth moving bytes for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.delivery.airtime import coded_airtime, users_per_state
from controller.network import Network
from controller.placement import planner
from controller.placement.planner import Scheme
from controller.placement.problem import Problem, delay, mean_request
from controller.placement.rounds import broadcast_times
from controller.popularity.estimator import Estimate
from protocol.arrays import FloatArray, IntArray

_JUDGING_DRAWS, _HELD_OUT_SHARE, _SPLITS = 40_000, 0.2, 8
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Placement:
    """Each file's group, and each group's copies. Group 0 is broadcast, and may be empty."""

    groups: IntArray
    copies: tuple[float, ...]

    def file_copies(self) -> FloatArray:
        return np.array(self.copies)[self.groups]

    def boundaries(self) -> list[int]:
        ends: list[int] = np.bincount(self.groups, minlength=len(self.copies)).cumsum().tolist()
        return ends[:-1] or ends


@dataclass(frozen=True)
class Gain:
    """The share of the objective that a move saves, and as much of that as is surely not noise."""

    apparent: float
    assured: float


@dataclass(frozen=True)
class Placer:
    """Places one library on one set of transmitters."""

    network: Network
    scheme: Scheme
    sizes: FloatArray
    mean_copies: float
    most_copies: int
    least_copies: int = 1

    def propose(self, weights: FloatArray, current: Placement | None = None) -> Placement:
        order = _ranking(weights, current)
        problem = Problem.of(
            self.network,
            weights[order],
            self.sizes[order],
            mean_copies=self.mean_copies,
            least_copies=self.least_copies,
            most_copies=self.most_copies,
        )
        solution, _ = planner.solve(problem, self.scheme)
        groups = np.empty(len(order), dtype=np.int64)
        groups[order] = np.searchsorted(solution.boundaries, np.arange(len(order)), side="right")
        return Placement(groups, (float(self.least_copies), *solution.copies))

    def gain(self, estimate: Estimate, current: Placement, proposal: Placement) -> Gain:
        """A ranking fitted to a sample flatters itself, so it is also judged on requests held out of it."""
        weights, shares = estimate.weights, self._shares(estimate.weights)
        before = self._objective(current, weights, _masses(current, shares))
        apparent = 1 - self._objective(proposal, weights, _masses(proposal, shares)) / before
        if not estimate.sampled.any() or apparent <= 0:
            return Gain(apparent, apparent)
        random, groups_by_rank = np.random.default_rng(0), np.sort(proposal.groups)
        counts = np.floor(estimate.sampled + random.random(len(shares))).astype(np.int64)
        old_masses, new_masses = np.zeros(len(current.copies)), np.zeros(len(proposal.copies))
        for _ in range(_SPLITS):
            held_out = random.binomial(counts, _HELD_OUT_SHARE)
            known = estimate.weights - held_out * estimate.sampled / np.maximum(counts, 1)
            order, tested = np.lexsort((random.random(len(known)), -known)), held_out * self.sizes
            old_masses += _masses(current, tested)
            new_masses += np.bincount(groups_by_rank, tested[order], len(proposal.copies))
        if not old_masses.any():
            return Gain(apparent, 0.0)
        old = self._objective(current, weights, old_masses / old_masses.sum())
        new = self._objective(proposal, weights, new_masses / new_masses.sum())
        saving, asked = self._request_costs(current) - self._request_costs(proposal), counts * self.sizes
        error = math.sqrt(counts @ ((saving - np.average(saving, weights=asked)) * self.sizes) ** 2) / asked.sum()
        return Gain(apparent, min(apparent, 1 - (new + _STANDARD_ERRORS * float(error)) / old))

    def delay(self, placement: Placement, weights: FloatArray) -> float:
        return self._delay(placement, weights, _masses(placement, self._shares(weights)))

    def airtime(self, placement: Placement, weights: FloatArray) -> float:
        return self._airtime(placement, weights, _masses(placement, self._shares(weights)))

    def uniform_airtime(self, weights: FloatArray) -> float:
        """Under the paper's delivery, whatever the scheme."""
        return replace(self, scheme="uniform").airtime(self.uniform(), weights)

    def uniform(self) -> Placement:
        return Placement(np.ones(len(self.sizes), dtype=np.int64), (1.0, min(self.mean_copies, self.most_copies)))

    def _shares(self, weights: FloatArray) -> FloatArray:
        asked: FloatArray = weights / weights.max() * self.sizes
        return asked / float(asked.sum())

    def _objective(self, placement: Placement, weights: FloatArray, masses: FloatArray) -> float:
        if self.scheme == "merged":
            return self._airtime(placement, weights, masses)
        return self._delay(placement, weights, masses)

    def _delay(self, placement: Placement, weights: FloatArray, masses: FloatArray) -> float:
        broadcast = float(self.sizes[placement.groups == 0].sum() / mean_request(weights, self.sizes))
        return delay(self.network, broadcast, masses[1:].tolist(), placement.copies[1:])

    def _airtime(self, placement: Placement, weights: FloatArray, masses: FloatArray) -> float:
        network, copies, broadcast = self.network, placement.copies[1:], placement.groups == 0
        shape = (max(20, _JUDGING_DRAWS // max(network.states, len(masses))), network.states)
        asked = np.random.default_rng(0).multinomial(users_per_state(network), masses / masses.sum(), shape)
        coded = coded_airtime(network, asked.transpose(2, 0, 1)[1:], copies, planner.is_one_pass(self.scheme, copies))
        sizes = self.sizes[broadcast] / mean_request(weights, self.sizes)
        return float(coded.mean() + broadcast_times(network, self._shares(weights)[broadcast], sizes).sum())

    def _request_costs(self, placement: Placement) -> FloatArray:
        return (placement.groups > 0) * (self.network.single_antenna_delay / placement.file_copies())


def _ranking(weights: FloatArray, current: Placement | None) -> IntArray:
    """Most popular first. Among equals the order that is already in place stays."""
    return np.lexsort((-weights,) if current is None else (current.groups, -weights))


def _masses(placement: Placement, shares: FloatArray) -> FloatArray:
    return np.bincount(placement.groups, shares, len(placement.copies)).astype(float)


def verdict(gain: Gain, threshold: float) -> tuple[bool, str]:
    """Whether to move, and the reason in words."""
    if gain.apparent <= max(threshold, 1e-9):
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
