"""Under merged delivery, a file that many users ask for in one round is broadcast once if that is cheaper.

A round's repeated files are put in order, and the first j are broadcast, for the j with the least airtime.
Two orders are tried: by requests, and by requests for each copy.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from controller.delivery.airtime import air_share, lane_time
from controller.delivery.service import Headcount, Level, Service
from protocol.array_types import BoolArray, FloatArray, IntArray

# Bounds the memory for one round's choices. Only networks with thousands of states come near it.
_ENTRIES_A_ROUND = 4_000_000
_ROUNDING = 1e-9


def least_costs(levels: Sequence[Level]) -> FloatArray:
    """The airtime that one coded request adds if all states are equally busy, which is the least that it can."""
    return np.array([air_share(level.network) * lane_time(level.copies) for level in levels])


def repeated_wishes(service: Service) -> tuple[IntArray, IntArray]:
    """Those that are coded for several users, and their levels. For one user, coding costs a file at most."""
    wishes = service.requests.wishes
    repeated = np.flatnonzero(wishes.counts > 1)
    levels = service.level_of.ravel()[wishes.places[wishes.starts[repeated]]]
    return repeated[levels >= 0], levels[levels >= 0]


def with_repeats_once(service: Service, may_broadcast: Callable[[Service, IntArray], BoolArray]) -> Service:
    """`may_broadcast` says for which wishes a broadcast would reach everyone."""
    wishes, levels = repeated_wishes(service)
    if not len(wishes):
        return service
    allowed = may_broadcast(service, wishes)
    wishes = wishes[allowed]
    levels = levels[allowed]
    chosen = service.broadcasting(wishes[_best_choice(service, wishes, levels)])
    if service.requests.own_sizes is None:
        return chosen
    # That choice took files to be equal, so it is checked against their real sizes.
    worthwhile = service.requests.wishes.counts[wishes] * least_costs(service.levels)[levels] > 1
    return quickest([service, chosen, service.broadcasting(wishes[worthwhile])], Service.airtime)


def quickest(services: Sequence[Service], time: Callable[[Service], FloatArray]) -> Service:
    """Each round from the service in which it is quickest. Ties go to the first."""
    distinct = list({id(service): service for service in services}.values())
    if len(distinct) == 1:
        return distinct[0]
    times = np.array([time(service) for service in distinct])
    best = (times <= times.min(axis=0) * (1 + _ROUNDING)).argmax(axis=0)
    ways = np.array([service.ways for service in distinct])[best, np.arange(len(best))]
    return dataclasses.replace(distinct[0], ways=ways)


def _best_choice(service: Service, wishes: IntArray, levels: IntArray) -> BoolArray:
    """Which of the wishes to broadcast."""
    planned = service.headcount
    requests = service.requests
    rounds = requests.wishes.rounds[wishes]
    counts = requests.wishes.counts[wishes]
    each = least_costs(planned.levels)
    costs = requests.sizes_of(requests.wishes.files[wishes]) if requests.is_by_bytes else np.ones(len(wishes))
    savings = counts * each[levels]
    best = planned.coded_airtime()
    least = each @ planned.asked.sum(axis=2)
    chosen = np.zeros(len(wishes), dtype=bool)
    # With one level, both give the same order.
    merits = [savings / costs, counts / costs] if len(each) > 1 else [savings / costs]
    first = np.searchsorted(rounds, rounds)
    places = np.arange(len(first))
    fits_memory = places - first < _ENTRIES_A_ROUND // planned.asked[:, 0].size
    for merit in merits:
        order = np.lexsort((-merit, rounds))
        spent = _sums_within(costs[order], first)
        saved = _sums_within(savings[order], first)
        # No choice can take less than its requests' least costs, which rules out all but a few.
        may_win = fits_memory & (least[rounds] + spent - saved < best[rounds] - _ROUNDING)
        if not may_win.any():
            continue

        at = np.flatnonzero(may_win)
        left = _left_to_code(service, wishes[order], rounds, at)
        totals = Headcount(planned.levels, left, spent[at]).airtime()

        # Each round takes its quickest choice, if that beats what it has.
        ranked = np.lexsort((totals, rounds[at]))
        leaders = ranked[np.unique(rounds[at][ranked], return_index=True)[1]]
        winners = leaders[totals[leaders] < best[rounds[at[leaders]]] - _ROUNDING]
        won = rounds[at[winners]]
        best[won] = totals[winners]
        ends = np.full(len(requests), -1)
        ends[won] = at[winners]
        is_won = ends[rounds] >= 0
        chosen[order[is_won]] = (places <= ends[rounds])[is_won]
    return chosen


def _left_to_code(service: Service, wishes: IntArray, rounds: IntArray, choices: IntArray) -> IntArray:
    """By [level, choice, state]. A choice is the position of the last of its round's wishes that is broadcast."""
    last = np.full(len(service.requests), -1)
    last[rounds[choices]] = choices
    needed = np.flatnonzero(np.arange(len(wishes)) <= last[rounds])
    # With a leading zero, so that the users of any stretch of wishes are one difference.
    users_before = np.pad(_users_of(service, wishes[needed]), ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
    begins = np.searchsorted(rounds[needed], rounds[choices])
    ends = np.searchsorted(needed, choices) + 1
    left: IntArray = service.headcount.asked[:, rounds[choices]] - users_before[:, ends] + users_before[:, begins]
    return left


def _users_of(service: Service, wishes: IntArray) -> IntArray:
    """By [level, wish, state]."""
    levels, _, states = service.headcount.asked.shape
    owners, places = service.requests.wishes.requests_of(wishes)
    at = np.divmod(places, service.ways.shape[1])
    cells = (service.level_of[at] * len(wishes) + owners) * states + service.state_of[at]
    shape = (levels, len(wishes), states)
    return np.bincount(cells, minlength=math.prod(shape)).reshape(shape)


def _sums_within(values: FloatArray, first: IntArray) -> FloatArray:
    """Running sums that start again with each round, whose first entry is at `first`."""
    sums = values.cumsum()
    within: FloatArray = sums - (sums - values)[first]
    return within
