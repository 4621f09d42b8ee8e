"""The closed form for the time that a round of requests takes, in files."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from controller.delivery.runs import RunCosts, loads_of_counts, merged_load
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


def broadcast_airtimes(network: Network, chances: FloatArray, sizes: FloatArray) -> FloatArray:
    """The mean airtime of each file if it is broadcast: its size, in the rounds where anyone asks for it."""
    times: FloatArray = sizes * (1 - (1 - chances) ** network.users)
    return times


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
    """The time of one pass over all slots, each as long as its slowest state. The last axis of `loads` is the state."""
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
        return pass_airtime(network, loads_of_counts(asked[order], RunCosts.in_airtime(np.array(copies)[order])))
    total = np.zeros(asked.shape[1])
    for users, mean in zip(asked, copies, strict=True):
        for share, holders in memory_sharing(mean):
            total += share * pass_airtime(network, np.maximum(users > 0, users / holders))
    return total


def uniform_airtime(network: Network) -> float:
    """The airtime of every round under uniform placement and the paper's delivery."""
    asked = users_per_state(network)[None, None]
    return float(coded_airtime(network, asked, [network.mean_copies], merged=False)[0])
