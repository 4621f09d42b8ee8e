"""What a move from one placement to another would save, and how much of that may be sampling noise."""

import math
from dataclasses import dataclass

import numpy as np

from controller.delivery.airtime import broadcast_airtimes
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
        placements = [self.current, self.proposal]
        before, after = objective.costs(self.delivery, self.traffic, placements, medium)
        apparent = 1 - after / before if before else 0.0
        if not estimate.sampled.any() or apparent <= enough:
            return Gain(apparent, apparent)

        judged_on = objective.medium_judged_on(self.delivery, medium, placements)
        fetch_delays = self._fetch_delays(judged_on)
        current = self.traffic.with_usual_broadcasts(self.delivery, self.current)
        proposal = self.traffic.with_usual_broadcasts(self.delivery, self.proposal)
        assured = self._held_out_gain(estimate, current, proposal, fetch_delays)
        if judged_on.link or fetch_delays.any():
            # The requests that are held out are judged in airtime, which shows how much of a gain is flattery.
            old_fetching, new_fetching = (fetch_delays @ (self.traffic.shares * each.is_missed) for each in placements)
            old = self._cost(current, self.traffic.masses(current)) + old_fetching
            new = self._cost(proposal, self.traffic.masses(proposal)) + new_fetching
            assured = float(1 - (1 - apparent) * (1 - assured) * old / new) if new else apparent
        return Gain(apparent, min(apparent, assured))

    def _fetch_delays(self, medium: Medium) -> FloatArray:
        """By file, what it adds to a round's airtime as a miss, for each share of the requests that it has."""
        traffic = self.traffic
        network = traffic.network
        if not (medium.backhaul.cost and (self.current.has_misses or self.proposal.has_misses)):
            return np.zeros(len(traffic.shares))
        in_airtime = medium.backhaul.shared_cost(network) / medium.fetched_cost(network)
        fetched = broadcast_airtimes(network, traffic.chances, traffic.sizes)
        delays: FloatArray = in_airtime * fetched / traffic.shares.clip(np.finfo(float).tiny)
        return delays

    def _held_out_gain(
        self, estimate: Estimate, current: Placement, proposal: Placement, fetch_delays: FloatArray
    ) -> float:
        weights = estimate.weights
        sizes = self.traffic.sizes
        random = np.random.default_rng(0)
        groups_by_rank = np.sort(proposal.groups)
        counts = np.floor(estimate.sampled + random.random(len(weights))).astype(np.int64)
        old_masses = np.zeros(len(current.copies))
        new_masses = np.zeros(len(proposal.copies))
        missed_by_rank = self.proposal.is_missed[np.argsort(self.proposal.ranks())]
        old_fetching = 0.0
        new_fetching = 0.0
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
            old_fetching += (tested * fetch_delays) @ self.current.is_missed
            new_fetching += (tested * fetch_delays)[order] @ missed_by_rank
        if not old_masses.any():
            return 0.0

        old = self._cost(current, old_masses / old_masses.sum()) + old_fetching / old_masses.sum()
        new = self._cost(proposal, new_masses / new_masses.sum()) + new_fetching / new_masses.sum()
        network = self.traffic.network
        saving = _request_delays(network, current) - _request_delays(network, proposal)
        saving += fetch_delays * self.current.is_missed - fetch_delays * self.proposal.is_missed
        asked = counts * sizes
        error = math.sqrt(counts @ ((saving - np.average(saving, weights=asked)) * sizes) ** 2) / asked.sum()
        return 1 - (new + _STANDARD_ERRORS * float(error)) / old if old else 0.0

    def _cost(self, placement: Placement, masses: FloatArray) -> float:
        return objective.cost_by_masses(self.delivery, self.traffic, placement, masses)


def _request_delays(network: Network, placement: Placement) -> FloatArray:
    """The paper's delay if every request were for one file, by file. It is 0 for a broadcast."""
    delays = [caching(network, share).single_antenna_delay if share < 1 else 0 for share in placement.shares(network)]
    found: FloatArray = (placement.groups > 0) * np.array(delays)[placement.groups] / placement.file_senders()
    return found
