"""The closed form for the time that a round of requests takes, in files."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.network import Network
from protocol.array_types import FloatArray, IntArray
from protocol.kernels import Kernels

# The closed form for a state's load grows with the cube of its levels. Past this many, going user by user is quicker.
_MOST_LEVELS_AT_ONCE = 8
# It keeps them on the stack.
_MOST_LEVELS_OF_THE_KERNEL = 1000
_KERNELS = Kernels(__file__)


def air_share(network: Network) -> float:
    """What a file's time in one state adds to a pass, if all states are equally busy."""
    return network.pass_delay / network.states


def lane_time(copies: float) -> float:
    """A request's share of its state's time, in a run that has users enough."""
    return sum(share / holders for share, holders in memory_sharing(copies))


def users_per_state(network: Network, states: int | None = None) -> IntArray:
    states = states or network.states
    each, extra = divmod(network.users, states)
    return np.where(np.arange(states) < extra, each + 1, each)


def memory_sharing(mean: float) -> list[tuple[float, int]]:
    """The shares of a file that get each of the whole numbers around `mean`."""
    whole = math.floor(mean)
    parts = [(1 - (mean - whole), whole), (mean - whole, whole + 1)]
    return [(share, count) for share, count in parts if share]


def pass_airtime(network: Network, loads: FloatArray) -> FloatArray:
    """One pass over all slots, each as long as its slowest state. The last axis of `loads` is the state."""
    return np.sort(loads, axis=-1) @ _slowest_shares(network.states, network.states_per_subfile)


@cache
def _slowest_shares(states: int, per_subfile: int) -> FloatArray:
    """C(Λ−r, t) / C(Λ, t), for the slots in which the r-th slowest state is the slowest; fastest first."""
    remaining = np.arange(states, 0, -1)
    return np.cumprod(np.maximum(remaining - per_subfile, 0) / remaining)[::-1].astype(float)


def coded_airtime(network: Network, asked: IntArray, copies: Sequence[float], merged: bool) -> FloatArray:
    """The airtime of each round, where `asked[q, round, state]` users want coded sub-library q."""
    if merged and len(copies):
        order = np.argsort(copies)[::-1]
        if len(copies) <= _MOST_LEVELS_AT_ONCE:
            return pass_airtime(network, merged_load(asked[order].cumsum(axis=0), [copies[q] for q in order]))
        lanes = np.array(copies)[order]
        loads = cheapest_cuts(asked[order], int(lanes[0]), lambda users: np.maximum(1, users[:, None] / lanes))
        return pass_airtime(network, loads)
    total = np.zeros(asked.shape[1])
    for users, mean in zip(asked, copies, strict=True):
        for share, holders in memory_sharing(mean):
            total += share * pass_airtime(network, np.maximum(users > 0, users / holders))
    return total


def cheapest_cuts(asked: IntArray, streams: int, run_costs: Callable[[IntArray], FloatArray]) -> FloatArray:
    """Each state's load, by dynamic programming along its users, whose levels come with the most copies first.

    `run_costs` gives the cost of runs of so many users, by [run, its last level]. None uses over so many `streams`.
    """
    # A run of twice the best number of streams is as cheap as its halves, so longer ones need no look.
    longest = min(2 * streams - 1, max(1, int(asked.sum(axis=0).max())))
    table = run_costs(np.arange(longest, 0, -1))
    counts = asked.reshape(len(asked), -1)
    middle = (counts - 4 * streams).clip(0)
    ends = (counts - middle).cumsum(axis=0)
    cost = np.zeros((int(ends.max()) + 1, ends.shape[1]))
    for user in range(1, len(cost)):
        reach = min(user, longest)
        level = (ends[:-1] < user).sum(axis=0)
        cost[user] = (cost[user - reach : user] + table[longest - reach :].take(level, axis=1)).min(axis=0)
    loads: FloatArray = cost[ends[-1], np.arange(ends.shape[1])] + (table[0] / longest) @ middle
    return loads.reshape(asked.shape[1:])


def sized_load(cells: IntArray, lanes: FloatArray, sizes: FloatArray, count: int) -> FloatArray:
    """The load of each of `count` states, where each request has its cell, its holders and its size.

    A run takes as long as its longest file, or all its files over its lanes.
    """
    order = np.lexsort((-sizes, -lanes, cells))
    users = np.bincount(cells, minlength=count)
    at = (np.arange(len(order)) - (users.cumsum() - users)[cells[order]], cells[order])
    queued_sizes = np.zeros((users.max(), count))
    queued_lanes = np.ones(queued_sizes.shape)
    queued_sizes[at] = sizes[order]
    queued_lanes[at] = lanes[order]
    cost = np.zeros((len(queued_sizes) + 1, count))
    for end in range(1, len(cost)):
        backward = queued_sizes[:end][::-1]
        times = np.maximum(np.maximum.accumulate(backward), backward.cumsum(axis=0) / queued_lanes[end - 1])
        cost[end] = (cost[:end] + times[::-1]).min(axis=0)
    loads: FloatArray = cost[users, np.arange(count)]
    return loads


def merged_load(ends: "NDArray[Any]", copies: "Sequence[float] | NDArray[Any]") -> FloatArray:
    """The cost of a state's cheapest runs, where its first `ends[q]` users have at least `copies[q]` copies.

    Copies fall with q. Going up from the user with the fewest, a best run either takes just as many users
    as it has lanes, or stops at the end of a level: anywhere else its last user is no cheaper in the next.
    For many plans at once, `ends` is by [level, plan, state] and `copies` by [plan, level].
    """
    lanes = np.array(copies, dtype=float, ndmin=2, order="C")
    plans, levels = lanes.shape
    if not 0 < levels == len(ends) <= _MOST_LEVELS_OF_THE_KERNEL:
        raise ValueError("the levels of the users are not those of the copies")
    by_plan = np.ascontiguousarray(ends, dtype=np.int32).reshape(levels, plans, -1)
    loads = np.empty(ends.shape[1:])
    _KERNELS.call(
        "merged_load", ends=by_plan, lanes=lanes, levels=levels, plans=plans, states=by_plan.shape[2], loads=loads
    )
    return loads
