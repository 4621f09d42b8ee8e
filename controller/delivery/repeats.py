"""Under merged delivery, a file that many users ask for in one round is broadcast once if that is cheaper.

A round's repeated files are put in order, and the first j are broadcast, for the j with the least airtime.
Two orders are tried: by requests, and by requests for each copy.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from controller.delivery.airtime import air_share, lane_time
from controller.delivery.medium import Medium
from controller.delivery.served import Level, RequestCounts, ServedRounds
from protocol.array_types import BoolArray, FloatArray, IntArray

# Bounds the memory for one round's choices. Only networks with thousands of states come near it.
_ENTRIES_A_ROUND = 4_000_000
_ROUNDING = 1e-9
# A coded request costs more than its even share of a pass, since every slot waits for its slowest state.
_UNEVENNESS = 1.1


def least_costs(levels: Sequence[Level]) -> FloatArray:
    """The airtime that one coded request adds if all states are equally busy, which is the least that it can."""
    return np.array([air_share(level.network) * lane_time(level.copies) for level in levels])


def repeated_requests(served: ServedRounds) -> tuple[IntArray, IntArray]:
    """The distinct requests that are coded for several users, and their levels."""
    repeats = served.requests.distinct
    repeated = np.flatnonzero(repeats.counts > 1)
    levels = served.level_of.ravel()[repeats.places[repeats.starts[repeated]]]
    return repeated[levels >= 0], levels[levels >= 0]


def with_repeats_once(
    served: ServedRounds, may_broadcast: Callable[[ServedRounds, IntArray], BoolArray]
) -> ServedRounds:
    """The same rounds, with repeated files broadcast where that saves airtime.

    `may_broadcast` says for which distinct requests a broadcast would reach everyone.
    """
    repeats, levels = repeated_requests(served)
    if not len(repeats):
        return served
    allowed = may_broadcast(served, repeats)
    repeats = repeats[allowed]
    levels = levels[allowed]
    chosen = served.broadcasting(repeats[_best_choice(served, repeats, levels)])
    if served.requests.own_sizes is None:
        return chosen
    # That choice took files to be equal, so it is checked against their real sizes.
    worthwhile = served.requests.distinct.counts[repeats] * least_costs(served.levels)[levels] > 1
    return quickest([served, chosen, served.broadcasting(repeats[worthwhile])], ServedRounds.airtime)


def with_cheaper_broadcasts(coded: ServedRounds, medium: Medium) -> ServedRounds:
    """The same rounds, with each file broadcast whose requests would add more than a broadcast to their passes."""
    repeats, levels = repeated_requests(coded)
    if not len(repeats):
        return coded
    owners, places = coded.requests.distinct.requests_of(repeats)
    loads = np.bincount(owners, medium.request_costs(coded).ravel()[places])
    savings = loads * np.array([air_share(level.network) for level in coded.levels])[levels] * _UNEVENNESS
    costs = medium.broadcast_costs(coded, repeats)
    if coded.requests.is_by_bytes:
        costs = costs * coded.requests.sizes_of(coded.requests.distinct.files[repeats])
    return coded.broadcasting(repeats[costs < savings])


def quickest(choices: Sequence[ServedRounds], time: Callable[[ServedRounds], FloatArray]) -> ServedRounds:
    """The rounds, each served as in the choice in which it is quickest. Ties go to the first."""
    distinct = list({id(served): served for served in choices}.values())
    if len(distinct) == 1:
        return distinct[0]
    times = np.array([time(served) for served in distinct])
    best = (times <= times.min(axis=0) * (1 + _ROUNDING)).argmax(axis=0)
    pass_numbers = np.array([served.pass_numbers for served in distinct])[best, np.arange(len(best))]
    return dataclasses.replace(distinct[0], pass_numbers=pass_numbers)


def _best_choice(served: ServedRounds, repeats: IntArray, levels: IntArray) -> BoolArray:
    """Whether to broadcast each of the repeated requests."""
    planned = served.request_counts
    requests = served.requests
    rounds = requests.distinct.rounds[repeats]
    counts = requests.distinct.counts[repeats]
    each = least_costs(planned.levels)
    costs = requests.sizes_of(requests.distinct.files[repeats]) if requests.is_by_bytes else np.ones(len(repeats))
    savings = counts * each[levels]
    best = planned.coded_airtime()
    least = each @ planned.asked.sum(axis=2)
    chosen = np.zeros(len(repeats), dtype=bool)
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
        left = _left_to_code(served, repeats[order], rounds, at)
        totals = RequestCounts(planned.levels, left, spent[at]).airtime()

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


def _left_to_code(served: ServedRounds, repeats: IntArray, rounds: IntArray, choices: IntArray) -> IntArray:
    """The users who stay coded, by [level, choice, state]. A choice is the position of a round's last broadcast."""
    last = np.full(len(served.requests), -1)
    last[rounds[choices]] = choices
    needed = np.flatnonzero(np.arange(len(repeats)) <= last[rounds])
    # With a leading zero, so that the users of any stretch of repeats are one difference.
    users_before = np.pad(_users_of(served, repeats[needed]), ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
    begins = np.searchsorted(rounds[needed], rounds[choices])
    ends = np.searchsorted(needed, choices) + 1
    left: IntArray = served.request_counts.asked[:, rounds[choices]] - users_before[:, ends] + users_before[:, begins]
    return left


def _users_of(served: ServedRounds, repeats: IntArray) -> IntArray:
    """How many users make each distinct request, by [level, distinct request, state]."""
    levels, _, states = served.request_counts.asked.shape
    owners, places = served.requests.distinct.requests_of(repeats)
    at = np.divmod(places, served.pass_numbers.shape[1])
    cells = (served.level_of[at] * len(repeats) + owners) * states + served.state_of[at]
    shape = (levels, len(repeats), states)
    return np.bincount(cells, minlength=math.prod(shape)).reshape(shape)


def _sums_within(values: FloatArray, first: IntArray) -> FloatArray:
    """Running sums that start again with each round, whose first entry is at `first`."""
    sums = values.cumsum()
    within: FloatArray = sums - (sums - values)[first]
    return within
