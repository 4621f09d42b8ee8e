"""A quick cost for each of many solutions, on the same rounds."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from controller.delivery.medium import Medium
from controller.delivery.placement import Placement
from controller.delivery.repeats import with_cheaper_broadcasts
from controller.delivery.requests import Requests
from controller.delivery.rules import FASTEST_DELIVERY
from controller.evaluation import objective
from controller.evaluation.traffic import MOST_USERS_DRAWN, Traffic
from controller.placement.problem import Problem, Solution
from protocol.array_types import IntArray

_REQUESTS_ON_AIR = 20_000
# The busiest backhaul varies far more from round to round than the air does, and is quicker to find.
_REQUESTS_FOR_FETCHES = 300_000


class _Sample(NamedTuple):
    """Rounds on a library of only the files that they ask for, which have these ranks."""

    requests: Requests
    ranks: IntArray


class Scout:
    def __init__(self, problem: Problem, medium: Medium) -> None:
        self._problem = problem
        self._medium = medium
        self._traffic = Traffic.of_problem(problem)
        self._costs: dict[Solution, float] = {}
        self._is_counted = problem.network.users > MOST_USERS_DRAWN and not medium.tells_users_apart

    def cost(self, solution: Solution) -> float:
        """The mean time of a round that is served in only one way."""
        if solution not in self._costs:
            self._costs[solution] = (
                self._counted_cost(self._problem.placement(solution))
                if self._is_counted
                else self._drawn_cost(solution)
            )
        return self._costs[solution]

    def full_cost(self, placement: Placement) -> float:
        """The mean time of a round that is served in the best of all ways."""
        if self._is_counted:
            return self._counted_cost(placement)
        requests, ranks = self._on_air
        served = FASTEST_DELIVERY.serve(requests, placement.of_files(ranks), self._medium)
        return float(self._medium.cost(served).mean()) + self._fetching(placement.of_files)

    def _drawn_cost(self, solution: Solution) -> float:
        requests, ranks = self._on_air
        coded = FASTEST_DELIVERY.serve_by_group(requests, self._problem.placement(solution, ranks))
        on_air = float(self._medium.cost(with_cheaper_broadcasts(coded, self._medium)).mean())
        return on_air + self._fetching(partial(self._problem.placement, solution))

    def _fetching(self, placement_of: Callable[[IntArray], Placement]) -> float:
        if not self._medium.backhaul.cost:
            return 0.0
        requests, ranks = self._for_fetches
        return float(self._medium.backhaul.time(requests, placement_of(ranks)).mean())

    def _counted_cost(self, placement: Placement) -> float:
        """The cost in airtime, with a backhaul that is as slow beside the air as the medium's."""
        backhaul = self._medium.backhaul
        in_airtime = backhaul.cost and backhaul.cost / self._medium.fetched_cost(self._problem.network)
        medium = Medium(dataclasses.replace(backhaul, cost=in_airtime))
        return objective.costs(FASTEST_DELIVERY, self._traffic, [placement], medium)[0]

    @cached_property
    def _on_air(self) -> _Sample:
        return self._sample(_REQUESTS_ON_AIR)

    @cached_property
    def _for_fetches(self) -> _Sample:
        return self._sample(_REQUESTS_FOR_FETCHES)

    def _sample(self, count: int) -> _Sample:
        requests = self._traffic.evenly(count)
        ranks, files = np.unique(requests.files, return_inverse=True)
        among_these = files.reshape(requests.files.shape)
        return _Sample(dataclasses.replace(requests, files=among_these, sizes=requests.sizes_of(ranks)), ranks)
