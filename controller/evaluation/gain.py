"""What a move from one placement to another would save, and how much of that may be sampling noise."""

import math
from dataclasses import dataclass

import numpy as np

from controller.delivery.medium import Medium
from controller.delivery.placement import Placement
from controller.delivery.rules import Delivery
from controller.evaluation import objective
from controller.evaluation.traffic import Traffic
from controller.network import Network, caching
from controller.popularity.estimator import Estimate
from controller.popularity.ranking import falling
from protocol.array_types import FloatArray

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

    def verdict(self, threshold: float) -> tuple[bool, str]:
        """Whether to move, and the reason in words."""
        if self.apparent <= max(threshold, NO_GAIN):
            return False, f"a gain of {max(0, self.apparent):.1%} does not pass the threshold of {threshold:.1%}"
        if self.assured <= threshold:
            sure = max(0, self.assured)
            return False, f"a gain of {self.apparent:.1%} may be sampling noise: only {sure:.1%} is sure"
        return True, f"a gain of {self.apparent:.1%} passes the threshold of {threshold:.1%}"


@dataclass(frozen=True, kw_only=True)
class Move:
    """A change of placement under one delivery, for the demand of an estimate."""

    delivery: Delivery
    traffic: Traffic
    current: Placement
    proposal: Placement

    def gain(self, estimate: Estimate, medium: Medium, enough: float) -> Gain:
        """The move's gain.

        One that seems to be above `enough` is also judged on requests that are held out of the ranking.

        A ranking that is fitted to a sample flatters itself on that sample.
        """
        before, after = objective.costs(self.delivery, self.traffic, [self.current, self.proposal], medium)
        apparent = 1 - after / before if before else 0.0
        if not estimate.sampled.any() or apparent <= enough:
            return Gain(apparent, apparent)

        current = self.traffic.with_usual_broadcasts(self.delivery, self.current)
        proposal = self.traffic.with_usual_broadcasts(self.delivery, self.proposal)
        assured = self._held_out_gain(estimate, current, proposal)
        if objective.medium_judged_on(self.delivery, medium).link:
            # The requests that are held out are judged in airtime, which shows how much of a gain is flattery.
            old = self._cost(current, self.traffic.masses(current))
            new = self._cost(proposal, self.traffic.masses(proposal))
            assured = 1 - (1 - apparent) * (1 - assured) * old / new if new else apparent
        return Gain(apparent, min(apparent, assured))

    def _held_out_gain(self, estimate: Estimate, current: Placement, proposal: Placement) -> float:
        weights = estimate.weights
        sizes = self.traffic.sizes
        random = np.random.default_rng(0)
        groups_by_rank = np.sort(proposal.groups)
        counts = np.floor(estimate.sampled + random.random(len(weights))).astype(np.int64)
        old_masses = np.zeros(len(current.copies))
        new_masses = np.zeros(len(proposal.copies))
        # Whether a file is worth a broadcast depends on the rest of an edited table too.
        rest_counts = self.delivery.sends_repeats_once and not estimate.seen
        rest = (weights - estimate.sampled).clip(0) * _HELD_OUT_SHARE * rest_counts
        for _ in range(_SPLITS):
            held_out = random.binomial(counts, _HELD_OUT_SHARE)
            known = weights - held_out * estimate.sampled / np.maximum(counts, 1)
            order = falling(known, random.random(len(known)))
            tested = (held_out + rest) * sizes
            old_masses += np.bincount(current.groups, tested, len(current.copies))
            new_masses += np.bincount(groups_by_rank, tested[order], len(proposal.copies))
        if not old_masses.any():
            return 0.0

        old = self._cost(current, old_masses / old_masses.sum())
        new = self._cost(proposal, new_masses / new_masses.sum())
        network = self.traffic.network
        saving = _request_delays(network, current) - _request_delays(network, proposal)
        asked = counts * sizes
        error = math.sqrt(counts @ ((saving - np.average(saving, weights=asked)) * sizes) ** 2) / asked.sum()
        return 1 - (new + _STANDARD_ERRORS * float(error)) / old if old else 0.0

    def _cost(self, placement: Placement, masses: FloatArray) -> float:
        return objective.cost_by_masses(self.delivery, self.traffic, placement, masses)


def _request_delays(network: Network, placement: Placement) -> FloatArray:
    """The paper's delay if every request were for one file, by file. It is 0 for a broadcast."""
    delays = [caching(network, share).single_antenna_delay if share < 1 else 0 for share in placement.shares(network)]
    found: FloatArray = (placement.groups > 0) * np.array(delays)[placement.groups] / placement.file_copies()
    return found
