"""The closed form for the time that a round of requests takes, in files."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.network import Network
from protocol.array_types import FloatArray, IntArray

# The closed form for a state's load grows with the cube of its levels. Past this many, going user by user is quicker.
_MOST_LEVELS_AT_ONCE = 8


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
    """
    edges = list(ends if ends.dtype.kind == "f" else ends.astype(float))
    # NumPy is several times as quick with whole arrays as with a number that it must broadcast.
    one_file = np.ones_like(edges[0])
    lanes = [one_file * count for count in copies]
    lane_times = [one_file / count for count in lanes]
    last_run = np.empty_like(one_file)

    cost_up_to: list[FloatArray] = []
    for level, users in enumerate(edges):
        left = users.copy()
        full_runs = np.zeros_like(left)
        # Each user alone.
        best = users.copy()
        for lowest in range(level, -1, -1):
            rest = np.maximum(one_file, left * lane_times[lowest])
            for stop in range(lowest):
                np.subtract(left, edges[stop], out=last_run)
                last_run *= lane_times[lowest]
                np.maximum(last_run, one_file, out=last_run)
                last_run += cost_up_to[stop]
                np.minimum(rest, last_run, out=rest)
            # Where no user of this level is left, this counts too few lanes, and so never wins wrongly.
            rest += full_runs
            np.minimum(best, rest, out=best)
            if lowest:
                above = left - edges[lowest - 1]
                run = np.maximum(lanes[lowest], above)
                run *= above > 0
                left -= run
                run *= lane_times[lowest]
                full_runs += run
        cost_up_to.append(best)
    return cost_up_to[-1]
